//! Expressions. Each is a hazard unless it is known that it cannot fail.

use super::query::Usage;
use super::scope::Scope;
use super::value::{self, Label, Ty, Value};
use super::{Output, Rewriter, Rewritten, Voice, clause};
use crate::catalog::{TypeKind, types};
use crate::error::{SqlError, SqlState};
use crate::guard::scan::Class;
use crate::guard::syntax::tree::{
    Access, Case, Expr, Form, Logic, Members, Qualified, Query, Sublink, TypeName,
};
use crate::guard::template::Slot;
use crate::guard::viewer::{Identity, NO_VALUE};
use crate::quote;

impl<'a> Rewriter<'a> {
    pub(super) fn expr(&mut self, expr: &'a Expr) -> Rewritten<Value> {
        let value = match self.test(expr)? {
            Some(test) => Value::new(test.sql(), Ty::BOOL),
            None => self.other_than_test(expr)?,
        };
        self.check_implicit_casts(value.ty)?;
        Ok(value)
    }

    fn other_than_test(&mut self, expr: &'a Expr) -> Rewritten<Value> {
        let misplaced = |what: &str| {
            Err(SqlError::syntax(format!(
                "{what} is not allowed in this context"
            )))
        };
        match expr {
            Expr::Literal(class, slot) => Ok(self.literal(*class, *slot)),
            Expr::Implied(text) => Ok(Value::new(quote::literal(text), Ty::Untyped)),
            Expr::Null => Ok(Value::new("NULL".to_owned(), Ty::Untyped)),
            Expr::Boolean(truth) => Ok(Value::new(truth.to_string(), Ty::BOOL)),
            Expr::Parameter(number) => self.parameter(*number),
            Expr::UserValue(name) => Ok(self.user_value(name)),
            Expr::Reference(reference) => self.reference(reference),
            Expr::Indirect(base, accesses) => self.indirect(base, accesses),
            Expr::Operator {
                operator,
                left,
                right,
            } => self.operation(operator, left.as_deref(), right),
            Expr::Quantified(any) => match &any.right {
                Members::Query(query) => {
                    Ok(Value::new(self.quantified_query(any, query)?.0, Ty::BOOL))
                }
                Members::Array(_) => misplaced("ANY"),
            },
            Expr::Logic(logic, parts) => {
                let word = if *logic == Logic::And {
                    " AND "
                } else {
                    " OR "
                };
                Ok(Value::new(
                    format!("({})", self.sql_of(parts)?.join(word)),
                    Ty::BOOL,
                ))
            }
            Expr::Not(operand) => Ok(Value::new(
                format!("(NOT {})", self.expr(operand)?.sql),
                Ty::BOOL,
            )),
            Expr::Is(operand, test) => {
                self.counts.hazards += usize::from(test.starts_with("json") || *test == "document");
                Ok(Value::new(
                    format!("({} IS {})", self.expr(operand)?.sql, test.to_uppercase()),
                    Ty::BOOL,
                ))
            }
            Expr::Cast(operand, to) => self.cast(operand, to),
            Expr::Collate(operand, collation) => self.collate(operand, collation),
            Expr::Case(case) => self.case(case),
            Expr::Form(form, arguments) => self.form(*form, arguments),
            Expr::Keyword(word, precision) => self.keyword(word, precision.as_deref()),
            Expr::Call(call) => self.call(call),
            Expr::Subquery(kind, query) => self.subquery(*kind, query),
            Expr::Default => misplaced("DEFAULT"),
            Expr::Variadic(_) => misplaced("VARIADIC"),
            Expr::SortedBy(..) => misplaced("USING"),
            Expr::CurrentOf(_) => misplaced("CURRENT OF"),
            Expr::Values(_) | Expr::Compare(..) => misplaced("a list"),
        }
    }

    pub(super) fn sql_of(&mut self, exprs: &'a [Expr]) -> Rewritten<Vec<String>> {
        exprs.iter().map(|expr| Ok(self.expr(expr)?.sql)).collect()
    }

    /// Its SQL, or nothing.
    pub(super) fn optional(&mut self, expr: Option<&'a Expr>) -> Rewritten {
        expr.map_or(Ok(String::new()), |expr| Ok(self.expr(expr)?.sql))
    }

