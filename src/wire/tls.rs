//! The proxy's certificate, read again whenever its files change.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use arc_swap::ArcSwap;
use pgwire::api::auth::sasl::scram::ScramServerAuth;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::opening::Channel;
use crate::database::crypto_provider;
use crate::pipe::{Pipe, Socket};

const LOOK_EVERY: Duration = Duration::from_millis(500);
const PROTOCOL: &[u8] = b"postgresql";

pub struct Tls {
    certificate: PathBuf,
    key: PathBuf,
    current: ArcSwap<Credentials>,
}

struct Credentials {
    acceptor: TlsAcceptor,
    https: TlsAcceptor,
    scram: ScramServerAuth,
}

impl Tls {
    pub fn load(certificate: PathBuf, key: PathBuf) -> anyhow::Result<Arc<Self>> {
        let credentials = Credentials::new(&read(&certificate, &key)?).with_context(|| {
            format!(
                "cannot use {} with {}",
                certificate.display(),
                key.display()
            )
        })?;
        Ok(Arc::new(Self {
            certificate,
            key,
            current: ArcSwap::from_pointee(credentials),
        }))
    }

    /// While the files are half replaced or broken, the last good pair stays in use.
    pub async fn follow_files(self: Arc<Self>) {
        let mut seen = None;
        loop {
            let tls = self.clone();
            let files = tokio::task::spawn_blocking(move || read(&tls.certificate, &tls.key)).await;
            if let Ok(Ok(files)) = files
                && seen.as_ref() != Some(&files)
            {
                match Credentials::new(&files) {
                    Ok(credentials) => self.current.store(Arc::new(credentials)),
                    Err(error) => tracing::warn!("keeping the earlier certificate: {error:#}"),
                }
                seen = Some(files);
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    /// The same certificate, for the HTTP port.
    pub fn https(&self) -> TlsAcceptor {
        self.current.load().https.clone()
    }

    pub(super) async fn accept(&self, socket: Socket, is_direct: bool) -> io::Result<Channel> {
        let credentials = self.current.load_full();
        let stream = credentials.acceptor.accept(socket).await?;
        // Without a request first, only ALPN shows that the client meant to speak to Postgres.
        if is_direct && stream.get_ref().1.alpn_protocol() != Some(PROTOCOL) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Ok(Channel {
            pipe: Pipe::new(Box::new(stream)),
            is_encrypted: true,
            scram: credentials.scram.clone(),
        })
    }
}

fn read(certificate: &Path, key: &Path) -> anyhow::Result<[Vec<u8>; 2]> {
    let read = |path: &Path| {
        std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
    };
    Ok([read(certificate)?, read(key)?])
}

impl Credentials {
    fn new([certificate, key]: &[Vec<u8>; 2]) -> anyhow::Result<Self> {
        let chain = CertificateDer::pem_slice_iter(certificate).collect::<Result<Vec<_>, _>>()?;
        anyhow::ensure!(!chain.is_empty(), "there is no certificate in PEM form");
        let key = PrivateKeyDer::from_pem_slice(key)
            .ok()
            .context("there is no private key in PEM form")?;
        let mut config = ServerConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)?;
        let mut https = config.clone();
        https.alpn_protocols = vec![b"http/1.1".to_vec()];
        config.alpn_protocols = vec![PROTOCOL.to_vec()];
        let mut scram = ScramServerAuth::new();
        if let Err(error) = scram.configure_certificate(certificate) {
            tracing::warn!("this certificate allows no channel binding: {error}");
        }
        Ok(Self {
            acceptor: TlsAcceptor::from(Arc::new(config)),
            https: TlsAcceptor::from(Arc::new(https)),
            scram,
        })
    }
}
