//! Types and casts. A cast is refused if it could call a function that is not trusted.

use super::overloads::closed;
use super::scope::Scope;
use super::value::Ty;
use super::value::{self, Value};
use super::{Rewriter, Rewritten};
use crate::catalog::{Cast, Column, TypeKind, types};
use crate::error::SqlState;
use crate::guard::syntax::tree::{Expr, TypeName};

impl<'a> Rewriter<'a> {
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

    /// Refuses a value that Postgres would not store in the column, or not without a closed cast.
    pub(super) fn check_assignment(&self, from: Ty, column: &Column) -> Rewritten<()> {
        let catalog = self.setting.catalog;
        let (given, wanted) = (
            from.oid().and_then(|oid| catalog.type_of(oid)),
            catalog.type_of(column.type_oid),
        );
        let is_assigned = |cast: &Cast| {
            cast.is_assignment && (Some(cast.source), cast.target) == (from.oid(), column.type_oid)
        };
        if let Some((given, wanted)) = given.zip(wanted)
            && given.category != wanted.category
            && wanted.category != 'S'
            && !catalog.casts().iter().any(is_assigned)
        {
            let message = format!(
                "column \"{}\" is of type {} but expression is of type {}",
                column.name, wanted.name, given.name
            );
            return self.fail(0, SqlState::DATATYPE_MISMATCH, message);
        }
        // A parameter takes the column's type, unless the client declares another.
        if from == Ty::Parameter {
            Ok(())
        } else {
            self.check_cast(from, Ty::of_column(column))
        }
    }

    /// Refuses a value that Postgres could cast unasked with a function which is not trusted.
    pub(super) fn check_implicit_casts(&self, ty: Ty) -> Rewritten<()> {
        let own = ty
            .oid()
            .filter(|oid| *oid >= types::FIRST_USER_OID && !self.is_policy());
        // `to_json` and its kin look for a cast to json by themselves.
        let is_unasked = |cast: &Cast| cast.is_implicit || cast.target == types::JSON;
        match self
            .closed_casts
            .iter()
            .find(|(cast, _)| is_unasked(cast) && Some(cast.source) == own)
        {
            Some((_, function)) => Err(closed("an implicit cast", function)),
            None => Ok(()),
        }
    }

    /// A type as SQL, and whether it is a domain.
    pub(super) fn type_name(&mut self, written: &'a TypeName) -> Rewritten<(String, Ty, bool)> {
        let name = &written.name;
        self.check_database(name)?;
        let in_schema = |schema: &str| {
            self.setting
                .catalog
                .types_named(&name.name)
                .find(|found| found.schema == schema)
        };
        let Some(found) = name
            .schema
            .as_deref()
            .map_or_else(|| self.path().find_map(in_schema), in_schema)
        else {
            return self.fail(
                name.offset,
                SqlState::UNDEFINED_OBJECT,
                format!("type \"{name}\" does not exist"),
            );
        };
        if let Some(slot) = written.chosen_by {
            self.pin(slot);
        }
        let is_interval = found.schema == "pg_catalog" && found.name == "interval";
        let mut sql = if is_interval {
            format!("interval {}", written.fields.unwrap_or_default())
        } else {
            found.sql()
        };
        let mut ty = self.declared(found.oid);
        if !written.modifiers.is_empty() {
            sql += &format!("({})", self.sql_of(&written.modifiers)?.join(", "));
        }
        if let Ty::Known { modifier, .. } = &mut ty
            && (written.fields.is_some() || !written.modifiers.is_empty())
        {
            *modifier = None;
        }
        if written.is_array {
            (sql, ty) = (
                sql + "[]",
                found.array.map_or(Ty::Unknown, |oid| Ty::Known {
                    oid,
                    modifier: None,
                }),
            );
        }
        Ok((sql, ty, found.kind == TypeKind::Domain))
    }

    /// The SQL for a type that any value may be converted to, as a parameter of `PREPARE` is.
    pub fn converted_to(&mut self, written: &'a TypeName) -> Rewritten {
        let (sql, ty, _) = self.scoped(Scope::default(), |this| this.type_name(written))?;
        self.check_cast(Ty::Unknown, ty)?;
        self.check_implicit_casts(ty)?;
        Ok(sql)
    }

    pub(super) fn cast(&mut self, operand: &'a Expr, to: &'a TypeName) -> Rewritten<Value> {
        let (value, (type_sql, ty, is_domain)) = (self.expr(operand)?, self.type_name(to)?);
        self.check_cast(value.ty, ty)?;
        let is_harmless = match (value.ty, ty.oid()) {
            _ if is_domain || !to.modifiers.is_empty() => false,
            // Postgres reads a string constant as it parses the statement.
            (Ty::Untyped, _) => true,
            (Ty::Known { oid: from, .. }, Some(to)) => {
                let widens = value::width(from)
                    .zip(value::width(to))
                    .is_some_and(|(from, to)| from <= to);
                from == to
                    || widens
                    || (value::is_text(from) && matches!(to, types::TEXT | types::VARCHAR))
            }
            _ => false,
        };
        self.counts.hazards += usize::from(!is_harmless);
        let cast = Value::new(format!("CAST({} AS {type_sql})", value.sql), ty);
        Ok(Value {
            label: value.label.or_weak(&to.name.name),
            is_indexed: value.is_indexed && is_harmless,
            ..cast
        })
    }
}
