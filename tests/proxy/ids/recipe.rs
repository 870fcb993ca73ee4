//! The recipe of older programs looks the same to them, and no longer queues on the row.

use tokio_postgres::{Client, SimpleQueryMessage};

use super::{assert_sound, number, stored, take};
use crate::support::{Proxy, Setup, rows, sqlstate};

const RAISE: &str = "UPDATE Sequence SET next_id = next_id + 1 WHERE id = 12";
const READ: &str = "SELECT next_id - 1 FROM Sequence WHERE id = 12";

/// Column names, cells and row counts.
async fn replies(client: &Client, sql: &str) -> Vec<String> {
    let shown = |message| match message {
        SimpleQueryMessage::Row(row) => {
            let cells = row
                .columns()
                .iter()
                .enumerate()
                .map(|(n, column)| (column.name(), row.get(n)));
            format!("{:?}", cells.collect::<Vec<_>>())
        }
        SimpleQueryMessage::CommandComplete(count) => count.to_string(),
        _ => "description".to_owned(),
    };
    match client.simple_query(sql).await {
        Ok(messages) => messages.into_iter().map(shown).collect(),
        Err(error) => vec![format!("{:?}", error.code())],
    }
}

#[tokio::test]
async fn its_replies_are_those_of_postgres() {
    let (proxy, plain) = (Proxy::start().await, Setup::default().site().await);
    let (through, direct) = (proxy.connect("ida").await, plain.direct().await);
    for sql in [
        "BEGIN TRANSACTION",
        RAISE,
        READ,
        "SELECT next_id, next_id - 1 AS mine, next_id + 1 FROM sequence WHERE tablenumber = 2",
        "COMMIT TRANSACTION",
        &format!("BEGIN; {RAISE}; {READ}; COMMIT"),
        "UPDATE sequence SET next_id = next_id + 3 WHERE tablename = 'shipment' RETURNING next_id, next_id - 3 AS first",
        "UPDATE sequence SET next_id = next_id + 1 WHERE tablename = 'SHIPMENT' RETURNING next_id",
        "BEGIN; UPDATE sequence SET next_id = next_id + 1 WHERE id = 99; SELECT next_id FROM sequence WHERE id = 99; END",
        "UPDATE sequence SET next_id = next_id + 1 WHERE id = NULL RETURNING next_id",
        "UPDATE sequence SET next_id = next_id + 1 WHERE id = 'twelve' RETURNING next_id",
        &format!("BEGIN READ ONLY; {RAISE}"),
        READ,
        "ROLLBACK",
        &format!("BEGIN; SELECT 1 / 0; {RAISE}"),
        RAISE,
        "SELECT turnstile.next_id('shipment')",
        "COMMIT",
    ] {
        assert_eq!(
            replies(&through, sql).await,
            replies(&direct, sql).await,
            "{sql}"
        );
    }
}

#[tokio::test]
async fn it_works_without_the_first_semicolon() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    let printed = format!("BEGIN TRANSACTION\n{RAISE};\n{READ};\nCOMMIT TRANSACTION");
    assert_eq!(
        [
            number(&client, &printed).await,
            number(&client, &printed).await
        ],
        [100, 101]
    );
}

#[tokio::test]
async fn parameters_and_results_keep_the_type_of_the_column() {
    for sql in ["", "ALTER TABLE sequence ALTER next_id TYPE bigint"] {
        let proxy = Setup {
            sql,
            ..Setup::default()
        }
        .start()
        .await;
        let client = proxy.connect("ida").await;
        let raise = "UPDATE sequence SET next_id = next_id + $1 WHERE tablename = $2 RETURNING next_id - $1";
        let raise = client.prepare(raise).await.unwrap();
        for first in [100, 105] {
            let taken: i64 = if sql.is_empty() {
                client
                    .query_one(&raise, &[&5_i32, &"shipment"])
                    .await
                    .unwrap()
                    .get::<_, i32>(0)
                    .into()
            } else {
                client
                    .query_one(&raise, &[&5_i64, &"shipment"])
                    .await
                    .unwrap()
                    .get(0)
            };
            assert_eq!(taken, first);
        }
    }
}

