//! Reads that share a connection never touch one another. Every reply is checked against who asked.

use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;

use super::wire::*;
use super::{PATIENT, proxy_with, until_postgres_waits};
use crate::support::{Proxy, eventually, rows};

const SHARED: &str = "turnstile_shared_statements_total";

/// What each user sees of the shipments up to an id, and the asker's own number.
async fn lookups(proxy: &Proxy, client: usize, done: &AtomicBool) {
    let (user, visible) = [
        ("ida", &[1, 2, 3, 5, 6][..]),
        ("jon", &[1, 3, 4]),
        ("max", &[1, 3, 5, 6, 7, 8]),
    ][client % 3];
    let sql = "SELECT count(*), $2::int FROM shipment WHERE id <= $1";
    let mut wire = Wire::to(proxy, user).await;
    wire.ask(&[parse("s", sql), sync()]).await;
    for round in (0..).take_while(|_| !done.load(Ordering::Relaxed)) {
        let (id, mark) = (round % 9, (client * 1_000_000 + round).to_string());
        let values = [&id.to_string()[..], &mark];
        let request = match round / 9 % 3 {
            0 => vec![query(&sql.replace("$1", values[0]).replace("$2", &mark))],
            1 => vec![
                parse("", sql),
                bind("", "", &values),
                describe("P"),
                execute("", 0),
                sync(),
            ],
            _ => vec![run("s", &values), sync()],
        };
        let count = visible.iter().filter(|seen| **seen <= id).count();
        assert_eq!(wire.results(&request).await, [format!("D {count} {mark}")]);
    }
}

async fn until_shared(proxy: &Proxy, more: f64) {
    let before = proxy.metric(SHARED).await;
    eventually("shared reads", async || {
        proxy.metric(SHARED).await >= before + more
    })
    .await;
}

/// Runs `trouble` while six clients keep lanes busy.
async fn under_load(trouble: impl AsyncFnOnce(&Proxy)) {
    let proxy = proxy_with(&["--pool-size", "3", PATIENT]).await;
    let done = AtomicBool::new(false);
    let trouble = async {
        until_shared(&proxy, 50.0).await;
        trouble(&proxy).await;
        until_shared(&proxy, 50.0).await;
        done.store(true, Ordering::Relaxed);
    };
    tokio::join!(
        join_all((0..6).map(|client| lookups(&proxy, client, &done))),
        trouble
    );
}

/// A client whose statement `s` has run quickly often enough to be let into a lane.
async fn trusted(proxy: &Proxy, sql: &str) -> Wire {
    let mut wire = Wire::to(proxy, "ida").await;
    wire.ask(&[parse("s", sql), sync()]).await;
    for _ in 0..40 {
        wire.ask(&[run("s", &["1"]), sync()]).await;
    }
    wire
}

#[tokio::test]
async fn an_error_is_its_own_clients_alone() {
    under_load(async |proxy| {
        let mut wire = trusted(proxy, "SELECT 6 / $1::int").await;
        for _ in 0..50 {
            assert_eq!(wire.results(&[run("s", &["0"]), sync()]).await, ["E 22012"]);
            assert_eq!(wire.results(&[run("s", &["2"]), sync()]).await, ["D 3"]);
        }
    })
    .await;
}

#[tokio::test]
async fn a_lock_wait_holds_up_nobody_and_can_be_cancelled() {
    under_load(async |proxy| {
        let (direct, sql) = (proxy.direct().await, "SELECT * FROM memo WHERE id = $1");
        for (ending, expected) in [
            ("cancel", "E 57014"),
            ("COMMIT", "D 1 first"),
            (
                "ALTER TABLE memo ALTER body TYPE varchar; COMMIT",
                "E 0A000",
            ),
        ] {
            let mut wire = trusted(proxy, sql).await;
            rows(&direct, "BEGIN; LOCK TABLE memo").await;
            wire.send(&[run("s", &["1"]), sync()].concat()).await;
            until_postgres_waits(proxy, "relation").await;
            until_shared(proxy, 50.0).await;
            match ending {
                "cancel" => wire.cancel().await,
                sql => _ = rows(&direct, sql).await,
            }
            assert_eq!(wire.results(&[]).await, [expected]);
            rows(&direct, "ROLLBACK").await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_huge_result_waits_for_its_slow_reader_alone() {
    under_load(async |proxy| {
        let mut wire = trusted(
            proxy,
            "SELECT n, repeat('x', 1000) FROM generate_series(1, $1::int) n",
        )
        .await;
        wire.send(&[run("s", &["30000"]), sync()].concat()).await;
        wire.until(b'D').await;
        until_shared(proxy, 200.0).await;
        let rest = wire.results(&[]).await;
        assert!(
            rest.len() == 29_999
                && rest
                    .iter()
                    .zip(2..)
                    .all(|(row, n)| row.starts_with(&format!("D {n} x")))
        );
    })
    .await;
}

#[tokio::test]
async fn clients_that_vanish_take_only_their_own_replies() {
    under_load(async |proxy| {
        for size in ["1", "100000", "1", "3000000"] {
            let mut wire = trusted(proxy, "SELECT count(*) FROM generate_series(1, $1::int)").await;
            wire.send(&[run("s", &[size]), sync()].concat()).await;
        }
    })
    .await;
}

#[tokio::test]
async fn the_present_is_never_frozen_by_sharing() {
    let proxy = proxy_with(&[PATIENT]).await;
    let ida = proxy.connect("ida").await;
    let mut seen = Vec::new();
    for _ in 0..40 {
        seen.extend(rows(&ida, "SELECT timestamp 'now'").await);
    }
    seen.dedup();
    assert_eq!(seen.len(), 40);
}

#[tokio::test]
async fn lanes_can_be_turned_off() {
    let proxy = proxy_with(&["--no-shared-lanes", PATIENT]).await;
    trusted(&proxy, "SELECT body FROM memo WHERE id = $1").await;
    assert_eq!(proxy.metric(SHARED).await, 0.0);
}
