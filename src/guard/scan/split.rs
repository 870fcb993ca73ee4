//! Finds the statements in the text of a simple query.

use std::ops::Range;

use super::{Lexer, TokenKind};
use crate::error::SqlError;

/// The statements that are not empty, without their semicolons.
pub fn split(sql: &str) -> Result<Vec<Range<usize>>, SqlError> {
    let (mut lexer, mut found, mut current) = (Lexer::new(sql), Vec::new(), Statement::default());
    while let Some(token) = lexer.next_token()? {
        let text = &sql[token.start..token.end];
        let semicolon = token.kind == TokenKind::Mark(b';') && current.depth == 0;
        if semicolon || current.lacks_semicolon_before(text) {
            found.extend(std::mem::take(&mut current).range);
        }
        if !semicolon {
            current.add(text, token.start..token.end);
        }
    }
    found.extend(current.range);
    Ok(found)
}

#[derive(Default)]
struct Statement<'a> {
    range: Option<Range<usize>>,
    tokens: usize,
    first: &'a str,
    last: &'a str,
    /// Open brackets and blocks of a `CREATE`, whose rule or function body may hold semicolons.
    depth: usize,
}

impl<'a> Statement<'a> {
    fn add(&mut self, text: &'a str, range: Range<usize>) {
        let is = |word: &str| text.eq_ignore_ascii_case(word);
        if self.tokens == 0 {
            self.first = text;
        } else if self.first.eq_ignore_ascii_case("create") {
            if is("(") || is("case") || (is("atomic") && self.last.eq_ignore_ascii_case("begin")) {
                self.depth += 1;
            } else if is(")") || is("end") {
                self.depth = self.depth.saturating_sub(1);
            }
        }
        self.range.get_or_insert(range.clone()).end = range.end;
        self.tokens += 1;
        self.last = text;
    }

    /// SuperOffice's manual prints its recipe for ids with no semicolon after `BEGIN TRANSACTION`.
    fn lacks_semicolon_before(&self, next: &str) -> bool {
        self.tokens == 2
            && self.first.eq_ignore_ascii_case("begin")
            && self.last.eq_ignore_ascii_case("transaction")
            && next.eq_ignore_ascii_case("update")
    }
}
