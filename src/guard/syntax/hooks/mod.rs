//! The dialect: where sqlparser hands over to Postgres's own rules.

mod document;
mod infix;
mod prefix;
mod special;

use sqlparser::ast;
use sqlparser::dialect::Dialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Span, Token};

use super::tree::{Expr, Query, TypeName};
use super::{Grammar, Parsed, keywords, tokens, too_complex, types};
use crate::error::SqlError;
use crate::guard::scan::Reader;

/// How deep an expression's tree may be. A chain of `AND` or of `OR` counts once.
const MAX_DEPTH: usize = 1500;

/// The parser, seen through our own tokens.
pub struct Hook<'a, 'p> {
    pub grammar: &'a Grammar,
    pub parser: &'a mut Parser<'p>,
}

impl<'a> Hook<'a, '_> {
    /// Our tokens from the parser's position on.
    pub fn here(&self) -> Reader<'a> {
        self.grammar.ahead_of(self.parser)
    }

    /// Reads from our tokens, and moves the parser past what was read.
    pub fn read<T>(&mut self, read: impl FnOnce(&mut Reader<'a>) -> Parsed<T>) -> Parsed<T> {
        let mut reader = self.here();
        let value = read(&mut reader)?;
        while !self.at_end() && self.here().position() < reader.position() {
            self.parser.advance_token();
        }
        if self.here().position() == reader.position() {
            Ok(value)
        } else {
            Err(reader.unexpected())
        }
    }

    pub fn eat(&mut self, words: &str) -> Parsed<bool> {
        self.read(|reader| Ok(reader.eat(words)))
    }

    pub fn eat_any(&mut self, choices: &[&'static str]) -> Parsed<Option<&'static str>> {
        self.read(|reader| Ok(reader.eat_any(choices)))
    }

    pub fn expect(&mut self, words: &str) -> Parsed<()> {
        self.read(|reader| reader.expect(words))
    }

    pub fn at_end(&self) -> bool {
        self.parser.peek_token_ref().token == Token::EOF
    }

    pub fn expect_end(&self) -> Parsed<()> {
        if self.at_end() {
            Ok(())
        } else {
            Err(self.here().unexpected())
        }
    }

    /// Lets sqlparser read something.
    pub fn run<T>(
        &mut self,
        parse: impl FnOnce(&mut Parser<'_>) -> Result<T, ParserError>,
    ) -> Parsed<T> {
        parse(self.parser).map_err(|error| self.grammar.error(&error))
    }

    pub fn expr(&mut self) -> Parsed<Expr> {
        self.tighter_than(0)
    }

    fn tighter_than(&mut self, precedence: u8) -> Parsed<Expr> {
        let parsed = self.run(|parser| parser.parse_subexpr(precedence))?;
        self.grammar.expr(&parsed)
    }

    /// An expression, if these words come before it.
    fn expr_after(&mut self, words: &str) -> Parsed<Option<Expr>> {
        self.eat(words)?.then(|| self.expr()).transpose()
    }

    pub fn separated<T>(&mut self, mut item: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",")? {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn list(&mut self) -> Parsed<Vec<Expr>> {
        match self.plain_list()? {
            Some(values) => Ok(values),
            None => self.separated(Self::expr),
        }
    }

    pub fn bracketed<T>(&mut self, inside: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        self.expect("(")?;
        let value = inside(self)?;
        self.expect(")")?;
        Ok(value)
    }

    pub fn query(&mut self) -> Parsed<Query> {
        let parsed = self.run(|parser| parser.parse_query())?;
        self.grammar.query(*parsed)
    }

    /// A query in brackets, if that is next.
    fn subquery(&mut self) -> Parsed<Option<Box<Query>>> {
        let here = self.here();
        let found = here.is("(") && self.grammar.is_query(self.grammar.inside(&here));
        found
            .then(|| self.bracketed(Self::query).map(Box::new))
            .transpose()
    }
}

impl Grammar {
    fn ahead_of(&self, parser: &Parser<'_>) -> Reader<'_> {
        let (span, end) = (parser.peek_token_ref().span, self.partners.len());
        self.reader(if span == Span::empty() {
            end..end
        } else {
            tokens::range_of(span).start..end
        })
    }

    /// Runs a hook, and gives sqlparser a placeholder for the expression that it read.
    fn hook(
        &self,
        parser: &mut Parser<'_>,
        read: impl FnOnce(&mut Hook<'_, '_>) -> Parsed<Expr>,
    ) -> Result<ast::Expr, ParserError> {
        let Some(fuel) = self.fuel.get().checked_sub(1) else {
            return Err(self.fail(too_complex("nests joins and subqueries too deeply")));
        };
        self.fuel.set(fuel);
        let outer = self.depth.replace(0);
        let expr = read(&mut Hook {
            grammar: self,
            parser,
        })
        .map_err(|error| self.fail(error))?;
        let depth = self.depth.replace(outer) + 1;
        if depth > MAX_DEPTH {
            return Err(self.fail(too_complex(&format!(
                "has an expression more than {MAX_DEPTH} deep"
            ))));
        }
        let mut stash = self.stash.borrow_mut();
        let number = Location::new(0, stash.len() as u64);
        stash.push(Some((expr, depth)));
        Ok(ast::Expr::Value(
            ast::Value::Null.with_span(Span::new(number, number)),
        ))
    }

    /// This is the one error that sqlparser never swallows to try another reading.
    fn fail(&self, error: SqlError) -> ParserError {
        self.failure.replace(Some(error));
        ParserError::RecursionLimitExceeded
    }

    /// The expression that a placeholder stands for.
    pub(super) fn expr(&self, placeholder: &ast::Expr) -> Parsed<Expr> {
        let stashed = match placeholder {
            ast::Expr::Value(ast::ValueWithSpan {
                value: ast::Value::Null,
                span,
            }) => self
                .stash
                .borrow_mut()
                .get_mut(span.start.column as usize)
                .and_then(Option::take),
            _ => None,
        };
        let (expr, depth) = stashed.ok_or_else(|| super::lower::foreign("expression"))?;
        self.depth.set(self.depth.get().max(depth));
        Ok(expr)
    }

    pub(super) fn type_name(&self, placeholder: &ast::DataType) -> Parsed<TypeName> {
        let stashed = match placeholder {
            ast::DataType::FixedString(number) => self
                .types
                .borrow_mut()
                .get_mut(*number as usize)
                .and_then(Option::take),
            _ => None,
        };
        stashed.ok_or_else(|| super::lower::foreign("type"))
    }

    fn last_word(&self, parser: &Parser<'_>) -> keywords::Word {
        keywords::classify(&self.behind(parser.get_current_token().span))
    }
}

impl Dialect for Grammar {
    fn is_identifier_start(&self, _: char) -> bool {
        false
    }

    fn is_identifier_part(&self, _: char) -> bool {
        false
    }

    fn parse_prefix(&self, parser: &mut Parser<'_>) -> Option<Result<ast::Expr, ParserError>> {
        // These two stand in for clauses, and `lower` knows them by their place.
        let here = self.ahead_of(parser);
        let is_name = matches!(&parser.peek_token_ref().token, Token::Word(word) if word.keyword == Keyword::NoKeyword);
        if is_name && here.is_any(&["tablesample", "distinct"]) {
            return Some(parser.parse_identifier().map(ast::Expr::Identifier));
        }
        Some(self.hook(parser, |hook| hook.prefix()))
    }

    fn get_next_precedence(&self, parser: &Parser<'_>) -> Option<Result<u8, ParserError>> {
        let at_end = parser.peek_token_ref().token == Token::EOF;
        Some(Ok(if at_end {
            0
        } else {
            infix::precedence(self.ahead_of(parser))
        }))
    }

    fn parse_infix(
        &self,
        parser: &mut Parser<'_>,
        left: &ast::Expr,
        precedence: u8,
    ) -> Option<Result<ast::Expr, ParserError>> {
        Some(self.hook(parser, |hook| hook.infix(self.expr(left)?, precedence)))
    }

    fn parse_data_type(
        &self,
        parser: &mut Parser<'_>,
    ) -> Option<Result<ast::DataType, ParserError>> {
        let Ok(parsed) = (Hook {
            grammar: self,
            parser,
        })
        .read(types::type_name) else {
            return Some(parser.expected_ref("a type", parser.peek_token_ref()));
        };
        let mut types = self.types.borrow_mut();
        types.push(Some(parsed));
        Some(Ok(ast::DataType::FixedString(types.len() as u64 - 1)))
    }

    fn is_select_item_alias(&self, explicit: bool, _: &Keyword, parser: &mut Parser<'_>) -> bool {
        explicit || self.last_word(parser).is_bare_label
    }

    fn is_table_factor(&self, keyword: &Keyword, parser: &mut Parser<'_>) -> bool {
        *keyword == Keyword::NoKeyword || !self.last_word(parser).is_reserved
    }

    fn is_table_factor_alias(
        &self,
        explicit: bool,
        keyword: &Keyword,
        parser: &mut Parser<'_>,
    ) -> bool {
        let is_unnamed = explicit && *keyword == Keyword::NoKeyword;
        is_unnamed
            || (self.last_word(parser).names_column && (explicit || *keyword != Keyword::SET))
    }

    fn supports_cross_join_constraint(&self) -> bool {
        true
    }

    fn supports_cte_materialization(&self) -> bool {
        true
    }

    fn supports_empty_projections(&self) -> bool {
        true
    }

    fn supports_filter_during_aggregation(&self) -> bool {
        true
    }

    fn supports_insert_table_alias(&self) -> bool {
        true
    }

    fn supports_left_associative_joins_without_parens(&self) -> bool {
        false
    }

    fn supports_table_inheritance_markers(&self) -> bool {
        true
    }
}