#[tokio::test]
async fn a_table_that_came_from_sql_server_is_served_from_blocks() {
    let sql = r#"ALTER TABLE sequence RENAME tablename TO "TableName";
        ALTER TABLE sequence RENAME tablenumber TO "TableNumber";
        UPDATE sequence SET "TableName" = upper("TableName");
        CREATE TABLE "Sequence" AS TABLE sequence"#;
    let site = Setup {
        sql,
        ..Setup::default()
    }
    .site()
    .await;
    rows(&site.direct().await, "DROP TABLE sequence CASCADE").await;
    site.apply(&crate::support::POLICY.replace("\nsequence =", "\nSequence ="))
        .success();
    let proxy = site.serve(&[""; 0]).await;
    let client = proxy.connect("ida").await;
    let raise = r#"UPDATE "Sequence" SET next_id = next_id + 1 WHERE "TableName" = 'MEMO' RETURNING next_id - 1"#;
    assert_eq!(number(&client, raise).await, 100);
    assert_eq!(take(&client, "memo", 1).await, [101]);
    assert_eq!(
        number(&client, "INSERT INTO memo (body) VALUES ('') RETURNING id").await,
        102
    );
    assert_eq!(take(&client, "receipt", 1).await, [100]);
    assert_eq!(
        sqlstate(&client, r#"UPDATE "Sequence" SET next_id = 1"#).await,
        "23514"
    );
}

#[tokio::test]
async fn it_needs_no_connection_of_the_pool() {
    let proxy = Setup {
        flags: &["--pool-size", "1"],
        ..Setup::default()
    }
    .start()
    .await;
    let (client, hog) = (proxy.connect("ida").await, proxy.connect("jon").await);
    let recipe = format!("BEGIN; {RAISE}; {READ}; COMMIT");
    // Postgres describes each shape once.
    assert_eq!(number(&client, &recipe).await, 100);
    rows(
        &hog,
        "BEGIN; INSERT INTO memo VALUES (3, 'holds the only connection')",
    )
    .await;
    for expected in 101..300 {
        assert_eq!(number(&client, &recipe).await, expected);
    }
}

#[tokio::test]
async fn a_long_transaction_makes_no_other_writer_queue() {
    let proxy = Proxy::start().await;
    let (client, direct) = (proxy.connect("ida").await, proxy.direct().await);
    rows(&client, "BEGIN; INSERT INTO memo VALUES (3, 'before')").await;
    rows(&client, RAISE).await;
    let mine = number(&client, READ).await;
    rows(
        &client,
        &format!("INSERT INTO shipment (id, agent_id) VALUES ({mine}, 1)"),
    )
    .await;
    let theirs = number(
        &direct,
        &format!("BEGIN; SET LOCAL lock_timeout = '20s'; {RAISE}; {READ}; COMMIT"),
    )
    .await;
    rows(&client, "COMMIT").await;
    assert_sound(&proxy, "shipment", &[mine, theirs]).await;
}

/// Raises by one and reads, lets another take an id, and goes on with `rest`.
async fn interrupted(proxy: &Proxy, (name, key): (&str, i64), rest: &str) -> String {
    let spell = |sql: &str| sql.replace("id = 12", &format!("id = {key}"));
    let client = proxy.connect("ida").await;
    rows(&client, &spell(&format!("BEGIN; {RAISE}; {READ}"))).await;
    take(&proxy.direct().await, name, 1).await;
    let mut outcome = "committed".to_owned();
    for sql in rest.split("; ").chain(["COMMIT"]) {
        if let Err(error) = client.batch_execute(&spell(sql)).await {
            outcome = error.code().unwrap().code().to_owned();
            break;
        }
    }
    outcome
}

#[tokio::test]
async fn a_run_that_cannot_stay_unbroken_fails_unless_each_raise_is_read_by_itself() {
    let proxy = Proxy::start().await;
    let many = "UPDATE sequence SET next_id = next_id + 5000 WHERE id = 12";
    let first_of_many = "SELECT next_id - 5000 FROM sequence WHERE id = 12";
    for (rest, expected) in [
        (many.to_owned(), "40001"),
        (format!("{many}; {READ}"), "40001"),
        (format!("{many} RETURNING next_id - 1"), "40001"),
        (
            format!("{many}; SELECT max(next_id) FROM sequence"),
            "40001",
        ),
        (format!("{many}; {RAISE}; {READ}"), "40001"),
        (format!("SELECT * FROM sequence; {many}; {READ}"), "40001"),
        (format!("{many}; {first_of_many}"), "committed"),
        (
            vec![format!("{RAISE}; {READ}"); 100].join("; "),
            "committed",
        ),
    ] {
        for counter in [("shipment", 12), ("customer", 11)] {
            let outcome = interrupted(&proxy, counter, &rest).await;
            assert_eq!(outcome, expected, "{counter:?}: {rest}");
        }
    }
}

#[tokio::test]
async fn a_lone_program_gets_an_unbroken_run_of_any_length() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    for key in [11, 12] {
        let raise = |by| format!("UPDATE sequence SET next_id = next_id + {by} WHERE id = {key}");
        let read = format!("SELECT next_id - 1 FROM sequence WHERE id = {key}");
        let first = number(&client, &format!("BEGIN; {}; {read}", raise(1))).await;
        let last = number(&client, &format!("{}; {read}; COMMIT", raise(5000))).await;
        assert_eq!(last, first + 5000);
    }
}

#[tokio::test]
async fn raising_is_the_only_change_allowed() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    for (sql, expected) in [
        ("UPDATE sequence SET next_id = 99 WHERE id = 12", "23514"),
        (
            "UPDATE sequence SET next_id = next_id - 1 WHERE id = 12",
            "23514",
        ),
        (
            "UPDATE sequence SET next_id = next_id + -1 WHERE id = 12 RETURNING next_id",
            "23514",
        ),
        (
            "UPDATE sequence SET next_id = next_id + NULL WHERE id = 12",
            "23514",
        ),
        ("UPDATE sequence SET next_id = DEFAULT", "23514"),
        (
            "UPDATE sequence SET (next_id, id) = (200, 50) WHERE id = 12",
            "23514",
        ),
        (
            "UPDATE sequence SET tablename = 'mine' WHERE id = 12",
            "23514",
        ),
        (
            "WITH low AS (UPDATE sequence SET next_id = 1) SELECT 1",
            "23514",
        ),
        (
            "INSERT INTO sequence VALUES (50, 1, 'SHIPMENT', 40)",
            "23514",
        ),
        (
            "INSERT INTO sequence VALUES (12) ON CONFLICT (id) DO UPDATE SET next_id = 1",
            "23514",
        ),
        ("DELETE FROM sequence WHERE id = 12", "23514"),
        (
            "UPDATE sequence SET next_id = next_id + 1000001 WHERE id = 12 RETURNING next_id",
            "22023",
        ),
        ("UPDATE sequence SET next_id = 2000000000", "22023"),
    ] {
        assert_eq!(sqlstate(&client, sql).await, expected, "{sql}");
    }
    assert_eq!(stored(&proxy, "shipment").await, 100);
}
