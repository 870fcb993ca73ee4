//! Chooses among the operators of one name, as `overloads` does among functions.

use super::overloads::closed;
use super::value::Ty;
use super::{Rewriter, Rewritten};
use crate::catalog::{Function, Operator, Origin, types};
use crate::guard::syntax::tree::Qualified;
use crate::quote;

impl<'a> Rewriter<'a> {
    /// The function behind an operator, unless it came with Postgres.
    fn added_function(&self, operator: &Operator) -> Option<&'a Function> {
        (operator.function >= types::FIRST_USER_OID)
            .then(|| self.setting.catalog.function(operator.function))?
    }

    fn closed_function(&self, operator: &Operator) -> Option<&'a Function> {
        let function = self
            .added_function(operator)
            .filter(|_| !self.is_policy())?;
        (!self.setting.book.trust.implementation(function)).then_some(function)
    }

    /// The operators from extensions and the application that could apply, in any schema.
    fn added_operators(&self, name: &str, left: Option<Ty>, right: Ty) -> Vec<&'a Operator> {
        let all = self.setting.catalog.operators_named(name).iter();
        let added =
            all.filter(|it| it.function >= types::FIRST_USER_OID || it.schema != "pg_catalog");
        let may_apply = |operator: &&Operator| match (left, operator.left) {
            (Some(given), Some(wanted)) => {
                self.may_pass(given, wanted) && self.may_pass(right, operator.right)
            }
            (None, None) => self.may_pass(right, operator.right),
            _ => false,
        };
        added.filter(may_apply).collect()
    }

    /// The operator that matches exactly, where a string is taken to have the other operand's type.
    fn exact_operator(
        &self,
        name: &Qualified,
        left: Option<Ty>,
        right: Ty,
    ) -> Option<&'a Operator> {
        let or_other = |ty: Ty, other: Ty| {
            if ty == Ty::Untyped {
                other.oid()
            } else {
                ty.oid()
            }
        };
        let wanted = match left {
            Some(left) => (Some(or_other(left, right)?), or_other(right, left)?),
            None => (None, right.oid()?),
        };
        let matching = self
            .setting
            .catalog
            .operators_named(&name.name)
            .iter()
            .filter(|it| (it.left, it.right) == wanted);
        let in_schema = |schema: &str| matching.clone().find(|operator| operator.schema == schema);
        name.schema
            .as_deref()
            .map_or_else(|| self.path().find_map(in_schema), in_schema)
    }

    pub(super) fn operator(
        &self,
        name: &Qualified,
        left: Option<Ty>,
        right: Ty,
    ) -> Rewritten<ResolvedOperator> {
        let (exact, mut added) = (
            self.exact_operator(name, left, right),
            self.added_operators(&name.name, left, right),
        );
        let schema = match (&name.schema, exact) {
            (Some(schema), _) => Some(schema.as_str()),
            (None, _) if added.is_empty() => None,
            (None, Some(exact)) => Some(exact.schema.as_str()),
            (None, None) if self.prefers_built_in(name, &added, left, right) => Some("pg_catalog"),
            (None, None) => None,
        };
        added.retain(|operator| schema.is_none_or(|schema| operator.schema == schema));
        let is_custom = self.check_operators(name, &added)?;
        let result = exact.map_or(Ty::Unknown, |operator| self.declared(operator.result));
        Ok(ResolvedOperator {
            sql: operator_sql(schema, &name.name),
            result,
            is_custom,
        })
    }

    /// Only closed operators were added, and none of them is plainly the one that is meant.
    fn prefers_built_in(
        &self,
        name: &Qualified,
        added: &[&Operator],
        left: Option<Ty>,
        right: Ty,
    ) -> bool {
        let is_meant =
            |it: &Operator| right.oid() == Some(it.right) && left.and_then(Ty::oid) == it.left;
        let has_built_in = self
            .setting
            .catalog
            .operators_named(&name.name)
            .iter()
            .any(|it| it.schema == "pg_catalog");
        has_built_in
            && added
                .iter()
                .all(|operator| self.closed_function(operator).is_some() && !is_meant(operator))
    }

    /// One operator for several pairs, as between two rows, and whether it may be the application's.
    pub(super) fn common_operator(
        &self,
        name: &Qualified,
        pairs: &[(Ty, Ty)],
    ) -> Rewritten<(String, bool)> {
        let mut is_custom = false;
        for &(left, right) in pairs {
            let mut added = self.added_operators(&name.name, Some(left), right);
            added.retain(|operator| {
                name.schema
                    .as_ref()
                    .is_none_or(|schema| operator.schema == *schema)
            });
            // An exact match wins in Postgres, unless another schema has one too.
            if let Some(exact) = self.exact_operator(name, Some(left), right) {
                added.retain(|operator| {
                    (operator.left, operator.right) == (exact.left, exact.right)
                });
            }
            is_custom |= self.check_operators(name, &added)?;
        }
        Ok((operator_sql(name.schema.as_deref(), &name.name), is_custom))
    }

    /// Checks an operator that the syntax implies, and says whether it may be the application's.
    pub(super) fn implied_operator(&self, name: &str, pairs: &[(Ty, Ty)]) -> Rewritten<bool> {
        Ok(self.common_operator(&Qualified::bare(name), pairs)?.1)
    }

    fn check_operators(&self, name: &Qualified, operators: &[&Operator]) -> Rewritten<bool> {
        if let Some(function) = operators
            .iter()
            .find_map(|operator| self.closed_function(operator))
        {
            return Err(self.error_at(name.offset, closed(&format!("operator {name}"), function)));
        }
        let is_own = |operator: &&Operator| {
            self.added_function(operator)
                .is_none_or(|function| function.origin == Origin::Application)
        };
        Ok(operators.iter().any(is_own))
    }
}

pub struct ResolvedOperator {
    pub sql: String,
    pub result: Ty,
    /// It may be one of the application's own.
    pub is_custom: bool,
}

fn operator_sql(schema: Option<&str>, name: &str) -> String {
    match schema {
        Some(schema) => format!("OPERATOR({}.{name})", quote::identifier(schema)),
        None => name.to_owned(),
    }
}
