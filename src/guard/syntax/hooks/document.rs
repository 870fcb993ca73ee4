//! The XML and JSON functions that have keywords among their arguments.
//!
//! The keywords are kept in order for Postgres to judge. One is taken only where a value has just
//! ended, so that Postgres can never read it as the name of a column.

use super::Hook;
use crate::guard::scan::Reader;
use crate::guard::syntax::tree::{Call, Expr, Part, Qualified};
use crate::guard::syntax::{Parsed, types};

const XML: [&str; 8] = [
    "xmlattributes",
    "xmlconcat",
    "xmlelement",
    "xmlexists",
    "xmlforest",
    "xmlparse",
    "xmlpi",
    "xmlserialize",
];

/// Without any of `JSON_MARKS` these are ordinary calls, as they are in older versions of Postgres.
const JSON: [&str; 6] = [
    "json_array",
    "json_exists",
    "json_object",
    "json_query",
    "json_serialize",
    "json_value",
];
const JSON_MARKS: [&str; 9] = [
    ":",
    "returning",
    "passing",
    "on",
    "with",
    "without",
    "format json",
    "omit quotes",
    "keep quotes",
];

const BEFORE_VALUE: [&str; 7] = [
    ",",
    ":",
    "value",
    "passing by ref",
    "passing by value",
    "passing",
    "default",
];

/// Longer phrases come before those that they start with.
const ALONE: [&str; 33] = [
    "format json",
    "encoding utf8",
    "null on null",
    "absent on null",
    "with unique keys",
    "with unique",
    "without unique keys",
    "without unique",
    "with wrapper",
    "with array wrapper",
    "with conditional wrapper",
    "with unconditional wrapper",
    "without wrapper",
    "keep quotes",
    "omit quotes",
    "null on empty",
    "null on error",
    "error on empty",
    "error on error",
    "empty array on empty",
    "empty array on error",
    "empty object on empty",
    "empty object on error",
    "true on error",
    "false on error",
    "on empty",
    "on error",
    "by ref",
    "by value",
    "preserve whitespace",
    "strip whitespace",
    "no indent",
    "indent",
];

impl Hook<'_, '_> {
    /// The function that starts with `word`, if it is one of these.
    pub(super) fn document(&mut self, word: &str) -> Parsed<Option<Expr>> {
        let json = JSON.iter().find(|name| {
            **name == word && (self.has_word(&JSON_MARKS) || self.has_key_and_value())
        });
        let Some(&name) = json.or_else(|| XML.iter().find(|name| **name == word)) else {
            return Ok(None);
        };
        self.expect(word)?;
        let parts = self.bracketed(|hook| hook.parts(name))?;
        if json.is_none()
            || !parts
                .iter()
                .all(|part| matches!(part, Part::Words(",") | Part::Value(_)))
        {
            return Ok(Some(Expr::Document(name, parts)));
        }
        let values = parts.into_iter().filter_map(|part| {
            if let Part::Value(value) = part {
                Some(value)
            } else {
                None
            }
        });
        Ok(Some(Expr::Call(Box::new(Call::plain(
            Qualified::bare(name),
            values.collect(),
        )))))
    }

    /// `json_object(key VALUE value)`, where `value` could also be a column.
    fn has_key_and_value(&self) -> bool {
        self.here().is("json_object")
            && !self.here().ahead(2).is("value")
            && self.has_word(&["value"])
    }

    fn parts(&mut self, name: &str) -> Parsed<Vec<Part>> {
        let mut parts = match name {
            "xmlelement" | "xmlpi" => vec![
                Part::Words(self.read(|reader| reader.expect_any(&["name"]))?),
                Part::Label(self.read(Reader::name)?),
            ],
            "xmlparse" | "xmlserialize" => vec![
                Part::Words(self.read(|reader| reader.expect_any(&["document", "content"]))?),
                Part::Value(self.expr()?),
            ],
            _ if self.here().is("returning") => Vec::new(),
            _ => vec![Part::Value(self.expr()?)],
        };
        while !self.here().is(")") {
            if let Some(words) = self.eat_any(&ALONE)? {
                parts.push(Part::Words(words));
            } else if let Some(words) = self.eat_any(&BEFORE_VALUE)? {
                parts.extend([Part::Words(words), Part::Value(self.expr()?)]);
            } else {
                let word = self.read(|reader| reader.expect_any(&["as", "returning"]))?;
                let is_type = word == "returning" || name == "xmlserialize";
                let after = if is_type {
                    Part::Type(self.read(types::type_name)?)
                } else {
                    Part::Label(self.read(Reader::name)?)
                };
                parts.extend([Part::Words(word), after]);
            }
        }
        Ok(parts)
    }
}
