//! Checks a bearer token against the provider's keys, which may change at any time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chrono::Utc;
use openidconnect::core::{CoreIdToken, CoreIdTokenVerifier, CoreJsonWebKeySet};
use openidconnect::{
    ClaimsVerificationError, ClientId, JsonWebTokenType, Nonce, SignatureVerificationError,
};
use serde_json::Value;
use tokio::sync::{Mutex, Semaphore};

use super::{ALGORITHMS, Provider};
use crate::auth::memory::Memory;
use crate::auth::{Identity, refused};
use crate::error::{SqlError, SqlState};
use crate::live::Live;

const REMEMBERED_FOR: Duration = Duration::from_secs(30);
/// So long may a key outlive its withdrawal.
const KEYS_KEPT_FOR: Duration = Duration::from_secs(300);
/// Anyone can send a token with an unknown key, so fetches are spaced.
const BETWEEN_FETCHES: Duration = Duration::from_secs(1);
const CHECKS_AT_ONCE: usize = 2;
const CLOCK_SKEW_SECONDS: f64 = 60.0;
const TOKEN_TYPES: [&str; 3] = ["jwt", "jose", "at+jwt"];

pub struct Bearers {
    pub provider: Provider,
    /// The claim that holds the user's name.
    claim: String,
    live: Live,
    keys: parking_lot::Mutex<Option<Arc<Keys>>>,
    /// When the last fetch began, and when it ended.
    fetch: Mutex<Option<(Instant, Instant)>>,
    checking: Arc<Semaphore>,
    known: Memory<String>,
}

struct Keys {
    set: CoreJsonWebKeySet,
    fetched: Instant,
}

type Verdict = Result<(), ClaimsVerificationError>;

impl Bearers {
    pub fn new(provider: Provider, claim: String, live: Live) -> Self {
        Self {
            provider,
            claim,
            live,
            keys: Default::default(),
            fetch: Mutex::default(),
            checking: Arc::new(Semaphore::new(CHECKS_AT_ONCE)),
            known: Memory::default(),
        }
    }

    pub async fn check(&self, token: &str) -> Result<Identity, SqlError> {
        let mark = self.known.mark(&[token]);
        let name = match self.known.recall(mark) {
            Some(name) => name,
            None => {
                let (name, time_left) = Box::pin(self.verify(token)).await?;
                (self.known).keep(mark, name.clone(), time_left.min(REMEMBERED_FOR));
                name
            }
        };
        match self.live.current().user(&name) {
            Some(_) => Ok(Identity(name)),
            None => Err(refused(format!("the policy has no user {name:?}"))),
        }
    }

    async fn verify(&self, text: &str) -> Result<(String, Duration), SqlError> {
        let malformed = || refused("the bearer token is not a signed OpenID Connect token");
        let token: CoreIdToken = text.parse().map_err(|_| malformed())?;
        let keys = match self.fresh_keys() {
            Some(keys) => keys,
            None => self.fetch_keys().await?,
        };
        let mut verdict = self.judge(&token, &keys).await;
        if verdict.as_ref().is_err_and(may_be_a_new_key) {
            verdict = self.judge(&token, &*self.fetch_keys().await?).await;
        }
        verdict.map_err(|error| refused(format!("the bearer token is refused: {error}")))?;
        let claims = payload(text).ok_or_else(malformed)?;
        holder(&claims, &self.claim, Utc::now().timestamp() as f64)
    }

    /// Signature, algorithm, issuer, audience and expiry.
    async fn judge(&self, token: &CoreIdToken, keys: &Keys) -> Verdict {
        let client = ClientId::new(self.provider.client_id.clone());
        let issuer = self.provider.issuer.clone();
        let types = TOKEN_TYPES.map(|name| JsonWebTokenType::new(name.to_owned()).normalize());
        let verifier = CoreIdTokenVerifier::new_public_client(client, issuer, keys.set.clone())
            .set_allowed_algs(ALGORITHMS)
            .set_allowed_jose_types(types.into_iter().flatten());
        let (token, turn) = (token.clone(), self.checking.clone().acquire_owned().await);
        let verdict = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            // The nonce is between the provider and whoever asked for the token.
            (token.claims(&verifier, |_: Option<&Nonce>| Ok(()))).map(drop)
        });
        let unreadable = |_| Err(ClaimsVerificationError::Other("it cannot be read".into()));
        verdict.await.unwrap_or_else(unreadable)
    }

    fn fresh_keys(&self) -> Option<Arc<Keys>> {
        let keys = self.keys.lock().clone();
        keys.filter(|keys| keys.fetched.elapsed() < KEYS_KEPT_FOR)
    }

    /// Callers that wait together share one fetch.
    async fn fetch_keys(&self) -> Result<Arc<Keys>, SqlError> {
        let asked = Instant::now();
        let mut last = self.fetch.lock().await;
        if last.is_none_or(|(_, ended)| ended <= asked) {
            if let Some((began, _)) = *last {
                tokio::time::sleep_until((began + BETWEEN_FETCHES).into()).await;
            }
            let fetched = Instant::now();
            *last = Some((fetched, fetched));
            match self.provider.discover().await {
                Ok(metadata) => {
                    let set = metadata.jwks().clone();
                    *self.keys.lock() = Some(Arc::new(Keys { set, fetched }));
                }
                Err(error) => tracing::warn!("{error:#}"),
            }
            *last = Some((fetched, Instant::now()));
        }
        self.fresh_keys().ok_or_else(|| {
            let message = "the identity provider gave no keys; the proxy's log says why";
            SqlError::new(SqlState::CONNECTION_FAILURE, message)
        })
    }
}

fn may_be_a_new_key(error: &ClaimsVerificationError) -> bool {
    use SignatureVerificationError::{CryptoError, NoMatchingKey};
    matches!(
        error,
        ClaimsVerificationError::SignatureVerification(NoMatchingKey | CryptoError(_))
    )
}

fn payload(token: &str) -> Option<Value> {
    let bytes = URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?;
    serde_json::from_slice(&bytes).ok()
}

/// The user that verified claims name, and how long they hold.
fn holder(claims: &Value, claim: &str, now: f64) -> Result<(String, Duration), SqlError> {
    if (claims["nbf"].as_f64()).is_some_and(|start| start > now + CLOCK_SKEW_SECONDS) {
        return Err(refused("the bearer token is not valid yet"));
    }
    // With some providers anyone can claim any address.
    if claim == "email" && claims["email_verified"] != true {
        return Err(refused("the provider has not verified this email address"));
    }
    let name = claims[claim].as_str();
    let name = name.ok_or_else(|| refused(format!("the bearer token has no claim {claim:?}")))?;
    let seconds_left = claims["exp"].as_f64().unwrap_or_default() - now - 1.0;
    let time_left = Duration::try_from_secs_f64(seconds_left).unwrap_or_default();
    Ok((name.to_owned(), time_left))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_name_counts_only_when_the_provider_stands_behind_it() {
        let name = |claims, claim| holder(&claims, claim, 1000.0).ok().map(|found| found.0);
        let verified = json!({"email": "ida@x.example", "email_verified": true});
        assert_eq!(name(verified, "email").unwrap(), "ida@x.example");
        assert_eq!(name(json!({"email": "ida@x.example"}), "email"), None);
        assert_eq!(
            name(json!({"sub": "ida", "nbf": 1030}), "sub").unwrap(),
            "ida"
        );
        assert_eq!(name(json!({"sub": "ida", "nbf": 2000}), "sub"), None);
        assert_eq!(name(json!({"sub": ["ida"]}), "sub"), None);
    }
}
