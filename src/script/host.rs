//! All that a script can reach outside itself.

use std::sync::Arc;

use crate::error::SqlError;
use crate::search::Dictionary;

/// Calls block: a script has a thread to itself.
pub trait Host {
    fn print(&mut self, text: &str) -> Result<(), SqlError>;

    /// Runs one statement as the script's user.
    fn query(&mut self, sql: &str) -> Result<Rows, SqlError>;

    fn dictionary(&mut self) -> Result<Arc<Dictionary>, SqlError>;

    /// Whether a failed statement would fail those after it.
    fn in_transaction(&self) -> bool;

    /// What `getCgiVariable` gives.
    fn variable(&self, _name: &str) -> Option<&str> {
        None
    }
}

/// A statement's result, in Postgres's text format.
#[derive(Clone, Debug, Default)]
pub struct Rows {
    pub rows: Vec<Vec<Option<String>>>,
}

impl Rows {
    /// The memory that a row takes. A host stops collecting once the script could not hold them.
    pub fn size_of(row: &[Option<String>]) -> usize {
        const OVERHEAD: usize = 40;
        let cells = row
            .iter()
            .map(|cell| OVERHEAD + cell.as_ref().map_or(0, String::len));
        OVERHEAD + cells.sum::<usize>()
    }

    pub fn first_cell(&self) -> Option<&str> {
        self.rows.first()?.first()?.as_deref()
    }
}

/// Passes on what is printed a line at a time, without the line's end.
pub(super) struct Lines<'a> {
    host: &'a mut dyn Host,
    unfinished: String,
}

impl<'a> Lines<'a> {
    /// An unfinished line is passed on at this length, since the script is not charged for it.
    const MAX_UNFINISHED: usize = 1 << 20;

    pub fn new(host: &'a mut dyn Host) -> Self {
        Self {
            host,
            unfinished: String::new(),
        }
    }

    pub fn finish(mut self) -> Result<(), SqlError> {
        if self.unfinished.is_empty() {
            Ok(())
        } else {
            self.end_line()
        }
    }

    fn end_line(&mut self) -> Result<(), SqlError> {
        // A NUL would end the notice early on the wire.
        let line = std::mem::take(&mut self.unfinished).replace('\0', " ");
        self.host.print(&line)
    }
}

impl Host for Lines<'_> {
    fn print(&mut self, text: &str) -> Result<(), SqlError> {
        for piece in text.split_inclusive('\n') {
            let whole = piece.strip_suffix('\n');
            self.unfinished.push_str(whole.unwrap_or(piece));
            if whole.is_some() || self.unfinished.len() > Self::MAX_UNFINISHED {
                self.end_line()?;
            }
        }
        Ok(())
    }

    fn query(&mut self, sql: &str) -> Result<Rows, SqlError> {
        self.host.query(sql)
    }

    fn dictionary(&mut self) -> Result<Arc<Dictionary>, SqlError> {
        self.host.dictionary()
    }

    fn in_transaction(&self) -> bool {
        self.host.in_transaction()
    }
}
