//! No id is handed out twice, whoever asks, in whatever way, and whatever fails.
//!
//! In the fixture, `shipment` (12) and `memo` (13) are cached, `customer` (11) is ordered and
//! `receipt` (14) is gapless. All start at 100.

mod client;
mod commands;
mod faults;
mod modes;
mod recipe;
mod relay;
mod statements;
mod ways;

use std::collections::HashSet;

use tokio_postgres::Client;

use crate::support::{Proxy, Site, rows, try_rows};

async fn number(client: &Client, sql: &str) -> i64 {
    let rows = rows(client, sql).await;
    assert_eq!(rows.len(), 1, "{sql}");
    rows[0].parse().unwrap()
}

async fn try_take(
    client: &Client,
    counter: &str,
    count: i64,
) -> Result<Vec<i64>, tokio_postgres::Error> {
    let rows = try_rows(
        client,
        &format!("SELECT turnstile.next_id('{counter}', {count})"),
    )
    .await?;
    let first: i64 = rows[0].parse().unwrap();
    Ok((first..first + count).collect())
}

/// Takes `times` ids, one by one.
async fn take(client: &Client, counter: &str, times: usize) -> Vec<i64> {
    let mut ids = Vec::new();
    for _ in 0..times {
        ids.extend(try_take(client, counter, 1).await.unwrap());
    }
    ids
}

/// The real row's `next_id`.
async fn stored(site: &Site, counter: &str) -> i64 {
    number(
        &site.direct().await,
        &format!("SELECT next_id FROM sequence WHERE tablename = '{counter}'"),
    )
    .await
}

async fn set_stored(site: &Site, counter: &str, next_id: i64) {
    let sql = format!("UPDATE sequence SET next_id = {next_id} WHERE tablename = '{counter}'");
    rows(&site.direct().await, &sql).await;
}

async fn metric(proxy: &Proxy, name: &str, counter: &str) -> f64 {
    let series = format!("turnstile_ids_{name}{{counter=\"{counter}\"}}");
    proxy.metric(&series).await
}

/// Asserts that no id repeats, and that the real row has passed them all.
async fn assert_sound(site: &Site, counter: &str, ids: &[i64]) {
    let next_id = stored(site, counter).await;
    let mut seen = HashSet::new();
    for id in ids {
        assert!(seen.insert(id), "{id} was handed out twice");
        assert!(
            (100..next_id).contains(id),
            "{id} is not reserved: the row is at {next_id}"
        );
    }
    assert!(!seen.is_empty());
}
