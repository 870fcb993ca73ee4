use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::send;
use crate::support::{Setup, eventually};

#[tokio::test]
async fn oversized_and_endless_requests_end() {
    let flags = &["--max-body-size=1", "--login-timeout=2s"];
    let proxy = Setup {
        flags,
        ..Setup::default()
    }
    .start()
    .await;
    let post = |body: String| send(proxy.request("ida", "POST Memo").body(body));
    post(" ".repeat((1 << 20) + 1)).await.fails(413, "1 MiB");
    post("[".repeat(9000) + &"]".repeat(9000))
        .await
        .fails(400, "levels deep");
    post("{\"Body\": ".into()).await.fails(400, "line 1 column");
    let long = "ø".repeat(400_000);
    assert!(post(json!({"Body": long}).to_string()).await.ok()["Body"] == long);

    let mut slow = TcpStream::connect(proxy.http).await.unwrap();
    slow.write_all(b"GET /api HTTP/1.1\r\nHost:").await.unwrap();
    let mut reply = String::new();
    slow.read_to_string(&mut reply).await.unwrap();
    assert!(!reply.contains("200 OK"));
    let wrong = proxy.ask("ida", "DELETE Memo").await;
    assert_eq!(
        (wrong.status, wrong.header("Allow")),
        (405, Some("GET, POST"))
    );
}

#[tokio::test]
async fn a_request_that_takes_too_long_is_cancelled_and_rolled_back() {
    let flags = &["--http-timeout=2s"];
    let proxy = Setup {
        flags,
        ..Setup::default()
    }
    .start()
    .await;
    let (holder, watcher) = (proxy.direct().await, proxy.direct().await);
    holder
        .batch_execute("BEGIN; SELECT FROM memo FOR UPDATE")
        .await
        .unwrap();
    proxy
        .tell("ida", "PATCH Memo/1", json!({"Body": "late"}))
        .await
        .fails(503, "too long");
    let waiting = "SELECT 1 FROM pg_stat_activity \
                   WHERE datname = current_database() AND cardinality(pg_blocking_pids(pid)) > 0";
    eventually("nothing waits", async || {
        watcher.query(waiting, &[]).await.unwrap().is_empty()
    })
    .await;
    holder.batch_execute("COMMIT").await.unwrap();
    assert_eq!(
        proxy.stored("SELECT body FROM memo WHERE id = 1").await,
        "first"
    );
}

#[tokio::test]
async fn only_named_origins_may_call_from_a_page() {
    let flags = &["--cors-origins=https://one.example,https://two.example"];
    let proxy = Setup {
        flags,
        ..Setup::default()
    }
    .start()
    .await;
    let allowed = "Access-Control-Allow-Origin";
    let preflight = proxy
        .anonymous("OPTIONS Memo/1")
        .header("Origin", "https://two.example");
    let preflight = send(preflight).await;
    assert_eq!(
        (preflight.status, preflight.header(allowed)),
        (204, Some("https://two.example"))
    );

    let foreign = |line| {
        send(
            proxy
                .request("ida", line)
                .header("Origin", "https://other.example"),
        )
    };
    assert_eq!(foreign("GET Memo/1").await.header(allowed), None);
    foreign("POST Agents/Memo/DeleteMemoEntity?id=1")
        .await
        .fails(403, "may not call");
    assert_eq!(proxy.stored("SELECT count(*) FROM memo").await, "2");
}
