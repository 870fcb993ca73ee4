//! A relay on loopback that can lose the reply to a refill.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicUsize, Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// The cell that says how a refill ended, with its length. Postgres sends it after the commit.
const RESERVED: &[u8] = b"\0\0\0\x08reserved";

pub struct Relay {
    pub port: u16,
    target: AtomicU16,
    pub replies_to_lose: AtomicUsize,
}

impl Relay {
    pub async fn start(target: u16) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Arc::new(Self {
            port: listener.local_addr().unwrap().port(),
            target: target.into(),
            replies_to_lose: 0.into(),
        });
        let accepting = Arc::clone(&relay);
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(Arc::clone(&accepting).carry(client));
            }
        });
        relay
    }

    pub fn point_at(&self, target: u16) {
        self.target.store(target, SeqCst);
    }

    async fn carry(self: Arc<Self>, mut client: TcpStream) -> std::io::Result<()> {
        let mut server = TcpStream::connect(("127.0.0.1", self.target.load(SeqCst))).await?;
        let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
            (client.split(), server.split());
        let replies = async {
            let mut bytes = Vec::with_capacity(16_384);
            while from_server.read_buf(&mut bytes).await? > 0 && !self.loses(&bytes) {
                to_client.write_all(&bytes).await?;
                bytes.clear();
            }
            Ok(())
        };
        tokio::select! {
            ended = replies => ended,
            ended = tokio::io::copy(&mut from_client, &mut to_server) => ended.map(drop),
        }
    }

    fn loses(&self, reply: &[u8]) -> bool {
        reply
            .windows(RESERVED.len())
            .any(|window| window == RESERVED)
            && self
                .replies_to_lose
                .fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1))
                .is_ok()
    }
}
