//! Joins conditions by their row operators and priorities.
//!
//! Each run of neighbours with one priority is first closed in a bracket. Runs with higher
//! numbers then nest inside those with lower ones. `And` and `NotAnd` bind more tightly than `Or`
//! and `NotOr`, and each pair binds from the left.

use crate::error::SqlError;
use crate::search::RowOperator;

const MAX_DEPTH: usize = 64;

pub struct Part {
    /// Safe to stand beside `and` or `or`.
    pub sql: String,
    pub next: RowOperator,
    pub priority: i32,
}

/// In brackets, or `None` if there are no parts.
pub fn combine(parts: Vec<Part>) -> Result<Option<String>, SqlError> {
    if let [only] = parts.as_slice() {
        return Ok(Some(format!("({})", only.sql)));
    }
    let runs: Vec<_> = parts
        .chunk_by(|one, other| one.priority == other.priority)
        .filter_map(bracket)
        .collect();
    Ok(nest(&runs, 0)?.map(|whole| whole.sql))
}

fn nest(runs: &[Part], depth: usize) -> Result<Option<Part>, SqlError> {
    if depth == MAX_DEPTH {
        return Err(SqlError::limit(format!(
            "criteria can be nested at most {MAX_DEPTH} deep"
        )));
    } else if runs.len() < 2 {
        return Ok(bracket(runs));
    }
    let lowest = runs.iter().map(|run| run.priority).min();
    let is_higher = |run: &Part| Some(run.priority) > lowest;
    let groups = runs.chunk_by(|one, other| is_higher(one) && is_higher(other));
    let operands = groups.filter_map(|group| nest(group, depth + 1).transpose());
    Ok(bracket(&operands.collect::<Result<Vec<_>, _>>()?))
}

/// The parts as one, which takes over the last one's row operator.
fn bracket(parts: &[Part]) -> Option<Part> {
    let is_conjunction =
        |part: &Part, _: &Part| matches!(part.next, RowOperator::And | RowOperator::NotAnd);
    let conjunctions: Vec<_> = parts.chunk_by(is_conjunction).filter_map(chain).collect();
    let whole = chain(&conjunctions)?;
    Some(if parts.len() == 1 {
        whole
    } else {
        Part {
            sql: format!("({})", whole.sql),
            ..whole
        }
    })
}

/// Joins parts whose operators bind alike. A negating one takes in all that stands before it.
fn chain(parts: &[Part]) -> Option<Part> {
    let (last, leading) = parts.split_last()?;
    let negates = |part: &Part| matches!(part.next, RowOperator::NotAnd | RowOperator::NotOr);
    let mut sql =
        "not (".repeat(leading.iter().filter(|part| negates(part)).count()) + &parts[0].sql;
    for (left, right) in leading.iter().zip(&parts[1..]) {
        let word = if matches!(left.next, RowOperator::And | RowOperator::NotAnd) {
            " and "
        } else {
            " or "
        };
        sql.extend([word, &right.sql, if negates(left) { ")" } else { "" }]);
    }
    Some(Part {
        sql,
        next: last.next,
        priority: last.priority,
    })
}
