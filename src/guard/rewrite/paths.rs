//! Dot paths, and the dictionary's fields. Each step is a left join, secured like any table.

use crate::guard::syntax::too_complex;
use std::rc::Rc;

use super::from::Place;
use super::scope::{Column, Entry, Scope, SourceId};
use super::value::Value;
use super::{Hole, Rewriter, Rewritten};
use crate::catalog::Relation;
use crate::error::{SqlError, SqlState};
use crate::guard::rulebook::{Field, find_name};
use crate::guard::syntax::tree::{Qualified, Step};
use crate::policy::nearest;

const MAX_STEPS: usize = 64;
const MAX_SUGGESTIONS: usize = 3;

impl<'a> Rewriter<'a> {
    /// The value that a path from `entry` ends in.
    pub(super) fn path_value(
        &mut self,
        entry: &Entry<'a>,
        steps: &[Step],
        star: bool,
    ) -> Rewritten<Value> {
        let root = self.root(entry)?;
        let (steps, last) = match (steps.split_last(), star) {
            (_, true) => (steps, None),
            (Some((Step::Name(last), before)), false) => (before, Some(last)),
            _ => {
                return Err(SqlError::syntax(
                    "a dot path must end in a field or in \"*\"",
                ));
            }
        };
        let value_at = |this: &mut Self, end| match last {
            Some(name) => this
                .dictionary_field(end, name)?
                .ok_or_else(|| this.no_step(end, name)),
            None => this.whole_row(&this.own_entry(end)),
        };
        if !self.sources[root].is_target {
            let end = self.walk(root, root, steps)?;
            return value_at(self, end);
        }
        // Nothing can be joined to the row that is written, so the path becomes a subquery.
        if steps
            .iter()
            .any(|step| matches!(step, Step::Reverse { .. }))
        {
            return Err(SqlError::unsupported(
                "a path from the row that is written cannot step backwards",
            )
            .with_hint("Use EXISTS (SELECT …)."));
        }
        self.hazard();
        self.scoped(Scope::sublink(), |this| {
            let alias = this.free_alias("path")?;
            let anchor = this.add_source(alias.clone());
            let end = this.walk(anchor, root, steps)?;
            let value = value_at(this, end)?;
            let (ty, label) = (value.ty, value.label.clone());
            let sql = format!(
                "(SELECT {} FROM (SELECT) AS {alias}{})",
                value.into_element(),
                Hole::Paths(anchor)
            );
            Ok(Value {
                label,
                ..Value::new(sql, ty)
            })
        })
    }

    /// The columns of the table that a path from `entry` ends in.
    pub(super) fn path_columns(
        &mut self,
        entry: &Entry<'a>,
        steps: &[Step],
    ) -> Rewritten<Vec<Rc<Column>>> {
        let root = self.root(entry)?;
        if self.sources[root].is_target {
            return Err(SqlError::unsupported(
                "a path from the row that is written cannot end in \"*\"",
            ));
        }
        let end = self.walk(root, root, steps)?;
        Ok(self.sources[end].shown.clone())
    }

    fn root(&self, entry: &Entry<'a>) -> Rewritten<SourceId> {
        entry
            .source
            .filter(|&source| self.sources[source].relation.is_some())
            .ok_or_else(|| {
                SqlError::new(
                    SqlState::UNDEFINED_TABLE,
                    format!(
                        "a dot path must start at a table, and \"{}\" is not one",
                        entry.name
                    ),
                )
            })
    }

    /// Takes the steps from `start`. Their joins go after `anchor`, and equal steps share one.
    fn walk(&mut self, anchor: SourceId, start: SourceId, steps: &[Step]) -> Rewritten<SourceId> {
        if steps.len() > MAX_STEPS {
            return Err(too_complex(&format!(
                "has a dot path of more than {MAX_STEPS} steps"
            )));
        }
        let (mut at, mut keeper) = (start, anchor);
        for step in steps {
            let (link, is_reverse) = (self.link(at, step)?, matches!(step, Step::Reverse { .. }));
            let taken = self.sources[keeper]
                .steps
                .iter()
                .find(|taken| (taken.0, taken.1) == (link, is_reverse));
            at = match taken {
                Some(&(_, _, to)) => to,
                None => {
                    let to = self.join_step(anchor, at, link, is_reverse)?;
                    self.sources[keeper].steps.push((link, is_reverse, to));
                    to
                }
            };
            keeper = at;
        }
        Ok(at)
    }

    fn link(&self, from: SourceId, step: &Step) -> Rewritten<usize> {
        let (dictionary, here) = (&self.setting.book.dictionary, self.relation_at(from)?);
        let (holder, key) = match step {
            Step::Name(key) => (here, key),
            Step::Reverse { table, key } => (self.holder(table)?, key),
        };
        let link = dictionary
            .link_named(holder.oid, key)
            .ok_or_else(|| self.no_link(holder, key))?;
        if let Step::Name(_) = step {
            return Ok(link);
        }
        dictionary.twin_leading_to(link, here.oid).ok_or_else(|| {
            SqlError::new(
                SqlState::INVALID_FOREIGN_KEY,
                format!("{}.{key} does not lead to {}", holder.name, here.name),
            )
        })
    }

