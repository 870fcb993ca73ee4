//! What an administrator does to counters: list them, start one, and move one past its table's keys.

use anyhow::{Context, bail, ensure};
use tokio_postgres::{Client, Row};

use super::SequenceTable;
use crate::quote;

/// A counter, and the table that it is named after.
#[derive(Debug)]
pub struct Described {
    pub id: i64,
    pub name: String,
    pub number: Option<i64>,
    pub next_id: Option<i64>,
    /// The highest value that `next_id` may reach.
    pub ceiling: i64,
    pub key: Option<Key>,
}

/// A table's key of one numeric column, as SQL text.
#[derive(Debug)]
pub struct Key {
    table: String,
    column: String,
}

/// A counter that would give out an id that is in use.
#[derive(Debug)]
pub struct Lag {
    pub next_id: Option<i64>,
    /// One past the highest id in use, which may be more than any counter can hold.
    pub first_free: i128,
}

pub struct Upkeep {
    client: Client,
    table: SequenceTable,
}

impl Key {
    /// From a row of `turnstile.counted_table`.
    fn of(row: &Row) -> Option<Self> {
        Some(Self {
            table: row.get::<_, Option<_>>("relation")?,
            column: quote::identifier(row.get::<_, Option<_>>("key_column")?),
        })
    }

    fn first_free(&self) -> String {
        let Self { table, column } = self;
        format!("(SELECT greatest(floor(max({column})::numeric), 0) + 1 FROM {table})")
    }
}

impl Upkeep {
    pub async fn open(client: Client) -> anyhow::Result<Self> {
        // Row security must fail the search for the highest key, not hide rows from it.
        client
            .batch_execute("SET row_security = off; SET lock_timeout = '30s'")
            .await?;
        let table = SequenceTable::find(&client).await?;
        let table = table.context("there is no table \"sequence\"; `turnstile init` creates it")?;
        Ok(Self { client, table })
    }

    pub async fn list(&self) -> anyhow::Result<Vec<Described>> {
        let (rows, home) = (self.table.rows(), &self.table.home);
        let list = format!(
            "SELECT id, coalesce(name, '') AS name, number, next_id, relation::text, key_column,
                    turnstile.id_ceiling(name, {home}, counter_type) AS ceiling
             FROM {rows} AS s, turnstile.counted_table(name, {home}) ORDER BY id"
        );
        let describe = |row: &Row| Described {
            id: row.get("id"),
            name: row.get("name"),
            number: row.get("number"),
            next_id: row.get("next_id"),
            ceiling: row.get("ceiling"),
            key: Key::of(row),
        };
        Ok(self
            .client
            .query(&list, &[])
            .await?
            .iter()
            .map(describe)
            .collect())
    }

    /// Starts a counter one past the highest key of `table`.
    pub async fn add(&self, table: &str, number: Option<i32>) -> anyhow::Result<Described> {
        let (name, key) = counted(&self.client, table, &self.table.home).await?;
        // Held until the connection closes, so that two of these cannot choose the same number.
        self.client
            .batch_execute("SELECT pg_advisory_lock(hashtext('turnstile sequence add'))")
            .await?;
        let is_its = |counter: &Described| {
            counter
                .key
                .as_ref()
                .is_some_and(|its| its.table == key.table)
        };
        if let Some(counter) = self.list().await?.into_iter().find(is_its) {
            bail!(
                "table \"{name}\" already has a counter, with id {}",
                counter.id
            );
        }
        let SequenceTable {
            table,
            id,
            next_id,
            name: name_column,
            number: number_column,
            ..
        } = &self.table;
        let insert = format!(
            "INSERT INTO {table} ({id}, {next_id}, {name_column}, {number_column})
             SELECT chosen + 10, {first_free}, $1::text, chosen
             FROM (SELECT coalesce($2::integer, 1 + greatest(0, max(number), max(id) - 10,
                              (SELECT max(counter) - 10 FROM turnstile.id_marks))) AS chosen
                   FROM {rows} AS s) AS choice",
            first_free = key.first_free(),
            rows = self.table.rows(),
        );
        let inserted = self.client.execute(&insert, &[&name, &number]).await;
        inserted.with_context(|| format!("cannot add a counter for \"{name}\""))?;
        self.list()
            .await?
            .into_iter()
            .find(is_its)
            .context("the new counter has gone")
    }

    /// Reads the counter and the keys at one moment, so that ids being taken meanwhile are no lag.
    pub async fn lag(&self, counter: &Described) -> anyhow::Result<Option<Lag>> {
        let compare = format!(
            "SELECT next_id, greatest({keys}, reserved)::text
             FROM {rows} AS s LEFT JOIN turnstile.id_marks ON counter = id WHERE id = $1",
            keys = counter
                .key
                .as_ref()
                .map_or("NULL".to_owned(), Key::first_free),
            rows = self.table.rows(),
        );
        let row = self.client.query_one(&compare, &[&counter.id]).await?;
        let (next_id, Some(first_free)): (Option<i64>, Option<&str>) = (row.get(0), row.get(1))
        else {
            return Ok(None);
        };
        let first_free = first_free
            .parse()
            .context("its table's highest key is no id")?;
        Ok((next_id.map(i128::from) < Some(first_free)).then_some(Lag {
            next_id,
            first_free,
        }))
    }

    /// Raises a counter, and tells the proxies to drop their blocks, which may hold ids in use.
    pub async fn fix(&self, counter: &Described, lag: &Lag) -> anyhow::Result<()> {
        ensure!(
            lag.first_free <= counter.ceiling.into(),
            "that is more than next_id can hold; change it to bigint"
        );
        let SequenceTable {
            table, id, next_id, ..
        } = &self.table;
        let raise = format!(
            "WITH raised AS (
                 UPDATE {table} SET {next_id} = greatest({next_id}, $2::bigint) WHERE {id} = $1::bigint
                 RETURNING turnstile.commit_durably())
             UPDATE turnstile.id_marks SET rewound_at = clock_timestamp() FROM raised WHERE counter = $1"
        );
        self.client
            .execute(&raise, &[&counter.id, &i64::try_from(lag.first_free)?])
            .await?;
        Ok(())
    }
}

/// The name that a counter for `table` takes, and the table's key. `home` is SQL text.
async fn counted(client: &Client, table: &str, home: &str) -> anyhow::Result<(String, Key)> {
    let find = format!(
        "SELECT relation::text, key_column,
                CASE WHEN (turnstile.counted_table(relname, {home})).relation = relation THEN relname::text
                     ELSE nspname || '.' || relname END AS name
         FROM turnstile.counted_table($1, {home})
         JOIN pg_class c ON c.oid = relation JOIN pg_namespace n ON n.oid = relnamespace"
    );
    let row = client.query_opt(&find, &[&table]).await?;
    let row = row.with_context(|| format!("there is no table \"{table}\""))?;
    let key = Key::of(&row)
        .with_context(|| format!("table \"{table}\" has no primary key of one numeric column"))?;
    Ok((row.get("name"), key))
}
