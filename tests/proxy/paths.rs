//! Dot paths in SQL give what the same joins give when written out.

use turnstile::search::{Dictionary, SearchEngine, Statement};

use crate::support::{Setup, rows, sqlstate, try_rows};

const SETUP: Setup = Setup {
    sql: "CREATE TYPE size AS (width int, height int);
          ALTER TABLE memo ADD size size, ADD about int, ADD reply_to bigint REFERENCES memo;
          UPDATE memo SET size = (id, 2), about = id + 3, reply_to = nullif(id - 1, 0);",
    tables: "",
    policy: r#"
        [dictionary.tables]
        freight = "shipment"
        [dictionary.fields]
        "shipment.buyer" = "customer_id"
        "shipment.netPrice" = "price - margin"
        "customer.lastCargo" = "(SELECT cargo FROM shipment WHERE customer_id = customer.id ORDER BY id DESC LIMIT 1)"
        [dictionary.links]
        "memo.previous" = { table = "memo", on = "previous.id = memo.id - 1" }
        "memo.about" = "shipment"
        "customer.dearest" = { table = "shipment", on = "shipment.customer_id = customer.id AND shipment.price >= 400" }
        "customer.agent_id" = "wage"
        "#,
    flags: &[],
    postgres: None,
};

const WITH_CUSTOMER: &str = "shipment s LEFT JOIN customer c ON c.id = s.customer_id";
const WITH_SHIPMENTS: &str = "customer c LEFT JOIN shipment s ON s.customer_id = c.id";

