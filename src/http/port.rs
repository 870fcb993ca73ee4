//! Takes HTTP connections, plain or with TLS on the one port, and keeps them within limits.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::response::Response;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::{Api, Site, api, routes};
use crate::pipe::{Pipe, Socket, Stream};

const TLS_HANDSHAKE: u8 = 0x16;
const LARGEST_HEAD: usize = 64 * 1024;

/// The other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: SocketAddr,
    pub is_encrypted: bool,
}

struct Port {
    site: Arc<Site>,
    routes: TowerToHyperService<Router>,
}

/// Beyond the limit, further connections wait in the kernel's queue.
pub async fn serve(listener: std::net::TcpListener, site: Arc<Site>) -> anyhow::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let places = Arc::new(Semaphore::new(site.limits.connections));
    let routes = TowerToHyperService::new(routes(site.clone()));
    let port = Arc::new(Port { site, routes });
    loop {
        let place = places.clone().acquire_owned().await?;
        let accepted = listener.accept().await;
        match accepted.and_then(|(socket, address)| Ok((socket.into_std()?, address))) {
            Ok((socket, address)) => {
                // Beside the sessions, so that a lookup crosses no thread.
                let api = port.site.api.load_full();
                let runtime = api.map_or_else(Handle::current, |api| api.runtime.clone());
                let port = port.clone();
                runtime.spawn(async move {
                    _ = port.attend(socket, address).await;
                    drop(place);
                });
            }
            // Most likely there are no file descriptors left, and some will come free.
            Err(error) => {
                tracing::warn!(%error, "cannot accept an HTTP connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

impl Port {
    async fn attend(&self, socket: std::net::TcpStream, address: SocketAddr) -> io::Result<()> {
        let (socket, limits) = (TcpStream::from_std(socket)?, self.site.limits);
        let (mut stream, peer) = timeout(limits.header_time, self.open(socket, address)).await??;
        let has_asked = AtomicBool::new(false);
        let service = service_fn(|request| {
            has_asked.store(true, Relaxed);
            Box::pin(self.answer(peer, request))
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(limits.header_time)
            .max_buf_size(LARGEST_HEAD)
            .serve_connection(TokioIo::new(&mut stream), service);
        // Nothing else would end a client that does not read its reply.
        let stalled = async {
            loop {
                tokio::time::sleep(2 * limits.request_time + limits.header_time).await;
                if !has_asked.swap(false, Relaxed) {
                    break;
                }
            }
        };
        tokio::select! { _ = connection.without_shutdown() => {}, () = stalled => {} }
        Pipe::new(stream).close().await;
        Ok(())
    }

    async fn open(
        &self,
        socket: TcpStream,
        address: SocketAddr,
    ) -> io::Result<(Box<dyn Stream>, Peer)> {
        let mut first = [0];
        socket.peek(&mut first).await?;
        let tls = self.site.tls.as_ref().filter(|_| first == [TLS_HANDSHAKE]);
        let stream: Box<dyn Stream> = match tls {
            Some(tls) => Box::new(tls.https().accept(Socket::tcp(socket)?).await?),
            None => Box::new(Socket::tcp(socket)?),
        };
        let peer = Peer {
            address,
            is_encrypted: tls.is_some(),
        };
        Ok((stream, peer))
    }

    async fn answer(&self, peer: Peer, request: Request<Incoming>) -> Result<Response, Infallible> {
        if !Api::serves(request.uri().path()) {
            return self.routes.call(request).await;
        }
        Ok(match self.site.api().await {
            Some(api) => api.answer(peer, request).await,
            None => api::unavailable(),
        })
    }
}
