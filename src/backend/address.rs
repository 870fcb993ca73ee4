//! Where Postgres is, how to reach it with TLS, and how to cancel a statement there.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use ring::digest;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;
use x509_cert::Certificate;
use x509_cert::der::Decode;

use crate::database::Database;
use crate::pipe::{Pipe, Socket};

const CANCEL_TIME: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Address {
    host: Host,
    /// Where to connect, if not to what `host` resolves to.
    ip: Option<std::net::IpAddr>,
    port: u16,
    tls: Option<Arc<ClientConfig>>,
    needs_tls: bool,
    database: Database,
}

impl Address {
    pub fn all(database: &Database) -> impl Iterator<Item = Self> {
        let config = database.config();
        let ports = config.get_ports();
        config
            .get_hosts()
            .iter()
            .enumerate()
            .map(move |(index, host)| Self {
                host: host.clone(),
                ip: config.get_hostaddrs().get(index).copied(),
                port: ports.get(index).or(ports.first()).copied().unwrap_or(5432),
                tls: database.tls(),
                needs_tls: config.get_ssl_mode() == SslMode::Require,
                database: database.clone(),
            })
    }

    /// Over TLS, also gives the certificate's hash for channel binding.
    pub async fn connect(&mut self) -> io::Result<(Pipe, Option<Vec<u8>>)> {
        let plain = |socket| Ok((Pipe::new(Box::new(socket)), None));
        let name = match &self.host {
            Host::Tcp(name) => name,
            Host::Unix(folder) => {
                let path = folder.join(format!(".s.PGSQL.{}", self.port));
                return plain(Socket::Unix(UnixStream::connect(path).await?));
            }
        };
        let socket = match self.ip {
            Some(ip) => TcpStream::connect((ip, self.port)).await?,
            None => TcpStream::connect((name.as_str(), self.port)).await?,
        };
        // A cancel must reach this very server, whatever the name resolves to by then.
        self.ip = Some(socket.peer_addr()?.ip());
        socket.set_nodelay(true)?;
        watch_link(&SockRef::from(&socket), self.database.config())?;
        let mut socket = Socket::Tcp(socket);
        let Some(tls) = &self.tls else {
            return plain(socket);
        };
        let mut request = BytesMut::new();
        frontend::ssl_request(&mut request);
        socket.write_all(&request).await?;
        match socket.read_u8().await? {
            b'S' => {}
            b'N' if !self.needs_tls => return plain(socket),
            _ => return Err(io::Error::other("the server does not offer TLS")),
        }
        let name = ServerName::try_from(name.clone()).map_err(io::Error::other)?;
        let stream = TlsConnector::from(tls.clone())
            .connect(name, socket)
            .await?;
        let certificate = stream
            .get_ref()
            .1
            .peer_certificates()
            .and_then(<[_]>::first);
        let binding = certificate.and_then(|der| end_point_hash(der));
        Ok((Pipe::new(Box::new(stream)), binding))
    }
}

/// Has the kernel give up on a link that has gone dead, or its client would wait for a quarter of
/// an hour and keep its place in the pool. Keepalives alone stop while a statement is unacknowledged.
fn watch_link(socket: &SockRef, config: &Config) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(config.get_tcp_user_timeout().copied())?;
    if !config.get_keepalives() {
        return Ok(());
    }
    let mut keepalive = TcpKeepalive::new().with_time(config.get_keepalives_idle());
    if let Some(interval) = config.get_keepalives_interval() {
        keepalive = keepalive.with_interval(interval);
    }
    if let Some(retries) = config.get_keepalives_retries().filter(|count| *count > 0) {
        keepalive = keepalive.with_retries(retries);
    }
    socket.set_tcp_keepalive(&keepalive)
}

/// RFC 5929: the hash that signed the certificate, but never one weaker than SHA-256.
fn end_point_hash(der: &[u8]) -> Option<Vec<u8>> {
    let signature = Certificate::from_der(der)
        .ok()?
        .signature_algorithm()
        .oid
        .to_string();
    let hash = match signature.as_str() {
        "1.2.840.113549.1.1.5" | "1.2.840.113549.1.1.11" | "1.2.840.10045.4.3.2" => &digest::SHA256,
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => &digest::SHA384,
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => &digest::SHA512,
        _ => return None,
    };
    Some(digest::digest(hash, der).as_ref().to_vec())
}

pub struct CancelKey {
    pub(super) address: Address,
    pub(super) process: i32,
    pub(super) secret: i32,
}

impl CancelKey {
    /// Returns once Postgres has signalled its backend, which it does before it hangs up. Until
    /// then the connection must start no other client's work.
    pub async fn cancel(&self) -> io::Result<()> {
        let exchange = async {
            let (mut pipe, _) = self.address.clone().connect().await?;
            let mut request = BytesMut::new();
            frontend::cancel_request(self.process, self.secret, &mut request);
            pipe.output.extend_from_slice(&request);
            pipe.flush().await?;
            while pipe.fill().await.is_ok() {}
            Ok(())
        };
        tokio::time::timeout(CANCEL_TIME, exchange).await?
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn the_url_says_when_a_link_counts_as_dead() {
        let database = Database::parse("keepalives_count=7 tcp_user_timeout=9000").unwrap();
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        let socket = SockRef::from(&socket);
        watch_link(&socket, database.config()).unwrap();
        assert!(socket.keepalive().unwrap());
        assert_eq!(socket.tcp_keepalive_time().unwrap().as_secs(), 15);
        assert_eq!(socket.tcp_keepalive_retries().unwrap(), 7);
        assert_eq!(socket.tcp_user_timeout().unwrap().unwrap().as_secs(), 9);
    }
}
