//! From the properties that a request gives, to the columns to write.

use std::collections::BTreeMap;

use super::cell::shortest;
use super::{Node, Record, xml};
use crate::error::SqlError;
use crate::http::model::{Entity, Field, Kind, Model, names};
use crate::http::odata::invalid;

/// Properties that describe an entity and are not part of it.
const REMARKS: [&str; 3] = ["_Links", "TableRight", "FieldProperties"];

/// The values that some fields should have.
pub struct Edits<'m> {
    pub(super) entity: &'m Entity,
    pub(super) values: Vec<(&'m Field, Node)>,
}

/// By the column's position. `None` is NULL.
#[derive(Default)]
pub struct Changes {
    pub values: BTreeMap<usize, Option<String>>,
    /// Columns that go back to their default.
    pub reset: Vec<usize>,
}

/// What a body is meant to do. All but the first come with the row's present cells.
pub enum Save {
    Create,
    Replace(Vec<Node>),
    /// Sets what is given, and leaves the rest.
    Amend(Vec<Node>),
    Patch(Vec<Node>),
}

impl Save {
    pub fn changes(self, model: &Model, entity: &Entity, body: Node) -> Result<Changes, SqlError> {
        let record = |cells| Record { entity, cells };
        match self {
            Self::Create => Edits::whole(entity, body)?.creating(model),
            Self::Replace(cells) => Edits::whole(entity, body)?.replacing(model, &record(cells)),
            Self::Amend(cells) => Edits::whole(entity, body)?.changes(model, Some(&record(cells))),
            Self::Patch(cells) => {
                let seen = record(cells);
                Edits::patch(model, &seen, body)?.changes(model, Some(&seen))
            }
        }
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Create => 0,
            Self::Replace(cells) | Self::Amend(cells) | Self::Patch(cells) => {
                cells.iter().map(Node::size).sum()
            }
        }
    }
}

/// The key that a body gives, unless it leaves that for the database to choose.
pub fn key_in(entity: &Entity, body: &Node) -> Option<Vec<String>> {
    let given = |column: &usize| {
        let names = entity.fields.iter().filter(|it| it.column == Some(*column));
        let values = names.filter_map(|it| body.member(&it.label).or(body.member(&it.name)));
        let mut texts = values.filter_map(Node::as_text);
        texts.find(|text| !is_unset(text)).map(str::to_owned)
    };
    let values: Option<Vec<_>> = entity.key.iter().map(given).collect();
    values.filter(|values| !values.is_empty())
}

impl<'m> Edits<'m> {
    /// What cannot be written is left out, so that an entity can be saved as it was read.
    fn whole(entity: &'m Entity, body: Node) -> Result<Self, SqlError> {
        let mut edits = Self::partial(entity, body)?;
        edits.values.retain(|(field, _)| is_stored(entity, field));
        Ok(edits)
    }

    pub(super) fn partial(entity: &'m Entity, body: Node) -> Result<Self, SqlError> {
        let Node::Object(members) = body else {
            return Err(invalid(format!("a {} must be an object", entity.label)));
        };
        if members.len() > entity.fields.len() + REMARKS.len() {
            let complaint = format!("there are more properties than a {} has", entity.label);
            return Err(invalid(complaint));
        }
        let is_remark = |name: &str| {
            entity.exactly(name).is_none() && REMARKS.iter().any(|it| it.eq_ignore_ascii_case(name))
        };
        let members = members.into_iter().filter(|(name, _)| !is_remark(name));
        let values = members.map(|(name, value)| Ok((entity.field(&name)?, value)));
        Ok(Self {
            entity,
            values: values.collect::<Result<_, SqlError>>()?,
        })
    }

    /// For a new row.
    fn creating(mut self, model: &Model) -> Result<Changes, SqlError> {
        let entity = self.entity;
        self.values.retain(|(field, value)| {
            let Some(at) = field.column else { return true };
            let (column, is_key) = (&entity.columns[at], entity.key == [at]);
            let is_supplied = column.has_default || is_key && entity.counter.is_some();
            let is_open = match value {
                Node::Null => column.not_null,
                value => is_key && value.as_text().is_some_and(is_unset),
            };
            !(is_supplied && is_open)
        });
        self.changes(model, None)
    }

    /// For a row that is replaced: what is not given is cleared, but for the key.
    fn replacing(mut self, model: &Model, seen: &Record) -> Result<Changes, SqlError> {
        let entity = self.entity;
        self.values.retain(|(field, value)| {
            let is_key = field
                .column
                .is_some_and(|column| entity.key.contains(&column));
            !(is_key && (*value == Node::Null || value.as_text().is_some_and(is_unset)))
        });
        let is_left_out = |column: &usize| {
            !entity.key.contains(column)
                && !entity.columns[*column].is_generated
                && seen.cells.get(*column) != Some(&Node::Null)
                && self.values.iter().all(|it| it.0.column != Some(*column))
        };
        let reset = (0..entity.columns.len()).filter(is_left_out).collect();
        Ok(Changes {
            reset,
            ..self.changes(model, Some(seen))?
        })
    }

