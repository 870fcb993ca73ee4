//! libpq's `sslmode`, in terms of rustls.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use super::conninfo::Settings;

/// The one choice of cryptography, for both sides of the proxy.
#[expect(
    deprecated,
    reason = "the provider that rustls prefers needs CMake and a long C build"
)]
pub fn crypto_provider() -> Arc<crypto::CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

/// Takes the TLS settings out, leaving an `sslmode` that the driver knows.
pub fn configure(settings: &mut Settings) -> anyhow::Result<Option<Arc<ClientConfig>>> {
    let [mode, root, certificate, key] =
        ["sslmode", "sslrootcert", "sslcert", "sslkey"].map(|key| settings.remove(key));
    let default = if root.as_deref() == Some("system") {
        "verify-full"
    } else {
        "prefer"
    };
    let mode = mode.as_deref().unwrap_or(default);
    let (driver_mode, checks_chain) = match mode {
        "disable" => ("disable", false),
        "allow" | "prefer" => ("prefer", false),
        "require" => ("require", root.is_some()),
        "verify-ca" | "verify-full" => ("require", true),
        _ => bail!("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"),
    };
    ensure!(
        !checks_chain
            || mode == "verify-full"
            || root.as_ref().is_some_and(|root| root != "system"),
        "anyone can get a certificate from the system's roots: use sslmode=verify-full, or name a file with sslrootcert"
    );
    let sends_name = settings.remove("sslsni").as_deref() != Some("0");
    settings.insert("sslmode".into(), driver_mode.into());
    if mode == "disable" {
        return Ok(None);
    }
    let provider = crypto_provider();
    let verifier = Verifier {
        roots: checks_chain.then(|| roots(root.as_deref())).transpose()?,
        checks_name: mode == "verify-full",
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match (certificate, key) {
        (None, None) => builder.with_no_client_auth(),
        (Some(certificate), Some(key)) => {
            let key = PrivateKeyDer::from_pem_file(&key)
                .with_context(|| format!("cannot read sslkey {key}"))?;
            builder.with_client_auth_cert(certificates(&certificate)?, key)?
        }
        _ => bail!("sslcert and sslkey must be given together"),
    };
    config.enable_sni = sends_name;
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(Some(Arc::new(config)))
}

fn roots(file: Option<&str>) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match file {
        None | Some("system") => rustls_native_certs::load_native_certs().certs,
        Some(file) => certificates(file)?,
    });
    ensure!(
        !roots.is_empty(),
        "found no root certificate; name a PEM file with sslrootcert"
    );
    Ok(roots)
}

fn certificates(file: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(file)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read certificates from {file}"))
}

/// Checks as much as the mode asks for. The weaker modes encrypt without knowing who answers.
#[derive(Debug)]
struct Verifier {
    roots: Option<RootCertStore>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(roots) = &self.roots {
            let parsed = ParsedCertificate::try_from(certificate)?;
            let all = self.algorithms.all;
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, all)?;
            if self.checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
