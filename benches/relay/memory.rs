//! What idle clients and huge transfers add to the proxy's resident memory.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio_postgres::Client;

use crate::lab::Lab;
use crate::support::USER;

const IDLE_CLIENTS: usize = 10_000;
const ROW_BYTES: usize = 1000;
const ROWS: usize = 1_000_000;

pub fn report(lab: &Lab) {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let server = lab.turnstile("Turnstile", &[]);
    let Some(()) = server.kilobytes("VmRSS").map(drop) else {
        return;
    };
    let resident = || server.kilobytes("VmRSS").unwrap();
    lab.runtime.block_on(async {
        let client = lab.connect(&server, USER).await;
        client
            .simple_query("SELECT title FROM deal WHERE id = 1")
            .await
            .unwrap();
        for (name, transfer) in [("result to a slow reader", 0), ("COPY in", 1)] {
            let (before, mut peak) = (resident(), 0.0_f64);
            let watch = async {
                loop {
                    peak = peak.max(resident());
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            };
            let transfer = async {
                if transfer == 0 {
                    read_slowly(&client).await
                } else {
                    copy_in(&client).await
                }
            };
            tokio::select! { () = transfer => {}, () = watch => {} }
            println!(
                "memory: a 1 GB {name} adds {:.1} MB",
                (peak - before) / 1000.0
            );
        }

        let (before, mut clients) = (resident(), Vec::new());
        for _ in 0..IDLE_CLIENTS {
            let client = lab.connect(&server, USER).await;
            client
                .simple_query("SELECT title FROM deal WHERE id = 1")
                .await
                .unwrap();
            clients.push(client);
        }
        println!(
            "memory: {IDLE_CLIENTS} idle clients cost {:.1} kB each",
            (resident() - before) / IDLE_CLIENTS as f64
        );
    });
}

async fn read_slowly(client: &Client) {
    let sql = format!("SELECT repeat('x', {ROW_BYTES}) FROM generate_series(1, {ROWS})");
    let (mut rows, mut count) = (pin!(client.query_raw(&sql, [0i32; 0]).await.unwrap()), 0);
    while let Some(row) = rows.next().await {
        row.unwrap();
        count += 1;
        if count % (ROWS / 20) == 1 {
            tokio::time::sleep(Duration::from_millis(300)).await;
        }
    }
    assert_eq!(count, ROWS);
}

async fn copy_in(client: &Client) {
    let chunk = Bytes::from(format!("{}\n", "x".repeat(ROW_BYTES - 1)).repeat(100));
    let mut sink = pin!(client.copy_in("COPY sink FROM STDIN").await.unwrap());
    for _ in 0..ROWS / 100 {
        sink.send(chunk.clone()).await.unwrap();
    }
    assert_eq!(sink.finish().await.unwrap(), ROWS as u64);
}
