//! The allocator and the SQL functions on a real Postgres, with no proxy in front.

use std::time::Duration;

use prometheus::Registry;
use tokio_postgres::Client;

use super::*;
use crate::error::{SqlError, SqlState};
use crate::policy::Policy;
use crate::sandbox::{Postgres, Scratch};

const COUNTERS: &str = r#"
    CREATE SCHEMA crm;
    CREATE TABLE crm."Sequence" (id int PRIMARY KEY, next_id int, "TableName" varchar(255), "TableNumber" int);
    CREATE TABLE crm."Tiny" (id smallint PRIMARY KEY);
    INSERT INTO crm."Sequence" SELECT n + 10, 100, 'table' || n, n FROM generate_series(1, 40) n;
    INSERT INTO crm."Sequence" VALUES (90, 32760, 'TINY', 80), (91, NULL, 'Blank', 81);"#;

struct Fixture {
    scratch: Scratch,
    direct: Client,
    allocator: Allocator,
}

impl Fixture {
    async fn new(policy: &str) -> Self {
        let scratch = Postgres::shared().create_database().await.unwrap();
        let mut direct = scratch.connect().await.unwrap();
        let functions = include_str!("functions.sql");
        direct
            .batch_execute(&format!("CREATE SCHEMA turnstile; {functions} {COUNTERS}"))
            .await
            .unwrap();
        let policy = Policy::parse(&format!("version = 1\n{policy}")).unwrap();
        let transaction = direct.transaction().await.unwrap();
        record_settings(&transaction, &policy).await.unwrap();
        transaction.commit().await.unwrap();
        let allocator = Allocator::new(scratch.database.clone(), &Registry::new());
        allocator.configure(&policy);
        Self {
            scratch,
            direct,
            allocator,
        }
    }

    async fn take(&self, name: &str, count: i64) -> Result<i64, SqlError> {
        self.allocator
            .resolve(CounterKey::Name(name))
            .await?
            .take(count)
            .await
    }

    async fn value(&self, expression: &str) -> Result<i64, SqlError> {
        let row = self
            .direct
            .query_one(&format!("SELECT ({expression})::bigint"), &[])
            .await?;
        Ok(row.get(0))
    }

    async fn stored(&self, id: i64) -> i64 {
        self.value(&format!(
            "SELECT next_id FROM crm.\"Sequence\" WHERE id = {id}"
        ))
        .await
        .unwrap()
    }

    async fn run(&self, sql: &str) {
        self.direct.batch_execute(sql).await.unwrap();
    }
}

fn code<T: std::fmt::Debug>(result: Result<T, SqlError>) -> String {
    result.unwrap_err().code.code().to_owned()
}

#[tokio::test]
async fn finds_a_counter_by_each_key() {
    let fixture = Fixture::new("").await;
    let allocator = &fixture.allocator;
    for key in [
        CounterKey::Name("tIny"),
        CounterKey::ExactName("TINY"),
        CounterKey::Id(90),
        CounterKey::Number(80),
    ] {
        assert_eq!(allocator.resolve(key).await.unwrap().name(), "TINY");
    }
    for key in [
        CounterKey::Name("tin"),
        CounterKey::ExactName("tiny"),
        CounterKey::Id(80),
        CounterKey::Number(90),
    ] {
        assert_eq!(code(allocator.resolve(key).await), "42704");
    }
    assert_eq!(fixture.stored(90).await, 32760);
}

#[tokio::test]
async fn stops_at_the_end_of_the_key_and_goes_on_once_it_is_widened() {
    let fixture = Fixture::new("").await;
    assert_eq!(code(fixture.take("tiny", 9).await), "2200H");
    assert_eq!(fixture.take("tiny", 7).await, Ok(32760));
    assert_eq!(fixture.value("turnstile.next_id('tiny')").await, Ok(32767));
    assert_eq!(code(fixture.take("tiny", 1).await), "2200H");
    assert_eq!(
        code(fixture.value("turnstile.next_id('tiny')").await),
        "2200H"
    );
    fixture
        .run("ALTER TABLE crm.\"Tiny\" ALTER id TYPE int")
        .await;
    assert_eq!(fixture.take("tiny", 1).await, Ok(32768));
}

