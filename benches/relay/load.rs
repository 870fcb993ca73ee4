//! One round of load on one server.

use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::lab::{Lab, Server, USERS};
use crate::support::USER;

const MOST_DIRECT_CLIENTS: usize = 100;

pub struct Sample {
    pub rate: f64,
    /// The server's own, for one transaction.
    pub cpu_seconds: f64,
    pub p50: f64,
    pub p99: f64,
}

impl Sample {
    fn new(rate: f64, cpu_seconds: f64, mut latencies: Vec<f64>) -> Self {
        latencies.sort_by(f64::total_cmp);
        Self {
            rate,
            cpu_seconds,
            p50: latencies[latencies.len() / 2],
            p99: latencies[latencies.len() * 99 / 100],
        }
    }
}

#[derive(Clone)]
pub struct Pgbench {
    /// None for TPC-B. A second gets one run in twenty, and is left out of the latencies.
    pub scripts: Vec<String>,
    pub mode: &'static str,
    pub clients: usize,
}

impl Pgbench {
    pub fn new(scripts: &[&str]) -> Self {
        Self {
            scripts: scripts.iter().map(|script| format!("{script}\n")).collect(),
            mode: "simple",
            clients: 16,
        }
    }

    pub fn run(&self, lab: &Lab, server: &Server) -> Option<Sample> {
        if server.process.is_none() && self.clients > MOST_DIRECT_CLIENTS {
            return None;
        }
        let (folder, (user, password)) = (lab.postgres.folder(), lab.login(server, USER));
        let mut pgbench = lab.postgres.program("pgbench");
        // A time limit includes logging in, which takes many clients longer than a round.
        let length = match self.clients {
            ..=16 => "-T1".to_owned(),
            many => format!("-t{}", 30_000 / many),
        };
        pgbench.args([
            "-n",
            "--log",
            "--log-prefix=times",
            "-h",
            "127.0.0.1",
            "-U",
            &user,
            "-M",
            self.mode,
        ]);
        pgbench.args([
            format!("-p{}", server.port),
            format!("-c{}", self.clients),
            length,
        ]);
        for (script, weight) in self.scripts.iter().zip([19, 1]) {
            std::fs::write(folder.join(format!("script{weight}")), script).unwrap();
            pgbench.arg(format!("-fscript{weight}@{weight}"));
        }
        pgbench
            .arg(lab.scratch.database.name())
            .env("PGPASSWORD", password)
            .env("PGSSLMODE", "disable");
        let before = server.cpu_seconds();
        let output = pgbench.output().unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        let report = String::from_utf8_lossy(&output.stdout);
        let rate = report
            .split_once("tps = ")?
            .1
            .split(' ')
            .next()?
            .parse()
            .ok()?;

        let log = folder
            .read_dir()
            .ok()?
            .flatten()
            .find(|file| file.file_name().to_string_lossy().starts_with("times."))?
            .path();
        let lines = std::fs::read_to_string(&log).ok()?;
        std::fs::remove_file(log).ok()?;
        let latencies =
            lines
                .lines()
                .filter_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
                    [_, _, microseconds, "0", ..] => Some(microseconds.parse::<f64>().ok()? / 1e6),
                    _ => None,
                });
        Some(Sample::new(
            rate,
            (server.cpu_seconds() - before) / lines.lines().count() as f64,
            latencies.collect(),
        ))
    }
}

/// pgbench logs in as one user only, so this drives the clients itself.
pub fn many_users(lab: &Lab, server: &Server) -> Option<Sample> {
    lab.runtime.block_on(async {
        let mut clients = Vec::new();
        for n in 1..=USERS {
            clients.push(lab.connect(server, &format!("user{n}")).await);
        }
        let (start, before) = (Instant::now(), server.cpu_seconds());
        let runs = clients.into_iter().map(|client| {
            tokio::spawn(async move {
                let mut latencies = Vec::new();
                while start.elapsed() < Duration::from_secs(2) {
                    let (sent, id) = (Instant::now(), rand::random_range(1..=200_000));
                    let replies = client
                        .simple_query(&format!("SELECT title, amount FROM deal WHERE id = {id}"))
                        .await;
                    assert_eq!(replies.unwrap().len(), 3, "a description, a row and a tag");
                    latencies.push(sent.elapsed().as_secs_f64());
                }
                latencies
            })
        });
        let latencies: Vec<f64> = join_all(runs)
            .await
            .into_iter()
            .flat_map(Result::unwrap)
            .collect();
        let count = latencies.len() as f64;
        Some(Sample::new(
            count / start.elapsed().as_secs_f64(),
            (server.cpu_seconds() - before) / count,
            latencies,
        ))
    })
}
