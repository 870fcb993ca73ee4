//! `INSERT`, and the keys that it is given when it leaves them out.

use super::Target;
use super::screen::Screen;
use crate::catalog::Relation;
use crate::error::{SqlError, SqlState};
use crate::guard::command::{Argument, IdCall};
use crate::guard::rewrite::names::undeclared;
use crate::guard::rewrite::query::Usage;
use crate::guard::rewrite::rule::{Row, Verb};
use crate::guard::rewrite::scope::Role;
use crate::guard::rewrite::{Output, Rewriter, Rewritten, clause};
use crate::guard::syntax::tree::{Arbiter, Body, Expr, Insert, Place, Query, Write};
use crate::quote;

/// The rows to insert, and the columns that they fill.
pub struct Feed {
    /// For each, its position and its SQL in the list after the table's name.
    pub columns: Vec<(usize, String)>,
    pub rows: FeedRows,
}

pub enum FeedRows {
    /// Each cell's SQL, or `None` for `DEFAULT`.
    Values(Vec<Vec<Option<String>>>),
    /// A query. If it is screened, nothing can be moved into it.
    Query(String),
}

/// A key that a counter fills: its position, and the counter's name.
pub struct CountedKey(pub usize, pub String);

impl CountedKey {
    /// A call that takes an id from the counter's real row.
    pub fn next_id(&self) -> String {
        format!("turnstile.next_id({})", quote::literal(&self.1))
    }
}

impl<'a> Rewriter<'a> {
    pub(super) fn insert(
        &mut self,
        write: &'a Write,
        relation: &'a Relation,
        insert: &'a Insert,
    ) -> Rewritten<Output> {
        self.permit_write(relation, Verb::Create)?;
        let target = self.target(write, relation, None)?;
        let checks_proposed = insert
            .conflict
            .as_ref()
            .is_some_and(|conflict| self.checks_proposed(&target, conflict));
        let screen = self.screen(&target, checks_proposed);
        let feed = self.feed(&target, &insert.columns, insert.source.as_deref(), &screen)?;
        let rows = self.feed_sql(&target, feed, &screen, insert.overriding)?;
        self.show(target.entry.clone());
        let conflict = insert
            .conflict
            .as_ref()
            .map(|conflict| self.conflict(&target, conflict))
            .transpose()?;
        let (mut output, facts) =
            self.observing(|this| this.returning(&target, &write.returning))?;
        // As in Postgres, a row that is read back must also be one that the user may read.
        let has_arbiter = insert
            .conflict
            .as_ref()
            .is_some_and(|conflict| !matches!(conflict.arbiter, Arbiter::Any));
        let is_read = has_arbiter || !facts.sources.is_empty();
        let rule = self.inserted_rule(&target, insert.conflict.as_ref(), is_read)?;
        output.add_check(self.new_row_check(&target.row, &rule)?);
        let is_update = insert
            .conflict
            .as_ref()
            .is_some_and(|conflict| conflict.update.is_some());
        let is_own =
            self.column_rules(relation.oid).is_empty() && !relation.has_triggers && !is_update;
        self.draft.shows_keys = is_own && self.depth() == 1;
        output.sql = format!(
            "INSERT INTO {}{rows}{}{}",
            target.sql,
            conflict.unwrap_or_default(),
            output.sql
        );
        Ok(output)
    }

    /// The rule for a row that is created, and perhaps read back.
    pub(super) fn created_rule(&mut self, row: &Row<'a>, is_read: bool) -> Rewritten<Vec<String>> {
        let (table, mut rule) = (row.relation.oid, self.row_rule(row, Verb::Create)?);
        if is_read {
            self.permit(row.relation, Verb::Read)?;
            let reach = self.reach(table, Verb::Read);
            rule.extend(
                self.reach_sql(row, reach)
                    .filter(|_| reach < self.reach(table, Verb::Create)),
            );
        }
        Ok(rule)
    }

