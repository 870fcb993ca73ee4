//! Lookups and joins by key keep their index, also beside a condition that must wait for the rule.

use crate::support::{Setup, rows};

const MANY: &str = r#"
    INSERT INTO customer (id, name, agent_id, office_id) SELECT n, 'c', 1, 100 FROM generate_series(9, 9000) n;
    INSERT INTO shipment (id, customer_id, agent_id, office_id, cargo, price)
    SELECT n, n, 1, 100, n::text, n FROM generate_series(9, 9000) n;
    INSERT INTO "Cargo Item" SELECT n, n FROM generate_series(9, 9000) n;
    CREATE INDEX ON shipment (customer_id);
    CREATE INDEX ON shipment (lower(cargo));
    CREATE INDEX ON shipment (price);
    ANALYZE"#;

#[tokio::test]
async fn keys_keep_their_index() {
    let site = Setup {
        sql: MANY,
        ..Setup::default()
    }
    .site()
    .await;
    let direct = site.direct().await;
    for sql in [
        "SELECT * FROM shipment WHERE id = 77",
        "SELECT * FROM shipment WHERE id = 77 AND cargo LIKE '7%' AND abs(price) > 1",
        "SELECT * FROM shipment WHERE id IN (7, 77) OR id = ANY ('{777}')",
        "SELECT * FROM shipment WHERE price BETWEEN 70 AND 70.5",
        "SELECT * FROM shipment WHERE id = (SELECT max(id) FROM customer)",
        "SELECT * FROM shipment WHERE id = abs(-77)",
        "SELECT * FROM shipment WHERE lower(cargo) = lower('77')",
        "SELECT * FROM shipment WHERE (id, customer_id) > (8990, 0) ORDER BY id LIMIT 5",
        "SELECT * FROM \"Cargo Item\" WHERE \"No\" = 77 AND \"order\" LIKE 'x%'",
        "SELECT * FROM costly WHERE id = 777 AND cargo LIKE '7%'",
        "SELECT * FROM customer c JOIN costly USING (id) WHERE c.id = 777 AND cargo ~ '7'",
        "SELECT * FROM customer c LEFT JOIN shipment s ON s.customer_id = c.id AND s.cargo LIKE '7%' WHERE c.id = 77",
        "SELECT * FROM shipment WHERE id IN (SELECT id FROM customer WHERE id = 77 AND name LIKE 'c%')",
        "SELECT * FROM (SELECT customer_id, sum(price) AS total FROM shipment GROUP BY 1) t WHERE customer_id = 77 AND total > 1",
        "SELECT s.customer_id.name FROM shipment s WHERE s.id = 77",
        "WITH t AS (TABLE shipment) SELECT * FROM t WHERE id = 77 AND cargo::int > 0",
        "UPDATE shipment SET agent_id = 1 WHERE id = 77 AND cargo LIKE '7%'",
    ] {
        let secured = site.cli(&["explain", "--user", "ida", sql]).success();
        let plan = rows(&direct, &format!("EXPLAIN {secured}"))
            .await
            .join("\n");
        assert!(
            plan.contains("Index") && !plan.contains("Seq Scan"),
            "{sql}\n{plan}"
        );
    }
}
