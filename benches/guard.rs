//! What the guard costs: a cached statement beside a parse, and new ones as they grow.

#![allow(
    clippy::unwrap_used,
    reason = "a benchmark that cannot be set up should stop"
)]

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use criterion::Criterion;
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;
use turnstile::unstable::{Catalog, Command, Guard, IdValues, Policy, Postgres, STACK_BYTES};

const SCHEMA: &str = "CREATE TABLE deal (id int PRIMARY KEY, up int, owner int, team int, title text, profit numeric(9, 2))";
const POLICY: &str = r#"version = 1
    users.bench = { id = 1, role = "seller", group = 2 }
    tables.deal = { owner = "owner", group = "team" }
    roles.seller.tables.deal = { read = "my_groups", create = "own" }
    roles.seller.columns."deal.profit" = { read = "own", write = "own" }"#;
const LOOKUP: &str = "SELECT title, profit FROM deal WHERE id = 4711";

/// Pairs whose times are compared.
const RATIOS: [(&str, &str); 3] = [
    ("cached lookup", "sqlparser parse"),
    ("10000 rows", "1000 rows"),
    ("100 joins", "10 joins"),
];

fn values(rows: usize) -> String {
    let rows: Vec<_> = (0..rows)
        .map(|id| format!("({id}, 1, 'deal {id}')"))
        .collect();
    format!(
        "INSERT INTO deal (id, owner, title) VALUES {}",
        rows.join(", ")
    )
}

fn joins(count: usize) -> String {
    let joins = (1..=count).map(|n| format!(" LEFT JOIN deal d{n} ON d{n}.id = d{}.up", n - 1));
    format!("SELECT d0.title FROM deal d0{}", joins.collect::<String>())
}

/// Has criterion measure `work`, and keeps its mean time for the ratios.
fn measure(
    criterion: &mut Criterion,
    means: &mut Vec<(String, f64)>,
    name: &str,
    mut work: impl FnMut(),
) {
    let (mut time, mut runs) = (Duration::ZERO, 0);
    criterion.bench_function(name, |bencher| {
        bencher.iter_custom(|count| {
            let start = Instant::now();
            (0..count).for_each(|_| work());
            let took = start.elapsed();
            (time, runs) = (time + took, runs + count);
            took
        });
    });
    means.push((name.to_owned(), time.as_secs_f64() / runs as f64));
}

fn run(policy: Arc<Policy>, catalog: Arc<Catalog>) {
    let second = Duration::from_secs(1);
    let mut criterion = Criterion::default()
        .sample_size(20)
        .warm_up_time(second / 4)
        .measurement_time(second)
        .configure_from_args();
    let (guard, mut means, mut out) = (
        Guard::new(policy.clone(), catalog),
        Vec::new(),
        String::new(),
    );
    let mut viewer = guard.viewer(&policy.users["bench"], "public");
    guard.secure(&mut viewer, LOOKUP).unwrap();
    measure(&mut criterion, &mut means, "sqlparser parse", || {
        black_box(Parser::parse_sql(&PostgreSqlDialect {}, black_box(LOOKUP)).unwrap());
    });
    measure(&mut criterion, &mut means, "cached lookup", || {
        let Some(Ok(Command::Run(secured))) = guard.cached(&mut viewer, black_box(LOOKUP)) else {
            panic!("not cached")
        };
        out.clear();
        secured.write_sql(IdValues::Inline(&[]), &mut out);
        viewer.recycle(secured);
    });
    let fresh = [
        ("new lookup", LOOKUP.to_owned()),
        ("1000 rows", values(1000)),
        ("10000 rows", values(10_000)),
        ("10 joins", joins(10)),
        ("100 joins", joins(100)),
    ];
    for (name, sql) in fresh {
        // A new name in each statement keeps it out of the cache.
        let mut number = 0;
        measure(&mut criterion, &mut means, name, || {
            number += 1;
            black_box(
                guard
                    .secure(&mut viewer, &format!("WITH w{number} AS (SELECT) {sql}"))
                    .unwrap(),
            );
        });
    }
    let mean = |wanted| {
        means
            .iter()
            .find(|(name, _)| name == wanted)
            .map_or(f64::NAN, |(_, mean)| *mean)
    };
    for (name, base) in RATIOS {
        println!(
            "{name}: {:.3} times the time of {base}",
            mean(name) / mean(base)
        );
    }
}

fn main() {
    let postgres = Postgres::start(&[]).unwrap();
    let catalog = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let client = postgres
            .create_database()
            .await
            .unwrap()
            .connect()
            .await
            .unwrap();
        client.batch_execute(SCHEMA).await.unwrap();
        Catalog::load(&client).await.unwrap()
    });
    drop(postgres);
    let (policy, catalog) = (Arc::new(Policy::parse(POLICY).unwrap()), Arc::new(catalog));
    let thread = std::thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(|| run(policy, catalog));
    thread.unwrap().join().unwrap();
}
