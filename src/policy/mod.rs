//! The policy file: who the users are, and what each role may do.
//!
//! Nothing here does I/O or knows the catalog. [`Policy::parse`] finds every mistake that the file
//! shows by itself; whether its names exist in the database is for the guard to say.

mod access;
mod changes;
mod extras;
mod node;
mod parse;
mod problem;
mod scripts;
#[cfg(test)]
mod tests;
mod user;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use access::{ColumnAccess, Reach, Right, Role, Security, Table, TableAccess};
pub use changes::changes;
pub use extras::{Dictionary, Field, Link, Rule, RuleKind, Search, SequenceMode, Sequences};
pub use problem::{Problem, nearest};
pub use scripts::{inline_scripts, quoted};
pub use user::{User, Value};

/// A whole policy. The default one has no users and allows nothing.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub users: BTreeMap<String, Entry<Arc<User>>>,
    /// The query that supplies further users.
    pub directory: Option<Entry<String>>,
    /// By name as written: `sale` or `archive.sale`. Roles and rules use the same spelling.
    pub tables: BTreeMap<String, Table>,
    pub roles: BTreeMap<String, Role>,
    /// `[functions] allow`, as written.
    pub functions: Vec<Entry<String>>,
    pub sequences: Sequences,
    pub dictionary: Dictionary,
    pub rules: Vec<Rule>,
    pub search: Search,
    /// For each entity, a `bytea` column or a dot path to one.
    pub images: BTreeMap<String, Entry<String>>,
}

/// A value, and the line of the file that it is on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry<T> {
    pub line: usize,
    pub value: T,
}

impl<T> std::ops::Deref for Entry<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl Policy {
    /// Reads a policy, or gives all its mistakes in the order of their lines.
    pub fn parse(text: &str) -> Result<Self, Vec<Problem>> {
        parse::policy(text)
    }

    /// Splits `table.column`. Either part may hold dots, so the longest listed table wins.
    fn split_column<'a>(&self, key: &'a str) -> Option<(&'a str, &'a str)> {
        key.rmatch_indices('.')
            .map(|(dot, _)| (&key[..dot], &key[dot + 1..]))
            .find(|(table, _)| self.tables.contains_key(*table))
            .or_else(|| key.rsplit_once('.'))
            .filter(|(table, column)| !table.is_empty() && !column.is_empty())
    }
}
