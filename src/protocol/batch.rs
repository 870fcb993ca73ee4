//! The commonest extended request: perhaps Parse, then Bind, perhaps Describe, Execute and Sync,
//! all for the unnamed portal.

use super::bind::Bind;
use super::frame;
use super::request::{Request, Target, TypeId};

const LARGEST: usize = 16 * 1024;

pub struct Batch<'a> {
    /// The text and types of the unnamed statement.
    pub parse: Option<(&'a [u8], &'a [TypeId])>,
    pub bind: Bind<'a>,
    pub describes: bool,
}

impl<'a> Batch<'a> {
    /// The size of the request at the start of `bytes`, if it has all arrived and has this form.
    pub fn size(bytes: &[u8]) -> Option<usize> {
        let mut rest = bytes;
        let mut kinds = std::iter::from_fn(|| Some(frame::next(&mut rest)?.0));
        let mut kind = kinds.next()?;
        for (expected, is_optional) in [(b'P', true), (b'B', false), (b'D', true), (b'E', false)] {
            if kind == expected {
                kind = kinds.next()?;
            } else if !is_optional {
                return None;
            }
        }
        Some(bytes.len() - rest.len()).filter(|size| kind == b'S' && *size <= LARGEST)
    }

    /// Reads what [`Self::size`] has measured.
    pub fn read(mut bytes: &'a [u8]) -> Option<Self> {
        let mut batch = Self {
            parse: None,
            bind: Bind::default(),
            describes: false,
        };
        while let Some((kind, body)) = frame::next(&mut bytes) {
            match Request::read(kind, body).ok()? {
                Request::Parse {
                    name: [],
                    sql,
                    types,
                } => batch.parse = Some((sql, types)),
                Request::Bind(bind) if bind.portal.is_empty() => batch.bind = bind,
                Request::Describe(Target::Portal([])) => batch.describes = true,
                Request::Execute {
                    portal: [],
                    limit: 0,
                }
                | Request::Sync => {}
                _ => return None,
            }
        }
        (batch.parse.is_none() || batch.bind.statement.is_empty()).then_some(batch)
    }
}
