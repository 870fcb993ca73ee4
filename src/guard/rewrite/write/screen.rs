//! Checks on the rows that an `INSERT` proposes, for what the stored rows cannot show: that a value
//! was given for a column which the role may not write, and a row that a conflict leaves out.

use super::assign::column_denied;
use super::check::out_of_reach;
use super::insert::{Feed, FeedRows, values_sql, whole_columns};
use super::keys::CountedKey;
use super::{Target, default_sql};
use crate::error::SqlError;
use crate::guard::rewrite::rule::{Row, Verb, all_of};
use crate::guard::rewrite::{Rewriter, Rewritten, clause, quoted_list};
use crate::policy::Reach;
use crate::quote;

pub struct Screen {
    /// Columns by position, each with the reach within which it may be given a value.
    pub limits: Vec<(usize, Reach)>,
    /// The rule is checked too: for rows that are read back, or for ones that are not.
    checks_rule: Option<bool>,
}

impl Screen {
    pub fn applies_to(&self, columns: &[(usize, String)]) -> bool {
        self.checks_rule.is_some()
            || columns
                .iter()
                .any(|(column, _)| self.limit(*column).is_some())
    }

    pub fn limit(&self, column: usize) -> Option<Reach> {
        self.limits
            .iter()
            .find(|(limited, _)| *limited == column)
            .map(|(_, reach)| *reach)
    }
}

/// A column of the rows that are screened.
struct Proposed {
    column: usize,
    value: String,
    /// True in the rows that said `DEFAULT`, where that matters.
    is_default: Option<String>,
}

impl<'a> Rewriter<'a> {
    pub(super) fn screen(&self, target: &Target<'a>, checks_rule: Option<bool>) -> Screen {
        let narrowed = self
            .column_rules(target.relation().oid)
            .iter()
            .map(|rules| rules.column);
        let limits = narrowed
            .filter_map(|column| Some((column, self.write_limit(target, column, Verb::Create)?)));
        Screen {
            limits: limits.collect(),
            checks_rule,
        }
    }

    /// Passes the rows through a subquery that checks them, and adds a key that is `missing`.
    pub(super) fn screened(
        &mut self,
        target: &Target<'a>,
        mut feed: Feed,
        screen: &Screen,
        missing: Option<CountedKey>,
    ) -> Rewritten<Feed> {
        let relation = target.relation();
        drop_defaults(&mut feed);
        if missing.is_none() && (feed.columns.is_empty() || !screen.applies_to(&feed.columns)) {
            return Ok(feed);
        } else if whole_columns(relation, &feed.columns)
            .iter()
            .any(Option::is_none)
        {
            return Err(SqlError::unsupported(
                "this INSERT can only write whole columns, since its values are checked",
            ));
        }
        let alias = self.take_alias("proposed")?;
        let proposed = |(index, (column, _)): (usize, &(usize, String))| Proposed {
            column: *column,
            value: format!("{alias}.\"{}\"", index + 1),
            is_default: None,
        };
        let mut proposed: Vec<_> = feed.columns.iter().enumerate().map(proposed).collect();
        let source = match feed.rows {
            FeedRows::Query(sql) => sql,
            FeedRows::Values(rows) => {
                self.typed_values(target, rows, &mut proposed, (screen, &alias))? + " OFFSET 0"
            }
        };
        let (mut list, faults) = self.screening(target, &proposed, screen)?;
        if let Some(key) = missing {
            self.draft.traits.touches_counters = true;
            feed.columns
                .push((key.0, quote::identifier(&relation.columns[key.0].name)));
            list.push(key.next_id());
        }
        let width = proposed.len() + proposed.iter().filter(|it| it.is_default.is_some()).count();
        let names = clause(
            "",
            if width == 0 {
                String::new()
            } else {
                format!("({})", quoted_list((1..=width).map(|it| it.to_string())))
            },
        );
        let filter = clause(
            "WHERE",
            if faults.is_empty() {
                faults
            } else {
                format!("CASE{faults} END IS NULL")
            },
        );
        let rows = FeedRows::Query(format!(
            "SELECT {} FROM ({source}) AS {alias}{names}{filter}",
            list.join(", ")
        ));
        Ok(Feed {
            columns: feed.columns,
            rows,
        })
    }

