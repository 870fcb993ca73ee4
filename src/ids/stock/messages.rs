//! What passes between a stock and the world.

use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use crate::error::SqlError;

/// Ids for one caller, and the room after them that nobody else is given.
#[derive(Debug)]
pub struct Grant {
    pub ids: Range<i64>,
    pub room_end: i64,
    /// Room from before the blocks were last dropped is void.
    pub(super) epoch: u64,
}

/// What to ask of the counter's row.
#[derive(Clone, Copy, Debug)]
pub struct Ask {
    /// The end of all that this proxy has reserved. A row below it has been wound back.
    pub reserved: Option<i64>,
    /// The row's value when last seen, which others may have had ids up to.
    pub seen: Option<i64>,
    /// For those who wait: all of these or none.
    pub needed: i64,
    /// For the stock: as many of these as can be spared.
    pub spare: i64,
    pub(super) verifying: bool,
    pub(super) at: Instant,
}

/// What came of an [`Ask`].
#[derive(Debug)]
pub enum Answer {
    /// The row was locked and judged, and any change to it is committed.
    Judged {
        verdict: Verdict,
        rewound_at: Option<SystemTime>,
    },
    Locked,
    Missing,
    /// The row may or may not have been raised. If it was, those ids are never used.
    Failed(SqlError),
}

#[derive(Debug)]
pub enum Verdict {
    Reserved(Range<i64>),
    /// Only these are left, which is fewer than were needed.
    Short(Range<i64>),
    /// The row was below ids in use, and has been moved to this value.
    Rewound(i64),
    /// The row was moved a moment ago, and other proxies may yet move it further.
    Settling,
    /// `next_id` is NULL.
    Unset,
}

/// The row as the periodic look found it, without a lock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sighting {
    pub next_id: Option<i64>,
    /// The end of what all proxies have reserved, as the database remembers it.
    pub mark: Option<i64>,
    pub rewound_at: Option<SystemTime>,
}

/// Unused ids at the counter's very end, which may go back if the row has not moved.
#[derive(Debug)]
pub struct Tail {
    pub ids: Range<i64>,
    pub rewound_at: Option<SystemTime>,
}

/// Totals since the proxy started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub issued: u64,
    pub refills: u64,
    pub refill_time: Duration,
    pub failures: u64,
    pub waits: u64,
    pub rewinds: u64,
}
