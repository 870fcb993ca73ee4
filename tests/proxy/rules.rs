//! Validation rules judge the whole stored row, on every write path.

use bytes::Bytes;
use futures_util::SinkExt;
use tokio_postgres::Client;
use tokio_postgres::error::DbError;

use crate::support::{POLICY, Proxy, Setup, eventually, rows, try_rows};

const MANDATORY: &str = r#"mandatory = { body = "The text" }"#;
const CHECK: &str =
    "check = \"coalesce(trim(body), '') <> ''\"\nmessage = \"The text is missing.\"";
const SCRIPT: &str = r#"script = '''
    String validate(Map row) {
      if (row.get("body").stripLeadingAndTrailing(" ").isEmpty()) return "The text is missing.";
    }'''"#;

const MEMOS: &str = "SELECT id, body FROM memo ORDER BY id";

/// Each stores `{}` as a body. The one that is marked is refused outright before Postgres 17.
const WRITES: [(&str, bool); 10] = [
    ("INSERT INTO memo VALUES (10, 'fine'), (11, {})", false),
    (
        "INSERT INTO memo SELECT n, CASE WHEN n < 300 THEN 'fine' ELSE {} END FROM generate_series(20, 300) n",
        false,
    ),
    ("INSERT INTO memo (body) VALUES ({}) RETURNING id", false),
    ("UPDATE memo SET body = {} WHERE id = 1", false),
    (
        "UPDATE memo m SET body = {} FROM port WHERE m.id = 2 RETURNING m.body, port.name",
        false,
    ),
    (
        "INSERT INTO memo VALUES (1, 'fine') ON CONFLICT (id) DO UPDATE SET body = {}",
        false,
    ),
    (
        "BEGIN; UPDATE memo SET body = 'fine'; UPDATE memo SET body = {}; COMMIT",
        false,
    ),
    (
        "PREPARE save (text) AS UPDATE memo SET body = $1; EXECUTE save ({})",
        false,
    ),
    (
        "WITH saved AS (INSERT INTO memo VALUES (12, {})) SELECT 1",
        false,
    ),
    (
        "MERGE INTO memo USING (VALUES (1), (13)) s (id) ON memo.id = s.id
      WHEN MATCHED THEN UPDATE SET body = {} WHEN NOT MATCHED THEN INSERT VALUES (s.id, 'fine')",
        true,
    ),
];

async fn start(sql: &str, table: &str, rule: &str) -> Proxy {
    let policy = &format!("[[rules]]\ntable = \"{table}\"\n{rule}\n");
    Setup {
        sql,
        policy,
        ..Setup::default()
    }
    .start()
    .await
}

async fn refusal(client: &Client, sql: &str) -> DbError {
    let error = try_rows(client, sql).await.expect_err(sql);
    error
        .as_db_error()
        .unwrap_or_else(|| panic!("{sql}: {error}"))
        .clone()
}

#[track_caller]
fn assert_objects(error: &DbError, words: &str) {
    assert!(
        error.code().code() == "23514" && error.message().contains(words),
        "{error:?}"
    );
}

async fn copy(client: &Client, data: &'static str) -> Result<u64, tokio_postgres::Error> {
    let mut sink = std::pin::pin!(client.copy_in("COPY memo FROM STDIN (FORMAT csv)").await?);
    sink.send(Bytes::from(data)).await?;
    sink.finish().await
}

async fn judges_every_write(rule: &str) {
    let proxy = start("", "memo", rule).await;
    let direct = proxy.direct().await;
    for (write, needs_17) in WRITES {
        let before = rows(&direct, MEMOS).await;
        let mut is_supported = true;
        for blank in ["NULL", "'  '"] {
            let error = refusal(&proxy.connect("ida").await, &write.replace("{}", blank)).await;
            is_supported = !(needs_17 && error.code().code() == "0A000");
            if is_supported {
                assert_objects(&error, "The text");
                assert_eq!(error.table(), Some("memo"), "{write}");
            }
            assert_eq!(rows(&direct, MEMOS).await, before, "{write}");
        }
        if is_supported {
            rows(&proxy.connect("ida").await, &write.replace("{}", "'good'")).await;
            assert!(
                rows(&direct, MEMOS)
                    .await
                    .iter()
                    .any(|row| row.ends_with("|good")),
                "{write}"
            );
            rows(
                &direct,
                "DELETE FROM memo WHERE id > 2; UPDATE memo SET body = 'old'",
            )
            .await;
        }
    }

    let ida = proxy.connect("ida").await;
    let save = ida
        .prepare("UPDATE memo SET body = $1 WHERE id = 1 RETURNING id")
        .await
        .unwrap();
    assert_objects(
        ida.query(&save, &[&""])
            .await
            .unwrap_err()
            .as_db_error()
            .unwrap(),
        "The text",
    );
    assert_eq!(rows(&direct, MEMOS).await, ["1|old", "2|old"]);
    let saved = ida.query_one(&save, &[&"bound"]).await.unwrap();
    assert_eq!((saved.len(), saved.get::<_, i64>(0)), (1, 1));

    let engine =
        "DO LANGUAGE crmscript $$ SearchEngine se; se.addData('memo.body', ' '); se.insert(); $$";
    assert_objects(&refusal(&ida, engine).await, "The text");

    let error = copy(&ida, "20,fine\n21,\n").await.unwrap_err();
    assert_objects(error.as_db_error().unwrap(), "The text");
    assert_eq!(copy(&ida, "22,fine\n").await.unwrap(), 1);
    assert_eq!(
        rows(&direct, "SELECT count(*) FROM memo WHERE id IN (20, 21)").await,
        ["0"]
    );
}

#[tokio::test]
async fn a_mandatory_rule_judges_every_write() {
    judges_every_write(MANDATORY).await;
}

#[tokio::test]
async fn a_check_rule_judges_every_write() {
    judges_every_write(CHECK).await;
}

#[tokio::test]
async fn a_script_rule_judges_every_write() {
    judges_every_write(SCRIPT).await;
}

#[tokio::test]
async fn the_row_is_judged_as_stored() {
    let sql = "ALTER TABLE memo ADD topic text, ALTER body SET DEFAULT 'by default';
               INSERT INTO memo VALUES (3, NULL);
               CREATE FUNCTION wipe() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.body := NULL; RETURN NEW; END';
               CREATE TRIGGER wipe BEFORE INSERT ON memo FOR EACH ROW WHEN (NEW.topic = 'wipe') EXECUTE FUNCTION wipe();";
    for rule in [MANDATORY, CHECK, SCRIPT] {
        let proxy = start(sql, "memo", rule).await;
        let ida = proxy.connect("ida").await;
        rows(
            &ida,
            "INSERT INTO memo (id) VALUES (4); UPDATE memo SET topic = 'a' WHERE id = 1",
        )
        .await;
        assert_objects(
            &refusal(&ida, "UPDATE memo SET topic = 'a' WHERE id = 3").await,
            "The text",
        );
        assert_objects(
            &refusal(&ida, "INSERT INTO memo VALUES (5, 'sent', 'wipe')").await,
            "The text",
        );
        rows(&ida, "DELETE FROM memo WHERE id = 3").await;
    }
}

#[tokio::test]
async fn the_error_has_all_of_the_rows_messages() {
    let rules = r#"mandatory = { cargo = "What's in it", customer_id = "Buyer" }
        [[rules]]
        table = "shipment"
        check = "price > 0"
        message = "It's 100% free."
        [[rules]]
        table = "shipment"
        script = 'String validate(Map row) { if (row.get("sealed").toBool()) return "Sealed: " + row.get("id"); }'"#;
    let proxy = start("", "shipment", rules).await;
    let ida = proxy.connect("ida").await;
    let error = refusal(
        &ida,
        "INSERT INTO shipment (id, agent_id, price, sealed) VALUES (9, 1, 0, true)",
    )
    .await;
    for words in ["What's in it", "Buyer", "It's 100% free.", "Sealed: 9"] {
        assert_objects(&error, words);
    }
    let error = refusal(&ida, "UPDATE shipment SET customer_id = NULL WHERE id = 1").await;
    assert_eq!(
        (error.table(), error.column()),
        (Some("shipment"), Some("customer_id"))
    );
    assert!(!error.message().contains("in it"), "{error:?}");
    // As in a CHECK constraint, unknown passes.
    rows(&ida, "UPDATE shipment SET price = NULL WHERE id = 1").await;
}

#[tokio::test]
async fn a_rule_sees_a_masked_cell_but_its_failure_does_not_show_it() {
    let rule = r#"script = 'String validate(Map row) { if (row.get("cargo") == "date") row.get("margin").toDate(); if (row.get("margin") == "") return "No margin."; }'"#;
    let proxy = start("", "shipment", rule).await;
    let ida = proxy.connect("ida").await;
    assert_eq!(
        rows(
            &ida,
            "UPDATE shipment SET cargo = 'tin' WHERE id = 3 RETURNING cargo, margin"
        )
        .await,
        ["tin|"]
    );
    let error = format!(
        "{:?}",
        refusal(&ida, "UPDATE shipment SET cargo = 'date' WHERE id = 3").await
    );
    assert!(!error.contains("30.00"), "{error}");
    assert_eq!(
        rows(&ida, "SELECT cargo FROM shipment WHERE id = 3").await,
        ["tin"]
    );
}

#[tokio::test]
async fn a_failed_rule_fails_the_transaction() {
    for rule in [MANDATORY, SCRIPT] {
        let proxy = start("", "memo", rule).await;
        let ida = proxy.connect("ida").await;
        rows(
            &ida,
            "BEGIN; INSERT INTO memo VALUES (3, 'kept'); SAVEPOINT s",
        )
        .await;
        refusal(&ida, "INSERT INTO memo VALUES (4, '')").await;
        assert_eq!(refusal(&ida, "SELECT 1").await.code().code(), "25P02");
        rows(
            &ida,
            "ROLLBACK TO s; COMMIT; BEGIN; INSERT INTO memo VALUES (5, 'lost')",
        )
        .await;
        refusal(&ida, "INSERT INTO memo VALUES (6, '')").await;
        rows(&ida, "COMMIT").await;
        assert_eq!(rows(&ida, "SELECT id FROM memo WHERE id > 2").await, ["3"]);
    }
}

#[tokio::test]
async fn a_script_that_never_ends_stops_the_save() {
    let proxy = start(
        "",
        "memo",
        "script = 'String validate(Map row) { while (true) {} }'",
    )
    .await;
    let ida = proxy.connect("ida").await;
    refusal(&ida, "INSERT INTO memo VALUES (3, 'a')").await;
    assert_eq!(rows(&ida, "SELECT count(*) FROM memo").await, ["2"]);
}

#[tokio::test]
async fn apply_takes_only_rules_that_compile() {
    let proxy = Proxy::start().await;
    let apply = |rule: &str| proxy.apply(&format!("{POLICY}[[rules]]\ntable = \"memo\"\n{rule}\n"));
    apply("script = 'String validate(Map row) { return 1; }'")
        .fails(1, "rule:1:35: expected String");
    apply("script = 'Void other() {}'").fails(1, "must define String validate(Map row)");
    apply("mandatory = { bdy = \"Text\" }").fails(1, "bdy");
    apply("check = \"body >\"\nmessage = \"No.\"").fails(1, "policy was not stored");
    apply("check = \"id + 1\"\nmessage = \"No.\"").fails(1, "policy was not stored");

    proxy.write(
        "memo.crmscript",
        b"String validate(Map row) {\r\n  return \"Aldri n\xe5.\";\r\n}",
    );
    apply("script_file = \"memo.crmscript\"").success();
    let ida = proxy.connect("ida").await;
    let save = "UPDATE memo SET body = 'a'";
    eventually("the rule is in force", async || {
        try_rows(&ida, save).await.is_err()
    })
    .await;
    assert_objects(&refusal(&ida, save).await, "Aldri nå.");
}
