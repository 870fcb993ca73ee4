//! `SELECT`, and the select list that `RETURNING` shares with it.

use super::from::Place;
use super::names::undeclared;
use super::names::{labelled, with_name};
use super::query::{OutputColumn, Usage};
use super::scope::Role;
use super::shield::Observed;
use super::value::Value;
use super::{Hole, Output, Rewriter, Rewritten, clause};
use crate::error::{SqlError, SqlState};
use crate::guard::syntax::tree::{Expr, Form, Item, Lock, Query, Select};
use crate::quote;

/// Postgres's own limit.
const MAX_COLUMNS: usize = 1664;

impl<'a> Rewriter<'a> {
    pub(super) fn select(
        &mut self,
        select: &'a Select,
        query: &'a Query,
        usage: Usage<'_>,
        subquery: usize,
    ) -> Rewritten<Output> {
        let ((sql, columns), facts) =
            self.observing(|this| this.select_clauses(select, query, usage, subquery))?;
        let is_grouped =
            self.scope().is_aggregated || !select.group.is_empty() || select.having.is_some();
        let is_plain = !is_grouped && select.distinct.is_none();
        // Sorting and grouping compare values, which can fail.
        self.counts.hazards +=
            usize::from(!is_plain || !query.order.is_empty() || !query.locks.is_empty());
        let mut sources = [&facts.sources[..], &self.scope().sources].concat();
        sources.sort_unstable();
        sources.dedup();
        let witnesses = self.witnesses(&sources);
        let is_tainted = !witnesses.1.is_empty();
        if is_tainted
            && is_plain
            && !columns.is_empty()
            && columns.iter().all(|column| column.role != Role::Rest)
        {
            self.subqueries[subquery].witnesses = Some(witnesses);
        }
        Ok(Output {
            sql,
            columns,
            subquery,
            is_tainted,
            has_check: false,
        })
    }

    fn select_clauses(
        &mut self,
        select: &'a Select,
        query: &'a Query,
        usage: Usage<'_>,
        subquery: usize,
    ) -> Rewritten<(String, Vec<OutputColumn>)> {
        let outer = (std::mem::take(&mut self.runs_once), self.has_twin);
        let mut from = self.entries(
            &select.from,
            Place {
                is_nullable: false,
                is_locked: usage.is_locked,
                locks: &query.locks,
            },
        )?;
        from.pending
            .extend(self.conditions(select.filter.as_ref(), true)?);
        self.has_twin = true;
        self.runs_once = usage.runs_once && select.from.is_empty() && select.group.is_empty();
        let (items, columns) = self.items(&select.items, usage.types)?;
        self.runs_once = false;
        let distinct = match select.distinct.as_deref() {
            None => String::new(),
            Some([]) => " DISTINCT".to_owned(),
            Some(keys) => {
                let keys = keys
                    .iter()
                    .map(|key| Ok(self.sort_key(key, &columns)?.sql))
                    .collect::<Rewritten<Vec<_>>>()?;
                format!(" DISTINCT ON ({})", keys.join(", "))
            }
        };
        let grouping = self.grouping(select, &columns)?;
        let order = clause(
            "ORDER BY",
            self.sorted_by(&query.order, |this, key| this.sort_key(key, &columns))?,
        );
        self.has_twin = outer.1;
        let limits = self.limits(query, subquery)?;
        let locks = query
            .locks
            .iter()
            .map(|lock| self.lock(lock))
            .collect::<Rewritten>()?;
        self.runs_once = outer.0;
        let (filter, from) = (self.where_clause(&from.pending), clause("FROM", from.sql));
        let witness = Hole::WitnessColumn(subquery);
        Ok((
            format!(
                "SELECT{distinct} {items}{witness}{from}{filter}{grouping}{order}{limits}{locks}"
            ),
            columns,
        ))
    }

    /// A select list, with every `*` spread and every column named. `types` are for untyped columns.
    pub(super) fn items(
        &mut self,
        items: &'a [Item],
        types: &[String],
    ) -> Rewritten<(String, Vec<OutputColumn>)> {
        let (mut list, mut columns) = (Vec::new(), Vec::new());
        for item in items {
            match self.star(&item.expr)? {
                Some(starred) => {
                    for column in starred {
                        list.push(labelled(self.use_column(&column)?.sql, &column));
                        let (is_fallible, is_indexed, role) =
                            (column.is_fallible, column.is_indexed, column.role);
                        columns.push(OutputColumn {
                            name: column.name.clone(),
                            ty: column.ty,
                            is_fallible,
                            is_indexed,
                            role,
                        });
                    }
                }
                None => {
                    let (sql, column) = self.item(item, types.get(columns.len()))?;
                    list.push(sql);
                    columns.push(column);
                }
            }
            if columns.len() > MAX_COLUMNS {
                return self.fail(
                    0,
                    SqlState::TOO_MANY_COLUMNS,
                    format!("target lists can have at most {MAX_COLUMNS} entries"),
                );
            }
        }
        Ok((list.join(", "), columns))
    }

