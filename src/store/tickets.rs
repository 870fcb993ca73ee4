//! Login tickets. Only a hash of each is stored.

use std::time::Duration;

use tokio_postgres::types::Type;

use super::Store;
use crate::error::SqlError;

/// Beyond this many, a user's new ticket replaces the one that has gone unused for longest.
const MOST_FOR_EACH_USER: i64 = 1000;

/// Whose a ticket is. With the id, a later user of the same name inherits nothing.
#[derive(Clone)]
pub struct TicketHolder {
    pub name: String,
    pub id: String,
}

impl Store {
    pub async fn add_ticket(
        &self,
        hash: &[u8],
        holder: &TicketHolder,
        lifetime: Duration,
    ) -> Result<(), SqlError> {
        const SQL: &str = "
            WITH spare AS (
                DELETE FROM turnstile.tickets WHERE hash IN (
                    SELECT hash FROM turnstile.tickets
                    WHERE expires_at < now() OR hash IN (
                        SELECT hash FROM turnstile.tickets WHERE user_name = $2
                        ORDER BY expires_at DESC OFFSET $5::bigint - 1)
                    FOR UPDATE SKIP LOCKED))
            INSERT INTO turnstile.tickets (hash, user_name, user_id, expires_at)
            VALUES ($1, $2, $3, now() + make_interval(secs => $4))";
        let (TicketHolder { name, id }, seconds) = (holder, lifetime.as_secs_f64());
        self.run(async |client| {
            (client.execute(SQL, &[&hash, name, id, &seconds, &MOST_FOR_EACH_USER])).await?;
            Ok(())
        })
        .await
    }

    /// Finds a ticket that has not expired, and renews it if a hundredth of its life has passed.
    pub async fn use_ticket(
        &self,
        hash: &[u8],
        lifetime: Duration,
    ) -> Result<Option<TicketHolder>, SqlError> {
        const SQL: &str = "
            WITH renewed AS (
                UPDATE turnstile.tickets SET expires_at = now() + make_interval(secs => $2)
                WHERE hash = $1 AND expires_at > now()
                  AND expires_at < now() + make_interval(secs => $2 * 0.99))
            SELECT user_name, user_id FROM turnstile.tickets WHERE hash = $1 AND expires_at > now()";
        let seconds = lifetime.as_secs_f64();
        self.run(async |client| {
            let rows = client
                .query_typed(SQL, &[(&hash, Type::BYTEA), (&seconds, Type::FLOAT8)])
                .await?;
            let Some(row) = rows.first() else {
                return Ok(None);
            };
            Ok(Some(TicketHolder {
                name: row.try_get(0)?,
                id: row.try_get(1)?,
            }))
        })
        .await
    }

    pub async fn delete_ticket(&self, hash: &[u8]) -> Result<u64, SqlError> {
        const SQL: &str = "DELETE FROM turnstile.tickets WHERE hash = $1";
        self.run(async |client| Ok(client.execute(SQL, &[&hash]).await?))
            .await
    }

    /// Tells how many there were.
    pub async fn delete_tickets_of(&self, users: &[String]) -> Result<u64, SqlError> {
        const SQL: &str = "DELETE FROM turnstile.tickets WHERE user_name = ANY ($1)";
        self.run(async |client| Ok(client.execute(SQL, &[&users]).await?))
            .await
    }
}
