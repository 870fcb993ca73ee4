//! CRMScript: text goes through the lexer, the parser and the checker, and only then runs.

mod ast;
mod budget;
mod builtins;
mod checker;
mod error;
mod host;
mod interpreter;
mod lexer;
mod parser;
mod program;
mod source;
mod text;
mod types;
mod validator;
mod value;

#[cfg(test)]
mod tests;

use std::sync::atomic::AtomicBool;

pub use budget::{Limits, STACK_BYTES};
pub use error::ScriptError;
pub use host::{Host, Rows};
pub use source::Source;
pub use validator::Validator;

use crate::error::SqlError;
use budget::Budget;
use error::FaultKind;
use interpreter::Machine;
use program::Program;
use source::{Include, Sources};

/// Checking a script takes memory in proportion to its length, and no budget counts that.
const MAX_SOURCE_BYTES_IN_PROXY: usize = 1 << 20;

/// A script that has been checked. Compiling and running it need a thread with [`STACK_BYTES`].
#[derive(Debug)]
pub struct Script {
    sources: Sources,
    program: Program,
}

impl Script {
    pub fn compile(source: Source, include: Include) -> Result<Self, ScriptError> {
        let mut sources = Sources(vec![source]);
        let items =
            lexer::tokenize(&mut sources, include).and_then(|tokens| parser::parse(&tokens));
        match items.and_then(checker::check) {
            Ok(program) => Ok(Self { sources, program }),
            Err(fault) => Err(fault.report(&sources)),
        }
    }

    pub fn run(
        &self,
        host: &mut dyn Host,
        limits: Limits,
        cancelled: &AtomicBool,
    ) -> Result<(), ScriptError> {
        let mut machine = self.machine(host, Budget::new(limits, cancelled));
        let outcome = match machine.run() {
            Err(exit) if exit.kind == FaultKind::Exit => {
                machine.print(&format!("{}\n", exit.error))
            }
            outcome => outcome,
        };
        outcome.map_err(|fault| fault.report(&self.sources))
    }

    fn machine<'a>(&'a self, host: &'a mut dyn Host, budget: Budget<'a>) -> Machine<'a> {
        Machine::new(&self.program, &self.sources, host, budget)
    }
}

/// Runs the body of `DO LANGUAGE crmscript`, on a thread with [`STACK_BYTES`]. Each call of
/// [`Host::print`] is one line.
pub fn run_in_proxy(
    source: &str,
    host: &mut dyn Host,
    limits: Limits,
    cancelled: &AtomicBool,
) -> Result<(), SqlError> {
    if source.len() > MAX_SOURCE_BYTES_IN_PROXY {
        return Err(SqlError::limit(
            "a script inside the proxy can be at most 1 MiB long",
        ));
    }
    let script = Script::compile(Source::new("script", source), &refuse_include)?;
    let mut lines = host::Lines::new(host);
    let outcome = script.run(&mut lines, limits, cancelled);
    outcome.map_err(SqlError::from).and(lines.finish())
}

fn refuse_include(_: &Source, _: &str) -> Result<Source, String> {
    Err("a script inside the proxy reaches no file".to_owned())
}
