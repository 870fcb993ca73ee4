//! Calls, windows and sort keys.

use sqlparser::ast;

use super::{each, foreign, require};
use crate::guard::syntax::tree::{Call, Expr, Frame, Over, SortKey, Window};
use crate::guard::syntax::{Grammar, Parsed, clauses};

impl Grammar {
    pub(in crate::guard::syntax) fn call(&self, parsed: ast::Expr) -> Parsed<Call> {
        let ast::Expr::Function(ast::Function {
            name,
            uses_odbc_syntax: false,
            parameters: ast::FunctionArguments::None,
            args:
                ast::FunctionArguments::List(ast::FunctionArgumentList {
                    duplicate_treatment,
                    args,
                    clauses,
                }),
            within_group,
            filter,
            null_treatment: None,
            over,
        }) = parsed
        else {
            return Err(foreign("a call"));
        };
        let order = match clauses.as_slice() {
            [] => Vec::new(),
            [ast::FunctionArgumentClause::OrderBy(keys)] => self.sort_keys(keys)?,
            _ => return Err(foreign("a call")),
        };
        let over = over.map(|over| match over {
            ast::WindowType::NamedWindow(name) => self.name(&name).map(Over::Named),
            ast::WindowType::WindowSpec(window) => self.window(window).map(Over::Window),
        });
        Ok(Call {
            distinct: duplicate_treatment == Some(ast::DuplicateTreatment::Distinct),
            order,
            within_group: self.sort_keys(&within_group)?,
            filter: self.optional(filter.as_deref())?,
            over: over.transpose()?,
            ..self.arguments(&name, &args)?
        })
    }

    pub(super) fn arguments(
        &self,
        name: &ast::ObjectName,
        arguments: &[ast::FunctionArg],
    ) -> Parsed<Call> {
        use ast::{FunctionArg as Arg, FunctionArgExpr as Value};
        let mut call = Call::plain(self.qualified(name)?, Vec::new());
        for argument in arguments {
            match argument {
                Arg::Unnamed(Value::Wildcard) if arguments.len() == 1 => call.star = true,
                Arg::Unnamed(Value::Expr(value)) if call.labels.is_empty() => {
                    call.arguments.push(self.expr(value)?)
                }
                Arg::Named {
                    name,
                    arg: Value::Expr(value),
                    operator: ast::FunctionArgOperator::RightArrow,
                } => {
                    call.labels.push(self.name(name)?);
                    call.arguments.push(self.expr(value)?);
                }
                _ => return Err(foreign("the arguments of a call")),
            }
        }
        Ok(call)
    }

    pub(super) fn window(&self, window: ast::WindowSpec) -> Parsed<Window> {
        let ast::WindowSpec {
            window_name,
            partition_by,
            order_by,
            window_frame,
        } = window;
        if let Some(name) = &window_name
            && let Some((exclusion, rest)) = clauses::exclusion(self.behind(name.span))
        {
            return self.excluding(rest.range(), exclusion);
        }
        Ok(Window {
            base: window_name.map(|name| self.name(&name)).transpose()?,
            partition: self.exprs(&partition_by)?,
            order: self.sort_keys(&order_by)?,
            frame: window_frame.map(|frame| self.frame(frame)).transpose()?,
        })
    }

    /// A window whose `EXCLUDE` was kept from sqlparser, which wants a closing bracket instead.
    fn excluding(&self, range: std::ops::Range<usize>, exclusion: &'static str) -> Parsed<Window> {
        let parsed =
            self.parse_closed(range, |hook| hook.run(|parser| parser.parse_window_spec()))?;
        let mut window = self.window(parsed)?;
        window
            .frame
            .as_mut()
            .ok_or_else(|| foreign("a window"))?
            .exclusion = Some(exclusion);
        Ok(window)
    }

    fn frame(
        &self,
        ast::WindowFrame {
            units,
            start_bound,
            end_bound,
        }: ast::WindowFrame,
    ) -> Parsed<Frame> {
        let unit = match units {
            ast::WindowFrameUnits::Rows => "ROWS",
            ast::WindowFrameUnits::Range => "RANGE",
            ast::WindowFrameUnits::Groups => "GROUPS",
        };
        let bounds = each([start_bound].into_iter().chain(end_bound), |bound| {
            let (offset, words) = match bound {
                ast::WindowFrameBound::CurrentRow => (None, "CURRENT ROW"),
                ast::WindowFrameBound::Preceding(None) => (None, "UNBOUNDED PRECEDING"),
                ast::WindowFrameBound::Following(None) => (None, "UNBOUNDED FOLLOWING"),
                ast::WindowFrameBound::Preceding(offset) => (offset, "PRECEDING"),
                ast::WindowFrameBound::Following(offset) => (offset, "FOLLOWING"),
            };
            Ok((self.optional(offset.as_deref())?, words))
        })?;
        Ok(Frame {
            unit,
            bounds,
            exclusion: None,
        })
    }

    pub(super) fn sort_keys(&self, keys: &[ast::OrderByExpr]) -> Parsed<Vec<SortKey>> {
        each(
            keys,
            |ast::OrderByExpr {
                 expr,
                 options,
                 with_fill,
             }| {
                let ast::OrderByOptions { sort, nulls_first } = options;
                require(
                    with_fill.is_none() && !matches!(sort, Some(ast::OrderBySort::Using(_))),
                    "ORDER BY",
                )?;
                let (expr, using) = match self.expr(expr)? {
                    Expr::SortedBy(expr, operator) if sort.is_none() => (*expr, Some(*operator)),
                    expr => (expr, None),
                };
                Ok(SortKey {
                    expr,
                    descending: *sort == Some(ast::OrderBySort::Desc),
                    using,
                    nulls_first: *nulls_first,
                })
            },
        )
    }
}
