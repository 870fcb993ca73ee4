//! The HTTP port: metrics and health.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use prometheus::{Registry, TEXT_FORMAT, TextEncoder};

use crate::gateway::Gateway;

#[derive(Default)]
pub struct Site {
    pub registry: Registry,
    /// Set while the proxy takes new clients.
    pub gateway: ArcSwapOption<Gateway>,
}

pub async fn serve(listener: std::net::TcpListener, site: Arc<Site>) -> std::io::Result<()> {
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness));
    axum::serve(
        tokio::net::TcpListener::from_std(listener)?,
        routes.with_state(site),
    )
    .await
}

async fn metrics(State(site): State<Arc<Site>>) -> Result<impl IntoResponse, StatusCode> {
    let text = TextEncoder::new().encode_to_string(&site.registry.gather());
    Ok((
        [(header::CONTENT_TYPE, TEXT_FORMAT)],
        text.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?,
    ))
}

async fn readiness(State(site): State<Arc<Site>>) -> (StatusCode, &'static str) {
    match site.gateway.load().as_ref() {
        Some(gateway) if gateway.live.is_healthy() => (StatusCode::OK, "ready\n"),
        Some(_) => (
            StatusCode::SERVICE_UNAVAILABLE,
            "Postgres cannot be reached\n",
        ),
        None => (StatusCode::SERVICE_UNAVAILABLE, "starting or stopping\n"),
    }
}
