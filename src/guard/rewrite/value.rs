//! A rewritten expression, and as much of its type as is certain.

use std::rc::Rc;

use crate::catalog::{self, Oid, types};
use crate::guard::scan::Class;
use crate::guard::template::Slot;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ty {
    /// Never a domain, but its base type. The modifier is -1 for none, and `None` if unknown.
    Known { oid: Oid, modifier: Option<i32> },
    /// A string constant or NULL, which takes the type that its place wants.
    Untyped,
    /// So does a parameter, unless the client declares a type for it.
    Parameter,
    #[default]
    Unknown,
}

impl Ty {
    pub const BOOL: Self = Self::of(types::BOOL);

    pub const fn of(oid: Oid) -> Self {
        Self::Known {
            oid,
            modifier: Some(-1),
        }
    }

    pub fn of_column(column: &catalog::Column) -> Self {
        Self::Known {
            oid: column.type_oid,
            modifier: Some(column.modifier),
        }
    }

    pub fn of_literal(class: Class) -> Self {
        match class {
            Class::Text => Self::Untyped,
            Class::Int4 => Self::of(types::INT4),
            Class::Int8 => Self::of(types::INT8),
            Class::Numeric => Self::of(types::NUMERIC),
            Class::OtherNumber | Class::Bits | Class::HexBits => Self::Unknown,
        }
    }

    pub fn oid(self) -> Option<Oid> {
        match self {
            Self::Known { oid, .. } => Some(oid),
            _ => None,
        }
    }

    /// It has no type until its place gives it one.
    pub fn is_adaptable(self) -> bool {
        matches!(self, Self::Untyped | Self::Parameter)
    }

    /// The type that Postgres gives two values that must share one, where that is plain.
    pub fn common(self, other: Self) -> Self {
        match (self, other) {
            _ if self == other && self != Self::Parameter => self,
            (Self::Known { oid, .. }, Self::Untyped) | (Self::Untyped, Self::Known { oid, .. }) => {
                Self::of(oid)
            }
            (Self::Known { oid, .. }, Self::Known { oid: second, .. }) if oid == second => {
                Self::Known {
                    oid,
                    modifier: None,
                }
            }
            (Self::Known { oid: a, .. }, Self::Known { oid: b, .. }) => {
                match (width(a), width(b)) {
                    (Some(first), Some(second)) => Self::of(if first > second { a } else { b }),
                    _ => Self::Unknown,
                }
            }
            _ => Self::Unknown,
        }
    }

    /// The type once nothing else can decide it, as in a subquery's select list.
    pub fn settled(self) -> Self {
        match self {
            Self::Untyped => Self::of(types::TEXT),
            Self::Parameter => Self::Unknown,
            known => known,
        }
    }
}

/// The rank of an exact number type. Each converts to those above it without fail.
pub fn width(oid: Oid) -> Option<usize> {
    [types::INT2, types::INT4, types::INT8, types::NUMERIC]
        .iter()
        .position(|it| *it == oid)
}

pub fn is_text(oid: Oid) -> bool {
    matches!(
        oid,
        types::TEXT | types::VARCHAR | types::BPCHAR | types::NAME
    )
}

/// The name that Postgres would give a column made of the expression.
#[derive(Clone, Debug, Default)]
pub enum Label {
    #[default]
    None,
    /// A cast around the expression replaces it.
    Weak(Rc<str>),
    Strong(Rc<str>),
}

impl Label {
    pub fn or_weak(self, name: &str) -> Self {
        if let Self::Strong(_) = self {
            self
        } else {
            Self::Weak(name.into())
        }
    }

    pub fn name(self) -> Rc<str> {
        match self {
            Self::None => "?column?".into(),
            Self::Weak(name) | Self::Strong(name) => name,
        }
    }
}

#[derive(Debug, Default)]
pub struct Value {
    /// It needs no brackets, wherever it is put.
    pub sql: String,
    pub ty: Ty,
    pub label: Label,
    /// For a row constructor, the types of its fields.
    pub fields: Option<Vec<Ty>>,
    /// The slot, if that is all that it is.
    pub slot: Option<Slot>,
    /// It is a column that an index holds.
    pub is_indexed: bool,
}

impl Value {
    pub fn new(sql: String, ty: Ty) -> Self {
        Self {
            sql,
            ty,
            ..Self::default()
        }
    }

    pub fn named(self, name: &str) -> Self {
        Self {
            label: Label::Strong(name.into()),
            ..self
        }
    }

    /// Its SQL for a list in which Postgres would spread `alias.*` into columns.
    pub fn into_element(self) -> String {
        if self.sql.ends_with(".*") {
            format!("COALESCE({})", self.sql)
        } else {
            self.sql
        }
    }
}
