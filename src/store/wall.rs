//! The second wall: a database role for secured traffic that can use only what the policy needs.
//!
//! Should the guard ever let a statement through by mistake, Postgres still keeps it out of the
//! schema `turnstile` and of unlisted tables.

use tokio_postgres::types::ToSql;
use tokio_postgres::{Row, Transaction};

use crate::error::{SqlError, SqlState};
use crate::quote;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wall {
    /// The role, with its grants in step.
    Role(String),
    /// Why there can be none.
    Missing(String),
}

/// What an operator is told of a [`Wall::Missing`].
pub fn warning(reason: &str) -> String {
    format!(
        "the second wall is missing, so only the guard keeps clients from unlisted tables \
         ({reason}); it needs a login with CREATEROLE that owns the tables"
    )
}

/// What secured statements may use. Relations are named in SQL, with their schemas.
#[derive(Debug, Default)]
pub struct Needs {
    pub listed: Vec<String>,
    pub read: Vec<String>,
    /// All the SQL and function names that the policy holds.
    pub sql: String,
}

/// Roles belong to the whole server, so the name holds the database's number. From Postgres 16
/// on, a role's creator is a member of it but may not yet switch to it.
const ROLE: &str = "
    SELECT name, r.oid IS NOT NULL AS exists,
           (r.rolcanlogin OR r.rolsuper OR r.rolcreaterole OR r.rolbypassrls) IS TRUE AS is_powerful,
           pg_has_role(r.oid, CASE WHEN current_setting('server_version_num')::int < 160000
                                   THEN 'MEMBER' ELSE 'SET' END) IS TRUE AS is_ours
    FROM pg_database d
    CROSS JOIN concat('turnstile_wall_', d.oid) name
    LEFT JOIN pg_roles r ON r.rolname = name
    WHERE d.datname = current_database()";

/// Makes the role and its grants fit `needs`, changing nothing if they do already.
/// The caller holds the store's [`lock`](super::lock).
pub async fn build(transaction: &mut Transaction<'_>, needs: &Needs) -> Result<Wall, SqlError> {
    let attempt = transaction.savepoint("wall").await?;
    let built = async {
        let role = ensure_role(&attempt).await?;
        ensure_grants(&attempt, &role, needs).await?;
        Ok::<_, SqlError>(role)
    };
    match built.await {
        Ok(role) => {
            attempt.commit().await?;
            Ok(Wall::Role(role))
        }
        Err(error) if error.code == SqlState::INSUFFICIENT_PRIVILEGE => {
            attempt.rollback().await?;
            Ok(Wall::Missing(error.message.clone()))
        }
        Err(error) => Err(error),
    }
}

async fn ensure_role(transaction: &Transaction<'_>) -> Result<String, SqlError> {
    let row = transaction.query_one(ROLE, &[]).await?;
    let name: String = row.try_get("name")?;
    let role = quote::identifier(&name);
    if row.try_get("is_powerful")? {
        return Err(SqlError::denied(format!(
            "the role {name} can log in or has special powers"
        )));
    }
    if !row.try_get::<_, bool>("exists")? {
        transaction
            .batch_execute(&format!("CREATE ROLE {role} NOLOGIN"))
            .await?;
    }
    if !row.try_get::<_, bool>("is_ours")? {
        transaction
            .batch_execute(&format!("GRANT {role} TO CURRENT_USER"))
            .await?;
    }
    Ok(name)
}

async fn ensure_grants(
    transaction: &Transaction<'_>,
    role: &str,
    needs: &Needs,
) -> Result<(), SqlError> {
    let changes = pending_changes(transaction, role, needs).await?;
    if changes.is_empty() {
        return Ok(());
    }
    let statements: Vec<&str> = changes.iter().map(|row| row.get("statement")).collect();
    transaction.batch_execute(&statements.join(";")).await?;
    // A grant that the login may not pass on is only a warning to Postgres.
    let left = pending_changes(transaction, role, needs).await?;
    match left
        .iter()
        .find(|row| row.get::<_, &str>("verb") == "GRANT")
    {
        Some(row) => {
            let object: &str = row.try_get("object")?;
            Err(SqlError::denied(format!(
                "the login may not grant the use of {object}"
            )))
        }
        None => Ok(()),
    }
}

async fn pending_changes(
    transaction: &Transaction<'_>,
    role: &str,
    needs: &Needs,
) -> Result<Vec<Row>, SqlError> {
    let parameters: [&(dyn ToSql + Sync); 4] = [&role, &needs.listed, &needs.read, &needs.sql];
    Ok(transaction
        .query(include_str!("wall.sql"), &parameters)
        .await?)
}
