//! What names one row.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::invalid;
use crate::error::SqlError;
use crate::gateway::Rows;
use crate::http::model::Entity;
use crate::quote;

/// A value for each column of an entity's key.
pub struct Key<'m> {
    pub entity: &'m Entity,
    pub values: Vec<String>,
}

impl<'m> Key<'m> {
    pub fn new(entity: &'m Entity, values: Vec<String>) -> Result<Self, SqlError> {
        let label = &entity.label;
        if entity.key.is_empty() {
            return Err(invalid(format!(
                "{label} has no key, and can only be listed"
            )));
        }
        if values.len() != entity.key.len() {
            let fields: Vec<_> = entity.key_fields().map(|it| it.label.as_str()).collect();
            return Err(invalid(format!(
                "the key of {label} is {}",
                fields.join(",")
            )));
        }
        for (field, value) in entity.key_fields().zip(&values) {
            if field.kind.is_integer() && value.parse::<i128>().is_err() {
                let name = &field.label;
                return Err(invalid(format!("{name} is a whole number, not {value:?}")));
            }
        }
        Ok(Self { entity, values })
    }

    /// From a result whose columns are the key's.
    pub fn first_in(entity: &'m Entity, rows: &Rows) -> Option<Self> {
        let cells = rows.iter().next()?.map(|cell| cell.map(str::to_owned));
        let values = cells.collect::<Option<_>>()?;
        Some(Self { entity, values })
    }

    /// The condition that picks it, for the row with this alias.
    pub fn condition(&self, row: &str) -> String {
        let columns = self.entity.key.iter().map(|at| &self.entity.columns[*at]);
        let tests = columns.zip(&self.values).map(|(column, value)| {
            match value
                .parse::<i128>()
                .ok()
                .filter(|_| column.kind.is_integer())
            {
                Some(number) => format!("{row}.{} = {number}", column.sql),
                None => format!("{row}.{} = {}", column.sql, quote::literal(value)),
            }
        });
        tests.collect::<Vec<_>>().join(" AND ")
    }

    /// As a segment of a URL.
    pub fn encoded(&self) -> String {
        let encode = |value: &String| utf8_percent_encode(value, NON_ALPHANUMERIC).to_string();
        let values: Vec<_> = self.values.iter().map(encode).collect();
        let segment = values.join(",").replace("%2D", "-");
        // That word names the unsaved entity, unless a letter of it is escaped.
        match segment.eq_ignore_ascii_case("default") {
            true => format!("%{:X}{}", segment.as_bytes()[0], &segment[1..]),
            false => segment,
        }
    }
}
