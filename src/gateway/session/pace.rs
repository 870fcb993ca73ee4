//! Whether a statement shape has shown itself quick enough for a lane.
//!
//! Each quick run earns a point. A shape that runs out of points must earn many back on connections
//! of its own, so one that is only sometimes slow seldom gets to hold others up.

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::time::Duration;

const TRUSTED: i32 = 3;
/// Enough to get over the first runs in a lane, which also prepare and plan.
const WELCOME: i32 = 32;
const MOST: i32 = 1024;
const BANISHED: i32 = -256;

#[derive(Clone, Copy)]
pub(super) enum Run {
    /// A whole round trip on a connection of its own, and how many connections were busy.
    Alone(Duration, u32),
    /// It failed, or its reply was large.
    Unfit,
    /// The time that it was first in line.
    Shared(Duration),
    Stalled,
}

pub(super) fn is_trusted(pace: &AtomicI32) -> bool {
    pace.load(Relaxed) >= TRUSTED
}

/// Racing updates may lose a point, which does no harm.
pub(super) fn record(pace: &AtomicI32, run: Run, patience: Duration) {
    let before = pace.load(Relaxed);
    let change = match run {
        Run::Alone(took, _) if took <= patience * 2 / 5 => 1,
        // On a saturated server, most of that time is the wait for a core.
        Run::Alone(took, busy) if took <= patience * busy.min(20) / 5 => 1,
        Run::Shared(took) if took <= patience / 5 => 1,
        Run::Alone(..) | Run::Unfit | Run::Shared(_) => -4,
        Run::Stalled => BANISHED,
    };
    let after = (before + change).clamp(BANISHED, MOST);
    let after = match (before >= TRUSTED, after >= TRUSTED) {
        (true, false) => BANISHED,
        (false, true) => WELCOME,
        _ => after,
    };
    if after != before {
        pace.store(after, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of runs that go by lane, if every `nth` is slow.
    fn share_by_lane(nth: usize) -> f64 {
        let (pace, quick, slow) = (
            AtomicI32::new(0),
            Duration::from_micros(100),
            Duration::from_secs(1),
        );
        let by_lane = (1..=100_000).filter(|n| {
            let is_shared = is_trusted(&pace);
            let run = match (is_shared, n % nth == 0) {
                (true, true) => Run::Stalled,
                (true, false) => Run::Shared(quick),
                (false, is_slow) => Run::Alone(if is_slow { slow } else { quick }, 16),
            };
            record(&pace, run, Duration::from_millis(5));
            is_shared
        });
        by_lane.count() as f64 / 100_000.0
    }

    #[test]
    fn the_more_often_a_shape_is_slow_the_less_it_shares() {
        assert_eq!(share_by_lane(1), 0.0);
        assert!(share_by_lane(20) < 0.1);
        assert!(share_by_lane(5_000) > 0.99);
    }
}
