//! Keeps errors from telling of hidden rows.
//!
//! Every rule is a condition on the scan of its table, so whatever Postgres evaluates above that
//! scan sees readable rows only. But it also moves the client's conditions down to the scan, in any
//! order, and tries them on the table's statistics. A condition that could raise an error therefore
//! becomes `CASE WHEN <witness> THEN <condition> END`, where the witness says that the rows are
//! readable. One that cannot fail stays bare, where an index can use it.
//!
//! A table's witness is its rule. A plain subquery hands its tables' witnesses out in an extra
//! column; any other is fenced with `OFFSET 0`, so that nothing is moved into it.

use super::compare::Test;
use super::scope::{SourceId, Witness};
use super::value::Value;
use super::{Hole, Rewriter, Rewritten, Safeguard, clause};
use crate::guard::syntax::tree::{Expr, Members};

const WITNESS_COLUMN: &str = "\"turnstile readable\"";

/// True, though the planner cannot know it, and so leaves the `CASE` alone.
const OPAQUE_TRUE: &str = "(SELECT true)";

/// Running totals. What an expression adds to them tells what is in it.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    /// Things that could raise an error or have an effect.
    pub hazards: usize,
    /// Things that must not be written twice.
    pub unrepeatable: usize,
    /// Sources that have hidden rows.
    pub protected: usize,
}

/// What went into a part of the statement.
#[derive(Clone, Default)]
pub struct Facts {
    /// The sources around it whose columns it uses.
    pub sources: Vec<SourceId>,
    pub is_fallible: bool,
    pub is_unrepeatable: bool,
}

pub struct Observed {
    pub value: Value,
    pub facts: Facts,
}

/// How a query keeps outside conditions from its hidden rows, should any need that.
#[derive(Default)]
pub struct Subquery {
    /// The witnesses of its rows, and their sources, if it can hand them out in a column.
    pub witnesses: Option<(String, Vec<SourceId>)>,
    pub is_asked: bool,
    /// Its own `LIMIT` or `OFFSET` already keeps conditions out.
    pub is_limited: bool,
}

impl Subquery {
    pub fn witness_column(&self) -> String {
        match &self.witnesses {
            Some((sql, _)) if self.is_asked => format!(", ({sql}) IS TRUE AS {WITNESS_COLUMN}"),
            _ => String::new(),
        }
    }

    pub fn fence(&self) -> &'static str {
        if self.is_asked && self.witnesses.is_none() && !self.is_limited {
            " OFFSET 0"
        } else {
            ""
        }
    }
}

