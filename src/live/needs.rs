//! What the wall must let through for a policy.

use crate::catalog::Relation;
use crate::guard::Guard;
use crate::policy::{Policy, RuleKind};
use crate::store::wall::Needs;

pub fn wall_needs(policy: &Policy, guard: &Guard) -> Needs {
    let names = |relations: Vec<&Relation>| relations.into_iter().map(Relation::sql).collect();
    Needs {
        listed: names(guard.relations_listed()),
        read: names(guard.relations_read()),
        sql: may_call_functions(policy).collect::<Vec<_>>().join("\n"),
    }
}

/// Each piece of the policy that can put a function into a secured statement.
fn may_call_functions(policy: &Policy) -> impl Iterator<Item = &str> {
    let allowed = policy.functions.iter().map(|name| name.as_str());
    let conditions = policy
        .tables
        .values()
        .filter_map(|table| table.visible.as_deref());
    let fields = policy
        .dictionary
        .fields
        .iter()
        .map(|field| field.expression.as_str());
    let links = policy
        .dictionary
        .links
        .iter()
        .filter_map(|link| link.on.as_deref());
    let checks = policy.rules.iter().filter_map(|rule| match &rule.kind {
        RuleKind::Check { condition, .. } => Some(condition.as_str()),
        RuleKind::Mandatory(_) | RuleKind::Script(_) => None,
    });
    allowed
        .chain(conditions)
        .chain(fields)
        .chain(links)
        .chain(checks)
}
