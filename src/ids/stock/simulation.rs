//! Several stocks and a direct writer share a model of the row, in seeded random orders of
//! requests, leases, refills, looks and failures. No id may come out twice.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{Answer, Ask, Grant, Receipt, Request, Sighting, Stock, Verdict};
use crate::error::{SqlError, SqlState};

/// The row, and what `turnstile.claim_ids` does to it.
pub struct Row {
    pub next_id: i64,
    pub ceiling: i64,
    mark: Option<i64>,
    rewound_at: Option<SystemTime>,
}

impl Row {
    pub fn new(next_id: i64, ceiling: i64) -> Self {
        Self {
            next_id,
            ceiling,
            mark: None,
            rewound_at: None,
        }
    }

    pub fn claim(&mut self, ask: &Ask) -> Answer {
        let (stored, remaining) = (self.next_id, self.ceiling - self.next_id);
        let verdict = match self.mark.max(ask.reserved) {
            Some(mark) if stored < mark => {
                self.next_id = mark.max(ask.seen.unwrap_or(mark));
                self.rewound_at = Some(
                    self.rewound_at.unwrap_or(SystemTime::UNIX_EPOCH) + Duration::from_secs(1),
                );
                Verdict::Rewound(self.next_id)
            }
            _ if ask.needed > remaining => Verdict::Short(stored..self.ceiling),
            _ => {
                self.next_id += ask.needed + ask.spare.min((remaining - ask.needed) / 16);
                Verdict::Reserved(stored..self.next_id)
            }
        };
        if self.next_id != stored {
            self.mark = Some(self.next_id);
        }
        Answer::Judged {
            verdict,
            rewound_at: self.rewound_at,
        }
    }

    pub fn sighting(&self) -> Sighting {
        Sighting {
            next_id: Some(self.next_id),
            mark: self.mark,
            rewound_at: self.rewound_at,
        }
    }
}

#[derive(Default)]
enum Refill {
    #[default]
    Idle,
    Ready,
    Sent(Ask),
    Answered(Ask, Answer),
}

struct Waiting {
    receipt: Receipt,
    count: i64,
    /// The end of the highest id that anyone had been given when it was asked for.
    issued_before: i64,
}

#[derive(Default)]
struct Proxy {
    stock: Stock,
    refill: Refill,
    waiting: Vec<Waiting>,
    leases: Vec<Grant>,
    look: Option<(Sighting, Option<i64>)>,
}

struct World {
    random: StdRng,
    now: Instant,
    caching: bool,
    row: Row,
    /// From the first id of each run to its end.
    issued: BTreeMap<i64, i64>,
    refused_as_used_up: usize,
}

impl World {
    fn new_proxy(&self) -> Proxy {
        let mut stock = Stock::new("t", self.row.sighting());
        stock.set_caching(self.caching);
        Proxy {
            stock,
            ..Proxy::default()
        }
    }

    fn issued_end(&self) -> i64 {
        self.issued.last_key_value().map_or(0, |(_, end)| *end)
    }

    fn record(&mut self, ids: Range<i64>) {
        let earlier = self.issued.range(..ids.end).next_back();
        assert!(
            earlier.is_none_or(|(_, end)| *end <= ids.start),
            "{ids:?} overlaps {earlier:?}"
        );
        assert!(ids.end <= self.row.ceiling, "{ids:?} passes the ceiling");
        assert!(
            Some(ids.end) <= self.row.mark.max(Some(self.row.next_id)),
            "{ids:?} is not reserved"
        );
        self.issued.insert(ids.start, ids.end);
    }

    fn step(&mut self, proxy: &mut Proxy) {
        self.now += Duration::from_millis(self.random.random_range(0..40));
        match self.random.random_range(0..200) {
            0..60 => self.request(proxy),
            60..150 => self.advance_refill(proxy, true),
            150..175 => self.use_lease(proxy),
            175..185 => self.look(proxy),
            185..192 => self.write_directly(),
            192..196 => drop(proxy.waiting.pop()),
            196 => self.wind_back(),
            197 => self.stop(proxy),
            _ if self.random.random_bool(0.3) => *proxy = self.new_proxy(),
            _ => {}
        }
        self.collect(proxy);
    }

    fn request(&mut self, proxy: &mut Proxy) {
        let most = [1, 1, 5, 300][self.random.random_range(0..4)];
        let request = Request {
            count: self.random.random_range(1..=most),
            with_room: self.random.random(),
        };
        match proxy.stock.take(request) {
            Some(grant) => self.accept(proxy, grant, request.count),
            None => proxy.waiting.push(Waiting {
                receipt: proxy.stock.wait(request, self.now).unwrap(),
                count: request.count,
                issued_before: self.issued_end(),
            }),
        }
        if proxy.stock.start_refill() {
            assert!(matches!(proxy.refill, Refill::Idle), "two refills at once");
            proxy.refill = Refill::Ready;
        }
    }

    fn accept(&mut self, proxy: &mut Proxy, grant: Grant, count: i64) {
        assert_eq!(grant.ids.end - grant.ids.start, count);
        self.record(grant.ids.clone());
        if grant.room_end > grant.ids.end {
            proxy.leases.push(grant);
        }
    }