    fn item(
        &mut self,
        item: &'a Item,
        wanted: Option<&String>,
    ) -> Rewritten<(String, OutputColumn)> {
        let Observed { mut value, facts } = self.observe(&item.expr)?;
        let name = item
            .alias
            .as_deref()
            .map_or_else(|| std::mem::take(&mut value.label).name(), Into::into);
        // A condition on an aggregate or a window function cannot be moved below it.
        let is_late = matches!(&item.expr, Expr::Call(call) if call.over.is_some() || self.is_aggregate(call));
        let column = OutputColumn {
            name,
            ty: value.ty,
            is_fallible: facts.is_fallible && !is_late,
            is_indexed: value.is_indexed,
            role: Role::Ordinary,
        };
        let sql = match wanted.filter(|_| value.ty.is_adaptable()) {
            Some(wanted) => format!("CAST({} AS {wanted})", value.sql),
            None => value.into_element(),
        };
        Ok((with_name(sql, &column.name), column))
    }

    /// In `ORDER BY` and `DISTINCT ON`, a bare name means a column of the result before all else.
    fn sort_key(&mut self, key: &'a Expr, columns: &[OutputColumn]) -> Rewritten<Value> {
        match key
            .bare_name()
            .and_then(|name| columns.iter().find(|column| *column.name == *name))
        {
            Some(column) => Ok(Value::new(
                quote::identifier(&column.name),
                column.ty.settled(),
            )),
            None => self.expr(key),
        }
    }

    /// `GROUP BY`, `HAVING` and `WINDOW`.
    fn grouping(&mut self, select: &'a Select, columns: &[OutputColumn]) -> Rewritten {
        let words = if select.group_distinct {
            "GROUP BY DISTINCT"
        } else {
            "GROUP BY"
        };
        let mut sql = clause(words, self.group_keys(&select.group, columns)?);
        sql += &clause("HAVING", self.having(select.having.as_ref())?.join(" AND "));
        let window = |(name, window): &'a (String, _)| {
            Ok(format!(
                "{} AS {}",
                quote::identifier(name),
                self.window(window)?
            ))
        };
        Ok(sql
            + &clause(
                "WINDOW",
                select
                    .windows
                    .iter()
                    .map(window)
                    .collect::<Rewritten<Vec<_>>>()?
                    .join(", "),
            ))
    }

    fn group_keys(&mut self, keys: &'a [Expr], columns: &[OutputColumn]) -> Rewritten {
        Ok(keys
            .iter()
            .map(|key| self.group_key(key, columns))
            .collect::<Rewritten<Vec<_>>>()?
            .join(", "))
    }

    fn group_key(&mut self, key: &'a Expr, columns: &[OutputColumn]) -> Rewritten {
        let (words, keys) = match key {
            Expr::Form(Form::List, keys) => ("", keys),
            Expr::Form(Form::GroupingSets, keys) => ("GROUPING SETS ", keys),
            Expr::Call(call) if call.name.schema.is_none() && call.name.name == "rollup" => {
                ("ROLLUP ", &call.arguments)
            }
            Expr::Call(call) if call.name.schema.is_none() && call.name.name == "cube" => {
                ("CUBE ", &call.arguments)
            }
            _ => return self.plain_group_key(key, columns),
        };
        Ok(format!("{words}({})", self.group_keys(keys, columns)?))
    }

    /// Here a column of `FROM` comes first. One of the result is written as its number, since
    /// Postgres may see a column of that name which the client does not.
    fn plain_group_key(&mut self, key: &'a Expr, columns: &[OutputColumn]) -> Rewritten {
        let name = key.bare_name().filter(|name| !self.is_input_column(name));
        match name.and_then(|name| columns.iter().position(|column| *column.name == *name)) {
            Some(index)
                if columns[..index]
                    .iter()
                    .all(|column| column.role != Role::Rest) =>
            {
                Ok((index + 1).to_string())
            }
            Some(_) => Err(undeclared("GROUP BY a name that follows \"*\"")),
            None => Ok(self.expr(key)?.sql),
        }
    }

    /// Always with `OF`, so that it locks nothing that the guard has joined in.
    fn lock(&mut self, lock: &Lock) -> Rewritten {
        self.draft.traits.shareable = false;
        let scope = &self.scopes[self.depth()];
        let mut locked: Vec<_> = scope
            .sources
            .iter()
            .map(|&source| &self.sources[source])
            .filter(|_| lock.of.is_empty())
            .collect();
        for name in &lock.of {
            let Some(entry) = scope.entries.iter().find(|entry| entry.name == *name) else {
                let message = format!(
                    "relation \"{name}\" in {} clause not found in FROM clause",
                    lock.strength.to_uppercase()
                );
                return self.fail(0, SqlState::UNDEFINED_TABLE, message);
            };
            let source = entry
                .source
                .map(|source| &self.sources[source])
                .filter(|source| source.can_lock);
            locked.push(source.ok_or_else(|| {
                SqlError::unsupported(format!(
                    "only tables and subqueries can be locked, and \"{name}\" is neither"
                ))
            })?);
        }
        let aliases: Vec<_> = locked
            .iter()
            .filter(|source| source.can_lock)
            .map(|source| source.alias.as_str())
            .collect();
        let words = format!("{} OF", lock.strength.to_uppercase());
        Ok(if aliases.is_empty() {
            String::new()
        } else {
            clause(&words, aliases.join(", "))
                + &clause("", lock.wait.unwrap_or_default().to_uppercase())
        })
    }
}
