//! Expressions. Syntax that Postgres turns into a call, as `LIKE` and `TRIM`, is a call here too.

use super::{Qualified, Query, SortKey};
use crate::guard::scan::Class;

#[derive(Debug)]
pub enum Expr {
    /// A constant of the text, by its slot.
    Literal(Class, usize),
    /// A string that the syntax implies, as the field in `EXTRACT`.
    Implied(String),
    Null,
    Boolean(bool),
    Default,
    Parameter(u16),
    /// `:name`, in a policy.
    UserValue(String),
    Reference(Reference),
    Indirect(Box<Expr>, Vec<Access>),
    Operator {
        operator: Box<Qualified>,
        left: Option<Box<Expr>>,
        right: Box<Expr>,
    },
    /// `left operator ANY (array or subquery)`. `IN (subquery)` is one.
    Quantified(Box<Quantified>),
    Logic(Logic, Vec<Expr>),
    Not(Box<Expr>),
    /// `IS NULL` and the like, with the words after `IS`.
    Is(Box<Expr>, &'static str),
    /// A test that Postgres makes from comparisons of the first operand with the others.
    Compare(Comparison, Vec<Expr>),
    Cast(Box<Expr>, Box<TypeName>),
    Collate(Box<Expr>, Box<Qualified>),
    Case(Box<Case>),
    /// Something written like a call that is no function.
    Form(Form, Vec<Expr>),
    /// `CURRENT_DATE` and the like, with a precision if it has one.
    Keyword(&'static str, Option<Box<Expr>>),
    Call(Box<Call>),
    /// One of the XML and JSON functions whose arguments have keywords between them.
    Document(&'static str, Vec<Part>),
    /// The last argument of a call, after `VARIADIC`.
    Variadic(Box<Expr>),
    /// The cells of a row of `VALUES`, where all are plain. Lowering unpacks it.
    Values(Vec<Expr>),
    /// A sort key with its `USING operator`.
    SortedBy(Box<Expr>, Box<Qualified>),
    Subquery(Sublink, Box<Query>),
    /// The cursor of `WHERE CURRENT OF`.
    CurrentOf(String),
}

#[derive(Debug)]
pub enum Part {
    Words(&'static str),
    Value(Expr),
    Label(String),
    Type(TypeName),
}

/// Names with dots between them: a column, a whole row or a dot path.
#[derive(Debug)]
pub struct Reference {
    pub steps: Vec<Step>,
    /// It ends in `*`.
    pub star: bool,
    pub offset: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Name(String),
    /// `(table->key)`: the rows of `table` whose `key` leads here.
    Reverse {
        table: String,
        key: String,
    },
}

#[derive(Debug)]
pub enum Access {
    Field(String),
    Star,
    Index(Expr),
    Slice(Option<Expr>, Option<Expr>),
}

#[derive(Debug)]
pub struct Quantified {
    pub left: Expr,
    pub operator: Qualified,
    pub all: bool,
    pub right: Members,
}

#[derive(Debug)]
pub enum Members {
    Array(Expr),
    Query(Box<Query>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logic {
    And,
    Or,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    In { negated: bool },
    Between { negated: bool, symmetric: bool },
    Distinct { negated: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Array,
    Row,
    /// A row without the word `ROW`, which in `GROUP BY` is a list of keys.
    List,
    Coalesce,
    NullIf,
    Greatest,
    Least,
    Grouping,
    GroupingSets,
    MergeAction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sublink {
    Scalar,
    Exists,
    Array,
}

#[derive(Debug)]
pub struct Case {
    pub operand: Option<Expr>,
    pub branches: Vec<(Expr, Expr)>,
    pub otherwise: Option<Expr>,
}

#[derive(Debug)]
pub struct TypeName {
    pub name: Qualified,
    pub modifiers: Vec<Expr>,
    /// The fields of an interval, as `day to second`.
    pub fields: Option<&'static str>,
    pub is_array: bool,
    /// The constant whose value chose the type, as in `float(20)`.
    pub chosen_by: Option<usize>,
}

#[derive(Debug)]
pub struct Call {
    pub name: Qualified,
    pub arguments: Vec<Expr>,
    /// The names of the last arguments, if they are given by name.
    pub labels: Vec<String>,
    /// `f(*)`.
    pub star: bool,
    pub distinct: bool,
    pub order: Vec<SortKey>,
    pub within_group: Vec<SortKey>,
    pub filter: Option<Expr>,
    pub over: Option<Over>,
}

#[derive(Debug)]
pub enum Over {
    Named(String),
    Window(Window),
}

#[derive(Debug)]
pub struct Window {
    pub base: Option<String>,
    pub partition: Vec<Expr>,
    pub order: Vec<SortKey>,
    pub frame: Option<Frame>,
}

#[derive(Debug)]
pub struct Frame {
    pub unit: &'static str,
    /// The start, and the end if there is one: an offset and the words after it.
    pub bounds: Vec<(Option<Expr>, &'static str)>,
    pub exclusion: Option<&'static str>,
}

impl Expr {
    /// A call of a function in `pg_catalog`.
    pub fn built_in(name: &str, arguments: Vec<Self>) -> Self {
        Self::Call(Box::new(Call::plain(Qualified::built_in(name), arguments)))
    }

    pub fn cast(self, to: TypeName) -> Self {
        Self::Cast(Box::new(self), Box::new(to))
    }

    pub fn negated_if(self, negated: bool) -> Self {
        if negated {
            Self::Not(Box::new(self))
        } else {
            self
        }
    }

    /// The name, if it is one name and nothing more.
    pub fn bare_name(&self) -> Option<&str> {
        match self {
            Self::Reference(Reference {
                steps, star: false, ..
            }) => match steps.as_slice() {
                [Step::Name(name)] => Some(name),
                _ => None,
            },
            _ => None,
        }
    }

    /// The operands and name of an unqualified infix operator.
    pub fn infix(&self) -> Option<(&Self, &str, &Self)> {
        match self {
            Self::Operator {
                operator,
                left: Some(left),
                right,
            } if operator.schema.is_none() => Some((left, &operator.name, right)),
            _ => None,
        }
    }

    /// The parts that `AND` joins, however they are bracketed.
    pub fn conjuncts(&self) -> Vec<&Self> {
        match self {
            Self::Logic(Logic::And, parts) => parts.iter().flat_map(Self::conjuncts).collect(),
            other => vec![other],
        }
    }
}

impl Call {
    pub fn plain(name: Qualified, arguments: Vec<Expr>) -> Self {
        Self {
            name,
            arguments,
            labels: Vec::new(),
            star: false,
            distinct: false,
            order: Vec::new(),
            within_group: Vec::new(),
            filter: None,
            over: None,
        }
    }

    /// It has nothing but arguments given by position.
    pub fn is_plain(&self) -> bool {
        let clauses = self.star || self.distinct || self.filter.is_some() || self.over.is_some();
        !clauses && self.labels.is_empty() && self.order.is_empty() && self.within_group.is_empty()
    }
}

impl TypeName {
    pub fn plain(name: Qualified) -> Self {
        Self {
            name,
            modifiers: Vec::new(),
            fields: None,
            is_array: false,
            chosen_by: None,
        }
    }
}
