use futures_util::future::try_join_all;
use prometheus::Registry;

use super::wall::{Needs, Wall};
use super::*;
use crate::sandbox::{Postgres, Scratch};

async fn initialized(sql: &str) -> (Scratch, Client, Vec<String>) {
    let scratch = Postgres::shared().create_database().await.unwrap();
    let mut client = scratch.connect().await.unwrap();
    client.batch_execute(sql).await.unwrap();
    let report = init(&mut client).await.unwrap();
    (scratch, client, report)
}

async fn texts(client: &Client, sql: &str) -> Vec<String> {
    let rows = client.query(sql, &[]).await.unwrap();
    rows.iter().map(|row| row.get(0)).collect()
}

#[tokio::test]
async fn one_of_several_racing_inits_does_the_work() {
    let scratch = Postgres::shared().create_database().await.unwrap();
    let before = Store::open(&scratch.database).await.err().unwrap();
    assert!(before.message.contains("turnstile init"), "{before}");
    let rivals = (0..4).map(|_| async { init(&mut scratch.connect().await?).await });
    let reports = try_join_all(rivals).await.unwrap().concat();
    assert_eq!(
        reports
            .iter()
            .filter(|line| line.starts_with("Created"))
            .count(),
        3
    );
    assert!(
        !Store::open(&scratch.database)
            .await
            .unwrap()
            .bypass_flag()
            .await
            .unwrap()
    );
}

#[tokio::test]
async fn a_later_format_is_migrated_to_once_and_then_refused_by_this_version() {
    let (scratch, mut client, _) = initialized("").await;
    let later: &[&[&str]] = &[&["SELECT 1 / 0"], &["CREATE TABLE turnstile.novelty ()"]];
    for had in [1, 2] {
        let transaction = client.transaction().await.unwrap();
        assert_eq!(migrate::migrate(&transaction, later).await.unwrap(), had);
        transaction.commit().await.unwrap();
    }
    let opened = Store::open(&scratch.database).await.err().unwrap();
    assert!(opened.message.contains("upgrade Turnstile"), "{opened}");
    assert_eq!(init(&mut client).await.unwrap_err(), opened);
}

