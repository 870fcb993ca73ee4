//! Makes sqlparser's tokens from ours, and bounds what it is given.
//!
//! Where sqlparser lacks a piece of Postgres's syntax, it gets something similar that it does
//! know, in which one token stands for the whole piece. `lower` reads the piece from our tokens.

use std::ops::Range;

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Word};

use super::{Grammar, Parsed, clauses, keywords, too_complex};
use crate::error::SqlError;
use crate::guard::scan::{Reader, TokenKind};

const MAX_NESTING: usize = 200;
const MAX_JOINS: usize = 1000;
const MAX_SET_OPERATIONS: usize = 5000;
/// sqlparser needs some hundreds of bytes for each. A row or list of plain values is one token.
const MAX_TOKENS: usize = 1_000_000;

/// The indexes of our tokens ride in the columns of sqlparser's locations.
fn span_of(range: Range<usize>) -> Span {
    Span::new(
        Location::new(1, range.start as u64),
        Location::new(1, range.end as u64),
    )
}

pub fn range_of(span: Span) -> Range<usize> {
    span.start.column as usize..span.end.column as usize
}

/// Pairs the brackets, and refuses nesting and chains that could exhaust a stack.
pub fn partners(mut reader: Reader<'_>) -> Parsed<Vec<usize>> {
    let mut partners = vec![0; reader.range().end];
    let (mut open, mut joins, mut set_operations) = (Vec::new(), 0, 0);
    while let Some(kind) = reader.kind() {
        match kind {
            TokenKind::Mark(b'(') => open.push((reader.position(), b')')),
            TokenKind::Mark(b'[') => open.push((reader.position(), b']')),
            TokenKind::Mark(mark @ (b')' | b']')) => {
                let opened = open.pop().filter(|(_, wanted)| *wanted == mark);
                partners[opened.ok_or_else(|| reader.unexpected())?.0] = reader.position();
            }
            TokenKind::Word => match keywords::lowered(&reader, &mut [0; 20]) {
                "join" => joins += 1,
                "union" | "intersect" | "except" => set_operations += 1,
                _ => {}
            },
            _ => {}
        }
        if open.len() > MAX_NESTING {
            return Err(too_complex(&format!(
                "nests brackets more than {MAX_NESTING} deep"
            )));
        } else if joins > MAX_JOINS {
            return Err(too_complex(&format!("has more than {MAX_JOINS} joins")));
        } else if set_operations > MAX_SET_OPERATIONS {
            return Err(too_complex(&format!(
                "has more than {MAX_SET_OPERATIONS} set operations"
            )));
        }
        reader.advance(1);
    }
    if open.is_empty() {
        Ok(partners)
    } else {
        Err(reader.unexpected())
    }
}

pub fn translate(grammar: &Grammar, range: Range<usize>) -> Parsed<Vec<TokenWithSpan>> {
    let reader = grammar.reader(range.clone());
    let mut pass = Pass {
        grammar,
        reader,
        out: Vec::new(),
    };
    while let Some(kind) = pass.reader.kind() {
        pass.step(kind)?;
        if pass.out.len() > MAX_TOKENS {
            return Err(SqlError::limit(format!(
                "a statement may have at most {MAX_TOKENS} tokens outside plain lists"
            )));
        }
    }
    pass.out.push(TokenWithSpan::new(
        Token::EOF,
        span_of(range.end..range.end),
    ));
    Ok(pass.out)
}

struct Pass<'a> {
    grammar: &'a Grammar,
    reader: Reader<'a>,
    out: Vec<TokenWithSpan>,
}

fn word(keyword: Keyword) -> Token {
    Token::Word(Word {
        value: String::new(),
        quote_style: None,
        keyword,
    })
}

fn name() -> Token {
    word(Keyword::NoKeyword)
}

/// A token that means nothing to sqlparser, so that only the hooks take it.
const OPAQUE: Token = Token::Char('?');

impl<'a> Pass<'a> {
    /// Gives sqlparser `tokens` in place of ours up to `end`.
    fn emit<const N: usize>(&mut self, tokens: [Token; N], end: usize) {
        let start = self.reader.position();
        self.out
            .extend(tokens.map(|token| TokenWithSpan::new(token, span_of(start..end))));
        self.reader.advance(end - start);
    }

    fn emit_one(&mut self, token: Token) {
        self.emit([token], self.reader.position() + 1);
    }

    fn follows(&self, choices: &[&str]) -> bool {
        let at = self.reader.position();
        at > 0 && self.reader.slice(at - 1..at).is_any(choices)
    }

    fn step(&mut self, kind: TokenKind) -> Parsed<()> {
        match kind {
            TokenKind::Word | TokenKind::QuotedName if self.follows(&["."]) => {
                self.emit_one(name())
            }
            TokenKind::Word | TokenKind::QuotedName => return self.word(),
            TokenKind::Mark(b'(') => self.bracket(),
            TokenKind::Mark(b')') => {
                self.emit_one(Token::RParen);
                clauses::traversals(&mut self.reader)?;
            }
            TokenKind::Mark(b',') => self.emit_one(Token::Comma),
            TokenKind::Arrow => self.emit_one(Token::RArrow),
            TokenKind::Operator if self.reader.is("*") => self.emit_one(Token::Mul),
            TokenKind::Operator if self.reader.is("=") => self.emit_one(Token::Eq),
            _ => self.emit_one(OPAQUE),
        }
        Ok(())
    }

    fn bracket(&mut self) {
        let inside = self.grammar.inside(&self.reader);
        let close = inside.range().end;
        if self.follows(&["values", "in", ","]) && clauses::is_plain_list(inside) {
            self.emit_one(Token::LParen);
            self.emit([Token::Placeholder(String::new())], close);
        } else if self.follows(&["over", "as"]) && clauses::exclusion(inside).is_some() {
            // The window's name becomes a stand-in for all of it.
            self.emit_one(Token::LParen);
            self.emit([name()], close);
        } else {
            self.emit_one(Token::LParen);
        }
    }

