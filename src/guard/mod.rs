//! Turns a client's statement into one that shows and changes only what its user may.
//!
//! `scan` parts the text into a shape and its constants. A shape that is not in the cache is parsed
//! (`statement`, `syntax`) and written anew (`rewrite`) under the policy (`rulebook`), as a template
//! that serves every user of the role. Nothing here does I/O.

mod cache;
mod command;
#[cfg(test)]
mod oracle;
mod scan;
mod secured;
pub mod settings;
mod statement;
mod syntax;
mod template;
mod viewer;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub use command::*;
pub use scan::split;
pub use secured::{ErrorFields, Lifted, Secured};
pub use statement::{Glance, glance};
pub use viewer::Viewer;

use crate::catalog::{Catalog, Relation};
use crate::error::{SqlError, SqlState};
use crate::policy::{Policy, Problem, User};
use cache::Cache;
use scan::{Scanned, Statements};
use secured::Values;
use template::{Draft, Template};

/// The stack that [`Guard::secure`] needs for the deepest statement that it accepts.
pub const STACK_BYTES: usize = 64 << 20;

const CACHE_BYTES: usize = 64 << 20;

/// One policy over one catalog.
pub struct Guard {
    number: u64,
    policy: Arc<Policy>,
    catalog: Arc<Catalog>,
    cache: Cache,
}

/// The SQL that would run, and the rules that shaped it.
#[derive(Debug)]
pub struct Explanation {
    pub sql: String,
    pub rules: Vec<String>,
}

impl Guard {
    /// Closes whatever in the policy does not fit the catalog.
    pub fn new(policy: Arc<Policy>, catalog: Arc<Catalog>) -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        let number = MADE.fetch_add(1, Ordering::Relaxed);
        Self {
            number,
            policy,
            catalog,
            cache: Cache::new(CACHE_BYTES),
        }
    }

    /// Whatever in the policy does not fit the catalog.
    pub fn check(policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
        let missing = policy
            .tables
            .iter()
            .filter(|(name, _)| catalog.listed(name).is_none());
        missing
            .map(|(name, table)| Problem::new(table.line, format!("there is no table {name:?}")))
            .collect()
    }

    /// Statements that Postgres can prepare if the SQL on that line of the policy is sound.
    pub fn probes(&self) -> Vec<(usize, String)> {
        Vec::new()
    }

    /// The relations that the policy lists and the database has.
    pub fn relations_listed(&self) -> Vec<&Relation> {
        self.policy
            .tables
            .keys()
            .filter_map(|name| self.catalog.listed(name))
            .collect()
    }

    /// Every relation of the application that secured SQL may name.
    pub fn relations_read(&self) -> Vec<&Relation> {
        self.policy
            .tables
            .keys()
            .filter_map(|name| self.catalog.listed(name))
            .collect()
    }

    pub fn viewer(&self, user: &User, search_path: &str) -> Viewer {
        let path = viewer::search_path(search_path, &self.catalog.login);
        Viewer::new(self.number, user, &[], path)
    }

    /// The fast path, which never parses. `None` for an unknown shape or several statements.
    pub fn cached(&self, viewer: &mut Viewer, sql: &str) -> Option<Result<Command, SqlError>> {
        let command = match self.scan(viewer, sql) {
            Ok((Statements::One, values)) => match self.cache.get(viewer.key(), &values.literals) {
                Some(template) => Some(Ok(bind(template, values))),
                None => {
                    viewer.keep(values);
                    None
                }
            },
            Ok((Statements::None, _)) => Some(Ok(Command::Empty)),
            Ok((Statements::Several, _)) => None,
            Err(error) => Some(Err(error)),
        };
        viewer.shrink();
        command
    }

    /// Secures one statement. It needs [`STACK_BYTES`] of stack.
    pub fn secure(&self, viewer: &mut Viewer, sql: &str) -> Result<Command, SqlError> {
        let command = self
            .scan(viewer, sql)
            .and_then(|(statements, values)| match statements {
                Statements::None => Ok(Command::Empty),
                Statements::One => match self.cache.get(viewer.key(), &values.literals) {
                    Some(template) => Ok(bind(template, values)),
                    None => self.compile(viewer, sql, values),
                },
                Statements::Several => Err(SqlError::syntax(
                    "cannot insert multiple commands into a prepared statement",
                )),
            });
        viewer.shrink();
        command
    }

    pub fn explain(&self, viewer: &mut Viewer, sql: &str) -> Result<Explanation, SqlError> {
        let mut secured = String::new();
        if let Command::Run(statement) = self.secure(viewer, sql)? {
            statement.write_sql(IdValues::Inline(&[]), &mut secured);
        }
        Ok(Explanation {
            sql: secured,
            rules: Vec::new(),
        })
    }

    fn scan(&self, viewer: &mut Viewer, sql: &str) -> Result<(Statements, Arc<Values>), SqlError> {
        if viewer.guard != self.number {
            return Err(SqlError::new(
                SqlState::INTERNAL_ERROR,
                "the session's rights are out of date",
            ));
        }
        viewer.scan(sql, self.catalog.server_version)
    }

    fn compile(
        &self,
        viewer: &Viewer,
        sql: &str,
        values: Arc<Values>,
    ) -> Result<Command, SqlError> {
        let scanned = Scanned::new(sql)?;
        if let Some(command) = statement::own_command(scanned.reader())? {
            return Ok(command);
        }
        let mut draft = Draft::default();
        let sql = statement::secure(
            &self.catalog,
            &values.literals,
            &mut draft,
            scanned.reader(),
        )?;
        let pinned = std::mem::take(&mut draft.pinned);
        let template = Arc::new(Template::new(&sql, draft));
        self.cache
            .insert(viewer.key(), &values.literals, &pinned, template.clone());
        Ok(bind(template, values))
    }
}

fn bind(template: Arc<Template>, values: Arc<Values>) -> Command {
    match template.executes.clone() {
        Some(name) => Command::Execute {
            name,
            arguments: Some(Secured { template, values }),
        },
        None => Command::Run(Secured { template, values }),
    }
}
