//! Expressions. Each is a hazard unless it is known that it cannot fail.

use super::value::{self, Ty, Value};
use super::{Rewriter, Rewritten, Voice};
use crate::catalog::types;
use crate::error::{SqlError, SqlState};
use crate::guard::scan::Class;
use crate::guard::syntax::tree::{Access, Expr, Logic, Members, Qualified};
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
            Expr::Document(name, parts) => self.document(name, parts),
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
}

pub fn user_slot(place: usize) -> Value {
    Value {
        slot: Some(Slot::User(place)),
        ..Value::new(Slot::User(place).to_string(), Ty::Untyped)
    }
}
