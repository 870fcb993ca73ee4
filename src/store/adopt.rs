//! Finds the application's tables `sequence` and `registry`, or creates them.

use tokio_postgres::Transaction;

use crate::error::SqlError;
use crate::quote;

struct Wanted {
    name: &'static str,
    /// Gives the schema and name of the table to adopt, if there is one.
    find: &'static str,
    columns: &'static str,
    first_row: Option<&'static str>,
    needed_for: &'static str,
}

const SEQUENCE: Wanted = Wanted {
    name: "sequence",
    find: "SELECT schema_name, table_name FROM turnstile.sequence_table()",
    columns: "id integer PRIMARY KEY, next_id bigint NOT NULL, \
              tablename varchar(255) NOT NULL UNIQUE, tablenumber integer NOT NULL UNIQUE",
    first_row: None,
    needed_for: "ids",
};

const REGISTRY: Wanted = Wanted {
    name: "registry",
    find: "SELECT schema_name, table_name FROM turnstile.registries(), turnstile.state \
           WHERE schema_name = registry_schema OR has_schema_privilege(schema_name, 'USAGE') \
           ORDER BY schema_name IS DISTINCT FROM registry_schema, \
                    array_position(current_schemas(false), schema_name) LIMIT 1",
    columns: "id integer PRIMARY KEY, reg_id integer NOT NULL UNIQUE, \
              name varchar(255), value varchar(255)",
    first_row: Some("1, 235, 'Allow bypass', '0'"),
    needed_for: "bypass",
};

/// The first schema on the search path that takes a new table of this name. A login named
/// `turnstile` has our own schema there, which is no place for the application's tables.
const HOME: &str = "
    SELECT schema FROM unnest(current_schemas(false)) schema
    WHERE schema <> 'turnstile' AND has_schema_privilege(schema, 'CREATE') AND NOT EXISTS (
        SELECT FROM pg_class WHERE lower(relname) = $1 AND pg_table_is_visible(oid))
    LIMIT 1";

/// One line of report for each table.
pub async fn application_tables(transaction: &Transaction<'_>) -> Result<[String; 2], SqlError> {
    let report = [
        adopt(transaction, &SEQUENCE).await?,
        adopt(transaction, &REGISTRY).await?,
    ];
    let remember = format!(
        "UPDATE turnstile.state SET registry_schema = (SELECT schema_name FROM ({}) found)",
        REGISTRY.find
    );
    transaction.batch_execute(&remember).await?;
    Ok(report)
}

async fn adopt(transaction: &Transaction<'_>, wanted: &Wanted) -> Result<String, SqlError> {
    let Wanted {
        name,
        columns,
        needed_for,
        ..
    } = wanted;
    if let Some(row) = transaction.query_opt(wanted.find, &[]).await? {
        let (schema, table): (&str, &str) = (row.try_get(0)?, row.try_get(1)?);
        return Ok(format!(
            "Using the table {schema}.{table} for {needed_for}."
        ));
    }
    let Some(home) = transaction.query_opt(HOME, &[name]).await? else {
        return Ok(format!(
            "No table for {needed_for}: the name {name} is taken, or this login may not create \
             tables. To use {needed_for}, run this in any schema, then init again: \
             CREATE TABLE {name} ({columns})"
        ));
    };
    let schema: &str = home.try_get(0)?;
    let table = format!("{}.{name}", quote::identifier(schema));
    transaction
        .batch_execute(&format!("CREATE TABLE {table} ({columns})"))
        .await?;
    if let Some(row) = wanted.first_row {
        transaction
            .batch_execute(&format!("INSERT INTO {table} VALUES ({row})"))
            .await?;
    }
    Ok(format!(
        "Created the table {schema}.{name} for {needed_for}."
    ))
}
