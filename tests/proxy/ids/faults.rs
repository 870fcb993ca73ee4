//! Each fault once. `tests/faults` mixes them all under load.

use std::net::TcpListener;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::signal::Signal;
use tokio_postgres::Client;
use turnstile::unstable::{Database, Postgres};

use super::relay::Relay;
use super::{assert_sound, metric, number, set_stored, stored, take, try_take};
use crate::support::{Proxy, Setup, Site, eventually, rows};

const COUNTERS: [&str; 3] = ["shipment", "customer", "receipt"];

/// Some ids of each of [`COUNTERS`], by `next_id` and from the real row, added to `ids`.
async fn take_from_each(proxy: &Proxy, ids: &mut [Vec<i64>; 3]) {
    for (counter, ids) in COUNTERS.into_iter().zip(ids) {
        let raise = format!(
            "UPDATE sequence SET next_id = next_id + 1 WHERE tablename IN ('{counter}') RETURNING next_id - 1"
        );
        let client = connect_when_ready(proxy).await;
        ids.extend(take(&client, counter, 40).await);
        ids.push(number(&client, &raise).await);
    }
}

async fn connect_when_ready(proxy: &Proxy) -> Client {
    eventually("the proxy serves", async || {
        match proxy.try_connect("ida").await {
            Ok(client) => client.batch_execute("SELECT FROM port").await.is_ok(),
            Err(_) => false,
        }
    })
    .await;
    proxy.connect("ida").await
}

async fn assert_each_sound(site: &Site, ids: &[Vec<i64>; 3]) {
    for (counter, ids) in COUNTERS.into_iter().zip(ids) {
        assert_sound(site, counter, ids).await;
    }
}

#[tokio::test]
async fn a_proxy_is_killed() {
    let mut proxy = Proxy::start().await;
    let mut ids = Default::default();
    for _ in 0..3 {
        take_from_each(&proxy, &mut ids).await;
        proxy.restart().await;
    }
    assert_each_sound(&proxy, &ids).await;
}

#[tokio::test]
async fn postgres_crashes_while_it_commits_lazily() {
    let postgres =
        Postgres::start(&[("synchronous_commit", "off"), ("wal_writer_delay", "10s")]).unwrap();
    let mut proxy = Setup {
        postgres: Some(&postgres),
        ..Setup::default()
    }
    .start()
    .await;
    // A later commit would flush an earlier one, so each way of taking ids gets a crash of its own.
    for (counter, sql) in [
        ("shipment", "SELECT turnstile.next_id('shipment')"),
        ("receipt", "SELECT turnstile.next_id('receipt')"),
        (
            "memo",
            "UPDATE sequence SET next_id = next_id + 1 WHERE id IN (13) RETURNING next_id - 1",
        ),
    ] {
        rows(
            &proxy.scratch.superuser.connect().await.unwrap(),
            "CHECKPOINT",
        )
        .await;
        let id = number(&proxy.connect("ida").await, sql).await;
        postgres.crash().unwrap();
        proxy.signal(Signal::SIGKILL);
        postgres.resume().unwrap();
        assert_sound(&proxy, counter, &[id]).await;
        proxy.restart().await;
    }
}

#[tokio::test]
async fn with_postgres_down_the_block_is_spent_then_errors_come_then_service_resumes() {
    let postgres = Postgres::start(&[]).unwrap();
    let proxy = Setup {
        postgres: Some(&postgres),
        ..Setup::default()
    }
    .start()
    .await;
    let client = proxy.connect("ida").await;
    let mut ids = take(&client, "shipment", 1).await;
    postgres.crash().unwrap();
    ids.extend(take(&client, "shipment", 32).await);
    let error = try_take(&client, "shipment", 1).await.unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!(error.code().code(), "57P03");
    assert!(
        error.message().contains("cannot connect to Postgres"),
        "{error}"
    );
    postgres.resume().unwrap();
    ids.extend(take(&client, "shipment", 100).await);
    assert_sound(&proxy, "shipment", &ids).await;
}

#[tokio::test]
async fn the_reply_to_a_committed_refill_is_lost() {
    let site = Setup::default().site().await;
    let port = Postgres::shared().port();
    let relay = Relay::start(port).await;
    let relayed = site
        .scratch
        .url
        .replace(&format!(":{port}/"), &format!(":{}/", relay.port));
    let proxy = site.serve(&["--database", &relayed]).await;
    let client = proxy.connect("ida").await;
    for (counter, lost) in [("shipment", 33), ("customer", 1)] {
        relay.replies_to_lose.store(2, SeqCst);
        assert_eq!(take(&client, counter, 1).await, [100 + 2 * lost]);
        assert_eq!(metric(&proxy, "refill_failures_total", counter).await, 2.0);
    }
}

