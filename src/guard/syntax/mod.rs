//! From tokens to a tree, by way of sqlparser.
//!
//! sqlparser reads the structure of statements, calls and windows. It sees no text: each token
//! that it gets stands for a run of ours (`tokens`), and only Postgres's keywords are keywords.
//! Operators, names and types are read by its dialect hooks (`hooks`), with Postgres's precedence.
//! `lower` turns its tree into ours, and refuses whatever Postgres does not have.

mod clauses;
mod hooks;
mod keywords;
mod lower;
mod tokens;
pub mod tree;
mod types;

use std::cell::{Cell, RefCell};
use std::ops::Range;

use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Span, TokenWithSpan};

pub use clauses::qualified;
pub use types::type_name;

use super::scan::{Reader, Token};
use crate::error::{SqlError, SqlState};
use hooks::Hook;
use tree::{Expr, Query, TypeName};

/// How deep the parser may recurse. It counts queries, expressions and entries of `FROM`.
const MAX_RECURSION: usize = 500;

type Parsed<T> = Result<T, SqlError>;

/// Who wrote a text. Only a policy may use `:user` and the like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    Client,
    Policy,
}

/// Reads all of `reader` as a statement that reads or writes rows.
pub fn query(reader: Reader<'_>, author: Author) -> Parsed<Query> {
    Grammar::new(reader, author)?.parse(reader.range(), |hook| hook.query())
}

/// Reads all of `reader` as expressions with commas between them.
pub fn expressions(reader: Reader<'_>, author: Author) -> Parsed<Vec<Expr>> {
    Grammar::new(reader, author)?.parse(reader.range(), |hook| hook.list())
}

/// Reads all of `reader` as one expression.
pub fn expression(reader: Reader<'_>, author: Author) -> Parsed<Expr> {
    Grammar::new(reader, author)?.parse(reader.range(), |hook| hook.expr())
}

/// The dialect for one statement. sqlparser wants it to borrow nothing, so it has its own copy.
#[derive(Debug)]
struct Grammar {
    sql: String,
    tokens: Vec<Token>,
    /// For each opening bracket, the index of its partner.
    partners: Vec<usize>,
    author: Author,
    /// What the hooks have read, with its depth, while sqlparser's tree holds only its number.
    stash: RefCell<Vec<Option<(Expr, usize)>>>,
    types: RefCell<Vec<Option<TypeName>>>,
    /// The greatest depth among the parts of the expression that is being read.
    depth: Cell<usize>,
    /// Calls of hooks that remain. It keeps the parser's backtracking linear.
    fuel: Cell<usize>,
    /// The error of a hook, which sqlparser's own type cannot carry.
    failure: RefCell<Option<SqlError>>,
}

impl Grammar {
    fn new(reader: Reader<'_>, author: Author) -> Parsed<Self> {
        let (sql, tokens) = reader.statement();
        Ok(Self {
            sql: sql.to_owned(),
            tokens: tokens.to_vec(),
            partners: tokens::partners(reader)?,
            author,
            stash: RefCell::default(),
            types: RefCell::default(),
            depth: Cell::new(0),
            fuel: Cell::new(tokens.len() * 4 + 10_000),
            failure: RefCell::default(),
        })
    }

    fn reader(&self, range: Range<usize>) -> Reader<'_> {
        Reader::new(&self.sql, &self.tokens).slice(range)
    }

    /// Our tokens for one of sqlparser's.
    fn behind(&self, span: Span) -> Reader<'_> {
        self.reader(tokens::range_of(span))
    }

    /// Runs a parser of its own over a run of tokens, all of which `read` must use.
    fn parse<T>(
        &self,
        range: Range<usize>,
        read: impl FnOnce(&mut Hook<'_, '_>) -> Parsed<T>,
    ) -> Parsed<T> {
        self.parse_tokens(tokens::translate(self, range)?, read)
    }

    /// As [`Self::parse`], with a closing bracket after the tokens.
    fn parse_closed<T>(
        &self,
        range: Range<usize>,
        read: impl FnOnce(&mut Hook<'_, '_>) -> Parsed<T>,
    ) -> Parsed<T> {
        let mut tokens = tokens::translate(self, range)?;
        if let Some(end) = tokens.last_mut() {
            end.token = sqlparser::tokenizer::Token::RParen;
        }
        self.parse_tokens(tokens, read)
    }

    fn parse_tokens<T>(
        &self,
        tokens: Vec<TokenWithSpan>,
        read: impl FnOnce(&mut Hook<'_, '_>) -> Parsed<T>,
    ) -> Parsed<T> {
        let mut parser = Parser::new(self)
            .with_recursion_limit(MAX_RECURSION)
            .with_tokens_with_locations(tokens);
        let mut hook = Hook {
            grammar: self,
            parser: &mut parser,
        };
        let parsed = read(&mut hook)?;
        hook.expect_end()?;
        Ok(parsed)
    }

    /// Says in Postgres's words what the parser stopped at.
    fn error(&self, error: &ParserError) -> SqlError {
        let (ParserError::ParserError(message) | ParserError::TokenizerError(message)) = error
        else {
            return self
                .failure
                .take()
                .unwrap_or_else(|| too_complex("is nested too deeply"));
        };
        let column = message
            .rsplit_once("Column: ")
            .and_then(|(_, column)| column.parse().ok());
        let end = self.tokens.len();
        self.reader(column.unwrap_or(end)..end).unexpected()
    }
}

pub fn too_complex(what: &str) -> SqlError {
    SqlError::new(
        SqlState::STATEMENT_TOO_COMPLEX,
        format!("the statement {what}"),
    )
}
