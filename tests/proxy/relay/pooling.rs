//! Faults that poolers have shipped, each with a pool of one so that any leftover is met.

use super::wire::*;
use super::{pool_of_one, proxy_with, until_metric};
use crate::support::{Proxy, eventually, rows, sqlstate};

async fn two_clients(proxy: &Proxy) -> (Wire, Wire) {
    (Wire::to(proxy, "ida").await, Wire::to(proxy, "jon").await)
}

#[tokio::test]
async fn the_same_prepared_text_gives_each_user_their_own_rows() {
    let proxy = pool_of_one().await;
    let (mut ida, mut jon) = two_clients(&proxy).await;
    for wire in [&mut ida, &mut jon] {
        wire.ask(&[parse("s", "SELECT sum(id) FROM shipment"), sync()])
            .await;
    }
    for _ in 0..10 {
        assert_eq!(ida.results(&[run("s", &[]), sync()]).await, ["D 17"]);
        assert_eq!(jon.results(&[run("s", &[]), sync()]).await, ["D 8"]);
    }
}

#[tokio::test]
async fn no_role_is_left_for_the_next_client() {
    let proxy = pool_of_one().await;
    let ida = proxy.connect("ida").await;
    rows(&ida, "SELECT pg_advisory_lock(1)").await;
    assert_eq!(sqlstate(&ida, "SET ROLE app").await, "42501");
    drop(ida);
    assert_eq!(
        rows(
            &proxy.connect("jon").await,
            "SELECT current_user, pg_try_advisory_xact_lock(2)"
        )
        .await,
        ["jon|t"]
    );
}

#[tokio::test]
async fn a_schema_change_leaves_no_shared_statement_stale() {
    let proxy = pool_of_one().await;
    let (mut ida, mut jon) = two_clients(&proxy).await;
    let sql = "SELECT * FROM memo WHERE id = 1";
    let prepare = [parse("s", sql), describe("Ss"), run("s", &[]), sync()];
    assert_eq!(ida.results(&prepare).await, ["D 1 first"]);
    for _ in 0..10 {
        assert_eq!(ida.results(&[run("s", &[]), sync()]).await, ["D 1 first"]);
        assert_eq!(jon.results(&[query(sql)]).await, ["D 1 first"]);
    }
    rows(
        &proxy.direct().await,
        "ALTER TABLE memo ADD COLUMN mark text DEFAULT 'new'",
    )
    .await;
    eventually("the new column", async || {
        jon.results(&[query(sql)]).await == ["D 1 first new"]
    })
    .await;
    assert_eq!(jon.results(&prepare).await, ["D 1 first new"]);
    // She was told of two columns, so she must not be handed three.
    assert_eq!(ida.results(&[run("s", &[]), sync()]).await, ["E 0A000"]);
    assert_eq!(
        ida.results(&[&[close("Ss")], &prepare[..]].concat()).await,
        ["D 1 first new"]
    );
}

#[tokio::test]
async fn a_statement_that_failed_to_prepare_is_not_remembered() {
    let proxy = pool_of_one().await;
    let mut wire = Wire::to(&proxy, "ida").await;
    let request = [
        parse("s", "SELECT mark FROM memo WHERE id = 1"),
        run("s", &[]),
        sync(),
    ];
    assert_eq!(wire.results(&request).await, ["E 42703"]);
    rows(
        &proxy.direct().await,
        "ALTER TABLE memo ADD COLUMN mark text DEFAULT 'new'",
    )
    .await;
    assert_eq!(wire.results(&request).await, ["D new"]);
}

#[tokio::test]
async fn discard_all_drops_only_its_own_clients_statements() {
    let proxy = pool_of_one().await;
    let (mut ida, mut jon) = two_clients(&proxy).await;
    for wire in [&mut ida, &mut jon] {
        wire.ask(&[parse("s", "SELECT count(*) FROM port"), sync()])
            .await;
    }
    ida.ask(&[query("SET work_mem = '5MB'")]).await;
    assert_eq!(
        ida.ask(&[query("DISCARD ALL")]).await,
        ["C DISCARD ALL", "Z I"]
    );
    assert_eq!(jon.results(&[run("s", &[]), sync()]).await, ["D 2"]);
    assert_eq!(ida.results(&[run("s", &[]), sync()]).await, ["E 26000"]);
}

#[tokio::test]
async fn copy_data_that_comes_after_an_error_is_dropped() {
    let proxy = pool_of_one().await;
    let (mut ida, mut jon) = two_clients(&proxy).await;
    ida.ask(&[query("BEGIN")]).await;
    ida.send(&query("COPY memo FROM STDIN")).await;
    ida.until(b'G').await;
    let lines = (0..50_000).map(|n| message(b'd', &[format!("{}\tx\n", n + 2).as_bytes()]));
    let copy: Vec<_> = lines.chain([message(b'c', &[])]).collect();
    assert_eq!(ida.ask(&copy).await, ["E 23505", "Z E"]);
    ida.ask(&[query("ROLLBACK")]).await;
    assert_eq!(
        jon.results(&[query("SELECT count(*) FROM memo")]).await,
        ["D 2"]
    );
}

#[tokio::test]
async fn a_refused_copy_frees_the_connection() {
    let proxy = pool_of_one().await;
    let (mut ida, mut jon) = two_clients(&proxy).await;
    assert_eq!(
        ida.ask(&[parse("", "COPY wage FROM STDIN"), run("", &[]), sync()])
            .await,
        ["E 42501", "Z I"]
    );
    assert_eq!(jon.results(&[query("SELECT 1")]).await, ["D 1"]);
}

