//! What callers are told. `functions.sql` words the same failures in the same way.

use crate::error::{SqlError, SqlState};

pub fn no_such_counter(described: impl std::fmt::Display) -> SqlError {
    SqlError::new(
        SqlState::UNDEFINED_OBJECT,
        format!("there is no counter {described}"),
    )
    .with_hint("Start one with: turnstile sequence add TABLE")
}

pub fn bad_count(count: i64, most: i64) -> SqlError {
    let message = format!("the number of ids must be between 1 and {most}, not {count}");
    SqlError::new(SqlState::INVALID_PARAMETER_VALUE, message)
}

pub fn used_up(counter: &str, count: i64) -> SqlError {
    let message = format!("counter \"{counter}\" is used up: it cannot give {count} more");
    SqlError::new(SqlState::SEQUENCE_GENERATOR_LIMIT_EXCEEDED, message)
        .with_hint("Change the key and next_id to bigint.")
}

pub fn unset(counter: &str) -> SqlError {
    let message = format!("counter \"{counter}\" has no value: its next_id is NULL");
    SqlError::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, message)
        .with_hint("Set it with: turnstile sequence check --fix")
}

pub fn locked(counter: &str) -> SqlError {
    let message = format!("counter \"{counter}\" is locked by a transaction that has not ended");
    SqlError::new(SqlState::LOCK_NOT_AVAILABLE, message)
}

pub fn cannot_reserve(counter: &str, cause: &SqlError) -> SqlError {
    let message = format!("cannot reserve ids for counter \"{counter}\": {cause}");
    SqlError::new(code_for_caller(cause), message)
}

pub fn cannot_look(cause: &SqlError) -> SqlError {
    SqlError::new(
        code_for_caller(cause),
        format!("cannot read the counters: {cause}"),
    )
}

/// A code such as 08006 or 57P01 would tell a driver that its own connection has ended.
fn code_for_caller(cause: &SqlError) -> SqlState {
    match cause.code.code().get(..2) {
        Some("08" | "57") => SqlState::CANNOT_CONNECT_NOW,
        _ => cause.code.clone(),
    }
}

pub fn no_answer() -> SqlError {
    SqlError::new(
        SqlState::CONNECTION_FAILURE,
        "Postgres did not answer in time",
    )
}

pub fn stopping() -> SqlError {
    SqlError::new(SqlState::ADMIN_SHUTDOWN, "Turnstile is stopping")
}