    fn word(&mut self) -> Parsed<()> {
        let class = keywords::classify(&self.reader);
        let end = self.end_of_reference();
        if end > self.reader.position() + 1 && !class.is_reserved {
            self.emit([name()], end);
        } else if self.follows(&["as"]) || !self.stand_in()? {
            self.emit_one(word(class.keyword));
        }
        Ok(())
    }

    /// Where a name ends, with the names, reverse steps, subscripts and `*` that follow it.
    fn end_of_reference(&self) -> usize {
        let mut reader = self.reader.ahead(1);
        loop {
            let next = reader.ahead(1);
            match reader.kind() {
                Some(TokenKind::Mark(b'[')) => reader = self.grammar.after(&reader),
                Some(TokenKind::Mark(b'.')) if next.is("(") => reader = self.grammar.after(&next),
                Some(TokenKind::Mark(b'.')) if next.is_name() || next.is("*") => reader.advance(2),
                _ => return reader.position(),
            }
        }
    }

    /// Replaces the syntax that starts at this word, if sqlparser lacks it.
    fn stand_in(&mut self) -> Parsed<bool> {
        let (here, grammar) = (self.reader, self.grammar);
        let next = here.position() + 1;
        match keywords::lowered(&here, &mut [0; 20]) {
            "table" => self.emit(
                [word(Keyword::SELECT), Token::Mul, word(Keyword::FROM)],
                next,
            ),
            "for" if clauses::starts_lock(here) => {
                let end = end_of(here, clauses::lock)?;
                self.emit(
                    [
                        word(Keyword::FOR),
                        word(Keyword::UPDATE),
                        word(Keyword::OF),
                        name(),
                    ],
                    end,
                );
            }
            "fetch" if here.is_any(&["fetch first", "fetch next"]) => {
                let end = end_of(here, clauses::fetch)?;
                self.emit(
                    [word(Keyword::FETCH), Token::Placeholder(String::new())],
                    end,
                );
            }
            "tablesample" => {
                let end = end_of(here, clauses::sample)?;
                self.emit(
                    [
                        word(Keyword::TABLESAMPLE),
                        Token::LParen,
                        name(),
                        Token::RParen,
                    ],
                    end,
                );
            }
            "rows" if self.starts_rows_from() => {
                self.emit(
                    [name(), Token::LParen, Token::RParen],
                    grammar.after(&here.ahead(2)).position(),
                );
            }
            "conflict" if self.follows(&["on"]) && here.is("conflict (") => {
                self.emit_one(word(Keyword::CONFLICT));
                self.emit(
                    [Token::LParen, name(), Token::RParen],
                    grammar.after(&here.ahead(1)).position(),
                );
            }
            word @ ("xmltable" | "json_table" | "xmlroot" | "treat" | "json_arrayagg"
            | "json_objectagg")
                if here.ahead(1).is("(") =>
            {
                return Err(here.locate(SqlError::unsupported(format!(
                    "{} is not supported",
                    word.to_uppercase()
                ))));
            }
            "all" if self.follows(&["by"]) => self.reader.advance(1),
            "distinct" if self.follows(&["by"]) => self.emit([name(), Token::Comma], next),
            "using" if clauses::starts_operator(here.ahead(1)) => {
                self.emit([OPAQUE], end_of(here.ahead(1), clauses::operator)?);
            }
            "as" if self.follows(&[")"]) && starts_definitions(here.ahead(1)) => {
                self.emit([word(Keyword::AS), name()], next);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn starts_rows_from(&self) -> bool {
        let mut call = self.reader.ahead(3);
        self.reader.is("rows from (")
            && self.follows(&["from", "join", "lateral", ",", "(", "using"])
            && !self.grammar.is_query(call)
            && call.dotted_name().is_ok()
            && call.is("(")
    }
}

/// `(name type, …)`, as opposed to the query of a `WITH` entry.
fn starts_definitions(reader: Reader<'_>) -> bool {
    let first = reader.ahead(1);
    let verbs = [
        "select", "with", "table", "insert", "update", "delete", "merge",
    ];
    reader.is("(") && first.is_name() && !first.is_any(&verbs) && reader.ahead(2).is_name()
}

fn end_of<'a, T>(
    mut reader: Reader<'a>,
    read: impl FnOnce(&mut Reader<'a>) -> Parsed<T>,
) -> Parsed<usize> {
    read(&mut reader)?;
    Ok(reader.position())
}

impl Grammar {
    /// What is between the bracket that `reader` is at and its partner.
    pub(super) fn inside<'a>(&self, reader: &Reader<'a>) -> Reader<'a> {
        reader.slice(reader.position() + 1..self.partners[reader.position()])
    }

    /// What follows the partner of the bracket that `reader` is at.
    pub(super) fn after<'a>(&self, reader: &Reader<'a>) -> Reader<'a> {
        reader.slice(self.partners[reader.position()] + 1..reader.range().end)
    }

    /// Whether the inside of a bracket is a query, and not an expression that starts with one.
    pub(super) fn is_query(&self, inside: Reader<'_>) -> bool {
        if !inside.is("(") {
            return inside.is_any(&["select", "with", "values (", "table"]);
        }
        let rest = self.after(&inside);
        let goes_on = [
            ")",
            "union",
            "intersect",
            "except",
            "order",
            "limit",
            "offset",
            "fetch",
            "for",
        ];
        (rest.remaining() == 0 || rest.is_any(&goes_on)) && self.is_query(self.inside(&inside))
    }
}
