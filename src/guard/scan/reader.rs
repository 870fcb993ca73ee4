//! The tokens of one statement, and a cursor for the grammars that are read straight from them.

use std::ops::Range;

use super::{Class, Lexer, MAX_NAME_BYTES, Token, TokenKind, decode, located, truncate_name};
use crate::error::SqlError;

pub struct Scanned<'a> {
    pub sql: &'a str,
    pub tokens: Vec<Token>,
}

impl<'a> Scanned<'a> {
    /// Scans one statement, and drops the semicolons around it.
    pub fn new(sql: &'a str) -> Result<Self, SqlError> {
        let (mut lexer, mut tokens) = (Lexer::new(sql), Vec::new());
        while let Some(token) = lexer.next_token()? {
            if token.kind != TokenKind::Mark(b';') {
                tokens.push(token);
            }
        }
        Ok(Self { sql, tokens })
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader::new(self.sql, &self.tokens)
    }
}

/// Reads a run of tokens. Keywords and marks are given in lower case, with spaces between them.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    sql: &'a str,
    tokens: &'a [Token],
    at: usize,
    end: usize,
}

impl<'a> Reader<'a> {
    pub fn new(sql: &'a str, tokens: &'a [Token]) -> Self {
        Self {
            sql,
            tokens,
            at: 0,
            end: tokens.len(),
        }
    }

    /// The whole statement that it reads a part of.
    pub fn statement(&self) -> (&'a str, &'a [Token]) {
        (self.sql, self.tokens)
    }

    pub fn range(&self) -> Range<usize> {
        self.at..self.end
    }

    pub fn position(&self) -> usize {
        self.at
    }

    pub fn remaining(&self) -> usize {
        self.end.saturating_sub(self.at)
    }

    /// A reader of other tokens of the same statement.
    pub fn slice(&self, range: Range<usize>) -> Self {
        Self {
            at: range.start,
            end: range.end,
            ..*self
        }
    }

    #[must_use]
    pub fn ahead(&self, count: usize) -> Self {
        Self {
            at: self.at + count,
            ..*self
        }
    }

    pub fn advance(&mut self, count: usize) {
        self.at += count;
    }

    fn token(&self) -> Option<Token> {
        self.tokens[..self.end].get(self.at).copied()
    }

    pub fn kind(&self) -> Option<TokenKind> {
        self.token().map(|token| token.kind)
    }

    /// The next token as it is written, or nothing at the end.
    pub fn text(&self) -> &'a str {
        self.token()
            .map_or("", |token| &self.sql[token.start..token.end])
    }

    /// The client's text from the next token to the last.
    pub fn rest(&self) -> &'a str {
        let last = self.tokens[..self.end].last();
        (self.token().zip(last)).map_or("", |(first, last)| &self.sql[first.start..last.end])
    }

    pub fn is(&self, words: &str) -> bool {
        let mut words = words.split(' ').enumerate();
        words.all(|(ahead, word)| self.ahead(ahead).text().eq_ignore_ascii_case(word))
    }

    pub fn is_any(&self, choices: &[&str]) -> bool {
        choices.iter().any(|words| self.is(words))
    }

    pub fn eat(&mut self, words: &str) -> bool {
        let found = self.is(words);
        if found {
            self.at += words.split(' ').count();
        }
        found
    }

    pub fn eat_any(&mut self, choices: &[&'static str]) -> Option<&'static str> {
        choices.iter().copied().find(|words| self.eat(words))
    }

    pub fn expect(&mut self, words: &str) -> Result<(), SqlError> {
        if self.eat(words) {
            Ok(())
        } else {
            Err(self.unexpected())
        }
    }

    pub fn expect_any(&mut self, choices: &[&'static str]) -> Result<&'static str, SqlError> {
        self.eat_any(choices).ok_or_else(|| self.unexpected())
    }

    pub fn expect_end(&self) -> Result<(), SqlError> {
        if self.remaining() == 0 {
            Ok(())
        } else {
            Err(self.unexpected())
        }
    }

    pub fn is_name(&self) -> bool {
        matches!(self.kind(), Some(TokenKind::Word | TokenKind::QuotedName))
    }

    /// A name as Postgres stores it: ASCII letters folded unless it is quoted, and cut to length.
    pub fn name(&mut self) -> Result<String, SqlError> {
        let name = match self.kind() {
            Some(TokenKind::Word) => {
                truncate_name(self.text().to_ascii_lowercase(), MAX_NAME_BYTES)
            }
            Some(TokenKind::QuotedName) => {
                decode::quoted_name(self.text()).map_err(|error| self.locate(error))?
            }
            _ => return Err(self.unexpected()),
        };
        self.at += 1;
        Ok(name)
    }

    /// One or more of something, with `separator` between them.
    pub fn separated<T>(
        &mut self,
        separator: &str,
        mut item: impl FnMut(&mut Self) -> Result<T, SqlError>,
    ) -> Result<Vec<T>, SqlError> {
        let mut items = vec![item(self)?];
        while self.eat(separator) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn dotted_name(&mut self) -> Result<Vec<String>, SqlError> {
        self.separated(".", Self::name)
    }

    /// The slot of a constant of one of these classes, if that is next.
    pub fn literal(&mut self, classes: &[Class]) -> Option<usize> {
        let TokenKind::Literal(class, slot) = self.kind()? else {
            return None;
        };
        classes.contains(&class).then(|| self.advance(1))?;
        Some(slot as usize)
    }

    /// Passes a bracket and its partner, and gives what is between them.
    pub fn bracketed(&mut self) -> Result<Self, SqlError> {
        self.expect("(")?;
        let (start, mut depth) = (self.at, 1);
        while depth > 0 {
            match self.kind().ok_or_else(|| self.unexpected())? {
                TokenKind::Mark(b'(') => depth += 1,
                TokenKind::Mark(b')') => depth -= 1,
                _ => {}
            }
            self.at += 1;
        }
        Ok(self.slice(start..self.at - 1))
    }

    /// The byte of the client's text at which the next token starts.
    pub fn offset(&self) -> usize {
        self.tokens
            .get(self.at)
            .map_or(self.sql.len(), |token| token.start)
    }

    pub fn locate(&self, error: SqlError) -> SqlError {
        located(error, self.sql, self.offset())
    }

    pub fn unexpected(&self) -> SqlError {
        let near = truncate_name(
            self.slice(self.at..self.tokens.len()).text().to_owned(),
            200,
        );
        self.locate(SqlError::syntax(match near.as_str() {
            "" => "syntax error at end of input".to_owned(),
            near => format!("syntax error at or near \"{near}\""),
        }))
    }

    /// The value of a string constant, for a statement whose constants were not gathered.
    pub fn string(&mut self) -> Result<String, SqlError> {
        let (token, mut value) = (self.text(), String::new());
        self.literal(&[Class::Text])
            .ok_or_else(|| self.unexpected())?;
        decode::string(token, u32::MAX, &mut value)?;
        Ok(value)
    }
}
