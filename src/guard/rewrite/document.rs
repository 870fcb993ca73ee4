//! The XML and JSON functions that are a part of Postgres's grammar, and so have no schema.

use super::value::{Ty, Value};
use super::{Rewriter, Rewritten};
use crate::guard::syntax::tree::{Call, Expr, Part};
use crate::quote;

/// From these versions on, the name is a keyword. Before, it could be anyone's function.
const JSON_KEYWORDS: [(&str, u32); 6] = [
    ("json_array", 160_000),
    ("json_exists", 170_000),
    ("json_query", 170_000),
    ("json_scalar", 170_000),
    ("json_serialize", 170_000),
    ("json_value", 170_000),
];

impl<'a> Rewriter<'a> {
    pub(super) fn document(&mut self, name: &str, parts: &'a [Part]) -> Rewritten<Value> {
        self.hazard();
        let mut words = Vec::new();
        for (index, part) in parts.iter().enumerate() {
            words.push(match part {
                Part::Words(words) => words.to_uppercase(),
                Part::Label(label) => quote::identifier(label),
                Part::Type(written) => self.converted_to(written)?,
                Part::Value(expr) => {
                    // These name an element after its column, which a mask would hide.
                    let takes_name = matches!(
                        (name, expr),
                        ("xmlattributes" | "xmlforest", Expr::Reference(_))
                    );
                    match self.expr(expr)? {
                        value
                            if takes_name
                                && !matches!(parts.get(index + 1), Some(Part::Words("as"))) =>
                        {
                            format!(
                                "{} AS {}",
                                value.sql,
                                quote::identifier(&value.label.name())
                            )
                        }
                        value => value.sql,
                    }
                }
            });
        }
        Ok(Value::new(
            format!("{}({})", name.to_uppercase(), words.join(" ")),
            Ty::Unknown,
        )
        .named(name))
    }

    /// A call with plain arguments whose name is a keyword in this version of Postgres.
    pub(super) fn json_keyword(&mut self, call: &'a Call) -> Rewritten<Option<Value>> {
        let is_keyword = |(name, since): &&(&str, u32)| {
            *name == call.name.name && self.setting.catalog.server_version >= *since
        };
        let Some((name, _)) = JSON_KEYWORDS
            .iter()
            .find(is_keyword)
            .filter(|_| call.name.schema.is_none() && call.is_plain())
        else {
            return Ok(None);
        };
        self.hazard();
        let sql = format!(
            "{}({})",
            name.to_uppercase(),
            self.sql_of(&call.arguments)?.join(", ")
        );
        Ok(Some(Value::new(sql, Ty::Unknown).named(name)))
    }
}