    fn collect(&mut self, proxy: &mut Proxy) {
        for mut waiting in std::mem::take(&mut proxy.waiting) {
            match waiting.receipt.try_recv() {
                Ok(Ok(grant)) => {
                    assert!(
                        self.caching || grant.ids.start >= waiting.issued_before,
                        "out of order"
                    );
                    self.accept(proxy, grant, waiting.count);
                }
                Ok(Err(error)) => {
                    self.refused_as_used_up +=
                        usize::from(error.code == SqlState::SEQUENCE_GENERATOR_LIMIT_EXCEEDED);
                }
                Err(_) => proxy.waiting.push(waiting),
            }
        }
    }

    fn advance_refill(&mut self, proxy: &mut Proxy, may_fail: bool) {
        let failed = || Answer::Failed(SqlError::new(SqlState::CONNECTION_FAILURE, "lost"));
        proxy.refill = match std::mem::take(&mut proxy.refill) {
            Refill::Idle => Refill::Idle,
            Refill::Ready => proxy
                .stock
                .next_ask(self.now)
                .map_or(Refill::Idle, Refill::Sent),
            Refill::Sent(ask) => Refill::Answered(
                ask,
                match self.random.random_range(0..12) {
                    0 if may_fail => Answer::Locked,
                    1 if may_fail => failed(),
                    2 if may_fail => {
                        self.row.claim(&ask);
                        failed()
                    }
                    _ => self.row.claim(&ask),
                },
            ),
            Refill::Answered(ask, answer) => {
                proxy.stock.hear(ask, answer, self.now);
                Refill::Ready
            }
        };
    }

    fn use_lease(&mut self, proxy: &mut Proxy) {
        if proxy.leases.is_empty() {
            return;
        }
        let mut lease = proxy
            .leases
            .swap_remove(self.random.random_range(0..proxy.leases.len()));
        let (end, room) = (lease.ids.end, proxy.stock.room_of(&lease));
        let more = self.random.random_range(1..20);
        if self.random.random() {
            proxy.stock.release(&mut lease);
        } else if proxy.stock.extend(&mut lease, more) {
            assert_eq!(lease.ids.end, end + more);
            self.record(end..end + more);
            proxy.leases.push(lease);
        } else {
            assert!(more > room && lease.ids.end == end);
        }
    }

    fn look(&mut self, proxy: &mut Proxy) {
        match proxy.look.take() {
            None => proxy.look = Some((self.row.sighting(), proxy.stock.reserved())),
            Some((row, reserved)) => proxy.stock.observe(row, reserved),
        }
        if proxy.stock.is_suspect() && proxy.stock.start_refill() {
            proxy.refill = Refill::Ready;
        }
    }

    /// Nothing can keep a direct writer from a row that is low, so it is given none.
    fn write_directly(&mut self) {
        let first = self.row.next_id;
        if Some(first) >= self.row.mark && first < self.row.ceiling {
            self.row.next_id += 1;
            self.record(first..first + 1);
        }
    }

    /// Nor can anything tell that a direct writer's last ids were undone, so none are.
    fn wind_back(&mut self) {
        if Some(self.row.next_id) == self.row.mark {
            self.row.next_id -= self.random.random_range(1..500);
        }
    }

    fn stop(&mut self, proxy: &mut Proxy) {
        proxy.stock.close();
        self.finish_refill(proxy);
        if let Some(tail) = proxy.stock.surrender()
            && (self.row.next_id, self.row.mark) == (tail.ids.end, Some(tail.ids.end))
            && self.row.rewound_at == tail.rewound_at
        {
            self.row.next_id = tail.ids.start;
            self.row.mark = Some(tail.ids.start);
        }
        // Transactions that outlive the allocator may still use their room.
        self.use_lease(proxy);
        *proxy = self.new_proxy();
    }

    fn finish_refill(&mut self, proxy: &mut Proxy) {
        for _ in 0..100 {
            self.advance_refill(proxy, false);
        }
        self.collect(proxy);
        assert!(
            matches!(proxy.refill, Refill::Idle),
            "the refill never ends"
        );
        assert!(proxy.waiting.is_empty(), "a request was left waiting");
    }
}

fn simulate(seed: u64, caching: bool, ceiling: i64) -> World {
    let mut world = World {
        random: StdRng::seed_from_u64(seed),
        now: Instant::now(),
        caching,
        row: Row::new(1_000, ceiling),
        issued: BTreeMap::new(),
        refused_as_used_up: 0,
    };
    println!("seed {seed}");
    let mut proxies = [(); 3].map(|()| world.new_proxy());
    for _ in 0..3_000 {
        let index = world.random.random_range(0..proxies.len());
        world.step(&mut proxies[index]);
    }
    proxies
        .iter_mut()
        .for_each(|proxy| world.finish_refill(proxy));
    world
}

#[test]
fn cached_ids_never_repeat() {
    for seed in 0..60 {
        let world = simulate(seed, true, i64::MAX);
        assert!(world.issued.len() > 500 && world.refused_as_used_up == 0);
    }
}

#[test]
fn ordered_ids_rise_across_proxies() {
    for seed in 0..30 {
        assert!(simulate(seed, false, i64::MAX).issued.len() > 500);
    }
}

#[test]
fn no_id_passes_the_end() {
    for seed in 0..40 {
        assert!(simulate(seed, seed % 2 == 0, 12_000).refused_as_used_up > 0);
    }
}