    /// A value that is as it was `seen` is no change. So of two names for one column, the one that
    /// was edited counts.
    fn changes(self, model: &Model, seen: Option<&Record>) -> Result<Changes, SqlError> {
        let (entity, mut changes) = (self.entity, Changes::default());
        for (field, value) in self.values {
            let wrong = |cause: &str| invalid(format!("{}: {cause}", field.label));
            let value = id_within(model, entity, field, value);
            let input = value.input(field.kind).map_err(|it| wrong(&it.message))?;
            let before = seen.map(|seen| seen.plain(field).input(field.kind));
            if let Some(Ok(before)) = before
                && is_same(field.kind, &before, &input, &value)
            {
                continue;
            }
            let column = field.column.filter(|_| is_stored(entity, field));
            let column = column.ok_or_else(|| wrong("it is computed, and cannot be set"))?;
            if seen.is_some() && entity.key.contains(&column) {
                return Err(wrong("the key differs from the one in the URL"));
            }
            let known = changes.values.entry(column).or_default();
            if known.is_some() && input.is_some() && *known != input {
                return Err(wrong("the same column is given another value too"));
            }
            *known = input.or(known.take());
        }
        Ok(changes)
    }
}

fn is_stored(entity: &Entity, field: &Field) -> bool {
    (field.column).is_some_and(|column| !entity.columns[column].is_generated)
}

/// A new entity has the id 0.
fn is_unset(key: &str) -> bool {
    key == "0" || key.is_empty()
}

/// Whether `name` is what the row that a field refers to calls its id.
pub(super) fn names_id(model: &Model, entity: &Entity, field: &Field, name: &str) -> bool {
    let link = field.column.and_then(|column| entity.link_in(column));
    link.is_some_and(|link| {
        let key = model.follow(entity, link).to.sole_key();
        names::is_same(name, "id") || key.is_some_and(|key| names::is_same(name, &key.name))
    })
}

/// `{"Id": 3}` or `{"ContactId": 3}` stands for 3.
fn id_within(model: &Model, entity: &Entity, field: &Field, value: Node) -> Node {
    let Node::Object(members) = &value else {
        return value;
    };
    let id = members
        .iter()
        .find(|it| names_id(model, entity, field, &it.0));
    id.map(|(_, id)| id.clone()).unwrap_or(value)
}

fn is_same(kind: Kind, before: &Option<String>, after: &Option<String>, sent: &Node) -> bool {
    match (before, after) {
        (Some(before), Some(after)) if kind.is_number() => shortest(before) == shortest(after),
        (Some(before), Some(after)) if matches!(sent, Node::Untyped(_)) => {
            xml::representable(before) == *after
        }
        _ => before == after,
    }
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.values.is_empty() && self.reset.is_empty()
    }

    /// Each column's name and its value as SQL, and the parameters that those values use.
    fn written(self, entity: &Entity) -> (Vec<(&str, String)>, Vec<String>) {
        let (mut pairs, mut parameters) = (Vec::new(), Vec::new());
        for (column, value) in self.values {
            let sql = value.map_or("NULL".to_owned(), |value| {
                parameters.push(value);
                format!("${}", parameters.len())
            });
            pairs.push((entity.columns[column].sql.as_str(), sql));
        }
        for column in self.reset.into_iter().map(|at| &entity.columns[at]) {
            let sql = if column.has_default {
                "DEFAULT"
            } else {
                "NULL"
            };
            pairs.push((&column.sql, sql.to_owned()));
        }
        (pairs, parameters)
    }

    /// The statement and its parameters.
    pub fn insert(self, entity: &Entity) -> (String, Vec<String>) {
        let (pairs, parameters) = self.written(entity);
        let (columns, values): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
        let row = match columns.is_empty() {
            true => "DEFAULT VALUES".to_owned(),
            false => format!("({}) VALUES ({})", columns.join(", "), values.join(", ")),
        };
        (format!("INSERT INTO {} {row}", entity.sql), parameters)
    }

    /// The statement, for the row `t0` where `condition` holds, and its parameters.
    pub fn update(self, entity: &Entity, condition: &str) -> (String, Vec<String>) {
        let (pairs, parameters) = self.written(entity);
        let pairs: Vec<_> = pairs
            .iter()
            .map(|(to, sql)| format!("{to} = {sql}"))
            .collect();
        let (table, pairs) = (&entity.sql, pairs.join(", "));
        (
            format!("UPDATE {table} AS t0 SET {pairs} WHERE {condition}"),
            parameters,
        )
    }

    pub fn of_one(column: usize, value: Option<String>) -> Self {
        Self {
            values: [(column, value)].into(),
            reset: Vec::new(),
        }
    }
}
