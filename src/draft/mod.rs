//! A first policy for a database that we know nothing about.
//!
//! It errs on the closed side: no users, no rights, and nothing listed that looks like a secret.

mod guess;
mod render;
mod survey;

use tokio_postgres::Client;

use crate::error::SqlError;

/// The policy's text, with comments that say what was guessed.
pub async fn draft(client: &Client) -> Result<String, SqlError> {
    let relations = survey::relations(client).await?;
    let id_type = guess::id_type(&relations);
    Ok(render::policy(
        &guess::verdicts(&relations, id_type),
        id_type,
    ))
}
