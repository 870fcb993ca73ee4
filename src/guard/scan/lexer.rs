//! Cuts text into tokens, without allocating. It mirrors Postgres's `scan.l`.

use memchr::{memchr, memchr2, memmem};

use super::{MAX_NAME_BYTES, located};
use crate::error::SqlError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub kind: TokenKind,
    pub start: usize,
    pub end: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// A keyword or an unquoted name.
    Word,
    /// `"name"` or `U&"name"`.
    QuotedName,
    /// The `N` of `N'text'`.
    National,
    /// A constant, and how many came before it.
    Literal(Class, u32),
    /// `$n`.
    Parameter,
    Operator,
    /// One of `( ) [ ] , ; . :`.
    Mark(u8),
    DoubleColon,
    /// `=>` or `:=`.
    Arrow,
}

/// What Postgres makes of a constant's type, which is all that the guard knows of most.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Text = 1,
    Int4,
    Int8,
    Numeric,
    /// A number with underscores or in another base.
    OtherNumber,
    Bits,
    HexBits,
}

pub struct Lexer<'a> {
    sql: &'a str,
    at: usize,
    literals: u32,
}

type Lexed<T> = Result<T, SqlError>;

impl<'a> Lexer<'a> {
    pub fn new(sql: &'a str) -> Self {
        Self {
            sql,
            at: 0,
            literals: 0,
        }
    }

    #[inline]
    pub fn next_token(&mut self) -> Lexed<Option<Token>> {
        self.skip_space()?;
        let start = self.at;
        if start == self.sql.len() {
            return Ok(None);
        }
        let kind = self.token()?;
        Ok(Some(Token {
            kind,
            start,
            end: self.at,
        }))
    }

    /// The byte `ahead` places on, or NUL past the end.
    #[inline]
    fn peek(&self, ahead: usize) -> u8 {
        self.sql
            .as_bytes()
            .get(self.at + ahead)
            .copied()
            .unwrap_or(0)
    }