#[tokio::test]
async fn an_older_counter_is_restored() {
    for also_lost in ["", "DELETE FROM turnstile.id_marks"] {
        let proxy = Proxy::start().await;
        let twin = proxy.twin().await;
        let clients = [proxy.connect("ida").await, twin.connect("ida").await];
        let mut ids = Vec::new();
        for client in &clients {
            ids.extend(take(client, "shipment", 50).await);
        }
        let restore = "CREATE TEMP TABLE backup AS TABLE sequence; UPDATE backup SET next_id = 100;
            TRUNCATE sequence; INSERT INTO sequence TABLE backup";
        rows(&proxy.direct().await, &format!("{restore}; {also_lost}")).await;
        for (server, client) in [&proxy, &twin].into_iter().zip(&clients) {
            eventually("the alarm", async || {
                metric(server, "rewinds_total", "shipment").await > 0.0
            })
            .await;
            assert!(server.log().contains("was below ids in use"));
            ids.extend(take(client, "shipment", 300).await);
        }
        ids.extend(take(&proxy.direct().await, "shipment", 5).await);
        assert_sound(&proxy, "shipment", &ids).await;
    }
}

#[tokio::test]
async fn an_older_counter_is_restored_while_no_proxy_runs() {
    let mut proxy = Proxy::start().await;
    let ids = take(&proxy.connect("ida").await, "shipment", 50).await;
    proxy.signal(Signal::SIGKILL);
    proxy.exited().await;
    set_stored(&proxy, "shipment", 100).await;
    proxy.restart().await;
    eventually("it is moved", async || {
        stored(&proxy, "shipment").await > 100
    })
    .await;
    assert_sound(&proxy, "shipment", &ids).await;
}

/// A second server, in the folder of the first.
struct Standby<'a> {
    primary: &'a Postgres,
    port: u16,
}

impl<'a> Standby<'a> {
    fn start(primary: &'a Postgres, programs: &str) -> Self {
        let source = format!(
            "host='{}' port={} user=postgres",
            primary.folder().display(),
            primary.port()
        );
        let backup = [
            "-D",
            "standby",
            "-d",
            &source,
            "-R",
            "--checkpoint=fast",
            "--no-sync",
        ];
        assert!(
            primary
                .program(&format!("{programs}/pg_basebackup"))
                .args(backup)
                .status()
                .unwrap()
                .success()
        );
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let standby = Self { primary, port };
        assert!(standby.control(&[
            "start",
            "--log=standby.log",
            &format!("--options=-p {port}")
        ]));
        standby
    }

    fn control(&self, arguments: &[&str]) -> bool {
        let mut pg_ctl = self.primary.program("pg_ctl");
        pg_ctl
            .args(["-D", "standby", "--silent"])
            .args(arguments)
            .status()
            .unwrap()
            .success()
    }
}

impl Drop for Standby<'_> {
    fn drop(&mut self) {
        self.control(&["stop", "--mode=immediate"]);
    }
}

#[tokio::test]
async fn a_synchronous_standby_is_promoted() {
    let primary =
        Postgres::start(&[("synchronous_commit", "off"), ("wal_writer_delay", "10s")]).unwrap();
    let mut site = Setup {
        postgres: Some(&primary),
        ..Setup::default()
    }
    .site()
    .await;
    let admin = site.scratch.superuser.connect().await.unwrap();
    let programs = rows(
        &admin,
        "SELECT setting FROM pg_config WHERE name = 'BINDIR'",
    )
    .await;
    let standby = Standby::start(&primary, &programs[0]);
    rows(&admin, "ALTER SYSTEM SET synchronous_standby_names = '*'").await;
    rows(&admin, "SELECT pg_reload_conf()").await;
    let state = "SELECT sync_state FROM pg_stat_replication";
    eventually("it is synchronous", async || {
        rows(&admin, state).await == ["sync"]
    })
    .await;

    let first = format!(":{}/", primary.port());
    let both = format!(":{},127.0.0.1:{}/", primary.port(), standby.port);
    site.scratch.url = site.scratch.url.replace(&first, &both);
    site.scratch.database = Database::parse(&site.scratch.url).unwrap();
    let proxy = site.serve(&[""; 0]).await;
    let mut ids = Default::default();
    take_from_each(&proxy, &mut ids).await;
    primary.crash().unwrap();
    assert!(standby.control(&["promote"]));
    take_from_each(&proxy, &mut ids).await;
    take_from_each(&proxy.twin().await, &mut ids).await;
    assert_each_sound(&site, &ids).await;
    assert_eq!(metric(&proxy, "rewinds_total", "shipment").await, 0.0);
}
