//! What each mode promises, and what blocks must never do.

use futures_util::future::join_all;
use nix::sys::signal::Signal;

use super::{assert_sound, metric, number, set_stored, stored, take, try_take};
use crate::support::{POLICY, Proxy, Setup, eventually, rows, sqlstate};

#[tokio::test]
async fn a_burst_waits_for_its_refill() {
    let proxy = Proxy::start().await;
    let holder = proxy.direct().await;
    let clients = join_all((0..200).map(|_| proxy.connect("ida"))).await;
    rows(
        &holder,
        "BEGIN; SELECT FROM sequence WHERE id = 12 FOR UPDATE",
    )
    .await;
    let burst = join_all(clients.iter().map(|client| take(client, "shipment", 5)));
    let release = async {
        eventually("all wait", async || {
            metric(&proxy, "waits_total", "shipment").await >= 200.0
        })
        .await;
        rows(&holder, "COMMIT").await;
    };
    let ids = tokio::join!(burst, release).0.concat();
    assert_eq!(ids.len(), 1_000);
    assert_sound(&proxy, "shipment", &ids).await;
}

#[tokio::test]
async fn a_refill_passes_over_what_another_program_took() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    let mut ids = take(&client, "shipment", 1).await;
    let theirs = "UPDATE sequence SET next_id = next_id + 50 WHERE id = 12 RETURNING next_id";
    let end = number(&proxy.direct().await, theirs).await;
    ids.extend(take(&client, "shipment", 150).await);
    assert!(ids.contains(&end));
    ids.extend(end - 50..end);
    assert_sound(&proxy, "shipment", &ids).await;
}

#[tokio::test]
async fn a_proxy_that_is_used_again_passes_over_what_another_took() {
    let proxy = Proxy::start().await;
    let twin = proxy.twin().await;
    let mut ids = Vec::new();
    for (server, times) in [(&proxy, 5), (&twin, 400), (&proxy, 400)] {
        ids.extend(take(&server.connect("ida").await, "shipment", times).await);
    }
    assert_sound(&proxy, "shipment", &ids).await;
}

#[tokio::test]
async fn a_refill_is_not_rolled_back_with_its_caller() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    rows(&client, "BEGIN; INSERT INTO memo VALUES (3, 'undone')").await;
    let mut ids = take(&client, "shipment", 100).await;
    rows(&client, "ROLLBACK").await;
    assert_sound(&proxy, "shipment", &ids).await;
    ids.extend(take(&client, "shipment", 100).await);
    assert_sound(&proxy, "shipment", &ids).await;
}

#[tokio::test]
async fn a_refill_does_not_queue_behind_its_caller() {
    let proxy = Setup {
        flags: &["--pool-size", "1"],
        ..Setup::default()
    }
    .start()
    .await;
    let client = proxy.connect("ida").await;
    rows(
        &client,
        "BEGIN; INSERT INTO memo VALUES (3, 'holds the only connection')",
    )
    .await;
    for counter in ["shipment", "customer"] {
        assert_eq!(take(&client, counter, 1).await, [100]);
        assert!(stored(&proxy, counter).await > 100);
    }
}

#[tokio::test]
async fn two_proxies_never_reserve_the_same_ids() {
    let proxy = Proxy::start().await;
    let twin = proxy.twin().await;
    let clients = [proxy.connect("ida").await, twin.connect("ida").await];
    let ids = join_all(clients.iter().map(|client| take(client, "customer", 1_000))).await;
    assert_sound(&proxy, "customer", &ids.concat()).await;
}

#[tokio::test]
async fn a_transaction_that_holds_the_row_never_waits_for_a_refill() {
    let site = Setup::default().site().await;
    let default = "turnstile.next_id('shipment') + turnstile.next_id('customer')";
    rows(
        &site.direct().await,
        &format!("ALTER TABLE memo ALTER body SET DEFAULT {default}"),
    )
    .await;
    let proxy = site.serve(&[""; 0]).await;
    for holding in [
        "INSERT INTO memo VALUES (3)",
        "SELECT 1 FROM sequence FOR UPDATE",
        "SELECT 1 FROM sequence FOR SHARE",
        "UPDATE sequence SET next_id = next_id + 1 WHERE id IN (11, 12)",
        "SELECT turnstile.next_id(tablename) FROM (VALUES ('shipment'), ('customer')) AS t (tablename)",
    ] {
        let client = proxy.connect("ida").await;
        rows(&client, &format!("BEGIN; {holding}")).await;
        let cached = try_take(&client, "shipment", 10_000).await.unwrap();
        let ordered = take(&client, "customer", 2).await;
        rows(
            &client,
            "INSERT INTO customer (name, agent_id) VALUES ('Fir', 1); COMMIT",
        )
        .await;
        assert_sound(&proxy, "shipment", &cached).await;
        assert_sound(&proxy, "customer", &ordered).await;
    }
}

