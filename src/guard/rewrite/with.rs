//! `WITH`. Its entries are renamed by number, so that no name of one can be taken for a table's.

use super::query::{OutputColumn, Usage};
use super::scope::{Column, SourceId};
use super::shield::Facts;
use super::value::Ty;
use super::{Output, Rewriter, Rewritten, clause, quoted_list};
use crate::error::{SqlError, SqlState};
use crate::guard::syntax::too_complex;
use crate::guard::syntax::tree::{Body, Cte, TableName, Traversal, With};
use crate::quote;

const MAX_ENTRIES: usize = 2000;

pub struct CteEntry<'a> {
    cte: &'a Cte,
    is_recursive: bool,
    may_write: bool,
    names_itself: bool,
    state: State,
}

enum State {
    /// A recursive `WITH` lets entries name those that come later.
    Waiting,
    Started,
    /// The columns are known, from the part that does not recurse.
    Recursing(Output),
    Done {
        output: Output,
        facts: Facts,
        definition: String,
    },
}

impl<'a> Rewriter<'a> {
    /// `WITH …`, with a space after it. Its entries belong to the innermost scope.
    pub(super) fn with(&mut self, with: &'a With, may_write: bool) -> Rewritten {
        if with.entries.len() > MAX_ENTRIES {
            return Err(too_complex(&format!(
                "has more than {MAX_ENTRIES} entries in one WITH"
            )));
        }
        let depth = self.depth();
        for (index, cte) in with.entries.iter().enumerate() {
            if with.entries[..index]
                .iter()
                .any(|earlier| earlier.name == cte.name)
            {
                return self.fail(
                    0,
                    SqlState::DUPLICATE_ALIAS,
                    format!("WITH query name \"{}\" specified more than once", cte.name),
                );
            }
            self.scope().ctes.push(CteEntry {
                cte,
                is_recursive: with.recursive,
                may_write,
                names_itself: false,
                state: State::Waiting,
            });
        }
        let mut definitions = Vec::new();
        for index in 0..with.entries.len() {
            self.define((depth, index))?;
            if let State::Done { definition, .. } = &mut self.scope().ctes[index].state {
                definitions.push(std::mem::take(definition));
            }
        }
        Ok(format!(
            "WITH {}{} ",
            if with.recursive { "RECURSIVE " } else { "" },
            definitions.join(", ")
        ))
    }

    fn define(&mut self, (depth, index): (usize, usize)) -> Rewritten<()> {
        let entry = &mut self.scopes[depth].ctes[index];
        let State::Waiting = entry.state else {
            return Ok(());
        };
        entry.state = State::Started;
        let (cte, is_write) = (entry.cte, matches!(entry.cte.query.body, Body::Write(_)));
        if is_write && !entry.may_write {
            return Err(SqlError::unsupported(
                "WITH clause containing a data-modifying statement must be at the top level",
            ));
        }
        let usage = Usage {
            is_top: is_write,
            recursion: entry.is_recursive.then_some((depth, index)),
            ..Usage::default()
        };
        let (mut output, facts) = self.at_depth(depth, |this| {
            this.observing(|this| this.query(&cte.query, usage))
        })?;
        let columns = if cte.columns.is_empty() {
            String::new()
        } else {
            format!(" ({})", quoted_list(&cte.columns))
        };
        let materialized = cte.materialized.map_or("", |is| {
            if is {
                "MATERIALIZED "
            } else {
                "NOT MATERIALIZED "
            }
        });
        let traversals: String = cte.traversals.iter().map(traversal).collect();
        // Postgres moves no condition into a recursion, and allows it no `OFFSET`.
        self.subqueries[output.subquery].is_limited |= self.scopes[depth].ctes[index].names_itself;
        let sql = std::mem::take(&mut output.sql);
        let definition = format!(
            "{}{columns} AS {materialized}({sql}){traversals}",
            cte_name(depth, index)
        );
        output.columns = self.cte_columns(cte, &output.columns)?;
        self.scopes[depth].ctes[index].state = State::Done {
            output,
            facts,
            definition,
        };
        Ok(())
    }

