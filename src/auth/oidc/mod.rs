//! OpenID Connect: the proxy checks tokens, and `turnstile login` fetches one.

mod bearer;
mod native;
mod web;

use anyhow::Context;
use openidconnect::IssuerUrl;
use openidconnect::core::{CoreJwsSigningAlgorithm as Algorithm, CoreProviderMetadata};

pub use bearer::Bearers;
pub use native::SignIn;
pub use web::{Web, is_loopback, private_url};

/// Never `none`, and never one with a shared secret.
const ALGORITHMS: [Algorithm; 9] = [
    Algorithm::RsaSsaPkcs1V15Sha256,
    Algorithm::RsaSsaPkcs1V15Sha384,
    Algorithm::RsaSsaPkcs1V15Sha512,
    Algorithm::RsaSsaPssSha256,
    Algorithm::RsaSsaPssSha384,
    Algorithm::RsaSsaPssSha512,
    Algorithm::EcdsaP256Sha256,
    Algorithm::EcdsaP384Sha384,
    Algorithm::EdDsa,
];

/// An identity provider, and what it knows Turnstile as.
#[derive(Clone)]
pub struct Provider {
    pub issuer: IssuerUrl,
    pub client_id: String,
    web: Web,
}

impl Provider {
    pub fn new(issuer: &str, client_id: &str) -> anyhow::Result<Self> {
        Ok(Self {
            web: Web::towards(&private_url(issuer)?)?,
            issuer: IssuerUrl::new(issuer.trim().to_owned())?,
            client_id: client_id.trim().to_owned(),
        })
    }

    /// Its endpoints and its present keys.
    async fn discover(&self) -> anyhow::Result<CoreProviderMetadata> {
        let metadata = CoreProviderMetadata::discover_async(self.issuer.clone(), &self.web).await;
        metadata.with_context(|| format!("cannot ask the identity provider {}", *self.issuer))
    }
}