async fn assert_alike(cases: &[(&str, &str)]) {
    let proxy = SETUP.start().await;
    let mut differences = Vec::new();
    for user in ["ida", "jon", "max"] {
        let client = proxy.connect(user).await;
        for (path, plain) in cases {
            let mut wanted = rows(
                &client,
                &plain
                    .replace("{s+c}", WITH_CUSTOMER)
                    .replace("{c+s}", WITH_SHIPMENTS),
            )
            .await;
            let mut got = try_rows(&client, path)
                .await
                .unwrap_or_else(|error| vec![format!("{error:?}")]);
            if !path.contains("ORDER BY") {
                wanted.sort();
                got.sort();
            }
            if got != wanted {
                differences.push(format!("{user}: {path}\n  gave {got:?}\n  not  {wanted:?}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[tokio::test]
async fn steps_go_forwards_and_backwards() {
    assert_alike(&[
        ("SELECT s.id, s.customer_id.name FROM shipment s", "SELECT s.id, c.name FROM {s+c}"),
        ("SELECT shipment.customer_id.port.name FROM shipment", "SELECT p.name FROM {s+c} LEFT JOIN port p ON p.code = c.port"),
        (r#"SELECT i."No", i."Shipment".margin FROM "Cargo Item" i"#,
         r#"SELECT "No", margin FROM "Cargo Item" LEFT JOIN shipment ON id = "Shipment""#),
        ("SELECT c.id, c.(shipment->customer_id).id, c.(shipment->customer_id).margin FROM customer c", "SELECT c.id, s.id, s.margin FROM {c+s}"),
        (r#"SELECT c.(shipment->customer_id).("Cargo Item"->"Shipment").kilos FROM customer c"#,
         r#"SELECT kilos FROM {c+s} LEFT JOIN "Cargo Item" ON "Shipment" = s.id"#),
        ("SELECT m.id, m.reply_to.body, m.(memo->reply_to).body FROM memo m",
         "SELECT m.id, up.body, down.body FROM memo m LEFT JOIN memo up ON up.id = m.reply_to LEFT JOIN memo down ON down.reply_to = m.id"),
    ]).await;
}

#[tokio::test]
async fn the_dictionary_adds_names_expressions_and_links() {
    assert_alike(&[
        (
            "SELECT s.buyer.name FROM shipment s",
            "SELECT c.name FROM {s+c}",
        ),
        (
            "SELECT c.(freight->buyer).netPrice FROM customer c",
            "SELECT price - margin FROM {c+s}",
        ),
        (
            "SELECT s.id, s.netPrice FROM shipment s",
            "SELECT id, price - margin FROM shipment",
        ),
        (
            "SELECT memo.id, memo.about.cargo FROM memo",
            "SELECT memo.id, cargo FROM memo LEFT JOIN shipment s ON s.id = about",
        ),
        (
            "SELECT c.id, c.dearest.cargo FROM customer c",
            "SELECT c.id, cargo FROM {c+s} AND price >= 400",
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_path_can_stand_in_any_clause() {
    assert_alike(&[
        ("SELECT *, s.customer_id.name FROM shipment s", "SELECT s.*, c.name FROM {s+c}"),
        ("SELECT id, agent_id FROM shipment s WHERE s.customer_id.name LIKE '_i%'", "SELECT s.id, s.agent_id FROM {s+c} WHERE c.name LIKE '_i%'"),
        ("SELECT id FROM shipment s ORDER BY s.customer_id.name DESC, id", "SELECT s.id FROM {s+c} ORDER BY c.name DESC, s.id"),
        ("SELECT s.customer_id.port, sum(price) FROM shipment s GROUP BY s.customer_id.port HAVING min(s.customer_id.id) < 3",
         "SELECT c.port, sum(price) FROM {s+c} GROUP BY c.port HAVING min(c.id) < 3"),
        ("SELECT id, count(*) OVER (PARTITION BY s.customer_id.port) FROM shipment s", "SELECT s.id, count(*) OVER (PARTITION BY c.port) FROM {s+c}"),
        ("SELECT s.id, p.name FROM shipment s JOIN port p ON p.code = s.customer_id.port", "SELECT s.id, p.name FROM {s+c} JOIN port p ON p.code = c.port"),
        ("SELECT s.id, p.code, s.customer_id.name FROM shipment s, port p", "SELECT s.id, p.code, c.name FROM {s+c}, port p"),
        ("SELECT code FROM port WHERE code IN (SELECT s.customer_id.port FROM shipment s WHERE price > 400)",
         "SELECT code FROM port WHERE code IN (SELECT c.port FROM {s+c} WHERE price > 400)"),
        ("SELECT (SELECT name FROM port WHERE code = s.customer_id.port) FROM shipment s", "SELECT (SELECT name FROM port WHERE code = c.port) FROM {s+c}"),
        ("WITH named AS (SELECT s.customer_id.name FROM shipment s) SELECT name FROM named UNION SELECT c.port.name FROM customer c",
         "SELECT c.name FROM {s+c} UNION SELECT p.name FROM customer c LEFT JOIN port p ON p.code = c.port"),
    ]).await;
}

#[tokio::test]
async fn what_postgres_understands_keeps_its_meaning() {
    assert_alike(&[
        (
            "SELECT public.memo.body, (memo.size).width FROM public.memo",
            "SELECT body, id FROM memo",
        ),
        (
            "SELECT 's.customer_id.name', s.details->'cold' FROM shipment s",
            "SELECT 's.customer' || '_id.name', details->'cold' FROM shipment",
        ),
    ])
    .await;
}

/// The guard follows paths in the proxy, and SearchEngine in the client.
#[tokio::test]
async fn search_engine_reads_a_path_as_sql_does() {
    let proxy = SETUP.start().await;
    let ida = proxy.connect("ida").await;
    let dictionary = Dictionary::fetch(&ida).await.unwrap();
    for path in [
        "shipment.buyer.port.name",
        "freight.netPrice",
        "customer.lastCargo",
        "customer.dearest.margin",
        "shipment.(customer->dearest).name",
        "port.(customer->port).(freight->buyer).NETPRICE",
        "memo.about.cargo",
        "memo.previous.body",
        "memo.(memo->previous).body",
    ] {
        let (table, _) = path.split_once('.').unwrap();
        let in_sql = format!("SELECT {path} FROM {table} ORDER BY 1");
        let built = SearchEngine::new()
            .add_field(path)
            .add_order(path, true)
            .sql(Statement::Select, &dictionary);
        assert_eq!(
            rows(&ida, &built.unwrap()).await,
            rows(&ida, &in_sql).await,
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_write_can_use_a_path() {
    let proxy = SETUP.start().await;
    let ida = proxy.connect("ida").await;
    rows(
        &ida,
        "UPDATE shipment s SET cargo = s.customer_id.name WHERE s.customer_id.port.name = 'Tromsø'",
    )
    .await;
    rows(
        &ida,
        "DELETE FROM shipment WHERE shipment.customer_id.name = 'Alder'",
    )
    .await;
    rows(
        &ida,
        "INSERT INTO memo (id, body) SELECT 9, s.customer_id.name FROM shipment s WHERE id = 5",
    )
    .await;
    let direct = proxy.direct().await;
    assert_eq!(
        rows(
            &direct,
            "SELECT id, cargo FROM shipment WHERE id < 5 ORDER BY id"
        )
        .await,
        ["3|Birch", "4|diamonds"]
    );
    assert_eq!(
        rows(&direct, "SELECT body FROM memo WHERE id = 9").await,
        ["Cedar"]
    );
}

#[tokio::test]
async fn a_step_gives_no_rights_and_a_bad_one_is_explained() {
    let proxy = SETUP.start().await;
    let (ida, tea) = (proxy.connect("ida").await, proxy.connect("tea").await);
    assert_eq!(
        sqlstate(&ida, "SELECT c.agent_id.amount FROM customer c").await,
        "42501"
    );
    assert_eq!(
        sqlstate(&tea, "SELECT c.(shipment->customer_id).id FROM customer c").await,
        "42501"
    );
    // Shipment 4 is sealed, so nothing may be tried on it.
    assert_eq!(
        rows(
            &ida,
            "SELECT id FROM memo WHERE 1 / (memo.about.price - 400) > 0"
        )
        .await,
        ["2"]
    );
    for (sql, words) in [
        ("SELECT s.custmer_id.name FROM shipment s", "customer_id"),
        (
            "SELECT s.customer_id.nme FROM shipment s",
            "did you mean name",
        ),
        ("SELECT s.cargo.name FROM shipment s", "not a key"),
    ] {
        let error = format!("{:?}", try_rows(&ida, sql).await.unwrap_err());
        assert!(error.contains(words), "{sql}: {error}");
    }
}
