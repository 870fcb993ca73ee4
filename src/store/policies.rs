//! The policy in force, and those before it.

use tokio_postgres::{GenericClient, Transaction};

use crate::error::SqlError;

/// How many versions are kept, for going back.
const HISTORY: i64 = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredPolicy {
    pub version: i64,
    pub source: String,
}

/// Until the transaction ends, nobody else stores a policy or changes the wall's grants.
pub async fn lock(transaction: &Transaction<'_>) -> Result<(), SqlError> {
    let sql = "LOCK turnstile.policies IN SHARE ROW EXCLUSIVE MODE";
    Ok(transaction.batch_execute(sql).await?)
}

pub async fn current_policy(client: &impl GenericClient) -> Result<Option<StoredPolicy>, SqlError> {
    let sql = "SELECT version, source FROM turnstile.policies ORDER BY version DESC LIMIT 1";
    let Some(row) = client.query_opt(sql, &[]).await? else {
        return Ok(None);
    };
    Ok(Some(StoredPolicy {
        version: row.try_get(0)?,
        source: row.try_get(1)?,
    }))
}

/// Gives the new version. The caller holds the [`lock`].
pub async fn save_policy(transaction: &Transaction<'_>, source: &str) -> Result<i64, SqlError> {
    let insert = "INSERT INTO turnstile.policies (version, source) \
                  SELECT coalesce(max(version), 0) + 1, $1 FROM turnstile.policies RETURNING version";
    let version: i64 = transaction
        .query_one(insert, &[&source])
        .await?
        .try_get(0)?;
    let forget = "DELETE FROM turnstile.policies WHERE version <= $1";
    transaction.execute(forget, &[&(version - HISTORY)]).await?;
    Ok(version)
}
