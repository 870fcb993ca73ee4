//! One running `turnstile serve`.

use std::net::SocketAddr;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio::time::timeout;
use tokio_postgres::{Client, Config, NoTls};

use super::{Setup, Site, eventually, password};

const PATIENCE: Duration = Duration::from_secs(60);

/// It is killed when dropped. It also has the methods of its [`Site`].
pub struct Proxy {
    pub address: SocketAddr,
    pub http: SocketAddr,
    site: Site,
    flags: Vec<String>,
    process: Child,
    log: NamedTempFile,
}

impl Site {
    /// Starts a proxy on free ports, and waits until it listens.
    pub async fn serve(&self, flags: &[impl AsRef<str>]) -> Proxy {
        let flags: Vec<String> = flags.iter().map(|flag| flag.as_ref().into()).collect();
        let log = NamedTempFile::new().unwrap();
        let serve = self.command(&["serve", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]);
        let mut process = Command::from(serve)
            .args(&flags)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(log.reopen().unwrap())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut output = BufReader::new(process.stdout.as_mut().unwrap()).lines();
        let line = timeout(PATIENCE, output.next_line())
            .await
            .unwrap()
            .unwrap();
        let Some((address, http)) = line.as_deref().and_then(addresses) else {
            let log = std::fs::read_to_string(&log).unwrap();
            panic!("serve printed {line:?}, and logged: {log}");
        };
        let site = self.clone();
        Proxy {
            address,
            http,
            site,
            flags,
            process,
            log,
        }
    }
}

fn addresses(line: &str) -> Option<(SocketAddr, SocketAddr)> {
    let (address, http) = line
        .strip_prefix("listening on ")?
        .split_once(", http on ")?;
    Some((address.parse().ok()?, http.parse().ok()?))
}

impl Proxy {
    /// The fixture as it is. [`Setup`] can add to it.
    pub async fn start() -> Self {
        Setup::default().start().await
    }

    /// How a user logs in to this proxy.
    pub fn config(&self, user: &str) -> Config {
        let mut config = Config::new();
        config
            .host(self.address.ip().to_string())
            .port(self.address.port());
        config.dbname(self.scratch.database.name());
        config.user(user).password(password(user));
        config
    }

    pub async fn try_connect(&self, user: &str) -> Result<Client, tokio_postgres::Error> {
        let (client, connection) = self.config(user).connect(NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    pub async fn connect(&self, user: &str) -> Client {
        self.try_connect(user).await.unwrap()
    }

    /// A second proxy on the same database, with the same flags.
    pub async fn twin(&self) -> Self {
        self.site.serve(&self.flags).await
    }

    /// Kills it without warning, and starts another on new ports.
    pub async fn restart(&mut self) {
        _ = self.process.kill().await;
        *self = self.twin().await;
    }

    pub fn signal(&self, signal: Signal) {
        let id = self.process.id().unwrap();
        kill(Pid::from_raw(id.try_into().unwrap()), signal).unwrap();
    }

    /// Waits for it to end, after a [`Self::signal`].
    pub async fn exited(&mut self) -> ExitStatus {
        timeout(PATIENCE, self.process.wait())
            .await
            .unwrap()
            .unwrap()
    }

    /// What it has logged so far.
    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    /// The status and the body.
    pub async fn get(&self, path: &str) -> (u16, String) {
        let mut stream = TcpStream::connect(self.http).await.unwrap();
        let request = format!("GET {path} HTTP/1.0\r\nHost: {}\r\n\r\n", self.http);
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut reply = String::new();
        timeout(PATIENCE, stream.read_to_string(&mut reply))
            .await
            .unwrap()
            .unwrap();
        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        (
            head.split(' ').nth(1).unwrap().parse().unwrap(),
            body.to_owned(),
        )
    }

    /// The value of one line of `/metrics`. A counter's lines come only once the table is read.
    pub async fn metric(&self, series: &str) -> f64 {
        let mut value = None;
        eventually(series, async || {
            let (_, text) = self.get("/metrics").await;
            let line = text
                .lines()
                .find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
            value = line.map(|number| number.parse().unwrap());
            value.is_some()
        })
        .await;
        value.unwrap()
    }
}

impl std::ops::Deref for Proxy {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the proxy's log:\n{}", self.log());
        }
    }
}
