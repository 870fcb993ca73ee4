//! What an expression can start with.

use sqlparser::ast;
use sqlparser::tokenizer::Token;

use super::{Hook, infix};
use crate::guard::scan::{Class, Reader, TokenKind};
use crate::guard::syntax::tree::{
    Access, Case, Expr, Form, Qualified, Reference, Sublink, TypeName,
};
use crate::guard::syntax::{Author, Parsed, clauses, keywords, types};

impl Hook<'_, '_> {
    pub fn prefix(&mut self) -> Parsed<Expr> {
        let here = self.here();
        if self.at_end() {
            return Err(here.unexpected());
        } else if let Some(values) = self.plain_list()? {
            return Ok(Expr::Values(values));
        } else if let Some(value) = self.read(clauses::plain_value)? {
            return if matches!(value, Expr::Parameter(_)) {
                self.indirect(value)
            } else {
                Ok(value)
            };
        }
        match here.kind() {
            _ if clauses::starts_operator(here) => self.prefix_operator(),
            Some(TokenKind::Mark(b'(')) => self.in_brackets(),
            Some(TokenKind::Mark(b':')) if self.grammar.author == Author::Policy => {
                self.user_value()
            }
            Some(TokenKind::National) => self.read(|reader| {
                reader.advance(1);
                let slot = reader
                    .literal(&[Class::Text])
                    .ok_or_else(|| reader.unexpected())?;
                Ok(Expr::Literal(Class::Text, slot)
                    .cast(TypeName::plain(Qualified::built_in("bpchar"))))
            }),
            _ if here.is_name() => self.named(),
            _ => Err(here.unexpected()),
        }
    }

