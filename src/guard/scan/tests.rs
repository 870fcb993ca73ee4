use super::*;

fn tokens(sql: &str) -> Vec<&str> {
    let scanned = Scanned::new(sql).unwrap();
    scanned
        .tokens
        .iter()
        .map(|token| &sql[token.start..token.end])
        .collect()
}

fn parted(sql: &str) -> Result<(Vec<u8>, Literals), SqlError> {
    let (mut key, mut literals) = (Vec::new(), Literals::default());
    shape(sql, 150_000, &mut key, &mut literals)?;
    Ok((key, literals))
}

#[test]
fn operators_end_where_postgres_ends_them() {
    assert_eq!(tokens("a<=-1"), ["a", "<=", "-", "1"]);
    assert_eq!(tokens("a@-1"), ["a", "@-", "1"]);
    assert_eq!(
        tokens("a*/* x /* y */ */b--c\r+d"),
        ["a", "*", "b", "+", "d"]
    );
    assert_eq!(tokens("f(a=>1.e3,b:=$2::t)").len(), 12);
}

#[test]
fn strings_of_every_kind_are_decoded() {
    for (written, value) in [
        (r"'x\'''", r"x\'"),
        ("'a' -- 'not this'\n 'b'", "ab"),
        ("E'\\x4'\n'1\\'\\303\\245\\uD83D\\uDE00\\v'", "\u{4}1'å😀v"),
        ("$t$ $$ '$t$", " $$ '"),
        ("u&'!00e5!!!+01F600' /* */ UESCAPE '!'", "å!😀"),
    ] {
        assert_eq!(parted(written).unwrap().1.value(0), value);
    }
}

#[test]
fn malformed_text_is_an_error() {
    for sql in [
        "'a",
        "E'a\\'",
        "\"",
        "\"\"",
        "/* /* */",
        "$a$",
        "1a",
        "$1a",
        "E'\\0'",
        "E'\\xff'",
        "U&'\\D800'",
        "U&'a' UESCAPE '+'",
        "a\0",
        "{",
        "B'1''0'",
    ] {
        assert!(parted(sql).is_err(), "{sql}");
    }
}

#[test]
fn a_shape_ignores_values_but_not_their_types() {
    let key = |sql| parted(sql).unwrap().0;
    assert_eq!(key("SELECT 1, 'a';"), key("SELECT /* b */ 22,$$c$$"));
    assert_ne!(key("SELECT 1"), key("SELECT 3000000000"));
    assert_ne!(key("SELECT n 'a'"), key("SELECT n'a'"));
}

#[test]
fn statements_are_split_at_their_own_semicolons() {
    let statements = |sql: &'static str| -> Vec<_> {
        split(sql)
            .unwrap()
            .into_iter()
            .map(|range| &sql[range])
            .collect()
    };
    assert_eq!(statements("; a ';' ;; b -- ;"), ["a ';'", "b"]);
    assert_eq!(
        statements("BEGIN TRANSACTION\nUPDATE t"),
        ["BEGIN TRANSACTION", "UPDATE t"]
    );
    assert_eq!(
        statements("CREATE FUNCTION f() BEGIN ATOMIC SELECT 1; END; b").len(),
        2
    );
}
