//! The allocator alone, and then whole ways of taking ids beside their peers, as ratios from one run.

#![allow(
    clippy::unwrap_used,
    reason = "a benchmark that cannot be set up should stop"
)]

mod support;

use std::collections::HashMap;
use std::hint::black_box;
use std::process::Command;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, Throughput};
use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio_postgres::{Client, Statement};
use turnstile::IdClient;
use turnstile::unstable::{Allocator, CounterKey, Database, Postgres, Scratch};

use support::Process;

const CLIENTS: u32 = 16;

const SCHEMA: &str = "
    CREATE TABLE sequence (id int PRIMARY KEY, next_id bigint, tablename text, tablenumber int);
    INSERT INTO sequence VALUES (11, 1, 'cached', 1), (12, 1, 'ordered', 2), (13, 1, 'direct', 3);
    CREATE TABLE cached (id bigint PRIMARY KEY);
    CREATE TABLE ordered (id bigint PRIMARY KEY);";
const POLICY: &str = "version = 1
    users.bench = { id = 1, role = 'bench' }
    roles.bench = {}
    sequences.ordered = 'ordered'";
const RECIPE: [&str; 4] = [
    "BEGIN",
    "UPDATE sequence SET next_id = next_id + 1 WHERE id = 13",
    "SELECT next_id - 1 FROM sequence WHERE id = 13",
    "COMMIT",
];

/// What to compare, and the least advantage that is wanted.
const TARGETS: [(&str, &str, f64); 2] = [
    ("ordered next_id", "recipe on Postgres", 5.0),
    ("IdClient", "Redis INCR", 100.0),
];

/// `None` if Redis is not installed.
async fn start_redis() -> Option<(Process, Vec<TcpStream>)> {
    let (redis, address) = support::start_peer(|port| {
        let mut command = Command::new("redis-server");
        command.args([
            "--bind",
            "127.0.0.1",
            "--port",
            &port.to_string(),
            "--save",
            "",
        ]);
        command
    })?;
    let connect = async |_| TcpStream::connect(address).await.unwrap();
    Some((redis, join_all((0..CLIENTS).map(connect)).await))
}

fn allocator(criterion: &mut Criterion, runtime: &Runtime, scratch: &Scratch) {
    let _inside = runtime.enter();
    let allocator = Allocator::new(scratch.database.clone(), &prometheus::Registry::new());
    let counter = runtime
        .block_on(allocator.resolve(CounterKey::Id(11)))
        .unwrap();
    let take = || {
        counter
            .try_take(1)
            .unwrap_or_else(|| runtime.block_on(counter.take(1)).unwrap())
    };

    let mut group = criterion.benchmark_group("allocator");
    group.throughput(Throughput::Elements(1));
    group.bench_function("take", |bencher| bencher.iter(take));
    group.bench_function("take on two threads", |bencher| {
        bencher.iter_custom(|ids| {
            let started = Instant::now();
            let take_half = || (0..ids.div_ceil(2)).map(|_| take()).max();
            std::thread::scope(|scope| _ = [scope.spawn(take_half), scope.spawn(take_half)]);
            started.elapsed()
        });
    });
    group.bench_function("lease and release", |bencher| {
        bencher.iter(|| {
            counter
                .try_lease(1)
                .unwrap_or_else(|| runtime.block_on(counter.lease(1)).unwrap())
                .end()
        });
    });
    for name in ["cached", "CACHED"] {
        group.bench_function(format!("find {name}"), |bencher| {
            bencher.iter(|| allocator.find(CounterKey::Name(black_box(name))));
        });
    }
    group.finish();
}

/// Runs contenders with [`CLIENTS`] clients each, and remembers their rates.
struct Contest<'a> {
    criterion: &'a mut Criterion,
    runtime: &'a Runtime,
    rates: HashMap<&'static str, f64>,
}

impl Contest<'_> {
    fn run<C>(&mut self, name: &'static str, mut clients: Vec<C>, take: impl AsyncFn(&mut C)) {
        let (mut ids, mut spent) = (0, Duration::ZERO);
        let mut group = self.criterion.benchmark_group("16 clients");
        group
            .throughput(Throughput::Elements(CLIENTS.into()))
            .sampling_mode(SamplingMode::Flat)
            .sample_size(10);
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|rounds| {
                let started = Instant::now();
                self.runtime
                    .block_on(join_all(clients.iter_mut().map(async |client| {
                        for _ in 0..rounds {
                            take(client).await;
                        }
                    })));
                ids += rounds * u64::from(CLIENTS);
                spent += started.elapsed();
                started.elapsed()
            });
        });
        group.finish();
        if ids > 0 {
            self.rates.insert(name, ids as f64 / spent.as_secs_f64());
        }
    }

    fn run_sql(&mut self, name: &'static str, url: &str, script: &[&str]) {
        let connect = async |_| {
            let client = Database::parse(url).unwrap().connect().await.unwrap();
            let statements = join_all(
                script
                    .iter()
                    .map(async |sql| client.prepare(sql).await.unwrap()),
            )
            .await;
            (client, statements)
        };
        let clients = self.runtime.block_on(join_all((0..CLIENTS).map(connect)));
        self.run(
            name,
            clients,
            async |(client, statements): &mut (Client, Vec<Statement>)| {
                for statement in statements {
                    client.execute(statement, &[]).await.unwrap();
                }
            },
        );
    }

    fn report(&self) {
        for (ours, peer, wanted) in TARGETS {
            if let (Some(rate), Some(theirs)) = (self.rates.get(ours), self.rates.get(peer)) {
                println!(
                    "{ours} runs at {:.1} times {peer} (target {wanted})",
                    rate / theirs
                );
            }
        }
    }
}

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_secs(1))
        .measurement_time(Duration::from_secs(3))
        .configure_from_args();
    let postgres = Postgres::start(&[("fsync", "on")]).unwrap();
    // Clients share the benchmark's own thread, as pgbench's do.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let scratch = runtime.block_on(support::database(&postgres, SCHEMA, POLICY));
    let (_proxy, [address, _]) = support::serve(&scratch, &[]);
    let url = support::url(address, &scratch);
    allocator(&mut criterion, &Runtime::new().unwrap(), &scratch);

    let mut contest = Contest {
        criterion: &mut criterion,
        runtime: &runtime,
        rates: HashMap::new(),
    };
    contest.run_sql("recipe on Postgres", &scratch.url, &RECIPE);
    contest.run_sql(
        "ordered next_id",
        &url,
        &["SELECT turnstile.next_id('ordered')"],
    );
    contest.run_sql(
        "cached next_id",
        &url,
        &["SELECT turnstile.next_id('cached')"],
    );
    let client = runtime.block_on(IdClient::connect(&url)).unwrap();
    contest.run("IdClient", vec![client; CLIENTS as usize], async |client| {
        black_box(client.next_id("cached").await.unwrap());
    });
    if let Some((_redis, connections)) = runtime.block_on(start_redis()) {
        contest.run("Redis INCR", connections, async |redis| {
            redis
                .write_all(b"*2\r\n$4\r\nINCR\r\n$2\r\nid\r\n")
                .await
                .unwrap();
            let mut reply = [0; 32];
            let length = redis.read(&mut reply).await.unwrap();
            assert!(reply.starts_with(b":") && reply[..length].ends_with(b"\n"));
        });
    }
    contest.report();
    criterion.final_summary();
}
