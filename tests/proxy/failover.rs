//! Proxies in front of a primary and its streaming standby.

use std::process::Command;

use turnstile::unstable::Postgres;

use crate::support::{POLICY, Proxy, Setup, eventually, rows, try_rows};

const SAVE: &str = "INSERT INTO memo (body) VALUES ('kept') RETURNING id";

/// Replaces the data of a new server with a copy of the primary's, which it then follows.
fn standby_of(primary: &Postgres) -> Postgres {
    let standby = Postgres::start(&[]).unwrap();
    standby.crash().unwrap();
    let data = standby.folder().join("data");
    std::fs::remove_dir_all(&data).unwrap();
    primary.crash().unwrap();
    let mut copy = Command::new("cp");
    copy.arg("-Rp")
        .arg(primary.folder().join("data"))
        .arg(&data);
    assert!(copy.status().unwrap().success());
    primary.resume().unwrap();

    let (folder, port) = (primary.folder().display(), primary.port());
    let source = format!("primary_conninfo = 'host={folder} port={port} user=postgres'");
    std::fs::write(data.join("postgresql.conf"), source).unwrap();
    std::fs::write(data.join("standby.signal"), "").unwrap();
    standby.resume().unwrap();
    standby
}

async fn save(proxy: &Proxy) -> String {
    rows(&proxy.connect("ida").await, SAVE).await.remove(0)
}

#[tokio::test]
async fn proxies_pass_over_the_standby_and_follow_its_promotion() {
    let primary = Postgres::start(&[]).unwrap();
    let setup = Setup {
        postgres: Some(&primary),
        ..Setup::default()
    };
    let mut site = setup.site().await;
    let standby = standby_of(&primary);
    let admin = site.scratch.superuser.connect().await.unwrap();
    rows(&admin, "ALTER SYSTEM SET synchronous_standby_names = '*'").await;
    rows(&admin, "SELECT pg_reload_conf()").await;
    let state = "SELECT sync_state FROM pg_stat_replication";
    eventually("in step", async || rows(&admin, state).await == ["sync"]).await;

    let standby_first = format!("@127.0.0.1:{},", standby.port());
    site.scratch.url = site.scratch.url.replace('@', &standby_first);
    let one = site.serve(&["--pool-size", "2"]).await;
    let proxies = [one.twin().await, one];
    let session = proxies[0].connect("jon").await;
    rows(&session, "SET work_mem = '5MB'").await;
    let lookup = "SELECT cargo FROM shipment WHERE id = $1";
    let lookup = session.prepare(lookup).await.unwrap();
    let mut saved = vec![save(&proxies[0]).await, save(&proxies[1]).await];

    primary.crash().unwrap();
    let is = async |proxy: &Proxy, status| proxy.get("/readyz").await.0 == status;
    for proxy in &proxies {
        eventually("not ready", async || is(proxy, 503).await).await;
    }
    assert!(try_rows(&session, "TABLE memo").await.is_err());
    let promotion = standby.program("pg_ctl").arg("promote").output().unwrap();
    assert!(promotion.status.success(), "{promotion:?}");
    for proxy in &proxies {
        eventually("ready", async || is(proxy, 200).await).await;
        saved.push(save(proxy).await);
    }

    saved.sort_by_key(|id| id.parse::<i64>().unwrap());
    let kept = "SELECT id FROM memo WHERE body = 'kept' ORDER BY id";
    assert_eq!(rows(&session, kept).await, saved);
    assert_eq!(rows(&session, "SHOW work_mem").await, ["5MB"]);
    let finds = async |id: i32| session.query(&lookup, &[&id]).await.unwrap().len();
    assert_eq!((finds(4).await, finds(2).await), (1, 0));

    // The policy is followed on the new primary too.
    site.apply(&POLICY.replace("\njon = ", "\n# jon = "))
        .success();
    for proxy in &proxies {
        assert!(proxy.try_connect("jon").await.is_err());
    }
}
