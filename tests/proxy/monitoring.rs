//! The dashboard and the alert rules in `docker/`.

use std::collections::BTreeSet;

use crate::support::{Proxy, rows};

const DASHBOARD: &str = include_str!("../../docker/grafana/dashboard.json");
const ALERTS: &str = include_str!("../../docker/prometheus/alerts.yml");

/// Each metric that `text` names, with its selector, as in `turnstile_logins_total{outcome="ok"}`.
fn series(text: &str) -> BTreeSet<String> {
    let pattern = regex_lite::Regex::new(r#"turnstile_\w+(\{\w+="\w+"\})?"#).unwrap();
    let found = pattern.find_iter(text).map(|found| found.as_str().into());
    found.collect()
}

#[tokio::test]
async fn every_panel_and_alert_names_series_that_a_proxy_serves() {
    let proxy = Proxy::start().await;
    let ida = proxy.connect("ida").await;
    rows(&ida, "SELECT turnstile.next_id('memo')").await;
    let metrics = proxy.get("/metrics").await.1;
    let is_served = |wanted: &str| {
        let mut rests = metrics.lines().filter_map(|line| line.strip_prefix(wanted));
        rests.any(|rest| rest.starts_with([' ', '{']))
    };

    let dashboard: serde_json::Value = serde_json::from_str(DASHBOARD).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = targets.map(|target| target["expr"].as_str().unwrap());
    for text in queries.chain([ALERTS]) {
        let named = series(text);
        assert!(!named.is_empty(), "{text}");
        for wanted in named {
            assert!(is_served(&wanted), "{wanted}");
        }
    }
}