    /// `VALUES` as a subquery, in which no column gives a cell its type or default.
    fn typed_values(
        &self,
        target: &Target<'a>,
        mut rows: Vec<Vec<Option<String>>>,
        proposed: &mut [Proposed],
        (screen, alias): (&Screen, &str),
    ) -> Rewritten {
        let (relation, mut width) = (target.relation(), proposed.len());
        for (index, proposed) in proposed.iter_mut().enumerate() {
            let has_default = rows.iter().any(|row| row[index].is_none());
            if has_default && screen.limit(proposed.column).is_some() {
                rows.iter_mut()
                    .for_each(|row| row.push(Some(row[index].is_none().to_string())));
                width += 1;
                proposed.is_default = Some(format!("{alias}.\"{width}\""));
            }
            let default = if has_default {
                default_sql(relation, proposed.column)?
            } else {
                String::new()
            };
            let ty = self.base_type(relation, proposed.column);
            for row in &mut rows {
                row[index] = Some(format!(
                    "CAST({} AS {ty})",
                    row[index].as_ref().unwrap_or(&default)
                ));
            }
        }
        Ok(values_sql(rows))
    }

    /// The values to store, and the branches of a `CASE` that refuses a row.
    fn screening(
        &mut self,
        target: &Target<'a>,
        proposed: &[Proposed],
        screen: &Screen,
    ) -> Rewritten<(Vec<String>, String)> {
        let (relation, row) = (
            target.relation(),
            self.proposed_row(
                target,
                proposed.iter().map(|it| (it.column, it.value.as_str())),
            ),
        );
        let (mut list, mut faults) = (Vec::new(), String::new());
        if let Some(is_read) = screen.checks_rule
            && let rule @ [_, ..] = self.created_rule(&row, is_read)?.as_slice()
        {
            faults = format!(
                " WHEN {} IS NOT TRUE THEN {}",
                all_of(rule),
                out_of_reach(&row)
            );
        }
        for Proposed {
            column,
            value,
            is_default,
        } in proposed
        {
            let Some(reach) = screen.limit(*column) else {
                list.push(value.clone());
                continue;
            };
            self.note(format!(
                "{}.{}: written only within the reach {}",
                relation.policy_name(),
                relation.columns[*column].name,
                reach.name()
            ));
            let may_write = self.reach_sql(&row, reach).unwrap_or_default()
                + &clause("OR", is_default.as_deref().unwrap_or_default());
            faults += &format!(
                " WHEN ({may_write}) IS NOT TRUE AND pg_catalog.num_nulls({value}) = 0 THEN {}",
                column_denied(target, *column)
            );
            // NULL is let through as the value that the user sees, and must not replace the default.
            list.push(match &relation.columns[*column].default {
                Some(default) => format!("CASE WHEN {may_write} THEN CAST({value} AS {0}) ELSE CAST({default} AS {0}) END", self.base_type(relation, *column)),
                None => value.clone(),
            });
        }
        Ok((list, faults))
    }

    /// The row that these values and the other columns' defaults make.
    pub(super) fn proposed_row<'v>(
        &self,
        target: &Target<'a>,
        values: impl Iterator<Item = (usize, &'v str)>,
    ) -> Row<'a> {
        let relation = target.relation();
        let mut cells: Vec<_> = relation
            .columns
            .iter()
            .map(|column| column.default.as_deref().unwrap_or("NULL"))
            .collect();
        values.for_each(|(column, value)| cells[column] = value);
        let cells = cells
            .into_iter()
            .zip(&relation.columns)
            .map(|(cell, column)| format!("CAST({cell} AS {})", column.type_sql));
        Row {
            relation,
            alias: None,
            cells: cells.collect(),
        }
    }
}

/// Leaves out the columns that are `DEFAULT` in every row, but for one if there are several rows.
fn drop_defaults(feed: &mut Feed) {
    let FeedRows::Values(rows) = &mut feed.rows else {
        return;
    };
    for index in (0..feed.columns.len()).rev() {
        if rows.iter().all(|row| row[index].is_none())
            && (feed.columns.len() > 1 || rows.len() == 1)
        {
            feed.columns.remove(index);
            rows.iter_mut().for_each(|row| drop(row.remove(index)));
        }
    }
}