    /// The table of a backward step.
    fn holder(&self, table: &str) -> Rewritten<&'a Relation> {
        let found = self
            .relation(&Qualified::bare(table))
            .ok()
            .or_else(|| self.setting.catalog.listed(table));
        found.ok_or_else(|| {
            let known = self
                .setting
                .book
                .tables
                .values()
                .map(|rules| rules.name.as_str());
            let message = format!(
                "relation \"{table}\" does not exist{}",
                suggestions(table, known.collect())
            );
            SqlError::new(SqlState::UNDEFINED_TABLE, message)
        })
    }

    fn join_step(
        &mut self,
        anchor: SourceId,
        from: SourceId,
        link: usize,
        is_reverse: bool,
    ) -> Rewritten<SourceId> {
        let link = &self.setting.book.dictionary.links[link];
        let relation =
            self.setting
                .catalog
                .relation(if is_reverse { link.holder } else { link.target });
        let relation = relation.ok_or_else(|| {
            SqlError::new(
                SqlState::UNDEFINED_TABLE,
                format!("link \"{}\" leads nowhere", link.name),
            )
        })?;
        // Chosen here, where any alias that could shadow it is in sight.
        let alias = self.free_alias(&relation.name)?;
        let anchor = self.sources[anchor].anchor.unwrap_or(anchor);
        self.at_depth(self.sources[anchor].home.0, |this| {
            let (to, table) = this.read_table(
                relation,
                alias,
                Place {
                    is_nullable: true,
                    ..Place::default()
                },
                |sql| sql,
            )?;
            (this.sources[to].can_lock, this.sources[to].anchor) = (false, Some(anchor));
            let (near, far) = (this.own_entry(from), this.own_entry(to));
            let on = this.link_conditions(
                link,
                if is_reverse { (far, near) } else { (near, far) },
                false,
            )?;
            this.sources[anchor].path_joins += &format!(
                " LEFT JOIN {} ON {}",
                table.sql,
                [on, table.pending].concat().join(" AND ")
            );
            Ok(to)
        })
    }

    fn relation_at(&self, source: SourceId) -> Rewritten<&'a Relation> {
        self.sources[source].relation.ok_or_else(|| {
            SqlError::new(
                SqlState::UNDEFINED_TABLE,
                "a dot path must start at a table",
            )
        })
    }

    /// A table's source under the table's own name and columns.
    pub(super) fn own_entry(&self, id: SourceId) -> Entry<'a> {
        let source = &self.sources[id];
        let (name, schema) = source
            .relation
            .map(|relation| (relation.name.clone(), relation.schema.as_str()))
            .unzip();
        Entry {
            name: name.unwrap_or_default(),
            schema,
            columns: source.shown.clone(),
            source: Some(id),
        }
    }

    /// A field of a table by any name that the dictionary has for it.
    pub(super) fn dictionary_field(
        &mut self,
        source: SourceId,
        name: &str,
    ) -> Rewritten<Option<Value>> {
        let Some(relation) = self.sources[source].relation else {
            return Ok(None);
        };
        let shown = &self.sources[source].shown;
        let exact = shown.iter().find(|column| column.is_named(name));
        let column = match (
            exact,
            self.setting.book.dictionary.field(relation.oid, name),
        ) {
            (Some(column), _) if self.sources[source].anchor.is_some() => Some(column),
            (_, Some(Field::Alias(real))) => shown.iter().find(|column| column.is_named(real)),
            (_, Some(Field::Expression(expression))) => {
                let entry = self.own_entry(source);
                let value = self.quoting(expression, false, |this, expression| {
                    this.show(entry);
                    this.expr(expression)
                })?;
                return Ok(Some(value.named(name)));
            }
            // Outside a path, a column has only the name that Postgres knows it by.
            (_, None) if self.sources[source].anchor.is_none() => None,
            (_, None) => find_name(shown.iter().map(|column| (&*column.name, column)), name),
        };
        column
            .cloned()
            .map(|column| Ok(self.use_column(&column)?.named(name)))
            .transpose()
    }

    fn no_step(&self, source: SourceId, name: &str) -> SqlError {
        self.relation_at(source)
            .map_or_else(|error| error, |relation| self.no_field(relation, name))
    }

    fn no_link(&self, relation: &Relation, name: &str) -> SqlError {
        if relation.column(name).is_none() {
            return self.no_field(relation, name);
        }
        SqlError::new(
            SqlState::UNDEFINED_COLUMN,
            format!("{}.{name} is not a key to another table", relation.name),
        )
        .with_hint("Declare a foreign key, or add it to [dictionary.links] in the policy.")
    }

    fn no_field(&self, relation: &Relation, name: &str) -> SqlError {
        let dictionary = &self.setting.book.dictionary;
        let columns = relation.columns.iter().map(|column| column.name.as_str());
        let known = columns
            .chain(dictionary.field_names(relation.oid))
            .chain(dictionary.link_names(relation.oid));
        let message = format!(
            "{} has no field \"{name}\"{}",
            relation.name,
            suggestions(name, known.collect())
        );
        SqlError::new(SqlState::UNDEFINED_COLUMN, message)
    }
}

/// The known names that are nearest to `name`, as the end of a message.
fn suggestions(name: &str, mut known: Vec<&str>) -> String {
    let mut near = Vec::new();
    while near.len() < MAX_SUGGESTIONS
        && let Some(next) = nearest(name, known.iter().copied())
    {
        known.retain(|other| *other != next);
        near.push(next);
    }
    if near.is_empty() {
        String::new()
    } else {
        format!(" (did you mean {}?)", near.join(" or "))
    }
}
