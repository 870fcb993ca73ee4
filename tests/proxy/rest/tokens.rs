//! Bearer tokens, from a provider that is only its two documents.

use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use parking_lot::Mutex;
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::send;
use crate::support::Setup;

fn key(number: u8) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[number; 32]).unwrap()
}

fn token(number: u8, header: &Value, claims: &Value) -> String {
    let signed = [header, claims]
        .map(|part| BASE64.encode(part.to_string()))
        .join(".");
    format!(
        "{signed}.{}",
        BASE64.encode(key(number).sign(signed.as_bytes()))
    )
}

/// Publishes the key with that number, and gives the issuer.
async fn provider(published: Arc<Mutex<u8>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let issuer = format!("http://{}", listener.local_addr().unwrap());
    let metadata = json!({
        "issuer": issuer, "authorization_endpoint": issuer, "jwks_uri": format!("{issuer}/keys"),
        "response_types_supported": ["code"], "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["EdDSA"],
    });
    let keys = async move || {
        let number = *published.lock();
        let x = BASE64.encode(key(number).public_key());
        Json(json!({"keys": [{"kty": "OKP", "crv": "Ed25519", "kid": number.to_string(), "x": x}]}))
    };
    let routes = Router::new()
        .route(
            "/.well-known/openid-configuration",
            get(async move || Json(metadata)),
        )
        .route("/keys", get(keys));
    tokio::spawn(axum::serve(listener, routes).into_future());
    issuer
}

#[tokio::test]
async fn a_token_must_be_right_in_every_part_and_keys_can_rotate() {
    let published = Arc::new(Mutex::new(1));
    let issuer = provider(published.clone()).await;
    let flags = &[
        "--oidc-issuer",
        &issuer,
        "--oidc-client-id=app",
        "--oidc-user-claim=login",
    ];
    let proxy = Setup {
        flags,
        ..Setup::default()
    }
    .start()
    .await;
    let log_in = |token: String| send(proxy.anonymous("POST /api/login").bearer_auth(token));
    let now = chrono::Utc::now().timestamp();
    let good = json!({
        "iss": issuer, "aud": "app", "sub": "7", "login": "jon", "iat": now, "exp": now + 900,
    });
    let header = |kid: &str| json!({"alg": "EdDSA", "kid": kid});
    assert_eq!(
        log_in(token(1, &header("1"), &good)).await.ok()["User"],
        "jon"
    );

    for (claim, value, words) in [
        ("iss", json!("https://other.example"), "issuer"),
        ("aud", json!("another app"), "audience"),
        ("exp", json!(now - 5), "Expired"),
        ("nbf", json!(now + 800), "not valid yet"),
        ("login", json!("nobody"), "no user"),
    ] {
        let mut claims = good.clone();
        claims[claim] = value;
        log_in(token(1, &header("1"), &claims))
            .await
            .fails(401, words);
    }
    for algorithm in ["none", "HS256"] {
        log_in(token(1, &json!({"alg": algorithm}), &good))
            .await
            .fails(401, "bearer token");
    }
    log_in(token(2, &header("1"), &good))
        .await
        .fails(401, "Signature");

    *published.lock() = 2;
    log_in(token(2, &header("2"), &good)).await.ok();
    let mut later = good.clone();
    later["iat"] = (now + 1).into();
    log_in(token(1, &header("1"), &later))
        .await
        .fails(401, "Signature");
}
