//! `turnstile run`.

use std::io::{self, BufWriter, IsTerminal, Stdout, Write};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread;

use anyhow::{Context, anyhow};
use futures_util::TryStreamExt;
use tokio::runtime::{self, Runtime};
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::database::Database;
use crate::error::{SqlError, SqlState};
use crate::script::{Host, Limits, Rows, STACK_BYTES, Script, Source};
use crate::search::Dictionary;
use crate::text_file;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  turnstile run --url postgres://ida:secret@localhost:6432/shop report.crmscript"
)]
pub struct Options {
    /// The script
    file: PathBuf,

    /// The proxy and the user, as a libpq URL; used only if the script queries
    #[arg(
        long,
        value_name = "URL",
        env = "TURNSTILE_URL",
        hide_env_values = true
    )]
    url: Option<String>,

    /// A value for getCgiVariable; may be repeated
    #[arg(long = "variable", value_name = "NAME=VALUE", value_parser = name_and_value)]
    variables: Vec<(String, String)>,
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("it has no =")?;
    Ok((name.to_owned(), value.to_owned()))
}

pub fn run(options: Options) -> anyhow::Result<()> {
    let thread = thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(|| compile_and_run(options))?;
    thread
        .join()
        .map_err(|_| anyhow!("the interpreter failed"))?
}

fn compile_and_run(options: Options) -> anyhow::Result<()> {
    let script = Script::compile(read(&options.file)?, &include)?;
    let mut host = Terminal {
        options,
        output: BufWriter::new(io::stdout()),
        is_watched: io::stdout().is_terminal(),
        reader_has_gone: false,
        connection: None,
        dictionary: None,
    };
    let outcome = script.run(&mut host, Limits::local(), &AtomicBool::new(false));
    let flushed = host.write(Write::flush);
    if host.reader_has_gone {
        return Ok(());
    }
    outcome?;
    Ok(flushed?)
}

fn read(path: &Path) -> anyhow::Result<Source> {
    Ok(Source::new(
        path.display().to_string(),
        &text_file::read(path)?,
    ))
}

/// Beside the including file, with or without `.crmscript`.
fn include(from: &Source, name: &str) -> Result<Source, String> {
    let folder = Path::new(&from.name).parent().unwrap_or(Path::new(""));
    let paths = [folder.join(name), folder.join(format!("{name}.crmscript"))];
    let path = paths.iter().find(|path| path.is_file());
    let path = path.with_context(|| {
        format!(
            "there is no file {} or {}",
            paths[0].display(),
            paths[1].display()
        )
    });
    path.and_then(|path| read(path))
        .map_err(|error| format!("{error:#}"))
}

struct Terminal {
    options: Options,
    output: BufWriter<Stdout>,
    is_watched: bool,
    /// As `head` does. The script stops, but has not failed.
    reader_has_gone: bool,
    connection: Option<(Runtime, Client)>,
    dictionary: Option<Arc<Dictionary>>,
}

impl Terminal {
    fn write(
        &mut self,
        write: impl FnOnce(&mut BufWriter<Stdout>) -> io::Result<()>,
    ) -> Result<(), SqlError> {
        write(&mut self.output).map_err(|error| {
            self.reader_has_gone = error.kind() == io::ErrorKind::BrokenPipe;
            SqlError::new(SqlState::IO_ERROR, format!("cannot print: {error}"))
        })
    }

    fn connection(&mut self) -> Result<&(Runtime, Client), SqlError> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            // Class 08, which a script cannot catch.
            None => connect(self.options.url.as_deref()).map_err(|error| {
                SqlError::new(SqlState::CONNECTION_FAILURE, format!("{error:#}"))
            })?,
        };
        Ok(self.connection.insert(connection))
    }
}

fn connect(url: Option<&str>) -> anyhow::Result<(Runtime, Client)> {
    let url = url.filter(|url| !url.trim().is_empty());
    let url =
        url.context("this script needs the database; name the proxy with --url or TURNSTILE_URL")?;
    let runtime = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let client = runtime.block_on(Database::parse(url)?.connect())?;
    Ok((runtime, client))
}

async fn collect(client: &Client, sql: &str) -> Result<Rows, SqlError> {
    let (mut rows, mut size) = (Vec::new(), 0);
    let mut messages = pin!(client.simple_query_raw(sql).await?);
    while let Some(message) = messages.try_next().await? {
        let SimpleQueryMessage::Row(row) = message else {
            continue;
        };
        let cells =
            (0..row.len()).map(|index| row.try_get(index).map(|cell| cell.map(str::to_owned)));
        let cells = cells.collect::<Result<Vec<_>, _>>()?;
        size += Rows::size_of(&cells);
        if size > Limits::local().memory {
            return Err(SqlError::limit(
                "the result is too large for a script's memory",
            ));
        }
        rows.push(cells);
    }
    Ok(Rows { rows })
}

impl Host for Terminal {
    fn print(&mut self, text: &str) -> Result<(), SqlError> {
        self.write(|output| output.write_all(text.as_bytes()))?;
        if self.is_watched {
            self.write(Write::flush)
        } else {
            Ok(())
        }
    }

    fn query(&mut self, sql: &str) -> Result<Rows, SqlError> {
        // What a script has said it did must be out before it does more.
        self.write(Write::flush)?;
        let (runtime, client) = self.connection()?;
        runtime.block_on(collect(client, sql))
    }

    fn dictionary(&mut self) -> Result<Arc<Dictionary>, SqlError> {
        if let Some(dictionary) = &self.dictionary {
            return Ok(dictionary.clone());
        }
        let (runtime, client) = self.connection()?;
        let dictionary = Arc::new(runtime.block_on(Dictionary::fetch(client))?);
        Ok(self.dictionary.insert(dictionary).clone())
    }

    fn in_transaction(&self) -> bool {
        false
    }

    fn variable(&self, name: &str) -> Option<&str> {
        let mut variables = self.options.variables.iter();
        variables
            .rfind(|(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }
}
