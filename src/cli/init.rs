//! `turnstile init`.

use anyhow::Context;

use super::{block_on, output};
use crate::database::Database;
use crate::store;

pub fn run(database: &Database) -> anyhow::Result<()> {
    let report = block_on(async {
        let mut client = store::connect(database).await?;
        (store::init(&mut client).await).context("cannot set up the schema turnstile")
    })?;
    output::print(report.join("\n"))
}
