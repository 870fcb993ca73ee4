//! Where the counters are, and what the SQL functions must know of the policy.

use tokio_postgres::{Client, Transaction};

use crate::error::SqlError;
use crate::policy::{Policy, SequenceMode};
use crate::quote;

/// The table of counters and its columns, each as SQL text, quoted as this database spells it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SequenceTable {
    /// The schema's name as a string constant.
    pub home: String,
    pub table: String,
    pub id: String,
    pub next_id: String,
    pub name: String,
    pub number: String,
}

impl SequenceTable {
    pub async fn find(client: &Client) -> Result<Option<Self>, SqlError> {
        let found = client
            .query_typed_opt("SELECT * FROM turnstile.sequence_table()", &[])
            .await?;
        Ok(found.map(|row| {
            let quoted = |column: &str| quote::identifier(row.get(column));
            Self {
                home: quote::literal(row.get("schema_name")),
                table: format!("{}.{}", quoted("schema_name"), quoted("table_name")),
                id: quoted("id_column"),
                next_id: quoted("next_column"),
                name: quoted("name_column"),
                number: quoted("number_column"),
            }
        }))
    }

    /// A subquery that shows the table under the usual names. Locking it locks the table's rows.
    pub fn rows(&self) -> String {
        let Self {
            table,
            id,
            next_id,
            name,
            number,
            ..
        } = self;
        format!(
            "(SELECT {id}::bigint AS id, {next_id}::bigint AS next_id, {name}::text AS name,
                     {number}::bigint AS number, pg_typeof({next_id}) AS counter_type
              FROM {table} WHERE {id} IS NOT NULL)"
        )
    }
}

/// Tells the SQL functions the policy's limit, and which schema's counters it means.
pub async fn record_settings(
    transaction: &Transaction<'_>,
    policy: &Policy,
) -> Result<(), SqlError> {
    let listed = policy.tables.keys().find_map(|key| {
        let (schema, table) = key.rsplit_once('.').unwrap_or(("", key));
        table.eq_ignore_ascii_case("sequence").then_some(schema)
    });
    let uncached: Vec<_> = (policy.sequences.modes.iter())
        .filter_map(|(name, mode)| (mode.value != SequenceMode::Cached).then_some(name))
        .collect();
    let record = "UPDATE turnstile.id_settings SET max_count = $1, uncached = $3, sequence_schema = coalesce(
            nullif($2::text, ''),
            (SELECT n.nspname FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
             WHERE c.relname IN ('sequence', 'Sequence', 'SEQUENCE') AND pg_table_is_visible(c.oid)
             ORDER BY c.oid LIMIT 1))";
    transaction
        .execute(record, &[&policy.sequences.max_count, &listed, &uncached])
        .await?;
    Ok(())
}
