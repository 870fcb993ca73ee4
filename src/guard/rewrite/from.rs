//! The entries of `FROM` other than joins: tables, subqueries and functions.

use std::rc::Rc;

use foldhash::HashSet;

use super::query::{OutputColumn, Usage};
use super::scope::{Column, Entry, Role, SourceId, Whole, Witness};
use super::value::Ty;
use super::{Output, Rewriter, Rewritten, clause, quoted_list};
use crate::catalog::{Function, types};
use crate::error::SqlState;
use crate::guard::syntax::tree::{
    Alias, Call, ColumnDefinition, Expr, Factor, Lock, Query, Rows, Sample, TableName,
};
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
                return Err(super::names::undeclared("a list of column names"));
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

    fn add_rows(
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

    fn function_rows(
        &mut self,
        calls: &'a [(Call, Vec<ColumnDefinition>)],
        ordinality: bool,
        (name, renamed): (&str, &[String]),
        has_alias: bool,
    ) -> Rewritten<(SourceId, Vec<Column>, String)> {
        // `unnest(a, b)` is short for `ROWS FROM (unnest(a), unnest(b))`.
        let each = calls.iter().flat_map(|(call, definitions)| {
            let is_split = call.name.name == "unnest"
                && call.name.schema.is_none()
                && call.arguments.len() > 1;
            let groups: Vec<_> = if is_split {
                call.arguments.chunks(1).collect()
            } else {
                vec![&call.arguments[..]]
            };
            groups
                .into_iter()
                .map(move |arguments| (call, arguments, definitions.as_slice()))
        });
        let each: Vec<_> = each.collect();
        let (mut parts, mut outputs) = (Vec::new(), Vec::new());
        for &(call, arguments, definitions) in &each {
            let scalar_name = if each.len() == 1 && has_alias {
                name
            } else {
                &call.name.name
            };
            let (sql, columns) = self.function_part(call, arguments, definitions, scalar_name)?;
            parts.push(sql);
            outputs.extend(columns);
        }
        let is_lone_unknown =
            matches!(outputs.as_slice(), [output] if output.role == Role::Rest) && !ordinality;
        if !renamed.is_empty() || !is_lone_unknown {
            // Each value is taken to be no row. If it is one, Postgres will not find the name.
            for output in outputs
                .iter_mut()
                .filter(|output| output.role == Role::Rest)
            {
                self.check_field(&output.name)?;
                output.role = Role::Ordinary;
            }
        }
        outputs.extend(ordinality.then(|| OutputColumn::stored("ordinality", Ty::of(types::INT8))));
        if is_lone_unknown && renamed.len() > 1 {
            outputs.resize(renamed.len(), OutputColumn::stored("", Ty::Unknown));
        }
        self.add_functions(&parts, &outputs, ordinality, (name, renamed))
    }

    fn add_functions(
        &mut self,
        parts: &[String],
        outputs: &[OutputColumn],
        ordinality: bool,
        (name, renamed): (&str, &[String]),
    ) -> Rewritten<(SourceId, Vec<Column>, String)> {
        let alias = self.free_alias(name)?;
        let is_open = outputs.iter().any(|output| output.role == Role::Rest);
        // A scalar's column is named after the alias, which may not be the client's.
        let names: Vec<_> = self
            .named_outputs(outputs, renamed)?
            .iter()
            .map(|output| output.name.to_string())
            .collect();
        let (source, mut columns, list) =
            self.add_rows(outputs, alias.clone(), if is_open { &[] } else { &names })?;
        if is_open {
            // This is the scalar if it is one and the row if not, just as the bare name would be.
            columns.push(Column {
                role: Role::Among,
                ..Column::new(
                    name,
                    format!("COALESCE({alias}.*)"),
                    Ty::Unknown,
                    vec![source],
                )
            });
        }
        let ordinality = if ordinality { " WITH ORDINALITY" } else { "" };
        Ok((
            source,
            columns,
            format!(
                "ROWS FROM ({}){ordinality} AS {alias}{list}",
                parts.join(", ")
            ),
        ))
    }

    fn function_part(
        &mut self,
        call: &'a Call,
        arguments: &'a [Expr],
        definitions: &'a [ColumnDefinition],
        scalar_name: &str,
    ) -> Rewritten<(String, Vec<OutputColumn>)> {
        let called = self.called(call, arguments, true)?;
        if definitions.is_empty() {
            return Ok((
                called.value.sql,
                self.function_columns(&called.candidates, called.value.ty, scalar_name),
            ));
        }
        let (mut list, mut columns) = (Vec::new(), Vec::new());
        for (name, written) in definitions {
            let (sql, ty, _) = self.type_name(written)?;
            list.push(format!("{} {sql}", quote::identifier(name)));
            columns.push(OutputColumn::stored(name, ty));
        }
        Ok((
            format!("{} AS ({})", called.value.sql, list.join(", ")),
            columns,
        ))
    }

    fn function_columns(
        &self,
        candidates: &[&Function],
        result: Ty,
        scalar_name: &str,
    ) -> Vec<OutputColumn> {
        let names = |function: &Function| {
            function
                .outputs
                .iter()
                .map(|(name, _)| name.clone())
                .collect::<Vec<_>>()
        };
        let agreed = candidates
            .first()
            .filter(|first| candidates.iter().all(|other| names(other) == names(first)));
        let is_scalar = |function: &&Function| {
            self.relation_of(self.declared(function.result)).is_none()
                && self.declared(function.result) != Ty::Unknown
        };
        match (
            agreed.map_or(&[][..], |function| &function.outputs),
            self.relation_of(result),
        ) {
            (_, Some(relation)) => relation
                .columns
                .iter()
                .map(|it| OutputColumn::stored(&it.name, Ty::of_column(it)))
                .collect(),
            ([(name, _)], None) if !name.is_empty() => vec![OutputColumn::stored(name, result)],
            ([] | [_], None) if result != Ty::Unknown || candidates.iter().all(is_scalar) => {
                vec![OutputColumn::stored(scalar_name, result)]
            }
            ([] | [_], None) => vec![OutputColumn {
                role: Role::Rest,
                ..OutputColumn::stored(scalar_name, Ty::Unknown)
            }],
            (outputs, None) => {
                let column = |(index, (name, oid)): (usize, &(String, _))| {
                    let name = if name.is_empty() {
                        format!("column{}", index + 1)
                    } else {
                        name.clone()
                    };
                    OutputColumn::stored(
                        &name,
                        if candidates.len() == 1 {
                            self.declared(*oid)
                        } else {
                            Ty::Unknown
                        },
                    )
                };
                outputs.iter().enumerate().map(column).collect()
            }
        }
    }
}