    fn cte_columns(&self, cte: &Cte, outputs: &[OutputColumn]) -> Rewritten<Vec<OutputColumn>> {
        let added = cte
            .traversals
            .iter()
            .flat_map(|clause| [&clause.set].into_iter().chain(&clause.using));
        let mut columns = self.named_outputs(outputs, &cte.columns)?;
        columns.extend(added.map(|name| OutputColumn::stored(name, Ty::Unknown)));
        Ok(columns)
    }

    pub(super) fn declare_recursion(
        &mut self,
        (depth, index): (usize, usize),
        outputs: &[OutputColumn],
    ) -> Rewritten<()> {
        let cte = self.scopes[depth].ctes[index].cte;
        // Inside the recursion, `*` leaves out the columns of `SEARCH` and `CYCLE`.
        let mut columns = self.cte_columns(cte, outputs)?;
        columns.truncate(outputs.len().max(cte.columns.len()));
        self.scopes[depth].ctes[index].state = State::Recursing(Output {
            columns,
            ..Output::default()
        });
        Ok(())
    }

    /// Adds a source for the entry that a table's name means, if it means one.
    pub(super) fn cte(
        &mut self,
        table: &TableName,
        name: &str,
        renamed: &[String],
    ) -> Rewritten<Option<(SourceId, Vec<Column>, String)>> {
        let is_meant = |entry: &CteEntry<'_>| {
            entry.cte.name == table.name.name
                && (entry.is_recursive || matches!(entry.state, State::Done { .. }))
        };
        let mut found = self
            .in_sight()
            .filter_map(|(depth, scope)| Some((depth, scope.ctes.iter().position(is_meant)?)));
        let Some((depth, index)) = found.next().filter(|_| table.name.schema.is_none()) else {
            return Ok(None);
        };
        drop(found);
        self.define((depth, index))?;
        let CteEntry {
            cte,
            state,
            names_itself,
            ..
        } = &mut self.scopes[depth].ctes[index];
        *names_itself |= matches!(state, State::Recursing(_));
        let (output, facts) = match state {
            State::Done { output, .. }
                if output.columns.is_empty() && matches!(cte.query.body, Body::Write(_)) =>
            {
                return Err(SqlError::unsupported(format!(
                    "WITH query \"{}\" does not have a RETURNING clause",
                    cte.name
                )));
            }
            State::Done { output, facts, .. } => (output.clone(), facts.clone()),
            State::Recursing(output) => (output.clone(), Facts::default()),
            State::Waiting | State::Started => {
                let message = format!(
                    "recursive query \"{}\" does not have the form non-recursive-term UNION [ALL] recursive-term",
                    cte.name
                );
                return self.fail(table.name.offset, SqlState::INVALID_RECURSION, message);
            }
        };
        // It is evaluated here, for all that it was written elsewhere.
        self.touched.extend(&facts.sources);
        self.counts.hazards += usize::from(facts.is_fallible);
        let alias = self.free_alias(name)?;
        let (source, columns, list) = self.add_subquery(&output, alias.clone(), renamed)?;
        Ok(Some((
            source,
            columns,
            format!("{} AS {alias}{list}", cte_name(depth, index)),
        )))
    }
}

fn cte_name(depth: usize, index: usize) -> String {
    format!("\"with {depth}.{}\"", index + 1)
}

fn traversal(
    Traversal {
        words,
        by,
        set,
        using,
    }: &Traversal,
) -> String {
    let using = clause(
        "USING",
        using.as_deref().map(quote::identifier).unwrap_or_default(),
    );
    format!(
        " {} {} SET {}{using}",
        words.to_uppercase(),
        quoted_list(by),
        quote::identifier(set)
    )
}
