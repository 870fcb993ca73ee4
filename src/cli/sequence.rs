//! `turnstile sequence`: shows, starts and checks the counters.

use anyhow::{Context, ensure};

use super::output;
use crate::database::Database;
use crate::ids::upkeep::{Described, Lag, Upkeep};
use crate::policy::{Policy, Sequences};
use crate::store::{self, Store};

const NO_COUNTERS: &str = "There are no counters. Start one with `turnstile sequence add TABLE`.";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show each counter, its mode and how much of its range is used
    List,
    /// Start a counter one past a table's highest key
    Add {
        /// The table's name, or `schema.table`
        table: String,
        /// The table's number, which makes the counter's id 10 more [default: the next free one]
        #[arg(long, value_parser = clap::value_parser!(i32).range(0..=i64::from(i32::MAX) - 10))]
        number: Option<i32>,
    },
    /// Find counters that lag behind their table's keys
    Check {
        /// Move them past the highest key
        #[arg(long)]
        fix: bool,
    },
}

pub async fn run(database: Database, command: Command) -> anyhow::Result<()> {
    Store::open(&database).await?;
    let upkeep = Upkeep::open(database.connect().await?).await?;
    match command {
        Command::List => list(&upkeep.list().await?, &modes(&database).await?),
        Command::Add { table, number } => add(&upkeep, &table, number).await,
        Command::Check { fix } => check(&upkeep, fix).await,
    }
}

async fn modes(database: &Database) -> anyhow::Result<Sequences> {
    let Some(stored) = store::current_policy(&database.connect().await?).await? else {
        return Ok(Sequences::default());
    };
    let policy = Policy::parse(&stored.source).ok();
    Ok(policy
        .context("the stored policy cannot be read; apply it again")?
        .sequences)
}

fn list(counters: &[Described], modes: &Sequences) -> anyhow::Result<()> {
    if counters.is_empty() {
        return output::print(NO_COUNTERS);
    }
    let names = counters.iter().map(|counter| counter.name.chars().count());
    let width = names.fold("counter".len(), usize::max);
    let line = |[name, mode, id, number, next_id, used]: [&str; 6]| {
        output::print(format_args!(
            "{name:width$}  {mode:7}  {id:>6}  {number:>6}  {next_id:>19}  {used:>6}"
        ))
    };
    line(["counter", "mode", "id", "number", "next id", "used"])?;
    for counter in counters {
        let share = counter.next_id.unwrap_or(0).max(0) as f64 / counter.ceiling as f64;
        line([
            &counter.name,
            modes.mode(&counter.name).name(),
            &counter.id.to_string(),
            &shown(counter.number),
            &shown(counter.next_id),
            &format!("{:.1}%", share.min(1.0) * 100.0),
        ])?;
    }
    Ok(())
}

async fn add(upkeep: &Upkeep, table: &str, number: Option<i32>) -> anyhow::Result<()> {
    let Described {
        name, id, next_id, ..
    } = upkeep.add(table, number).await?;
    output::print(format_args!(
        "Counter \"{name}\" has id {id} and starts at {}.",
        shown(next_id)
    ))
}

/// Goes through all the counters, whatever is wrong with some of them.
async fn check(upkeep: &Upkeep, fix: bool) -> anyhow::Result<()> {
    let counters = upkeep.list().await?;
    let mut faults = 0;
    for counter in &counters {
        let finding = check_one(upkeep, counter, fix)
            .await
            .unwrap_or_else(|error| {
                faults += 1;
                Some(format!("{error:#}"))
            });
        if let Some(finding) = finding {
            output::print(format_args!("{}: {finding}", counter.name))?;
        }
    }
    let advice = if fix {
        ""
    } else {
        "; `turnstile sequence check --fix` moves those that lag"
    };
    ensure!(
        faults == 0,
        "{faults} of {} counters are not safe to use{advice}",
        counters.len()
    );
    output::print("No counter lags behind its table.")
}

/// Anything worth saying about a counter that is, or has been made, safe.
async fn check_one(
    upkeep: &Upkeep,
    counter: &Described,
    fix: bool,
) -> anyhow::Result<Option<String>> {
    let Some(lag) = upkeep.lag(counter).await? else {
        let unchecked = "not checked, as no table of that name has a key of one numeric column";
        return Ok(counter.key.is_none().then(|| unchecked.to_owned()));
    };
    let Lag {
        next_id,
        first_free,
    } = lag;
    let finding = format!(
        "next_id is {}, but ids up to {} are in use",
        shown(next_id),
        first_free - 1
    );
    ensure!(fix, finding);
    upkeep
        .fix(counter, &lag)
        .await
        .with_context(|| finding.clone())?;
    Ok(Some(format!("{finding}; moved to {first_free}")))
}

fn shown(value: Option<i64>) -> String {
    value.map_or_else(|| "NULL".to_owned(), |value| value.to_string())
}
