//! What a name in an expression means, by Postgres's rules of scope.

use std::rc::Rc;

use super::scope::{Column, Entry, Role};
use super::value::{Ty, Value};
use super::{Rewriter, Rewritten};
use crate::catalog::{FunctionKind, Oid, RelationKind, types};
use crate::error::{SqlError, SqlState};
use crate::guard::syntax::tree::{Qualified, Reference, Step};
use crate::policy::nearest;
use crate::quote;

const SYSTEM_COLUMNS: [(&str, Oid); 6] = [
    ("ctid", types::TID),
    ("tableoid", types::OID),
    ("xmin", types::XID),
    ("xmax", types::XID),
    ("cmin", types::CID),
    ("cmax", types::CID),
];

impl<'a> Rewriter<'a> {
    pub(super) fn check_database(&self, name: &Qualified) -> Rewritten<()> {
        match &name.database {
            Some(database) if *database != self.setting.catalog.database => {
                let message =
                    format!("cross-database references are not implemented: {database}.{name}");
                self.fail(name.offset, SqlState::FEATURE_NOT_SUPPORTED, message)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn reference(&mut self, reference: &'a Reference) -> Rewritten<Value> {
        let offset = reference.offset;
        if let ([Step::Name(name)], false) = (reference.steps.as_slice(), reference.star) {
            return self.bare(name, offset);
        }
        match (self.qualifier(reference)?, reference.star) {
            ((entry, []), _) => self.whole_row(&entry),
            ((entry, [Step::Name(name)]), false) => self.member(&entry, name, offset),
            ((entry, steps), _) => self
                .path_value(&entry, steps, reference.star)
                .map_err(|error| self.error_at(offset, error)),
        }
    }

    fn bare(&mut self, name: &str, offset: usize) -> Rewritten<Value> {
        if let Some(column) = self.column_in_sight(name, offset)? {
            return self.use_column(&column);
        } else if let Some(entry) = self.entry(None, name, offset)? {
            return self.whole_row(&entry);
        }
        let columns = || {
            self.in_sight()
                .flat_map(|(_, scope)| &scope.columns[scope.hidden.1..])
        };
        let unknown: Vec<_> = columns()
            .filter(|column| column.role == Role::Rest)
            .cloned()
            .collect();
        match unknown.as_slice() {
            [] => Err(self.error_at(
                offset,
                no_column(
                    &format!("\"{name}\""),
                    name,
                    columns().map(|column| &*column.name),
                ),
            )),
            [rest] => self.guess(rest, name),
            _ => {
                let message = format!(
                    "column \"{name}\" needs its table's name, as several here have columns that are not declared"
                );
                self.fail(offset, SqlState::FEATURE_NOT_SUPPORTED, message)
            }
        }
    }

    pub(super) fn column_in_sight(
        &mut self,
        name: &str,
        offset: usize,
    ) -> Rewritten<Option<Rc<Column>>> {
        self.spend(
            self.in_sight()
                .map(|(_, scope)| 1 + scope.columns.len() / 4)
                .sum(),
        )?;
        for (_, scope) in self.in_sight() {
            let system = scope.entries[scope.hidden.0..]
                .iter()
                .filter_map(|entry| self.system_column(entry, name));
            let named = scope.columns[scope.hidden.1..]
                .iter()
                .filter(|column| column.is_named(name))
                .cloned();
            if let Some(column) = self.only(named.chain(system), name, offset)? {
                return Ok(Some(column));
            }
        }
        Ok(None)
    }

    /// Whether a bare name is that of a column of this level's own `FROM`.
    pub(super) fn is_input_column(&mut self, name: &str) -> bool {
        self.scope()
            .columns
            .iter()
            .any(|column| column.is_named(name))
    }

    fn only(
        &self,
        mut found: impl Iterator<Item = Rc<Column>>,
        name: &str,
        offset: usize,
    ) -> Rewritten<Option<Rc<Column>>> {
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => self.fail(
                offset,
                SqlState::AMBIGUOUS_COLUMN,
                format!("column reference \"{name}\" is ambiguous"),
            ),
        }
    }

    fn system_column(&self, entry: &Entry<'a>, name: &str) -> Option<Rc<Column>> {
        let (_, oid) = SYSTEM_COLUMNS.iter().find(|(known, _)| *known == name)?;
        let source = &self.sources[entry.source?];
        source
            .relation
            .filter(|relation| relation.kind != RelationKind::View)?;
        Some(Rc::new(Column::new(
            name,
            format!("{}.{name}", source.alias),
            Ty::of(*oid),
            vec![entry.source?],
        )))
    }

    /// A column that only Postgres can tell of, among those that `rest` stands for.
    fn guess(&mut self, rest: &Column, name: &str) -> Rewritten<Value> {
        self.check_field(name)?;
        let sql = format!(
            "{}{}",
            rest.sql.trim_end_matches('*'),
            quote::identifier(name)
        );
        self.use_column(&Column {
            is_fallible: true,
            ..Column::new(name, sql, Ty::Unknown, rest.sources.clone())
        })
    }

    pub(super) fn entry(
        &mut self,
        schema: Option<&str>,
        name: &str,
        offset: usize,
    ) -> Rewritten<Option<Entry<'a>>> {
        self.spend(
            self.in_sight()
                .map(|(_, scope)| scope.entries.len() / 2)
                .sum(),
        )?;
        for (_, scope) in self.in_sight() {
            let visible = scope.entries[scope.hidden.0..].iter();
            let mut named = visible
                .filter(|entry| entry.name == name && (schema.is_none() || entry.schema == schema));
            match (named.next(), named.next()) {
                (Some(entry), None) => return Ok(Some(entry.clone())),
                (Some(_), Some(_)) => {
                    return self.fail(
                        offset,
                        SqlState::AMBIGUOUS_ALIAS,
                        format!("table reference \"{name}\" is ambiguous"),
                    );
                }
                (None, _) => {}
            }
        }
        Ok(None)
    }

    /// The entry that a reference starts with, and the steps after it. Postgres's reading of the
    /// first names as a database and a schema wins over a dot path.
    pub(super) fn qualifier(
        &mut self,
        reference: &'a Reference,
    ) -> Rewritten<(Entry<'a>, &'a [Step])> {
        let Reference {
            steps,
            star,
            offset,
        } = reference;
        let names = steps
            .iter()
            .take(steps.len().saturating_sub(usize::from(!star)))
            .map_while(|step| match step {
                Step::Name(name) => Some(name.as_str()),
                Step::Reverse { .. } => None,
            });
        let names: Vec<_> = names.take(3).collect();
        for length in (1..=names.len()).rev() {
            let found = match names[..length] {
                [database, schema, table] if database == self.setting.catalog.database => {
                    self.entry(Some(schema), table, *offset)?
                }
                [schema, table] => self.entry(Some(schema), table, *offset)?,
                [table] => self.entry(None, table, *offset)?,
                _ => None,
            };
            if let Some(entry) = found {
                return Ok((entry, &steps[length..]));
            }
        }
        let message = format!(
            "missing FROM-clause entry for table \"{}\"",
            names.join(".")
        );
        self.fail(*offset, SqlState::UNDEFINED_TABLE, message)
    }

    /// `entry.name`: a column, a function of the whole row, or a field of the dictionary.
    pub(super) fn member(
        &mut self,
        entry: &Entry<'a>,
        name: &str,
        offset: usize,
    ) -> Rewritten<Value> {
        self.spend(entry.columns.len())?;
        let named = entry
            .columns
            .iter()
            .filter(|column| column.is_named(name))
            .cloned();
        if let Some(column) = self
            .only(named, name, offset)?
            .or_else(|| self.system_column(entry, name))
        {
            return self.use_column(&column);
        } else if let Some(rest) = entry
            .columns
            .iter()
            .find(|column| column.role == Role::Rest)
        {
            return self.guess(rest, name);
        } else if let Some(value) = self.row_function(entry, name, offset)? {
            return Ok(value);
        } else if let Some(value) = entry
            .source
            .map(|source| self.dictionary_field(source, name))
            .transpose()?
            .flatten()
        {
            return Ok(value);
        }
        let known = entry.columns.iter().map(|column| &*column.name);
        Err(self.error_at(
            offset,
            no_column(&format!("{}.{name}", entry.name), name, known),
        ))
    }

    fn row_function(
        &mut self,
        entry: &Entry<'a>,
        name: &str,
        offset: usize,
    ) -> Rewritten<Option<Value>> {
        let function = Qualified {
            offset,
            ..Qualified::bare(name)
        };
        let relation = entry
            .source
            .and_then(|source| self.sources[source].relation);
        let types = [Ty::of(
            relation.map_or(types::RECORD, |relation| relation.row_type),
        )];
        let resolved = match self.function(&function, &types) {
            Err(error) if error.code == SqlState::UNDEFINED_FUNCTION => return Ok(None),
            resolved => resolved?,
        };
        // Polymorphic functions that take no row, as `lower(anyrange)`, must not hide a field.
        if !resolved
            .candidates
            .iter()
            .any(|function| self.takes_rows(function.arguments[0]))
        {
            return Ok(None);
        }
        self.check_field(name)?;
        self.hazard();
        self.scope().is_aggregated |= resolved
            .candidates
            .iter()
            .any(|it| it.kind != FunctionKind::Plain);
        let sql = format!("{}({})", resolved.sql, self.whole_row(entry)?.sql);
        Ok(Some(
            Value::new(sql, self.result_of(&resolved.candidates, &types)).named(name),
        ))
    }

    fn takes_rows(&self, parameter: Oid) -> bool {
        let generic = [
            "any",
            "anyelement",
            "anynonarray",
            "anycompatible",
            "record",
        ];
        let found = self.setting.catalog.type_of(parameter);
        found.is_some_and(|found| found.category == 'C' || generic.contains(&found.name.as_str()))
    }
}

/// A column's SQL as an entry of a select list.
pub fn labelled(sql: String, column: &Column) -> String {
    if column.role == Role::Rest {
        sql
    } else {
        with_name(sql, &column.name)
    }
}

pub fn with_name(sql: String, name: &str) -> String {
    let name = quote::identifier(name);
    let has_it = sql
        .strip_suffix(&name)
        .is_some_and(|alias| alias.ends_with('.'));
    if has_it {
        sql
    } else {
        format!("{sql} AS {name}")
    }
}

pub fn undeclared(what: &str) -> SqlError {
    SqlError::unsupported(format!(
        "{what} is not supported for a function whose columns are not declared"
    ))
    .with_hint("Name them in its alias, as in: unnest(…) AS t (a, b).")
}

pub fn no_column<'n>(
    written: &str,
    name: &str,
    known: impl IntoIterator<Item = &'n str>,
) -> SqlError {
    let error = SqlError::new(
        SqlState::UNDEFINED_COLUMN,
        format!("column {written} does not exist"),
    );
    match nearest(name, known) {
        Some(near) => error.with_hint(format!("Perhaps you meant the column \"{near}\".")),
        None => error,
    }
}
