//! The names in sight at each level of a statement, and the rows that they stand for.

use std::rc::Rc;

use super::value::{Label, Ty, Value};
use super::with::CteEntry;
use super::{Rewriter, Rewritten};
use crate::catalog::Relation;
use crate::guard::scan::{MAX_NAME_BYTES, truncate_name};
use crate::guard::syntax;
use crate::quote;

const MAX_SCOPES: usize = 1000;
const MAX_ALIASES: usize = 2500;

/// Postgres itself brings these into sight in an upsert and in `RETURNING`.
const IMPLICIT_ALIASES: [&str; 3] = ["excluded", "old", "new"];

pub type SourceId = usize;

/// One query's level.
#[derive(Default)]
pub struct Scope<'a> {
    pub serial: usize,
    /// No name beyond it can be seen.
    pub is_barrier: bool,
    /// It is the outermost level of a subquery in an expression.
    pub is_sublink: bool,
    pub ctes: Vec<CteEntry<'a>>,
    /// What a qualifier can name.
    pub entries: Vec<Entry<'a>>,
    /// What a bare name can mean, in the order of `*`.
    pub columns: Vec<Rc<Column>>,
    /// How many of the entries and of the columns, from the start, are out of sight.
    pub hidden: (usize, usize),
    pub aliases: Vec<String>,
    pub sources: Vec<SourceId>,
    /// Further conditions for `WHERE`, each after an `AND`, if this level has a `WHERE`.
    pub gates: Option<String>,
    pub is_aggregated: bool,
}

impl Scope<'_> {
    pub fn barrier() -> Self {
        Self {
            is_barrier: true,
            ..Self::default()
        }
    }

    pub fn filtered() -> Self {
        Self {
            gates: Some(String::new()),
            ..Self::default()
        }
    }

    pub fn sublink() -> Self {
        Self {
            is_sublink: true,
            ..Self::default()
        }
    }

    pub fn ends(&self) -> (usize, usize) {
        (self.entries.len(), self.columns.len())
    }
}

/// Rows that the client can name.
#[derive(Clone)]
pub struct Entry<'a> {
    pub name: String,
    /// The schema that may qualify the name: that of a table without an alias.
    pub schema: Option<&'a str>,
    pub columns: Vec<Rc<Column>>,
    /// None for a join.
    pub source: Option<SourceId>,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: Rc<str>,
    /// With its alias, and its mask if it has one.
    pub sql: String,
    pub ty: Ty,
    pub sources: Vec<SourceId>,
    /// It is a subquery's expression that could raise an error, and Postgres may evaluate it here.
    pub is_fallible: bool,
    pub is_indexed: bool,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Ordinary,
    /// All the columns of a source, where their names are not known. Only `*` gives it.
    Rest,
    /// One that is known among those. Only its name gives it.
    Among,
}

impl Column {
    pub fn new(name: &str, sql: String, ty: Ty, sources: Vec<SourceId>) -> Self {
        Self {
            name: name.into(),
            sql,
            ty,
            sources,
            is_fallible: false,
            is_indexed: false,
            role: Role::Ordinary,
        }
    }

    pub fn is_named(&self, name: &str) -> bool {
        *self.name == *name && self.role != Role::Rest
    }
}

/// A table, subquery or function in `FROM`, or the table that is written to.
pub struct Source<'a> {
    /// As SQL.
    pub alias: String,
    /// The depth and serial of its scope.
    pub home: (usize, usize),
    pub relation: Option<&'a Relation>,
    /// The relation's columns under their own names, masked.
    pub shown: Vec<Rc<Column>>,
    pub whole: Whole,
    pub witness: Witness,
    /// An outer join may give NULL in place of its row.
    pub is_nullable: bool,
    pub is_target: bool,
    pub can_lock: bool,
    /// For a table that a path joined in, the source that the path started at.
    pub anchor: Option<SourceId>,
    pub path_joins: String,
    /// The steps that paths have taken from here: the link, whether backwards, and where to.
    pub steps: Vec<(usize, bool, SourceId)>,
}

/// How to write a source's whole row.
#[derive(Clone, Copy)]
pub enum Whole {
    /// `alias.*` is just what the client may see.
    Native,
    /// A table's masked columns, cast to its row type.
    Masked,
    /// The columns that the client knows, in a record.
    Assembled,
}

/// How to tell that a source's row is not a hidden one.
pub enum Witness {
    /// It has none that are hidden.
    Needless,
    Condition(String),
    Subquery(usize),
}

