//! `--config FILE`. Its keys become the flags' defaults, so each flag is defined only once.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{anyhow, bail};
use clap::{Command, CommandFactory};
use toml::{Spanned, Value};

use super::Options;
use crate::text_file;

/// `program` with the file's values as defaults.
pub fn with_defaults(mut program: Command, path: &Path) -> anyhow::Result<Command> {
    let text = text_file::read(path)?;
    let place = |offset: usize| {
        format!(
            "{}:{}",
            path.display(),
            text[..offset].matches('\n').count() + 1
        )
    };
    let entries: BTreeMap<Spanned<String>, Value> =
        toml::from_str(&text).map_err(|error: toml::de::Error| {
            anyhow!(
                "{}: {}",
                place(error.span().unwrap_or_default().start),
                error.message()
            )
        })?;
    for (key, value) in entries {
        let id = key.get_ref().trim().to_ascii_lowercase().replace('-', "_");
        let value =
            checked(&id, value).map_err(|error| anyhow!("{}: {error}", place(key.span().start)))?;
        let set = |command: Command| command.mut_arg(&id, |flag| flag.default_value(value));
        program = if id == "database" {
            set(program)
        } else {
            program.mut_subcommand("serve", set)
        };
    }
    Ok(program)
}

fn checked(id: &str, value: Value) -> anyhow::Result<String> {
    let command = Options::command();
    let ids = || {
        command
            .get_arguments()
            .map(|flag| flag.get_id().as_str())
            .filter(|id| *id != "config")
            .chain(["database"])
    };
    let key = id.replace('_', "-");
    if !ids().any(|known| known == id) {
        let nearest = ids()
            .min_by_key(|known| strsim::levenshtein(known, id))
            .unwrap_or_default();
        bail!(
            "unknown key {key:?}; did you mean {:?}?",
            nearest.replace('_', "-")
        );
    }
    let is_switch = command
        .get_arguments()
        .any(|flag| flag.get_id() == id && !flag.get_action().takes_values());
    let text = match value {
        Value::Boolean(on) if is_switch => return Ok(on.to_string()),
        _ if is_switch => bail!("{key} must be true or false"),
        Value::String(text) => text.trim().to_owned(),
        Value::Integer(number) => number.to_string(),
        _ => bail!("{key} must be a text or a whole number"),
    };
    if id != "database"
        && let Err(error) =
            command.try_get_matches_from(["serve".to_owned(), format!("--{key}={text}")])
    {
        let error = error.to_string();
        bail!(
            "{}",
            error
                .lines()
                .next()
                .unwrap_or_default()
                .trim_start_matches("error: ")
        );
    }
    Ok(text)
}
