//! Statements about transactions, cursors and notifications, which name no table.

use crate::error::SqlError;
use crate::guard::command::{Kind, Traits};
use crate::guard::scan::{Class, Reader};
use crate::guard::template::Slot;
use crate::quote;

/// Reads a statement that starts or ends a transaction or a savepoint, if that is next.
pub fn transaction(reader: &mut Reader<'_>) -> Result<Option<(Kind, String)>, SqlError> {
    let verbs = [
        "begin",
        "start transaction",
        "commit",
        "end",
        "rollback",
        "abort",
        "savepoint",
        "release",
    ];
    if reader.is_any(&["commit prepared", "rollback prepared"]) {
        return Ok(None);
    }
    let Some(verb) = reader.eat_any(&verbs) else {
        return Ok(None);
    };
    if !matches!(verb, "start transaction" | "savepoint" | "release") {
        reader.eat_any(&["work", "transaction"]);
    }
    Ok(Some(match verb {
        "begin" | "start transaction" => {
            let tag = if verb == "begin" {
                "BEGIN"
            } else {
                "START TRANSACTION"
            };
            let modes = transaction_modes(reader)?;
            (
                Kind::Begin {
                    plain: modes.is_empty(),
                    tag,
                },
                format!("{tag}{modes}"),
            )
        }
        "savepoint" | "release" => savepoint(verb, reader)?,
        "rollback" if reader.eat("to") => savepoint("rollback to", reader)?,
        _ => {
            let chain = reader.eat_any(&["and chain", "and no chain"]) == Some("and chain");
            let (kind, sql) = match verb {
                "commit" | "end" => (Kind::Commit { chain }, "COMMIT"),
                _ => (Kind::Rollback { chain }, "ROLLBACK"),
            };
            (
                kind,
                format!("{sql}{}", if chain { " AND CHAIN" } else { "" }),
            )
        }
    }))
}

fn savepoint(verb: &str, reader: &mut Reader<'_>) -> Result<(Kind, String), SqlError> {
    if verb != "savepoint" && reader.remaining() > 1 {
        reader.expect("savepoint")?;
    }
    let name = quote::identifier(&reader.name()?);
    Ok((Kind::Savepoint, format!("{} {name}", verb.to_uppercase())))
}

/// The rest of the statement, with a space before each mode.
pub fn transaction_modes(reader: &mut Reader<'_>) -> Result<String, SqlError> {
    const MODES: [&str; 8] = [
        "isolation level serializable",
        "isolation level repeatable read",
        "isolation level read committed",
        "isolation level read uncommitted",
        "read only",
        "read write",
        "deferrable",
        "not deferrable",
    ];
    let mut sql = String::new();
    while reader.remaining() > 0 {
        if !sql.is_empty() {
            reader.eat(",");
        }
        sql = sql + " " + &reader.expect_any(&MODES)?.to_uppercase();
    }
    Ok(sql)
}

/// Reads `FETCH`, `MOVE`, `CLOSE`, `LISTEN`, `UNLISTEN`, `NOTIFY` or `DISCARD`, if that is next.
pub fn session(reader: &mut Reader<'_>, traits: &mut Traits) -> Result<Option<String>, SqlError> {
    let verbs = [
        "fetch", "move", "close", "listen", "unlisten", "notify", "discard",
    ];
    let Some(verb) = reader.eat_any(&verbs) else {
        return Ok(None);
    };
    traits.session_state = matches!(verb, "close" | "listen" | "unlisten");
    let rest = match verb {
        "fetch" | "move" => format!("{} FROM {}", direction(reader)?, name(reader)?),
        "close" if reader.eat("all") => "ALL".to_owned(),
        "unlisten" if reader.eat("*") => "*".to_owned(),
        "discard" => reader
            .expect_any(&["plans", "sequences", "temp", "temporary"])?
            .to_uppercase(),
        "notify" if reader.remaining() > 1 => {
            let channel = name(reader)?;
            reader.expect(",")?;
            let payload = reader
                .literal(&[Class::Text])
                .ok_or_else(|| reader.unexpected())?;
            format!("{channel}, {}", Slot::Literal(payload))
        }
        _ => name(reader)?,
    };
    Ok(Some(format!("{} {rest}", verb.to_uppercase())))
}

fn name(reader: &mut Reader<'_>) -> Result<String, SqlError> {
    Ok(quote::identifier(&reader.name()?))
}

fn direction(reader: &mut Reader<'_>) -> Result<String, SqlError> {
    const WORDS: [&str; 11] = [
        "next",
        "prior",
        "first",
        "last",
        "absolute",
        "relative",
        "all",
        "forward all",
        "forward",
        "backward all",
        "backward",
    ];
    if reader.remaining() == 1 {
        return Ok(String::new());
    }
    let word = reader.eat_any(&WORDS).unwrap_or_default().to_uppercase();
    let count = signed_number(reader)?.unwrap_or_default();
    reader.eat_any(&["from", "in"]);
    Ok(format!("{word} {count}"))
}

pub fn signed_number(reader: &mut Reader<'_>) -> Result<Option<String>, SqlError> {
    let sign = reader.eat_any(&["-", "+"]);
    match reader.literal(&[Class::Int4, Class::Int8, Class::Numeric, Class::OtherNumber]) {
        Some(slot) => Ok(Some(format!(
            "{}{}",
            sign.unwrap_or_default(),
            Slot::Literal(slot)
        ))),
        None if sign.is_some() => Err(reader.unexpected()),
        None => Ok(None),
    }
}
