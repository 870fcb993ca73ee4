//! How tables are secured, and how far each role reaches into them.

use std::collections::BTreeMap;

/// An entry of `[tables]`.
#[derive(Clone, Debug, Default)]
pub struct Table {
    pub line: usize,
    pub security: Security,
    /// Only with [`Security::Role`], as is `group`.
    pub owner: Option<String>,
    pub group: Option<String>,
    /// A further SQL condition, for every role and action.
    pub visible: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Security {
    /// Each role says how far it reaches. No other kind of table is in [`Role::tables`].
    #[default]
    Role,
    /// Every user may do everything.
    Open,
    /// A view, read through the rules of its tables.
    Through,
    /// Rows have the rights of the rows that these keys or links lead to. Never empty.
    Parent(Vec<String>),
}

#[derive(Clone, Debug, Default)]
pub struct Role {
    pub rights: Vec<Right>,
    /// By the table's name in [`Policy::tables`](super::Policy::tables).
    pub tables: BTreeMap<String, TableAccess>,
    pub columns: Vec<ColumnAccess>,
}

impl Role {
    pub fn has(&self, right: Right) -> bool {
        self.rights.contains(&right)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Bypass,
    Explain,
    Monitor,
}

impl Right {
    pub(super) const NAMES: [(&str, Self); 3] = [
        ("bypass", Self::Bypass),
        ("explain", Self::Explain),
        ("monitor", Self::Monitor),
    ];
}

/// `update` and `delete` never exceed `read`, and the table has the column that each reach tests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TableAccess {
    pub line: usize,
    pub read: Reach,
    pub create: Reach,
    pub update: Reach,
    pub delete: Reach,
}

/// Narrows one column below the rights of its row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ColumnAccess {
    pub line: usize,
    pub table: String,
    pub column: String,
    pub read: Reach,
    pub write: Reach,
}

/// Which rows an action covers. Each reach includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Reach {
    #[default]
    None,
    Own,
    PrimaryGroup,
    MyGroups,
    All,
}

impl Reach {
    pub(super) const NAMES: [(&str, Self); 5] = [
        ("none", Self::None),
        ("own", Self::Own),
        ("primary_group", Self::PrimaryGroup),
        ("my_groups", Self::MyGroups),
        ("all", Self::All),
    ];

    /// As the policy spells it.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}
