//! Whatever a client sends, it gets a clear error, and the others are served as before.

use super::wire::*;
use super::{pool_of_one, proxy_with};
use crate::support::{rows, sqlstate};

#[tokio::test]
async fn before_login() {
    let proxy = proxy_with(&["--login-timeout", "2s"]).await;
    let hello = startup(VERSION_3, &[("user", "ida")]);
    let cases = [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "08P01"),
        (vec![0, 0, 0, 2], "08P01"),
        (vec![0x7f, 0xff, 0xff, 0xff], "08P01"),
        (startup(2 << 16, &[("user", "ida")]), "0A000"),
        (startup(VERSION_3, &[]), "08P01"),
        ([&hello[..], b"p\x7f\xff\xff\xff"].concat(), "08P01"),
        ([hello.clone(), query("SELECT 1")].concat(), "08P01"),
        (
            [
                hello.clone(),
                message(b'p', &[b"SCRAM-SHA-256\0\0\0\0\x03\xff,,"]),
            ]
            .concat(),
            "08P01",
        ),
        (hello[..10].to_vec(), "57014"),
    ];
    for (bytes, code) in cases {
        let mut wire = Wire::open(proxy.address).await;
        wire.send(&bytes).await;
        assert_eq!(
            wire.until(0).await.last().unwrap(),
            &format!("E {code}"),
            "{bytes:?}"
        );
    }
    assert_eq!(rows(&proxy.connect("ida").await, "SELECT 1").await, ["1"]);
}

#[tokio::test]
async fn an_unknown_user_looks_like_a_wrong_password() {
    let proxy = pool_of_one().await;
    let attempt = async |user| {
        Wire::log_in(
            proxy.address,
            &startup(VERSION_3, &[("user", user)]),
            b"guess-me",
        )
        .await
        .greeting
    };
    let (known, unknown) = (attempt("ida").await, attempt("nobody").await);
    assert_eq!((&known[1][..], &unknown[1][..]), ("E 28P01", "E 28P01"));
    assert_eq!(known[0].len(), unknown[0].len(), "the salts have one form");
    assert_eq!(attempt("nobody").await, unknown, "and do not change");
    attempt("x\nERROR forged").await;
    assert!(!proxy.log().contains("guess-me") && !proxy.log().contains("\nERROR forged"));
}

#[tokio::test]
async fn broken_framing_ends_the_session_and_its_transaction() {
    let proxy = pool_of_one().await;
    for (bytes, code) in [
        (&b"Q\0\0\0\x01"[..], "08P01"),
        (b"?\0\0\0\x04", "08P01"),
        (b"Q\xff\xff\xff\xff", "08P01"),
        (b"B\x7f\xff\xff\xff", "54000"),
    ] {
        let mut wire = Wire::to(&proxy, "ida").await;
        wire.ask(&[query("BEGIN; DELETE FROM memo")]).await;
        wire.send(bytes).await;
        assert_eq!(wire.until(0).await, [format!("E {code}")]);
        assert_eq!(
            rows(&proxy.connect("jon").await, "SELECT count(*) FROM memo").await,
            ["2"]
        );
    }
}

#[tokio::test]
async fn a_malformed_body_fails_only_its_request() {
    let proxy = pool_of_one().await;
    let mut wire = Wire::to(&proxy, "ida").await;
    for request in [
        vec![message(b'Q', &[b"SELECT 1"])],
        vec![message(b'Q', &[b"SELECT 1\0; TABLE wage\0"])],
        vec![message(b'P', &[b"\0SELECT 1\0\0\x09"]), sync()],
        vec![message(b'B', &[b"\0\0\0\0\0\x01\xff\xff\xff\xf0"]), sync()],
        vec![describe("X"), sync()],
    ] {
        assert_eq!(wire.ask(&request).await, ["E 08P01", "Z I"]);
    }
    assert_eq!(
        wire.ask(&[message(b'F', &[&[0; 10]])]).await,
        ["E 0A000", "Z I"]
    );
}

#[tokio::test]
async fn absurd_nesting_is_refused() {
    let proxy = pool_of_one().await;
    let ida = proxy.connect("ida").await;
    for depth in [5_000, 200_000] {
        let code = sqlstate(
            &ida,
            &format!("SELECT {}1{}", "(".repeat(depth), ")".repeat(depth)),
        )
        .await;
        assert!(code.starts_with("54"), "{code}");
    }
    assert_eq!(rows(&ida, "SELECT 1").await, ["1"]);
}

#[tokio::test]
async fn a_huge_error_is_cut_and_the_session_goes_on() {
    let proxy = pool_of_one().await;
    let ida = proxy.connect("ida").await;
    assert_eq!(
        sqlstate(&ida, "SELECT repeat('x', 3000000)::int").await,
        "22P02"
    );
    assert_eq!(
        rows(&ida, "SELECT length(repeat('x', 3000000))").await,
        ["3000000"]
    );
}
