//! A client that sends whatever bytes it is given, and shows each reply as a line of text.

use std::net::SocketAddr;
use std::time::Duration;

use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::{Proxy, password};

pub const VERSION_3: u32 = 3 << 16;

pub fn message(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&[kind][..], &(body.len() as u32 + 4).to_be_bytes(), &body].concat()
}

fn text(text: &str) -> Vec<u8> {
    [text.as_bytes(), b"\0"].concat()
}

pub fn query(sql: &str) -> Vec<u8> {
    message(b'Q', &[&text(sql)])
}

pub fn parse(name: &str, sql: &str) -> Vec<u8> {
    message(b'P', &[&text(name), &text(sql), &[0, 0]])
}

pub fn bind(portal: &str, statement: &str, values: &[&str]) -> Vec<u8> {
    let packed = values
        .iter()
        .flat_map(|value| [&(value.len() as u32).to_be_bytes(), value.as_bytes()].concat());
    let count = (values.len() as u32).to_be_bytes();
    message(
        b'B',
        &[
            &text(portal),
            &text(statement),
            &count,
            &packed.collect::<Vec<_>>(),
            &[0, 0],
        ],
    )
}

/// `target` is `S` or `P`, and then the name.
pub fn describe(target: &str) -> Vec<u8> {
    message(b'D', &[&text(target)])
}

pub fn close(target: &str) -> Vec<u8> {
    message(b'C', &[&text(target)])
}

pub fn execute(portal: &str, limit: u32) -> Vec<u8> {
    message(b'E', &[&text(portal), &limit.to_be_bytes()])
}

/// Bind and Execute, through the unnamed portal.
pub fn run(statement: &str, values: &[&str]) -> Vec<u8> {
    [bind("", statement, values), execute("", 0)].concat()
}

pub fn sync() -> Vec<u8> {
    message(b'S', &[])
}

pub fn flush() -> Vec<u8> {
    message(b'H', &[])
}

pub fn startup(version: u32, parameters: &[(&str, &str)]) -> Vec<u8> {
    let pairs: Vec<u8> = parameters
        .iter()
        .flat_map(|(name, value)| [text(name), text(value)].concat())
        .collect();
    message(0, &[&version.to_be_bytes(), &pairs, &[0]]).split_off(1)
}

pub struct Wire {
    address: SocketAddr,
    stream: BufReader<TcpStream>,
    /// What came between the start-up packet and the first ReadyForQuery.
    pub greeting: Vec<String>,
    pub key: Vec<u8>,
}

impl Wire {
    pub async fn open(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self {
            address,
            stream: BufReader::new(stream),
            greeting: Vec::new(),
            key: Vec::new(),
        }
    }

    pub async fn to(proxy: &Proxy, user: &str) -> Self {
        Self::with(proxy, user, VERSION_3, &[]).await
    }

    pub async fn with(
        proxy: &Proxy,
        user: &str,
        version: u32,
        parameters: &[(&str, &str)],
    ) -> Self {
        let packet = startup(version, &[&[("user", user)], parameters].concat());
        Self::log_in(proxy.address, &packet, password(user).as_bytes()).await
    }

    /// To Postgres itself, as the owner.
    pub async fn past(proxy: &Proxy) -> Self {
        let config = proxy.scratch.database.config();
        let packet = startup(
            VERSION_3,
            &[
                ("user", config.get_user().unwrap()),
                ("database", config.get_dbname().unwrap()),
            ],
        );
        Self::log_in(
            ([127, 0, 0, 1], config.get_ports()[0]).into(),
            &packet,
            config.get_password().unwrap(),
        )
        .await
    }

