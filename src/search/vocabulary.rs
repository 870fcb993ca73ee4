//! Operators, functions and kinds of statement, and the spellings that scripts use for them.

use std::str::FromStr;

use super::{Field, invalid};
use crate::error::SqlError;

/// How a criterion tests its field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Comparison {
    Equals,
    NotEquals,
    Lt,
    Lte,
    Gt,
    Gte,
    /// Is NULL; the value is ignored.
    Is,
    IsNot,
    /// Reads `%` and `_` in the value. This and the five after it ignore case.
    Like,
    NotLike,
    Contains,
    NotContains,
    BeginsWith,
    EndsWith,
    /// The value is a list with commas.
    In,
    NotIn,
}

/// How a criterion is joined to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RowOperator {
    And,
    Or,
    /// `NOT (this AND next)`.
    NotAnd,
    /// `NOT (this OR next)`.
    NotOr,
}

/// What can be applied to a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Function {
    Count,
    Avg,
    Sum,
    Max,
    Min,
    Hour,
    /// The day of the week, with Monday as 0.
    WDay,
    Upper,
    Lower,
    CastToVarchar,
    Date,
    Time,
}

/// What [`SearchEngine::sql`](super::SearchEngine::sql) writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Statement {
    Select,
    /// The number of rows that `Select` would give with no limit.
    Count,
    /// Gives the new row's key, if that is one integer column.
    Insert,
    Update,
    Delete,
}

impl Function {
    const NAMES: [(&str, Self); 12] = [
        ("count", Self::Count),
        ("avg", Self::Avg),
        ("sum", Self::Sum),
        ("max", Self::Max),
        ("min", Self::Min),
        ("hour", Self::Hour),
        ("wday", Self::WDay),
        ("upper", Self::Upper),
        ("lower", Self::Lower),
        ("castToVarchar", Self::CastToVarchar),
        ("date", Self::Date),
        ("time", Self::Time),
    ];

    /// This function of the field at `path`.
    pub fn of(self, path: &str) -> Field {
        Field {
            function: Some(self),
            ..path.into()
        }
    }

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    pub(super) fn is_aggregate(self) -> bool {
        matches!(
            self,
            Self::Count | Self::Avg | Self::Sum | Self::Max | Self::Min
        )
    }
}

impl FromStr for Function {
    type Err = SqlError;

    fn from_str(written: &str) -> Result<Self, SqlError> {
        spelled(written, "func", "function", &Self::NAMES)
    }
}

impl FromStr for Comparison {
    type Err = SqlError;

    fn from_str(written: &str) -> Result<Self, SqlError> {
        let names = [
            ("Equals", Self::Equals),
            ("NotEquals", Self::NotEquals),
            ("Lt", Self::Lt),
            ("Lte", Self::Lte),
            ("Gt", Self::Gt),
            ("Gte", Self::Gte),
            ("Is", Self::Is),
            ("IsNot", Self::IsNot),
            ("Like", Self::Like),
            ("NotLike", Self::NotLike),
            ("Contains", Self::Contains),
            ("NotContains", Self::NotContains),
            ("BeginsWith", Self::BeginsWith),
            ("EndsWith", Self::EndsWith),
            ("In", Self::In),
            ("NotIn", Self::NotIn),
        ];
        let others = [
            ("Equal", Self::Equals),
            ("=", Self::Equals),
            ("==", Self::Equals),
            ("NotEqual", Self::NotEquals),
            ("!=", Self::NotEquals),
            ("<>", Self::NotEquals),
            ("<", Self::Lt),
            ("<=", Self::Lte),
            (">", Self::Gt),
            (">=", Self::Gte),
        ];
        let among = |names| spelled(written, "operator", "comparison operator", names);
        among(&names[..]).or_else(|unknown| among(&others[..]).or(Err(unknown)))
    }
}

impl FromStr for RowOperator {
    type Err = SqlError;

    fn from_str(written: &str) -> Result<Self, SqlError> {
        let names = [
            ("And", Self::And),
            ("Or", Self::Or),
            ("NotAnd", Self::NotAnd),
            ("NotOr", Self::NotOr),
        ];
        spelled(written, "operator", "row operator", &names)
    }
}

impl FromStr for Statement {
    type Err = SqlError;

    fn from_str(written: &str) -> Result<Self, SqlError> {
        let names = [
            ("select", Self::Select),
            ("count", Self::Count),
            ("insert", Self::Insert),
            ("update", Self::Update),
            ("delete", Self::Delete),
        ];
        spelled(written, "", "kind of statement", &names)
    }
}

/// Case is ignored, and the prefix may be left out.
fn spelled<T: Copy>(
    written: &str,
    prefix: &str,
    what: &str,
    names: &[(&str, T)],
) -> Result<T, SqlError> {
    let lower = written.trim().to_ascii_lowercase();
    let bare = lower.strip_prefix(prefix).unwrap_or(&lower);
    let found = names
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(bare));
    found.map(|(_, value)| *value).ok_or_else(|| {
        let known: Vec<_> = names.iter().map(|(name, _)| *name).collect();
        invalid(format!(
            "unknown {what} \"{written:.60}\"; there are {}",
            known.join(", ")
        ))
    })
}