impl<'a> Rewriter<'a> {
    pub(super) fn observing<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Rewritten<T>,
    ) -> Rewritten<(T, Facts)> {
        let (start, before) = (self.touched.len(), self.counts);
        let result = work(self)?;
        let mut sources = self.touched.split_off(start);
        sources.sort_unstable();
        sources.dedup();
        sources.retain(|&source| {
            let (depth, serial) = self.sources[source].home;
            self.scopes
                .get(depth)
                .is_some_and(|scope| scope.serial == serial)
        });
        self.touched.extend(&sources);
        let facts = Facts {
            sources,
            is_fallible: self.counts.hazards > before.hazards,
            is_unrepeatable: self.counts.unrepeatable > before.unrepeatable,
        };
        Ok((result, facts))
    }

    pub(super) fn observe(&mut self, expr: &'a Expr) -> Rewritten<Observed> {
        let (value, facts) = self.observing(|this| this.expr(expr))?;
        Ok(Observed { value, facts })
    }

    pub(super) fn hazard(&mut self) {
        self.counts.hazards += 1;
    }

    /// The depth of the subquery in an expression that we are in. If that can fail it is shielded
    /// as a whole, so sources outside it need no witness inside it.
    fn boundary(&self) -> usize {
        self.scopes
            .iter()
            .rposition(|scope| scope.is_sublink)
            .unwrap_or(0)
    }

    fn is_near(&self, source: SourceId) -> bool {
        self.sources[source].home.0 >= self.boundary()
    }

    /// Those of the sources that need a witness here, and their witnesses together.
    pub(super) fn witnesses(&self, sources: &[SourceId]) -> (String, Vec<SourceId>) {
        let near = sources
            .iter()
            .copied()
            .filter(|&source| self.is_near(source));
        let with_sql = near.filter_map(|source| match &self.sources[source].witness {
            Witness::Needless => None,
            Witness::Condition(sql) => Some((sql.clone(), source)),
            Witness::Subquery(_) => Some((Hole::Witness(source).to_string(), source)),
        });
        let (sql, sources): (Vec<_>, _) = with_sql.unzip();
        (sql.join(" AND "), sources)
    }

    pub(super) fn subquery_witness(&self, source: SourceId) -> String {
        let source = &self.sources[source];
        match source.witness {
            // The column is NULL where an outer join found no row.
            Witness::Subquery(subquery) if self.subqueries[subquery].witnesses.is_some() => {
                format!("{}.{WITNESS_COLUMN} IS NOT FALSE", source.alias)
            }
            _ => OPAQUE_TRUE.to_owned(),
        }
    }

    fn ask(&mut self, sources: &[SourceId]) {
        for &source in sources {
            if let Witness::Subquery(subquery) = self.sources[source].witness
                && !std::mem::replace(&mut self.subqueries[subquery].is_asked, true)
                && let Some((_, inner)) = self.subqueries[subquery].witnesses.clone()
            {
                self.ask(&inner);
            }
        }
    }

    pub(super) fn fence(&mut self, subquery: usize) {
        self.subqueries[subquery].witnesses = None;
        self.subqueries[subquery].is_asked = true;
    }

    fn is_exposed(&self, sources: &[SourceId]) -> bool {
        self.is_on(Safeguard::LeakGuard)
            && !self.is_policy()
            && sources.iter().any(|&source| self.is_near(source))
    }

    fn precaution(&mut self, sql: String) -> Hole {
        self.precautions.push(sql);
        Hole::Precaution(self.precautions.len() - 1)
    }

    /// Makes `sql` NULL, and leaves it unevaluated, on hidden rows of the sources.
    pub(super) fn shield(&mut self, sql: String, sources: &[SourceId]) -> Rewritten {
        if !self.is_exposed(sources) {
            return Ok(sql);
        }
        let (witnesses, sources) = self.witnesses(sources);
        if sources.is_empty() {
            // From `a = b` and `b = <could fail>` Postgres derives a condition on the table of `a`.
            let opening = self.precaution(format!("CASE WHEN {OPAQUE_TRUE} THEN "));
            return Ok(format!(
                "{opening}{sql}{}",
                self.precaution(" END".to_owned())
            ));
        }
        self.spend(witnesses.len())?;
        self.ask(&sources);
        self.note("a condition that could fail runs only on readable rows".to_owned());
        Ok(format!("CASE WHEN {witnesses} THEN {sql} END"))
    }

    /// The parts of a condition in `WHERE` or `ON`, each shielded if it needs to be.
    pub(super) fn conditions(
        &mut self,
        condition: Option<&'a Expr>,
        in_where: bool,
    ) -> Rewritten<Vec<String>> {
        let conjuncts = condition.map(Expr::conjuncts).unwrap_or_default();
        conjuncts
            .into_iter()
            .map(|conjunct| self.conjunct(conjunct, in_where))
            .collect()
    }

    fn conjunct(&mut self, expr: &'a Expr, in_where: bool) -> Rewritten {
        if let Expr::Quantified(any) = expr
            && let Members::Query(query) = &any.right
        {
            let ((sql, is_join), facts) =
                self.observing(|this| this.quantified_query(any, query))?;
            // Postgres always makes a join of this, which is above the scan.
            let is_safe = !facts.is_fallible || (is_join && in_where);
            return if is_safe {
                Ok(sql)
            } else {
                self.shield(sql, &facts.sources)
            };
        }
        match self.observing(|this| this.test(expr))? {
            (Some(test), facts) => self.shield_test(test, &facts),
            (None, _) => {
                let Observed { value, facts } = self.observe(expr)?;
                // No equation can come of an operator such as `LIKE`, so other tables keep its index.
                let is_apart =
                    expr.infix().is_some() && self.witnesses(&facts.sources).1.is_empty();
                if facts.is_fallible && !is_apart {
                    self.shield(value.sql, &facts.sources)
                } else {
                    Ok(value.sql)
                }
            }
        }
    }

    pub(super) fn shield_test(&mut self, mut test: Test, facts: &Facts) -> Rewritten {
        if !facts.is_fallible || !self.is_exposed(&facts.sources) || self.gate(&test) {
            return Ok(test.sql());
        }
        let is_near = |operand: &Observed| {
            operand
                .facts
                .sources
                .iter()
                .any(|&source| self.is_near(source))
        };
        if !(test.is_equation() && test.operands.iter().all(is_near)) {
            return self.shield(test.sql(), &facts.sources);
        }
        // It stays an equation, so that Postgres can still hash it. Holding a witness, it costs
        // more than that table's rule, and a scan evaluates its cheaper conditions first.
        for operand in &mut test.operands {
            operand.value.sql = self.shield(
                std::mem::take(&mut operand.value.sql),
                &operand.facts.sources,
            )?;
        }
        Ok(test.sql())
    }

    /// Keeps the index for `column = <constant that could fail>`. Whether the constant is reached
    /// would tell of hidden rows, so a further condition evaluates it before any row is read.
    fn gate(&mut self, test: &Test) -> bool {
        let is_constant = |operand: &&Observed| {
            !operand
                .facts
                .sources
                .iter()
                .any(|&source| self.is_near(source))
        };
        let (constants, columns): (Vec<_>, Vec<_>) = test.operands.iter().partition(is_constant);
        let is_key = |column: &Observed| column.value.is_indexed && !column.facts.is_fallible;
        let fallible: Vec<_> = constants
            .into_iter()
            .filter(|operand| operand.facts.is_fallible)
            .collect();
        let can_repeat = fallible
            .iter()
            .all(|operand| !operand.facts.is_unrepeatable);
        if !(test.is_safe && can_repeat && matches!(columns.as_slice(), [column] if is_key(column)))
        {
            return false;
        }
        fallible
            .iter()
            .all(|operand| self.evaluate_first(&operand.value.sql))
    }

    /// Has Postgres evaluate a constant before it reads any row of this level, if that can be done.
    pub(super) fn evaluate_first(&mut self, constant: &str) -> bool {
        let gate = self
            .precaution(format!(" AND pg_catalog.num_nulls({constant}) IS NOT NULL"))
            .to_string();
        self.counts.unrepeatable += 1;
        self.scope()
            .gates
            .as_mut()
            .map(|gates| gates.push_str(&gate))
            .is_some()
    }

    /// `WHERE`, with the conditions and this level's gates.
    pub(super) fn where_clause(&mut self, conditions: &[String]) -> String {
        match (
            conditions.join(" AND "),
            self.scope().gates.take().unwrap_or_default(),
        ) {
            (conditions, gates) if conditions.is_empty() && !gates.is_empty() => {
                format!(" WHERE true{gates}")
            }
            (conditions, gates) => clause("WHERE", conditions + &gates),
        }
    }

    /// The parts of `HAVING`. Postgres moves one without an aggregate to `WHERE`, and a witness
    /// could not be grouped, so one that can fail is given an aggregate.
    pub(super) fn having(&mut self, condition: Option<&'a Expr>) -> Rewritten<Vec<String>> {
        let conjuncts = condition.map(Expr::conjuncts).unwrap_or_default();
        let shielded = |conjunct| {
            let Observed { value, facts } = self.observe(conjunct)?;
            let is_exposed = facts.is_fallible && !self.witnesses(&facts.sources).1.is_empty();
            Ok(match is_exposed && self.is_on(Safeguard::LeakGuard) {
                true => format!(
                    "CASE WHEN pg_catalog.count(*) IS NOT NULL THEN {} END",
                    value.sql
                ),
                false => value.sql,
            })
        };
        conjuncts.into_iter().map(shielded).collect()
    }
}
