//! GET of one entity with wrk, against the same lookup over the Postgres port with pgbench.
//!
//! `cargo bench --bench rest` needs `wrk`. Rounds alternate, and the medians are compared.

#![allow(clippy::unwrap_used, reason = "a benchmark stops at its first failure")]

pub mod support;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use support::USER;
use turnstile::unstable::Postgres;

const ROUNDS: usize = 3;
const SECONDS: &str = "3";
const CLIENTS: &str = "16";

const SCHEMA: &str = "
    CREATE TABLE deal (
        id int PRIMARY KEY, seller int, team int, heading text, amount numeric(12, 2), closed date);
    INSERT INTO deal
    SELECT n, n % 50, 1, 'Deal ' || n, n * 1.5, date '2030-01-01' + n % 365
    FROM generate_series(1, 100000) n;
    ANALYZE deal";
const POLICY: &str = "
    version = 1
    users.bench = { id = 1, role = 'seller', group = 1 }
    tables.deal = { owner = 'seller', group = 'team' }
    roles.seller.tables.deal = { read = 'primary_group' }";
const LOOKUP: &str = "\\set id random(1, 100000)\nSELECT * FROM deal WHERE id = :id\n";
/// The request is cut up once, so that wrk takes little of the cores that it shares.
const GET: &str = "
    init = function() head, tail = wrk.format('GET', '/api/v1/Deal/@'):match('(.-)@(.*)') end
    request = function() return head .. math.random(100000) .. tail end";

fn main() {
    let postgres = Postgres::start(&[]).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let scratch = runtime.block_on(support::database(&postgres, SCHEMA, POLICY));
    let (_proxy, [address, http]) = support::serve(&scratch, &[]);
    let folder = tempfile::tempdir().unwrap();
    let [lookup, get] = [("lookup.sql", LOOKUP), ("get.lua", GET)].map(|(name, text)| {
        let path = folder.path().join(name);
        std::fs::write(&path, text).unwrap();
        path
    });
    let url = support::url(address, &scratch);
    let basic = format!("Basic {}", STANDARD.encode(format!("{USER}:{USER}")));
    let ticket = format!("SOTicket {}", ticket(http, &basic));

    let round = |_| {
        let over_http = |authorization| wrk(http, &get, authorization);
        [
            pgbench(&postgres, &url, &lookup),
            over_http(&basic),
            over_http(&ticket),
        ]
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    let median = |way: usize| {
        let mut rates: Vec<_> = rounds.iter().map(|round| round[way]).collect();
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2]
    };
    println!("| {CLIENTS} clients | Lookups a second | Ratio |\n|---|---|---|");
    for (way, name) in ["Postgres port", "REST, Basic", "REST, ticket"]
        .iter()
        .enumerate()
    {
        println!(
            "| {name} | {:.0} | {:.2} |",
            median(way),
            median(way) / median(0)
        );
    }
}

fn ticket(http: SocketAddr, authorization: &str) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(http).unwrap(), String::new());
    write!(
        stream,
        "POST /api/login HTTP/1.0\r\nAuthorization: {authorization}\r\n\r\n"
    )
    .unwrap();
    stream.read_to_string(&mut reply).unwrap();
    let login: serde_json::Value = serde_json::from_str(reply.lines().last().unwrap()).unwrap();
    login["Ticket"].as_str().unwrap().to_owned()
}

fn pgbench(postgres: &Postgres, url: &str, script: &Path) -> f64 {
    let mut command = postgres.program("pgbench");
    command
        .args(["-n", "-c", CLIENTS, "-T", SECONDS, "-f"])
        .arg(script)
        .arg(url);
    rate(&mut command, "tps =")
}

fn wrk(http: SocketAddr, script: &Path, authorization: &str) -> f64 {
    let mut command = Command::new("wrk");
    command
        .args(["-t1", "-c", CLIENTS, "-d", SECONDS, "-s"])
        .arg(script);
    command.args([
        "-H",
        &format!("Authorization: {authorization}"),
        &format!("http://{http}"),
    ]);
    rate(&mut command, "Requests/sec:")
}

/// The number after `label`, from a run in which nothing failed.
fn rate(command: &mut Command, label: &str) -> f64 {
    let program = command.get_program().to_owned();
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {program:?}: {error}"));
    let text = String::from_utf8_lossy(&output.stdout);
    let has_failures = text.contains("Non-2xx") || text.contains("Socket errors");
    assert!(output.status.success() && !has_failures, "{output:?}");
    let after = text.split_once(label).unwrap().1;
    after.split_whitespace().next().unwrap().parse().unwrap()
}
