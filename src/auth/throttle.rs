//! Slows the guessing of passwords. It counts for each user and address, so a guesser elsewhere
//! cannot lock the real user out.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::error::{SqlError, SqlState};

const FREE_FAILURES: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_QUEUE: Duration = Duration::from_secs(8);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);
const MOST_TRACKED: usize = 20_000;
const LONGEST_NAME: usize = 128;

struct Record {
    failures: u32,
    /// When the latest attempt gets its answer.
    turn: Instant,
}

pub struct Throttle(Mutex<LruCache<(IpAddr, String), Record>>);

impl Default for Throttle {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MOST_TRACKED)))
    }
}

impl Throttle {
    /// When an attempt may hear how it went. A right password waits as long as a wrong one, and
    /// attempts made side by side take turns, so neither hanging up nor many sockets help.
    pub fn turn(
        &self,
        address: IpAddr,
        user: &str,
        is_right: bool,
        now: Instant,
    ) -> Result<Instant, SqlError> {
        let key = (address, user.chars().take(LONGEST_NAME).collect());
        let mut records = self.0.lock();
        let known = records
            .get(&key)
            .filter(|record| now < record.turn + FORGOTTEN_AFTER);
        let (failures, last_turn) =
            known.map_or((0, now), |record| (record.failures, record.turn.max(now)));
        if last_turn > now + LONGEST_QUEUE {
            let message = format!("too many failed logins for user {user:?}; try again shortly");
            return Err(SqlError::new(
                SqlState::INVALID_AUTHORIZATION_SPECIFICATION,
                message,
            ));
        }
        let pause = failures
            .checked_sub(FREE_FAILURES)
            .map_or(Duration::ZERO, |n| FIRST_PAUSE * (1 << n.min(10)));
        let turn = last_turn + pause.min(LONGEST_PAUSE);
        match is_right {
            true => records.remove(&key),
            false => records.insert(
                key,
                Record {
                    failures: failures.saturating_add(1),
                    turn,
                },
            ),
        };
        Ok(turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_slow_only_that_user_at_that_address() {
        let (throttle, now) = (Throttle::default(), Instant::now());
        let (here, there) = (IpAddr::from([127, 0, 0, 1]), IpAddr::from([127, 0, 0, 2]));
        let wait = |address, user, is_right| {
            throttle
                .turn(address, user, is_right, now)
                .map(|turn| (turn - now).as_millis())
        };
        let waits: Vec<_> = (0..6).map(|_| wait(here, "ida", false).unwrap()).collect();
        assert_eq!(waits, [0, 0, 0, 100, 300, 700]);
        assert_eq!(
            (wait(there, "ida", true), wait(here, "jon", true)),
            (Ok(0), Ok(0))
        );
        assert_eq!(
            (wait(here, "ida", true), wait(here, "ida", true)),
            (Ok(1500), Ok(0))
        );

        let flood: Vec<_> = (0..50).map(|_| wait(here, "max", false)).collect();
        assert!(flood[49].is_err() && wait(here, "max", true).is_err());
    }
}
