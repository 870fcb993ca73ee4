//! Bypass needs the request, the registry's flag and the role's right, all three.

use super::proxy_with;
use super::wire::*;
use crate::support::{POLICY, Proxy, eventually, rows, sqlstate};

const ON: &str = "SET turnstile.bypass_netserver = on";
const COUNT: &str = "SELECT count(*) FROM shipment";

async fn flagged() -> Proxy {
    let proxy = proxy_with(&["--pool-size", "1"]).await;
    proxy.set_bypass_flag(true).await;
    proxy
}

#[tokio::test]
async fn a_request_without_flag_or_right_gets_a_warning_and_no_more() {
    let proxy = proxy_with(&[]).await;
    for (user, flag, seen, state) in [
        ("ida", false, 5, "off"),
        ("ida", true, 5, "off"),
        ("max", false, 6, "off"),
        ("max", true, 8, "on"),
    ] {
        proxy.set_bypass_flag(flag).await;
        let mut wire = Wire::to(&proxy, user).await;
        assert_eq!(
            wire.ask(&[query(ON)]).await.contains(&"N 01000".to_owned()),
            state == "off"
        );
        proxy.set_bypass_flag(true).await;
        let shown = wire
            .results(&[query(&format!("{COUNT}; SHOW turnstile.bypass_netserver"))])
            .await;
        assert_eq!(
            shown,
            [format!("D {seen}"), format!("D {state}")],
            "{user}, flag {flag}"
        );
    }
}

#[tokio::test]
async fn the_flag_is_read_for_each_transaction() {
    let proxy = flagged().await;
    let mut wire = Wire::with(
        &proxy,
        "max",
        VERSION_3,
        &[("options", "-c turnstile.bypass_netserver=on")],
    )
    .await;
    wire.ask(&[parse("s", COUNT), parse("w", "TABLE wage"), sync()])
        .await;
    for (flag, count, wage) in [
        (true, "D 8", "D 1 31337"),
        (false, "D 6", "E 42501"),
        (true, "D 8", "D 1 31337"),
    ] {
        proxy.set_bypass_flag(flag).await;
        assert_eq!(
            wire.results(&[run("s", &[]), run("w", &[]), sync()]).await,
            [count, wage]
        );
    }
}

#[tokio::test]
async fn it_ends_as_any_setting_does() {
    let proxy = flagged().await;
    let max = proxy.connect("max").await;
    for (start, end) in [
        (ON, "RESET turnstile.bypass_netserver"),
        (ON, "RESET ALL"),
        (ON, "DISCARD ALL"),
        (
            ON,
            "SELECT set_config('turnstile.bypass_netserver', 'off', false)",
        ),
        ("BEGIN; SET LOCAL turnstile.bypass_netserver = on", "COMMIT"),
        ("BEGIN; SET turnstile.bypass_netserver = on", "ROLLBACK"),
        (
            "BEGIN; SAVEPOINT a; SET turnstile.bypass_netserver = on",
            "ROLLBACK TO a",
        ),
        (
            "BEGIN; SET turnstile.bypass_netserver = on",
            "SET turnstile.bypass_netserver = off",
        ),
    ] {
        rows(&max, start).await;
        assert_eq!(
            rows(&max, "SELECT amount FROM wage").await,
            ["31337"],
            "{start}"
        );
        rows(&max, end).await;
        assert_eq!(rows(&max, COUNT).await, ["6"], "{end}");
        assert_eq!(sqlstate(&max, "TABLE wage").await, "42501");
        rows(&max, "ROLLBACK").await;
    }
}

#[tokio::test]
async fn it_can_change_the_schema_and_leaves_nothing_for_others() {
    let proxy = flagged().await;
    let (max, ida) = (proxy.connect("max").await, proxy.connect("ida").await);
    rows(&max, &format!("{ON}; CREATE TABLE spare (id int)")).await;
    for sql in [
        "VACUUM spare",
        "SET standard_conforming_strings = off",
        "SET work_mem = '6MB'",
        "CREATE TEMP TABLE memo AS SELECT 1 AS id",
    ] {
        rows(&max, sql).await;
    }
    let probe = r"SELECT count(*), '\', current_setting('work_mem') FROM memo";
    assert_eq!(rows(&ida, probe).await, [r"2|\|4MB"]);
    assert_eq!(rows(&max, "SELECT count(*) FROM memo").await, ["1"]);
    rows(&max, "RESET turnstile.bypass_netserver").await;
    assert_eq!(rows(&max, probe).await, [r"2|\|6MB"]);
    assert_eq!(rows(&ida, probe).await, [r"2|\|4MB"]);
    eventually("the audit record", async || {
        proxy.log().contains("VACUUM spare")
    })
    .await;
}

#[tokio::test]
async fn a_withdrawn_right_ends_it_inside_a_transaction() {
    let proxy = flagged().await;
    let max = proxy.connect("max").await;
    assert_eq!(rows(&max, &format!("{ON}; BEGIN; {COUNT}")).await, ["8"]);
    proxy.apply(&POLICY.replace("\"bypass\", ", "")).success();
    eventually("the secured count", async || {
        rows(&max, COUNT).await == ["6"]
    })
    .await;
}
