//! Joins, and where the rules of their tables go.
//!
//! A rule rises to `WHERE`, unless its table is on the side that an outer join fills with NULLs:
//! there it would drop the other side's row, so it goes into that join's `ON`. `USING` and `NATURAL`
//! become `ON`, so that they compare what the user sees and not what is stored.

use std::rc::Rc;

use super::from::{FromSql, Place};
use super::names::undeclared;
use super::scope::{Column, Entry, Role};
use super::value::Ty;
use super::{Rewriter, Rewritten};
use crate::catalog::types;
use crate::error::SqlState;
use crate::guard::syntax::tree::{Alias, Join, JoinKind, JoinOn, Joined};

impl<'a> Rewriter<'a> {
    /// The entries of `FROM` with commas between them, and the rules for `WHERE`.
    pub(super) fn entries(&mut self, from: &'a [Joined], place: Place<'_>) -> Rewritten<FromSql> {
        let (mut parts, mut pending) = (Vec::new(), Vec::new());
        for joined in from {
            let entry = self.joined(joined, place)?;
            parts.push(entry.sql);
            pending.extend(entry.pending);
        }
        self.check_entries(0)?;
        Ok(FromSql {
            sql: parts.join(", "),
            pending,
        })
    }

    /// Refuses two entries of one name, unless they are different tables with no alias.
    pub(super) fn check_entries(&mut self, start: usize) -> Rewritten<()> {
        let mut named: Vec<_> = self.scopes[self.depth()].entries[start..]
            .iter()
            .map(|it| (&it.name, it.schema))
            .collect();
        named.sort_unstable();
        let clashes = |pair: &&[(&String, Option<&str>)]| {
            let [(name, schema), (other, other_schema)] = pair else {
                return false;
            };
            name == other && !name.is_empty() && (schema.is_none() || schema == other_schema)
        };
        match named.windows(2).find(clashes) {
            Some(pair) => self.fail(
                0,
                SqlState::DUPLICATE_ALIAS,
                format!("table name \"{}\" specified more than once", pair[0].0),
            ),
            None => Ok(()),
        }
    }

    /// A join in brackets. Its alias exists only here: the SQL names the tables inside it.
    pub(super) fn nested(
        &mut self,
        joined: &'a Joined,
        alias: Option<&Alias>,
        place: Place<'_>,
    ) -> Rewritten<FromSql> {
        let (entries, columns) = self.scope().ends();
        let mut inner = self.joined(joined, place)?;
        if !joined.joins.is_empty() {
            inner.sql = format!("({})", inner.sql);
        }
        if let Some(name) = alias.map(|alias| alias.name.clone()) {
            self.check_entries(entries)?;
            self.scope().entries.truncate(entries);
            let columns = self.scope().columns.split_off(columns);
            self.show(Entry {
                name,
                schema: None,
                columns: self.renamed(columns, alias)?,
                source: None,
            });
        }
        Ok(inner)
    }

    fn joined(&mut self, joined: &'a Joined, place: Place<'_>) -> Rewritten<FromSql> {
        let start = self.scope().ends();
        let nulls_left = |join: &Join| matches!(join.kind, JoinKind::Right | JoinKind::Full);
        let last_nulling = joined.joins.iter().rposition(nulls_left);
        let placed = |is_nullable: bool| Place {
            is_nullable: place.is_nullable || is_nullable,
            ..place
        };
        let mut left = self.factor(&joined.first, placed(last_nulling.is_some()))?;
        for (index, join) in joined.joins.iter().enumerate() {
            let middle = self.scope().columns.len();
            let is_nullable = matches!(join.kind, JoinKind::Left | JoinKind::Full)
                || last_nulling.is_some_and(|last| last > index);
            let right = self.factor(&join.right, placed(is_nullable))?;
            let on = match &join.on {
                JoinOn::Nothing => Vec::new(),
                JoinOn::Condition(condition) => {
                    self.hiding(start, |this| this.conditions(Some(condition), false))?
                }
                JoinOn::Using(names, alias) => {
                    self.using(Some(names), alias.as_ref(), join.kind, (start.1, middle))?
                }
                JoinOn::Natural => self.using(None, None, join.kind, (start.1, middle))?,
            };
            left = self.join(left, join.kind, right, on)?;
        }
        Ok(left)
    }

    fn join(
        &mut self,
        mut left: FromSql,
        kind: JoinKind,
        mut right: FromSql,
        mut on: Vec<String>,
    ) -> Rewritten<FromSql> {
        let word = match kind {
            JoinKind::Inner => "JOIN",
            JoinKind::Left => {
                on.append(&mut right.pending);
                "LEFT JOIN"
            }
            JoinKind::Right => {
                on.append(&mut left.pending);
                "RIGHT JOIN"
            }
            JoinKind::Full => {
                (left, right) = (self.sealed(left)?, self.sealed(right)?);
                "FULL JOIN"
            }
        };
        let on = if on.is_empty() {
            "true".to_owned()
        } else {
            on.join(" AND ")
        };
        left.sql.extend([" ", word, " ", &right.sql, " ON ", &on]);
        left.pending.append(&mut right.pending);
        Ok(left)
    }

