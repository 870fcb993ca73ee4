//! Changes to the policy, the users and the tables reach connections that are already open.

use tokio_postgres::Client;

use crate::support::{POLICY, Proxy, Setup, eventually, rows, sqlstate, try_rows};

const SHIPMENTS: &str = "SELECT count(*) FROM shipment";

async fn gives(client: &Client, sql: &str, wanted: &str) -> bool {
    try_rows(client, sql)
        .await
        .is_ok_and(|rows| rows == [wanted])
}

async fn is_cut_off(client: &Client) -> bool {
    client.simple_query("SELECT 1").await.is_err() && client.is_closed()
}

#[tokio::test]
async fn a_new_policy_reaches_prepared_statements_on_every_proxy() {
    let first = Proxy::start().await;
    let second = first.twin().await;
    let mut sessions = Vec::new();
    for proxy in [&first, &second] {
        let ida = proxy.connect("ida").await;
        let statement = ida.prepare(SHIPMENTS).await.unwrap();
        ida.batch_execute(&format!("PREPARE mine AS {SHIPMENTS}"))
            .await
            .unwrap();
        assert_eq!(
            ida.query_one(&statement, &[])
                .await
                .unwrap()
                .get::<_, i64>(0),
            5
        );
        assert_eq!(rows(&ida, "EXECUTE mine").await, ["5"]);
        sessions.push((ida, statement));
    }
    first
        .apply(&POLICY.replace(", other_groups = [200]", ""))
        .success();
    for (ida, statement) in &sessions {
        eventually("the new policy", async || gives(ida, SHIPMENTS, "3").await).await;
        assert_eq!(
            ida.query_one(statement, &[])
                .await
                .unwrap()
                .get::<_, i64>(0),
            3
        );
        assert_eq!(rows(ida, "EXECUTE mine").await, ["3"]);
    }
}

#[tokio::test]
async fn a_removed_user_is_cut_off_and_others_are_not() {
    let proxy = Proxy::start().await;
    let (ida, jon) = (proxy.connect("ida").await, proxy.connect("jon").await);
    jon.batch_execute("BEGIN; INSERT INTO memo VALUES (9, 'unfinished')")
        .await
        .unwrap();
    proxy
        .apply(&POLICY.replace("\njon =", "\n# jon ="))
        .success();
    eventually("the end of jon's connection", async || {
        is_cut_off(&jon).await
    })
    .await;
    assert!(proxy.try_connect("jon").await.is_err());
    assert_eq!(rows(&ida, "SELECT count(*) FROM memo").await, ["2"]);
}

#[tokio::test]
async fn a_password_counts_as_soon_as_it_is_set_or_removed() {
    let proxy = Proxy::start().await;
    proxy.cli(&["password", "ida", "--delete"]).success();
    eventually("a refused login", async || {
        proxy.try_connect("ida").await.is_err()
    })
    .await;
    proxy.set_password("ida");
    assert_eq!(rows(&proxy.connect("ida").await, SHIPMENTS).await, ["5"]);
}

#[tokio::test]
async fn a_table_is_closed_while_the_policy_names_a_column_that_has_gone() {
    let proxy = Proxy::start().await;
    let (ida, direct) = (proxy.connect("ida").await, proxy.direct().await);
    assert_eq!(rows(&ida, SHIPMENTS).await, ["5"]);
    direct
        .batch_execute("ALTER TABLE shipment RENAME margin TO profit")
        .await
        .unwrap();
    eventually("a refusal", async || {
        try_rows(&ida, SHIPMENTS).await.is_err()
    })
    .await;
    assert_eq!(sqlstate(&ida, "SELECT profit FROM shipment").await, "42501");
    assert_eq!(rows(&ida, "SELECT count(*) FROM port").await, ["2"]);

    proxy
        .apply(&POLICY.replace("shipment.margin", "shipment.profit"))
        .success();
    let profits = "SELECT count(profit) FROM shipment";
    eventually("the mended policy", async || {
        gives(&ida, profits, "2").await
    })
    .await;
}

#[tokio::test]
async fn a_stored_policy_that_cannot_be_read_lets_nobody_in() {
    let proxy = Proxy::start().await;
    let ida = proxy.connect("ida").await;
    let damage = "UPDATE turnstile.policies SET source = 'version = 2'";
    proxy.direct().await.batch_execute(damage).await.unwrap();
    eventually("the end of ida's connection", async || {
        is_cut_off(&ida).await
    })
    .await;
    eventually("a failing check", async || {
        proxy.get("/readyz").await.0 == 503
    })
    .await;
    proxy.apply(POLICY).success();
    eventually("a login", async || proxy.try_connect("ida").await.is_ok()).await;
}

const STAFF: Setup = Setup {
    sql: "CREATE TABLE staff (login text, nr int, job text, office int, others int[]);
          INSERT INTO staff VALUES ('una', 4, 'agent', 300, '{}'), ('ida', 3, 'chief', 200, NULL)",
    policy: "[directory]\nquery = 'SELECT * FROM staff;'",
    tables: "",
    flags: &[],
    postgres: None,
};

#[tokio::test]
async fn users_follow_the_directory() {
    let proxy = STAFF.start().await;
    proxy.set_password("una");
    let (una, direct) = (proxy.connect("una").await, proxy.direct().await);
    assert_eq!(rows(&una, SHIPMENTS).await, ["1"]);
    // An entry of [users] wins over a row with the same name.
    assert_eq!(rows(&proxy.connect("ida").await, SHIPMENTS).await, ["5"]);

    direct
        .batch_execute("UPDATE staff SET others = '{200}'")
        .await
        .unwrap();
    eventually("a further group", async || {
        gives(&una, SHIPMENTS, "3").await
    })
    .await;
    direct.batch_execute("DELETE FROM staff").await.unwrap();
    eventually("the end of una's connection", async || {
        is_cut_off(&una).await
    })
    .await;
}

#[tokio::test]
async fn a_locked_directory_holds_up_no_new_policy() {
    let proxy = STAFF.start().await;
    let (jon, direct) = (proxy.connect("jon").await, proxy.direct().await);
    direct
        .batch_execute("BEGIN; LOCK staff, shipment")
        .await
        .unwrap();
    let remove_jon = "UPDATE turnstile.policies SET source = replace(source, 'jon =', '# jon =')";
    proxy
        .direct()
        .await
        .batch_execute(remove_jon)
        .await
        .unwrap();
    eventually("the end of jon's connection", async || {
        is_cut_off(&jon).await
    })
    .await;
}
