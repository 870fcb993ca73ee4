//! A read gives what it gives on a copy that holds only what the user may see, errors included.

use tokio_postgres::Client;

use super::{assert_outcomes, outcome};
use crate::support::{Proxy, Setup, rows, sqlstate, try_rows};

const IDAS_COPY: &str = r#"
    DELETE FROM shipment WHERE id IN (4, 7, 8);
    DELETE FROM customer WHERE id > 3;
    DELETE FROM scan WHERE agent_id <> 1;
    UPDATE shipment SET margin = NULL WHERE agent_id <> 1;
    ANALYZE"#;

/// The columns with their types and modifiers and the rows in order, or the SQLSTATE.
async fn result(client: &Client, sql: &str) -> String {
    let result = async {
        let (statement, mut rows) = (client.prepare(sql).await?, try_rows(client, sql).await?);
        rows.sort();
        let columns = statement
            .columns()
            .iter()
            .map(|it| format!("{} {} {}", it.name(), it.type_(), it.type_modifier()));
        Ok::<_, tokio_postgres::Error>(format!("{:?} {rows:?}", columns.collect::<Vec<_>>()))
    };
    result
        .await
        .unwrap_or_else(|error| format!("{:?}", error.code().unwrap()))
}

/// Each line of `file` that is no comment. One that starts with `!` must fail in both places.
async fn assert_as_on_the_copy(file: &str) {
    let (proxy, copy) = (
        Setup {
            sql: "ANALYZE",
            ..Setup::default()
        }
        .start()
        .await,
        Setup::default().site().await,
    );
    let (ida, copy) = (proxy.connect("ida").await, copy.direct().await);
    copy.batch_execute(IDAS_COPY).await.unwrap();
    let mut differences = Vec::new();
    for line in file
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with("--"))
    {
        let sql = line.trim_start_matches('!').replace('⏎', "\n");
        let (got, wanted) = (result(&ida, &sql).await, result(&copy, &sql).await);
        if got != wanted || wanted.starts_with('[') == line.starts_with('!') {
            differences.push(format!("{sql}\n  gave {got}\n  copy {wanted}"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[tokio::test]
async fn awkward_sql_keeps_its_meaning() {
    assert_as_on_the_copy(include_str!("forms.sql")).await;
}

#[tokio::test]
async fn no_error_tells_of_a_hidden_row_or_cell() {
    assert_as_on_the_copy(include_str!("traps.sql")).await;
}

#[tokio::test]
async fn no_spelling_or_position_escapes_the_rule() {
    let proxy = Proxy::start().await;
    let cases = [
        (
            "WITH shipment AS (TABLE shipment) SELECT sum(id) FROM shipment",
            "17",
        ),
        (
            "WITH shipment AS (SELECT 0) SELECT sum(id) FROM public.shipment",
            "17",
        ),
        ("SELECT sum(id) FROM ShipMent", "17"),
        ("SELECT sum(id) FROM \"SHIPMENT\"", "42P01"),
        ("SELECT sum(public.shipment.id) FROM public.shipment", "17"),
        (
            "SELECT id AS shipment FROM shipment ORDER BY shipment DESC LIMIT 1",
            "6",
        ),
        (
            "SELECT count(*) FROM generate_series(1, 8) n WHERE n IN (SELECT id FROM shipment)",
            "5",
        ),
        (
            "SELECT coalesce((SELECT max(price) FROM shipment) = 800, false)",
            "f",
        ),
        (
            "SELECT n, cargo FROM generate_series(3, 4) n LEFT JOIN shipment ON id = n ORDER BY 1",
            "3|copper,4|",
        ),
        (
            "SELECT abs(margin), to_jsonb(s) -> 'margin' FROM shipment s WHERE id = 3",
            "|null",
        ),
        ("SELECT id FROM shipment WHERE 1 / (price - 700) > 0", ""),
        ("SELECT id FROM costly ORDER BY 1", "5,6"),
        ("SELECT id FROM all_shipments", "42501"),
        ("SELECT id FROM scan_new", "42501"),
        (
            "SET search_path = attic, public; SELECT cargo FROM shipment",
            "42501",
        ),
        ("SELECT id FROM shipment ORDER BY 1 FOR KEY SHARE", "1,2,3"),
        ("SELECT code FROM port FOR UPDATE", "42501"),
        (
            "DECLARE c CURSOR FOR SELECT id FROM shipment ORDER BY 1; MOVE 3 c; FETCH FORWARD ALL IN c",
            "5,6",
        ),
        ("SELECT current_user, session_user", "ida|ida"),
    ];
    assert_outcomes(&proxy.connect("ida").await, &cases).await;
}

#[tokio::test]
async fn one_cached_statement_gives_each_user_their_own_rows() {
    let proxy = Setup {
        flags: &["--pool-size", "1"],
        ..Setup::default()
    }
    .start()
    .await;
    for (user, wanted) in [("ida", 17), ("jon", 8), ("ida", 17), ("max", 30)] {
        let row = proxy
            .connect(user)
            .await
            .query_one("SELECT sum(id) FROM shipment WHERE id > $1", &[&0])
            .await;
        assert_eq!(row.unwrap().get::<_, i64>(0), wanted);
    }
}

/// In a generic plan, a constant that can fail is evaluated only when a row reaches it.
#[tokio::test]
async fn a_failing_parameter_is_the_same_for_a_hidden_row_as_for_none() {
    let proxy = Proxy::start().await;
    let ida = proxy.connect("ida").await;
    rows(&ida, "SET plan_cache_mode = force_generic_plan; SET enable_indexscan = off; SET enable_bitmapscan = off").await;
    for (types, rest, arguments) in [
        ("int", "id = 1 / $2", "0"),
        ("int", "customer_id = 1 / $2", "0"),
        (
            "int",
            "EXISTS (SELECT FROM memo WHERE memo.id = shipment.id AND NOT memo.id <> 1 / $2)",
            "0",
        ),
        ("numeric, float8", "id IN ($2, $3)", "1e400, 1"),
    ] {
        let prepare = format!(
            "PREPARE p (text, {types}) AS SELECT FROM shipment WHERE cargo = $1 AND {rest}"
        );
        rows(&ida, &prepare).await;
        let hidden = outcome(&ida, &format!("EXECUTE p ('gravel', {arguments})")).await;
        assert_eq!(
            hidden,
            outcome(&ida, &format!("EXECUTE p ('none', {arguments})")).await,
            "{rest}"
        );
        rows(&ida, "DEALLOCATE p").await;
    }
}

#[tokio::test]
async fn a_row_with_several_parents_needs_each_that_it_has() {
    let setup = Setup {
        sql: "CREATE TABLE claim (id int, shipment int REFERENCES shipment, customer int REFERENCES customer);
              INSERT INTO claim VALUES (1, 1, 1), (2, 1, NULL), (3, NULL, 1), (4, 1, 4), (5, 4, 1), (6, NULL, NULL)",
        tables: "claim = { parent = ['shipment', 'customer'] }",
        ..Setup::default()
    };
    let proxy = setup.start().await;
    assert_eq!(
        rows(
            &proxy.connect("ida").await,
            "SELECT id FROM claim ORDER BY 1"
        )
        .await,
        ["1", "2", "3"]
    );
}

#[tokio::test]
async fn a_whole_row_can_mask_a_domain_that_forbids_null() {
    let sql = "CREATE DOMAIN gain AS numeric NOT NULL; DROP VIEW costly, all_shipments;
               ALTER TABLE shipment ALTER margin TYPE gain; CREATE VIEW costly AS TABLE shipment";
    let proxy = Setup {
        sql,
        ..Setup::default()
    }
    .start()
    .await;
    let cases = [
        (
            "SELECT to_jsonb(s) -> 'margin' FROM shipment s WHERE id IN (1, 3) ORDER BY id",
            "10.00,null",
        ),
        (
            "SELECT to_jsonb(c) -> 'margin' FROM costly c WHERE id = 3",
            "null",
        ),
        (
            "SELECT count(s) FROM generate_series(3, 4) n LEFT JOIN shipment s ON id = n",
            "1",
        ),
    ];
    assert_outcomes(&proxy.connect("ida").await, &cases).await;
}

#[tokio::test]
async fn an_outer_join_means_the_same_over_what_the_guard_adds() {
    let proxy = Proxy::start().await;
    let cases = [
        (
            "WITH w AS (UPDATE shipment SET cargo = 'tin' WHERE id = 1 RETURNING id)
             SELECT w FROM generate_series(1, 2) n LEFT JOIN w ON id = n ORDER BY n",
            "(1),",
        ),
        (
            "SELECT count(relpages), max(n) FROM pg_class
             FULL JOIN generate_series(1, 2) n ON coalesce(relpages, 1) = n",
            "0|2",
        ),
    ];
    assert_outcomes(&proxy.connect("ida").await, &cases).await;
}

#[tokio::test]
async fn a_client_cannot_capture_a_name_in_a_rule() {
    let setup = Setup {
        sql: "CREATE TABLE gossip (id int); INSERT INTO gossip VALUES (1), (2)",
        tables: "gossip = { security = 'open', visible = 'EXISTS (SELECT FROM wage WHERE agent_id = id)' }",
        ..Setup::default()
    };
    let proxy = setup.start().await;
    let cases = [
        (
            "WITH wage (agent_id) AS (VALUES (2)) SELECT id FROM gossip",
            "1",
        ),
        ("SELECT wage.id FROM gossip AS wage", "1"),
        (
            "SELECT (SELECT max(x) FROM gossip g (x)) FROM (VALUES (2, 2)) gossip (id, agent_id)",
            "1",
        ),
    ];
    let ida = proxy.connect("ida").await;
    assert_outcomes(&ida, &cases).await;
    assert_eq!(sqlstate(&ida, "TABLE wage").await, "42501");
}
