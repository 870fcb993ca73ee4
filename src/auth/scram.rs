//! The server's side of SCRAM-SHA-256, against the stored verifier.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pgwire::api::auth::sasl::scram::{
    SCRAM_ITERATIONS, ScramSecret, ScramServerAuth, ScramServerAuthWaitingForClientFinal,
};
use pgwire::error::PgWireError;
use ring::hmac;

use super::Identity;
use crate::error::{SqlError, SqlState};
use crate::live::Snapshot;
use crate::protocol::frame::violation;

const SALT_BYTES: usize = 16;

/// A login that waits for the client's proof.
pub struct Exchange {
    user: String,
    waiting: ScramServerAuthWaitingForClientFinal,
}

impl Exchange {
    /// Takes the client's first message, and gives the server's.
    pub fn begin(
        server: &ScramServerAuth,
        snapshot: &Snapshot,
        user: &str,
        first: &[u8],
    ) -> Result<(Self, String), SqlError> {
        let (answer, waiting) = server
            .on_client_first_message_with_secret(first, secret_of(snapshot, user))
            .map_err(malformed)?;
        Ok((
            Self {
                user: user.to_owned(),
                waiting,
            },
            answer,
        ))
    }

    /// Takes the client's proof, and gives the server's.
    pub fn finish(self, proof: &[u8]) -> Result<(Identity, String), SqlError> {
        match self.waiting.on_client_final_message(proof) {
            Ok(answer) => Ok((Identity(self.user), answer)),
            Err(PgWireError::InvalidPassword(_)) => {
                let message = format!("password authentication failed for user {:?}", self.user);
                Err(SqlError::new(SqlState::INVALID_PASSWORD, message))
            }
            Err(error) => Err(malformed(error)),
        }
    }
}

/// The library's own text may quote what the client sent, which could be a password.
fn malformed(error: PgWireError) -> SqlError {
    let is_binding = error
        .to_string()
        .to_ascii_lowercase()
        .contains("channel binding");
    violation(if is_binding {
        "SCRAM channel binding check failed"
    } else {
        "malformed SCRAM message"
    })
}

pub(super) fn secret_of(snapshot: &Snapshot, user: &str) -> ScramSecret {
    let stored = snapshot.verifier(user).and_then(read_verifier);
    stored.unwrap_or_else(|| decoy(&snapshot.login_secret, user))
}

fn read_verifier(verifier: &str) -> Option<ScramSecret> {
    let parts: Vec<_> = verifier
        .strip_prefix("SCRAM-SHA-256$")?
        .split(['$', ':'])
        .collect();
    let [iterations, salt, stored_key, server_key] = parts[..] else {
        return None;
    };
    let decode = |text| STANDARD.decode(text).ok();
    Some(ScramSecret::Verifier {
        iterations: iterations.parse().ok()?,
        salt: decode(salt)?,
        stored_key: decode(stored_key)?,
        server_key: decode(server_key)?,
    })
}

/// No password matches this, and its salt stays the same, so an unknown user looks like any other.
fn decoy(secret: &[u8], user: &str) -> ScramSecret {
    let salt = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), user.as_bytes());
    ScramSecret::Verifier {
        iterations: SCRAM_ITERATIONS,
        salt: salt.as_ref()[..SALT_BYTES].to_vec(),
        stored_key: rand::random::<[u8; 32]>().to_vec(),
        server_key: rand::random::<[u8; 32]>().to_vec(),
    }
}