    fn literal(&self, class: Class, slot: usize) -> Value {
        let mut value = Value::new(String::new(), Ty::of_literal(class));
        match self.voice {
            Voice::Client => {
                (value.sql, value.slot) =
                    (Slot::Literal(slot).to_string(), Some(Slot::Literal(slot)))
            }
            Voice::Borrowed(literals) | Voice::Policy(literals) => {
                literals.write_sql(slot, &mut value.sql)
            }
        }
        value
    }

    /// The value of a constant. The SQL then serves only statements that have the same one.
    pub(super) fn pin(&mut self, slot: usize) -> &'a str {
        match self.voice {
            Voice::Client => {
                self.draft.pinned.push(slot);
                self.setting.literals.value(slot)
            }
            Voice::Borrowed(literals) | Voice::Policy(literals) => literals.value(slot),
        }
    }

    fn parameter(&mut self, number: u16) -> Rewritten<Value> {
        if !matches!(self.voice, Voice::Client) {
            return self.fail(
                0,
                SqlState::UNDEFINED_PARAMETER,
                format!("there is no parameter ${number}"),
            );
        }
        self.draft.traits.parameters = self.draft.traits.parameters.max(number);
        Ok(Value::new(format!("${number}"), Ty::Parameter))
    }

    fn user_value(&mut self, name: &'a str) -> Value {
        let place = match name {
            "user" => Some(Identity::ID),
            "group" => Some(Identity::GROUP),
            "groups" => Some(Identity::GROUPS),
            _ => {
                self.attributes_read.push(name);
                let known = self
                    .setting
                    .book
                    .attributes
                    .iter()
                    .position(|known| known == name);
                known.map(|index| Identity::FIRST_ATTRIBUTE + index)
            }
        };
        place.map_or_else(|| Value::new(NO_VALUE.to_owned(), Ty::Untyped), user_slot)
    }

    fn operation(
        &mut self,
        operator: &Qualified,
        left: Option<&'a Expr>,
        operand: &'a Expr,
    ) -> Rewritten<Value> {
        let (left, mut right) = (
            left.map(|left| self.expr(left)).transpose()?,
            self.expr(operand)?,
        );
        let is_number = matches!(
            operand,
            Expr::Literal(Class::Int4 | Class::Int8 | Class::Numeric, _)
        );
        if left.is_none() && is_number && operator.schema.is_none() && operator.name == "-" {
            // Postgres makes one constant of this, and a minus can move it to a narrower type.
            let ty = if right.ty == Ty::of(types::INT4) {
                right.ty
            } else {
                Ty::Unknown
            };
            return Ok(Value::new(format!("(- {})", right.sql), ty));
        }
        self.hazard();
        let left_ty = left.as_ref().map(|left| left.ty);
        let resolved = self.operator(operator, left_ty, right.ty)?;
        if left_ty.and_then(Ty::oid).is_some_and(value::is_text) && operator.name.contains("~~") {
            self.lift(&mut right, Ty::of(types::TEXT));
        }
        let left = left.map(|left| left.sql + " ").unwrap_or_default();
        Ok(Value::new(
            format!("({left}{} {})", resolved.sql, right.sql),
            resolved.result,
        ))
    }

    pub(super) fn indirect(&mut self, base: &'a Expr, accesses: &'a [Access]) -> Rewritten<Value> {
        let (mut value, mut rest) = match (self.row_named(base)?, accesses) {
            (Some(entry), [Access::Field(name), rest @ ..]) => {
                (self.member(&entry, name, 0)?, rest)
            }
            _ => (self.expr(base)?, accesses),
        };
        while let [first, tail @ ..] = rest {
            self.hazard();
            let subscripts = rest
                .iter()
                .take_while(|access| matches!(access, Access::Index(_) | Access::Slice(..)))
                .count();
            (value, rest) = match first {
                Access::Field(name) => (self.field(value, name)?, tail),
                Access::Star => {
                    return Err(SqlError::unsupported(
                        "row expansion via \"*\" is not supported here",
                    ));
                }
                _ => (
                    self.subscripted(value, &rest[..subscripts])?,
                    &rest[subscripts..],
                ),
            };
        }
        Ok(value)
    }

    pub(super) fn field(&mut self, row: Value, name: &str) -> Rewritten<Value> {
        let column = self
            .relation_of(row.ty)
            .and_then(|relation| relation.column(name));
        if column.is_none() {
            self.check_field(name)?;
        }
        let ty = column.map_or(Ty::Unknown, Ty::of_column);
        Ok(Value::new(format!("(({}).{})", row.sql, quote::identifier(name)), ty).named(name))
    }

    fn subscripted(&mut self, array: Value, subscripts: &'a [Access]) -> Rewritten<Value> {
        let is_slice = subscripts
            .iter()
            .any(|access| matches!(access, Access::Slice(..)));
        let ty = if is_slice {
            Ty::Unknown
        } else {
            self.element_of(array.ty)
        };
        let sql = format!("(({}){})", array.sql, self.accesses(subscripts)?);
        Ok(Value {
            label: array.label,
            ..Value::new(sql, ty)
        })
    }

    /// Subscripts, and fields that are written to.
    pub(super) fn accesses(&mut self, accesses: &'a [Access]) -> Rewritten {
        let sql = |access: &'a Access| {
            Ok(match access {
                Access::Index(index) => format!("[{}]", self.expr(index)?.sql),
                Access::Slice(from, to) => format!(
                    "[{}:{}]",
                    self.optional(from.as_ref())?,
                    self.optional(to.as_ref())?
                ),
                Access::Field(name) => format!(".{}", quote::identifier(name)),
                Access::Star => ".*".to_owned(),
            })
        };
        accesses.iter().map(sql).collect()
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

    /// The SQL for the type of a parameter in `PREPARE`.
    pub fn parameter_type(&mut self, written: &'a TypeName) -> Rewritten {
        let (sql, ty, _) = self.scoped(Scope::barrier(), |this| this.type_name(written))?;
        self.check_cast(Ty::Unknown, ty)?;
        self.check_implicit_casts(ty)?;
        Ok(sql)
    }

    fn cast(&mut self, operand: &'a Expr, to: &'a TypeName) -> Rewritten<Value> {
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

    fn collate(&mut self, operand: &'a Expr, collation: &Qualified) -> Rewritten<Value> {
        self.hazard();
        let value = self.expr(operand)?;
        let sql = format!("({} COLLATE {})", value.sql, self.other_name(collation)?);
        Ok(Value {
            label: value.label,
            ..Value::new(sql, value.ty)
        })
    }

    /// The name of something that neither holds data nor runs code.
    pub(super) fn other_name(&self, name: &Qualified) -> Rewritten {
        self.check_database(name)?;
        let schema = name
            .schema
            .as_ref()
            .map(|schema| quote::identifier(schema) + ".");
        Ok(schema.unwrap_or_default() + &quote::identifier(&name.name))
    }

    fn case(&mut self, case: &'a Case) -> Rewritten<Value> {
        self.hazard();
        let operand = case
            .operand
            .as_ref()
            .map(|operand| self.expr(operand))
            .transpose()?;
        let mut sql = format!(
            "CASE{}",
            clause("", operand.as_ref().map_or("", |operand| &operand.sql))
        );
        let mut ty = Ty::Untyped;
        for (condition, result) in &case.branches {
            let (condition, result) = (self.expr(condition)?, self.expr(result)?);
            if let Some(operand) = &operand {
                self.implied_operator("=", &[(operand.ty.settled(), condition.ty)])?;
            }
            sql += &format!(" WHEN {} THEN {}", condition.sql, result.sql);
            ty = ty.common(result.ty);
        }
        let otherwise = case
            .otherwise
            .as_ref()
            .map(|otherwise| self.expr(otherwise))
            .transpose()?;
        let otherwise = otherwise.unwrap_or_else(|| Value::new(String::new(), Ty::Untyped));
        let value = Value::new(
            sql + &clause("ELSE", &otherwise.sql) + " END",
            unmodified(ty.common(otherwise.ty)),
        );
        Ok(Value {
            label: otherwise.label.or_weak("case"),
            ..value
        })
    }

    fn form(&mut self, form: Form, arguments: &'a [Expr]) -> Rewritten<Value> {
        let is_row = matches!(form, Form::Row | Form::List);
        let values = if is_row {
            self.spread(arguments)?
        } else {
            arguments
                .iter()
                .map(|it| self.expr(it))
                .collect::<Rewritten<_>>()?
        };
        let types: Vec<_> = values.iter().map(|value| value.ty).collect();
        let common = unmodified(types.iter().copied().reduce(Ty::common).unwrap_or_default());
        let list = values
            .into_iter()
            .map(Value::into_element)
            .collect::<Vec<_>>()
            .join(", ");
        self.counts.hazards += usize::from(!is_row);
        let (name, ty) = match (form, types.as_slice()) {
            (Form::List, []) | (Form::GroupingSets, _) => {
                return Err(SqlError::syntax(
                    "a grouping set is allowed only in GROUP BY",
                ));
            }
            (Form::Array, _) => {
                return Ok(
                    Value::new(format!("ARRAY[{list}]"), self.array_of(common)).named("array")
                );
            }
            (Form::Row | Form::List, _) => {
                return Ok(Value {
                    fields: Some(types),
                    ..Value::new(format!("ROW({list})"), Ty::Unknown).named("row")
                });
            }
            (Form::NullIf, &[left, right]) => (
                "nullif",
                self.implied_operator("=", &[(left, right)])
                    .map(|_| Ty::Unknown)?,
            ),
            (Form::NullIf, _) => return Err(SqlError::syntax("NULLIF takes two arguments")),
            (Form::Coalesce, _) => ("coalesce", common),
            (Form::Greatest, _) => ("greatest", common),
            (Form::Least, _) => ("least", common),
            (Form::Grouping, _) => ("grouping", Ty::of(types::INT4)),
            (Form::MergeAction, _)
                if self.setting.catalog.server_version >= super::write::MERGE_RETURNS_SINCE =>
            {
                ("merge_action", Ty::of(types::TEXT))
            }
            (Form::MergeAction, _) => {
                return Err(SqlError::unsupported("merge_action() needs Postgres 17"));
            }
        };
        Ok(Value::new(format!("{}({list})", name.to_uppercase()), ty).named(name))
    }

    fn keyword(&mut self, word: &str, precision: Option<&'a Expr>) -> Rewritten<Value> {
        let value = match word {
            "current_user" | "current_role" | "session_user" | "user" => {
                let name = Slot::User(Identity::NAME).liftable("pg_catalog.name");
                Value::new(
                    format!("CAST({name} AS pg_catalog.name)"),
                    Ty::of(types::NAME),
                )
            }
            _ => {
                let oid = match word {
                    "current_date" => Some(types::DATE),
                    "current_timestamp" => Some(types::TIMESTAMPTZ),
                    "localtimestamp" => Some(types::TIMESTAMP),
                    _ => None,
                };
                let precision = precision
                    .map(|digits| self.expr(digits).map(|it| format!("({})", it.sql)))
                    .transpose()?;
                let ty = oid.map_or(Ty::Unknown, |oid| Ty::Known {
                    oid,
                    modifier: None,
                });
                Value::new(word.to_uppercase() + &precision.unwrap_or_default(), ty)
            }
        };
        Ok(value.named(word))
    }

    /// Rewrites a query that is a part of an expression.
    pub(super) fn sublink(&mut self, query: &'a Query) -> Rewritten<Output> {
        let runs_once = std::mem::take(&mut self.runs_once);
        let output = self.scoped(Scope::sublink(), |this| this.query(query, Usage::default()));
        self.runs_once = runs_once;
        output
    }

    fn subquery(&mut self, kind: Sublink, query: &'a Query) -> Rewritten<Value> {
        let Output { sql, columns, .. } = self.sublink(query)?;
        let (label, ty) = columns.first().map_or((Label::None, Ty::Unknown), |first| {
            (Label::Strong(first.name.clone()), first.ty.settled())
        });
        self.counts.hazards += usize::from(kind != Sublink::Exists);
        Ok(match kind {
            Sublink::Scalar => Value {
                label,
                ..Value::new(format!("({sql})"), ty)
            },
            Sublink::Exists => Value::new(format!("EXISTS ({sql})"), Ty::BOOL).named("exists"),
            Sublink::Array => Value::new(format!("ARRAY({sql})"), self.array_of(ty)).named("array"),
        })
    }
}

pub fn user_slot(place: usize) -> Value {
    Value {
        slot: Some(Slot::User(place)),
        ..Value::new(Slot::User(place).to_string(), Ty::Untyped)
    }
}

/// The settled type of several values together, whose modifier is not worked out.
fn unmodified(ty: Ty) -> Ty {
    ty.settled().oid().map_or(Ty::Unknown, |oid| Ty::Known {
        oid,
        modifier: None,
    })
}
