//! Functions with a syntax of their own. Most become the call that Postgres makes of them.

use super::{Hook, infix};
use crate::guard::scan::Reader;
use crate::guard::syntax::tree::{Expr, Form, Qualified, TypeName};
use crate::guard::syntax::{Parsed, types};

/// What may follow `IS` to test a document. Longer spellings come first.
pub const DOCUMENT_TESTS: [&str; 6] = [
    "document",
    "json value",
    "json array",
    "json object",
    "json scalar",
    "json",
];

const CLOCKS: [&str; 4] = [
    "current_timestamp",
    "current_time",
    "localtimestamp",
    "localtime",
];
const CONSTANTS: [&str; 7] = [
    "current_date",
    "current_user",
    "current_role",
    "session_user",
    "user",
    "current_catalog",
    "current_schema",
];

const FORMS: [(&str, Form); 7] = [
    ("row", Form::Row),
    ("coalesce", Form::Coalesce),
    ("nullif", Form::NullIf),
    ("greatest", Form::Greatest),
    ("least", Form::Least),
    ("grouping", Form::Grouping),
    ("merge_action", Form::MergeAction),
];

impl Hook<'_, '_> {
    /// The special function that starts with `word`, if there is one.
    pub(super) fn special(&mut self, word: &str) -> Parsed<Option<Expr>> {
        let here = self.here();
        let is_call = here.ahead(1).is("(");
        if let Some(clock) = CLOCKS.iter().find(|it| **it == word) {
            self.expect(word)?;
            let precision = is_call.then(|| self.bracketed(Self::expr)).transpose()?;
            return Ok(Some(Expr::Keyword(clock, precision.map(Box::new))));
        } else if let Some(constant) = CONSTANTS.iter().find(|it| **it == word && !is_call) {
            self.expect(word)?;
            return Ok(Some(Expr::Keyword(constant, None)));
        } else if word == "grouping" && self.eat("grouping sets")? {
            return Ok(Some(Expr::Form(
                Form::GroupingSets,
                self.bracketed(Self::list)?,
            )));
        } else if word == "collation" && self.eat("collation for")? {
            return Ok(Some(Expr::built_in(
                "pg_collation_for",
                vec![self.bracketed(Self::expr)?],
            )));
        } else if !is_call {
            return Ok(None);
        } else if let Some((_, form)) = FORMS.iter().find(|(name, _)| *name == word) {
            self.expect(word)?;
            let arguments = if self.eat("( )")? {
                Vec::new()
            } else {
                self.bracketed(Self::list)?
            };
            return Ok(Some(Expr::Form(*form, arguments)));
        }
        let inside = match word {
            "cast" => Self::cast,
            "extract" => Self::extract,
            "position" => Self::position,
            "trim" => Self::trim,
            "normalize" => Self::normalize,
            "substring" if self.has_word(&["from", "for", "similar"]) => Self::substring,
            "overlay" if self.has_word(&["placing"]) => Self::overlay,
            _ => return self.document(word),
        };
        self.expect(word)?;
        self.bracketed(inside).map(Some)
    }

    /// Whether one of the words is between the next call's own brackets.
    pub(super) fn has_word(&self, words: &[&str]) -> bool {
        let mut inside = self.grammar.inside(&self.here().ahead(1));
        while inside.remaining() > 0 && !inside.is_any(words) {
            inside = if inside.is_any(&["(", "["]) {
                self.grammar.after(&inside)
            } else {
                inside.ahead(1)
            };
        }
        inside.remaining() > 0
    }

    fn required_after(&mut self, words: &str) -> Parsed<Expr> {
        self.expect(words)?;
        self.expr()
    }

    fn cast(&mut self) -> Parsed<Expr> {
        let operand = self.expr()?;
        self.expect("as")?;
        Ok(operand.cast(self.read(types::type_name)?))
    }

    fn extract(&mut self) -> Parsed<Expr> {
        let field = if self.here().is_name() {
            Expr::Implied(self.read(Reader::name)?)
        } else {
            self.expr()?
        };
        Ok(Expr::built_in(
            "extract",
            vec![field, self.required_after("from")?],
        ))
    }

    fn position(&mut self) -> Parsed<Expr> {
        let needle = self.tighter_than(infix::LIKE)?;
        Ok(Expr::built_in(
            "position",
            vec![self.required_after("in")?, needle],
        ))
    }

    fn trim(&mut self) -> Parsed<Expr> {
        let name = match self.eat_any(&["both", "leading", "trailing"])? {
            Some("leading") => "ltrim",
            Some("trailing") => "rtrim",
            _ => "btrim",
        };
        self.eat("from")?;
        let mut arguments = self.list()?;
        if self.eat("from")? {
            arguments.splice(..0, self.list()?);
        }
        Ok(Expr::built_in(name, arguments))
    }

    fn normalize(&mut self) -> Parsed<Expr> {
        let mut arguments = vec![self.expr()?];
        if self.eat(",")? {
            arguments.push(
                self.normal_form()?
                    .ok_or_else(|| self.here().unexpected())?,
            );
        }
        Ok(Expr::built_in("normalize", arguments))
    }

    pub(super) fn normal_form(&mut self) -> Parsed<Option<Expr>> {
        Ok(self
            .eat_any(&["nfc", "nfd", "nfkc", "nfkd"])?
            .map(|form| Expr::Implied(form.to_uppercase())))
    }

    fn substring(&mut self) -> Parsed<Expr> {
        let text = self.expr()?;
        if let Some(pattern) = self.expr_after("similar")? {
            return Ok(Expr::built_in(
                "substring",
                vec![text, pattern, self.required_after("escape")?],
            ));
        }
        let (early_length, start) = (self.expr_after("for")?, self.expr_after("from")?);
        let length = if early_length.is_some() {
            early_length
        } else {
            self.expr_after("for")?
        };
        let integer = |value: Expr| value.cast(TypeName::plain(Qualified::built_in("int4")));
        let (start, length) = match start {
            Some(start) => (start, length),
            None => (integer(Expr::Implied("1".to_owned())), length.map(integer)),
        };
        Ok(Expr::built_in(
            "substring",
            [text, start].into_iter().chain(length).collect(),
        ))
    }

    fn overlay(&mut self) -> Parsed<Expr> {
        let required = [
            self.expr()?,
            self.required_after("placing")?,
            self.required_after("from")?,
        ];
        Ok(Expr::built_in(
            "overlay",
            required
                .into_iter()
                .chain(self.expr_after("for")?)
                .collect(),
        ))
    }
}
