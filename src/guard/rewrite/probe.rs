//! Rewrites each piece of SQL in the policy by itself, to see that it fits the catalog.

use super::rule::{Row, all_of};
use super::scope::Scope;
use super::{Rewriter, Rewritten, Setting};
use crate::catalog::Relation;
use crate::guard::rulebook::{Field, Link, LinkOn, Snippet, TableRules, Validation};
use crate::guard::syntax::tree::Expr;

/// One piece of the policy's SQL.
pub struct Probe<'a> {
    pub line: usize,
    /// A query that holds it, with slots for the user's values.
    pub sql: Rewritten,
    pub relations: Vec<&'a Relation>,
    pub attributes: Vec<&'a str>,
    /// It runs with the policy's rights, and not with the client's.
    pub is_rule: bool,
}

impl<'a> Probe<'a> {
    /// All of them, in the order of their lines.
    pub fn all(setting: Setting<'a>) -> Vec<Self> {
        let (book, relation) = (setting.book, |oid| setting.catalog.relation(oid));
        let mut probes = Vec::new();
        for (table, rules) in book
            .tables
            .iter()
            .filter_map(|(oid, rules)| Some((relation(*oid)?, rules)))
        {
            probes.extend(conditions(rules).map(|condition| {
                Self::of(setting, condition.line, true, |this| {
                    this.probe_condition(table, condition)
                })
            }));
        }
        for (table, field) in book.dictionary.fields() {
            if let (Some(table), Field::Expression(field)) = (relation(table), field) {
                probes.push(Self::of(setting, field.line, false, |this| {
                    this.probe_field(table, field)
                }));
            }
        }
        for (place, link) in book.dictionary.links.iter().enumerate() {
            if let (LinkOn::Condition(on), Some(holder), Some(target)) =
                (&link.on, relation(link.holder), relation(link.target))
            {
                let is_parent = book
                    .tables
                    .values()
                    .any(|rules| rules.parents().contains(&place));
                probes.push(Self::of(setting, on.line, is_parent, |this| {
                    this.probe_link(link, holder, target)
                }));
            }
        }
        probes.sort_by_key(|probe| probe.line);
        probes
    }

    fn of(
        setting: Setting<'a>,
        line: usize,
        is_rule: bool,
        rewrite: impl FnOnce(&mut Rewriter<'a>) -> Rewritten,
    ) -> Self {
        let mut rewriter = Rewriter::new(setting);
        let sql = rewriter
            .scoped(Scope::barrier(), rewrite)
            .map(|sql| rewriter.finish(&sql));
        Self {
            line,
            sql,
            relations: rewriter.relations_read,
            attributes: rewriter.attributes_read,
            is_rule,
        }
    }
}

fn conditions(rules: &TableRules) -> impl Iterator<Item = &Snippet<Expr>> {
    let checks = rules
        .validations
        .iter()
        .filter_map(|validation| match validation {
            Validation::Check { condition, .. } => Some(&**condition),
            Validation::Mandatory { .. } | Validation::Script => None,
        });
    rules.visible.iter().chain(checks)
}

impl<'a> Rewriter<'a> {
    /// A row of the table, and the table as an entry of `FROM`.
    fn probed(&mut self, table: &'a Relation) -> Rewritten<(Row<'a>, String)> {
        let alias = self.take_alias(&table.name)?;
        Ok((
            Row::aliased(table, &alias),
            format!("{} AS {alias}", table.sql()),
        ))
    }

    fn probe_condition(&mut self, table: &'a Relation, condition: &'a Snippet<Expr>) -> Rewritten {
        let (row, from) = self.probed(table)?;
        Ok(format!(
            "SELECT FROM {from} WHERE {}",
            self.policy_value(&row, condition)?
        ))
    }

    fn probe_field(&mut self, table: &'a Relation, field: &'a Snippet<Expr>) -> Rewritten {
        let (row, from) = self.probed(table)?;
        Ok(format!(
            "SELECT {} FROM {from}",
            self.policy_value(&row, field)?
        ))
    }

    fn probe_link(
        &mut self,
        link: &'a Link,
        holder: &'a Relation,
        target: &'a Relation,
    ) -> Rewritten {
        let ((near, first), (far, second)) = (self.probed(holder)?, self.probed(target)?);
        let entries = (self.stored_entry(&near), self.stored_entry(&far));
        Ok(format!(
            "SELECT FROM {first}, {second} WHERE {}",
            all_of(&self.link_conditions(link, entries, true)?)
        ))
    }
}
