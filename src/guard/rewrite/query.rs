//! A query as a whole, `VALUES`, and set operations.

use std::rc::Rc;

use super::scope::{Role, Scope};
use super::shield::Subquery;
use super::value::{Ty, Value};
use super::{Hole, Rewriter, Rewritten, clause};
use crate::catalog::types;
use crate::error::{SqlError, SqlState};
use crate::guard::command::CheckColumn;
use crate::guard::scan::Class;
use crate::guard::syntax::tree::{Body, Expr, Query};
use crate::quote;

/// What a query is for.
#[derive(Clone, Copy, Default)]
pub struct Usage<'u> {
    /// It is the statement itself, or an entry of its `WITH`.
    pub is_top: bool,
    /// It runs once, as the statement itself and the rows of an `INSERT` do.
    pub runs_once: bool,
    /// An outer `FOR UPDATE` reaches into it.
    pub is_locked: bool,
    /// Types, as SQL, for those of its columns that have none of their own.
    pub types: &'u [String],
    /// It is this entry of a recursive `WITH`: the scope's depth and the entry's place.
    pub recursion: Option<(usize, usize)>,
}

#[derive(Clone, Default)]
pub struct Output {
    pub sql: String,
    pub columns: Vec<OutputColumn>,
    pub subquery: usize,
    /// A condition on its columns could be moved to where there are hidden rows.
    pub is_tainted: bool,
    /// After its columns comes one that checks each new row.
    pub has_check: bool,
}

#[derive(Clone)]
pub struct OutputColumn {
    pub name: Rc<str>,
    pub ty: Ty,
    pub is_fallible: bool,
    pub is_indexed: bool,
    pub role: Role,
}

impl OutputColumn {
    /// A value that is there already by the time that a condition looks at it.
    pub fn stored(name: &str, ty: Ty) -> Self {
        Self {
            name: name.into(),
            ty,
            is_fallible: false,
            is_indexed: false,
            role: Role::Ordinary,
        }
    }

    pub fn unknown(name: &str) -> Self {
        Self {
            is_fallible: true,
            ..Self::stored(name, Ty::Unknown)
        }
    }

    pub fn rest() -> Self {
        Self {
            role: Role::Rest,
            ..Self::unknown("")
        }
    }
}

impl Output {
    pub fn check_column(&self) -> CheckColumn {
        match (self.has_check, self.columns.is_empty()) {
            (false, _) => CheckColumn::None,
            (true, false) => CheckColumn::Appended,
            (true, true) => CheckColumn::Only,
        }
    }
}

impl<'a> Rewriter<'a> {
    /// Rewrites a query that is a statement, or the heart of one.
    pub fn statement(&mut self, query: &'a Query) -> Rewritten<Output> {
        self.scoped(Scope::barrier(), |this| {
            this.query(
                query,
                Usage {
                    is_top: true,
                    runs_once: true,
                    ..Usage::default()
                },
            )
        })
    }

    /// Rewrites expressions that stand outside any query.
    pub fn expressions(&mut self, exprs: &'a [Expr]) -> Rewritten<Vec<String>> {
        self.runs_once = true;
        self.scoped(Scope::barrier(), |this| this.sql_of(exprs))
    }

    pub(super) fn query(&mut self, query: &'a Query, usage: Usage<'_>) -> Rewritten<Output> {
        let Some(with) = &query.with else {
            return self.body(query, usage);
        };
        self.scoped(Scope::default(), |this| {
            let with = this.with(with, usage.is_top && usage.runs_once)?;
            let output = this.body(query, usage)?;
            Ok(Output {
                sql: with + &output.sql,
                ..output
            })
        })
    }

    fn body(&mut self, query: &'a Query, usage: Usage<'_>) -> Rewritten<Output> {
        let subquery = self.subqueries.len();
        self.subqueries.push(Subquery {
            is_limited: query.is_limited(),
            ..Subquery::default()
        });
        let mut output = match &query.body {
            Body::Select(select) => {
                return self.scoped(Scope::filtered(), |this| {
                    this.select(select, query, usage, subquery)
                });
            }
            Body::Write(write)
                if usage.is_top
                    && query.order.is_empty()
                    && !query.is_limited()
                    && query.locks.is_empty() =>
            {
                self.subqueries[subquery].is_limited = true;
                return Ok(Output {
                    subquery,
                    ..self.write(write)?
                });
            }
            Body::Write(_) => {
                return Err(SqlError::syntax(
                    "a statement that writes is allowed only by itself or in the outermost WITH",
                ));
            }
            _ if !query.locks.is_empty() => {
                return Err(SqlError::unsupported(
                    "FOR UPDATE is not allowed with VALUES or a set operation",
                ));
            }
            Body::Values(rows) => self.scoped(Scope::default(), |this| this.values(rows))?,
            Body::Set(first, rest) => self.set_operations(first, rest, usage)?,
        };
        self.hazard();
        let order = self.sorted_by(&query.order, |this, key| {
            this.output_key(key, &output.columns)
        })?;
        output.sql += &(clause("ORDER BY", order) + &self.limits(query, subquery)?);
        Ok(Output { subquery, ..output })
    }

