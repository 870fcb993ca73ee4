//! The entries of `FROM` other than joins: tables, subqueries and functions.

use super::names::undeclared;
use std::rc::Rc;

use foldhash::HashSet;

use super::query::{OutputColumn, Usage};
use super::scope::{Column, Entry, Role, SourceId, Whole, Witness};
use super::value::Ty;
use super::{Output, Rewriter, Rewritten, clause, quoted_list};
use crate::error::SqlState;
use crate::guard::syntax::tree::{Alias, Factor, Lock, Query, Rows, Sample, TableName};
use crate::quote;

/// A part of `FROM`, and the rules of its tables that are still to be put in a condition.
pub struct FromSql {
    pub sql: String,
    pub pending: Vec<String>,
}

/// Where in a query an entry stands.
#[derive(Clone, Copy, Default)]
pub struct Place<'l> {
    /// An outer join may give NULLs in place of its row.
    pub is_nullable: bool,
    pub is_locked: bool,
    /// The query's locking clauses, which may name it.
    pub locks: &'l [Lock],
}

impl<'a> Rewriter<'a> {
    pub(super) fn factor(
        &mut self,
        factor: &'a Factor,
        mut place: Place<'_>,
    ) -> Rewritten<FromSql> {
        let alias = factor.alias.as_ref();
        let own_name = match &factor.rows {
            Rows::Table { table, .. } => &table.name.name,
            Rows::Functions { calls, .. } => calls.first().map_or("", |(call, _)| &call.name.name),
            Rows::Subquery { .. } | Rows::Joined(_) => "",
        };
        let name = alias.map_or(own_name, |alias| &alias.name);
        let renamed = alias.map_or(&[][..], |alias| &alias.columns);
        let inherited = place;
        place.is_locked |= place
            .locks
            .iter()
            .any(|lock| lock.of.is_empty() || lock.of.iter().any(|it| it == name));
        let (source, columns, sql) = match &factor.rows {
            Rows::Joined(joined) => return self.nested(joined, alias, inherited),
            Rows::Table { table, sample } => match self.cte(table, name, renamed)? {
                None => return self.named_table(table, alias, sample.as_deref(), place),
                Some(_) if sample.is_some() => {
                    return self.fail(
                        0,
                        SqlState::FEATURE_NOT_SUPPORTED,
                        "only a table can be sampled".to_owned(),
                    );
                }
                Some(found) => found,
            },
            Rows::Subquery { query, lateral } => {
                self.derived(query, *lateral, (name, renamed), place)?
            }
            Rows::Functions { calls, ordinality } => {
                self.function_rows(calls, *ordinality, (name, renamed), alias.is_some())?
            }
        };
        self.sources[source].is_nullable = place.is_nullable;
        let columns = columns.into_iter().map(Rc::new).collect();
        self.show(Entry {
            name: name.to_owned(),
            schema: None,
            columns,
            source: Some(source),
        });
        Ok(FromSql {
            sql,
            pending: Vec::new(),
        })
    }

    fn named_table(
        &mut self,
        table: &TableName,
        alias: Option<&Alias>,
        sample: Option<&'a Sample>,
        place: Place<'_>,
    ) -> Rewritten<FromSql> {
        let relation = self.relation(&table.name)?;
        let name = alias.map_or(&table.name.name, |alias| &alias.name);
        let sample = sample
            .map(|sample| self.sample(sample))
            .transpose()?
            .unwrap_or_default();
        let frame = |sql| format!("{}{sql}{sample}", if table.only { "ONLY " } else { "" });
        let free = self.free_alias(name)?;
        let read = self.read_table(relation, free, place, frame);
        let (source, sql) = read.map_err(|error| self.error_at(table.name.offset, error))?;
        let columns = self.renamed(self.sources[source].shown.clone(), alias)?;
        let schema = alias.is_none().then_some(relation.schema.as_str());
        self.show(Entry {
            name: name.clone(),
            schema,
            columns,
            source: Some(source),
        });
        Ok(sql)
    }

    fn sample(&mut self, sample: &'a Sample) -> Rewritten {
        self.hazard();
        self.counts.unrepeatable += 1;
        let seed = sample
            .seed
            .as_ref()
            .map(|seed| self.expr(seed).map(|it| format!("({})", it.sql)))
            .transpose()?;
        let (method, share) = (sample.method, self.expr(&sample.share)?.sql);
        Ok(format!(
            " TABLESAMPLE pg_catalog.{method} ({share}){}",
            clause("REPEATABLE", seed.unwrap_or_default())
        ))
    }

    /// The columns under the names that an alias gives the first of them.
    pub(super) fn renamed(
        &self,
        mut columns: Vec<Rc<Column>>,
        alias: Option<&Alias>,
    ) -> Rewritten<Vec<Rc<Column>>> {
        let names = alias.map_or(&[][..], |alias| &alias.columns);
        self.check_names(names.len(), columns.len())?;
        for (column, name) in columns.iter_mut().zip(names) {
            if column.role != Role::Ordinary {
                return Err(undeclared("a list of column names"));
            }
            Rc::make_mut(column).name = name.as_str().into();
        }
        Ok(columns)
    }

