//! The frame of `COPY`: its table or query, its direction and its options.

use super::control::signed_number;
use crate::error::SqlError;
use crate::guard::command::Kind;
use crate::guard::rewrite::Rewriter;
use crate::guard::scan::{Class, Reader};
use crate::guard::syntax::tree::{Expr, Qualified, Query};
use crate::guard::syntax::{self, Author};
use crate::guard::template::Slot;
use crate::quote;

/// Options that may be written without brackets, and the name and value that each stands for.
const FLAGS: [(&str, &str); 4] = [
    ("binary", "format binary"),
    ("csv", "format csv"),
    ("header", "header"),
    ("freeze", "freeze"),
];
const WITH_TEXT: [&str; 5] = ["delimiter", "null", "quote", "escape", "encoding"];
const WITH_COLUMNS: [&str; 3] = ["force quote", "force not null", "force null"];

pub struct Copy {
    rows: Copied,
    options: Vec<String>,
}

enum Copied {
    Query(Box<Query>),
    Out(Qualified, Vec<String>),
    In(Qualified, Vec<String>, Option<Expr>),
}

impl Copy {
    pub fn parse(reader: &mut Reader<'_>) -> Result<Self, SqlError> {
        let mut options = Vec::from_iter(reader.eat("binary").then(|| "format binary".to_owned()));
        let mut rows = if reader.is("(") {
            Copied::Query(Box::new(syntax::query(
                reader.bracketed()?,
                Author::Client,
            )?))
        } else {
            Copied::Out(
                syntax::qualified(reader)?,
                if reader.is("(") {
                    names(reader)?
                } else {
                    Vec::new()
                },
            )
        };
        let is_in = reader.expect_any(if matches!(rows, Copied::Query(_)) {
            &["to"]
        } else {
            &["to", "from"]
        })? == "from";
        if reader.eat_any(&["stdin", "stdout"]).is_none() {
            return Err(
                SqlError::denied("permission denied to COPY to or from a file or program")
                    .with_hint("Use STDIN or STDOUT, as psql's \\copy does."),
            );
        }
        reader.eat("with");
        if reader.eat("(") {
            options.extend(reader.separated(",", option)?);
            reader.expect(")")?;
        }
        while let Some(option) = bare_option(reader)? {
            options.push(option);
        }
        if is_in && let Copied::Out(table, columns) = rows {
            let filter = reader
                .eat("where")
                .then(|| syntax::expression(super::rest(reader), Author::Client))
                .transpose()?;
            rows = Copied::In(table, columns, filter);
        }
        Ok(Self { rows, options })
    }

    pub fn secure<'a>(&'a self, rewriter: &mut Rewriter<'a>) -> Result<String, SqlError> {
        let options = if self.options.is_empty() {
            String::new()
        } else {
            format!(" ({})", self.options.join(", "))
        };
        let query = match &self.rows {
            Copied::Out(table, columns) => rewriter.copy_out(table, columns)?,
            Copied::Query(query) => {
                rewriter.defer_ids();
                let output = rewriter.statement(query)?;
                if output.has_check {
                    let hint = "Put it in a WITH, and copy a SELECT from that.";
                    return Err(SqlError::unsupported(
                        "COPY cannot take its rows straight from a write that is checked",
                    )
                    .with_hint(hint));
                }
                output.sql
            }
            Copied::In(table, columns, filter) => {
                rewriter.draft.traits.kind = Kind::CopyIn;
                let copy = rewriter.copy_in(table, columns, filter.as_ref())?;
                if copy.is_staged
                    && self
                        .options
                        .iter()
                        .any(|option| option.starts_with("\"default\""))
                {
                    return Err(SqlError::unsupported(
                        "the option DEFAULT is not supported for a table whose new rows are checked",
                    ));
                }
                return Ok(format!(
                    "COPY {} FROM STDIN{options}{}",
                    copy.table, copy.filter
                ));
            }
        };
        Ok(format!("COPY ({query}) TO STDOUT{options}"))
    }
}

fn names(reader: &mut Reader<'_>) -> Result<Vec<String>, SqlError> {
    reader.expect("(")?;
    let names = reader.separated(",", Reader::name)?;
    reader.expect(")")?;
    Ok(names)
}

fn name_list(names: &[String]) -> String {
    format!(
        "({})",
        names
            .iter()
            .map(|name| quote::identifier(name))
            .collect::<Vec<_>>()
            .join(", ")
    )
}

/// A name and its value, as in the brackets of `COPY` and of `EXPLAIN`.
pub fn option(reader: &mut Reader<'_>) -> Result<String, SqlError> {
    let name = quote::identifier(&reader.name()?);
    let value = if reader.is("(") {
        name_list(&names(reader)?)
    } else if reader.is_name() {
        quote::identifier(&reader.name()?)
    } else if let Some(slot) = reader.literal(&[Class::Text]) {
        Slot::Literal(slot).to_string()
    } else {
        signed_number(reader)?
            .unwrap_or_else(|| reader.eat_any(&["*"]).unwrap_or_default().to_owned())
    };
    Ok(format!("{name} {value}"))
}

fn bare_option(reader: &mut Reader<'_>) -> Result<Option<String>, SqlError> {
    if let Some((_, option)) = FLAGS.iter().find(|(word, _)| reader.eat(word)) {
        return Ok(Some((*option).to_owned()));
    } else if let Some(name) = reader.eat_any(&WITH_TEXT) {
        reader.eat("as");
        let slot = reader
            .literal(&[Class::Text])
            .ok_or_else(|| reader.unexpected())?;
        return Ok(Some(format!("{name} {}", Slot::Literal(slot))));
    }
    let Some(words) = reader.eat_any(&WITH_COLUMNS) else {
        return Ok(None);
    };
    let columns = if reader.eat("*") {
        "*".to_owned()
    } else {
        name_list(&reader.separated(",", Reader::name)?)
    };
    Ok(Some(format!("{} {columns}", words.replace(' ', "_"))))
}
