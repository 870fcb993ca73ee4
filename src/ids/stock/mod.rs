//! One counter's ids in memory: who gets which, and when to ask for how many more. No I/O.
//!
//! An id enters only with [`Verdict::Reserved`], and leaves at most once. Whenever there is
//! doubt about an id it is forgotten: that leaves a gap, and never a duplicate.

mod messages;
mod refill;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::{Instant, SystemTime};

use tokio::sync::oneshot;

pub use self::messages::{Answer, Ask, Grant, Sighting, Tail, Totals, Verdict};
use super::errors;
use super::ranges::{FreeIds, length};
use crate::error::SqlError;

const LEAST_BLOCK: i64 = 32;
pub const LEAST_ROOM: i64 = 8;
const MOST_ROOM: i64 = 1_000;

pub type Receipt = oneshot::Receiver<Result<Grant, SqlError>>;

/// A wish for `count` ids in a row.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub count: i64,
    pub with_room: bool,
}

#[derive(Debug)]
struct Waiter {
    request: Request,
    since: Instant,
    /// It was already waiting when the latest [`Ask`] was made.
    asked_for: bool,
    reply: oneshot::Sender<Result<Grant, SqlError>>,
}

#[derive(Debug, Default)]
pub struct Stock {
    name: String,
    /// Whether ids are kept between requests. If not, each comes from a refill that began after it.
    caching: bool,
    free: FreeIds,
    epoch: u64,
    waiters: VecDeque<Waiter>,

    /// The size of the last block; 0 before the first.
    block: i64,
    /// When the last block was asked for, and how many ids had been issued when it came.
    last_refill: Option<(Instant, u64)>,
    refilling: bool,
    /// Fetching ahead has just failed, and waits for the next look.
    resting: bool,
    closed: bool,

    reserved: Option<i64>,
    seen: Option<i64>,
    /// How many ids the row had left, if the last ask was for more.
    remaining: Option<i64>,
    /// The row was seen below ids in use, and is yet to be moved.
    suspect: bool,
    rewound_at: Option<SystemTime>,

    totals: Totals,
}

impl Stock {
    pub fn new(name: &str, first: Sighting) -> Self {
        Self {
            name: name.to_owned(),
            caching: true,
            rewound_at: first.rewound_at,
            ..Self::default()
        }
    }

    pub fn set_caching(&mut self, caching: bool) {
        if std::mem::replace(&mut self.caching, caching) != caching {
            self.drop_blocks();
        }
    }

    /// Serves a request from memory, if it can.
    pub fn take(&mut self, request: Request) -> Option<Grant> {
        let Request { count, with_room } = request;
        if count < 1 {
            return None;
        }
        let (least, most) = if with_room {
            (LEAST_ROOM, self.room())
        } else {
            (0, 0)
        };
        let run = self
            .free
            .take(count.checked_add(least)?, count.checked_add(most)?)?;
        self.totals.issued += count.unsigned_abs();
        Some(Grant {
            ids: run.start..run.start + count,
            room_end: run.end,
            epoch: self.epoch,
        })
    }

    fn room(&self) -> i64 {
        (self.block / 4).clamp(LEAST_ROOM, MOST_ROOM)
    }

    /// Queues a request that [`Self::take`] could not serve. Dropping the receipt withdraws it.
    pub fn wait(&mut self, request: Request, now: Instant) -> Result<Receipt, SqlError> {
        if self.closed {
            return Err(errors::stopping());
        }
        let (reply, receipt) = oneshot::channel();
        self.totals.waits += 1;
        self.waiters.push_back(Waiter {
            request,
            since: now,
            asked_for: false,
            reply,
        });
        Ok(receipt)
    }

    /// How many more ids a grant is sure to be able to take.
    pub fn room_of(&self, grant: &Grant) -> i64 {
        if grant.epoch == self.epoch {
            grant.room_end - grant.ids.end
        } else {
            0
        }
    }

