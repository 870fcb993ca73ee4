//! `turnstile sequence`.

use turnstile::unstable::Postgres;

use crate::support::{Site, rows};

/// As a migration from SQL Server leaves it.
const MIGRATED: &str = r#"
    CREATE TABLE "Sequence" (id int PRIMARY KEY, next_id int, "TableName" varchar(255) UNIQUE, "TableNumber" int UNIQUE);
    CREATE TABLE "Contact" ("Contact_Id" int PRIMARY KEY);
    CREATE TABLE "it's ""odd""" (id smallint PRIMARY KEY);
    CREATE TABLE sale (id bigint PRIMARY KEY);
    CREATE TABLE word (text text PRIMARY KEY);
    CREATE SCHEMA old;
    CREATE TABLE old.sale (id int PRIMARY KEY);
    INSERT INTO "Sequence" VALUES (15, 100, 'CONTACT', 5);
    INSERT INTO "Contact" VALUES (99);
    INSERT INTO sale VALUES (41);"#;

const COUNTERS: &str = r#"TABLE "Sequence" ORDER BY id"#;

async fn site(sql: &str) -> Site {
    let site = Site::on(Postgres::shared(), &[MIGRATED, sql].join(";")).await;
    site.cli(&["init"]).success();
    site
}

#[tokio::test]
async fn add_starts_one_past_the_highest_key() {
    let site = site("").await;
    for arguments in [
        &["SALE"][..],
        &["old.sale"],
        &["it's \"odd\"", "--number", "30"],
    ] {
        site.cli(&[&["sequence", "add"], arguments].concat())
            .success();
    }
    assert_eq!(
        rows(&site.direct().await, COUNTERS).await,
        [
            "15|100|CONTACT|5",
            "16|42|sale|6",
            "17|1|old.sale|7",
            "40|1|it's \"odd\"|30"
        ]
    );
}

#[tokio::test]
async fn add_changes_nothing_that_it_refuses() {
    let site = site("INSERT INTO old.sale VALUES (2147483647)").await;
    for (arguments, words) in [
        (&["contact"][..], "already has a counter"),
        (&["public.contact"], "already has a counter"),
        (&["nowhere"], "no table \"nowhere\""),
        (&["word"], "no primary key of one numeric column"),
        (&["sale", "--number", "5"], "duplicate key"),
        (&["old.sale"], "out of range"),
    ] {
        site.cli(&[&["sequence", "add"], arguments].concat())
            .fails(1, words);
    }
    assert_eq!(
        rows(&site.direct().await, COUNTERS).await,
        ["15|100|CONTACT|5"]
    );
}

#[tokio::test]
async fn list_measures_a_counter_against_its_key() {
    let site = site(
        r#"INSERT INTO "Sequence" VALUES (16, 16384, 'it''s "odd"', 6), (17, NULL, 'x', NULL)"#,
    )
    .await;
    let listed = site.cli(&["sequence", "list"]).success();
    let lines: Vec<_> = listed
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    assert_eq!(
        lines[1..],
        [
            "CONTACT cached 15 5 100 0.0%",
            "it's \"odd\" cached 16 6 16384 50.0%",
            "x cached 17 NULL NULL 0.0%"
        ]
    );
}

#[tokio::test]
async fn check_finds_what_lags_and_fix_moves_only_that() {
    let site = site(r#"INSERT INTO "Sequence" VALUES (16, 41, 'sale', 6), (17, NULL, 'old.sale', 7), (18, 5, 'gone', 8)"#).await;
    let checked = site.cli(&["sequence", "check"]);
    checked.fails(1, "2 of 4 counters");
    assert!(
        checked
            .stdout
            .starts_with("sale: next_id is 41, but ids up to 41 are in use\n"),
        "{checked:?}"
    );
    assert!(checked.stdout.contains("gone: not checked"), "{checked:?}");

    site.cli(&["sequence", "check", "--fix"]).success();
    assert_eq!(
        rows(&site.direct().await, COUNTERS).await,
        [
            "15|100|CONTACT|5",
            "16|42|sale|6",
            "17|1|old.sale|7",
            "18|5|gone|8"
        ]
    );
    site.cli(&["sequence", "check"]).success();
}

#[tokio::test]
async fn fix_goes_on_past_a_counter_that_cannot_hold_its_keys() {
    let site = site(
        r#"INSERT INTO "Sequence" VALUES (11, 1, 'sale', 1);
        INSERT INTO sale VALUES (9223372036854775807); INSERT INTO "Contact" VALUES (500)"#,
    )
    .await;
    let fixed = site.cli(&["sequence", "check", "--fix"]);
    fixed.fails(1, "1 of 2 counters");
    assert!(
        fixed.stdout.contains("more than next_id can hold"),
        "{fixed:?}"
    );
    assert_eq!(
        rows(&site.direct().await, COUNTERS).await,
        ["11|1|sale|1", "15|501|CONTACT|5"]
    );
}

#[tokio::test]
async fn a_new_database_is_told_what_to_do_first() {
    let site = Site::on(
        Postgres::shared(),
        "CREATE TABLE first (id int PRIMARY KEY)",
    )
    .await;
    site.cli(&["sequence", "list"]).fails(1, "init");
    site.cli(&["init"]).success();
    assert!(
        site.cli(&["sequence", "list"])
            .success()
            .contains("sequence add")
    );
    site.cli(&["sequence", "add", "first"]).success();
    assert_eq!(
        rows(&site.direct().await, "SELECT turnstile.next_id('first')").await,
        ["1"]
    );
}