    fn rest(&self) -> &'a [u8] {
        self.sql.as_bytes().get(self.at..).unwrap_or_default()
    }

    #[inline]
    fn skip_while(&mut self, wanted: impl Fn(u8) -> bool) {
        while wanted(self.peek(0)) {
            self.at += 1;
        }
    }

    #[cold]
    fn error<T>(&self, message: &str, offset: usize) -> Lexed<T> {
        Err(located(SqlError::syntax(message), self.sql, offset))
    }

    #[inline]
    fn skip_space(&mut self) -> Lexed<()> {
        loop {
            match self.peek(0) {
                byte if is_space(byte) => self.at += 1,
                b'-' if self.peek(1) == b'-' => self.at += line_length(self.rest()),
                b'/' if self.peek(1) == b'*' => self.block_comment()?,
                _ => return Ok(()),
            }
        }
    }

    fn block_comment(&mut self) -> Lexed<()> {
        let (start, mut depth) = (self.at, 0_usize);
        while let Some(found) = memchr2(b'/', b'*', self.rest()) {
            self.at += found;
            match (self.peek(0), self.peek(1)) {
                (b'/', b'*') => (depth, self.at) = (depth + 1, self.at + 2),
                (b'*', b'/') => (depth, self.at) = (depth - 1, self.at + 2),
                _ => self.at += 1,
            }
            if depth == 0 {
                return Ok(());
            }
        }
        self.error("unterminated /* comment", start)
    }

    #[inline]
    fn token(&mut self) -> Lexed<TokenKind> {
        let (first, second) = (self.peek(0), self.peek(1));
        match first {
            _ if starts_name(first) => self.word(first, second),
            b'0'..=b'9' => self.number(),
            b'.' if second.is_ascii_digit() => self.number(),
            b':' if second == b':' => Ok(self.take(2, TokenKind::DoubleColon)),
            b':' if second == b'=' => Ok(self.take(2, TokenKind::Arrow)),
            b'(' | b')' | b'[' | b']' | b',' | b';' | b'.' | b':' => {
                Ok(self.take(1, TokenKind::Mark(first)))
            }
            b'\'' => self.string(0, Class::Text, false),
            b'"' => self.quoted_name(),
            b'$' if second.is_ascii_digit() => self.parameter(),
            b'$' => self.dollar_string(),
            _ if in_operator(first) => self.operator(),
            _ => self.error(
                &format!("syntax error at or near {:?}", char::from(first)),
                self.at,
            ),
        }
    }

    fn take(&mut self, length: usize, kind: TokenKind) -> TokenKind {
        self.at += length;
        kind
    }

    fn literal(&mut self, class: Class) -> TokenKind {
        self.literals += 1;
        TokenKind::Literal(class, self.literals - 1)
    }

    #[inline]
    fn word(&mut self, first: u8, second: u8) -> Lexed<TokenKind> {
        match (second, first.to_ascii_lowercase()) {
            (b'\'', b'e') => self.string(1, Class::Text, true),
            (b'\'', b'b') => self.string(1, Class::Bits, false),
            (b'\'', b'x') => self.string(1, Class::HexBits, false),
            (b'\'', b'n') => Ok(self.take(1, TokenKind::National)),
            (b'&', b'u') if matches!(self.peek(2), b'\'' | b'"') => self.unicode(),
            _ => {
                self.skip_while(in_name);
                Ok(TokenKind::Word)
            }
        }
    }

    /// `U&'…'` or `U&"…"`, with its `UESCAPE 'c'` if one follows.
    fn unicode(&mut self) -> Lexed<TokenKind> {
        self.at += 2;
        let kind = match self.peek(0) {
            b'"' => self.quoted_name()?,
            _ => self.string(0, Class::Text, false)?,
        };
        let end = self.at;
        self.skip_space()?;
        let word = self.at;
        self.skip_while(in_name);
        if !self.sql[word..self.at].eq_ignore_ascii_case("uescape") {
            self.at = end;
            return Ok(kind);
        }
        self.skip_space()?;
        match *self.rest() {
            [b'\'', escape, b'\'', ..] if can_escape(escape) => Ok(self.take(3, kind)),
            _ => self.error("invalid Unicode escape character", self.at),
        }
    }

    fn quoted_name(&mut self) -> Lexed<TokenKind> {
        let start = self.at;
        match quoted_length(self.rest(), false) {
            None => self.error("unterminated quoted identifier", start),
            Some(2) => self.error("zero-length delimited identifier", start),
            Some(length) => Ok(self.take(length, TokenKind::QuotedName)),
        }
    }

    fn string(&mut self, prefix: usize, class: Class, backslashes: bool) -> Lexed<TokenKind> {
        let start = self.at;
        self.at += prefix;
        loop {
            let Some(length) = quoted_length(self.rest(), backslashes) else {
                return self.error("unterminated quoted string", start);
            };
            self.at += length;
            match continuation(self.rest()) {
                Some(gap) => self.at += gap,
                None => return Ok(self.literal(class)),
            }
        }
    }

    fn dollar_string(&mut self) -> Lexed<TokenKind> {
        let start = self.at;
        self.at += 1;
        self.skip_while(|byte| byte != b'$' && in_name(byte));
        if self.peek(0) != b'$' {
            return self.error("syntax error at or near \"$\"", start);
        }
        self.at += 1;
        let tag = &self.sql.as_bytes()[start..self.at];
        let Some(length) = memmem::find(self.rest(), tag) else {
            return self.error("unterminated dollar-quoted string", start);
        };
        self.at += length + tag.len();
        Ok(self.literal(Class::Text))
    }

    fn parameter(&mut self) -> Lexed<TokenKind> {
        let start = self.at;
        self.at += 1;
        self.skip_while(|byte| byte.is_ascii_digit());
        if starts_name(self.peek(0)) {
            return self.error("trailing junk after parameter", start);
        }
        Ok(TokenKind::Parameter)
    }

    fn number(&mut self) -> Lexed<TokenKind> {
        let start = self.at;
        let radix = self.peek(0) == b'0' && matches!(self.peek(1) | 0x20, b'x' | b'o' | b'b');
        if radix {
            self.at += 2;
            self.skip_while(|byte| byte.is_ascii_hexdigit() || byte == b'_');
        } else {
            self.decimal();
        }
        if starts_name(self.peek(0)) {
            return self.error("trailing junk after numeric literal", start);
        }
        let digits = &self.sql[start..self.at];
        Ok(self.literal(match digits.parse::<i64>() {
            Ok(number) if i32::try_from(number).is_ok() => Class::Int4,
            Ok(_) => Class::Int8,
            Err(_) if radix || digits.contains('_') => Class::OtherNumber,
            Err(_) => Class::Numeric,
        }))
    }

    fn decimal(&mut self) {
        self.digits();
        if self.peek(0) == b'.' && self.peek(1) != b'.' {
            self.at += 1;
            self.digits();
        }
        let sign = usize::from(matches!(self.peek(1), b'+' | b'-'));
        if matches!(self.peek(0), b'e' | b'E') && self.peek(1 + sign).is_ascii_digit() {
            self.at += 1 + sign;
            self.digits();
        }
    }

    fn digits(&mut self) {
        while self.peek(0).is_ascii_digit() {
            self.at += 1 + usize::from(self.peek(1) == b'_' && self.peek(2).is_ascii_digit());
        }
    }

    fn operator(&mut self) -> Lexed<TokenKind> {
        let mut length = 1;
        while in_operator(self.peek(length))
            && !matches!(
                (self.peek(length), self.peek(length + 1)),
                (b'-', b'-') | (b'/', b'*')
            )
        {
            length += 1;
        }
        if length > MAX_NAME_BYTES {
            return self.error("operator too long", self.at);
        }
        // So that `=-1` is two operators, only one with an unusual character may end in a sign.
        if self.rest()[..length]
            .iter()
            .all(|byte| b"+-*/<>=".contains(byte))
        {
            while length > 1 && matches!(self.peek(length - 1), b'+' | b'-') {
                length -= 1;
            }
        }
        Ok(match &self.rest()[..length] {
            b"=>" => self.take(length, TokenKind::Arrow),
            _ => self.take(length, TokenKind::Operator),
        })
    }
}

