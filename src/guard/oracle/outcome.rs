//! Runs a statement, and records all that a client or a later reader could tell of it.

use tokio_postgres::{Client, SimpleQueryMessage};

use crate::error::SqlError;
use crate::guard::{CheckColumn, IdValues, Secured};
use crate::quote;

pub type Outcome = Result<Effect, SqlError>;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Effect {
    /// Each with its name, type and type modifier.
    pub columns: Vec<String>,
    /// In order of their text, since few statements fix an order.
    pub rows: Vec<Vec<Option<String>>>,
    pub count: u64,
    /// For a write: every row of every table afterwards.
    pub stored: Vec<String>,
}

pub async fn of_sql(client: &Client, sql: &str) -> Outcome {
    described(client, sql, sql).await
}

/// As the gateway would run it.
pub async fn of_secured(client: &Client, secured: &Secured) -> Outcome {
    let traits = secured.traits();
    for sql in &traits.before {
        client.batch_execute(sql).await?;
    }
    let mut effect = of_sql(client, &text(secured)).await?;
    for sql in &traits.after {
        client.batch_execute(sql).await?;
    }
    match traits.check_column {
        CheckColumn::None => {}
        CheckColumn::Only => (effect.columns, effect.rows) = Default::default(),
        CheckColumn::Appended => {
            effect.columns.pop();
            effect.rows.iter_mut().for_each(|row| _ = row.pop());
        }
    }
    Ok(effect)
}

/// With its values as parameters and a plan made without them, if it has that form.
pub async fn of_lifted(client: &Client, secured: &Secured) -> Option<Outcome> {
    let lifted = secured.lifted()?;
    let values: Vec<_> = lifted.values.map(quote::literal).collect();
    let values = if values.is_empty() {
        String::new()
    } else {
        format!("({})", values.join(", "))
    };
    let run = format!("PREPARE lifted AS {}; EXECUTE lifted {values}", lifted.sql);
    let outcome = described(client, lifted.sql, &run).await;
    _ = client.batch_execute("DEALLOCATE lifted").await;
    Some(outcome)
}

pub fn text(secured: &Secured) -> String {
    let mut sql = String::new();
    secured.write_sql(IdValues::Inline(&[]), &mut sql);
    sql
}

async fn described(client: &Client, sql: &str, run: &str) -> Outcome {
    let mut effect = Effect::default();
    for column in client.prepare(sql).await?.columns() {
        effect.columns.push(format!(
            "{} {} {}",
            column.name(),
            column.type_(),
            column.type_modifier()
        ));
    }
    for message in client.simple_query(run).await? {
        match message {
            SimpleQueryMessage::CommandComplete(count) => effect.count = count,
            SimpleQueryMessage::Row(row) => {
                effect.rows.push(
                    (0..row.len())
                        .map(|index| row.get(index).map(str::to_owned))
                        .collect(),
                );
            }
            _ => {}
        }
    }
    effect.rows.sort();
    Ok(effect)
}

/// Does a write as `role`, notes what it stored, and undoes it.
pub async fn of_write(
    client: &Client,
    role: &str,
    write: impl Future<Output = Outcome>,
) -> Outcome {
    const STORED: &str = "
        SELECT concat(tableoid::regclass, t) FROM deal t
        UNION ALL SELECT concat(tableoid::regclass, t) FROM firm t
        UNION ALL SELECT concat(tableoid::regclass, t) FROM shift t
        UNION ALL SELECT concat(tableoid::regclass, t) FROM \"Line Item\" t
        UNION ALL SELECT concat(tableoid::regclass, t) FROM part t
        UNION ALL SELECT concat(tableoid::regclass, t) FROM memo t ORDER BY 1";
    client
        .batch_execute(&format!("BEGIN; SET LOCAL ROLE {role}"))
        .await
        .unwrap();
    let mut outcome = write.await;
    if let Ok(effect) = &mut outcome {
        client.batch_execute("RESET ROLE").await.unwrap();
        let rows = client.query_typed(STORED, &[]).await.unwrap();
        effect.stored = rows.iter().map(|row| row.get(0)).collect();
    }
    client.batch_execute("ROLLBACK").await.unwrap();
    outcome
}

/// How `got` differs from `wanted`, if it does. The first word says in what way.
pub fn difference(got: &Outcome, wanted: &Outcome) -> Option<String> {
    let shown = |error: &SqlError| format!("{}: {error}", error.code.code());
    // A statement may break both a rule and a constraint, and then either error will do.
    let is_about_a_row = |error: &SqlError| {
        ["42501", "23", "21"]
            .iter()
            .any(|code| error.code.code().starts_with(code))
    };
    let (got, wanted) = match (got, wanted) {
        (Ok(got), Ok(wanted)) => (got, wanted),
        (Err(got), Err(wanted)) if got.code == wanted.code => return None,
        (Err(got), Err(wanted)) if is_about_a_row(got) && is_about_a_row(wanted) => return None,
        (Err(got), Err(wanted)) => {
            return Some(format!("{}, but wanted {}", shown(got), shown(wanted)));
        }
        (Err(got), Ok(_)) => return Some(format!("{}, but wanted success", shown(got))),
        (Ok(_), Err(wanted)) => return Some(format!("success, but wanted {}", shown(wanted))),
    };
    let only = |these: &Effect, those: &Effect| -> Vec<String> {
        these
            .stored
            .iter()
            .filter(|row| !those.stored.contains(row))
            .cloned()
            .collect()
    };
    if got.columns != wanted.columns {
        Some(format!(
            "columns {:?}, but wanted {:?}",
            got.columns, wanted.columns
        ))
    } else if got.stored != wanted.stored {
        Some(format!(
            "stored {:?}, but wanted {:?}",
            only(got, wanted),
            only(wanted, got)
        ))
    } else if got != wanted {
        Some(format!(
            "rows ({}) {:?}, but wanted ({}) {:?}",
            got.count, got.rows, wanted.count, wanted.rows
        ))
    } else {
        None
    }
}
