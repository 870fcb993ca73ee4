//! CRMScript and SearchEngine, from `turnstile run` and inside the proxy.

mod changes;
mod command;
mod inside;
mod outputs;
mod queries;

use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio_postgres::{AsyncMessage, Client, NoTls};

use crate::support::{Outcome, Proxy, Setup, password};

/// Shipment 1 is loaded on a Monday at 09:30, and each next one 25 hours later.
const SETUP: Setup = Setup {
    sql: "ALTER TABLE shipment ADD loaded timestamp;
          UPDATE shipment SET loaded = timestamp '2031-01-05 08:30' + id * interval '25 hours';
          UPDATE shipment SET cargo = '50%_\\ <Flour>' WHERE id = 6;",
    tables: "",
    policy: r#"
        [dictionary.tables]
        freight = "shipment"
        [dictionary.fields]
        "shipment.buyer" = "customer_id"
        "customer.nameAndPort" = "name || '/' || port"
        "#,
    flags: &[],
    postgres: None,
};

/// A connection that keeps the notices it gets.
struct Listener {
    client: Client,
    notices: mpsc::Receiver<String>,
}

impl Listener {
    async fn new(proxy: &Proxy, user: &str) -> Self {
        let (client, mut connection) = proxy.config(user).connect(NoTls).await.unwrap();
        let (sender, notices) = mpsc::channel(10_000);
        tokio::spawn(async move {
            let mut messages = stream::poll_fn(|context| connection.poll_message(context));
            while let Some(Ok(message)) = messages.next().await {
                if let AsyncMessage::Notice(notice) = message
                    && notice.severity() == "NOTICE"
                {
                    _ = sender.try_send(notice.message().to_owned());
                }
            }
        });
        Self { client, notices }
    }

    /// The lines that the script prints.
    async fn run(&mut self, source: &str) -> Result<Vec<String>, tokio_postgres::Error> {
        let outcome = self
            .client
            .batch_execute(&format!("DO LANGUAGE crmscript $script${source}$script$"))
            .await;
        let lines = std::iter::from_fn(|| self.notices.try_recv().ok()).collect();
        outcome.map(|()| lines)
    }
}

/// Runs `calls` from the command line, with a `SearchEngine se` declared.
fn run(proxy: &Proxy, user: &str, calls: &str) -> Outcome {
    let path = proxy.write("case.crmscript", format!("SearchEngine se;\n{calls}"));
    let (address, name) = (proxy.address, proxy.scratch.database.name());
    let password = password(user).replace('\'', "%27").replace(' ', "%20");
    let url = format!("postgres://{user}:{password}@{address}/{name}");
    Outcome::of(
        crate::support::turnstile()
            .arg("run")
            .arg(path)
            .env("TURNSTILE_URL", url),
        "",
    )
}

/// What `calls` prints, which must be the same from the command line and inside the proxy.
async fn printed(proxy: &Proxy, user: &str, calls: &str) -> String {
    let outside = run(proxy, user, calls).success();
    let inside = Listener::new(proxy, user)
        .await
        .run(&format!("SearchEngine se;\n{calls}"))
        .await;
    let inside = inside.unwrap_or_else(|error| panic!("{calls}: {error:?}"));
    assert_eq!(inside, outside.lines().collect::<Vec<_>>(), "{calls}");
    inside.join("\n")
}

/// The result of `se` after `calls`, with `|` between cells and a space between rows.
async fn found(proxy: &Proxy, user: &str, calls: &str) -> String {
    let show = "String[] rows;
        for (se.execute(); !se.eof(); se.next()) {
          String[] cells;
          while (cells.length() < se.countColumns()) cells.pushBack(se.getField(cells.length()));
          rows.pushBack(cells.buildString('|'));
        }
        printLine(rows.buildString(' '));";
    printed(proxy, user, &format!("{calls}\n{show}")).await
}
