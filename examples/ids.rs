//! Takes a million ids through a proxy, with only a few trips to it.
//!
//! Start `turnstile demo`, and pass one of the URLs that it prints:
//!
//! ```sh
//! cargo run --release --example ids -- URL contact
//! ```

use std::time::Instant;

use anyhow::bail;
use turnstile::IdClient;

const COUNT: u32 = 1_000_000;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [url, counter] = &arguments[..] else {
        bail!("usage: ids URL COUNTER");
    };
    let ids = IdClient::connect(url).await?;

    let started = Instant::now();
    let first = ids.next_id(counter).await?;
    let mut last = first;
    for _ in 1..COUNT {
        last = ids.next_id(counter).await?;
    }
    println!(
        "{COUNT} ids, from {first} to {last}, in {:.0?}",
        started.elapsed()
    );
    Ok(())
}
