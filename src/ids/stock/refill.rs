//! The stock's side of a refill. One runs at a time: [`Stock::start_refill`], then
//! [`Stock::next_ask`] and [`Stock::hear`] in turn until there is nothing more to ask.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::{Answer, Ask, Grant, LEAST_BLOCK, Stock, Verdict};
use crate::error::SqlError;
use crate::ids::errors;
use crate::ids::ranges::length;

const MOST_BLOCK: i64 = 1_000_000;
/// A block should last this long, which is about as much as a crash can waste.
const BLOCK_LIFE: Duration = Duration::from_secs(1);
/// One burst says little about demand.
const MOST_GROWTH: i64 = 4;

/// Long enough to ride out a dropped connection or a quick restart.
pub const FAILURE_PATIENCE: Duration = Duration::from_secs(3);
pub const LOCK_PATIENCE: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

impl Stock {
    /// True if the caller must now run a refill.
    pub fn start_refill(&mut self) -> bool {
        let starts = !self.refilling && self.wants_refill();
        self.refilling |= starts;
        starts
    }

    fn wants_refill(&self) -> bool {
        let running_low = self.free.total() < self.block / 2;
        !self.closed && (!self.waiters.is_empty() || !self.resting && (running_low || self.suspect))
    }

    /// What to ask for next. `None` ends the refill.
    pub fn next_ask(&mut self, now: Instant) -> Option<Ask> {
        self.waiters.retain(|waiter| !waiter.reply.is_closed());
        self.serve_from_stock();
        let remaining = self.remaining.take();
        self.refilling = self.wants_refill();
        if !self.refilling {
            return None;
        }
        let room = if self.caching { self.room() } else { 0 };
        let mut needed = 0_i64;
        for waiter in &mut self.waiters {
            waiter.asked_for = true;
            let room = if waiter.request.with_room { room } else { 0 };
            needed = needed
                .saturating_add(waiter.request.count)
                .saturating_add(room);
        }
        let in_use = self.caching && (needed > 0 || self.block > 0);
        Some(Ask {
            reserved: self.reserved,
            seen: self.seen,
            needed: needed.min(remaining.unwrap_or(i64::MAX)),
            spare: if in_use { self.next_block(now) } else { 0 },
            verifying: self.suspect,
            at: now,
        })
    }

    fn next_block(&self, now: Instant) -> i64 {
        let Some((then, issued_then)) = self.last_refill else {
            return LEAST_BLOCK;
        };
        let issued = u128::from(self.totals.issued.saturating_sub(issued_then));
        let demand = issued * BLOCK_LIFE.as_micros() / (now - then).as_micros().max(1);
        let most = (self.block * MOST_GROWTH).clamp(LEAST_BLOCK, MOST_BLOCK);
        i64::try_from(demand).map_or(most, |demand| demand.clamp(LEAST_BLOCK, most))
    }

    /// Takes in the answer to `ask`, and returns how long to pause before the next.
    pub fn hear(&mut self, ask: Ask, answer: Answer, now: Instant) -> Option<Duration> {
        match answer {
            Answer::Judged {
                verdict,
                rewound_at,
            } => {
                if matches!(verdict, Verdict::Rewound(_)) {
                    self.rewound_at = rewound_at;
                    self.sound_alarm();
                }
                self.hear_of_rewind(rewound_at);
                self.suspect &= !ask.verifying;
                self.follow(ask, verdict, now)
            }
            Answer::Locked => {
                self.give_up(&errors::locked(&self.name), LOCK_PATIENCE, now);
                None
            }
            Answer::Missing => {
                self.drop_blocks();
                let error = errors::no_such_counter(format_args!("named \"{}\"", self.name));
                self.give_up(&error, Duration::ZERO, now);
                None
            }
            Answer::Failed(cause) => {
                self.totals.failures += 1;
                self.give_up(
                    &errors::cannot_reserve(&self.name, &cause),
                    FAILURE_PATIENCE,
                    now,
                );
                Some(RETRY_PAUSE)
            }
        }
    }

    fn follow(&mut self, ask: Ask, verdict: Verdict, now: Instant) -> Option<Duration> {
        match verdict {
            Verdict::Reserved(ids) if ids.is_empty() => self.resting = true,
            Verdict::Reserved(ids) => self.receive(ask, ids, now),
            Verdict::Short(left) => self.ration(left),
            Verdict::Rewound(moved_to) => self.reserved = Some(moved_to),
            Verdict::Unset => self.give_up(&errors::unset(&self.name), Duration::ZERO, now),
            Verdict::Settling => {
                self.give_up(&errors::locked(&self.name), LOCK_PATIENCE, now);
                return Some(RETRY_PAUSE);
            }
        }
        None
    }

    fn receive(&mut self, ask: Ask, ids: Range<i64>, now: Instant) {
        self.reserved = Some(ids.end);
        self.seen = Some(ids.end);
        self.resting = false;
        self.totals.refills += 1;
        self.totals.refill_time += now - ask.at;
        if self.suspect {
            // They may date from before the rewind, like the blocks that were dropped.
            return;
        }
        if self.caching {
            self.last_refill = Some((ask.at, self.totals.issued));
            self.free.add(ids);
            self.serve_from_stock();
            self.block = ask.spare;
        } else {
            self.serve_in_order(ids);
        }
    }

    fn serve_from_stock(&mut self) {
        for waiter in std::mem::take(&mut self.waiters) {
            match self.take(waiter.request) {
                Some(grant) => _ = waiter.reply.send(Ok(grant)),
                None => self.waiters.push_back(waiter),
            }
        }
    }

    /// A latecomer gets none of these: another proxy may have given out higher ids before it came.
    fn serve_in_order(&mut self, mut ids: Range<i64>) {
        while let Some(waiter) = self
            .waiters
            .pop_front_if(|waiter| waiter.asked_for && waiter.request.count <= length(&ids))
        {
            let end = ids.start + waiter.request.count;
            self.totals.issued += waiter.request.count.unsigned_abs();
            _ = waiter.reply.send(Ok(Grant {
                ids: std::mem::replace(&mut ids.start, end)..end,
                room_end: end,
                epoch: self.epoch,
            }));
        }
    }

    /// Shares the counter's last ids among those who wait, in turn, and refuses the rest.
    fn ration(&mut self, left: Range<i64>) {
        for waiter in &mut self.waiters {
            waiter.request.with_room = false;
        }
        self.serve_from_stock();
        let remaining = left.end.saturating_sub(left.start).max(0);
        let adjoining = self.free.tail(left.start).map_or(0, |tail| length(&tail));
        let mut budget = remaining.saturating_add(adjoining);
        for waiter in std::mem::take(&mut self.waiters) {
            let count = waiter.request.count;
            if count <= budget {
                budget -= count;
                self.waiters.push_back(waiter);
            } else {
                _ = waiter.reply.send(Err(errors::used_up(&self.name, count)));
            }
        }
        self.remaining = Some(remaining);
        self.resting = true;
    }

    fn give_up(&mut self, error: &SqlError, patience: Duration, now: Instant) {
        self.resting = true;
        self.fail_waiters(error, |waiter| {
            waiter.asked_for && now - waiter.since >= patience
        });
    }
}