impl<'a> Rewriter<'a> {
    pub(super) fn scoped<T>(
        &mut self,
        mut scope: Scope<'a>,
        work: impl FnOnce(&mut Self) -> Rewritten<T>,
    ) -> Rewritten<T> {
        if self.scopes.len() == MAX_SCOPES {
            return Err(syntax::too_complex("nests queries and views too deeply"));
        }
        self.scopes_made += 1;
        scope.serial = self.scopes_made;
        self.scopes.push(scope);
        let result = work(self);
        self.scopes.pop();
        result
    }

    /// Works as if the scope at `depth` were the innermost.
    pub(super) fn at_depth<T>(
        &mut self,
        depth: usize,
        work: impl FnOnce(&mut Self) -> Rewritten<T>,
    ) -> Rewritten<T> {
        let inner = self.scopes.split_off(depth + 1);
        let result = work(self);
        self.scopes.extend(inner);
        result
    }

    /// Works with the first entries and columns of this level out of sight.
    pub(super) fn hiding<T>(
        &mut self,
        hidden: (usize, usize),
        work: impl FnOnce(&mut Self) -> Rewritten<T>,
    ) -> Rewritten<T> {
        let before = std::mem::replace(&mut self.scope().hidden, hidden);
        let result = work(self);
        self.scope().hidden = before;
        result
    }

    pub(super) fn depth(&self) -> usize {
        self.scopes.len() - 1
    }

    pub(super) fn scope(&mut self) -> &mut Scope<'a> {
        let depth = self.depth();
        &mut self.scopes[depth]
    }

    /// The scopes whose names can be seen, innermost first, each with its depth.
    pub(super) fn in_sight(&self) -> impl Iterator<Item = (usize, &Scope<'a>)> {
        let barrier = self
            .scopes
            .iter()
            .rposition(|scope| scope.is_barrier)
            .unwrap_or(0);
        self.scopes.iter().enumerate().skip(barrier).rev()
    }

    /// An alias that neither shadows nor repeats any around it. Equal subqueries get equal ones,
    /// since Postgres must find one in `GROUP BY` equal to its twin in the select list.
    pub(super) fn free_alias(&mut self, wanted: &str) -> Rewritten {
        let taken = || self.scopes.iter().flat_map(|scope| &scope.aliases);
        let count = taken().count();
        if count >= MAX_ALIASES {
            return Err(syntax::too_complex("reads from too many tables at once"));
        }
        let mut alias = quote::identifier(&truncate_name(wanted.to_owned(), MAX_NAME_BYTES));
        let (mut number, mut is_implicit) = (count, IMPLICIT_ALIASES.contains(&wanted));
        while is_implicit || taken().any(|other| *other == alias) {
            (number, is_implicit) = (number + 1, false);
            alias = quote::identifier(&format!(
                "{}_{number}",
                truncate_name(wanted.to_owned(), MAX_NAME_BYTES - 6)
            ));
        }
        self.spend(count * (1 + number - count))?;
        Ok(alias)
    }

    pub(super) fn take_alias(&mut self, wanted: &str) -> Rewritten {
        let alias = self.free_alias(wanted)?;
        self.scope().aliases.push(alias.clone());
        Ok(alias)
    }

    pub(super) fn add_source(&mut self, alias: String) -> SourceId {
        let (id, depth) = (self.sources.len(), self.depth());
        let scope = self.scope();
        scope.aliases.push(alias.clone());
        scope.sources.push(id);
        let home = (depth, scope.serial);
        self.sources.push(Source {
            alias,
            home,
            relation: None,
            shown: Vec::new(),
            whole: Whole::Native,
            witness: Witness::Needless,
            is_nullable: false,
            is_target: false,
            can_lock: false,
            anchor: None,
            path_joins: String::new(),
            steps: Vec::new(),
        });
        id
    }

    /// Brings an entry and its columns into sight.
    pub(super) fn show(&mut self, entry: Entry<'a>) {
        let scope = self.scope();
        scope.columns.extend(entry.columns.iter().cloned());
        scope.entries.push(entry);
    }

    pub(super) fn use_column(&mut self, column: &Column) -> Rewritten<Value> {
        self.spend(column.sql.len())?;
        self.touched.extend(&column.sources);
        self.counts.hazards += usize::from(column.is_fallible);
        let label = Label::Strong(column.name.clone());
        Ok(Value {
            label,
            is_indexed: column.is_indexed,
            ..Value::new(column.sql.clone(), column.ty)
        })
    }
}
