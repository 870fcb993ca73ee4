//! Queries.

use sqlparser::ast;

use super::{each, foreign, require};
use crate::error::SqlError;
use crate::guard::syntax::tree::{
    Body, Cte, Expr, Item, Qualified, Query, Reference, Select, TypeName, With,
};
use crate::guard::syntax::{Grammar, Parsed, clauses, tokens};

impl Grammar {
    pub(in crate::guard::syntax) fn query(&self, query: ast::Query) -> Parsed<Query> {
        let ast::Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause: None,
            settings: None,
            format_clause: None,
            pipe_operators,
        } = query
        else {
            return Err(foreign("a query"));
        };
        require(pipe_operators.is_empty(), "a query")?;
        // As in Postgres, clauses after a query in brackets become that query's own.
        let mut query = self.body(*body)?;
        fill(
            &mut query.with,
            with.map(|with| self.with(with)).transpose()?,
            "WITH",
        )?;
        match order_by {
            None => {}
            Some(ast::OrderBy {
                kind: ast::OrderByKind::Expressions(keys),
                interpolate: None,
            }) if query.order.is_empty() => {
                query.order = self.sort_keys(&keys)?;
            }
            Some(_) => return Err(repeated("ORDER BY")),
        }
        self.limits(&mut query, limit_clause, fetch)?;
        for ast::LockClause {
            lock_type: _,
            of,
            nonblock,
        } in locks
        {
            let stand_in = of
                .filter(|_| nonblock.is_none())
                .ok_or_else(|| foreign("FOR UPDATE"))?;
            query
                .locks
                .extend(clauses::lock(&mut self.object(&stand_in)?)?);
        }
        Ok(query)
    }

    fn limits(
        &self,
        query: &mut Query,
        clause: Option<ast::LimitClause>,
        fetch: Option<ast::Fetch>,
    ) -> Parsed<()> {
        match clause {
            None => {}
            Some(ast::LimitClause::LimitOffset {
                limit,
                offset,
                limit_by,
            }) if limit_by.is_empty() => {
                fill(&mut query.limit, self.optional(limit.as_ref())?, "LIMIT")?;
                fill(
                    &mut query.offset,
                    self.optional(offset.as_ref().map(|it| &it.value))?,
                    "OFFSET",
                )?;
            }
            Some(_) => return Err(foreign("LIMIT")),
        }
        let Some(fetch) = fetch else { return Ok(()) };
        let ast::Fetch {
            with_ties: false,
            percent: false,
            quantity: Some(ast::Expr::Value(stand_in)),
        } = fetch
        else {
            return Err(foreign("FETCH"));
        };
        let (count, with_ties) = clauses::fetch(&mut self.behind(stand_in.span))?;
        let count = match count.remaining() {
            0 => Expr::Implied("1".to_owned()).cast(TypeName::plain(Qualified::built_in("int8"))),
            _ => self.hidden_expr(count)?,
        };
        query.with_ties = with_ties;
        fill(&mut query.limit, Some(count), "LIMIT")
    }

    fn with(
        &self,
        ast::With {
            with_token: _,
            recursive,
            cte_tables,
        }: ast::With,
    ) -> Parsed<With> {
        let entries = each(
            cte_tables,
            |ast::Cte {
                 alias,
                 query,
                 from,
                 materialized,
                 closing_paren_token,
             }| {
                let (alias, definitions) = self.alias(alias)?;
                let alias = alias
                    .filter(|_| from.is_none() && definitions.is_empty())
                    .ok_or_else(|| foreign("WITH"))?;
                let after = tokens::range_of(closing_paren_token.0.span).end;
                Ok(Cte {
                    name: alias.name,
                    columns: alias.columns,
                    materialized: materialized.map(|it| it == ast::CteAsMaterialized::Materialized),
                    query: self.query(*query)?,
                    traversals: clauses::traversals(&mut self.reader(after..self.partners.len()))?,
                })
            },
        )?;
        Ok(With { recursive, entries })
    }

    fn body(&self, body: ast::SetExpr) -> Parsed<Query> {
        Ok(Query::of(match body {
            ast::SetExpr::Query(query) => return self.query(*query),
            ast::SetExpr::Select(select) => Body::Select(Box::new(self.select(*select)?)),
            ast::SetExpr::Values(values) => Body::Values(self.rows(values)?),
            operation @ ast::SetExpr::SetOperation {
                left: _,
                op: _,
                set_quantifier: _,
                right: _,
            } => self.set_operations(operation)?,
            ast::SetExpr::Insert(write)
            | ast::SetExpr::Update(write)
            | ast::SetExpr::Delete(write)
            | ast::SetExpr::Merge(write) => Body::Write(Box::new(self.write(write)?)),
            ast::SetExpr::Table(_) => return Err(foreign("TABLE")),
        }))
    }

    fn set_operations(&self, mut body: ast::SetExpr) -> Parsed<Body> {
        use ast::{SetOperator as Operator, SetQuantifier as Quantifier};
        let mut rest = Vec::new();
        while let ast::SetExpr::SetOperation {
            left,
            op,
            set_quantifier,
            right,
        } = body
        {
            let words = match (op, set_quantifier) {
                (Operator::Union, Quantifier::All) => "UNION ALL",
                (Operator::Except, Quantifier::All) => "EXCEPT ALL",
                (Operator::Intersect, Quantifier::All) => "INTERSECT ALL",
                (Operator::Union, Quantifier::None | Quantifier::Distinct) => "UNION",
                (Operator::Except, Quantifier::None | Quantifier::Distinct) => "EXCEPT",
                (Operator::Intersect, Quantifier::None | Quantifier::Distinct) => "INTERSECT",
                _ => return Err(foreign("a set operation")),
            };
            rest.push((words, self.body(*right)?));
            body = *left;
        }
        rest.reverse();
        Ok(Body::Set(Box::new(self.body(body)?), rest))
    }

    pub(super) fn rows(
        &self,
        ast::Values {
            explicit_row,
            value_keyword,
            rows,
        }: ast::Values,
    ) -> Parsed<Vec<Vec<Expr>>> {
        require(!explicit_row && !value_keyword, "VALUES")?;
        each(rows, |row| {
            let mut cells = self.exprs(&row.content)?;
            Ok(match cells.as_mut_slice() {
                [Expr::Values(plain)] => std::mem::take(plain),
                _ => cells,
            })
        })
    }

    fn select(&self, select: ast::Select) -> Parsed<Select> {
        let ast::Select {
            select_token: _,
            optimizer_hints,
            distinct,
            select_modifiers: None,
            top: None,
            top_before_distinct: _,
            projection,
            exclude: None,
            into,
            from,
            lateral_views,
            prewhere: None,
            selection,
            connect_by,
            group_by: ast::GroupByExpr::Expressions(group, group_modifiers),
            cluster_by,
            distribute_by,
            sort_by,
            having,
            named_window,
            qualify: None,
            window_before_qualify: _,
            value_table_mode: None,
            flavor: ast::SelectFlavor::Standard,
        } = select
        else {
            return Err(foreign("SELECT"));
        };
        let others =
            optimizer_hints.len() + lateral_views.len() + connect_by.len() + group_modifiers.len();
        require(
            others + cluster_by.len() + distribute_by.len() + sort_by.len() == 0,
            "SELECT",
        )?;
        if into.is_some() {
            return Err(SqlError::denied(
                "permission denied for SELECT INTO, which creates a table",
            ));
        }
        let group_distinct = matches!(group.first(), Some(ast::Expr::Identifier(_)));
        Ok(Select {
            distinct: match distinct {
                None | Some(ast::Distinct::All) => None,
                Some(ast::Distinct::Distinct) => Some(Vec::new()),
                Some(ast::Distinct::On(keys)) => Some(self.exprs(&keys)?),
            },
            items: self.items(projection)?,
            from: each(from, |entry| self.joined(entry))?,
            filter: self.optional(selection.as_ref())?,
            group: self.exprs(&group[usize::from(group_distinct)..])?,
            group_distinct,
            having: self.optional(having.as_ref())?,
            windows: each(
                named_window,
                |ast::NamedWindowDefinition(name, window)| match window {
                    ast::NamedWindowExpr::WindowSpec(window) => {
                        Ok((self.name(&name)?, self.window(window)?))
                    }
                    ast::NamedWindowExpr::NamedWindow(_) => Err(foreign("WINDOW")),
                },
            )?,
        })
    }

    pub(super) fn items(&self, items: Vec<ast::SelectItem>) -> Parsed<Vec<Item>> {
        each(items, |item| match item {
            ast::SelectItem::UnnamedExpr(expr) => Ok(Item {
                expr: self.expr(&expr)?,
                alias: None,
            }),
            ast::SelectItem::ExprWithAlias { expr, alias } => Ok(Item {
                expr: self.expr(&expr)?,
                alias: Some(self.name(&alias)?),
            }),
            ast::SelectItem::Wildcard(ast::WildcardAdditionalOptions {
                wildcard_token,
                opt_ilike: None,
                opt_exclude: None,
                opt_except: None,
                opt_replace: None,
                opt_rename: None,
                opt_alias: None,
            }) => {
                let offset = self.behind(wildcard_token.0.span).offset();
                Ok(Item {
                    expr: Expr::Reference(Reference {
                        steps: Vec::new(),
                        star: true,
                        offset,
                    }),
                    alias: None,
                })
            }
            _ => Err(foreign("a select list")),
        })
    }
}

fn fill<T>(place: &mut Option<T>, value: Option<T>, clause: &str) -> Parsed<()> {
    match value {
        Some(_) if place.is_some() => return Err(repeated(clause)),
        Some(value) => *place = Some(value),
        None => {}
    }
    Ok(())
}

fn repeated(clause: &str) -> SqlError {
    SqlError::syntax(format!("multiple {clause} clauses not allowed"))
}
