//! Turnstile is a Postgres proxy that shows each person only their own rows.

mod error;
mod quote;

pub use error::SqlError;
