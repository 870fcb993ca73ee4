use tokio_postgres::Client;

use super::*;
use crate::sandbox::{Postgres, Scratch};
use crate::store;

const POLICY: &str = "version = 1\nusers.ida = { id = 1, role = 'r' }\nroles.r = {}";

async fn start(postgres: &Postgres) -> (Scratch, Client, Store, Live) {
    let scratch = postgres.create_database().await.unwrap();
    let mut client = scratch.connect().await.unwrap();
    store::init(&mut client).await.unwrap();
    let save = "INSERT INTO turnstile.policies (version, source) VALUES (1, $1)";
    client.execute(save, &[&POLICY]).await.unwrap();
    let store = Store::open(&scratch.database).await.unwrap();
    let live = Live::start(store.clone(), &Registry::new()).await.unwrap();
    (scratch, client, store, live)
}

#[tokio::test]
async fn a_refresh_sees_all_that_came_before_it_and_keeps_what_did_not_change() {
    let (_, client, store, live) = start(Postgres::shared()).await;
    let first = live.current();
    live.refresh().await;
    assert_eq!(live.version(), first.version);

    store.set_password("ida", "secret").await.unwrap();
    store.set_password("gone", "secret").await.unwrap();
    futures_util::future::join_all((0..100).map(|_| live.refresh())).await;
    let second = live.current();
    assert!(second.verifier("ida").is_some() && second.verifier("gone").is_none());
    assert!(Arc::ptr_eq(&first.guard, &second.guard));

    client
        .batch_execute("CREATE TABLE novelty ()")
        .await
        .unwrap();
    live.refresh().await;
    assert!(live.current().catalog.listed("novelty").is_some());
    assert_eq!(*live.subscribe().borrow(), live.current().version);
}

#[tokio::test]
async fn a_command_can_wait_until_every_proxy_has_followed() {
    let (_, _, store, first) = start(Postgres::shared()).await;
    let second = Live::start(store.clone(), &Registry::new()).await.unwrap();
    store.set_password("ida", "secret").await.unwrap();
    assert_eq!(store.wait_for_proxies().await, Ok(0));
    assert!(
        [first, second]
            .iter()
            .all(|live| live.current().verifier("ida").is_some())
    );
}

#[tokio::test]
async fn a_newer_format_closes_the_door() {
    let (_, client, _, live) = start(Postgres::shared()).await;
    client
        .batch_execute("UPDATE turnstile.state SET format = format + 1")
        .await
        .unwrap();
    live.refresh().await;
    assert!(live.current().user("ida").is_none() && !live.is_healthy());
}

#[tokio::test]
async fn an_outage_shows_in_health_and_mends_by_itself() {
    let postgres = Postgres::start(&[]).unwrap();
    let (scratch, _, _, live) = start(&postgres).await;
    postgres.crash().unwrap();
    live.refresh().await;
    assert!(live.current().user("ida").is_some() && !live.is_healthy());

    postgres.resume().unwrap();
    let client = scratch.connect().await.unwrap();
    client
        .batch_execute("DELETE FROM turnstile.policies")
        .await
        .unwrap();
    live.refresh().await;
    assert!(live.current().user("ida").is_none() && live.is_healthy());
}
