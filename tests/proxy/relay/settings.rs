//! Settings follow their own client, and reach no other.

use super::pool_of_one;
use super::wire::*;
use crate::support::{rows, sqlstate};

#[tokio::test]
async fn a_bound_set_config_stays_with_its_client() {
    let proxy = pool_of_one().await;
    let (ida, jon) = (proxy.connect("ida").await, proxy.connect("jon").await);
    ida.execute(
        "SELECT set_config('firm.region', $1, false)",
        &[&"nørth's \\"],
    )
    .await
    .unwrap();
    ida.execute(
        "SELECT set_config($1, '-2', false)",
        &[&"Extra_Float_Digits"],
    )
    .await
    .unwrap();
    let show = "SELECT current_setting('firm.region', true), current_setting('extra_float_digits')";
    for _ in 0..6 {
        assert_eq!(rows(&jon, show).await, ["|1"]);
        assert_eq!(rows(&ida, show).await, ["nørth's \\|-2"]);
    }
    let role = ida
        .execute("SELECT set_config($1, 'none', false)", &[&"role"])
        .await
        .unwrap_err();
    assert_eq!(role.code().unwrap().code(), "42501");
}

#[tokio::test]
async fn a_setting_that_was_rolled_back_is_not_counted_as_made() {
    let proxy = pool_of_one().await;
    let (ida, jon) = (proxy.connect("ida").await, proxy.connect("jon").await);
    rows(&ida, "SET TimeZone = 'Cuba'").await;
    rows(&ida, "BEGIN; SET TimeZone = 'Asia/Tokyo'; ROLLBACK").await;
    rows(&jon, "SET TimeZone = 'Asia/Tokyo'").await;
    assert_eq!(rows(&ida, "SHOW TimeZone").await, ["Cuba"]);
    assert_eq!(rows(&jon, "SHOW TimeZone").await, ["Asia/Tokyo"]);
}

#[tokio::test]
async fn start_up_options_are_what_reset_goes_back_to() {
    let proxy = pool_of_one().await;
    let options = [
        ("extra_float_digits", "2"),
        ("search_path", "public"),
        ("DateStyle", "German"),
        ("options", "-c work_mem=7MB"),
    ];
    let (mut own, mut other) = (
        Wire::with(&proxy, "ida", VERSION_3, &options).await,
        Wire::to(&proxy, "jon").await,
    );
    assert!(
        own.greeting.contains(&"S DateStyle German, DMY".to_owned()),
        "{:?}",
        own.greeting
    );
    assert!(
        own.greeting
            .contains(&"S session_authorization ida".to_owned())
    );
    let show = [query(
        "SELECT current_setting('extra_float_digits'), current_setting('work_mem'), count(*) FROM port",
    )];
    for reset in [
        "RESET work_mem",
        "SET work_mem TO DEFAULT",
        "RESET ALL",
        "DISCARD ALL",
    ] {
        own.ask(&[query("SET work_mem = '9MB'")]).await;
        own.ask(&[query(reset)]).await;
        assert_eq!(other.results(&show).await, ["D 1 4MB 2"]);
        assert_eq!(own.results(&show).await, ["D 2 7MB 2"], "{reset}");
    }
}

#[tokio::test]
async fn a_bad_start_up_option_refuses_the_login() {
    let proxy = pool_of_one().await;
    for (parameter, code) in [
        (("options", "-c role=app"), "42501"),
        (("standard_conforming_strings", "off"), "42501"),
        (("TimeZone", "Nowhere/Land"), "22023"),
        (("client_encoding", "SJIS"), "0A000"),
        (("replication", "database"), "42501"),
        (("database", "other"), "3D000"),
    ] {
        let wire = Wire::with(&proxy, "ida", VERSION_3, &[parameter]).await;
        assert_eq!(
            wire.greeting.last().unwrap(),
            &format!("E {code}"),
            "{parameter:?}"
        );
    }
    assert_eq!(rows(&proxy.connect("jon").await, "SELECT 1").await, ["1"]);
}

#[tokio::test]
async fn the_search_path_applies_from_the_very_next_statement() {
    let proxy = pool_of_one().await;
    let ida = proxy.connect("ida").await;
    let count = "SELECT count(*) FROM shipment";
    assert_eq!(
        sqlstate(&ida, &format!("SET search_path = pg_catalog; {count}")).await,
        "42P01"
    );
    assert_eq!(rows(&ida, count).await, ["5"]);
    rows(
        &ida,
        "BEGIN; SAVEPOINT a; SET LOCAL search_path = pg_catalog",
    )
    .await;
    assert_eq!(sqlstate(&ida, count).await, "42P01");
    assert_eq!(
        rows(&ida, &format!("ROLLBACK TO a; {count}; COMMIT")).await,
        ["5"]
    );
}

#[tokio::test]
async fn a_constant_means_what_its_own_clients_settings_say() {
    let proxy = pool_of_one().await;
    let sql = "SELECT to_char('01/02/2030'::date, 'Mon')";
    let mut american = Wire::with(&proxy, "ida", VERSION_3, &[("DateStyle", "ISO, MDY")]).await;
    let mut european = Wire::with(&proxy, "ida", VERSION_3, &[("DateStyle", "ISO, DMY")]).await;
    american.ask(&[parse("s", sql), sync()]).await;
    european.ask(&[parse("s", sql), sync()]).await;
    for request in [vec![run("s", &[]), sync()], vec![query(sql)]]
        .iter()
        .cycle()
        .take(20)
    {
        assert_eq!(american.results(request).await, ["D Jan"]);
        assert_eq!(european.results(request).await, ["D Feb"]);
    }
}

#[tokio::test]
async fn single_byte_encodings_work_and_unsafe_ones_are_refused() {
    let proxy = pool_of_one().await;
    let mut wire = Wire::with(&proxy, "ida", VERSION_3, &[("client_encoding", "LATIN1")]).await;
    let raw = |sql: &[u8]| [message(b'Q', &[sql, b"\0"])];
    assert_eq!(
        wire.results(&raw(b"SELECT name FROM port WHERE name = 'Troms\xf8'"))
            .await,
        ["D Tromsø"]
    );
    wire.ask(&[query("SET client_encoding = 'WIN1252'")]).await;
    wire.ask(&raw(b"INSERT INTO memo VALUES (3, '\x80')")).await;
    assert_eq!(
        rows(
            &proxy.connect("jon").await,
            "SELECT body FROM memo WHERE id = 3"
        )
        .await,
        ["€"]
    );
    for sql in [
        "SET client_encoding = 'SJIS'",
        "SELECT set_config('client_encoding', 'BIG' || 5, false)",
    ] {
        assert_eq!(
            wire.results(&[query(sql)]).await.last().unwrap(),
            "E 0A000",
            "{sql}"
        );
        assert_eq!(
            wire.results(&[query("SHOW client_encoding")]).await,
            ["D WIN1252"]
        );
    }
    wire.ask(&[query("SET NAMES 'UTF8'")]).await;
    assert_eq!(wire.results(&raw(b"SELECT '\xf8'")).await, ["E 22021"]);
}
