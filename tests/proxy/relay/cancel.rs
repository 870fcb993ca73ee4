//! A cancel stops its own query, and never another's.

use std::time::Duration;

use super::wire::*;
use super::{pool_of_one, until_metric, until_postgres_waits};

#[tokio::test]
async fn it_stops_a_running_query_if_the_key_is_right() {
    let proxy = pool_of_one().await;
    for version in [VERSION_3, VERSION_3 + 2] {
        let mut wire = Wire::with(&proxy, "ida", version, &[]).await;
        wire.send(&query("SELECT 1 FROM pg_sleep(0.3)")).await;
        wire.cancel_with(&[&wire.key[..4], b"nope"].concat()).await;
        assert_eq!(wire.results(&[]).await, ["D 1"]);

        wire.send(&query("SELECT pg_sleep(600)")).await;
        until_postgres_waits(&proxy, "PgSleep").await;
        wire.cancel().await;
        assert_eq!(wire.results(&[]).await, ["E 57014"]);
    }
}

#[tokio::test]
async fn it_ends_a_wait_for_the_pool_and_spares_the_holder() {
    let proxy = pool_of_one().await;
    let (mut holder, mut waiter) = (Wire::to(&proxy, "ida").await, Wire::to(&proxy, "jon").await);
    holder.ask(&[query("BEGIN; SELECT 1")]).await;
    waiter.ask(&[query("BEGIN")]).await;
    waiter.send(&query("SELECT 1")).await;
    until_metric(&proxy, "turnstile_pool_waiting", 1.0).await;
    waiter.cancel().await;
    assert_eq!(waiter.until(b'Z').await, ["E 57014", "Z E"]);
    assert_eq!(holder.ask(&[query("COMMIT")]).await, ["C COMMIT", "Z I"]);
}

#[tokio::test]
async fn one_that_comes_while_idle_is_forgotten() {
    let proxy = pool_of_one().await;
    let mut wire = Wire::to(&proxy, "ida").await;
    wire.cancel().await;
    assert_eq!(
        wire.results(&[query("SELECT 1 FROM pg_sleep(0.1)")]).await,
        ["D 1"]
    );
}

#[tokio::test]
async fn one_that_comes_just_as_the_query_ends_misses_the_next_client() {
    let proxy = pool_of_one().await;
    let (mut ida, mut jon) = (Wire::to(&proxy, "ida").await, Wire::to(&proxy, "jon").await);
    for round in 0..80 {
        ida.send(&query("SELECT pg_sleep(0.005)")).await;
        jon.send(&query("SELECT 1 FROM pg_sleep(0.01)")).await;
        tokio::time::sleep(Duration::from_millis(round % 8)).await;
        ida.cancel().await;
        ida.until(b'Z').await;
        assert_eq!(jon.results(&[]).await, ["D 1"]);
    }
}
