//! `turnstile draft`.

use super::{block_on, output};
use crate::database::Database;
use crate::draft::draft;

pub fn run(database: &Database) -> anyhow::Result<()> {
    output::print(block_on(async {
        Ok(draft(&database.connect().await?).await?)
    })?)
}
