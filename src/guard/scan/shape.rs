//! Parts a statement into its shape, which keys the cache, and its constants.

use super::{Class, Lexer, TokenKind, decode, located};
use crate::error::SqlError;
use crate::quote;

const MAX_TOKENS: usize = 4_000_000;

/// The values of one statement's constants, by slot.
#[derive(Debug, Default)]
pub struct Literals {
    text: String,
    slots: Vec<Literal>,
}

#[derive(Debug)]
struct Literal {
    end: usize,
    class: Class,
    /// The client wrote it with escapes, so its encoding may lack these characters.
    escaped: bool,
}

impl Literals {
    pub fn clear(&mut self) {
        self.text.clear();
        self.slots.clear();
    }

    pub fn capacity(&self) -> usize {
        self.text.capacity() + self.slots.capacity() * size_of::<Literal>()
    }

    pub fn value(&self, slot: usize) -> &str {
        let start = slot
            .checked_sub(1)
            .map_or(0, |before| self.slots[before].end);
        &self.text[start..self.slots[slot].end]
    }

    /// Writes a constant from its value, so that none of the client's quoting reaches Postgres.
    pub fn write_sql(&self, slot: usize, out: &mut String) {
        let value = self.value(slot);
        let prefix = match self.slots[slot].class {
            Class::Int4 | Class::Int8 | Class::Numeric | Class::OtherNumber => {
                return out.push_str(value);
            }
            Class::Text if self.slots[slot].escaped => return out.push_str(&quote::literal(value)),
            Class::Text if value.contains('\\') => "E'",
            Class::Text => "'",
            Class::Bits => "B'",
            Class::HexBits => "X'",
        };
        out.push_str(prefix);
        let mut from = 0;
        for at in memchr::memchr2_iter(b'\'', b'\\', value.as_bytes()) {
            out.push_str(&value[from..=at]);
            from = at;
        }
        out.push_str(&value[from..]);
        out.push('\'');
    }

    pub(super) fn push(
        &mut self,
        class: Class,
        token: &str,
        server_version: u32,
    ) -> Result<(), SqlError> {
        let start = self.text.len();
        match class {
            Class::Text | Class::Bits | Class::HexBits => {
                decode::string(token, server_version, &mut self.text)?
            }
            _ => self.text.push_str(token),
        }
        if matches!(class, Class::Bits | Class::HexBits)
            && self.text[start..].contains(['\'', '\\'])
        {
            return Err(SqlError::syntax("invalid bit string"));
        }
        let escaped = token.starts_with(['e', 'E', 'u', 'U']) && !self.text[start..].is_ascii();
        self.slots.push(Literal {
            end: self.text.len(),
            class,
            escaped,
        });
        Ok(())
    }
}

/// How many statements a text holds.
#[derive(Debug, PartialEq, Eq)]
pub enum Statements {
    None,
    One,
    Several,
}

/// Appends the statement's tokens to `key`, with only the class of each constant. Texts with one
/// key differ in nothing but constants, space and comments.
pub fn shape(
    sql: &str,
    server_version: u32,
    key: &mut Vec<u8>,
    literals: &mut Literals,
) -> Result<Statements, SqlError> {
    if memchr::memchr(0, sql.as_bytes()).is_some() {
        return Err(decode::invalid_bytes());
    }
    let (mut lexer, mut count, mut ended) = (Lexer::new(sql), 0, false);
    while let Some(token) = lexer.next_token()? {
        match token.kind {
            TokenKind::Mark(b';') => {
                ended = count > 0;
                continue;
            }
            _ if ended => return Ok(Statements::Several),
            TokenKind::Literal(class, _) => {
                let pushed = literals.push(class, &sql[token.start..token.end], server_version);
                pushed.map_err(|error| located(error, sql, token.start))?;
                key.push(class as u8);
            }
            TokenKind::National => key.push(b'\''),
            _ => key.extend_from_slice(&sql.as_bytes()[token.start..token.end]),
        }
        key.push(0);
        count += 1;
        if count > MAX_TOKENS {
            return Err(SqlError::limit(format!(
                "a statement may have at most {MAX_TOKENS} tokens"
            )));
        }
    }
    Ok(if count == 0 {
        Statements::None
    } else {
        Statements::One
    })
}
