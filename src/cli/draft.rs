//! `turnstile draft`.

use super::{block_on, output};
use crate::database::Database;
use crate::draft::draft;
use crate::store;

pub fn run(database: &Database) -> anyhow::Result<()> {
    output::print(block_on(async {
        Ok(draft(&store::connect(database).await?).await?)
    })?)
}
