//! No program may panic, whatever it gives the built-ins and however it is damaged.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::script::types::{BUILT_IN, Basic, STRING, Type};

const LIMITS: Limits = Limits {
    steps: 50_000,
    memory: 1 << 20,
    stack: 1 << 20,
};

fn run_here(source: &str) -> Result<(), SqlError> {
    run_in_proxy(
        source,
        &mut Printer::default(),
        LIMITS,
        &AtomicBool::new(false),
    )
}

fn awkward(wanted: &Type, random: &mut StdRng) -> String {
    let choices: &[&str] = match wanted {
        Type::Basic(Basic::Integer) => &[
            "0",
            "1",
            "(-1)",
            "2147483647",
            "(-2147483647 - 1)",
            "Integer()",
        ],
        Type::Basic(Basic::Long) => &["0L", "9223372036854775807L", "(-9223372036854775807L - 1)"],
        Type::Basic(Basic::Float) => &["(-0.5)", "'1e999'.toFloat()", "('1e999'.toFloat() * 0)"],
        Type::Basic(Basic::String) => &[
            "''",
            "String()",
            "'İß€😀'",
            "'.:(->'",
            "'Equals'",
            "'{\"a\": [1]}'",
            "'<a/>'",
            "'-'",
            "'23:59:60'",
        ],
        Type::Basic(Basic::Date) => &["Date('0001-01-01')", "Date('9999-12-31')", "Date('')"],
        Type::Basic(Basic::DateTime) => &[
            "DateTime('0001-01-01')",
            "DateTime('9999-12-31 23:59:59')",
            "DateTime('')",
        ],
        Type::Array(_) if *wanted == STRING.array() => &["'a,b'.split(',')", "''.split(',')"],
        Type::Array(element) if element.number().is_some() => {
            &["'ø'.toByteArray()", "decodeBase64('/w')"]
        }
        Type::Array(_) => &["node.getChildren()"],
        Type::Generic => &["Generic()", "1", "node", "'a'.split('')"],
        _ if wanted.to_string() == "XMLNode" => &["node", "XMLNode()"],
        _ => return format!("{wanted}()"),
    };
    (*choices.choose(random).unwrap()).to_owned()
}

#[test]
fn every_built_in_takes_awkward_arguments() {
    let receivers = BUILT_IN
        .iter()
        .map(|(_, known)| Some(known.clone()))
        .chain([None, Some(STRING.array())]);
    let mut random = StdRng::seed_from_u64(7);
    for receiver in receivers {
        for builtin in builtins::of(receiver.as_ref()) {
            let (parameters, _) = builtin.types(receiver.as_ref()).unwrap();
            for _ in 0..4 * parameters.len() + 1 {
                let mut arguments: Vec<_> = parameters
                    .iter()
                    .map(|wanted| awkward(wanted, &mut random))
                    .collect();
                let owner = receiver
                    .as_ref()
                    .map(|_| arguments.remove(0) + ".")
                    .unwrap_or_default();
                let source = format!(
                    "XMLNode node = parseJSON('[[]]'); {owner}{}({});",
                    builtin.name(),
                    arguments.join(", ")
                );
                if let Err(error) = run_here(&source) {
                    let is_about_a_path = error.message.contains("path");
                    assert!(
                        is_about_a_path || !["42601", "XX000"].contains(&error.code.code()),
                        "{source}: {error}"
                    );
                }
            }
        }
    }
}

#[test]
fn a_damaged_program_fails_cleanly() {
    let program = "#setLanguageLevel 3 ; struct P { Integer [ 2 ] n ; String s ; Bool compare ( P o ) { return this . s > o . s ; } } ; \
        P [ ] all ; Float f = 1.5 ; Map m ; for ( Integer i = 0 ; i < 3 ; i ++ ) { all . pushBack ( ) ; all [ i ] . s += 'å' ; } \
        try { all . sort ( ) ; throw all . toJsonString ( ) ; } catch { m . insert ( error , errorLocation ) ; } \
        foreach ( P p in all ) if ( ! p . s . isEmpty ( ) && f / 2 != - 1L ) continue ; else break ; /* ø */ %> \" <% \\";
    let words: Vec<_> = program.split(' ').collect();
    let mut random = StdRng::seed_from_u64(11);
    let mut completed = 0;
    for _ in 0..1500 {
        let mut damaged = words[..words.len() - 1].to_vec();
        for _ in 0..random.random_range(1..3) {
            let at = random.random_range(0..damaged.len());
            match random.random_range(0..3) {
                0 => _ = damaged.remove(at),
                1 => damaged.insert(at, words.choose(&mut random).unwrap()),
                _ => damaged[at] = words.choose(&mut random).unwrap(),
            }
        }
        match run_here(&damaged.join(" ")) {
            Ok(()) => completed += 1,
            Err(error) => assert_ne!(error.code.code(), "XX000", "{}", damaged.join(" ")),
        }
    }
    assert!(completed > 10, "too few programs got past the checker");
}