    /// The columns of a list of places, or all the table's.
    pub(super) fn listed(
        &mut self,
        relation: &Relation,
        places: &'a [Place],
    ) -> Rewritten<Vec<(usize, String)>> {
        if places.is_empty() {
            return Ok(relation
                .columns
                .iter()
                .map(|column| quote::identifier(&column.name))
                .enumerate()
                .collect());
        }
        let mut columns = Vec::<(usize, String)>::new();
        for place in places {
            let column = (
                self.position(relation, &place.column)?,
                self.place_sql(place)?,
            );
            if place.part.is_empty() && columns.contains(&column) {
                return self.fail(
                    0,
                    SqlState::DUPLICATE_COLUMN,
                    format!("column \"{}\" specified more than once", place.column),
                );
            }
            self.spend(columns.len())?;
            columns.push(column);
        }
        Ok(columns)
    }

    fn feed(
        &mut self,
        target: &Target<'a>,
        places: &'a [Place],
        source: Option<&'a Query>,
        screen: &Screen,
    ) -> Rewritten<Feed> {
        let mut columns = self.listed(target.relation(), places)?;
        let (rows, width) = match source {
            None => (FeedRows::Values(vec![Vec::new()]), Some(0)),
            Some(
                query @ Query {
                    body: Body::Values(rows),
                    ..
                },
            ) if query.is_bare() => {
                let rows = rows
                    .iter()
                    .map(|row| self.value_row(row, true))
                    .collect::<Rewritten<Vec<_>>>()?;
                let width = rows.first().map_or(0, Vec::len);
                if rows.iter().any(|row| row.len() != width) {
                    return Err(SqlError::syntax("VALUES lists must all be the same length"));
                }
                (FeedRows::Values(rows), Some(width))
            }
            Some(query) => self.feed_query(target, &columns, query, screen)?,
        };
        match width {
            Some(width) => fit(&mut columns, width, !places.is_empty())?,
            None if places.is_empty() => {
                return Err(undeclared("INSERT without a list of columns"));
            }
            None => {}
        }
        Ok(Feed { columns, rows })
    }

    pub(super) fn value_row(
        &mut self,
        row: &'a [Expr],
        runs_once: bool,
    ) -> Rewritten<Vec<Option<String>>> {
        let mut cells = Vec::with_capacity(row.len() + 1);
        self.runs_once = runs_once;
        for cell in row {
            match cell {
                Expr::Default => cells.push(None),
                Expr::Literal(..) | Expr::Parameter(_) | Expr::Null => {
                    cells.push(Some(self.expr(cell)?.sql))
                }
                _ => cells.extend(
                    self.spread(std::slice::from_ref(cell))?
                        .into_iter()
                        .map(|value| Some(value.into_element())),
                ),
            }
        }
        self.runs_once = false;
        Ok(cells)
    }

    fn feed_query(
        &mut self,
        target: &Target<'a>,
        columns: &[(usize, String)],
        query: &'a Query,
        screen: &Screen,
    ) -> Rewritten<(FeedRows, Option<usize>)> {
        // In a subquery, a constant would become text before it met its column.
        let relation = target.relation();
        let is_whole = |(column, sql): &&(usize, String)| {
            *sql == quote::identifier(&relation.columns[*column].name)
        };
        let types: Vec<_> = columns
            .iter()
            .take_while(is_whole)
            .map(|(column, _)| self.base_type(relation, *column))
            .collect();
        let output = self.query(
            query,
            Usage {
                runs_once: true,
                types: &types,
                ..Usage::default()
            },
        )?;
        let is_known = output
            .columns
            .iter()
            .all(|column| column.role != Role::Rest);
        if screen.applies_to(columns) {
            self.fence(output.subquery);
        }
        Ok((
            FeedRows::Query(output.sql),
            is_known.then_some(output.columns.len()),
        ))
    }