#[tokio::test]
async fn stops_at_the_end_of_an_integer_and_of_a_bigint_counter() {
    let fixture = Fixture::new("").await;
    for (column_type, end) in [("int", i64::from(i32::MAX)), ("bigint", i64::MAX)] {
        fixture
            .run(&format!(
                "ALTER TABLE crm.\"Sequence\" ALTER next_id TYPE {column_type};
                 UPDATE crm.\"Sequence\" SET next_id = {end} - 10 WHERE id = 11"
            ))
            .await;
        assert_eq!(code(fixture.take("table1", 11).await), "2200H");
        assert_eq!(
            code(fixture.value("turnstile.next_id('table1', 11)").await),
            "2200H"
        );
        assert_eq!(fixture.take("table1", 10).await, Ok(end - 10));
        assert_eq!(code(fixture.take("table1", 1).await), "2200H");
    }
}

#[tokio::test]
async fn the_allocator_and_the_function_refuse_alike() {
    let fixture = Fixture::new("[ids]\nmax_count = 50").await;
    let unset = fixture.take("blank", 1).await.unwrap_err();
    assert_eq!(unset.code, SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
    assert_eq!(
        fixture.value("turnstile.next_id('blank')").await,
        Err(unset)
    );
    assert_eq!(
        fixture.value("turnstile.next_id('none')").await,
        fixture.take("none", 1).await
    );
    for count in [-1, 0, 1, 50, 51] {
        let by_function = fixture
            .value(&format!("turnstile.next_id('table1', {count})"))
            .await;
        assert_eq!(by_function.map(drop), fixture.allocator.check_count(count));
    }
    for (change, expected) in [
        ("5, 4", "23514"),
        ("5, NULL", "23514"),
        ("NULL, 5", "23514"),
        ("5, 56", "22023"),
    ] {
        assert_eq!(
            code(
                fixture
                    .value(&format!("turnstile.check_raise({change})::int"))
                    .await
            ),
            expected
        );
    }
}

#[tokio::test]
async fn a_commit_is_made_synchronous_and_never_weaker() {
    let fixture = Fixture::new("").await;
    for call in [
        "next_id('table1')",
        "check_raise(1, 2)",
        "claim_ids(12, 1, 99, NULL, NULL, 1, 0)",
    ] {
        for (before, after) in [
            ("off", "on"),
            ("local", "on"),
            ("remote_write", "on"),
            ("remote_apply", "remote_apply"),
        ] {
            fixture
                .run(&format!(
                    "SET synchronous_commit = {before}; BEGIN; SELECT turnstile.{call}"
                ))
                .await;
            let setting = fixture
                .direct
                .query_one("SHOW synchronous_commit", &[])
                .await
                .unwrap();
            assert_eq!(setting.get::<_, &str>(0), after, "{call}");
            fixture.run("ROLLBACK").await;
        }
    }
}

#[tokio::test]
async fn a_transaction_that_takes_many_ids_gets_blocks_only_from_a_cached_counter() {
    let fixture = Fixture::new("[sequences]\nTABLE2 = 'gapless'").await;
    let take = "INSERT INTO taken SELECT turnstile.next_id('table1'), turnstile.next_id('table2')
        FROM generate_series(1, 300);";
    fixture
        .run(&format!(
            "CREATE TABLE taken (cached bigint UNIQUE, gapless bigint UNIQUE);
             BEGIN; {take} SAVEPOINT s; {take} ROLLBACK TO s; {take} COMMIT;
             BEGIN; {take} ROLLBACK; {take}"
        ))
        .await;
    let highest = fixture
        .value("SELECT max(cached) FROM taken")
        .await
        .unwrap();
    assert!((highest + 2..1_000 + 900 / 8).contains(&fixture.stored(11).await));
    assert_eq!(
        fixture.value("SELECT max(gapless) FROM taken").await,
        Ok(999)
    );
    assert_eq!(fixture.stored(12).await, 1_000);
}

#[tokio::test]
async fn many_locked_counters_hold_up_no_other() {
    let fixture = Fixture::new("").await;
    fixture
        .run("BEGIN; SELECT FROM crm.\"Sequence\" WHERE id <= 40 FOR UPDATE")
        .await;
    let mut blocked = Vec::new();
    for id in 11..=40 {
        let counter = fixture.allocator.resolve(CounterKey::Id(id)).await.unwrap();
        blocked.push(tokio::spawn(async move { counter.take(1).await }));
    }
    for round in 0..20 {
        assert_eq!(
            fixture.take("table40", 100_000).await,
            Ok(100 + round * 100_000)
        );
    }
    let connections = "SELECT count(*) FROM pg_stat_activity
        WHERE datname = current_database() AND application_name = 'turnstile ids'";
    assert!(fixture.value(connections).await.unwrap() <= 6);
    assert!(!blocked.iter().any(|take| take.is_finished()));
    fixture.run("COMMIT").await;
    for take in blocked {
        assert_eq!(take.await.unwrap(), Ok(100));
    }
}

#[tokio::test]
async fn an_idle_allocator_moves_a_counter_that_was_set_back() {
    let fixture = Fixture::new("").await;
    fixture.take("table1", 500).await.unwrap();
    let end = fixture.stored(11).await;
    fixture
        .run("UPDATE crm.\"Sequence\" SET next_id = 100; DELETE FROM turnstile.id_marks")
        .await;
    for _ in 0..500 {
        if fixture.stored(11).await > 100 {
            break;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    assert_eq!(fixture.stored(11).await, end);
    assert_eq!(fixture.take("table1", 1).await, Ok(end));
    assert_eq!(fixture.allocator.status()[0].totals.rewinds, 1);
}

#[tokio::test]
async fn the_mark_guards_a_counter_when_no_proxy_remembers_it() {
    let fixture = Fixture::new("[sequences]\ntable1 = 'ordered'").await;
    assert_eq!(fixture.take("table1", 500).await, Ok(100));
    fixture.allocator.close().await;
    fixture
        .run("UPDATE crm.\"Sequence\" SET next_id = 100")
        .await;
    assert_eq!(
        code(
            fixture
                .value("turnstile.check_raise(100, 101, 11)::int")
                .await
        ),
        "40001"
    );
    assert_eq!(fixture.value("turnstile.next_id('table1')").await, Ok(600));
}

#[tokio::test]
async fn a_tail_goes_back_only_if_the_row_has_not_moved() {
    let fixture = Fixture::new("").await;
    for name in ["table1", "table2"] {
        assert_eq!(fixture.take(name, 3).await, Ok(100));
    }
    let theirs = fixture.value("turnstile.next_id('table2')").await.unwrap();
    fixture.allocator.close().await;
    assert_eq!(
        (fixture.stored(11).await, fixture.stored(12).await),
        (103, theirs + 1)
    );
    assert_eq!(code(fixture.take("table1", 1).await), "57P01");

    let next = Allocator::new(fixture.scratch.database.clone(), &Registry::new());
    assert_eq!(
        next.resolve(CounterKey::Id(11))
            .await
            .unwrap()
            .take(1)
            .await,
        Ok(103)
    );
}

#[tokio::test]
async fn a_raise_that_a_trigger_undid_gives_no_ids() {
    let fixture = Fixture::new("").await;
    fixture
        .run(
            "CREATE FUNCTION veto() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
             CREATE TRIGGER veto BEFORE UPDATE ON crm.\"Sequence\" FOR EACH ROW EXECUTE FUNCTION veto()",
        )
        .await;
    assert_eq!(code(fixture.take("table1", 1).await), "09000");
    assert_eq!(
        code(fixture.value("turnstile.next_id('table1')").await),
        "09000"
    );
}

#[tokio::test]
async fn the_policy_chooses_between_two_tables_of_counters() {
    let fixture = Fixture::new("[tables]\n'crm.Sequence' = { security = 'open' }").await;
    fixture
        .run("CREATE TABLE public.sequence (LIKE crm.\"Sequence\")")
        .await;
    let table = SequenceTable::find(&fixture.direct).await.unwrap().unwrap();
    assert_eq!(
        (&*table.table, &*table.name),
        (r#""crm"."Sequence""#, r#""TableName""#)
    );
}
