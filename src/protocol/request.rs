//! Messages that go towards Postgres: read from clients, and written to servers.

use super::bind::Bind;
use super::frame::{self, Fields, put_text, violation};
use crate::error::SqlError;

/// A type's id, as it is on the wire.
pub type TypeId = [u8; 4];

pub const SYNC: &[u8] = b"S\0\0\0\x04";
pub const FLUSH: &[u8] = b"H\0\0\0\x04";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target<'a> {
    Statement(&'a [u8]),
    Portal(&'a [u8]),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Request<'a> {
    Query(&'a [u8]),
    Parse {
        name: &'a [u8],
        sql: &'a [u8],
        types: &'a [TypeId],
    },
    Bind(Bind<'a>),
    Describe(Target<'a>),
    Execute {
        portal: &'a [u8],
        limit: i32,
    },
    Close(Target<'a>),
    Flush,
    Sync,
    /// CopyData, CopyDone or CopyFail.
    Copy,
    FunctionCall,
    Terminate,
}

pub fn is_known(kind: u8) -> bool {
    b"QPBDECHSdcfFX".contains(&kind)
}

impl<'a> Request<'a> {
    pub fn read(kind: u8, body: &'a [u8]) -> Result<Self, SqlError> {
        let mut fields = Fields(body);
        let request = match kind {
            b'Q' => Self::Query(fields.text()?),
            b'P' => Self::Parse {
                name: fields.text()?,
                sql: fields.text()?,
                types: fields.list()?,
            },
            b'B' => Self::Bind(Bind::read(&mut fields)?),
            b'D' => Self::Describe(Target::read(&mut fields)?),
            b'E' => Self::Execute {
                portal: fields.text()?,
                limit: fields.int()?,
            },
            b'C' => Self::Close(Target::read(&mut fields)?),
            b'H' => Self::Flush,
            b'S' => Self::Sync,
            b'd' | b'c' | b'f' => return Ok(Self::Copy),
            b'F' => return Ok(Self::FunctionCall),
            b'X' => Self::Terminate,
            _ => return Err(violation(format!("invalid frontend message type {kind}"))),
        };
        fields.end()?;
        Ok(request)
    }
}

impl<'a> Target<'a> {
    fn read(fields: &mut Fields<'a>) -> Result<Self, SqlError> {
        match fields.byte()? {
            b'S' => fields.text().map(Self::Statement),
            b'P' => fields.text().map(Self::Portal),
            other => Err(violation(format!("invalid message subtype {other}"))),
        }
    }

    fn write(self, out: &mut Vec<u8>, kind: u8) {
        let (subtype, name) = match self {
            Self::Statement(name) => (b'S', name),
            Self::Portal(name) => (b'P', name),
        };
        frame::write(out, kind, |out| {
            out.push(subtype);
            put_text(out, name);
        });
    }
}

pub fn query(out: &mut Vec<u8>, sql: &[u8]) {
    frame::write(out, b'Q', |out| put_text(out, sql));
}

pub fn parse(out: &mut Vec<u8>, name: &[u8], sql: &[u8], types: &[TypeId]) {
    frame::write(out, b'P', |out| {
        put_text(out, name);
        put_text(out, sql);
        out.extend_from_slice(&(types.len() as u16).to_be_bytes());
        out.extend_from_slice(types.as_flattened());
    });
}

pub fn describe(out: &mut Vec<u8>, target: Target) {
    target.write(out, b'D');
}

pub fn close(out: &mut Vec<u8>, target: Target) {
    target.write(out, b'C');
}

pub fn execute(out: &mut Vec<u8>, portal: &[u8], limit: i32) {
    frame::write(out, b'E', |out| {
        put_text(out, portal);
        out.extend_from_slice(&limit.to_be_bytes());
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_cut_short_or_padded_is_a_protocol_violation() {
        let (mut parsed, mut bound) = (Vec::new(), Vec::new());
        parse(&mut parsed, b"s", b"SELECT $1", &[23u32.to_be_bytes()]);
        super::super::bind::write_text(&mut bound, b"p", b"s", [Some("1"), None]);
        for message in [parsed, bound] {
            let (kind, body) = frame::next(&mut &message[..]).unwrap();
            assert!(Request::read(kind, body).is_ok());
            let padded = [body, b"x"].concat();
            for broken in (0..body.len()).map(|end| &body[..end]).chain([&padded[..]]) {
                assert_eq!(
                    Request::read(kind, broken).unwrap_err().code.code(),
                    "08P01"
                );
            }
        }
    }
}
