//! SCRAM verifiers. A password itself never leaves this process.

use std::collections::HashMap;

use super::Store;
use crate::error::SqlError;

impl Store {
    pub async fn set_password(&self, user: &str, password: &str) -> Result<(), SqlError> {
        const SQL: &str = "INSERT INTO turnstile.passwords VALUES ($1, $2) ON CONFLICT (user_name) \
                           DO UPDATE SET verifier = excluded.verifier, changed_at = now()";
        let verifier = postgres_protocol::password::scram_sha_256(password.as_bytes());
        self.run(async |client| Ok(client.execute(SQL, &[&user, &verifier]).await?))
            .await?;
        Ok(())
    }

    /// Whether the user had one.
    pub async fn delete_password(&self, user: &str) -> Result<bool, SqlError> {
        const SQL: &str = "DELETE FROM turnstile.passwords WHERE user_name = $1";
        self.run(async |client| Ok(client.execute(SQL, &[&user]).await? > 0))
            .await
    }

    /// By user name.
    pub async fn verifiers(&self) -> Result<HashMap<String, String>, SqlError> {
        const SQL: &str = "SELECT user_name, verifier FROM turnstile.passwords";
        let rows = self.run(async |client| Ok(client.query(SQL, &[]).await?));
        (rows.await?.iter())
            .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
            .collect()
    }
}
