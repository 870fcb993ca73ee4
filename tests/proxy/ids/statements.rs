//! `next_id` inside any statement, and keys that an `INSERT` leaves out.

use tokio_postgres::types::Type;

use super::{assert_sound, metric, number, set_stored, take, try_take};
use crate::support::{POLICY, Proxy, Setup, eventually, rows, sqlstate};

#[tokio::test]
async fn each_call_gives_a_new_id_every_time_that_it_runs() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    let mut ids = Vec::new();
    for (count, sql) in [
        (1, "SELECT NEXT + 0"),
        (2, "VALUES (NEXT), (NEXT)"),
        (2, "SELECT unnest(ARRAY[NEXT, NEXT])"),
        (2, "SELECT NEXT FROM port"),
        (
            3,
            "SELECT (SELECT NEXT + n * 0) FROM generate_series(1, 3) n",
        ),
        (3, "SELECT NEXT + 0 * generate_series(1, 3)"),
        (
            3,
            "WITH RECURSIVE r (n, id) AS (SELECT 1, NEXT UNION ALL SELECT n + 1, NEXT FROM r WHERE n < 3) SELECT id FROM r",
        ),
        (
            2,
            "SELECT x.id FROM port, LATERAL (VALUES (NEXT, code)) AS x (id, code)",
        ),
        (1, "SELECT * FROM NEXT"),
        (
            2,
            "INSERT INTO memo VALUES (NEXT, 'a'), (NEXT, 'b') RETURNING id",
        ),
        (
            3,
            "INSERT INTO memo SELECT NEXT FROM generate_series(1, 3) RETURNING id",
        ),
        (
            2,
            "UPDATE memo SET id = NEXT WHERE body IN ('first', 'second') RETURNING id",
        ),
        (
            2,
            "INSERT INTO memo SELECT * FROM memo WHERE body IN ('first', 'second')
             ON CONFLICT (id) DO UPDATE SET id = NEXT RETURNING id",
        ),
        (
            2,
            "UPDATE memo SET body = body WHERE body IN ('first', 'second') RETURNING NEXT",
        ),
        (1, "INSERT INTO memo (body) VALUES ('c') RETURNING id"),
        (
            3,
            "INSERT INTO memo (body) VALUES ('d'), ('e'), ('f') RETURNING id",
        ),
        (
            2,
            "INSERT INTO memo (body) SELECT name FROM port RETURNING id",
        ),
        (
            2,
            "INSERT INTO memo (body) (VALUES ('g') UNION ALL VALUES ('g')) RETURNING id",
        ),
        (
            1,
            "INSERT INTO memo (body) SELECT DISTINCT 'h' FROM port RETURNING id",
        ),
        (1, "INSERT INTO memo DEFAULT VALUES RETURNING id"),
        (
            2,
            "INSERT INTO memo VALUES (DEFAULT, 'i'), (DEFAULT, 'j') RETURNING id",
        ),
        (
            1,
            "WITH added AS (INSERT INTO memo (body) VALUES ('k') RETURNING id) SELECT id FROM added",
        ),
    ] {
        let sql = sql.replace("NEXT", "turnstile.next_id('memo')");
        let prepared = client
            .prepare(&sql)
            .await
            .unwrap_or_else(|error| panic!("{sql}: {error:?}"));
        let mut taken: Vec<i64> = Vec::new();
        for _ in 0..2 {
            taken.extend(
                rows(&client, &sql)
                    .await
                    .iter()
                    .map(|id| id.parse::<i64>().unwrap()),
            );
            taken.extend(
                client
                    .query(&prepared, &[])
                    .await
                    .unwrap()
                    .iter()
                    .map(|row| row.get::<_, i64>(0)),
            );
        }
        assert_eq!(taken.len(), count * 4, "{sql}");
        println!("{sql}: {taken:?}");
        ids.extend(taken);
        assert_sound(&proxy, "memo", &ids).await;
    }
}

#[tokio::test]
async fn a_statement_prepared_in_sql_gets_new_ids() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    let prepare = "PREPARE adding (text) AS INSERT INTO memo (body) VALUES ($1) RETURNING id;
        PREPARE taking AS SELECT turnstile.next_id($1); PREPARE echo (bigint) AS SELECT $1";
    rows(&client, prepare).await;
    let mut ids = Vec::new();
    for sql in [
        "EXECUTE adding ('a')",
        "EXECUTE taking ('memo')",
        "EXECUTE echo (turnstile.next_id('memo'))",
    ]
    .repeat(2)
    {
        ids.push(number(&client, sql).await);
    }
    assert_sound(&proxy, "memo", &ids).await;
}

#[tokio::test]
async fn a_key_of_one_row_locks_nothing() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    rows(&client, "BEGIN; INSERT INTO shipment (agent_id) VALUES (1)").await;
    let insert = "INSERT INTO memo VALUES (turnstile.next_id($1, $2), $3)";
    assert_eq!(
        client
            .execute(insert, &[&"MEMO", &2_i64, &"bound"])
            .await
            .unwrap(),
        1
    );
    assert_eq!(
        rows(
            &proxy.direct().await,
            "SELECT id FROM sequence FOR UPDATE NOWAIT"
        )
        .await
        .len(),
        4
    );
}