#[tokio::test]
async fn a_wait_for_a_locked_row_holds_up_no_other_counter_and_can_be_cancelled() {
    let proxy = Proxy::start().await;
    let (holder, waiter) = (proxy.direct().await, proxy.connect("ida").await);
    rows(
        &holder,
        "BEGIN; SELECT FROM sequence WHERE id = 12 FOR UPDATE",
    )
    .await;
    let meanwhile = async {
        eventually("it waits", async || {
            metric(&proxy, "waits_total", "shipment").await == 1.0
        })
        .await;
        assert_eq!(take(&proxy.connect("jon").await, "memo", 1).await, [100]);
        waiter
            .cancel_token()
            .cancel_query(tokio_postgres::NoTls)
            .await
            .unwrap();
    };
    let (code, ()) = tokio::join!(
        sqlstate(&waiter, "SELECT turnstile.next_id('shipment')"),
        meanwhile
    );
    assert_eq!(code, "57014");
    rows(&holder, "COMMIT").await;
    assert_sound(&proxy, "shipment", &take(&waiter, "shipment", 3).await).await;
}

#[tokio::test]
async fn ordered_ids_rise_across_proxies_and_share_commits() {
    let proxy = Proxy::start().await;
    let twin = proxy.twin().await;
    let recipe = "UPDATE sequence SET next_id = next_id + 1 WHERE id = 11 RETURNING next_id - 1";
    let highest = std::cell::Cell::new(0);
    let rise = async |server: &Proxy| {
        let client = server.connect("ida").await;
        for sql in ["SELECT turnstile.next_id('customer')", recipe].repeat(25) {
            let before = highest.get();
            let id = number(&client, sql).await;
            assert!(id > before, "{id} came after {before}");
            highest.set(highest.get().max(id));
        }
    };
    join_all([&proxy, &twin].repeat(8).into_iter().map(rise)).await;
    assert_eq!(stored(&proxy, "customer").await, 100 + 16 * 50);
    assert_eq!(metric(&proxy, "issued_total", "customer").await, 400.0);
    assert!(metric(&proxy, "refills_total", "customer").await < 400.0);
}

#[tokio::test]
async fn gapless_ids_leave_no_hole() {
    let proxy = Proxy::start().await;
    let write = async |_| {
        let client = proxy.connect("ida").await;
        for insert in [
            "INSERT INTO receipt (total) VALUES (1)",
            "INSERT INTO receipt VALUES (turnstile.next_id('Receipt'))",
            "UPDATE sequence SET next_id = next_id + 1 WHERE id = 14;
             INSERT INTO receipt SELECT next_id - 1 FROM sequence WHERE id = 14",
        ] {
            rows(&client, &format!("BEGIN; {insert}; ROLLBACK")).await;
            assert_eq!(
                sqlstate(&client, &format!("{insert}; SELECT 1 / 0")).await,
                "22012"
            );
            rows(
                &client,
                &format!("BEGIN; SAVEPOINT s; {insert}; ROLLBACK TO s; {insert}; COMMIT"),
            )
            .await;
        }
    };
    join_all((0..6).map(write)).await;
    let summary = "SELECT min(id), max(id), count(*) FROM receipt";
    assert_eq!(rows(&proxy.direct().await, summary).await, ["100|117|18"]);
    assert_eq!(stored(&proxy, "receipt").await, 118);
}

#[tokio::test]
async fn a_new_policy_changes_the_mode_and_the_limit() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    let next = client
        .prepare("SELECT turnstile.next_id('memo')")
        .await
        .unwrap();
    client.query_one(&next, &[]).await.unwrap();
    proxy
        .apply(
            &(POLICY.replace("receipt = \"gapless\"", "MEMO = \"gapless\"")
                + "[ids]\nmax_count = 1"),
        )
        .success();
    eventually("the limit holds", async || {
        try_take(&client, "shipment", 2).await.is_err()
    })
    .await;
    let row = stored(&proxy, "memo").await;
    assert_eq!(
        client.query_one(&next, &[]).await.unwrap().get::<_, i64>(0),
        row
    );
    assert_eq!(
        sqlstate(&client, "SELECT turnstile.next_id('memo', 2)").await,
        "22023"
    );
}

#[tokio::test]
async fn a_quiet_counter_wastes_few_ids_at_a_crash_and_none_at_a_clean_stop() {
    let mut proxy = Proxy::start().await;
    take(&proxy.connect("ida").await, "shipment", 3).await;
    proxy.restart().await;
    let ids = take(&proxy.connect("ida").await, "shipment", 3).await;
    assert!(ids[0] < 150, "{ids:?}");
    proxy.signal(Signal::SIGTERM);
    assert!(proxy.exited().await.success());
    assert_eq!(
        (
            stored(&proxy, "shipment").await,
            stored(&proxy, "memo").await
        ),
        (ids[2] + 1, 100)
    );
}

#[tokio::test]
async fn the_metrics_follow_a_counter() {
    let site = Setup::default().site().await;
    set_stored(&site, "shipment", 1 << 30).await;
    let proxy = site.serve(&[""; 0]).await;
    take(&proxy.connect("ida").await, "shipment", 10).await;
    for (name, expected) in [
        ("issued_total", 10.0),
        ("refills_total", 1.0),
        ("waits_total", 1.0),
        ("block_size", 32.0),
    ] {
        assert_eq!(metric(&proxy, name, "shipment").await, expected, "{name}");
    }
    assert!(metric(&proxy, "refill_seconds_total", "shipment").await > 0.0);
    assert!((metric(&proxy, "range_used_ratio", "shipment").await - 0.5).abs() < 0.001);
}