    /// All of an `INSERT` between the table and `ON CONFLICT`.
    pub(super) fn feed_sql(
        &mut self,
        target: &Target<'a>,
        mut feed: Feed,
        screen: &Screen,
        overriding: Option<&str>,
    ) -> Rewritten {
        let key = self.counted_key(target.relation());
        if let (Some(key), FeedRows::Values(rows)) = (&key, &mut feed.rows) {
            self.fill_keys(target, key, &mut feed.columns, rows, true);
        }
        let missing = key.filter(|key| !feed.columns.iter().any(|(column, _)| *column == key.0));
        if missing.is_some() || screen.applies_to(&feed.columns) {
            feed = self.screened(target, feed, screen, missing)?;
        }
        let names = feed
            .columns
            .into_iter()
            .map(|(_, sql)| sql)
            .collect::<Vec<_>>()
            .join(", ");
        let overriding = clause(
            "OVERRIDING",
            overriding
                .map(|whose| format!("{whose} VALUE"))
                .unwrap_or_default(),
        );
        Ok(match feed.rows {
            FeedRows::Values(_) if names.is_empty() => " DEFAULT VALUES".to_owned(),
            FeedRows::Values(rows) => format!(" ({names}){overriding} {}", values_sql(rows)),
            FeedRows::Query(sql) if names.is_empty() => format!(" {sql}"),
            FeedRows::Query(sql) => format!(" ({names}){overriding} {sql}"),
        })
    }

    /// The table's key, if it is one number that has a counter and no default.
    pub(super) fn counted_key(&self, relation: &Relation) -> Option<CountedKey> {
        let [name] = relation.primary_key.as_slice() else {
            return None;
        };
        let (position, catalog) = (relation.position(name)?, self.setting.catalog);
        let column = &relation.columns[position];
        let is_unfilled = column.default.is_none() && !column.is_identity && !column.is_generated;
        (is_unfilled && catalog.type_of(column.type_oid)?.category == 'N')
            .then_some(CountedKey(position, catalog.counter_of(relation)?))
    }

    /// Gives an id to each row that has none. One call takes them all.
    pub(super) fn fill_keys(
        &mut self,
        target: &Target<'a>,
        key: &CountedKey,
        columns: &mut Vec<(usize, String)>,
        rows: &mut [Vec<Option<String>>],
        runs_once: bool,
    ) {
        let index = columns
            .iter()
            .position(|(column, _)| *column == key.0)
            .unwrap_or_else(|| {
                columns.push((
                    key.0,
                    quote::identifier(&target.relation().columns[key.0].name),
                ));
                rows.iter_mut().for_each(|row| row.push(None));
                columns.len() - 1
            });
        let empty: Vec<_> = rows
            .iter_mut()
            .map(|row| &mut row[index])
            .filter(|cell| cell.is_none())
            .collect();
        if empty.is_empty() {
            return;
        }
        self.note(format!(
            "{}: the key comes from its counter",
            target.relation().policy_name()
        ));
        let call = IdCall {
            counter: Argument::Fixed(key.1.clone()),
            count: Argument::Fixed(empty.len().to_string()),
        };
        let first =
            (empty.len() <= self.setting.book.max_ids && runs_once).then(|| self.reserve(call));
        self.draft.traits.touches_counters |= first.is_none();
        for (number, cell) in empty.into_iter().enumerate() {
            *cell = Some(first.as_ref().map_or_else(
                || key.next_id(),
                |first| format!("COALESCE({first} + {number}, {})", key.next_id()),
            ));
        }
    }
}

/// Cuts the columns to the number of values. Only the table's own may be too many.
pub fn fit(columns: &mut Vec<(usize, String)>, width: usize, is_listed: bool) -> Rewritten<()> {
    if width > columns.len() {
        return Err(SqlError::syntax(
            "INSERT has more expressions than target columns",
        ));
    } else if width < columns.len() && is_listed {
        return Err(SqlError::syntax(
            "INSERT has more target columns than expressions",
        ));
    }
    columns.truncate(width);
    Ok(())
}

pub fn values_sql(rows: Vec<Vec<Option<String>>>) -> String {
    let mut sql = String::from("VALUES ");
    for (index, row) in rows.into_iter().enumerate() {
        sql += if index == 0 { "(" } else { ", (" };
        for (index, cell) in row.iter().enumerate() {
            sql.extend([
                if index == 0 { "" } else { ", " },
                cell.as_deref().unwrap_or("DEFAULT"),
            ]);
        }
        sql.push(')');
    }
    sql
}
