//! From sqlparser's tree to ours. No pattern here ends in `..`, so that a field which a later
//! sqlparser adds cannot go unnoticed, and whatever Postgres does not have is refused.

mod call;
mod from;
mod query;
mod write;

use sqlparser::ast;

use super::tree::{Expr, Qualified};
use super::{Grammar, Parsed, clauses};
use crate::error::SqlError;
use crate::guard::scan::Reader;

/// The error for syntax that sqlparser knows from another database.
pub fn foreign(what: &str) -> SqlError {
    SqlError::syntax(format!("syntax error in {what}"))
}

fn require(is_postgres: bool, what: &str) -> Parsed<()> {
    if is_postgres {
        Ok(())
    } else {
        Err(foreign(what))
    }
}

fn each<T, U>(
    items: impl IntoIterator<Item = T>,
    lower: impl FnMut(T) -> Parsed<U>,
) -> Parsed<Vec<U>> {
    items.into_iter().map(lower).collect()
}

/// Reads something that must take up all the tokens.
fn whole<'a, T>(
    mut reader: Reader<'a>,
    read: impl FnOnce(&mut Reader<'a>) -> Parsed<T>,
) -> Parsed<T> {
    let value = read(&mut reader)?;
    reader.expect_end()?;
    Ok(value)
}

impl Grammar {
    pub(super) fn optional(&self, expr: Option<&ast::Expr>) -> Parsed<Option<Expr>> {
        expr.map(|expr| self.expr(expr)).transpose()
    }

    fn exprs(&self, exprs: &[ast::Expr]) -> Parsed<Vec<Expr>> {
        each(exprs, |expr| self.expr(expr))
    }

    /// An expression that sqlparser was not shown.
    fn hidden_expr(&self, reader: Reader<'_>) -> Parsed<Expr> {
        self.parse(reader.range(), |hook| hook.expr())
    }

    fn name(&self, ident: &ast::Ident) -> Parsed<String> {
        whole(self.behind(ident.span), Reader::name)
    }

    /// The tokens of a name, which sqlparser got as one with all its dots.
    fn object(&self, name: &ast::ObjectName) -> Parsed<Reader<'_>> {
        match name.0.as_slice() {
            [ast::ObjectNamePart::Identifier(ident)] => Ok(self.behind(ident.span)),
            _ => Err(foreign("a name")),
        }
    }

    fn simple_name(&self, name: &ast::ObjectName) -> Parsed<String> {
        whole(self.object(name)?, Reader::name)
    }

    fn qualified(&self, name: &ast::ObjectName) -> Parsed<Qualified> {
        whole(self.object(name)?, clauses::qualified)
    }
}
