//! How the store's connections are made and when they are thrown away.

use deadpool::managed::{Manager, Metrics, Pool, PoolError, RecycleError, RecycleResult};
use tokio_postgres::Client;

use crate::database::Database;
use crate::error::{SqlError, SqlState};

/// One each for the snapshot, the audit log and two callers.
const SIZE: usize = 4;

/// Our SQL assumes the first, whatever the database's default is. Compiling a catalog query takes
/// Postgres seconds, and running it milliseconds.
const SESSION: &str = "SET default_transaction_isolation = 'read committed'; SET jit = off";

/// A command may wait for as long as its user likes, but a proxy may not.
const LIMITS: &str = "SET statement_timeout = '15s'; SET lock_timeout = '1s'; \
                      SET idle_in_transaction_session_timeout = '20s'";

/// A connection for Turnstile's own SQL, outside the pool.
pub async fn connect(database: &Database) -> Result<Client, SqlError> {
    let client = database.connect().await?;
    client.batch_execute(SESSION).await?;
    Ok(client)
}

pub struct Connector(pub Database);

pub fn new(database: Database) -> Result<Pool<Connector>, SqlError> {
    let pool = Pool::builder(Connector(database)).max_size(SIZE).build();
    pool.map_err(|error| SqlError::new(SqlState::INTERNAL_ERROR, error.to_string()))
}

impl Manager for Connector {
    type Type = Client;
    type Error = SqlError;

    async fn create(&self) -> Result<Client, SqlError> {
        let client = connect(&self.0).await?;
        client.batch_execute(LIMITS).await?;
        Ok(client)
    }

    async fn recycle(&self, client: &mut Client, _: &Metrics) -> RecycleResult<SqlError> {
        if client.is_closed() {
            return Err(RecycleError::message("the connection has closed"));
        }
        Ok(())
    }
}

pub fn error(error: PoolError<SqlError>) -> SqlError {
    match error {
        PoolError::Backend(error) => error,
        other => SqlError::new(SqlState::CONNECTION_FAILURE, other.to_string()),
    }
}

/// The link is broken or stalled, or leads to a server that is no longer the primary.
pub fn spoils_connection(error: &SqlError) -> bool {
    error.code.code().starts_with("08") || error.code == SqlState::READ_ONLY_SQL_TRANSACTION
}
