//! Chooses among the functions or operators of one name, and refuses those that are not trusted.
//!
//! Types are known only in part, so this finds every overload that Postgres might choose. The name
//! is then qualified so that Postgres can choose only a trusted one, whatever its search path is.

use super::value::Ty;
use super::{Rewriter, Rewritten};
use crate::catalog::{Function, Oid, Operator, Origin, TypeKind, types};
use crate::error::{SqlError, SqlState};
use crate::guard::syntax::tree::Qualified;
use crate::quote;

pub struct ResolvedOperator {
    pub sql: String,
    pub result: Ty,
    /// It may be one of the application's own.
    pub is_custom: bool,
}

pub struct ResolvedFunction<'a> {
    pub sql: String,
    /// Those that Postgres may choose. Never empty.
    pub candidates: Vec<&'a Function>,
}

pub fn closed(what: &str, function: &Function) -> SqlError {
    let name = format!("{}.{}", function.schema, function.name);
    let error = SqlError::denied(format!("permission denied for {what}"));
    match function.schema.as_str() {
        "turnstile" => error,
        _ => error.with_hint(format!(
            "If it is safe for every user to call, add {name:?} to [functions] allow in the policy."
        )),
    }
}

impl<'a> Rewriter<'a> {
    pub(super) fn trusts(&self, function: &Function) -> bool {
        self.is_policy() || self.setting.book.trust.function(function)
    }

    /// Whether Postgres could pass `given` for an argument of type `wanted`. It errs towards yes.
    fn may_pass(&self, given: Ty, wanted: Oid) -> bool {
        let catalog = self.setting.catalog;
        let (Some(given), Some(wanted)) = (
            given.oid().and_then(|oid| catalog.type_of(oid)),
            catalog.type_of(wanted),
        ) else {
            return true;
        };
        let is_row = |kind| matches!(kind, TypeKind::Composite | TypeKind::Pseudo);
        given.oid == wanted.base
            || wanted.kind == TypeKind::Pseudo
            || (given.category == wanted.category && given.category == 'A')
            || (is_row(given.kind) && wanted.category == 'C')
            || catalog.casts_implicitly(given.oid, wanted.base)
    }

