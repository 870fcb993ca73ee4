//! `INSERT`, `UPDATE`, `DELETE` and `MERGE`.

use sqlparser::ast;

use super::{each, foreign, require};
use crate::guard::syntax::tree::{
    Action, Alias, Arbiter, Assignment, Conflict, Factor, Insert, MergeAction, MergeClause,
    MergeWhen, Place, Rows, TableName, Write,
};
use crate::guard::syntax::{Grammar, Parsed, clauses};

impl Grammar {
    pub(super) fn write(&self, statement: ast::Statement) -> Parsed<Write> {
        match statement {
            ast::Statement::Insert(insert) => self.insert(insert),
            ast::Statement::Update(update) => self.update(update),
            ast::Statement::Delete(delete) => self.delete(delete),
            ast::Statement::Merge(merge) => self.merge(merge),
            _ => Err(foreign("a statement")),
        }
    }

    fn write_to(
        &self,
        target: ast::TableFactor,
        action: Action,
        returning: Option<Vec<ast::SelectItem>>,
    ) -> Parsed<Write> {
        let Factor {
            rows: Rows::Table {
                table,
                sample: None,
            },
            alias,
        } = self.factor(target)?
        else {
            return Err(foreign("the table to write to"));
        };
        require(
            alias.as_ref().is_none_or(|alias| alias.columns.is_empty()),
            "an alias",
        )?;
        let alias = alias.map(|Alias { name, columns: _ }| name);
        Ok(Write {
            table,
            alias,
            action,
            returning: self.items(returning.unwrap_or_default())?,
        })
    }

    fn insert(&self, insert: ast::Insert) -> Parsed<Write> {
        let ast::Insert {
            insert_token: _,
            optimizer_hints,
            or: None,
            ignore: false,
            into: true,
            table: ast::TableObject::TableName(table),
            table_alias,
            columns,
            by_name: false,
            overwrite: false,
            source,
            assignments,
            partitioned: None,
            after_columns,
            overriding,
            has_table_keyword: false,
            on,
            returning,
            output: None,
            replace_into: false,
            priority: None,
            insert_alias: None,
            settings: None,
            format_clause: None,
            multi_table_insert_type: None,
            multi_table_into_clauses,
            multi_table_when_clauses,
            multi_table_else_clause: None,
        } = insert
        else {
            return Err(foreign("INSERT"));
        };
        let others = optimizer_hints.len() + assignments.len() + after_columns.len();
        require(
            others + multi_table_into_clauses.len() + multi_table_when_clauses.len() == 0,
            "INSERT",
        )?;
        require(
            table_alias.as_ref().is_none_or(|alias| alias.explicit),
            "INSERT",
        )?;
        let action = Action::Insert(Insert {
            columns: self.places(&columns)?,
            overriding: overriding.map(|overriding| match overriding {
                ast::InsertOverriding::System => "SYSTEM",
                ast::InsertOverriding::User => "USER",
            }),
            source: source
                .map(|query| self.query(*query).map(Box::new))
                .transpose()?,
            conflict: on.map(|on| self.conflict(on)).transpose()?,
        });
        Ok(Write {
            table: TableName {
                name: self.qualified(&table)?,
                only: false,
            },
            alias: table_alias
                .map(|alias| self.name(&alias.alias))
                .transpose()?,
            action,
            returning: self.items(returning.unwrap_or_default())?,
        })
    }

    fn conflict(&self, on: ast::OnInsert) -> Parsed<Conflict> {
        let ast::OnInsert::OnConflict(ast::OnConflict {
            conflict_target,
            action,
        }) = on
        else {
            return Err(foreign("ON CONFLICT"));
        };
        let arbiter = match conflict_target {
            None => Arbiter::Any,
            Some(ast::ConflictTarget::OnConstraint(name)) => {
                Arbiter::Constraint(self.simple_name(&name)?)
            }
            Some(ast::ConflictTarget::Columns { columns, predicate }) => {
                let [stand_in] = columns.as_slice() else {
                    return Err(foreign("ON CONFLICT"));
                };
                let keys = self.parse(self.behind(stand_in.span).bracketed()?.range(), |hook| {
                    hook.separated(|hook| {
                        let key = hook.expr()?;
                        Ok((
                            key,
                            hook.here()
                                .is_name()
                                .then(|| hook.read(clauses::qualified))
                                .transpose()?,
                        ))
                    })
                })?;
                Arbiter::Index(keys, self.optional(predicate.as_ref())?)
            }
        };
        let update = match action {
            ast::OnConflictAction::DoNothing => None,
            ast::OnConflictAction::DoUpdate(ast::DoUpdate {
                assignments,
                selection,
            }) => Some((
                self.assignments(assignments)?,
                self.optional(selection.as_ref())?,
            )),
        };
        Ok(Conflict { arbiter, update })
    }

