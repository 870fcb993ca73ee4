//! Fields, and conditions on them.

use super::{Comparison, Function, RowOperator};

/// A path, perhaps under a function: `"sale.amount".into()` or `Function::Sum.of("sale.amount")`.
///
/// In a path, `.key` follows a key with a left join, `:key` with an inner join, and
/// `.(table->key)` follows one backwards.
#[derive(Clone, Debug)]
pub struct Field {
    pub(crate) path: String,
    pub(crate) function: Option<Function>,
}

impl From<&str> for Field {
    fn from(path: &str) -> Self {
        Self {
            path: path.trim().to_owned(),
            function: None,
        }
    }
}

impl Field {
    /// Whatever the case, and whatever the kind of each join.
    pub(crate) fn has_path(&self, path: &str) -> bool {
        let fold = |c: char| if c == ':' { '.' } else { c }.to_lowercase();
        self.path == path
            || self
                .path
                .chars()
                .flat_map(fold)
                .eq(path.trim().chars().flat_map(fold))
    }

    pub(super) fn is_aggregate(&self) -> bool {
        self.function.is_some_and(Function::is_aggregate)
    }
}

/// A condition, and how it is joined to the next one.
#[derive(Clone, Debug)]
pub struct Criterion {
    pub(super) field: Field,
    pub(super) comparison: Comparison,
    pub(super) operand: Operand,
    pub(super) next: RowOperator,
    pub(super) priority: i32,
}

#[derive(Clone, Debug)]
pub(super) enum Operand {
    Value(String),
    Field(Field),
}

impl Criterion {
    /// Compares a field with a value, which Postgres reads as the field's type.
    pub fn new(field: impl Into<Field>, comparison: Comparison, value: impl ToString) -> Self {
        Self::with(field.into(), comparison, Operand::Value(value.to_string()))
    }

    /// Compares two fields.
    pub fn fields(left: impl Into<Field>, comparison: Comparison, right: impl Into<Field>) -> Self {
        Self::with(left.into(), comparison, Operand::Field(right.into()))
    }

    fn with(field: Field, comparison: Comparison, operand: Operand) -> Self {
        Self {
            field,
            comparison,
            operand,
            next: RowOperator::And,
            priority: 0,
        }
    }

    /// Joins it to the next criterion by something other than `And`.
    #[must_use]
    pub fn then(self, next: RowOperator) -> Self {
        Self { next, ..self }
    }

    /// Neighbours with one priority share a bracket, and higher ones nest inside lower ones.
    /// It is 0 unless set.
    #[must_use]
    pub fn priority(self, priority: i32) -> Self {
        Self { priority, ..self }
    }

    pub(super) fn each_field(&self) -> impl Iterator<Item = &Field> {
        std::iter::once(&self.field).chain(self.operand.field())
    }
}

impl Operand {
    pub fn field(&self) -> Option<&Field> {
        match self {
            Self::Field(field) => Some(field),
            Self::Value(_) => None,
        }
    }
}
