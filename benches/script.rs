//! Dot paths, validation rules and scripts, each as a ratio to its plain counterpart.
//!
//! The two sides take turns, and the figure is the median of the rounds' ratios.

#![allow(
    clippy::unwrap_used,
    reason = "a benchmark that cannot be set up should stop"
)]

pub mod support;

use std::time::{Duration, Instant};

use tokio_postgres::{Client, Statement};
use turnstile::unstable::{Database, Postgres};

const ROUNDS: usize = 21;
const STATEMENTS_PER_ROUND: i32 = 200;

const SCHEMA: &str = "
    CREATE TABLE port (code text PRIMARY KEY, name text);
    CREATE TABLE customer (id int PRIMARY KEY, name text, port text REFERENCES port, agent int);
    CREATE TABLE shipment (
        id int PRIMARY KEY, customer_id int REFERENCES customer, agent int, cargo text, price int);
    INSERT INTO port VALUES ('BGO', 'Bergen');
    INSERT INTO customer SELECT n, 'firm ' || n, 'BGO', 1 FROM generate_series(0, 9999) n;
    INSERT INTO shipment
    SELECT n, n % 10000, 1, 'cargo ' || n, n % 1000 FROM generate_series(0, 99999) n;
    CREATE INDEX ON shipment (customer_id);
    CREATE TABLE unruled (id int PRIMARY KEY, name text, amount int);
    INSERT INTO unruled SELECT n, 'name', n FROM generate_series(0, 999) n;
    CREATE TABLE mandatory (LIKE unruled INCLUDING ALL); INSERT INTO mandatory TABLE unruled;
    CREATE TABLE checked (LIKE unruled INCLUDING ALL); INSERT INTO checked TABLE unruled;
    CREATE TABLE scripted (LIKE unruled INCLUDING ALL); INSERT INTO scripted TABLE unruled;
    ANALYZE";

const POLICY: &str = r#"
    version = 1
    users.bench = { id = 1, role = "bench" }
    roles.bench.tables = { customer.read = "own", shipment.read = "own" }
    [tables]
    customer.owner = "agent"
    shipment.owner = "agent"
    port.security = "open"
    unruled.security = "open"
    mandatory.security = "open"
    checked.security = "open"
    scripted.security = "open"
    [[rules]]
    table = "mandatory"
    mandatory = { name = "Name" }
    [[rules]]
    table = "checked"
    check = "amount < 100000 OR name IS NOT NULL"
    message = "A large amount needs a name."
    [[rules]]
    table = "scripted"
    script = 'String validate(Map row) { if (row.get("name").isEmpty()) return "No name."; }'"#;

/// A side of a comparison: the statements of one round.
enum Round {
    Texts(Vec<String>),
    /// Run for each id.
    Prepared(Statement),
}

fn with_each_id(sql: &str) -> Round {
    let ids = 0..STATEMENTS_PER_ROUND;
    Round::Texts(ids.map(|id| sql.replace("{}", &id.to_string())).collect())
}

fn script_over(rows: usize) -> Round {
    Round::Texts(vec![format!(
        "DO LANGUAGE crmscript $$
           SearchEngine se; se.addFields('shipment', 'id,cargo,price'); se.addCriteria('shipment.id', 'Lt', '{rows}');
           String report; Integer[] ids; Float total;
           for (se.execute(); !se.eof(); se.next()) {{
             ids.pushBack(se.getField(0).toInteger());
             total += se.getField('shipment.price').toFloat();
             report = report + se.getField(1) + ';';
           }}
           if (ids.length() < {rows}) throw 'rows are missing';
         $$"
    )])
}

/// The mean time of a statement.
async fn time(client: &Client, round: &Round) -> Duration {
    let start = Instant::now();
    match round {
        Round::Texts(texts) => {
            for sql in texts {
                client.batch_execute(sql).await.unwrap();
            }
            start.elapsed() / texts.len() as u32
        }
        Round::Prepared(statement) => {
            for id in 0..STATEMENTS_PER_ROUND {
                client.execute(statement, &[&id]).await.unwrap();
            }
            start.elapsed() / STATEMENTS_PER_ROUND as u32
        }
    }
}

async fn compare(
    client: &Client,
    what: &str,
    target: Option<f64>,
    measured: &Round,
    plain: &Round,
) {
    let mut rounds = Vec::new();
    // The first round fills the caches, and is left out.
    for round in 0..=ROUNDS {
        let (one, other) = if round % 2 == 0 {
            (time(client, measured).await, time(client, plain).await)
        } else {
            let other = time(client, plain).await;
            (time(client, measured).await, other)
        };
        rounds.push((one.div_duration_f64(other), one));
    }
    rounds.remove(0);
    rounds.sort_by(|one, other| one.0.total_cmp(&other.0));
    let (ratio, each) = rounds[ROUNDS / 2];
    let target = target.map(|most| format!("  (wanted: at most {most:.2})"));
    println!(
        "{what:<52}{ratio:>6.2}{each:>12.1?} each{}",
        target.unwrap_or_default()
    );
}

async fn paths(client: &Client) {
    for (what, path, join) in [
        (
            "a forward path, to its join",
            "SELECT s.cargo, s.customer_id.port.name FROM shipment s WHERE s.id = {}",
            "SELECT s.cargo, p.name FROM shipment s LEFT JOIN customer c ON c.id = s.customer_id LEFT JOIN port p ON p.code = c.port WHERE s.id = {}",
        ),
        (
            "a backward path, to its join",
            "SELECT c.name, c.(shipment->customer_id).cargo FROM customer c WHERE c.id = {}",
            "SELECT c.name, s.cargo FROM customer c LEFT JOIN shipment s ON s.customer_id = c.id WHERE c.id = {}",
        ),
    ] {
        compare(
            client,
            what,
            Some(1.05),
            &with_each_id(path),
            &with_each_id(join),
        )
        .await;
    }
}

async fn rules(client: &Client) {
    let one = |table| {
        with_each_id(&format!(
            "UPDATE {table} SET amount = amount + 1 WHERE id = {{}}"
        ))
    };
    let prepared = async |table| {
        let sql = format!("UPDATE {table} SET amount = amount + 1 WHERE id = $1");
        Round::Prepared(client.prepare(&sql).await.unwrap())
    };
    let all = |table| Round::Texts(vec![format!("UPDATE {table} SET amount = amount + 1")]);
    for (table, kind, target) in [
        ("mandatory", "mandatory", Some(1.1)),
        ("checked", "check", Some(1.1)),
        ("scripted", "script", None),
    ] {
        compare(
            client,
            &format!("an update under a {kind} rule, to one under none"),
            target,
            &one(table),
            &one("unruled"),
        )
        .await;
        let (ruled, unruled) = (prepared(table).await, prepared("unruled").await);
        compare(client, "  the same, prepared", target, &ruled, &unruled).await;
        compare(
            client,
            "  the same, of 1,000 rows at once",
            None,
            &all(table),
            &all("unruled"),
        )
        .await;
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    // `cargo test --benches` runs this too, without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    // Commits wait for the disk, as they do in service.
    let postgres = Postgres::start(&[("fsync", "on")]).unwrap();
    let scratch = support::database(&postgres, SCHEMA, POLICY).await;
    let (_proxy, [address, _]) = support::serve(&scratch, &[]);
    let url = support::url(address, &scratch);
    let client = Database::parse(&url).unwrap().connect().await.unwrap();

    paths(&client).await;
    rules(&client).await;
    compare(
        &client,
        "a script over 100,000 rows, to one over 10,000",
        Some(10.0),
        &script_over(100_000),
        &script_over(10_000),
    )
    .await;
}
