//! Statements as the rewriter sees them. The tree can hold only what Postgres has, and its names
//! are already folded as Postgres folds them.

mod expr;
mod query;
mod write;

pub use expr::*;
pub use query::*;
pub use write::*;

/// A name that may have a schema, or a database and a schema, before it.
#[derive(Clone, Debug)]
pub struct Qualified {
    pub database: Option<String>,
    pub schema: Option<String>,
    pub name: String,
    /// The byte of the text at which it starts.
    pub offset: usize,
}

impl Qualified {
    pub fn built_in(name: &str) -> Self {
        Self {
            database: None,
            schema: Some("pg_catalog".to_owned()),
            name: name.to_owned(),
            offset: 0,
        }
    }

    pub fn bare(name: &str) -> Self {
        Self {
            schema: None,
            ..Self::built_in(name)
        }
    }
}

impl std::fmt::Display for Qualified {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.schema {
            Some(schema) => write!(f, "{schema}.{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}
