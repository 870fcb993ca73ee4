//! The only text that a connection will send. Its constructors are the ways in.

use std::borrow::Cow;

use super::Bypass;
use crate::error::SqlError;
use crate::guard::{IdValues, Secured};
use crate::protocol::encoding::Encoding;

/// SQL that may go to Postgres, in the encoding of the client that it runs for.
#[derive(Clone, Debug)]
pub struct Sql<'a>(Cow<'a, [u8]>);

impl<'a> Sql<'a> {
    /// A client's statement as the guard rewrote it.
    pub fn secured(
        secured: &Secured,
        ids: IdValues,
        encoding: Encoding,
        buffer: &'a mut String,
    ) -> Result<Self, SqlError> {
        buffer.clear();
        secured.write_sql(ids, buffer);
        encoding.encode(buffer).map(Self)
    }

    /// The same with parameters in place of its constants, if the guard offers that. In UTF-8.
    pub fn lifted(secured: &'a Secured) -> Option<Self> {
        Some(Self(Cow::Borrowed(secured.lifted()?.sql.as_bytes())))
    }

    /// A client's statement as it came.
    pub fn bypassed(_: &Bypass, text: &'a [u8]) -> Self {
        Self(Cow::Borrowed(text))
    }

    /// The proxy's own statement. Whatever a client chose must have passed through `quote`.
    pub fn own(text: &'a str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    /// The proxy's own statement, where it may hold names from the catalog.
    pub fn own_in(text: &'a str, encoding: Encoding) -> Result<Self, SqlError> {
        encoding.encode(text).map(Self)
    }

    pub fn followed_by(&self, rest: &Sql) -> Sql<'static> {
        Sql(Cow::Owned([self.bytes(), b" ", rest.bytes()].concat()))
    }

    /// Postgres fixes a constant such as `'now'` or `'today'` when it prepares the statement.
    pub fn may_name_the_present(&self) -> bool {
        let holds = |word: &[u8]| {
            self.0
                .windows(word.len())
                .any(|w| w.eq_ignore_ascii_case(word))
        };
        let has_constant = self.0.contains(&b'\'')
            || self
                .0
                .windows(2)
                .any(|w| w[0] == b'$' && !w[1].is_ascii_digit());
        has_constant
            && ["now", "today", "tomorrow", "yesterday"]
                .map(str::as_bytes)
                .into_iter()
                .any(holds)
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }
}
