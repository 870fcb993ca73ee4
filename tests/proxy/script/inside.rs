//! `DO LANGUAGE crmscript`.

use tokio_postgres::error::SqlState;

use super::*;
use crate::support::{rows, sqlstate};

const ADD_MEMO: &str =
    "Void add(String id) { SearchEngine se; se.addData('memo.id', id); se.insert(); }";
const MEMOS: &str = "SELECT id FROM memo WHERE id > 2 ORDER BY id";

#[tokio::test]
async fn each_printed_line_is_a_notice() {
    let proxy = Proxy::start().await;
    let mut session = Listener::new(&proxy, "tea").await;
    assert_eq!(
        session
            .run(r"print('a'); print('ø\nb\n'); printLine(''); print('c');")
            .await
            .unwrap(),
        ["aø", "b", "", "c"]
    );
    session
        .client
        .execute("DO $$ printLine('extended'); $$ LANGUAGE crmscript", &[])
        .await
        .unwrap();
    assert_eq!(session.notices.recv().await.unwrap(), "extended");
}

#[tokio::test]
async fn an_error_has_its_code_and_its_line() {
    let proxy = Proxy::start().await;
    let mut session = Listener::new(&proxy, "tea").await;
    for (source, code, words) in [
        (
            "\nInteger n = '';",
            "42601",
            "script:2:13: expected Integer",
        ),
        ("throw 'no';", "P0001", "GeneralException: no"),
        ("#include \"policy.toml\";", "42601", "reaches no file"),
        (
            "SearchEngine se; se.addField('shipment.id'); se.select();",
            "42501",
            "shipment",
        ),
        ("String s = 'a'; while (true) s += s;", "54000", "memory"),
        ("Void f() { f(); } f();", "54001", "nested too deep"),
    ] {
        let error = session.run(source).await.unwrap_err();
        let error = error.as_db_error().unwrap();
        assert!(
            error.code().code() == code && error.message().contains(words),
            "{source}: {error:?}"
        );
    }
    assert_eq!(rows(&session.client, "SELECT 1").await, ["1"]);
}

#[tokio::test]
async fn a_script_is_part_of_its_callers_transaction() {
    let proxy = Proxy::start().await;
    let mut session = Listener::new(&proxy, "ida").await;
    session
        .run(&format!("{ADD_MEMO} add('3'); throw 'undo';"))
        .await
        .unwrap_err();
    assert!(rows(&session.client, MEMOS).await.is_empty());

    session
        .client
        .batch_execute("BEGIN; INSERT INTO memo VALUES (4)")
        .await
        .unwrap();
    let caught = session
        .run(&format!(
            "{ADD_MEMO} try {{ add('4'); }} catch {{ printLine('taken'); }} add('5');"
        ))
        .await;
    assert_eq!(caught.unwrap(), ["taken"]);
    assert_eq!(rows(&session.client, MEMOS).await, ["4", "5"]);
    session.run("throw 'fail';").await.unwrap_err();
    assert_eq!(sqlstate(&session.client, MEMOS).await, "25P02");
    session.client.batch_execute("ROLLBACK").await.unwrap();

    session
        .run(&format!(
            "{ADD_MEMO} add('6'); try {{ add('6'); }} catch {{ add('7'); }}"
        ))
        .await
        .unwrap();
    assert_eq!(rows(&proxy.direct().await, MEMOS).await, ["6", "7"]);
}

#[tokio::test]
async fn an_endless_script_holds_up_nobody_and_can_be_cancelled() {
    let proxy = Setup {
        flags: &["--threads", "1"],
        ..Setup::default()
    }
    .start()
    .await;
    let Listener {
        client,
        mut notices,
    } = Listener::new(&proxy, "ida").await;
    let endless = client.batch_execute("DO LANGUAGE crmscript $$ printLine('started'); while (true) { try { 1 / 0; } catch {} } $$");
    let others = async {
        notices.recv().await.unwrap();
        assert_eq!(
            rows(&proxy.connect("jon").await, "SELECT count(*) FROM shipment").await,
            ["3"]
        );
        client.cancel_token().cancel_query(NoTls).await.unwrap();
    };
    let (outcome, ()) = tokio::join!(endless, others);
    assert_eq!(outcome.unwrap_err().code(), Some(&SqlState::QUERY_CANCELED));
    assert_eq!(rows(&client, "SELECT 1").await, ["1"]);
}

#[tokio::test]
async fn a_result_too_large_to_hold_stops_the_script() {
    let sql = "INSERT INTO memo SELECT n, repeat('x', 1000000) FROM generate_series(3, 200) n;";
    let proxy = Setup {
        sql,
        ..Setup::default()
    }
    .start()
    .await;
    let mut session = Listener::new(&proxy, "ida").await;
    let error = session
        .run("SearchEngine se; se.addField('memo.body'); try { se.select(); } catch {}")
        .await
        .unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::PROGRAM_LIMIT_EXCEEDED));
    assert_eq!(rows(&session.client, "SELECT 1").await, ["1"]);
}
