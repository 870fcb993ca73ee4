//! Running the proxy: configuration, health, metrics, and going down.

use nix::sys::signal::Signal;
use turnstile::unstable::Postgres;

use super::proxy_with;
use super::wire::*;
use crate::support::{Setup, eventually, rows, sqlstate};

#[tokio::test]
async fn flags_override_the_config_file() {
    let site = Setup::default().site().await;
    site.write(
        "serve.toml",
        "\u{feff}pool-size = 7\r\nMax_Clients = 1\r\nno-shared-lanes = true\r\n",
    );
    let from_file = site.serve(&["--config", "serve.toml"]).await;
    let overridden = site
        .serve(&["--config", "serve.toml", "--pool-size", "3"])
        .await;
    assert_eq!(from_file.metric("turnstile_pool_size").await, 7.0);
    assert_eq!(overridden.metric("turnstile_pool_size").await, 3.0);
    let _only = from_file.connect("ida").await;
    assert!(from_file.try_connect("jon").await.is_err());

    for (text, complaint) in [
        (
            "\npool-sise = 7",
            "serve.toml:2: unknown key \"pool-sise\"; did you mean \"pool-size\"?",
        ),
        ("pool-size = 0", "serve.toml:1: invalid value '0'"),
        ("\n\npool-size =", "serve.toml:3:"),
    ] {
        site.write("serve.toml", text);
        site.cli(&["serve", "--config", "serve.toml"])
            .fails(1, complaint);
    }
}

#[tokio::test]
async fn a_busy_port_is_named() {
    let proxy = proxy_with(&[]).await;
    proxy
        .cli(&["serve", "--listen", &proxy.address.to_string()])
        .fails(1, "already in use");
}

#[tokio::test]
async fn metrics_count_statements_by_outcome() {
    let proxy = proxy_with(&[]).await;
    let ida = proxy.connect("ida").await;
    rows(&ida, "SELECT 1; SELECT 2; SELECT turnstile.next_id('memo')").await;
    sqlstate(&ida, "SELECT 1/0").await;
    sqlstate(&ida, "TABLE wage").await;
    for (series, value) in [
        ("turnstile_statements_total{outcome=\"ok\"}", 3.0),
        ("turnstile_statements_total{outcome=\"failed\"}", 1.0),
        ("turnstile_statements_total{outcome=\"refused\"}", 1.0),
        ("turnstile_local_statements_total", 1.0),
        ("turnstile_request_seconds_count", 3.0),
        ("turnstile_clients", 1.0),
    ] {
        assert_eq!(proxy.metric(series).await, value, "{series}");
    }
}

#[tokio::test]
async fn only_monitors_see_pools_clients_and_sequences() {
    let proxy = proxy_with(&["--pool-size", "4"]).await;
    let (ida, max) = (proxy.connect("ida").await, proxy.connect("max").await);
    for topic in ["pools", "clients", "sequences"] {
        assert_eq!(
            sqlstate(&ida, &format!("SHOW turnstile.{topic}")).await,
            "42501"
        );
    }
    rows(&ida, "BEGIN; SELECT turnstile.next_id('memo'); SELECT 1").await;
    let column = async |topic: &str, name: &str| -> Vec<String> {
        let shown = max
            .query(&format!("SHOW turnstile.{topic}"), &[])
            .await
            .unwrap();
        shown.iter().map(|row| row.get(name)).collect()
    };
    assert_eq!(
        [column("pools", "size").await, column("pools", "busy").await],
        [["4"], ["1"]]
    );
    assert_eq!(column("clients", "user").await, ["ida", "max"]);
    assert_eq!(
        column("clients", "state").await,
        ["idle in transaction", "active"]
    );
    assert!(
        column("sequences", "issued")
            .await
            .contains(&"1".to_owned())
    );
}

#[tokio::test]
async fn sigterm_lets_open_transactions_finish() {
    let mut proxy = proxy_with(&[]).await;
    let (mut busy, mut idle) = (Wire::to(&proxy, "ida").await, Wire::to(&proxy, "jon").await);
    busy.ask(&[query("BEGIN; DELETE FROM memo")]).await;
    proxy.signal(Signal::SIGTERM);
    assert_eq!(idle.until(0).await, ["E 57P01"]);
    assert_eq!(
        (proxy.get("/readyz").await.0, proxy.get("/healthz").await.0),
        (503, 200)
    );
    assert_eq!(busy.ask(&[query("COMMIT")]).await, ["C COMMIT", "Z I"]);
    assert!(proxy.exited().await.success());
    assert_eq!(
        rows(&proxy.direct().await, "SELECT count(*) FROM memo").await,
        ["0"]
    );
}

#[tokio::test]
async fn sessions_outlive_a_restart_of_postgres() {
    let postgres = Postgres::start(&[]).unwrap();
    let proxy = Setup {
        postgres: Some(&postgres),
        ..Setup::default()
    }
    .start()
    .await;
    let (idle, mut busy) = (proxy.connect("ida").await, Wire::to(&proxy, "jon").await);
    rows(&idle, "SET work_mem = '5MB'").await;
    busy.ask(&[query("BEGIN; DELETE FROM memo")]).await;
    postgres.crash().unwrap();
    assert!(busy.until(0).await.last().unwrap().starts_with('E'));
    eventually("not ready", async || proxy.get("/readyz").await.0 == 503).await;
    assert_eq!(sqlstate(&idle, "SELECT 1").await, "08006");
    let flags = [
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--http",
        "127.0.0.1:0",
        "--start-timeout",
        "0",
    ];
    proxy.cli(&flags).fails(1, "connect");

    let (late, ()) = tokio::join!(proxy.twin(), async { postgres.resume().unwrap() });
    for client in [&idle, &late.connect("ida").await] {
        assert_eq!(rows(client, "SELECT count(*) FROM memo").await, ["2"]);
    }
    assert_eq!(rows(&idle, "SHOW work_mem").await, ["5MB"]);
    eventually("ready", async || proxy.get("/readyz").await.0 == 200).await;
}
