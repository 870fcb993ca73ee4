//! Secured statements run under a database role that can reach only what the policy needs.

use turnstile::unstable::Postgres;

use crate::support::{POLICY, Proxy, Setup, eventually, rows, sqlstate, try_rows};

/// Stands in for a mistake in the guard: it reads any table that it is asked to.
const PEEK: &str = "
    CREATE FUNCTION peek(name text) RETURNS bigint LANGUAGE plpgsql AS $$
    DECLARE n bigint; BEGIN EXECUTE 'SELECT count(*) FROM ' || name INTO n; RETURN n; END $$;";

fn allowing_peek() -> String {
    POLICY.replace("allow = [", "allow = [\"public.peek\", ")
}

#[tokio::test]
async fn what_gets_past_the_guard_still_cannot_read_unlisted_tables() {
    let site = Setup {
        sql: PEEK,
        ..Setup::default()
    }
    .site()
    .await;
    site.apply(&allowing_peek()).success();
    site.set_bypass_flag(true).await;
    let proxy = site.serve(&["--pool-size", "1"]).await;
    let (ida, max) = (proxy.connect("ida").await, proxy.connect("max").await);
    max.batch_execute("SET turnstile.bypass_netserver = on")
        .await
        .unwrap();
    for table in ["wage", "attic.shipment", "turnstile.passwords", "registry"] {
        let peek = format!("SELECT peek('{table}')");
        assert_ne!(rows(&max, &peek).await, ["0"]);
        assert_eq!(sqlstate(&ida, &peek).await, "42501");
    }
    assert_eq!(rows(&ida, "SELECT peek('memo')").await, ["2"]);
    assert!(!proxy.log().contains("second wall"), "{}", proxy.log());

    site.apply(&allowing_peek().replace("\nmemo =", "\n# memo ="))
        .success();
    assert_eq!(sqlstate(&ida, "SELECT peek('memo')").await, "42501");
}

#[tokio::test]
async fn grants_follow_new_tables_and_triggers_with_two_proxies_at_work() {
    let first = Proxy::start().await;
    let second = first.twin().await;
    let (ida, direct) = (second.connect("ida").await, first.direct().await);
    let migration = "
        DROP TABLE memo;
        CREATE TABLE memo (id bigserial PRIMARY KEY, body text);
        CREATE TABLE attic.trail (body text);
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN INSERT INTO attic.trail VALUES (NEW.body); RETURN NEW; END';
        CREATE TRIGGER keep BEFORE INSERT ON memo FOR EACH ROW EXECUTE FUNCTION keep()";
    direct.batch_execute(migration).await.unwrap();
    let insert = "INSERT INTO memo (body) VALUES ('kept')";
    eventually("an insert", async || try_rows(&ida, insert).await.is_ok()).await;
    assert_eq!(rows(&direct, "TABLE attic.trail").await, ["kept"]);
    assert_eq!(sqlstate(&ida, "TABLE attic.trail").await, "42501");
}

#[tokio::test]
async fn serve_says_when_the_wall_is_missing_or_the_login_a_superuser() {
    let postgres = Postgres::start(&[]).unwrap();
    let site = Setup {
        postgres: Some(&postgres),
        ..Setup::default()
    }
    .site()
    .await;
    let superuser = site.scratch.superuser.connect().await.unwrap();
    let wall = rows(
        &superuser,
        "SELECT rolname FROM pg_roles WHERE rolname ~ '^turnstile'",
    )
    .await;
    let demote = format!(
        "DROP OWNED BY {0}; DROP ROLE {0}; ALTER ROLE app NOCREATEROLE",
        wall[0]
    );
    superuser.batch_execute(&demote).await.unwrap();
    assert!(site.apply(POLICY).stderr.contains("second wall is missing"));
    let proxy = site.serve(&["--pool-size", "1"]).await;
    assert!(proxy.log().contains("second wall is missing"));
    assert_eq!(
        sqlstate(&proxy.connect("ida").await, "TABLE wage").await,
        "42501"
    );

    superuser
        .batch_execute("ALTER ROLE app SUPERUSER")
        .await
        .unwrap();
    let log = proxy.twin().await.log();
    assert!(
        log.contains("superuser") && !log.contains("second wall"),
        "{log}"
    );
}
