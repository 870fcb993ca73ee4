//! Tells the kinds of statement apart, and reads those that are simplest to take from the tokens.

mod control;
mod own;
mod set;

pub use own::{Glance, command as own_command, glance};

use super::scan::{Literals, Reader};
use super::template::Draft;
use crate::catalog::Catalog;
use crate::error::SqlError;

pub fn secure(
    catalog: &Catalog,
    literals: &Literals,
    draft: &mut Draft,
    mut reader: Reader<'_>,
) -> Result<String, SqlError> {
    let sql = if let Some((kind, sql)) = control::transaction(&mut reader)? {
        draft.traits.kind = kind;
        sql
    } else if let Some(sql) = control::session(&mut reader, &mut draft.traits)? {
        sql
    } else {
        let mut settings = set::Settings {
            catalog,
            literals,
            draft,
        };
        match reader.eat_any(&["set", "reset", "show"]) {
            Some("set") => settings.set(&mut reader)?,
            Some("reset") => settings.reset(&mut reader)?,
            Some(_) => settings.show(&mut reader)?,
            None => {
                return Err(SqlError::unsupported(
                    "this kind of statement is not supported",
                ));
            }
        }
    };
    reader.expect_end()?;
    Ok(sql)
}
