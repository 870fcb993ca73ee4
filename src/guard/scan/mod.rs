//! Reads SQL text by Postgres's lexical rules, with `standard_conforming_strings` on.

mod decode;
mod lexer;
mod reader;
mod shape;
mod split;
#[cfg(test)]
mod tests;

pub use decode::{MAX_NAME_BYTES, truncate_name};
pub use lexer::{Class, Lexer, Token, TokenKind};
pub use reader::{Reader, Scanned};
pub use shape::{Literals, Statements, shape};
pub use split::split;

use crate::error::SqlError;

/// Points an error at a byte of the client's text.
pub fn located(error: SqlError, sql: &str, offset: usize) -> SqlError {
    error.at(sql.get(..offset).map_or(0, |before| before.chars().count()) + 1)
}
