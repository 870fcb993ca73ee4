//! The entries of `FROM`.

use sqlparser::ast;

use super::{each, foreign, require};
use crate::error::SqlError;
use crate::guard::scan::Reader;
use crate::guard::syntax::hooks::Hook;
use crate::guard::syntax::tree::{
    Alias, Call, ColumnDefinition, Expr, Factor, Join, JoinKind, JoinOn, Joined, Rows, Sample,
    TableName,
};
use crate::guard::syntax::{Grammar, Parsed, clauses, types};

type Calls = Vec<(Call, Vec<ColumnDefinition>)>;

impl Grammar {
    pub(super) fn joined(
        &self,
        ast::TableWithJoins { relation, joins }: ast::TableWithJoins,
    ) -> Parsed<Joined> {
        let (first, mut lowered) = (self.factor(relation)?, Vec::new());
        // In `a JOIN b CROSS JOIN c ON x`, sqlparser gives the condition to the wrong join.
        let mut waiting = Vec::new();
        for ast::Join {
            relation,
            global,
            join_operator,
        } in joins
        {
            let (kind, constraint) = join_kind(join_operator)
                .filter(|_| !global)
                .ok_or_else(|| foreign("a join"))?;
            let (right, on) = (self.factor(relation)?, self.join_on(constraint)?);
            match (kind, on) {
                (Some(kind), on) => {
                    waiting.extend(matches!(on, JoinOn::Nothing).then_some(lowered.len()));
                    lowered.push(Join { kind, right, on });
                }
                (None, on) => {
                    lowered.push(Join {
                        kind: JoinKind::Inner,
                        right,
                        on: JoinOn::Nothing,
                    });
                    if !matches!(on, JoinOn::Nothing) {
                        nest(
                            &mut lowered,
                            waiting.pop().ok_or_else(|| foreign("CROSS JOIN"))?,
                            on,
                        );
                    }
                }
            }
        }
        require(waiting.is_empty(), "a join, which needs ON or USING")?;
        Ok(Joined {
            first,
            joins: lowered,
        })
    }

    fn join_on(&self, constraint: ast::JoinConstraint) -> Parsed<JoinOn> {
        use ast::JoinConstraint as Constraint;
        let names = |columns: Vec<_>| each(&columns, |column| self.simple_name(column));
        Ok(match constraint {
            Constraint::On(condition) => JoinOn::Condition(self.expr(&condition)?),
            Constraint::Using(columns) => JoinOn::Using(names(columns)?, None),
            Constraint::UsingAlias(columns, alias) => {
                JoinOn::Using(names(columns)?, Some(self.name(&alias)?))
            }
            Constraint::Natural => JoinOn::Natural,
            Constraint::None => JoinOn::Nothing,
        })
    }

    pub(super) fn factor(&self, factor: ast::TableFactor) -> Parsed<Factor> {
        use ast::TableFactor as Theirs;
        let (rows, alias) = match factor {
            Theirs::Table {
                name,
                alias,
                args,
                with_hints,
                version: None,
                with_ordinality,
                partitions,
                json_path: None,
                sample,
                index_directives,
                inheritance,
            } if with_hints.len() + partitions.len() + index_directives.len() == 0 => match args {
                None if !with_ordinality => {
                    let only = matches!(
                        inheritance,
                        Some(ast::TableInheritance::Only { parenthesized: _ })
                    );
                    let sample = sample.map(|sample| self.sample(sample)).transpose()?;
                    (
                        Rows::Table {
                            table: TableName {
                                name: self.qualified(&name)?,
                                only,
                            },
                            sample,
                        },
                        alias,
                    )
                }
                Some(ast::TableFunctionArgs {
                    args,
                    settings: None,
                }) if sample.is_none() && inheritance.is_none() => (
                    Rows::Functions {
                        calls: self.calls(&name, &args)?,
                        ordinality: with_ordinality,
                    },
                    alias,
                ),
                _ => return Err(foreign("FROM")),
            },
            Theirs::Function {
                lateral: _,
                name,
                args,
                with_ordinality,
                alias,
            } => (
                Rows::Functions {
                    calls: self.calls(&name, &args)?,
                    ordinality: with_ordinality,
                },
                alias,
            ),
            Theirs::Derived {
                lateral,
                subquery,
                alias,
                sample: None,
            } => (
                Rows::Subquery {
                    query: Box::new(self.query(*subquery)?),
                    lateral,
                },
                alias,
            ),
            Theirs::NestedJoin {
                table_with_joins,
                alias,
            } => (
                Rows::Joined(Box::new(self.joined(*table_with_joins)?)),
                alias,
            ),
            _ => return Err(foreign("FROM")),
        };
        self.aliased(rows, alias)
    }