    pub async fn log_in(address: SocketAddr, packet: &[u8], password: &[u8]) -> Self {
        let mut wire = Self::open(address).await;
        let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
        wire.send(packet).await;
        while let Some((kind, body)) = wire.read().await {
            match (kind, body.get(3)) {
                (b'R', Some(10)) => {
                    let length = (scram.message().len() as u32).to_be_bytes();
                    wire.send(&message(
                        b'p',
                        &[b"SCRAM-SHA-256\0", &length, scram.message()],
                    ))
                    .await;
                }
                (b'R', Some(11)) => {
                    wire.greeting.push(
                        String::from_utf8_lossy(&body)
                            .split_once(",s=")
                            .unwrap()
                            .1
                            .to_owned(),
                    );
                    scram.update(&body[4..]).unwrap();
                    wire.send(&message(b'p', &[scram.message()])).await;
                }
                (b'R', Some(12)) => scram.finish(&body[4..]).unwrap(),
                (b'R', _) => {}
                (b'K', _) => wire.key = body,
                (b'Z', _) => break,
                _ => wire.greeting.push(show(kind, &body)),
            }
        }
        wire
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).await.unwrap();
    }

    /// `None` once the other side has closed.
    pub async fn read(&mut self) -> Option<(u8, Vec<u8>)> {
        let read = async {
            let (kind, length) = (
                self.stream.read_u8().await.ok()?,
                self.stream.read_u32().await.ok()?,
            );
            let mut body = vec![0; length as usize - 4];
            self.stream
                .read_exact(&mut body)
                .await
                .ok()
                .map(|_| (kind, body))
        };
        tokio::time::timeout(Duration::from_secs(60), read)
            .await
            .expect("no reply")
    }

    /// The replies up to the first of kind `last`, or to the end.
    pub async fn until(&mut self, last: u8) -> Vec<String> {
        let mut replies = Vec::new();
        while let Some((kind, body)) = self.read().await {
            replies.push(show(kind, &body));
            if kind == last {
                break;
            }
        }
        replies
    }

    pub async fn ask(&mut self, messages: &[Vec<u8>]) -> Vec<String> {
        self.send(&messages.concat()).await;
        self.until(b'Z').await
    }

    /// Just the rows and errors.
    pub async fn results(&mut self, messages: &[Vec<u8>]) -> Vec<String> {
        self.ask(messages)
            .await
            .into_iter()
            .filter(|line| line.starts_with(['D', 'E']))
            .collect()
    }

    /// Returns once the cancel has been taken in.
    pub async fn cancel(&self) {
        self.cancel_with(&self.key).await;
    }

    pub async fn cancel_with(&self, key: &[u8]) {
        let mut other = Self::open(self.address).await;
        other
            .send(&message(0, &[&80_877_102u32.to_be_bytes(), key])[1..])
            .await;
        assert_eq!(other.read().await, None);
    }
}

/// Leaves out what may differ between servers: an error's wording, and a column's table.
fn show(kind: u8, body: &[u8]) -> String {
    let latin1 = |bytes: &[u8]| {
        bytes
            .iter()
            .map(|byte| char::from(*byte))
            .collect::<String>()
    };
    let (mut parts, mut rest) = (
        vec![char::from(kind).to_string()],
        body.get(2..).unwrap_or_default(),
    );
    match kind {
        b'E' | b'N' => parts.extend(
            body.split(|byte| *byte == 0)
                .find_map(|field| field.strip_prefix(b"C"))
                .map(latin1),
        ),
        b'T' => {
            while let Some(end) = rest.iter().position(|byte| *byte == 0) {
                parts.push(format!(
                    "{}:{}",
                    latin1(&rest[..end]),
                    hex::encode(&rest[end + 7..end + 19])
                ));
                rest = &rest[end + 19..];
            }
        }
        b'D' => {
            while let Some((length, after)) = rest.split_first_chunk() {
                let (cell, after) = after.split_at(i32::from_be_bytes(*length).max(0) as usize);
                parts.push(latin1(cell));
                rest = after;
            }
        }
        b't' | b'v' | b'G' | b'H' => parts.push(hex::encode(body)),
        b'A' => parts.push(latin1(&body[4..]).replace('\0', " ")),
        _ => parts.push(latin1(body).replace('\0', " ")),
    }
    parts.join(" ").trim_end().to_owned()
}
