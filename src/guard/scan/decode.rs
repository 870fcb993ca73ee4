//! The values of string constants and names, from tokens that the lexer has accepted.

use super::lexer::{continuation, quoted_length};
use crate::error::{SqlError, SqlState};

pub const MAX_NAME_BYTES: usize = 63;

/// Postgres reads `\v` as a vertical tab from this version on, and as `v` before it.
const VERTICAL_TAB_SINCE: u32 = 170_000;

/// Appends the value of a string token of any kind.
pub fn string(token: &str, server_version: u32, out: &mut String) -> Result<(), SqlError> {
    match token.as_bytes().first() {
        Some(b'\'') => _ = unquote(token, out),
        Some(b'$') => {
            let tag = token[1..].find('$').map_or(0, |length| length + 2);
            out.push_str(&token[tag..token.len() - tag]);
        }
        Some(b'e' | b'E') => out.push_str(&backslashed(&token[1..], server_version)?),
        Some(b'u' | b'U') => out.push_str(&unicode(&token[2..])?),
        _ => _ = unquote(&token[1..], out),
    }
    Ok(())
}

pub fn quoted_name(token: &str) -> Result<String, SqlError> {
    let mut name = String::new();
    if token.starts_with('"') {
        unquote(token, &mut name);
    } else {
        name = unicode(&token[2..])?;
    }
    Ok(truncate_name(name, MAX_NAME_BYTES))
}

pub fn truncate_name(mut name: String, bytes: usize) -> String {
    name.truncate(name.floor_char_boundary(bytes));
    name
}

/// The text between the quotes of each part of a constant, and whatever follows the last.
fn parts<'a>(mut text: &'a str, backslashes: bool, mut each: impl FnMut(&'a str)) -> &'a str {
    while let Some(length) = quoted_length(text.as_bytes(), backslashes) {
        each(&text[1..length - 1]);
        text = &text[length..];
        match continuation(text.as_bytes()) {
            Some(gap) => text = &text[gap..],
            None => break,
        }
    }
    text
}

fn unquote<'a>(token: &'a str, out: &mut String) -> &'a str {
    let quote = if token.starts_with('"') { '"' } else { '\'' };
    parts(token, false, |mut part| {
        while let Some(at) = part.find(quote) {
            out.push_str(&part[..=at]);
            part = &part[at + 2..];
        }
        out.push_str(part);
    })
}

fn unicode(token: &str) -> Result<String, SqlError> {
    let mut text = String::new();
    let clause = unquote(token, &mut text);
    let escape = clause.bytes().nth_back(1).unwrap_or(b'\\');
    let (mut out, mut rest) = (Decoded::default(), text.as_bytes());
    loop {
        rest = match rest {
            [] => return out.finish(),
            [a, b, tail @ ..] if *a == escape && *b == escape => out.byte(escape, tail)?,
            [a, b'+', tail @ ..] if *a == escape => out.code_point(tail, 6)?,
            [a, tail @ ..] if *a == escape => out.code_point(tail, 4)?,
            [a, tail @ ..] => out.byte(*a, tail)?,
        };
    }
}

fn backslashed(token: &str, server_version: u32) -> Result<String, SqlError> {
    let (mut out, mut pieces) = (Decoded::default(), Vec::new());
    parts(token, true, |part| pieces.push(part.as_bytes()));
    for mut rest in pieces {
        while let [first, tail @ ..] = rest {
            rest = match (first, tail) {
                (b'\'', [_, tail @ ..]) => out.byte(b'\'', tail)?,
                (b'\\', [b'u', tail @ ..]) => out.code_point(tail, 4)?,
                (b'\\', [b'U', tail @ ..]) => out.code_point(tail, 8)?,
                (b'\\', [b'x', digit, ..]) if digit.is_ascii_hexdigit() => {
                    out.numbered_byte(&tail[1..], 16, 2)?
                }
                (b'\\', [b'0'..=b'7', ..]) => out.numbered_byte(tail, 8, 3)?,
                (b'\\', [letter, tail @ ..]) => out.byte(control(*letter, server_version), tail)?,
                _ => out.byte(*first, tail)?,
            };
        }
    }
    out.finish()
}

fn control(letter: u8, server_version: u32) -> u8 {
    match letter {
        b'b' => 0x08,
        b'f' => 0x0C,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'v' if server_version >= VERTICAL_TAB_SINCE => 0x0B,
        other => other,
    }
}

/// Text under construction. Each method adds to it and gives back the input that remains.
#[derive(Default)]
struct Decoded {
    bytes: Vec<u8>,
    high_surrogate: Option<u32>,
}

type Rest<'a> = Result<&'a [u8], SqlError>;

impl Decoded {
    fn byte<'a>(&mut self, byte: u8, rest: &'a [u8]) -> Rest<'a> {
        self.expect_no_half_pair()?;
        self.bytes.push(byte);
        Ok(rest)
    }

    fn numbered_byte<'a>(&mut self, text: &'a [u8], radix: u32, most: usize) -> Rest<'a> {
        let (value, length) = leading_number(text, radix, most);
        self.byte(value as u8, &text[length..])
    }

    fn code_point<'a>(&mut self, text: &'a [u8], digits: usize) -> Rest<'a> {
        let (mut value, length) = leading_number(text, 16, digits);
        if length < digits {
            return Err(SqlError::syntax("invalid Unicode escape"));
        }
        if let (Some(high), 0xDC00..=0xDFFF) = (self.high_surrogate, value) {
            value = 0x10000 + ((high - 0xD800) << 10) + (value - 0xDC00);
            self.high_surrogate = None;
        }
        self.expect_no_half_pair()?;
        match (value, char::from_u32(value)) {
            (0xD800..=0xDBFF, _) => self.high_surrogate = Some(value),
            (1.., Some(c)) => self.bytes.extend(c.encode_utf8(&mut [0; 4]).bytes()),
            _ => return Err(SqlError::syntax("invalid Unicode escape value")),
        }
        Ok(&text[length..])
    }

    fn expect_no_half_pair(&self) -> Result<(), SqlError> {
        match self.high_surrogate {
            Some(_) => Err(SqlError::syntax("invalid Unicode surrogate pair")),
            None => Ok(()),
        }
    }

    fn finish(self) -> Result<String, SqlError> {
        self.expect_no_half_pair()?;
        let text = String::from_utf8(self.bytes)
            .ok()
            .filter(|text| !text.contains('\0'));
        text.ok_or_else(invalid_bytes)
    }
}

pub(super) fn invalid_bytes() -> SqlError {
    SqlError::new(
        SqlState::CHARACTER_NOT_IN_REPERTOIRE,
        "invalid byte sequence for encoding \"UTF8\"",
    )
}

fn leading_number(text: &[u8], radix: u32, most: usize) -> (u32, usize) {
    let digits = text
        .iter()
        .take(most)
        .map_while(|byte| char::from(*byte).to_digit(radix));
    digits.fold((0, 0), |(value, length), digit| {
        (value * radix + digit, length + 1)
    })
}