    fn aliased(&self, mut rows: Rows, alias: Option<ast::TableAlias>) -> Parsed<Factor> {
        let Some(alias) = alias else {
            return Ok(Factor { rows, alias: None });
        };
        let (alias, definitions) = self.alias(alias)?;
        if !definitions.is_empty() {
            match &mut rows {
                Rows::Functions {
                    calls,
                    ordinality: false,
                } if calls.len() == 1 => calls[0].1 = definitions,
                _ => {
                    return Err(SqlError::syntax(
                        "a column definition list is only allowed for a single function",
                    ));
                }
            }
        }
        Ok(Factor { rows, alias })
    }

    /// An alias, which is none for `AS (name type)`, and its columns if they have types.
    pub(super) fn alias(
        &self,
        alias: ast::TableAlias,
    ) -> Parsed<(Option<Alias>, Vec<ColumnDefinition>)> {
        let ast::TableAlias {
            explicit: _,
            name,
            columns,
            at: None,
        } = alias
        else {
            return Err(foreign("an alias"));
        };
        let (mut names, mut definitions) = (Vec::new(), Vec::new());
        for ast::TableAliasColumnDef { name, data_type } in &columns {
            match data_type {
                Some(data_type) => definitions.push((self.name(name)?, self.type_name(data_type)?)),
                None => names.push(self.name(name)?),
            }
        }
        require(names.is_empty() || definitions.is_empty(), "an alias")?;
        let name = (!self.behind(name.span).is("as"))
            .then(|| self.name(&name))
            .transpose()?;
        Ok((
            name.map(|name| Alias {
                name,
                columns: names,
            }),
            definitions,
        ))
    }

    fn calls(&self, name: &ast::ObjectName, arguments: &[ast::FunctionArg]) -> Parsed<Calls> {
        let mut stand_in = self.object(name)?;
        if !stand_in.eat("rows from") {
            return Ok(vec![(self.arguments(name, arguments)?, Vec::new())]);
        }
        self.parse(self.inside(&stand_in).range(), |hook| {
            hook.separated(defined_call)
        })
    }

    fn sample(&self, sample: ast::TableSampleKind) -> Parsed<Box<Sample>> {
        let (ast::TableSampleKind::AfterTableAlias(sample)
        | ast::TableSampleKind::BeforeTableAlias(sample)) = sample;
        let ast::TableSample {
            modifier: _,
            name: None,
            seed: None,
            bucket: None,
            offset: None,
            quantity:
                Some(ast::TableSampleQuantity {
                    parenthesized: _,
                    value: ast::Expr::Identifier(stand_in),
                    unit: None,
                }),
        } = *sample
        else {
            return Err(foreign("TABLESAMPLE"));
        };
        let (method, share, seed) = clauses::sample(&mut self.behind(stand_in.span))?;
        let seed = seed.map(|seed| self.hidden_expr(seed)).transpose()?;
        Ok(Box::new(Sample {
            method,
            share: self.hidden_expr(share)?,
            seed,
        }))
    }
}

/// A call in `ROWS FROM`, and its `AS (name type, …)`.
fn defined_call(hook: &mut Hook<'_, '_>) -> Parsed<(Call, Vec<ColumnDefinition>)> {
    let Expr::Call(call) = hook.expr()? else {
        return Err(foreign("ROWS FROM"));
    };
    let definition = |reader: &mut Reader<'_>| Ok((reader.name()?, types::type_name(reader)?));
    let definitions = hook.read(|reader| match reader.eat("as") {
        true => super::whole(reader.bracketed()?, |inside| {
            inside.separated(",", definition)
        }),
        false => Ok(Vec::new()),
    })?;
    Ok((*call, definitions))
}

/// The kind is `None` for a cross join.
fn join_kind(operator: ast::JoinOperator) -> Option<(Option<JoinKind>, ast::JoinConstraint)> {
    use ast::JoinOperator as Operator;
    Some(match operator {
        Operator::CrossJoin(on) => (None, on),
        Operator::Join(on) | Operator::Inner(on) => (Some(JoinKind::Inner), on),
        Operator::Left(on) | Operator::LeftOuter(on) => (Some(JoinKind::Left), on),
        Operator::Right(on) | Operator::RightOuter(on) => (Some(JoinKind::Right), on),
        Operator::FullOuter(on) => (Some(JoinKind::Full), on),
        _ => return None,
    })
}

/// Gives the join at `outer` its condition, and the joins after it as a part of its right side.
fn nest(joins: &mut Vec<Join>, outer: usize, on: JoinOn) {
    let inner = joins.split_off(outer + 1);
    if let Some(Join { kind, right, on: _ }) = joins.pop() {
        let rows = Rows::Joined(Box::new(Joined {
            first: right,
            joins: inner,
        }));
        joins.push(Join {
            kind,
            right: Factor { rows, alias: None },
            on,
        });
    }
}
