//! Queries and what they read from.

use super::{Call, Expr, Qualified, TypeName, Window, Write};

/// A statement that reads or writes rows.
#[derive(Debug)]
pub struct Query {
    pub with: Option<With>,
    pub body: Body,
    pub order: Vec<SortKey>,
    pub limit: Option<Expr>,
    pub with_ties: bool,
    pub offset: Option<Expr>,
    pub locks: Vec<Lock>,
}

#[derive(Debug)]
pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    /// Set operations, done from left to right, each with its words: `UNION ALL`.
    Set(Box<Query>, Vec<(&'static str, Query)>),
    Write(Box<Write>),
}

#[derive(Debug)]
pub struct With {
    pub recursive: bool,
    pub entries: Vec<Cte>,
}

#[derive(Debug)]
pub struct Cte {
    pub name: String,
    pub columns: Vec<String>,
    pub materialized: Option<bool>,
    pub query: Query,
    pub traversals: Vec<Traversal>,
}

/// A `SEARCH` or `CYCLE` clause.
#[derive(Debug)]
pub struct Traversal {
    pub words: &'static str,
    pub by: Vec<String>,
    pub set: String,
    pub using: Option<String>,
}

#[derive(Debug, Default)]
pub struct Select {
    /// Empty for a plain `DISTINCT`.
    pub distinct: Option<Vec<Expr>>,
    pub items: Vec<Item>,
    pub from: Vec<Joined>,
    pub filter: Option<Expr>,
    pub group: Vec<Expr>,
    pub group_distinct: bool,
    pub having: Option<Expr>,
    pub windows: Vec<(String, Window)>,
}

/// An entry of a select list or of `RETURNING`. `*` is a reference with no steps.
#[derive(Debug)]
pub struct Item {
    pub expr: Expr,
    pub alias: Option<String>,
}

#[derive(Debug)]
pub struct SortKey {
    pub expr: Expr,
    pub descending: bool,
    pub using: Option<Qualified>,
    pub nulls_first: Option<bool>,
}

#[derive(Debug)]
pub struct Lock {
    pub strength: &'static str,
    pub of: Vec<String>,
    pub wait: Option<&'static str>,
}

/// One entry of `FROM`.
#[derive(Debug)]
pub struct Joined {
    pub first: Factor,
    pub joins: Vec<Join>,
}

#[derive(Debug)]
pub struct Join {
    pub kind: JoinKind,
    pub right: Factor,
    pub on: JoinOn,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Debug)]
pub enum JoinOn {
    Nothing,
    Condition(Expr),
    Using(Vec<String>, Option<String>),
    Natural,
}

#[derive(Debug)]
pub struct Factor {
    pub rows: Rows,
    pub alias: Option<Alias>,
}

#[derive(Debug)]
pub enum Rows {
    Table {
        table: TableName,
        sample: Option<Box<Sample>>,
    },
    Subquery {
        query: Box<Query>,
        lateral: bool,
    },
    /// One call, or those of `ROWS FROM`, each with the columns that it is declared to give.
    Functions {
        calls: Vec<(Call, Vec<ColumnDefinition>)>,
        ordinality: bool,
    },
    Joined(Box<Joined>),
}

#[derive(Debug)]
pub struct TableName {
    pub name: Qualified,
    pub only: bool,
}

#[derive(Debug)]
pub struct Alias {
    pub name: String,
    pub columns: Vec<String>,
}

pub type ColumnDefinition = (String, TypeName);

#[derive(Debug)]
pub struct Sample {
    pub method: &'static str,
    pub share: Expr,
    pub seed: Option<Expr>,
}

impl Query {
    pub fn of(body: Body) -> Self {
        Self {
            with: None,
            body,
            order: Vec::new(),
            limit: None,
            with_ties: false,
            offset: None,
            locks: Vec::new(),
        }
    }

    /// It is a body and nothing more.
    pub fn is_bare(&self) -> bool {
        self.with.is_none() && self.order.is_empty() && !self.is_limited() && self.locks.is_empty()
    }

    pub fn is_limited(&self) -> bool {
        self.limit.is_some() || self.offset.is_some()
    }
}
