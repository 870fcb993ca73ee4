//! `turnstile apply`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::anyhow;
use tokio_postgres::Client;

use super::{block_on, output};
use crate::catalog::Catalog;
use crate::database::Database;
use crate::error::SqlError;
use crate::guard::Guard;
use crate::ids;
use crate::live::{Directory, wall_needs};
use crate::policy::{self, Policy, Problem};
use crate::script::Validator;
use crate::store::wall::{self, Wall};
use crate::store::{self, Store};
use crate::text_file;

/// A longer list of changes or mistakes is cut short.
const MOST_LINES: usize = 50;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  turnstile apply policy.toml --dry-run  See what would change
  turnstile apply policy.toml            Store it, and wait until every proxy follows")]
pub struct Options {
    /// The policy, in TOML
    file: PathBuf,
    /// Check it and show the changes, but store nothing
    #[arg(long)]
    dry_run: bool,
}

pub fn run(database: &Database, options: &Options) -> anyhow::Result<()> {
    let text = text_file::read(&options.file)?;
    let applied = apply(database, &options.file, &text, options.dry_run);
    output::print(block_on(applied)?)
}

/// Checks and stores `text`, which is what `file` holds, and says what changed.
pub async fn apply(
    database: &Database,
    file: &Path,
    text: &str,
    dry_run: bool,
) -> anyhow::Result<String> {
    let rejected = |problems: Vec<Problem>| rejection(file, text, &problems);
    let folder = file.parent().unwrap_or(Path::new(""));
    let read =
        |name: &str| text_file::read(folder.join(name)).map_err(|error| format!("{error:#}"));
    let source = policy::inline_scripts(text, read).map_err(rejected)?;
    let policy = Arc::new(Policy::parse(&source).map_err(rejected)?);

    let store = Store::open(database).await?;
    let mut client = store::connect(database).await?;
    let guard = check(&mut client, &policy).await?.map_err(rejected)?;

    let mut transaction = client.transaction().await?;
    store::lock(&transaction).await?;
    let current = store::current_policy(&transaction).await?;
    let changes = policy::changes(current.as_ref().map_or("", |old| &old.source), &source);
    let mut report = shortened(changes);
    if dry_run {
        report.push("The policy is valid. Nothing was stored.".to_owned());
        return Ok(report.join("\n"));
    }
    if let Wall::Missing(reason) =
        wall::build(&mut transaction, &wall_needs(&policy, &guard)).await?
    {
        output::warn(wall::warning(&reason));
    }
    ids::record_settings(&transaction, &policy).await?;
    report.push(match current.filter(|current| current.source == source) {
        Some(current) => format!("No change: version {} stays in force.", current.version),
        None => format!(
            "Stored as version {}.",
            store::save_policy(&transaction, &source).await?
        ),
    });
    transaction.commit().await?;
    wait_for_proxies(&store).await;
    Ok(report.join("\n"))
}

/// The change is stored whatever happens here.
pub async fn wait_for_proxies(store: &Store) {
    if let Ok(lagging @ 1..) = store.wait_for_proxies().await {
        output::warn(format!(
            "{lagging} of the running proxies did not take up the change in time"
        ));
    }
}

/// The outer error is the database's, and the inner one the policy's.
async fn check(
    client: &mut Client,
    policy: &Arc<Policy>,
) -> Result<Result<Guard, Vec<Problem>>, SqlError> {
    let catalog = Arc::new(Catalog::load(client).await?);
    let mut problems = Guard::check(policy, &catalog);
    problems.extend(Validator::check(policy));
    problems.extend(crate::http::check_images(policy, &catalog));
    let guard = Guard::new(policy.clone(), catalog);
    if problems.is_empty() {
        for (line, sql) in guard.probes() {
            if let Err(error) = client.prepare(&sql).await {
                problems.push(blame(line, "Postgres rejects this", error.into())?);
            }
        }
    }
    if let Some(query) = &policy.directory {
        match Directory::read(client, policy).await {
            Ok(directory) => (shortened(directory.skipped.into_iter().collect()).iter())
                .for_each(|reason| output::warn(format!("skipped in the directory: {reason}"))),
            Err(error) => problems.push(blame(query.line, "the directory's query fails", error)?),
        }
    }
    problems.sort_by_key(|problem| problem.line);
    problems.dedup();
    Ok(problems.is_empty().then_some(guard).ok_or(problems))
}

/// Lays an error at a line of the policy, unless the connection is at fault.
fn blame(line: usize, what: &str, error: SqlError) -> Result<Problem, SqlError> {
    if error.code.code().starts_with("08") {
        return Err(error);
    }
    let mut problem = Problem::new(line, format!("{what}: {error}"));
    problem.suggestion = error.hint.clone();
    Ok(problem)
}

fn rejection(file: &Path, text: &str, problems: &[Problem]) -> anyhow::Error {
    let describe = |problem: &Problem| {
        let Problem {
            line,
            message,
            suggestion,
        } = problem;
        let written = text
            .lines()
            .nth(line.saturating_sub(1))
            .unwrap_or_default()
            .trim();
        let written: String = written
            .chars()
            .filter(|c| !c.is_control())
            .take(160)
            .collect();
        let help = suggestion
            .as_ref()
            .map(|help| format!("\n    help: {help}"));
        format!(
            "{}:{line}: {message}\n    | {written}{}",
            file.display(),
            help.unwrap_or_default()
        )
    };
    let list = shortened(problems.iter().map(describe).collect());
    anyhow!("the policy was not stored\n{}", list.join("\n"))
}

fn shortened(mut lines: Vec<String>) -> Vec<String> {
    if lines.len() > MOST_LINES {
        let more = lines.split_off(MOST_LINES).len();
        lines.push(format!("… and {more} more"));
    }
    lines
}
