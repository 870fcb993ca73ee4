//! Where the Postgres database is, and how to reach it.

mod conninfo;
mod tls;

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Notify;
use tokio_postgres::config::{Host, TargetSessionAttrs};
use tokio_postgres::{AsyncMessage, Client, Config, Connection, NoTls, Socket};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_rustls::rustls::ClientConfig;

pub use tls::crypto_provider;

use crate::error::{SqlError, SqlState};

/// Used where the connection string is silent. A dead link is noticed within about half a minute.
const DEFAULTS: [(&str, &str); 6] = [
    ("application_name", "turnstile"),
    ("connect_timeout", "5"),
    ("keepalives_idle", "15"),
    ("keepalives_interval", "5"),
    ("keepalives_retries", "3"),
    ("tcp_user_timeout", "30000"),
];

/// A parsed connection string. It displays without its password.
#[derive(Clone)]
pub struct Database(Arc<Parts>);

struct Parts {
    config: Config,
    /// `config` again for each of its hosts alone.
    hosts: Vec<Config>,
    tls: Option<Arc<ClientConfig>>,
}

impl Database {
    /// Takes libpq's URL or `key=value` form, and the `PG…` variables for what that leaves out.
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let mut settings = conninfo::parse(text).context("invalid database URL")?;
        conninfo::translate(&mut settings)?;
        conninfo::complete(&mut settings, |name| std::env::var(name).ok());
        for (key, value) in DEFAULTS {
            settings.entry(key.into()).or_insert(value.into());
        }
        let tls = tls::configure(&mut settings)?;
        let hosts = conninfo::each_host(&settings)?;
        Ok(Self(Arc::new(Parts {
            config: config(&settings)?,
            hosts: hosts.iter().map(config).collect::<Result<_, _>>()?,
            tls,
        })))
    }

    /// It always has a user, a database name, a host and a `connect_timeout`.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// `None` with `sslmode=disable`. Whether TLS is a must is in [`Self::config`].
    pub fn tls(&self) -> Option<Arc<ClientConfig>> {
        self.0.tls.clone()
    }

    pub fn name(&self) -> &str {
        self.config().get_dbname().unwrap_or_default()
    }

    /// Connects to the first host that takes writes.
    pub async fn connect(&self) -> Result<Client, SqlError> {
        self.connect_notifying(Arc::default()).await
    }

    /// As [`Self::connect`], and tells `listener` of each notification that the connection gets.
    pub async fn connect_notifying(&self, listener: Arc<Notify>) -> Result<Client, SqlError> {
        let mut failures = Vec::new();
        for host in &self.0.hosts {
            match self.connect_in_time(host, listener.clone()).await {
                Ok(client) => return Ok(client),
                Err(error) => failures.push((address(host), error)),
            }
        }
        let causes: Vec<_> = (failures.iter())
            .map(|(address, error)| format!("{address}: {error}"))
            .collect();
        let code = failures.pop().map(|(_, error)| error.code.clone());
        Err(SqlError::new(
            code.unwrap_or(SqlState::CONNECTION_FAILURE),
            format!("cannot connect to Postgres at {}", causes.join("; at ")),
        ))
    }

    /// The driver's own limit covers only the socket, not a server that accepts and then stalls.
    async fn connect_in_time(
        &self,
        host: &Config,
        listener: Arc<Notify>,
    ) -> Result<Client, SqlError> {
        let limit = host.get_connect_timeout().copied().unwrap_or(Duration::MAX);
        let attempt = tokio::time::timeout(limit, self.connect_to(host, listener)).await;
        let late = |_| SqlError::new(SqlState::CONNECTION_FAILURE, "no answer in time");
        Ok(attempt.map_err(late)??)
    }

    async fn connect_to(
        &self,
        host: &Config,
        listener: Arc<Notify>,
    ) -> Result<Client, tokio_postgres::Error> {
        let Some(tls) = &self.0.tls else {
            let (client, connection) = host.connect(NoTls).await?;
            tokio::spawn(drive(connection, listener));
            return Ok(client);
        };
        let tls = MakeRustlsConnect::new(ClientConfig::clone(tls));
        let (client, connection) = host.connect(tls).await?;
        tokio::spawn(drive(connection, listener));
        Ok(client)
    }
}

/// Serves the connection until it closes. Its client learns of any error.
async fn drive(
    mut connection: Connection<Socket, impl AsyncRead + AsyncWrite + Unpin>,
    listener: Arc<Notify>,
) {
    while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await {
        if let AsyncMessage::Notification(_) = message {
            listener.notify_one();
        }
    }
}

fn config(settings: &conninfo::Settings) -> anyhow::Result<Config> {
    let mut config: Config = (conninfo::render(settings).parse())
        .map_err(|error: tokio_postgres::Error| anyhow!(SqlError::from(error)))?;
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    Ok(config)
}

fn address(host: &Config) -> String {
    let port = host.get_ports().first().unwrap_or(&5432);
    match host.get_hosts().first() {
        Some(Host::Tcp(name)) => format!("{name}:{port}"),
        Some(Host::Unix(folder)) => format!("{}:{port}", folder.display()),
        None => format!("port {port}"),
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self.0.hosts.iter().map(address).collect();
        write!(f, "{} at {}", self.name(), hosts.join(","))
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sandbox::Postgres;

    #[tokio::test]
    async fn passes_over_a_host_that_stalls() {
        let postgres = Postgres::shared();
        let fresh = postgres.create_database().await.unwrap();
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let hosts = format!("@{},", silent.local_addr().unwrap());
        let url = format!("{}?connect_timeout=2", fresh.url.replace('@', &hosts));
        let client = Database::parse(&url).unwrap().connect().await.unwrap();
        let row = client
            .query_one("SELECT inet_server_port()", &[])
            .await
            .unwrap();
        assert_eq!(row.get::<_, i32>(0), i32::from(postgres.port()));
    }

    #[tokio::test]
    async fn takes_the_settings_that_libpq_takes() {
        let postgres = Postgres::shared();
        let (folder, port) = (postgres.folder().display(), postgres.port());
        let url = format!(
            "postgres://postgres@:{port}?host={folder}&ssl=true&sslsni=1&gssencmode=prefer\
                   &keepalives_count=7&client_encoding=LATIN1&fallback_application_name=spare"
        );
        let database = Database::parse(&url).unwrap();
        let config = database.config();
        assert_eq!(
            config.get_ssl_mode(),
            tokio_postgres::config::SslMode::Require
        );
        assert_eq!(
            (
                config.get_keepalives_retries(),
                config.get_application_name()
            ),
            (Some(7), Some("spare"))
        );
        database.connect().await.unwrap();
    }

    #[test]
    fn public_roots_count_only_together_with_the_name() {
        for weak in ["sslmode=verify-ca", "sslmode=require sslrootcert=system"] {
            assert!(
                Database::parse(weak)
                    .unwrap_err()
                    .to_string()
                    .contains("verify-full")
            );
        }
    }

    #[tokio::test]
    async fn a_failure_names_the_host_but_not_the_password() {
        let port = Postgres::shared().port();
        let database = Database::parse(&format!("postgres://app:hush@127.0.0.1:{port}/x")).unwrap();
        let error = database.connect().await.unwrap_err();
        assert_eq!(error.code, SqlState::INVALID_PASSWORD);
        let shown = format!("{error} {database:?}");
        assert!(
            shown.contains(&port.to_string()) && !shown.contains("hush"),
            "{shown}"
        );
    }
}