#[tokio::test]
async fn a_key_that_is_given_or_has_a_default_is_left_alone() {
    let sql = "ALTER TABLE shipment ALTER id SET DEFAULT 77";
    let proxy = Setup {
        sql,
        ..Setup::default()
    }
    .start()
    .await;
    let client = proxy.connect("ida").await;
    assert_eq!(
        number(
            &client,
            "INSERT INTO shipment (agent_id) VALUES (1) RETURNING id"
        )
        .await,
        77
    );
    assert_eq!(
        number(&client, "INSERT INTO memo VALUES (7) RETURNING id").await,
        7
    );
    assert_eq!(
        sqlstate(&client, "INSERT INTO memo VALUES (NULL)").await,
        "23502"
    );
    assert_eq!(take(&client, "memo", 1).await, [100]);
}

#[tokio::test]
async fn a_count_may_be_bound_as_any_integer() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    let sql = "SELECT turnstile.next_id($1, $2) AS first";
    for (count, first) in [
        ((&2_i16 as _, Type::INT2), 100_i64),
        ((&3_i32 as _, Type::INT4), 102),
        ((&4_i64 as _, Type::INT8), 105),
    ] {
        let row = client
            .query_typed_one(sql, &[(&"Memo", Type::VARCHAR), count])
            .await
            .unwrap();
        assert_eq!(row.get::<_, i64>("first"), first);
    }
}

#[tokio::test]
async fn bad_requests_get_the_same_error_in_every_mode() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    for (counter, end) in [
        ("shipment", i64::from(i32::MAX)),
        ("customer", i32::MAX.into()),
        ("receipt", i32::MAX.into()),
    ] {
        for (count, expected) in [
            ("0", "22023"),
            ("-1", "22023"),
            ("1000001", "22023"),
            ("NULL", "22023"),
            ("'x'", "22P02"),
        ] {
            let sql = format!("SELECT turnstile.next_id('{counter}', {count})");
            assert_eq!(sqlstate(&client, &sql).await, expected, "{sql}");
        }
        set_stored(&proxy, counter, end - 5).await;
        assert_eq!(
            sqlstate(
                &client,
                &format!("SELECT turnstile.next_id('{counter}', 6)")
            )
            .await,
            "2200H"
        );
        assert!(take(&client, counter, 5).await.into_iter().eq(end - 5..end));
        assert_eq!(
            sqlstate(
                &client,
                &format!("BEGIN; SELECT turnstile.next_id('{counter}')")
            )
            .await,
            "2200H"
        );
        assert_eq!(
            sqlstate(&client, "SELECT turnstile.next_id('memo')").await,
            "25P02"
        );
        rows(&client, "ROLLBACK").await;
    }
    for name in ["'nowhere'", "''", "NULL", "'memo''; --'"] {
        assert_eq!(
            sqlstate(&client, &format!("SELECT turnstile.next_id({name})")).await,
            "42704"
        );
    }
}

#[tokio::test]
async fn ids_need_no_right_to_the_table_of_counters() {
    let site = Setup::default().site().await;
    site.apply(&POLICY.replace("sequence = { security = \"open\" }", ""))
        .success();
    let proxy = site.serve(&[""; 0]).await;
    let client = proxy.connect("tea").await;
    for counter in ["shipment", "customer", "receipt"] {
        assert_eq!(try_take(&client, counter, 2).await.unwrap(), [100, 101]);
    }
    let raise = "UPDATE sequence SET next_id = next_id + 1 WHERE id = 12 RETURNING next_id";
    for sql in [
        raise,
        "TABLE turnstile.id_marks",
        "SELECT turnstile.claim_ids(12, 1, 9, 1, 1, 1, 1)",
    ] {
        assert_eq!(sqlstate(&client, sql).await, "42501", "{sql}");
    }
}

#[tokio::test]
async fn a_running_proxy_follows_add_and_fix() {
    let proxy = Proxy::start().await;
    let client = proxy.connect("ida").await;
    proxy.cli(&["sequence", "add", "cargo item"]).success();
    assert_eq!(take(&client, "Cargo Item", 1).await, [9]);
    eventually("its key is filled in", async || {
        client
            .batch_execute(r#"INSERT INTO "Cargo Item" ("Shipment") VALUES (1)"#)
            .await
            .is_ok()
    })
    .await;

    take(&client, "memo", 1).await;
    rows(
        &proxy.direct().await,
        "INSERT INTO memo SELECT generate_series(101, 5000)",
    )
    .await;
    proxy.cli(&["sequence", "check", "--fix"]).success();
    eventually("the block is dropped", async || {
        metric(&proxy, "block_size", "memo").await == 0.0
    })
    .await;
    assert_eq!(take(&client, "memo", 1).await, [5001]);
}