    fn update(&self, update: ast::Update) -> Parsed<Write> {
        let ast::Update {
            update_token: _,
            optimizer_hints,
            table: ast::TableWithJoins { relation, joins },
            on_cluster: None,
            assignments,
            from,
            selection,
            returning,
            output: None,
            or: None,
            order_by,
            limit: None,
            settings: None,
        } = update
        else {
            return Err(foreign("UPDATE"));
        };
        require(
            optimizer_hints.len() + joins.len() + order_by.len() == 0,
            "UPDATE",
        )?;
        let from = match from {
            None => Vec::new(),
            Some(ast::UpdateTableFromKind::AfterSet(from)) => {
                each(from, |entry| self.joined(entry))?
            }
            Some(ast::UpdateTableFromKind::BeforeSet(_)) => return Err(foreign("UPDATE")),
        };
        let action = Action::Update {
            assignments: self.assignments(assignments)?,
            from,
            filter: self.optional(selection.as_ref())?,
        };
        self.write_to(relation, action, returning)
    }

    fn delete(&self, delete: ast::Delete) -> Parsed<Write> {
        let ast::Delete {
            delete_token: _,
            optimizer_hints,
            tables,
            from: ast::FromTable::WithFromKeyword(from),
            on_cluster: None,
            using,
            selection,
            returning,
            output: None,
            order_by,
            limit: None,
            settings: None,
        } = delete
        else {
            return Err(foreign("DELETE"));
        };
        let Ok([ast::TableWithJoins { relation, joins }]) = <[_; 1]>::try_from(from) else {
            return Err(foreign("DELETE"));
        };
        require(
            optimizer_hints.len() + tables.len() + joins.len() + order_by.len() == 0,
            "DELETE",
        )?;
        let using = each(using.unwrap_or_default(), |entry| self.joined(entry))?;
        self.write_to(
            relation,
            Action::Delete {
                using,
                filter: self.optional(selection.as_ref())?,
            },
            returning,
        )
    }

    fn merge(&self, merge: ast::Merge) -> Parsed<Write> {
        let ast::Merge {
            merge_token: _,
            optimizer_hints,
            into,
            table,
            source,
            on,
            clauses,
            output,
        } = merge;
        require(
            into && optimizer_hints.is_empty() && !clauses.is_empty(),
            "MERGE",
        )?;
        let returning = match output {
            None => None,
            Some(ast::OutputClause::Returning {
                returning_token: _,
                select_items,
            }) => Some(select_items),
            Some(_) => return Err(foreign("MERGE")),
        };
        let clauses = each(clauses, |clause| self.merge_clause(clause))?;
        self.write_to(
            table,
            Action::Merge {
                source: self.factor(source)?,
                on: self.expr(&on)?,
                clauses,
            },
            returning,
        )
    }

    fn merge_clause(&self, clause: ast::MergeClause) -> Parsed<MergeClause> {
        let ast::MergeClause {
            when_token: _,
            clause_kind,
            predicate,
            action,
        } = clause;
        let when = match clause_kind {
            ast::MergeClauseKind::Matched => MergeWhen::Matched,
            ast::MergeClauseKind::NotMatched | ast::MergeClauseKind::NotMatchedByTarget => {
                MergeWhen::NotMatched
            }
            ast::MergeClauseKind::NotMatchedBySource => MergeWhen::NotMatchedBySource,
        };
        let action = match action {
            ast::MergeAction::DoNothing {
                do_token: _,
                nothing_token: _,
            } => MergeAction::Nothing,
            ast::MergeAction::Delete { delete_token: _ } => MergeAction::Delete,
            ast::MergeAction::Update(ast::MergeUpdateExpr {
                update_token: _,
                kind: ast::MergeUpdateKind::Set(assignments),
                update_predicate: None,
                delete_predicate: None,
            }) => MergeAction::Update(self.assignments(assignments)?),
            ast::MergeAction::Insert(ast::MergeInsertExpr {
                insert_token: _,
                columns,
                kind_token: _,
                kind: ast::MergeInsertKind::Values(values),
                insert_predicate: None,
            }) if values.rows.len() == 1 => {
                MergeAction::Insert(self.places(&columns)?, self.rows(values)?.remove(0))
            }
            _ => return Err(foreign("MERGE")),
        };
        Ok(MergeClause {
            when,
            condition: self.optional(predicate.as_ref())?,
            action,
        })
    }

    fn assignments(&self, assignments: Vec<ast::Assignment>) -> Parsed<Vec<Assignment>> {
        each(assignments, |ast::Assignment { target, value }| {
            let (names, is_list) = match target {
                ast::AssignmentTarget::ColumnName(name) => (vec![name], false),
                ast::AssignmentTarget::Tuple(names) => (names, true),
            };
            Ok(Assignment {
                places: self.places(&names)?,
                is_list,
                value: self.expr(&value)?,
            })
        })
    }

    fn places(&self, names: &[ast::ObjectName]) -> Parsed<Vec<Place>> {
        each(names, |name| {
            let mut reader = self.object(name)?;
            let column = reader.name()?;
            let part = match reader.remaining() {
                0 => Vec::new(),
                _ => self.parse(reader.range(), |hook| hook.accesses())?,
            };
            Ok(Place { column, part })
        })
    }
}