#[tokio::test]
async fn adopts_tables_in_another_letter_case() {
    let (scratch, client, report) = initialized(
        r#"CREATE TABLE "Sequence" ("Id" int, "Next_Id" int, "TableName" text, "TableNumber" int);
           CREATE TABLE "Registry" ("Reg_Id" int, "Value" char(5));
           INSERT INTO "Registry" VALUES (234, '1'), (235, NULL)"#,
    )
    .await;
    assert!(report[1].contains("public.Sequence") && report[2].contains("public.Registry"));
    let store = Store::open(&scratch.database).await.unwrap();
    for (change, is_set) in [
        (r#"UPDATE "Registry" SET "Value" = '1'"#, true),
        (
            r#"ALTER TABLE "Registry" ALTER "Value" TYPE numeric(4, 2) USING 1"#,
            true,
        ),
        (r#"INSERT INTO "Registry" VALUES (235, NULL)"#, false),
        (r#"UPDATE "Registry" SET "Value" = 10"#, false),
        (r#"DROP TABLE "Registry""#, false),
    ] {
        client.batch_execute(change).await.unwrap();
        assert_eq!(store.bypass_flag().await.unwrap(), is_set, "{change}");
    }
}

#[tokio::test]
async fn leaves_an_unrelated_table_of_the_same_name_alone() {
    let (_, _, report) = initialized("CREATE TABLE registry (plate text)").await;
    assert!(report[2].starts_with("No table for bypass"), "{report:?}");
}

#[tokio::test]
async fn a_flood_of_refusals_is_bounded_and_hides_no_bypass() {
    let (scratch, client, _) = initialized("").await;
    let old = "INSERT INTO turnstile.audit (at, event, user_name, client, statement) \
               SELECT now(), 'refusal', '', '', '' FROM generate_series(1, 101000)";
    client.batch_execute(old).await.unwrap();
    let registry = Registry::new();
    let audit = Audit::start(Store::open(&scratch.database).await.unwrap(), &registry).unwrap();
    let (address, error) = ("127.0.0.1:9".parse().unwrap(), SqlError::denied("no"));
    for _ in 0..10_000 {
        audit.record(AuditEvent::Refusal, "ida", address, "DROP\0", Some(&error));
    }
    audit.record(
        AuditEvent::Bypass,
        "max",
        address,
        "ALTER ROLE a PASSWORD 'b'",
        None,
    );
    audit.flush().await;

    let newest = "SELECT concat_ws('|', event, user_name, client, statement, sqlstate, message) \
                  FROM turnstile.audit ORDER BY id DESC LIMIT 2";
    let expected = [
        "bypass|max|127.0.0.1:9|ALTER ROLE a PASSWORD '***'",
        "refusal|ida|127.0.0.1:9|DROP\u{fffd}|42501|no",
    ];
    assert_eq!(texts(&client, newest).await, expected);
    let bounded = "SELECT (count(*) BETWEEN 100000 AND 103000)::text FROM turnstile.audit";
    assert_eq!(texts(&client, bounded).await, ["true"]);
    let metrics = prometheus::TextEncoder
        .encode_to_string(&registry.gather())
        .unwrap();
    assert!(metrics.contains("{event=\"refusal\"} 6928"), "{metrics}");
}

const WORKSHOP: &str = r#"
    CREATE SCHEMA past; CREATE SCHEMA tools;
    CREATE SEQUENCE tag;
    CREATE TABLE job (id serial PRIMARY KEY, tag int DEFAULT nextval('tag'));
    CREATE TABLE step (job int REFERENCES job ON DELETE CASCADE);
    CREATE TABLE past."Jøb log" (id serial, what text);
    CREATE TABLE rate (amount int); CREATE TABLE wage (amount int); CREATE TABLE badge (id int);
    CREATE TABLE tools.rate (amount int); CREATE TABLE tally (n int);
    CREATE FUNCTION note(what text) RETURNS void LANGUAGE sql
        AS 'INSERT INTO past."Jøb log" (what) VALUES ($1)';
    CREATE FUNCTION noted() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM Note(TG_OP); RETURN NULL; END';
    CREATE FUNCTION counted() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN EXECUTE format(''INSERT INTO %I VALUES (1)'', TG_ARGV[0]); RETURN NULL; END';
    CREATE TRIGGER noted AFTER INSERT ON job EXECUTE FUNCTION noted();
    CREATE TRIGGER counted AFTER DELETE ON step EXECUTE FUNCTION counted('tally');
    CREATE FUNCTION price() RETURNS int BEGIN ATOMIC SELECT max(amount) FROM rate; END;
    CREATE FUNCTION cost() RETURNS int SECURITY DEFINER LANGUAGE sql AS 'SELECT max(amount) FROM wage';
    REVOKE EXECUTE ON FUNCTION note, price FROM PUBLIC"#;

async fn build_wall(client: &mut Client, listed: &[&str]) -> Wall {
    let needs = Needs {
        listed: listed.iter().map(|name| format!("public.{name}")).collect(),
        read: vec!["public.badge".into(), "turnstile.passwords".into()],
        sql: "public.price cost".into(),
    };
    let mut transaction = client.transaction().await.unwrap();
    let wall = wall::build(&mut transaction, &needs).await.unwrap();
    transaction.commit().await.unwrap();
    wall
}

#[tokio::test]
async fn the_wall_lets_through_what_the_policy_needs_and_no_more() {
    let (_, mut client, _) = initialized(WORKSHOP).await;
    build_wall(&mut client, &["job", "wage"]).await;
    let Wall::Role(role) = build_wall(&mut client, &["job"]).await else {
        panic!("no wall");
    };
    client
        .batch_execute(&format!("SET ROLE {role}"))
        .await
        .unwrap();
    let allowed =
        "INSERT INTO job DEFAULT VALUES; DELETE FROM job; SELECT price(), cost(); TABLE badge";
    client.batch_execute(allowed).await.unwrap();
    for refused in [
        "TABLE wage",
        "TABLE step",
        "TABLE tools.rate",
        "DELETE FROM badge",
        "TRUNCATE job CASCADE",
        "TABLE turnstile.passwords",
        "SELECT turnstile.bypass_flag()",
    ] {
        let error = client.batch_execute(refused).await.unwrap_err();
        assert_eq!(
            error.code(),
            Some(&SqlState::INSUFFICIENT_PRIVILEGE),
            "{refused}"
        );
    }
}

#[tokio::test]
async fn there_is_no_wall_around_tables_that_the_login_cannot_grant() {
    let (scratch, mut client, _) = initialized(WORKSHOP).await;
    let superuser = scratch.superuser.connect().await.unwrap();
    let lend = "ALTER TABLE wage OWNER TO postgres; GRANT ALL ON wage TO app";
    superuser.batch_execute(lend).await.unwrap();
    let reason = "the login may not grant the use of table public.wage";
    assert_eq!(
        build_wall(&mut client, &["wage"]).await,
        Wall::Missing(reason.into())
    );
}
