//! A client that takes ranges of ids through the proxy, and hands them out in its own process.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use crate::database::Database;
use crate::error::{SqlError, SqlState};
use crate::ids::stock::{Answer, Ask, Request, Sighting, Stock, Verdict};

const ONE: Request = Request {
    count: 1,
    with_room: false,
};
/// Longer than the proxy itself waits for a locked row, so that its own error comes first.
const TIME_LIMIT: Duration = Duration::from_secs(40);

/// Hands out ids from memory, and fetches the next range before the last runs out.
///
/// Ids are unique, but neither ordered nor gapless, whatever the counter's mode: those that are in
/// memory when the client is dropped are never used. Clones share one connection and its ranges.
///
/// ```no_run
/// # async fn example() -> Result<(), turnstile::SqlError> {
/// let ids = turnstile::IdClient::connect("postgres://anna:secret@localhost:6432/crm").await?;
/// let contact_id = ids.next_id("contact").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct IdClient(Arc<Shared>);

struct Shared {
    proxy: Database,
    connection: tokio::sync::Mutex<Option<Arc<Client>>>,
    stocks: Mutex<HashMap<String, Stock>>,
}

impl IdClient {
    /// Connects to a proxy, named by a URL or `key=value` string as libpq takes them.
    pub async fn connect(url: &str) -> Result<Self, SqlError> {
        let unusable = |error| {
            SqlError::new(
                SqlState::SQLCLIENT_UNABLE_TO_ESTABLISH_SQLCONNECTION,
                format!("{error:#}"),
            )
        };
        let shared = Shared {
            proxy: Database::parse(url).map_err(unusable)?,
            connection: tokio::sync::Mutex::default(),
            stocks: Mutex::default(),
        };
        shared.connection().await?;
        Ok(Self(Arc::new(shared)))
    }

    /// The next id of `counter`. It waits only when no range is in hand, and connects again if the
    /// connection was lost. Cancelling it leaves at most a gap.
    pub async fn next_id(&self, counter: &str) -> Result<i64, SqlError> {
        let receipt = {
            let mut stocks = self.0.stocks.lock();
            let stock = match stocks.get_mut(counter) {
                Some(stock) => stock,
                None => stocks
                    .entry(counter.to_owned())
                    .or_insert(Stock::new(counter, Sighting::default())),
            };
            let taken = stock
                .take(ONE)
                .ok_or_else(|| stock.wait(ONE, Instant::now()));
            if stock.start_refill() {
                tokio::spawn(Arc::clone(&self.0).refill(counter.to_owned()));
            }
            match taken {
                Ok(grant) => return Ok(grant.ids.start),
                Err(receipt) => receipt?,
            }
        };
        let stopped =
            |_| SqlError::new(SqlState::QUERY_CANCELED, "the client's runtime has stopped");
        Ok(receipt.await.map_err(stopped)??.ids.start)
    }
}

impl std::fmt::Debug for IdClient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("IdClient").field(&self.0.proxy).finish()
    }
}

impl Shared {
    async fn refill(self: Arc<Self>, counter: String) {
        while let Some(ask) = self.with_stock(&counter, |stock| stock.next_ask(Instant::now())) {
            let answer = self.answer(&counter, &ask).await;
            if let Some(pause) =
                self.with_stock(&counter, |stock| stock.hear(ask, answer, Instant::now()))
            {
                tokio::time::sleep(pause).await;
            }
        }
    }

    fn with_stock<T>(
        &self,
        counter: &str,
        work: impl FnOnce(&mut Stock) -> Option<T>,
    ) -> Option<T> {
        self.stocks.lock().get_mut(counter).and_then(work)
    }

    /// Asks for fewer and fewer while the range is past the policy's limit or the counter's end.
    async fn answer(&self, counter: &str, ask: &Ask) -> Answer {
        let mut count = ask.needed + ask.spare;
        let verdict = loop {
            let error = match self.take_range(counter, count).await {
                Ok(first) => break Verdict::Reserved(first..first + count),
                Err(error) => error,
            };
            match error.code.code() {
                "22023" | "2200H" if count > 1 => count /= 2,
                "2200H" => break Verdict::Short(0..0),
                "42704" => return Answer::Missing,
                _ => return Answer::Failed(error),
            }
        };
        Answer::Judged {
            verdict,
            rewound_at: None,
        }
    }

    async fn take_range(&self, counter: &str, count: i64) -> Result<i64, SqlError> {
        let connection = self.connection().await?;
        let arguments = [(&counter as _, Type::TEXT), (&count as _, Type::INT8)];
        let reply = connection.query_typed_one("SELECT turnstile.next_id($1, $2)", &arguments);
        let Ok(row) = tokio::time::timeout(TIME_LIMIT, reply).await else {
            *self.connection.lock().await = None;
            return Err(SqlError::new(
                SqlState::CONNECTION_FAILURE,
                "the proxy did not answer in time",
            ));
        };
        Ok(row?.try_get(0)?)
    }

    async fn connection(&self) -> Result<Arc<Client>, SqlError> {
        let mut connection = self.connection.lock().await;
        match &*connection {
            Some(client) if !client.is_closed() => Ok(Arc::clone(client)),
            _ => Ok(Arc::clone(
                connection.insert(Arc::new(self.proxy.connect().await?)),
            )),
        }
    }
}
