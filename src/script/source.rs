//! A script's text and that of the files it includes, and positions in them.

use std::fmt;
use std::sync::Arc;

/// How much of a very long line an error shows, on each side of the mistake.
const EXCERPT_CHARACTERS: usize = 120;

#[derive(Clone, Debug)]
pub struct Source {
    pub name: String,
    pub text: Arc<str>,
}

impl Source {
    pub fn new(name: impl Into<String>, text: &str) -> Self {
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        Self {
            name: name.into(),
            text: text.replace("\r\n", "\n").into(),
        }
    }
}

/// Finds what `#include` names, given the file that it stands in.
pub type Include<'a> = &'a dyn Fn(&Source, &str) -> Result<Source, String>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub file: u32,
    pub offset: u32,
}

#[derive(Debug)]
pub struct Sources(pub Vec<Source>);

impl Sources {
    pub fn locate(&self, at: Span) -> Location {
        let source = &self.0[at.file as usize];
        let (before, after) = source.text.split_at(at.offset as usize);
        let lead = before.rsplit('\n').next().unwrap_or_default();
        let column = lead.chars().count();
        let visible = |c: char| if c.is_control() { ' ' } else { c };
        let shown = column.min(EXCERPT_CHARACTERS);
        let rest = after
            .chars()
            .take_while(|c| *c != '\n')
            .take(EXCERPT_CHARACTERS);
        let line: String = lead
            .chars()
            .skip(column - shown)
            .chain(rest)
            .map(visible)
            .collect();
        Location {
            file: source.name.clone(),
            line: before.matches('\n').count() + 1,
            column: column + 1,
            excerpt: format!("    {line}\n    {}^", " ".repeat(shown)),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Location {
    pub file: String,
    pub line: usize,
    pub column: usize,
    /// The source line, and under it a mark at the column.
    pub excerpt: String,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.file, self.line, self.column)
    }
}