    pub(super) fn check_names(&self, given: usize, available: usize) -> Rewritten<()> {
        let message =
            || format!("table has {available} columns available but {given} columns specified");
        if given > available {
            self.fail(0, SqlState::INVALID_COLUMN_REFERENCE, message())
        } else {
            Ok(())
        }
    }

    fn derived(
        &mut self,
        query: &'a Query,
        lateral: bool,
        (name, renamed): (&str, &[String]),
        place: Place<'_>,
    ) -> Rewritten<(SourceId, Vec<Column>, String)> {
        let hidden = if lateral {
            self.scope().hidden
        } else {
            self.scope().ends()
        };
        let usage = Usage {
            is_locked: place.is_locked,
            ..Usage::default()
        };
        let output = self.hiding(hidden, |this| this.query(query, usage))?;
        let alias = self.free_alias(if name.is_empty() { "unnamed" } else { name })?;
        let (source, columns, list) = self.add_subquery(&output, alias.clone(), renamed)?;
        self.sources[source].can_lock = true;
        Ok((
            source,
            columns,
            format!(
                "{}({}) AS {alias}{list}",
                if lateral { "LATERAL " } else { "" },
                output.sql
            ),
        ))
    }

    /// Adds a source for a query's rows. Gives its columns, and the list that follows its alias.
    pub(super) fn add_subquery(
        &mut self,
        output: &Output,
        alias: String,
        renamed: &[String],
    ) -> Rewritten<(SourceId, Vec<Column>, String)> {
        let added = self.add_rows(&output.columns, alias, renamed)?;
        if output.is_tainted {
            self.sources[added.0].witness = Witness::Subquery(output.subquery);
        }
        if output.has_check {
            self.sources[added.0].whole = Whole::Assembled;
        }
        Ok(added)
    }

    pub(super) fn add_rows(
        &mut self,
        outputs: &[OutputColumn],
        alias: String,
        renamed: &[String],
    ) -> Rewritten<(SourceId, Vec<Column>, String)> {
        self.spend(outputs.len() * 256)?;
        let source = self.add_source(alias.clone());
        let mut outputs = self.named_outputs(outputs, renamed)?;
        let is_open = outputs.iter().any(|output| output.role == Role::Rest);
        let mut seen = HashSet::default();
        let repeats = !is_open
            && !outputs
                .iter()
                .all(|output| seen.insert(output.name.clone()));
        // Columns of one name could not be told apart, so they go by their numbers.
        let stored: Vec<_> = (outputs.iter().enumerate())
            .map(|(index, output)| {
                if repeats {
                    (index + 1).to_string()
                } else {
                    output.name.to_string()
                }
            })
            .collect();
        let listed = if repeats {
            quoted_list(&stored)
        } else {
            quoted_list(renamed)
        };
        if repeats {
            self.sources[source].whole = Whole::Assembled;
        }
        let column = |(output, stored): (OutputColumn, &String)| Column {
            is_fallible: output.is_fallible,
            is_indexed: output.is_indexed,
            role: if is_open { Role::Among } else { Role::Ordinary },
            ..Column::new(
                &output.name,
                format!("{alias}.{}", quote::identifier(stored)),
                output.ty.settled(),
                vec![source],
            )
        };
        let named = outputs
            .drain(..)
            .zip(&stored)
            .filter(|(output, _)| output.role != Role::Rest);
        let rest = Column {
            role: Role::Rest,
            is_fallible: true,
            ..Column::new("", format!("{alias}.*"), Ty::Unknown, vec![source])
        };
        let columns = named.map(column).chain(is_open.then_some(rest)).collect();
        Ok((
            source,
            columns,
            if listed.is_empty() {
                listed
            } else {
                format!(" ({listed})")
            },
        ))
    }

    /// A query's columns after a list of names for the first of them.
    pub(super) fn named_outputs(
        &self,
        outputs: &[OutputColumn],
        names: &[String],
    ) -> Rewritten<Vec<OutputColumn>> {
        let mut outputs = outputs.to_vec();
        let known = outputs
            .iter()
            .take_while(|output| output.role != Role::Rest)
            .count();
        if known < outputs.len() && known < names.len() {
            // It is not known which columns get the later names, nor which keep their own.
            outputs.truncate(known);
            outputs.resize(names.len(), OutputColumn::unknown(""));
            outputs.push(OutputColumn::rest());
        }
        self.check_names(names.len(), outputs.len())?;
        outputs
            .iter_mut()
            .zip(names)
            .for_each(|(output, name)| output.name = name.as_str().into());
        Ok(outputs)
    }
}