    /// A sort key after `VALUES` or a set operation, which can only be one of its columns.
    fn output_key(&mut self, key: &'a Expr, columns: &[OutputColumn]) -> Rewritten<Value> {
        match (key, key.bare_name()) {
            (Expr::Literal(..), _) => self.expr(key),
            (_, Some(name)) if columns.iter().any(|column| *column.name == *name) => {
                Ok(Value::new(quote::identifier(name), Ty::Unknown))
            }
            (_, Some(name)) => self.fail(
                0,
                SqlState::UNDEFINED_COLUMN,
                format!("column \"{name}\" does not exist"),
            ),
            (_, None) => Err(SqlError::unsupported(
                "ORDER BY after VALUES or a set operation can only name or number its columns",
            )),
        }
    }

    /// `OFFSET` and `LIMIT`, or the place for a fence.
    pub(super) fn limits(&mut self, query: &'a Query, subquery: usize) -> Rewritten {
        let mut count = |count: &'a Option<Expr>| {
            let Some(count) = count else {
                return Ok(String::new());
            };
            self.counts.hazards += usize::from(!matches!(count, Expr::Literal(Class::Int4, _)));
            let mut value = self.expr(count)?;
            self.lift(&mut value, Ty::of(types::INT8));
            Ok::<_, SqlError>(value.sql)
        };
        let (offset, limit) = (
            clause("OFFSET", count(&query.offset)?),
            count(&query.limit)?,
        );
        let limit = if query.with_ties {
            format!(" FETCH FIRST ({limit}) ROWS WITH TIES")
        } else {
            clause("LIMIT", limit)
        };
        Ok(format!("{offset}{limit}{}", Hole::Fence(subquery)))
    }

    fn values(&mut self, rows: &'a [Vec<Expr>]) -> Rewritten<Output> {
        let (mut sql, mut types) = (String::from("VALUES "), Vec::new());
        let ((), facts) = self.observing(|this| {
            for (index, row) in rows.iter().enumerate() {
                let cells = this.spread(row)?;
                if index == 0 {
                    types = cells.iter().map(|cell| cell.ty).collect();
                }
                types
                    .iter_mut()
                    .zip(&cells)
                    .for_each(|(ty, cell)| *ty = ty.common(cell.ty));
                let cells: Vec<_> = cells.into_iter().map(Value::into_element).collect();
                sql.extend([if index == 0 { "(" } else { ", (" }, &cells.join(", "), ")"]);
            }
            Ok(())
        })?;
        // Postgres puts the cells of a single row wherever its columns are used.
        let column = |(index, ty): (usize, Ty)| OutputColumn {
            is_fallible: facts.is_fallible && rows.len() == 1,
            ..OutputColumn::stored(&format!("column{}", index + 1), ty.settled())
        };
        let is_tainted = !self.witnesses(&facts.sources).1.is_empty();
        Ok(Output {
            sql,
            columns: types.into_iter().enumerate().map(column).collect(),
            is_tainted,
            ..Output::default()
        })
    }

    fn set_operations(
        &mut self,
        first: &'a Query,
        rest: &'a [(&'static str, Query)],
        usage: Usage<'_>,
    ) -> Rewritten<Output> {
        let arm_usage = Usage {
            is_locked: usage.is_locked,
            ..Usage::default()
        };
        let mut output = self.query(first, arm_usage)?;
        output.sql = format!(
            "{}({})",
            "(".repeat(rest.len().saturating_sub(1)),
            output.sql
        );
        for (index, (words, arm)) in rest.iter().enumerate() {
            let is_last = index + 1 == rest.len();
            if let Some(entry) = usage.recursion.filter(|_| is_last) {
                self.declare_recursion(entry, &output.columns)?;
            }
            let arm = self.query(arm, arm_usage)?;
            let is_aligned = output
                .columns
                .iter()
                .chain(&arm.columns)
                .all(|column| column.role != Role::Rest);
            for (column, other) in output.columns.iter_mut().zip(
                arm.columns
                    .iter()
                    .chain(std::iter::repeat(&OutputColumn::rest())),
            ) {
                column.ty = if is_aligned {
                    column.ty.common(other.ty).settled()
                } else {
                    Ty::Unknown
                };
                // The conversion to a common type could fail.
                column.is_fallible |= other.is_fallible || column.ty == Ty::Unknown;
                column.is_indexed |= other.is_indexed;
            }
            output.is_tainted |= arm.is_tainted;
            output
                .sql
                .extend([" ", words, " (", &arm.sql, if is_last { ")" } else { "))" }]);
        }
        Ok(output)
    }
}
