//! Programs, and what they must print. SearchEngine is tried through the proxy, in `tests/`.

mod arrays;
mod classes;
mod language;
mod limits;
mod mistakes;
mod robustness;
mod structs;
mod types;

use std::thread;

use super::*;
use crate::search::Dictionary;

/// Keeps each line that is printed, and has no database.
#[derive(Default)]
struct Printer(Vec<String>);

impl Host for Printer {
    fn print(&mut self, line: &str) -> Result<(), SqlError> {
        self.0.push(line.to_owned());
        Ok(())
    }

    fn query(&mut self, _: &str) -> Result<Rows, SqlError> {
        Err(SqlError::unsupported("no database"))
    }

    fn dictionary(&mut self) -> Result<std::sync::Arc<Dictionary>, SqlError> {
        Ok(Default::default())
    }

    fn in_transaction(&self) -> bool {
        false
    }
}

fn on_script_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        let builder = thread::Builder::new().stack_size(STACK_BYTES);
        builder.spawn_scoped(scope, work).unwrap().join().unwrap()
    })
}

fn run_within(limits: Limits, source: &str) -> Result<String, SqlError> {
    let mut printer = Printer::default();
    on_script_thread(|| run_in_proxy(source, &mut printer, limits, &AtomicBool::new(false)))?;
    Ok(printer.0.join("\n"))
}

#[track_caller]
fn prints(source: &str, wanted: &str) {
    assert_eq!(
        run_within(Limits::default(), source).as_deref(),
        Ok(wanted),
        "{source}"
    );
}

#[track_caller]
fn fails(source: &str, words: &str) -> SqlError {
    let error = run_within(Limits::default(), source).expect_err(source);
    assert!(
        error.message.contains(words),
        "{source:.300}\ngave: {error}"
    );
    error
}

/// After `setup`, each expression must have the value beside it.
#[track_caller]
fn values(setup: &str, cases: &[(&str, &str)]) {
    for (expression, wanted) in cases {
        prints(
            &format!("{setup}\nprintLine(convertGenericToString({expression}));"),
            wanted,
        );
    }
}

/// After `setup`, each statement must throw something with these words that `catch` can take.
#[track_caller]
fn throws(setup: &str, cases: &[(&str, &str)]) {
    for (statement, words) in cases {
        let source = format!("{setup}\ntry {{ {statement}; }} catch {{ print(error); }}");
        let caught = run_within(Limits::default(), &source);
        assert!(
            caught.as_ref().is_ok_and(|error| error.contains(words)),
            "{statement} gave {caught:?}"
        );
    }
}