    /// Applies the rules on the spot, by a join with one row of no columns. Unlike a subquery, it
    /// leaves the tables their keys and system columns.
    pub(super) fn sealed(&mut self, FromSql { sql, pending }: FromSql) -> Rewritten<FromSql> {
        let sql = match pending.is_empty() {
            true => sql,
            false => format!(
                "({sql} JOIN (SELECT) AS {} ON {})",
                self.take_alias("rule")?,
                pending.join(" AND ")
            ),
        };
        Ok(FromSql {
            sql,
            pending: Vec::new(),
        })
    }

    /// Merges the named columns, or those that both sides have. The sides' columns start at `bounds`.
    fn using(
        &mut self,
        names: Option<&[String]>,
        alias: Option<&String>,
        kind: JoinKind,
        bounds: (usize, usize),
    ) -> Rewritten<Vec<String>> {
        let mut right = self.scope().columns.split_off(bounds.1);
        let mut left = self.scope().columns.split_off(bounds.0);
        if left
            .iter()
            .chain(&right)
            .any(|column| column.role == Role::Rest)
        {
            return Err(undeclared("a join by USING or NATURAL"));
        }
        self.spend(left.len() * right.len().max(names.map_or(0, <[_]>::len)))?;
        let shared = || {
            left.iter()
                .map(|it| it.name.to_string())
                .filter(|name| right.iter().any(|it| it.is_named(name)))
                .collect()
        };
        let names: Vec<_> = names.map_or_else(shared, <[_]>::to_vec);
        let (mut merged, mut on) = (Vec::<Rc<Column>>::new(), Vec::new());
        for name in &names {
            if merged.iter().any(|column| column.is_named(name)) {
                return self.fail(
                    0,
                    SqlState::DUPLICATE_COLUMN,
                    format!("column name \"{name}\" appears more than once in USING clause"),
                );
            }
            let (first, second) = (
                self.take_column(&mut left, name, "left")?,
                self.take_column(&mut right, name, "right")?,
            );
            merged.push(self.merged(kind, &first, &second)?);
            on.push(self.equal_columns(&first, &second)?);
        }
        let scope = self.scope();
        scope.entries.extend(alias.map(|name| Entry {
            name: name.clone(),
            schema: None,
            columns: merged.clone(),
            source: None,
        }));
        scope
            .columns
            .extend(merged.into_iter().chain(left).chain(right));
        Ok(on)
    }

    fn take_column(
        &self,
        columns: &mut Vec<Rc<Column>>,
        name: &str,
        side: &str,
    ) -> Rewritten<Rc<Column>> {
        let Some(position) = columns.iter().position(|column| column.is_named(name)) else {
            let message = format!(
                "column \"{name}\" specified in USING clause does not exist in {side} table"
            );
            return self.fail(0, SqlState::UNDEFINED_COLUMN, message);
        };
        let column = columns.remove(position);
        if columns.iter().any(|column| column.is_named(name)) {
            let message =
                format!("common column name \"{name}\" appears more than once in {side} table");
            return self.fail(0, SqlState::AMBIGUOUS_COLUMN, message);
        }
        Ok(column)
    }

    /// The column that Postgres makes of the two: the side's that is always there, in their common type.
    fn merged(
        &self,
        kind: JoinKind,
        left: &Rc<Column>,
        right: &Rc<Column>,
    ) -> Rewritten<Rc<Column>> {
        let category =
            |column: &Column| Some(self.setting.catalog.type_of(column.ty.oid()?)?.category);
        if category(left)
            .zip(category(right))
            .is_some_and(|(first, second)| first != second)
        {
            return self.fail(
                0,
                SqlState::DATATYPE_MISMATCH,
                format!("JOIN/USING types of \"{}\" cannot be matched", left.name),
            );
        }
        let ty = merged_type(left.ty, right.ty);
        let fits = |column: &Column| {
            column.ty == ty
                && matches!(
                    ty,
                    Ty::Known {
                        modifier: Some(_),
                        ..
                    }
                )
        };
        let keeps_right =
            kind == JoinKind::Right || (kind == JoinKind::Inner && !fits(left) && fits(right));
        let kept = if keeps_right { right } else { left };
        let sql = match (kind, ty) {
            (JoinKind::Full, _) => format!("COALESCE({}, {})", left.sql, right.sql),
            _ if fits(kept) => return Ok(kept.clone()),
            (
                _,
                Ty::Known {
                    oid,
                    modifier: Some(-1),
                },
            ) if let Some(found) = self.setting.catalog.type_of(oid) => {
                format!("CAST({} AS {})", kept.sql, found.sql())
            }
            // Postgres finds the type, starting from `ELSE`, and then drops the branch that is not taken.
            _ => format!(
                "CASE WHEN {keeps_right} THEN {} ELSE {} END",
                right.sql, left.sql
            ),
        };
        Ok(Rc::new(Column {
            is_fallible: left.is_fallible || right.is_fallible || ty == Ty::Unknown,
            is_indexed: kept.is_indexed,
            ..Column::new(
                &left.name,
                sql,
                ty,
                [&left.sources[..], &right.sources].concat(),
            )
        }))
    }
}

fn merged_type(left: Ty, right: Ty) -> Ty {
    let is_text = |oid| matches!(oid, types::TEXT | types::VARCHAR);
    match (left, right) {
        (
            Ty::Known {
                oid,
                modifier: Some(first),
            },
            Ty::Known {
                oid: other,
                modifier: Some(second),
            },
        ) if (oid == other && first != second)
            || (oid != other && is_text(oid) && is_text(other)) =>
        {
            Ty::of(oid)
        }
        _ => left.common(right),
    }
}
