//! Every way of raising and reading a counter that gives unique ids on Postgres does so here.

use std::collections::HashMap;

use futures_util::future::join_all;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error, Row};

use super::{assert_sound, take};
use crate::support::{POLICY, Proxy, Setup, rows, try_rows};

/// How many ids in a row each returned value stands for, and the statements.
///
/// RAISE, READ and ROW are spelled out by [`spell`]. The value of a statement that begins with `?`
/// is no id, and takes the place of SEEN in those after it.
type Way = (i64, &'static str);

#[rustfmt::skip]
const SAFE_BESIDE_OTHERS: &[Way] = &[
    (1, "SELECT turnstile.next_id('NAME')"),
    (7, "SELECT turnstile.next_id(upper('NAME'), 3 + 4)"),
    (1, "SELECT turnstile.next_id('NAME') FROM generate_series(1, 3)"),
    (1, "BEGIN; RAISE; READ; COMMIT"),
    (1, "START TRANSACTION; RAISE; READ FOR UPDATE; END"),
    (1, "BEGIN ISOLATION LEVEL READ COMMITTED; RAISE; READ; COMMIT"),
    (1, "RAISE RETURNING next_id - 1"),
    (5, "UPDATE sequence SET next_id = 5 + next_id WHERE tablename = 'NAME' RETURNING next_id - 5"),
    (40, "BEGIN; UPDATE sequence SET next_id = next_id + 40 WHERE ROW; SELECT next_id - 40 FROM sequence WHERE ROW; COMMIT"),
    (1, "BEGIN; RAISE; SELECT s.next_id - 1 FROM public.sequence s WHERE s.tablenumber = NUMBER; COMMIT"),
    // Several raises in one transaction are one unbroken run.
    (1, "BEGIN; RAISE; READ; RAISE; READ; COMMIT"),
    (2, "BEGIN; RAISE; RAISE; SELECT next_id - 2 FROM sequence WHERE ROW; COMMIT"),
    (2, "BEGIN; RAISE; READ; RAISE; COMMIT"),
    (2, "BEGIN; RAISE RETURNING next_id - 1; RAISE; COMMIT"),
    (2, "BEGIN; RAISE; ?READ; RAISE; SELECT next_id - 2 FROM sequence WHERE ROW; COMMIT"),
    (1, "BEGIN; RAISE; ?READ; READ; COMMIT"),
    (2, "BEGIN; RAISE; READ; UPDATE sequence SET next_id = next_id + 1 WHERE id IN (KEY); COMMIT"),
    (300, "BEGIN; RAISE; READ; UPDATE sequence SET next_id = next_id + 299 WHERE ROW; COMMIT"),
    (300, "BEGIN; RAISE; ?READ; UPDATE sequence SET next_id = SEEN + 300 WHERE ROW; SELECT SEEN; COMMIT"),
    // The raise is read in a way that the allocator cannot answer.
    (1, "BEGIN; RAISE; SELECT max(next_id) - 1 FROM sequence WHERE ROW; COMMIT"),
    (1, "BEGIN; RAISE; SELECT next_id - 1, * FROM sequence WHERE upper(tablename) = upper('NAME'); COMMIT"),
    (1, "BEGIN; RAISE; SELECT (READ); COMMIT"),
    (1, "BEGIN; RAISE; INSERT INTO memo (id) READ RETURNING id; COMMIT"),
    (1, "BEGIN; RAISE; DECLARE c CURSOR FOR READ; FETCH 1 FROM c; COMMIT"),
    (1, "BEGIN; RAISE; SELECT next_id - 1 FROM counters WHERE ROW; COMMIT"),
    (1, "BEGIN; RAISE; SELECT last_id(KEY); COMMIT"),
    (1, "BEGIN; RAISE; ?READ; SELECT last_id(KEY); COMMIT"),
    (1, "BEGIN; RAISE; ?READ; SELECT next_id - 1 FROM open_counters WHERE ROW; COMMIT"),
    (1, "BEGIN; RAISE; READ; RAISE; SELECT max(next_id) - 1 FROM sequence WHERE ROW; COMMIT"),
    (1, "PREPARE reading AS READ; BEGIN; RAISE; EXECUTE reading; COMMIT; DEALLOCATE reading"),
    // It is raised in a way that the allocator cannot answer.
    (1, "BEGIN; UPDATE sequence SET next_id = next_id + 1 WHERE id IN (KEY); READ; COMMIT"),
    (1, "BEGIN; UPDATE sequence SET next_id = coalesce(next_id, 0) + 1 WHERE ROW; READ; COMMIT"),
    (1, "BEGIN; ?SELECT raise_counter(KEY); READ; COMMIT"),
    (1, "WITH raised AS (RAISE RETURNING next_id) SELECT next_id - 1 FROM raised"),
    (1, "PREPARE raising AS RAISE; BEGIN; EXECUTE raising; READ; COMMIT; DEALLOCATE raising"),
    // The row is locked and read first.
    (1, "BEGIN; SELECT next_id FROM sequence WHERE ROW FOR UPDATE; RAISE; COMMIT"),
    (1, "BEGIN; ?SELECT 1 FROM sequence WHERE ROW FOR UPDATE; SELECT next_id FROM sequence WHERE ROW; RAISE; COMMIT"),
    (1, "BEGIN; UPDATE sequence SET next_id = next_id WHERE ROW; SELECT next_id FROM sequence WHERE ROW; RAISE; COMMIT"),
    (1, "BEGIN; UPDATE sequence SET next_id = next_id + 0 WHERE ROW RETURNING next_id; RAISE; COMMIT"),
    (3, "BEGIN; ?SELECT next_id FROM sequence WHERE ROW FOR UPDATE; UPDATE sequence SET next_id = SEEN + 3 WHERE ROW; SELECT SEEN; COMMIT"),
    (1, "?SELECT next_id FROM sequence WHERE ROW; UPDATE sequence SET next_id = SEEN + 1 WHERE ROW AND next_id = SEEN RETURNING SEEN"),
    // Other work comes between.
    (1, "BEGIN; ?SELECT count(*) FROM port; RAISE; ?SELECT count(*) FROM memo; READ; COMMIT"),
    (1, "BEGIN; RAISE; SAVEPOINT s; RAISE; ROLLBACK TO s; READ; COMMIT"),
    (1, "BEGIN; RAISE; SAVEPOINT s; ?SELECT max(next_id) FROM sequence; ROLLBACK TO s; READ; COMMIT"),
    (1, "BEGIN; SAVEPOINT s; RAISE; ?READ; ROLLBACK TO s; RAISE; READ; COMMIT"),
    (1, "BEGIN; SAVEPOINT s; RAISE; RELEASE s; READ; COMMIT"),
    (1, "BEGIN; RAISE; READ; COMMIT AND CHAIN; RAISE; READ; COMMIT"),
    (1, "BEGIN; RAISE; ?READ; ROLLBACK; BEGIN; RAISE; READ; COMMIT"),
    (1, "BEGIN; RAISE; READ; SELECT turnstile.next_id('NAME'); COMMIT"),
    (1, "BEGIN; ?SELECT 1 FROM sequence WHERE ROW FOR UPDATE; SELECT turnstile.next_id('NAME'); RAISE; READ; COMMIT"),
    (1, "BEGIN; RAISE; UPDATE sequence SET next_id = next_id + 1 WHERE id = 20; READ; COMMIT"),
];

/// These hold no lock between their steps, which is safe for a program that is the only one.
#[rustfmt::skip]
const SAFE_ALONE: &[Way] = &[
    (1, "RAISE; READ"),
    (1, "SELECT next_id FROM sequence WHERE ROW; RAISE"),
    (1, "BEGIN; RAISE; COMMIT; READ"),
    (1, "BEGIN; RAISE; ?READ; COMMIT; READ"),
    (1, "?RAISE RETURNING next_id; READ"),
    (1, "BEGIN; SELECT next_id FROM sequence WHERE ROW; RAISE; COMMIT"),
    (1, "SELECT next_id FROM sequence WHERE ROW; BEGIN; RAISE; COMMIT"),
    (1, "SELECT next_id FROM sequence WHERE ROW; BEGIN; RAISE; ?READ; COMMIT"),
    (2, "?SELECT next_id FROM sequence WHERE ROW; UPDATE sequence SET next_id = SEEN + 2 WHERE ROW; SELECT SEEN"),
];

const HELPERS: &str = "
    INSERT INTO sequence VALUES (20, 100, 'other', 10);
    CREATE VIEW counters AS TABLE sequence;
    CREATE VIEW open_counters AS TABLE counters;
    CREATE FUNCTION last_id(int) RETURNS int STABLE LANGUAGE sql
        AS 'SELECT next_id - 1 FROM public.sequence WHERE id = $1';
    CREATE FUNCTION raise_counter(int) RETURNS int LANGUAGE sql
        AS 'UPDATE public.sequence SET next_id = next_id + 1 WHERE id = $1 RETURNING 0';";

#[derive(Clone, Copy, Debug)]
enum Protocol {
    Simple,
    Extended,
    /// The whole way in one query, if none of its statements needs another's value.
    OneQuery,
}

const PROTOCOLS: [Protocol; 3] = [Protocol::Simple, Protocol::Extended, Protocol::OneQuery];

async fn start() -> Proxy {
    start_with("").await
}

async fn start_with(sql: &str) -> Proxy {
    let site = Setup {
        sql: HELPERS,
        ..Default::default()
    }
    .site()
    .await;
    site.direct().await.batch_execute(sql).await.unwrap();
    let policy = POLICY
        .replace(
            "[tables]\n",
            "[tables]\ncounters = { security = \"through\" }\nopen_counters = { security = \"open\" }\n",
        )
        .replace(
            "allow = [",
            "allow = [\"public.last_id\", \"public.raise_counter\", ",
        );
    site.apply(&policy).success();
    site.serve(&["--pool-size", "8"]).await
}

fn spell(way: &str, (name, key): (&str, i64)) -> String {
    way.replace("READ COMMITTED", "read committed")
        .replace(
            "RAISE",
            "UPDATE sequence SET next_id = next_id + 1 WHERE ROW",
        )
        .replace("READ", "SELECT next_id - 1 FROM sequence WHERE ROW")
        .replace("ROW", "id = KEY")
        .replace("KEY", &key.to_string())
        .replace("NUMBER", &(key - 10).to_string())
        .replace("NAME", name)
}

async fn first_cells(client: &Client, sql: &str, protocol: Protocol) -> Result<Vec<i64>, Error> {
    if let Protocol::Extended = protocol {
        let first = |row: &Row| {
            row.try_get(0)
                .unwrap_or_else(|_| row.get::<_, i32>(0).into())
        };
        return Ok(client.query(sql, &[]).await?.iter().map(first).collect());
    }
    let first = |row: &String| row.split('|').next().unwrap().parse().unwrap();
    Ok(try_rows(client, sql).await?.iter().map(first).collect())
}

async fn attempt(
    client: &Client,
    width: i64,
    script: &str,
    protocol: Protocol,
) -> Result<Vec<i64>, Error> {
    let steps = match protocol {
        Protocol::OneQuery if !script.contains('?') => vec![script],
        _ => script.split("; ").collect(),
    };
    let (mut ids, mut seen) = (Vec::new(), 0);
    for step in steps {
        let sql = step
            .trim_start_matches('?')
            .replace("SEEN", &seen.to_string());
        let values = first_cells(client, &sql, protocol).await?;
        if step.starts_with('?') {
            seen = values[0];
        } else {
            ids.extend(values.into_iter().flat_map(|first| first..first + width));
        }
    }
    Ok(ids)
}

/// A way that counts on more ids in a row than it has read may be told to try again, once.
async fn follow(
    client: &Client,
    (width, way): Way,
    counter: (&str, i64),
    protocol: Protocol,
) -> Vec<i64> {
    let script = spell(way, counter);
    let mut taken = attempt(client, width, &script, protocol).await;
    if width > 1
        && taken
            .as_ref()
            .is_err_and(|error| error.code() == Some(&SqlState::T_R_SERIALIZATION_FAILURE))
    {
        rows(client, "ROLLBACK").await;
        taken = attempt(client, width, &script, protocol).await;
    }
    let ids = taken.unwrap_or_else(|error| panic!("{way} ({protocol:?}): {error:?}"));
    assert!(
        !ids.is_empty() || way.contains("next_id = SEEN RETURNING"),
        "no id from {way}"
    );
    ids
}

/// Remembers who got each id, so that a failure names both ways.
#[derive(Default)]
struct Ledger(HashMap<i64, String>);

impl Ledger {
    fn record(&mut self, ids: Vec<i64>, by: impl std::fmt::Debug) {
        for id in ids {
            if let Some(earlier) = self.0.insert(id, format!("{by:?}")) {
                panic!("{id} went to {earlier} and to {by:?}");
            }
        }
    }

    fn ids(&self) -> Vec<i64> {
        self.0.keys().copied().collect()
    }
}

/// Each way has a session of its own, since what a session did before may change how it is served.
async fn race(counter: (&str, i64)) {
    let proxy = start().await;
    let twin = proxy.twin().await;
    let lane = async |server: Option<&Proxy>, protocol, skip| {
        let mut taken = Vec::new();
        for way in SAFE_BESIDE_OTHERS
            .iter()
            .cycle()
            .skip(skip)
            .take(SAFE_BESIDE_OTHERS.len())
        {
            let client = match server {
                Some(server) => server.connect("ida").await,
                None => proxy.direct().await,
            };
            for _ in 0..2 {
                taken.push((
                    follow(&client, *way, counter, protocol).await,
                    way,
                    protocol,
                ));
            }
        }
        taken
    };
    let lanes = [Some(&proxy), Some(&twin), None]
        .into_iter()
        .flat_map(|server| PROTOCOLS.map(|protocol| (server, protocol)));
    let taken = join_all(
        lanes
            .enumerate()
            .map(|(n, (server, protocol))| lane(server, protocol, n * 2)),
    )
    .await;
    let mut ledger = Ledger::default();
    for (ids, way, protocol) in taken.into_iter().flatten() {
        ledger.record(ids, (way, protocol));
    }
    ledger.record(
        take(&proxy.connect("ida").await, counter.0, 200).await,
        "next_id at the end",
    );
    assert_sound(&proxy, counter.0, &ledger.ids()).await;
}

#[tokio::test]
async fn every_way_at_once_on_a_cached_counter() {
    race(("shipment", 12)).await;
}

#[tokio::test]
async fn every_way_at_once_on_an_ordered_counter() {
    race(("customer", 11)).await;
}

#[tokio::test]
async fn every_way_at_once_on_a_gapless_counter() {
    race(("receipt", 14)).await;
}

#[tokio::test]
async fn a_lone_program_needs_no_lock() {
    let proxy = start().await;
    let mut ledger = Ledger::default();
    for way in SAFE_ALONE {
        for protocol in PROTOCOLS {
            let client = proxy.connect("ida").await;
            for _ in 0..3 {
                let ids = follow(&client, *way, ("shipment", 12), protocol).await;
                ledger.record(ids, (way, protocol));
                ledger.record(take(&client, "shipment", 17).await, "next_id");
            }
        }
    }
    ledger.record(
        take(&proxy.connect("ida").await, "shipment", 2_000).await,
        "next_id at the end",
    );
    assert_sound(&proxy, "shipment", &ledger.ids()).await;
}

#[tokio::test]
async fn a_lone_program_may_raise_and_read_on_different_connections() {
    let proxy = start().await;
    let mut ids = take(&proxy.connect("ida").await, "shipment", 1).await;
    for steps in [
        ["RAISE", "READ"],
        ["BEGIN; RAISE; COMMIT", "READ"],
        ["SELECT next_id FROM sequence WHERE ROW", "RAISE"],
    ] {
        for step in steps.repeat(3) {
            let client = proxy.connect("ida").await;
            ids.extend(
                first_cells(&client, &spell(step, ("shipment", 12)), Protocol::Simple)
                    .await
                    .unwrap(),
            );
        }
    }
    ids.extend(take(&proxy.connect("ida").await, "shipment", 100).await);
    assert_sound(&proxy, "shipment", &ids).await;
}

#[tokio::test]
async fn a_trigger_default_or_rule_reads_the_id_that_the_program_was_given() {
    for reader in [
        "CREATE FUNCTION fill() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN new.id := public.last_id(12); RETURN new; END';
         CREATE TRIGGER fill BEFORE INSERT ON memo FOR EACH ROW EXECUTE FUNCTION fill()",
        "ALTER TABLE memo ALTER id SET DEFAULT last_id(12)",
        "ALTER TABLE memo ALTER id SET DEFAULT 0;
         CREATE RULE fill AS ON INSERT TO memo
             DO ALSO UPDATE memo SET id = next_id - 1 FROM counters c WHERE memo.id = 0 AND c.id = 12",
    ] {
        let proxy = start_with(&format!("TRUNCATE memo; {reader}")).await;
        let way = "BEGIN; RAISE; READ; INSERT INTO memo DEFAULT VALUES; COMMIT";
        let mut ids = Vec::new();
        for protocol in PROTOCOLS {
            let client = proxy.connect("ida").await;
            ids.extend(follow(&client, (1, way), ("shipment", 12), protocol).await);
        }
        let (direct, stored) = (proxy.direct().await, "SELECT id FROM memo ORDER BY id");
        let stored = first_cells(&direct, stored, Protocol::Simple).await;
        assert_eq!(stored.unwrap(), ids, "{reader}");
    }
}
