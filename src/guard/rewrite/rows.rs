//! Whole rows, and `*`.

use super::names::{labelled, undeclared};
use super::scope::{Column, Entry, Role, SourceId, Whole, Witness};
use super::value::{Ty, Value};
use super::{Rewriter, Rewritten};
use crate::catalog::Relation;
use crate::error::SqlState;
use crate::guard::syntax::tree::{Access, Expr, Reference};
use crate::quote;
use std::rc::Rc;

impl<'a> Rewriter<'a> {
    /// The entry, if `expr` is its whole row.
    pub(super) fn row_named(&mut self, expr: &'a Expr) -> Rewritten<Option<Entry<'a>>> {
        match (expr, expr.bare_name()) {
            (Expr::Reference(reference), Some(name)) => {
                match self.column_in_sight(name, reference.offset)? {
                    Some(_) => Ok(None),
                    None => self.entry(None, name, reference.offset),
                }
            }
            (Expr::Reference(reference), None) if reference.star => {
                let (entry, steps) = self.qualifier(reference)?;
                Ok(steps.is_empty().then_some(entry))
            }
            _ => Ok(None),
        }
    }

    pub(super) fn whole_row(&mut self, entry: &Entry<'a>) -> Rewritten<Value> {
        let Some(id) = entry.source else {
            return self.assembled(entry);
        };
        self.touched.push(id);
        let source = &self.sources[id];
        let ty = source
            .relation
            .map_or(Ty::Unknown, |relation| Ty::of(relation.row_type));
        let sql = match (source.whole, source.relation) {
            (Whole::Masked, Some(relation)) => {
                let cells: Vec<_> = source
                    .shown
                    .iter()
                    .map(|column| column.sql.as_str())
                    .collect();
                let row = format!("CAST(ROW({}) AS {})", cells.join(", "), relation.sql());
                self.unless_absent(&[id], row)
            }
            (Whole::Native, _) => format!("{}.*", source.alias),
            _ => return self.assembled(entry),
        };
        // A column for the witness would show in the row.
        if let Witness::Subquery(subquery) = source.witness {
            self.subqueries[subquery].witnesses = None;
        }
        self.hazard();
        self.spend(sql.len())?;
        Ok(Value::new(sql, ty).named(&entry.name))
    }

    fn assembled(&mut self, entry: &Entry<'a>) -> Rewritten<Value> {
        self.hazard();
        let starred = entry
            .columns
            .iter()
            .filter(|column| column.role != Role::Among);
        let cells = starred
            .map(|column| Ok(labelled(self.use_column(column)?.sql, column)))
            .collect::<Rewritten<Vec<_>>>()?;
        let sql = format!(
            "(SELECT COALESCE(whole.*) FROM (SELECT {}) AS whole)",
            cells.join(", ")
        );
        // Before 16, Postgres gives a row of NULLs for a join that has an alias and is absent.
        let can_be_null = entry.source.is_some() || self.setting.catalog.server_version >= 160_000;
        let columns = entry.columns.iter().filter(|_| can_be_null);
        let mut sources: Vec<_> = columns.flat_map(|it| &it.sources).copied().collect();
        sources.sort_unstable();
        sources.dedup();
        Ok(Value::new(self.unless_absent(&sources, sql), Ty::Unknown).named(&entry.name))
    }

    /// Where an outer join found none of the sources, their row is NULL and not a row of NULLs.
    fn unless_absent(&self, sources: &[SourceId], row: String) -> String {
        let sources = sources.iter().map(|&id| &self.sources[id]);
        if sources.len() == 0 || !sources.clone().all(|source| source.is_nullable) {
            return row;
        }
        let present: Vec<_> = sources
            .map(|source| format!("{}.* IS DISTINCT FROM NULL", source.alias))
            .collect();
        format!("CASE WHEN {} THEN {row} END", present.join(" OR "))
    }

    /// The columns that `expr` stands for, if it is `*` or ends in `.*`.
    pub(super) fn star(&mut self, expr: &'a Expr) -> Rewritten<Option<Vec<Rc<Column>>>> {
        let columns = match expr {
            Expr::Reference(Reference {
                steps,
                star: true,
                offset,
            }) if steps.is_empty() => {
                let scope = self.scope();
                if scope.entries.is_empty() {
                    return self.fail(
                        *offset,
                        SqlState::SYNTAX_ERROR,
                        "SELECT * with no tables specified is not valid".to_owned(),
                    );
                }
                scope.columns[scope.hidden.1..].to_vec()
            }
            Expr::Reference(reference) if reference.star => match self.qualifier(reference)? {
                (entry, []) => entry.columns,
                (entry, steps) => self
                    .path_columns(&entry, steps)
                    .map_err(|error| self.error_at(reference.offset, error))?,
            },
            Expr::Indirect(base, accesses) => match accesses.split_last() {
                Some((Access::Star, before)) => self.fields_of(base, before)?,
                _ => return Ok(None),
            },
            _ => return Ok(None),
        };
        Ok(Some(
            columns
                .into_iter()
                .filter(|column| column.role != Role::Among)
                .collect(),
        ))
    }

    /// `(base).*`.
    fn fields_of(&mut self, base: &'a Expr, accesses: &'a [Access]) -> Rewritten<Vec<Rc<Column>>> {
        if let Some(entry) = self.row_named(base)?.filter(|_| accesses.is_empty()) {
            return Ok(entry.columns);
        }
        let (row, facts) = self.observing(|this| this.indirect(base, accesses))?;
        let field = |name: &str, sql: String, ty| Column {
            is_fallible: true,
            ..Column::new(name, sql, ty, facts.sources.clone())
        };
        let Some(relation) = self.relation_of(row.ty) else {
            return Ok(vec![Rc::new(Column {
                role: Role::Rest,
                ..field("", format!("({}).*", row.sql), Ty::Unknown)
            })]);
        };
        self.spend(row.sql.len() * relation.columns.len())?;
        let sql = |name| format!("(({}).{})", row.sql, quote::identifier(name));
        Ok(relation
            .columns
            .iter()
            .map(|it| Rc::new(field(&it.name, sql(&it.name), Ty::of_column(it))))
            .collect())
    }

    /// The elements of a row, with each `.*` among them spread into columns.
    pub(super) fn spread(&mut self, elements: &'a [Expr]) -> Rewritten<Vec<Value>> {
        let mut values = Vec::with_capacity(elements.len());
        for element in elements {
            let Some(columns) = self.star(element)? else {
                values.push(self.expr(element)?);
                continue;
            };
            for column in columns {
                if column.role == Role::Rest {
                    return Err(undeclared("\"*\" in a row"));
                }
                values.push(self.use_column(&column)?);
            }
        }
        Ok(values)
    }

    /// The relation that gives a composite type its fields.
    pub(super) fn relation_of(&self, ty: Ty) -> Option<&'a Relation> {
        let catalog = self.setting.catalog;
        catalog.relation(catalog.type_of(ty.oid()?)?.relation?)
    }
}
