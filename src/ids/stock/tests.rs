use std::time::Duration;

use super::refill::{FAILURE_PATIENCE, LOCK_PATIENCE};
use super::simulation::Row;
use super::*;
use crate::error::SqlState;

/// One stock whose refills succeed at once.
struct Bench {
    stock: Stock,
    row: Row,
    now: Instant,
}

impl Bench {
    fn new(ceiling: i64) -> Self {
        let stock = Stock::new("t", Sighting::default());
        Self {
            stock,
            row: Row::new(1, ceiling),
            now: Instant::now(),
        }
    }

    fn refill(&mut self) {
        if self.stock.start_refill() {
            while let Some(ask) = self.stock.next_ask(self.now) {
                self.stock.hear(ask, self.row.claim(&ask), self.now);
            }
        }
    }

    fn wait(&mut self, count: i64, with_room: bool) -> Receipt {
        self.stock
            .wait(Request { count, with_room }, self.now)
            .unwrap()
    }

    fn grant(&mut self, count: i64, with_room: bool) -> Result<Grant, SqlError> {
        if let Some(grant) = self.stock.take(Request { count, with_room }) {
            self.refill();
            return Ok(grant);
        }
        let mut receipt = self.wait(count, with_room);
        self.refill();
        receipt.try_recv().unwrap()
    }

    fn take(&mut self, count: i64) -> Result<i64, SqlError> {
        Ok(self.grant(count, false)?.ids.start)
    }

    fn take_steadily(&mut self, times: usize, every: Duration) {
        for _ in 0..times {
            self.now += every;
            self.take(1).unwrap();
        }
    }
}

#[test]
fn nothing_is_reserved_before_the_first_use() {
    let mut bench = Bench::new(i64::MAX);
    bench.stock.observe(bench.row.sighting(), None);
    assert!(!bench.stock.start_refill());
}

#[test]
fn blocks_follow_demand_and_only_the_first_request_waits() {
    let mut bench = Bench::new(i64::MAX);
    bench.take_steadily(200, Duration::from_secs(1));
    assert_eq!(bench.stock.block(), LEAST_BLOCK);
    bench.take_steadily(20_000, Duration::from_micros(200));
    assert_eq!(bench.stock.block(), 5_000);
    bench.take_steadily(15_000, Duration::from_secs(1));
    assert_eq!(bench.stock.block(), LEAST_BLOCK);
    assert_eq!(bench.stock.totals().waits, 1);
}

#[test]
fn one_refill_serves_a_whole_burst() {
    for caching in [true, false] {
        let mut bench = Bench::new(i64::MAX);
        bench.stock.set_caching(caching);
        let receipts: Vec<_> = (0..1_000).map(|_| bench.wait(1, false)).collect();
        bench.refill();
        let ids = receipts
            .into_iter()
            .map(|mut receipt| receipt.try_recv().unwrap().unwrap().ids.start);
        assert!(ids.eq(1..=1_000));
        assert_eq!(bench.stock.totals().refills, 1);
    }
}

#[test]
fn leases_taken_in_turn_leave_no_gap() {
    let mut bench = Bench::new(i64::MAX);
    for first in (1..3_000).step_by(3) {
        let mut lease = bench.grant(1, true).unwrap();
        assert!(bench.stock.room_of(&lease) >= LEAST_ROOM);
        assert!(bench.stock.extend(&mut lease, 2));
        assert_eq!(lease.ids, first..first + 3);
        bench.stock.release(&mut lease);
    }
}

#[test]
fn the_last_ids_can_all_be_used() {
    for (caching, with_room, count) in [
        (true, false, 1),
        (true, true, 1),
        (true, false, 111),
        (false, false, 9),
    ] {
        let mut bench = Bench::new(1_000);
        bench.stock.set_caching(caching);
        assert_eq!(
            bench.take(1_000).unwrap_err().code,
            SqlState::SEQUENCE_GENERATOR_LIMIT_EXCEEDED
        );
        for first in (1..1_000).step_by(count) {
            let mut grant = bench.grant(count as i64, with_room).unwrap();
            assert_eq!(grant.ids.start, first);
            bench.stock.release(&mut grant);
        }
        assert_eq!(
            bench.take(1).unwrap_err().code,
            SqlState::SEQUENCE_GENERATOR_LIMIT_EXCEEDED
        );
    }
}

#[test]
fn a_rewind_voids_blocks_and_room_and_sounds_one_alarm() {
    let mut bench = Bench::new(i64::MAX);
    let mut lease = bench.grant(1, true).unwrap();
    let end = std::mem::replace(&mut bench.row.next_id, 1);
    bench
        .stock
        .observe(bench.row.sighting(), bench.stock.reserved());
    assert!(!bench.stock.extend(&mut lease, 1));
    bench.stock.release(&mut lease);
    assert_eq!(bench.stock.available(), 0);

    bench.refill();
    assert_eq!(bench.row.next_id, end);
    bench
        .stock
        .observe(bench.row.sighting(), bench.stock.reserved());
    assert_eq!(bench.take(1), Ok(end));
    assert_eq!(bench.stock.totals().rewinds, 1);
}

#[test]
fn a_look_that_a_refill_overtook_is_no_rewind() {
    let mut bench = Bench::new(i64::MAX);
    bench.take(1).unwrap();
    let (row, reserved) = (bench.row.sighting(), bench.stock.reserved());
    bench.take(500).unwrap();
    bench.stock.observe(row, reserved);
    assert_eq!(bench.stock.totals().rewinds, 0);
}

#[test]
fn waiting_ends_with_an_error_that_names_the_cause() {
    let lost: fn() -> Answer = || Answer::Failed(errors::no_answer());
    for (answer, patience, code) in [
        (lost, FAILURE_PATIENCE, SqlState::CANNOT_CONNECT_NOW),
        (
            || Answer::Locked,
            LOCK_PATIENCE,
            SqlState::LOCK_NOT_AVAILABLE,
        ),
    ] {
        let mut bench = Bench::new(i64::MAX);
        let mut receipt = bench.wait(1, false);
        assert!(bench.stock.start_refill());
        for waited in [patience / 2, patience] {
            assert!(receipt.try_recv().is_err());
            let ask = bench.stock.next_ask(bench.now).unwrap();
            bench.stock.hear(ask, answer(), bench.now + waited);
        }
        assert_eq!(receipt.try_recv().unwrap().unwrap_err().code, code);
        assert!(bench.stock.next_ask(bench.now).is_none());
        assert_eq!(bench.take(1), Ok(1));
    }
}

#[test]
fn a_withdrawn_request_reserves_nothing() {
    let mut bench = Bench::new(i64::MAX);
    drop(bench.wait(1_000, false));
    bench.refill();
    assert_eq!(bench.row.next_id, 1);
}
