//! A validation rule written in CRMScript.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread;

use super::budget::{Budget, Limits, STACK_BYTES};
use super::error::{Fault, FaultKind, ScriptError, presentable};
use super::host::{Host, Rows};
use super::source::{Source, Sources, Span};
use super::types::{Class, STRING, Type};
use super::{Script, builtins, refuse_include};
use crate::error::SqlError;
use crate::policy::{Policy, Problem, RuleKind};
use crate::search::Dictionary;

/// For each row. The stack fits that of any thread.
const LIMITS: Limits = Limits {
    steps: 1_000_000,
    memory: 16 << 20,
    stack: 512 << 10,
};

/// A script that defines `String validate(Map row)`.
#[derive(Debug)]
pub struct Validator {
    script: Script,
    validate: usize,
}

impl Validator {
    pub fn compile(source: &str) -> Result<Self, ScriptError> {
        let source = Source::new("rule", source);
        let script = compile_on_large_stack(&source)?;
        let program = &script.program;
        match program.exact(
            program.function_names.get("validate"),
            &[Type::Class(Class::Map)],
            &STRING,
        ) {
            Some(validate) => Ok(Self { script, validate }),
            None => {
                let message = "a rule's script must define String validate(Map row)";
                Err(Fault::mistake(Span::default(), message).report(&script.sources))
            }
        }
    }

    /// The policy's rules whose scripts do not compile.
    pub fn check(policy: &Policy) -> impl Iterator<Item = Problem> {
        policy.rules.iter().filter_map(|rule| {
            let RuleKind::Script(source) = &rule.kind else {
                return None;
            };
            let error = Self::compile(source).err()?;
            Some(Problem::new(
                rule.line,
                format!("the script for {} does not compile: {error}", rule.table),
            ))
        })
    }

    /// The rule's objection to a row of column names and values, if it has one. NULL reads as
    /// empty text. The script starts afresh, so one row can tell it nothing about another.
    pub fn validate<'a>(
        &self,
        row: impl IntoIterator<Item = (&'a str, Option<&'a str>)>,
    ) -> Result<Option<String>, ScriptError> {
        let row = builtins::new_map(row);
        let (mut host, never) = (NoDatabase, AtomicBool::new(false));
        let mut machine = self.script.machine(&mut host, Budget::new(LIMITS, &never));
        match machine
            .run()
            .and_then(|()| machine.call(self.validate, vec![row]))
        {
            Ok(message) if message.str().is_empty() => Ok(None),
            Ok(message) => Ok(Some(presentable(message.str()))),
            Err(exit) if exit.kind == FaultKind::Exit => Ok(Some(presentable(&exit.error.message))),
            Err(fault) => Err(fault.report(&self.script.sources)),
        }
    }
}

fn compile_on_large_stack(source: &Source) -> Result<Script, ScriptError> {
    let failure = |cause: String| {
        let error = SqlError::limit(format!("cannot compile the script: {cause}"));
        Fault::fatal(error).report(&Sources(vec![source.clone()]))
    };
    thread::scope(|scope| {
        let compiling = thread::Builder::new()
            .stack_size(STACK_BYTES)
            .spawn_scoped(scope, || Script::compile(source.clone(), &refuse_include))
            .map_err(|error| failure(error.to_string()))?;
        compiling
            .join()
            .map_err(|_| failure("the compiler failed".to_owned()))?
    })
}

struct NoDatabase;

impl NoDatabase {
    fn refusal() -> SqlError {
        SqlError::unsupported("a rule's script sees only its row, and cannot use the database")
    }
}

impl Host for NoDatabase {
    /// Dropped: the row holds cells that the user may not read.
    fn print(&mut self, _: &str) -> Result<(), SqlError> {
        Ok(())
    }

    fn query(&mut self, _: &str) -> Result<Rows, SqlError> {
        Err(Self::refusal())
    }

    fn dictionary(&mut self) -> Result<Arc<Dictionary>, SqlError> {
        Err(Self::refusal())
    }

    fn in_transaction(&self) -> bool {
        false
    }
}
