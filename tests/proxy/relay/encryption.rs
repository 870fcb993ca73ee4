//! TLS on both sides, and the ways of logging in to Postgres.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use turnstile::unstable::{Database, Postgres};

use super::until_postgres_waits;
use super::wire::*;
use crate::support::{Proxy, Setup, Site, eventually, password, rows};

/// Writes a self-signed certificate for `localhost` and its key.
fn certify(folder: &Path, name: &str) -> (PathBuf, PathBuf) {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let (certificate, key) = (
        folder.join(format!("{name}.crt")),
        folder.join(format!("{name}.key")),
    );
    std::fs::write(&certificate, made.cert.pem()).unwrap();
    std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    (certificate, key)
}

async fn is_trusted(proxy: &Proxy, root: &Path) -> bool {
    let (port, secret) = (proxy.address.port(), password("ida").replace('\'', "\\'"));
    let settings = format!(
        "host=localhost hostaddr=127.0.0.1 port={port} user=ida password='{secret}' \
         sslmode=verify-full channel_binding=require sslrootcert={}",
        root.display()
    );
    match Database::parse(&settings).unwrap().connect().await {
        Ok(client) => rows(&client, "SELECT count(*) FROM shipment").await == ["5"],
        Err(_) => false,
    }
}

#[tokio::test]
async fn clients_bind_to_a_certificate_that_can_be_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let ((certificate, key), first) = (
        certify(folder.path(), "proxy"),
        folder.path().join("first.crt"),
    );
    std::fs::copy(&certificate, &first).unwrap();
    let flags = [
        "--tls-cert",
        certificate.to_str().unwrap(),
        "--tls-key",
        key.to_str().unwrap(),
    ];
    let proxy = Setup {
        flags: &flags,
        ..Setup::default()
    }
    .start()
    .await;
    assert!(is_trusted(&proxy, &first).await);

    std::fs::write(&key, "half written").unwrap();
    eventually("a warning", async || {
        proxy.log().contains("keeping the earlier certificate")
    })
    .await;
    assert!(is_trusted(&proxy, &first).await);

    certify(folder.path(), "proxy");
    eventually("the new certificate", async || {
        is_trusted(&proxy, &certificate).await
    })
    .await;
    assert!(!is_trusted(&proxy, &first).await);
}

#[tokio::test]
async fn listening_beyond_loopback_needs_tls_or_a_flag() {
    let site = Setup::default().site().await;
    site.cli(&["serve", "--listen", "0.0.0.0:0"])
        .fails(1, "--allow-plaintext");
    site.cli(&["serve", "--tls-cert", "proxy.crt"])
        .fails(2, "--tls-key");
    site.cli(&["serve", "--tls-cert", "proxy.crt", "--tls-key", "proxy.key"])
        .fails(1, "cannot read proxy.crt");
}

/// Restarts the server with one rule for logging in.
fn admit(postgres: &Postgres, rule: &str) {
    postgres.crash().unwrap();
    std::fs::write(
        postgres.folder().join("data/pg_hba.conf"),
        format!("local all all trust\n{rule}\n"),
    )
    .unwrap();
    postgres.resume().unwrap();
}

async fn assert_serves(site: &Site, url: &str) -> Proxy {
    let proxy = site.serve(&["--database", url]).await;
    assert_eq!(
        rows(&proxy.connect("ida").await, "SELECT count(*) FROM shipment").await,
        ["5"],
        "{url}"
    );
    proxy
}

#[tokio::test]
async fn postgres_is_reached_by_md5_password_trust_and_unix_socket() {
    let postgres = Postgres::start(&[]).unwrap();
    let site = Setup {
        postgres: Some(&postgres),
        ..Setup::default()
    }
    .site()
    .await;
    rows(
        &site.direct().await,
        "SET password_encryption = md5; ALTER ROLE app PASSWORD 'old'",
    )
    .await;
    let place = format!(
        "user=app dbname={} port={}",
        site.scratch.database.name(),
        postgres.port()
    );
    assert_serves(
        &site,
        &format!("{place} host={}", postgres.folder().display()),
    )
    .await;
    for (method, secret) in [
        ("md5", "password=old"),
        ("password", "password=old"),
        ("trust", ""),
    ] {
        admit(&postgres, &format!("host all all 127.0.0.1/32 {method}"));
        assert_serves(&site, &format!("{place} host=127.0.0.1 {secret}")).await;
    }
}

#[tokio::test]
async fn postgres_is_verified_and_cancelled_over_tls() {
    let postgres = Postgres::start(&[]).unwrap();
    let site = Setup {
        postgres: Some(&postgres),
        ..Setup::default()
    }
    .site()
    .await;
    let admin = site.scratch.superuser.connect().await.unwrap();
    let url = |root: &Path| {
        format!(
            "{}?sslmode=verify-full&channel_binding=require&hostaddr=127.0.0.1&sslrootcert={}",
            site.scratch.url.replace("127.0.0.1", "localhost"),
            root.display()
        )
    };
    let data = postgres.folder().join("data");
    let ((certificate, key), (stranger, _)) =
        (certify(&data, "server"), certify(&data, "stranger"));
    let refused = |root| {
        site.cli(&[
            "serve",
            "--listen",
            "127.0.0.1:0",
            "--http",
            "127.0.0.1:0",
            "--start-timeout",
            "0",
            "--database",
            &url(root),
        ])
    };
    refused(&certificate).fails(1, "TLS");
    // Some builds of Postgres have no TLS. Refusing those is then all that there is to check.
    if rows(&admin, "SHOW ssl_library").await == [""] {
        return;
    }
    let owner = std::os::unix::fs::MetadataExt::uid(&data.metadata().unwrap());
    std::os::unix::fs::chown(&key, Some(owner), None).unwrap();
    std::fs::set_permissions(&key, PermissionsExt::from_mode(0o600)).unwrap();
    rows(&admin, "ALTER SYSTEM SET ssl = on").await;
    admit(&postgres, "hostssl all all 127.0.0.1/32 scram-sha-256");
    refused(&stranger).fails(1, "certificate");

    let proxy = assert_serves(&site, &url(&certificate)).await;
    let mut wire = Wire::to(&proxy, "ida").await;
    wire.send(&query("SELECT pg_sleep(600)")).await;
    until_postgres_waits(&proxy, "PgSleep").await;
    wire.cancel().await;
    assert_eq!(wire.results(&[]).await, ["E 57014"]);
}