#[tokio::test]
async fn nobody_runs_inside_a_request_that_has_only_been_flushed() {
    let proxy = pool_of_one().await;
    let (mut ida, mut jon) = two_clients(&proxy).await;
    ida.send(
        &[
            parse("", "INSERT INTO memo VALUES (3, 'x')"),
            run("", &[]),
            flush(),
        ]
        .concat(),
    )
    .await;
    ida.until(b'C').await;
    jon.send(&query("SELECT count(*) FROM memo")).await;
    until_metric(&proxy, "turnstile_pool_waiting", 1.0).await;
    assert_eq!(ida.results(&[run("", &[]), sync()]).await, ["E 23505"]);
    assert_eq!(jon.results(&[]).await, ["D 2"]);
}

#[tokio::test]
async fn a_client_that_leaves_midway_leaves_no_lock_or_work() {
    let proxy = pool_of_one().await;
    let update = [
        parse("", "UPDATE memo SET body = $1"),
        run("", &["gone"]),
        flush(),
    ]
    .concat();
    for leftover in [
        bind("", "", &["half"])[..9].to_vec(),
        query("BEGIN"),
        query("SELECT pg_sleep(600)"),
    ] {
        let mut wire = Wire::to(&proxy, "ida").await;
        wire.send(&update).await;
        wire.until(b'C').await;
        wire.send(&leftover).await;
        drop(wire);
        let next = proxy.connect("jon").await;
        assert_eq!(
            rows(&next, "SELECT body FROM memo WHERE id = 1 FOR UPDATE").await,
            ["first"]
        );
    }
}

#[tokio::test]
async fn a_last_statement_sent_before_hanging_up_still_runs() {
    let proxy = pool_of_one().await;
    Wire::to(&proxy, "ida")
        .await
        .send(
            &[
                query("INSERT INTO memo VALUES (3, 'x')"),
                message(b'X', &[]),
            ]
            .concat(),
        )
        .await;
    let direct = proxy.direct().await;
    eventually("the row", async || {
        rows(&direct, "SELECT count(*) FROM memo").await == ["3"]
    })
    .await;
}

#[tokio::test]
async fn a_session_keeps_its_connection_just_as_long_as_it_needs_it() {
    let proxy = proxy_with(&["--pool-size", "1"]).await;
    let (ida, jon) = (proxy.connect("ida").await, proxy.connect("jon").await);
    let kept = "turnstile_pool_connections{state=\"kept\"}";
    for (take, check, expected, give_back) in [
        (
            "SELECT pg_advisory_lock(7)",
            "SELECT pg_try_advisory_xact_lock(7)",
            "t",
            "SELECT pg_advisory_unlock(7)",
        ),
        (
            "DECLARE c CURSOR WITH HOLD FOR SELECT 5",
            "FETCH c",
            "5",
            "CLOSE c",
        ),
        ("LISTEN news", "SELECT 1", "1", "DISCARD ALL"),
    ] {
        rows(&ida, take).await;
        until_metric(&proxy, kept, 1.0).await;
        assert_eq!(
            rows(&jon, "SELECT pg_try_advisory_xact_lock(7)").await,
            [if take.contains("lock") { "f" } else { "t" }]
        );
        assert_eq!(sqlstate(&jon, "FETCH c").await, "34000");
        rows(&ida, "UPDATE memo SET body = body").await;
        assert_eq!(rows(&ida, check).await, [expected]);
        rows(&ida, give_back).await;
        until_metric(&proxy, kept, 0.0).await;
    }
}

#[tokio::test]
async fn notifications_reach_only_the_listener() {
    let proxy = proxy_with(&["--pool-size", "1"]).await;
    let (mut ida, mut jon) = two_clients(&proxy).await;
    ida.ask(&[query("LISTEN news")]).await;
    assert_eq!(
        jon.ask(&[query("NOTIFY news, 'it''s here'")]).await,
        ["C NOTIFY", "Z I"]
    );
    assert_eq!(ida.until(b'A').await, ["A news it's here"]);
    drop(ida);
    for _ in 0..3 {
        assert_eq!(jon.ask(&[query("NOTIFY news")]).await, ["C NOTIFY", "Z I"]);
    }
}

#[tokio::test]
async fn a_known_statement_is_prepared_while_the_pool_is_taken() {
    let proxy = pool_of_one().await;
    let (mut first, mut second) = (Wire::to(&proxy, "ida").await, Wire::to(&proxy, "ida").await);
    let prepare = [parse("s", "UPDATE memo SET body = $1"), sync()];
    first.ask(&[query("BEGIN")]).await;
    first.ask(&prepare).await;
    assert_eq!(second.ask(&prepare).await, ["1", "Z I"]);
}

#[tokio::test]
async fn a_commit_that_the_proxy_fails_still_ends_the_transaction() {
    let proxy = pool_of_one().await;
    let raise = "UPDATE sequence SET next_id = next_id + 1 WHERE id = 11";
    let read = "SELECT next_id - 1 FROM sequence WHERE id = 11";
    let mut wire = Wire::to(&proxy, "ida").await;
    wire.ask(&[query(&format!("BEGIN; {raise}; {read}"))]).await;
    rows(&proxy.direct().await, raise).await;
    wire.ask(&[query(raise)]).await;
    assert_eq!(wire.ask(&[query("COMMIT")]).await, ["E 40001", "Z I"]);

    let mut wire = Wire::to(&proxy, "ida").await;
    wire.ask(&[query(&format!("BEGIN; {raise}; {read}"))]).await;
    let stores_another_id = query(&format!("INSERT INTO memo (id) {read}"));
    assert_eq!(wire.ask(&[stores_another_id]).await, ["E 40001", "Z E"]);
}