    /// The values that one token stands for, if it is next.
    pub(super) fn plain_list(&mut self) -> Parsed<Option<Vec<Expr>>> {
        let token = self.parser.peek_token_ref();
        let Token::Placeholder(_) = token.token else {
            return Ok(None);
        };
        let value = |reader: &mut Reader<'_>| {
            clauses::plain_value(reader)?.ok_or_else(|| reader.unexpected())
        };
        let values = self.grammar.behind(token.span).separated(",", value)?;
        self.parser.advance_token();
        Ok(Some(values))
    }

    fn prefix_operator(&mut self) -> Parsed<Expr> {
        let here = self.here();
        let level = match infix::precedence(here) {
            _ if here.is_any(&["+", "-"]) => infix::SIGN,
            infix::OTHER => infix::OTHER,
            _ => return Err(here.unexpected()),
        };
        let operator = Box::new(self.read(clauses::operator)?);
        Ok(Expr::Operator {
            operator,
            left: None,
            right: Box::new(self.tighter_than(level)?),
        })
    }

    /// `:name`. The name keeps its case, as the keys of a policy do.
    fn user_value(&mut self) -> Parsed<Expr> {
        self.read(|reader| {
            reader.expect(":")?;
            let written =
                (reader.kind() == Some(TokenKind::Word)).then(|| reader.text().to_owned());
            let folded = reader.name()?;
            Ok(Expr::UserValue(written.unwrap_or(folded)))
        })
    }

    fn in_brackets(&mut self) -> Parsed<Expr> {
        if self.eat("( )")? {
            return Ok(Expr::Form(Form::List, Vec::new()));
        }
        let inner = match self.subquery()? {
            Some(query) => Expr::Subquery(Sublink::Scalar, query),
            None => match self.bracketed(Self::list)? {
                mut list if list.len() == 1 => list.remove(0),
                list => return Ok(Expr::Form(Form::List, list)),
            },
        };
        self.indirect(inner)
    }

    fn indirect(&mut self, base: Expr) -> Parsed<Expr> {
        let accesses = self.accesses()?;
        Ok(if accesses.is_empty() {
            base
        } else {
            Expr::Indirect(Box::new(base), accesses)
        })
    }

    /// Any number of `.field`, `.*`, `[index]` and `[from:to]`.
    pub fn accesses(&mut self) -> Parsed<Vec<Access>> {
        let mut accesses = Vec::new();
        while !self.at_end() && self.here().is_any(&[".", "["]) {
            accesses.push(match self.eat_any(&[". *", ".", "["])? {
                Some(". *") => Access::Star,
                Some(".") => Access::Field(self.read(Reader::name)?),
                _ => self.subscript()?,
            });
        }
        Ok(accesses)
    }

    fn subscript(&mut self) -> Parsed<Access> {
        let from = (!self.here().is(":")).then(|| self.expr()).transpose()?;
        let access = match (self.eat(":")?, from) {
            (false, Some(index)) => Access::Index(index),
            (_, from) => Access::Slice(
                from,
                (!self.here().is("]")).then(|| self.expr()).transpose()?,
            ),
        };
        self.expect("]")?;
        Ok(access)
    }

    fn named(&mut self) -> Parsed<Expr> {
        let mut name = self.grammar.behind(self.parser.peek_token_ref().span);
        if name.remaining() == 1
            && let Some(expr) = self.keyword()?
        {
            return Ok(expr);
        } else if let Some(literal) = self.read(types::typed_literal)? {
            return Ok(literal);
        }
        let (class, is_call) = (
            keywords::classify(&name),
            self.here().ahead(name.remaining()).is("("),
        );
        if class.is_reserved || !(class.names_column || is_call) {
            return Err(name.unexpected());
        } else if is_call {
            return self.call();
        }
        self.parser.advance_token();
        let offset = name.offset();
        let (steps, star) = clauses::steps(&mut name)?;
        let reference = Expr::Reference(Reference {
            steps,
            star,
            offset,
        });
        if name.remaining() == 0 {
            return Ok(reference);
        }
        self.grammar
            .parse(name.range(), |hook| hook.indirect(reference))
    }

    pub(super) fn call(&mut self) -> Parsed<Expr> {
        let parsed = self.run(|parser| {
            parser
                .parse_object_name(false)
                .and_then(|name| parser.parse_function(name))
        })?;
        Ok(Expr::Call(Box::new(self.grammar.call(parsed)?)))
    }

    /// An expression that starts with a keyword, if one is next.
    fn keyword(&mut self) -> Parsed<Option<Expr>> {
        let here = self.here();
        let mut buffer = [0; 20];
        let word = keywords::lowered(&here, &mut buffer);
        let opening = match word {
            "not" | "variadic" | "case" | "array" => word,
            "exists" if here.is("exists (") => word,
            "current" if here.is("current of") => "current of",
            _ => return self.special(word),
        };
        self.expect(opening)?;
        Ok(Some(match word {
            "not" => Expr::Not(Box::new(self.tighter_than(infix::NOT)?)),
            "variadic" => Expr::Variadic(Box::new(self.expr()?)),
            "case" => self.case()?,
            "current" => Expr::CurrentOf(self.read(Reader::name)?),
            "array" if self.here().is("[") => self.array()?,
            _ => {
                let query = self.subquery()?.ok_or_else(|| self.here().unexpected())?;
                Expr::Subquery(
                    if word == "array" {
                        Sublink::Array
                    } else {
                        Sublink::Exists
                    },
                    query,
                )
            }
        }))
    }

    fn array(&mut self) -> Parsed<Expr> {
        self.expect("[")?;
        let elements = match self.here().text() {
            "]" => Vec::new(),
            "[" => self.separated(Self::array)?,
            _ => self.list()?,
        };
        self.expect("]")?;
        Ok(Expr::Form(Form::Array, elements))
    }

    fn case(&mut self) -> Parsed<Expr> {
        let ast::Expr::Case {
            case_token: _,
            end_token: _,
            operand,
            conditions,
            else_result,
        } = self.run(|parser| parser.parse_case_expr())?
        else {
            return Err(self.here().unexpected());
        };
        let grammar = self.grammar;
        let branch = |when: &ast::CaseWhen| {
            Ok((grammar.expr(&when.condition)?, grammar.expr(&when.result)?))
        };
        Ok(Expr::Case(Box::new(Case {
            operand: grammar.optional(operand.as_deref())?,
            branches: conditions.iter().map(branch).collect::<Parsed<_>>()?,
            otherwise: grammar.optional(else_result.as_deref())?,
        })))
    }
}