    /// Widens a grant's room towards `count`, out of the free ids that follow it.
    pub fn make_room(&mut self, grant: &mut Grant, count: i64) -> bool {
        let lacking = count - self.room_of(grant);
        if lacking > 0
            && grant.epoch == self.epoch
            && let Some(further) = self.free.take_at(grant.room_end, lacking)
        {
            grant.room_end = further.end;
        }
        self.room_of(grant) >= count
    }

    /// Lengthens a grant out of its room, and past that out of any free ids that follow.
    pub fn extend(&mut self, grant: &mut Grant, more: i64) -> bool {
        let fits = more >= 0 && self.make_room(grant, more);
        if fits {
            grant.ids.end += more;
            self.totals.issued += more.unsigned_abs();
        }
        fits
    }

    /// Makes all of `next` the room of `grant`, if it follows on. Nobody may have seen its ids.
    pub fn join(&mut self, grant: &mut Grant, next: &mut Grant) {
        if grant.epoch == next.epoch && grant.room_end == next.ids.start {
            self.totals.issued -= length(&next.ids).unsigned_abs();
            grant.room_end = next.room_end;
            next.ids = next.room_end..next.room_end;
        }
    }

    /// Takes back the room that a grant did not use.
    pub fn release(&mut self, grant: &mut Grant) {
        if grant.epoch == self.epoch {
            self.free.add(grant.ids.end..grant.room_end);
            self.free.prune();
        }
        grant.room_end = grant.ids.end;
    }

    /// The end of all that has been reserved here.
    pub fn reserved(&self) -> Option<i64> {
        self.reserved
    }

    /// Takes in a look at the row. `reserved` is from before the look began, since a refill may
    /// have overtaken it.
    pub fn observe(&mut self, row: Sighting, reserved: Option<i64>) {
        self.resting = false;
        self.hear_of_rewind(row.rewound_at);
        if row.next_id < reserved.max(row.mark) {
            self.sound_alarm();
            self.suspect = true;
        } else {
            self.seen = row.next_id;
        }
    }

    /// Another proxy may have moved the row back into place before this one saw it go.
    fn hear_of_rewind(&mut self, rewound_at: Option<SystemTime>) {
        if rewound_at > self.rewound_at {
            self.rewound_at = rewound_at;
            self.sound_alarm();
        }
    }

    /// While the row was low, anyone may have been given the ids that are in stock.
    fn sound_alarm(&mut self) {
        self.drop_blocks();
        if !self.suspect {
            self.totals.rewinds += 1;
            tracing::error!(
                counter = self.name,
                "the counter was below ids in use; dropping its blocks and moving it past them"
            );
        }
    }

    pub fn drop_blocks(&mut self) {
        self.free.clear();
        self.epoch += 1;
        self.block = 0;
        self.last_refill = None;
    }

    /// Refuses all further waiting and refilling.
    pub fn close(&mut self) {
        self.closed = true;
        self.fail_waiters(&errors::stopping(), |_| true);
    }

    pub fn is_suspect(&self) -> bool {
        self.suspect
    }

    pub fn is_refilling(&self) -> bool {
        self.refilling
    }

    /// Empties the stock, and returns the part that nobody has reserved past.
    pub fn surrender(&mut self) -> Option<Tail> {
        let ids = self.reserved.and_then(|end| self.free.tail(end));
        self.drop_blocks();
        let rewound_at = self.rewound_at;
        ids.map(|ids| Tail { ids, rewound_at })
    }

    fn fail_waiters(&mut self, error: &SqlError, should_fail: impl Fn(&Waiter) -> bool) {
        for waiter in std::mem::take(&mut self.waiters) {
            if should_fail(&waiter) {
                _ = waiter.reply.send(Err(error.clone()));
            } else {
                self.waiters.push_back(waiter);
            }
        }
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn block(&self) -> i64 {
        self.block
    }

    pub fn available(&self) -> i64 {
        self.free.total()
    }

    pub fn seen(&self) -> Option<i64> {
        self.seen
    }
}
