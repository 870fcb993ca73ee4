//! `turnstile run` with no database.

use std::path::Path;

use crate::support::{Outcome, turnstile};

fn run_in(folder: &Path, source: impl AsRef<[u8]>, flags: &[&str]) -> Outcome {
    std::fs::write(folder.join("main.crmscript"), source).unwrap();
    let mut command = turnstile();
    command
        .env_remove("TURNSTILE_URL")
        .arg("run")
        .arg(folder.join("main.crmscript"))
        .args(flags);
    Outcome::of(&mut command, "")
}

fn run(source: impl AsRef<[u8]>, flags: &[&str]) -> Outcome {
    run_in(tempfile::tempdir().unwrap().path(), source, flags)
}

#[test]
fn a_script_runs_the_same_however_it_was_saved() {
    let source = "// blåbær\r\nprintLine(\"€ å\");\r\n";
    let marked = format!("\u{feff}{source}");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    for bytes in [
        source.into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(source, u16::to_le_bytes),
        b"printLine(\"\x80 \xe5\");".to_vec(),
    ] {
        assert_eq!(run(&bytes, &[]).success(), "€ å\n", "{bytes:?}");
    }
    run(b"PK\x03\x04\0\0", &[]).fails(1, "NUL bytes");
    assert_eq!(run("", &[]).success(), "");
}

#[test]
fn an_error_shows_its_place_after_what_was_printed() {
    let outcome = run(
        "print('so far');\r\nInteger[] none;\r\n  none.first();",
        &[],
    );
    outcome.fails(
        1,
        "main.crmscript:3:8: out of range: the array is empty\n      none.first();\n           ^",
    );
    assert_eq!(outcome.stdout, "so far");
    run("Integer f(Integer n) { return f(n + 1) * 2; }\nf(0);", &[]).fails(1, "nested too deep");
    run("String[2000000000] all;", &[]).fails(1, "memory");
}

#[test]
fn includes_are_found_beside_their_file_and_read_once() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    std::fs::create_dir(folder.path().join("lib")).unwrap();
    write(
        "lib/greet.crmscript",
        "#include \"name\";\nVoid greet() { print('hi ' + name); }",
    );
    write(
        "lib/name.crmscript",
        "#include \"../lib/greet\";\nString name = 'you';",
    );
    write("broken", "\nInteger n = '';");
    let source = "#include \"lib/greet\";\n#include \"lib/name.crmscript\"\ngreet();";
    assert_eq!(run_in(folder.path(), source, &[]).success(), "hi you");
    run_in(folder.path(), "#include \"broken\";", &[]).fails(1, "broken:2:13: expected Integer");
    run_in(folder.path(), "\n#include \"gone\";", &[])
        .fails(1, "main.crmscript:2:1: cannot include \"gone\"");
}

#[test]
fn the_url_is_needed_only_by_a_query() {
    assert_eq!(
        run(
            "SearchEngine se; se.addField('a.b'); print('fine');",
            &["--url", "nonsense"]
        )
        .success(),
        "fine"
    );
    run(
        "SearchEngine se; se.addField('a.b'); try { se.execute(); } catch {}",
        &[],
    )
    .fails(1, "--url or TURNSTILE_URL");
}

#[test]
fn variables_come_from_the_command_line() {
    let source = "print(getCgiVariable('q') + '|' + getCgiVariable('other'));";
    assert_eq!(run(source, &["--variable", "q=a=b"]).success(), "a=b|");
    run(source, &["--variable", "q"]).fails(2, "it has no =");
}
