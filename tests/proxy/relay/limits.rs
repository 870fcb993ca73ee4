//! Each limit gives its own SQLSTATE, and leaves the proxy serving.

use super::wire::*;
use super::{pool_of_one, proxy_with, until_metric};
use crate::support::{eventually, rows, sqlstate};

#[tokio::test]
async fn a_wait_for_the_pool_runs_out() {
    let proxy = proxy_with(&["--pool-size", "1", "--pool-timeout", "200ms"]).await;
    let (ida, jon) = (proxy.connect("ida").await, proxy.connect("jon").await);
    rows(&ida, "BEGIN; SELECT 1").await;
    assert_eq!(sqlstate(&jon, "SELECT 1").await, "53300");
    rows(&ida, "COMMIT").await;
    assert_eq!(rows(&jon, "SELECT 1").await, ["1"]);
}

#[tokio::test]
async fn clients_get_the_pool_in_the_order_that_they_asked() {
    let proxy = pool_of_one().await;
    let holder = proxy.connect("ida").await;
    rows(&holder, "BEGIN; SELECT 1").await;
    let mut waiters = Vec::new();
    for n in 1..=4 {
        let mut wire = Wire::to(&proxy, "jon").await;
        wire.send(&query(&format!(
            "UPDATE memo SET body = body || {n} WHERE id = 1"
        )))
        .await;
        until_metric(&proxy, "turnstile_pool_waiting", f64::from(n)).await;
        waiters.push(wire);
    }
    rows(&holder, "COMMIT").await;
    assert_eq!(
        rows(&holder, "SELECT body FROM memo WHERE id = 1").await,
        ["first1234"]
    );
}

#[tokio::test]
async fn clients_are_counted_in_all_and_for_each_user() {
    let proxy = proxy_with(&["--max-clients", "3", "--max-user-clients", "2"]).await;
    let refusal = async |user| {
        proxy
            .try_connect(user)
            .await
            .err()
            .map(|error| error.code().unwrap().code().to_owned())
    };
    let idas = [proxy.connect("ida").await, proxy.connect("ida").await];
    assert_eq!(refusal("ida").await.unwrap(), "53300");
    let _jon = proxy.connect("jon").await;
    assert_eq!(refusal("max").await.unwrap(), "53300");
    drop(idas);
    eventually("room", async || refusal("ida").await.is_none()).await;
}

#[tokio::test]
async fn a_client_that_stalls_midway_is_let_go() {
    let proxy = proxy_with(&["--pool-size", "1", "--idle-in-transaction-timeout", "300ms"]).await;
    let idle = proxy.connect("jon").await;
    for stall in [
        query("BEGIN; DELETE FROM memo"),
        [parse("", "DELETE FROM memo"), run("", &[])].concat(),
        query("COPY memo FROM STDIN"),
        query("SELECT 1")[..7].to_vec(),
    ] {
        let mut wire = Wire::to(&proxy, "ida").await;
        wire.send(&stall).await;
        assert_eq!(wire.until(0).await.last().unwrap(), "E 25P03");
        assert_eq!(rows(&idle, "SELECT count(*) FROM memo").await, ["2"]);
    }
    let mut never_reads = Wire::to(&proxy, "ida").await;
    never_reads
        .send(&query(
            "SELECT repeat('x', 1000) FROM generate_series(1, 100000)",
        ))
        .await;
    never_reads.until(b'D').await;
    assert_eq!(rows(&idle, "SELECT 1").await, ["1"]);
}

#[tokio::test]
async fn connections_are_replaced_when_old_or_dead() {
    let proxy = proxy_with(&["--pool-size", "1", "--connection-lifetime", "1s"]).await;
    let ida = proxy.connect("ida").await;
    let backend = async || rows(&ida, "SELECT pg_backend_pid()").await.remove(0);
    let first = backend().await;
    eventually("a new backend", async || backend().await != first).await;

    let proxy = pool_of_one().await;
    let ida = proxy.connect("ida").await;
    let pid = rows(&ida, "BEGIN; SELECT pg_backend_pid(); COMMIT")
        .await
        .remove(0);
    rows(
        &proxy.direct().await,
        &format!("SELECT pg_terminate_backend({pid}, 30000)"),
    )
    .await;
    assert_eq!(rows(&ida, "SELECT count(*) FROM memo").await, ["2"]);
    assert_eq!(
        proxy
            .metric("turnstile_pool_connections_opened_total")
            .await,
        2.0
    );
}

#[tokio::test]
async fn prepared_statements_are_bounded_in_bytes() {
    let proxy = pool_of_one().await;
    let mut wire = Wire::to(&proxy, "ida").await;
    let padding = " ".repeat(500_000);
    let prepare = |n| parse(&format!("s{n}"), &format!("SELECT {n}{padding}"));
    for n in 0..40 {
        assert_eq!(
            wire.ask(&[prepare(n), close(&format!("Ss{n}")), sync()])
                .await,
            ["1", "3", "Z I"]
        );
    }
    let mut refusals = Vec::new();
    for n in 0..40 {
        refusals.extend(wire.results(&[prepare(n), sync()]).await);
    }
    assert_eq!(refusals, ["E 54000"; 7]);
    assert_eq!(wire.results(&[run("s0", &[]), sync()]).await, ["D 0"]);
}

#[tokio::test]
async fn a_statement_pushed_off_the_server_still_works() {
    let proxy = pool_of_one().await;
    let mut wire = Wire::to(&proxy, "ida").await;
    let many: Vec<_> = (0..700)
        .map(|n| parse(&format!("s{n}"), &format!("SELECT {n}")))
        .chain([sync()])
        .collect();
    assert_eq!(wire.ask(&many).await.len(), 701);
    assert_eq!(
        wire.results(&[run("s0", &[]), run("s699", &[]), sync()])
            .await,
        ["D 0", "D 699"]
    );

    proxy.set_bypass_flag(true).await;
    let held = rows(
        &proxy.connect("max").await,
        "SET turnstile.bypass_netserver = on; SELECT count(*) FROM pg_prepared_statements",
    )
    .await;
    assert!(
        (100..=512).contains(&held[0].parse::<u32>().unwrap()),
        "{held:?}"
    );
}