/// The length of quoted text with both its quotes, the first of which starts `text`.
pub(super) fn quoted_length(text: &[u8], backslashes: bool) -> Option<usize> {
    let (quote, mut at) = (*text.first()?, 1);
    loop {
        let rest = text.get(at..)?;
        at += if backslashes {
            memchr2(quote, b'\\', rest)?
        } else {
            memchr(quote, rest)?
        };
        if text[at] == quote && text.get(at + 1) != Some(&quote) {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// A string goes on at the next quote if only space with a line break in it comes between.
pub(super) fn continuation(text: &[u8]) -> Option<usize> {
    let (mut at, mut broken) = (0, false);
    loop {
        match *text.get(at)? {
            b'\'' => return broken.then_some(at),
            b'\n' | b'\r' => (at, broken) = (at + 1, true),
            b'-' if text.get(at + 1) == Some(&b'-') => at += line_length(&text[at..]),
            byte if is_space(byte) => at += 1,
            _ => return None,
        }
    }
}

fn line_length(text: &[u8]) -> usize {
    memchr2(b'\n', b'\r', text).unwrap_or(text.len())
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

fn starts_name(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

#[inline]
fn in_name(byte: u8) -> bool {
    const TABLE: [bool; 256] = {
        let (mut table, mut byte) = ([true; 256], 0_u8);
        while byte < 0x80 {
            table[byte as usize] = byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'$';
            byte += 1;
        }
        table
    };
    TABLE[usize::from(byte)]
}

fn in_operator(byte: u8) -> bool {
    matches!(
        byte,
        b'~' | b'!' | b'@' | b'#' | b'^' | b'&' | b'|' | b'`' | b'?' | b'%'
    ) || matches!(byte, b'+' | b'-' | b'*' | b'/' | b'<' | b'>' | b'=')
}

fn can_escape(byte: u8) -> bool {
    byte.is_ascii_graphic() && !byte.is_ascii_hexdigit() && !b"+'\"".contains(&byte)
}
