//! Bypassed and refused statements leave a record.

use crate::support::{Proxy, eventually, rows, sqlstate};

#[tokio::test]
async fn records_say_who_and_what_but_no_password() {
    let proxy = Proxy::start().await;
    proxy.set_bypass_flag(true).await;
    let (ida, max) = (proxy.connect("ida").await, proxy.connect("max").await);
    rows(&ida, "SELECT count(*) FROM shipment").await;
    sqlstate(&ida, "TABLE wage").await;
    sqlstate(&ida, "ALTER ROLE app PASSWORD 'hush'").await;
    rows(&max, "SET turnstile.bypass_netserver = on").await;
    max.execute("DELETE FROM wage", &[]).await.unwrap();

    let direct = proxy.direct().await;
    let log = "SELECT event, user_name, statement, sqlstate FROM turnstile.audit \
               WHERE client LIKE '127.0.0.1:%' AND at > now() - interval '1 hour' ORDER BY id";
    eventually("three records", async || {
        rows(&direct, log).await.len() >= 3
    })
    .await;
    let expected = [
        "refusal|ida|TABLE wage|42501",
        "refusal|ida|ALTER ROLE app PASSWORD '***'|42501",
        "bypass|max|DELETE FROM wage|",
    ];
    assert_eq!(rows(&direct, log).await, expected);
    assert!(!proxy.log().contains("hush"));
}

#[tokio::test]
async fn bypass_cannot_erase_or_forge_the_process_log() {
    let proxy = Proxy::start().await;
    proxy.set_bypass_flag(true).await;
    let max = proxy.connect("max").await;
    rows(&max, "SET turnstile.bypass_netserver = on").await;
    rows(&max, "TRUNCATE turnstile.audit /*\nforged line */").await;
    let log = proxy.log();
    let line = log
        .lines()
        .find(|line| line.contains("TRUNCATE turnstile.audit"))
        .unwrap();
    assert!(
        line.contains("user=\"max\"") && line.contains(r"/*\nforged line"),
        "{line}"
    );
}
