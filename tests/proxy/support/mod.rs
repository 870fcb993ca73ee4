//! What the tests share: a database set up through the command line, and proxies in front of it.

mod proxy;
mod site;

use std::time::{Duration, Instant};

use tokio_postgres::{Client, SimpleQueryMessage};

pub use proxy::Proxy;
pub use site::{Outcome, Setup, Site, turnstile};

pub const POLICY: &str = include_str!("policy.toml");

pub fn password(user: &str) -> String {
    format!("{user}'s password")
}

/// Each row as text, with `|` between its cells and nothing for NULL, by the simple protocol.
pub async fn try_rows(client: &Client, sql: &str) -> Result<Vec<String>, tokio_postgres::Error> {
    let line = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => {
            let cells = (0..row.len()).map(|index| row.get(index).unwrap_or_default());
            Some(cells.collect::<Vec<_>>().join("|"))
        }
        _ => None,
    };
    Ok(client
        .simple_query(sql)
        .await?
        .iter()
        .filter_map(line)
        .collect())
}

/// As [`try_rows`], for a statement that must succeed.
pub async fn rows(client: &Client, sql: &str) -> Vec<String> {
    (try_rows(client, sql).await).unwrap_or_else(|error| panic!("{sql}: {error:?}"))
}

/// The SQLSTATE of a statement that must fail.
pub async fn sqlstate(client: &Client, sql: &str) -> String {
    match try_rows(client, sql).await {
        Ok(rows) => panic!("{sql} gave {rows:?}"),
        Err(error) => error
            .code()
            .unwrap_or_else(|| panic!("{sql}: {error:?}"))
            .code()
            .to_owned(),
    }
}

/// Waits until something holds. The limit is generous, since it only catches a hang.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds().await {
        assert!(Instant::now() < deadline, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
