//! Message framing, and the fields that messages are made of.

use crate::error::{SqlError, SqlState};

/// A kind byte and a length.
pub const HEADER: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: u8,
    /// The size of the whole message, this header included.
    pub size: usize,
}

/// The header at the start of `bytes`, once all of it has arrived.
#[inline]
pub fn header(bytes: &[u8]) -> Result<Option<Header>, SqlError> {
    let Some(&[kind, a, b, c, d]) = bytes.first_chunk() else {
        return Ok(None);
    };
    match i32::from_be_bytes([a, b, c, d]) {
        length @ 4.. => Ok(Some(Header {
            kind,
            size: length as usize + 1,
        })),
        _ => Err(violation("invalid message length")),
    }
}

/// Splits a whole message off `bytes`, as its kind and body.
#[inline]
pub fn next<'a>(bytes: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let Header { kind, size } = header(bytes).ok()??;
    let (message, rest) = bytes.split_at_checked(size)?;
    *bytes = rest;
    Some((kind, &message[HEADER..]))
}

/// Appends a message whose body `fill` writes.
#[inline]
pub fn write(out: &mut Vec<u8>, kind: u8, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[kind, 0, 0, 0, 0]);
    fill(out);
    let length = (out.len() - start - 1) as u32;
    out[start + 1..start + HEADER].copy_from_slice(&length.to_be_bytes());
}

/// Appends a message with a body that is already known.
pub fn copy(out: &mut Vec<u8>, kind: u8, body: &[u8]) {
    write(out, kind, |out| out.extend_from_slice(body));
}

/// Appends text and its terminator. A NUL inside would end the field early, so it is left out.
#[inline]
pub fn put_text(out: &mut Vec<u8>, mut text: &[u8]) {
    while let Some(nul) = memchr::memchr(0, text) {
        out.extend_from_slice(&text[..nul]);
        text = &text[nul + 1..];
    }
    out.extend_from_slice(text);
    out.push(0);
}

/// Appends a value with its length, or NULL.
pub fn put_value(out: &mut Vec<u8>, value: Option<&[u8]>) {
    out.extend_from_slice(&value.map_or(-1, |value| value.len() as i32).to_be_bytes());
    out.extend_from_slice(value.unwrap_or_default());
}

pub fn violation(message: impl Into<String>) -> SqlError {
    SqlError::new(SqlState::PROTOCOL_VIOLATION, message)
}

/// Reads the fields of a message body, never past its end.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], SqlError> {
        self.0.split_off(..count).ok_or_else(too_short)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], SqlError> {
        let (field, rest) = self.0.split_first_chunk().ok_or_else(too_short)?;
        self.0 = rest;
        Ok(*field)
    }

    pub fn byte(&mut self) -> Result<u8, SqlError> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn count(&mut self) -> Result<usize, SqlError> {
        self.array().map(u16::from_be_bytes).map(usize::from)
    }

    pub fn int(&mut self) -> Result<i32, SqlError> {
        self.array().map(i32::from_be_bytes)
    }

    pub fn text(&mut self) -> Result<&'a [u8], SqlError> {
        let end =
            memchr::memchr(0, self.0).ok_or_else(|| violation("invalid string in message"))?;
        Ok(&self.bytes(end + 1)?[..end])
    }

    pub fn value(&mut self) -> Result<Option<&'a [u8]>, SqlError> {
        match self.int()? {
            -1 => Ok(None),
            length => self
                .bytes(usize::try_from(length).map_err(|_| too_short())?)
                .map(Some),
        }
    }

    /// A count, and that many items of one size.
    pub fn list<const N: usize>(&mut self) -> Result<&'a [[u8; N]], SqlError> {
        let count = self.count()?;
        Ok(self.bytes(count * N)?.as_chunks().0)
    }

    pub fn end(self) -> Result<(), SqlError> {
        match self.0 {
            [] => Ok(()),
            _ => Err(violation("invalid message format")),
        }
    }
}

fn too_short() -> SqlError {
    violation("insufficient data left in message")
}
