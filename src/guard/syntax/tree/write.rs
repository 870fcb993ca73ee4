//! `INSERT`, `UPDATE`, `DELETE` and `MERGE`.

use super::{Access, Expr, Factor, Item, Joined, Qualified, Query, TableName};

#[derive(Debug)]
pub struct Write {
    pub table: TableName,
    pub alias: Option<String>,
    pub action: Action,
    pub returning: Vec<Item>,
}

#[derive(Debug)]
pub enum Action {
    Insert(Insert),
    Update {
        assignments: Vec<Assignment>,
        from: Vec<Joined>,
        filter: Option<Expr>,
    },
    Delete {
        using: Vec<Joined>,
        filter: Option<Expr>,
    },
    Merge {
        source: Factor,
        on: Expr,
        clauses: Vec<MergeClause>,
    },
}

#[derive(Debug)]
pub struct Insert {
    pub columns: Vec<Place>,
    /// `SYSTEM` or `USER`.
    pub overriding: Option<&'static str>,
    /// None for `DEFAULT VALUES`.
    pub source: Option<Box<Query>>,
    pub conflict: Option<Conflict>,
}

/// A column, or a part of one, that is written to.
#[derive(Debug)]
pub struct Place {
    pub column: String,
    pub part: Vec<Access>,
}

#[derive(Debug)]
pub struct Assignment {
    pub places: Vec<Place>,
    /// The places are in brackets, and the value is a row or a subquery.
    pub is_list: bool,
    pub value: Expr,
}

#[derive(Debug)]
pub struct Conflict {
    pub arbiter: Arbiter,
    /// The assignments and condition of `DO UPDATE`.
    pub update: Option<(Vec<Assignment>, Option<Expr>)>,
}

#[derive(Debug)]
pub enum Arbiter {
    Any,
    Constraint(String),
    /// The index's expressions, each with its operator class if given, and its predicate.
    Index(Vec<(Expr, Option<Qualified>)>, Option<Expr>),
}

#[derive(Debug)]
pub struct MergeClause {
    pub when: MergeWhen,
    pub condition: Option<Expr>,
    pub action: MergeAction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MergeWhen {
    Matched,
    NotMatched,
    NotMatchedBySource,
}

#[derive(Debug)]
pub enum MergeAction {
    Insert(Vec<Place>, Vec<Expr>),
    Update(Vec<Assignment>),
    Delete,
    Nothing,
}
