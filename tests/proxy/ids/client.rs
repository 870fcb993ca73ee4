//! The library's client.

use futures_util::future::join_all;
use turnstile::IdClient;

use super::relay::Relay;
use super::{assert_sound, metric, set_stored, take};
use crate::support::{Proxy, Setup, password};

fn url(proxy: &Proxy) -> String {
    let (port, database) = (proxy.address.port(), proxy.scratch.database.name());
    let password = password("ida").replace('\'', "\\'");
    format!("host=127.0.0.1 port={port} dbname={database} user=ida password='{password}'")
}

async fn take_locally(client: IdClient, times: usize) -> Vec<i64> {
    let mut ids = Vec::new();
    for _ in 0..times {
        ids.push(client.next_id("shipment").await.unwrap());
    }
    ids
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn many_tasks_share_a_few_ranges() {
    let proxy = Proxy::start().await;
    let client = IdClient::connect(&url(&proxy)).await.unwrap();
    let tasks: Vec<_> = (0..8)
        .map(|_| tokio::spawn(take_locally(client.clone(), 10_000)))
        .collect();
    let mut ids = take(&proxy.connect("jon").await, "shipment", 100).await;
    ids.extend(join_all(tasks).await.into_iter().flat_map(Result::unwrap));
    assert_sound(&proxy, "shipment", &ids).await;
    assert!(metric(&proxy, "refills_total", "shipment").await < 100.0);
}

#[tokio::test]
async fn it_keeps_within_the_limit_and_uses_the_last_ids() {
    let proxy = Setup {
        policy: "[ids]\nmax_count = 10",
        ..Setup::default()
    }
    .start()
    .await;
    let end = i64::from(i32::MAX);
    set_stored(&proxy, "shipment", end - 75).await;
    let client = IdClient::connect(&url(&proxy)).await.unwrap();
    assert!(
        take_locally(client.clone(), 75)
            .await
            .into_iter()
            .eq(end - 75..end)
    );
    assert_eq!(
        client.next_id("shipment").await.unwrap_err().code.code(),
        "2200H"
    );
    assert_eq!(
        client.next_id("nowhere").await.unwrap_err().code.code(),
        "42704"
    );
}

#[tokio::test]
async fn it_fails_clearly_while_the_proxy_is_down_and_then_goes_on() {
    let mut proxy = Proxy::start().await;
    let wrong = url(&proxy).replace("user=ida", "user=jon");
    assert_eq!(
        IdClient::connect(&wrong).await.unwrap_err().code.code(),
        "28P01"
    );

    let relay = Relay::start(proxy.address.port()).await;
    let relayed = url(&proxy).replace(
        &format!("port={}", proxy.address.port()),
        &format!("port={}", relay.port),
    );
    let client = IdClient::connect(&relayed).await.unwrap();
    let mut ids = take_locally(client.clone(), 5).await;
    proxy.restart().await;
    let error = loop {
        match client.next_id("shipment").await {
            Ok(id) => ids.push(id),
            Err(error) => break error,
        }
    };
    assert!(
        error
            .message
            .contains("cannot reserve ids for counter \"shipment\""),
        "{error}"
    );
    relay.point_at(proxy.address.port());
    ids.extend(take_locally(client, 100).await);
    assert_sound(&proxy, "shipment", &ids).await;
}