    /// The functions in the search path that take so many arguments, trusted or not.
    pub(super) fn functions(&self, name: &Qualified, count: usize) -> Vec<&'a Function> {
        let is_visible = |function: &&Function| match &name.schema {
            Some(schema) => function.schema == *schema,
            None => self.path().any(|schema| schema == function.schema),
        };
        self.setting
            .catalog
            .functions_named(&name.name)
            .filter(is_visible)
            .filter(|it| it.accepts(count))
            .collect()
    }

    /// `arguments` are unknown where they are not given by position.
    pub(super) fn function(
        &self,
        name: &Qualified,
        arguments: &[Ty],
    ) -> Rewritten<ResolvedFunction<'a>> {
        let may_apply = |function: &&Function| {
            function.is_variadic
                || arguments
                    .iter()
                    .zip(&function.arguments)
                    .all(|(given, wanted)| self.may_pass(*given, *wanted))
        };
        let is_exact = |function: &&Function| {
            !function.is_variadic
                && function
                    .arguments
                    .iter()
                    .map(|oid| Some(*oid))
                    .eq(arguments.iter().map(|ty| ty.oid()))
        };
        let refuse = |function| {
            Err(self.error_at(name.offset, closed(&format!("function {name}"), function)))
        };
        let visible: Vec<_> = self
            .functions(name, arguments.len())
            .into_iter()
            .filter(may_apply)
            .collect();
        let first_exact = visible
            .iter()
            .copied()
            .filter(is_exact)
            .min_by_key(|it| self.path().position(|schema| schema == it.schema));
        let candidates = first_exact.map_or(visible, |function| vec![function]);
        let (trusted, untrusted): (Vec<_>, Vec<_>) = candidates
            .into_iter()
            .partition(|function| self.trusts(function));
        let schema = match (trusted.first(), untrusted.first()) {
            (Some(first), _) => trusted
                .iter()
                .all(|it| it.schema == first.schema)
                .then_some(&first.schema),
            (None, Some(function)) => return refuse(function),
            (None, None) => {
                let message = format!("function {name} does not exist for these arguments");
                return self.fail(name.offset, SqlState::UNDEFINED_FUNCTION, message);
            }
        };
        let all = self
            .setting
            .catalog
            .functions_named(&name.name)
            .filter(|it| it.accepts(arguments.len()));
        let mut reachable = all
            .filter(|it| schema.is_none_or(|schema| it.schema == *schema))
            .filter(may_apply);
        if let Some(function) = reachable.find(|function| {
            !self.trusts(function) && !function.arguments.contains(&types::INTERNAL)
        }) {
            return refuse(function);
        }
        let qualifier = schema
            .map(|schema| quote::identifier(schema) + ".")
            .unwrap_or_default();
        Ok(ResolvedFunction {
            sql: qualifier + &quote::identifier(&name.name),
            candidates: trusted,
        })
    }

    /// The type that all the candidates give for these arguments.
    pub(super) fn result_of(&self, candidates: &[&Function], arguments: &[Ty]) -> Ty {
        let first = arguments.first().copied().unwrap_or_default();
        let mut results = candidates.iter().map(|function| {
            match (function.arguments.first().copied(), function.result) {
                (Some(types::ANYARRAY), types::ANYELEMENT) => self.element_of(first),
                (Some(types::ANYNONARRAY), types::ANYARRAY) => self.array_of(first),
                (Some(types::ANYELEMENT), types::ANYELEMENT) => {
                    first.oid().map_or(Ty::Unknown, |oid| Ty::Known {
                        oid,
                        modifier: None,
                    })
                }
                (_, result) => self.declared(result),
            }
        });
        let result = results.next().unwrap_or_default();
        if results.all(|other| other == result) {
            result
        } else {
            Ty::Unknown
        }
    }

    /// The type of a result that is declared to be of this one.
    pub(super) fn declared(&self, oid: Oid) -> Ty {
        match self.setting.catalog.type_of(oid) {
            Some(found) if found.kind == TypeKind::Domain => Ty::Known {
                oid: found.base,
                modifier: None,
            },
            Some(found) if found.kind != TypeKind::Pseudo => Ty::of(oid),
            _ => Ty::Unknown,
        }
    }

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

    /// Refuses a cast that could call a function which is not trusted.
    pub(super) fn check_cast(&self, from: Ty, to: Ty) -> Rewritten<()> {
        let is = |ty: Ty, oid| ty.oid() == Some(oid) || self.element_of(ty).oid() == Some(oid);
        let may_be = |oid| from != Ty::Untyped && (from.oid().is_none() || is(from, oid));
        match self
            .closed_casts
            .iter()
            .find(|(cast, _)| is(to, cast.target) && may_be(cast.source))
        {
            Some((_, function)) if !self.is_policy() => Err(closed("a cast", function)),
            _ => Ok(()),
        }
    }

    /// Refuses a value that Postgres could cast unasked with a function which is not trusted.
    pub(super) fn check_implicit_casts(&self, ty: Ty) -> Rewritten<()> {
        let own = ty
            .oid()
            .filter(|oid| *oid >= types::FIRST_USER_OID && !self.is_policy());
        match self
            .closed_casts
            .iter()
            .find(|(cast, _)| cast.is_implicit && Some(cast.source) == own)
        {
            Some((_, function)) => Err(closed("an implicit cast", function)),
            None => Ok(()),
        }
    }

    /// `(value).name` is a call or a cast if the value has no such field, and cannot be qualified.
    pub(super) fn check_field(&self, name: &str) -> Rewritten<()> {
        let catalog = self.setting.catalog;
        let is_closed =
            |function: &&Function| !self.trusts(function) || super::effects::is_watched(function);
        match catalog
            .functions_named(name)
            .filter(|function| function.accepts(1))
            .find(is_closed)
        {
            Some(function) => Err(closed(
                &format!("function {name}, which a field of that name could call"),
                function,
            )),
            None => catalog
                .types_named(name)
                .try_for_each(|found| self.check_cast(Ty::Unknown, Ty::of(found.base))),
        }
    }
}

fn operator_sql(schema: Option<&str>, name: &str) -> String {
    match schema {
        Some(schema) => format!("OPERATOR({}.{name})", quote::identifier(schema)),
        None => name.to_owned(),
    }
}
