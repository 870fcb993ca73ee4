//! The only way that a name or a value becomes SQL text.

use std::fmt::Write;

/// A name in double quotes.
pub fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A string constant in plain ASCII, so that it reads the same in every client encoding and
/// whatever `standard_conforming_strings` is. Postgres rejects the escape written for a NUL.
pub fn literal(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii() && c != '\\' && c != '\0';
    let mut quoted = String::from(if text.chars().all(is_plain) {
        "'"
    } else {
        "E'"
    });
    for c in text.chars() {
        match c {
            '\'' => quoted.push_str("''"),
            c if is_plain(c) => quoted.push(c),
            c => _ = write!(quoted, "\\U{:08X}", u32::from(c)),
        }
    }
    quoted.push('\'');
    quoted
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_cannot_end_the_text() {
        assert_eq!(identifier(r#"a\""b"#), r#""a\""""b""#);
        assert_eq!(literal("a''b"), "'a''''b'");
        assert_eq!(literal(r"a\'ø"), r"E'a\U0000005C''\U000000F8'");
    }
}
