//! Functions in `FROM`, and the columns that they give.

use super::query::OutputColumn;
use super::scope::{Column, Role, SourceId};
use super::value::Ty;
use super::{Rewriter, Rewritten};
use crate::catalog::{Function, types};
use crate::guard::syntax::tree::{Call, ColumnDefinition, Expr};
use crate::quote;

impl<'a> Rewriter<'a> {
    pub(super) fn function_rows(
        &mut self,
        calls: &'a [(Call, Vec<ColumnDefinition>)],
        ordinality: bool,
        (name, renamed): (&str, &[String]),
        has_alias: bool,
    ) -> Rewritten<(SourceId, Vec<Column>, String)> {
        // `unnest(a, b)` is short for `ROWS FROM (unnest(a), unnest(b))`.
        let each = calls.iter().flat_map(|(call, definitions)| {
            let is_split = call.name.name == "unnest"
                && call.name.schema.is_none()
                && call.arguments.len() > 1;
            let groups: Vec<_> = if is_split {
                call.arguments.chunks(1).collect()
            } else {
                vec![&call.arguments[..]]
            };
            groups
                .into_iter()
                .map(move |arguments| (call, arguments, definitions.as_slice()))
        });
        let each: Vec<_> = each.collect();
        let (mut parts, mut outputs) = (Vec::new(), Vec::new());
        for &(call, arguments, definitions) in &each {
            let scalar_name = if each.len() == 1 && has_alias {
                name
            } else {
                &call.name.name
            };
            let (sql, columns) = self.function_part(call, arguments, definitions, scalar_name)?;
            parts.push(sql);
            outputs.extend(columns);
        }
        let is_lone_unknown =
            matches!(outputs.as_slice(), [output] if output.role == Role::Rest) && !ordinality;
        if !renamed.is_empty() || !is_lone_unknown {
            // Each value is taken to be one column, which the alias's list then names.
            for output in outputs
                .iter_mut()
                .filter(|output| output.role == Role::Rest)
            {
                output.role = Role::Ordinary;
            }
        }
        outputs.extend(ordinality.then(|| OutputColumn::stored("ordinality", Ty::of(types::INT8))));
        if is_lone_unknown && renamed.len() > 1 {
            outputs.resize(renamed.len(), OutputColumn::stored("", Ty::Unknown));
        }
        self.add_functions(&parts, &outputs, ordinality, (name, renamed))
    }

    fn add_functions(
        &mut self,
        parts: &[String],
        outputs: &[OutputColumn],
        ordinality: bool,
        (name, renamed): (&str, &[String]),
    ) -> Rewritten<(SourceId, Vec<Column>, String)> {
        let alias = self.free_alias(name)?;
        let is_open = outputs.iter().any(|output| output.role == Role::Rest);
        // A scalar's column is named after the alias, which may not be the client's.
        let names: Vec<_> = self
            .named_outputs(outputs, renamed)?
            .iter()
            .map(|output| output.name.to_string())
            .collect();
        let (source, mut columns, list) =
            self.add_rows(outputs, alias.clone(), if is_open { &[] } else { &names })?;
        if is_open {
            // This is the scalar if it is one and the row if not, just as the bare name would be.
            columns.push(Column {
                role: Role::Among,
                ..Column::new(
                    name,
                    format!("COALESCE({alias}.*)"),
                    Ty::Unknown,
                    vec![source],
                )
            });
        }
        let ordinality = if ordinality { " WITH ORDINALITY" } else { "" };
        Ok((
            source,
            columns,
            format!(
                "ROWS FROM ({}){ordinality} AS {alias}{list}",
                parts.join(", ")
            ),
        ))
    }

    fn function_part(
        &mut self,
        call: &'a Call,
        arguments: &'a [Expr],
        definitions: &'a [ColumnDefinition],
        scalar_name: &str,
    ) -> Rewritten<(String, Vec<OutputColumn>)> {
        let called = self.called(call, arguments, true)?;
        if definitions.is_empty() {
            return Ok((
                called.value.sql,
                self.function_columns(&called.candidates, called.value.ty, scalar_name),
            ));
        }
        let (mut list, mut columns) = (Vec::new(), Vec::new());
        for (name, written) in definitions {
            let (sql, ty, _) = self.type_name(written)?;
            list.push(format!("{} {sql}", quote::identifier(name)));
            columns.push(OutputColumn::stored(name, ty));
        }
        Ok((
            format!("{} AS ({})", called.value.sql, list.join(", ")),
            columns,
        ))
    }

    fn function_columns(
        &self,
        candidates: &[&Function],
        result: Ty,
        scalar_name: &str,
    ) -> Vec<OutputColumn> {
        let names = |function: &Function| {
            function
                .outputs
                .iter()
                .map(|(name, _)| name.clone())
                .collect::<Vec<_>>()
        };
        let agreed = candidates
            .first()
            .filter(|first| candidates.iter().all(|other| names(other) == names(first)));
        let is_scalar = |function: &&Function| {
            self.relation_of(self.declared(function.result)).is_none()
                && self.declared(function.result) != Ty::Unknown
        };
        match (
            agreed.map_or(&[][..], |function| &function.outputs),
            self.relation_of(result),
        ) {
            (_, Some(relation)) => relation
                .columns
                .iter()
                .map(|it| OutputColumn::stored(&it.name, Ty::of_column(it)))
                .collect(),
            ([(name, _)], None) if !name.is_empty() => vec![OutputColumn::stored(name, result)],
            ([] | [_], None) if result != Ty::Unknown || candidates.iter().all(is_scalar) => {
                vec![OutputColumn::stored(scalar_name, result)]
            }
            ([] | [_], None) => vec![OutputColumn {
                role: Role::Rest,
                ..OutputColumn::stored(scalar_name, Ty::Unknown)
            }],
            (outputs, None) => {
                let column = |(index, (name, oid)): (usize, &(String, _))| {
                    let name = if name.is_empty() {
                        format!("column{}", index + 1)
                    } else {
                        name.clone()
                    };
                    OutputColumn::stored(
                        &name,
                        if candidates.len() == 1 {
                            self.declared(*oid)
                        } else {
                            Ty::Unknown
                        },
                    )
                };
                outputs.iter().enumerate().map(column).collect()
            }
        }
    }
}
