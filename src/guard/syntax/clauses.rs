//! Small pieces of syntax that are read straight from our tokens.

use super::Parsed;
use super::tree::{Expr, Lock, Qualified, Step, Traversal};
use crate::error::{SqlError, SqlState};
use crate::guard::scan::{Reader, TokenKind};

pub fn qualified(reader: &mut Reader<'_>) -> Parsed<Qualified> {
    let (start, mut names) = (*reader, reader.dotted_name()?);
    let (name, schema, database) = (names.pop().unwrap_or_default(), names.pop(), names.pop());
    if !names.is_empty() {
        return Err(start.locate(SqlError::syntax(
            "improper qualified name (too many dotted names)",
        )));
    }
    Ok(Qualified {
        database,
        schema,
        name,
        offset: start.offset(),
    })
}

/// The names and reverse steps of a reference, and whether `*` ends them.
pub fn steps(reader: &mut Reader<'_>) -> Parsed<(Vec<Step>, bool)> {
    let mut steps = vec![Step::Name(reader.name()?)];
    while reader.eat(".") {
        if reader.eat("*") {
            return Ok((steps, true));
        } else if reader.eat("(") {
            let table = reader.dotted_name()?.join(".");
            reader.expect("->")?;
            steps.push(Step::Reverse {
                table,
                key: reader.name()?,
            });
            reader.expect(")")?;
        } else {
            steps.push(Step::Name(reader.name()?));
        }
    }
    Ok((steps, false))
}

pub fn starts_operator(reader: Reader<'_>) -> bool {
    reader.kind() == Some(TokenKind::Operator) || reader.is("operator (")
}

/// An operator by itself, or as `OPERATOR(schema.name)`.
pub fn operator(reader: &mut Reader<'_>) -> Parsed<Qualified> {
    let offset = reader.offset();
    let wrapped = reader.eat("operator (");
    let schema = (wrapped && reader.is_name())
        .then(|| reader.name())
        .transpose()?;
    if schema.is_some() {
        reader.expect(".")?;
    }
    let name = match reader.text() {
        _ if reader.kind() != Some(TokenKind::Operator) => return Err(reader.unexpected()),
        "!=" => "<>".to_owned(),
        name => name.to_owned(),
    };
    reader.advance(1);
    if wrapped {
        reader.expect(")")?;
    }
    Ok(Qualified {
        database: None,
        schema,
        name,
        offset,
    })
}

/// A constant or parameter that is a single token, if that is next.
pub fn plain_value(reader: &mut Reader<'_>) -> Parsed<Option<Expr>> {
    let value = match reader.kind() {
        Some(TokenKind::Literal(class, slot)) => Expr::Literal(class, slot as usize),
        Some(TokenKind::Parameter) => match reader.text()[1..].parse() {
            Ok(number @ 1..) => Expr::Parameter(number),
            _ => {
                let message = format!("there is no parameter {}", reader.text());
                return Err(reader.locate(SqlError::new(SqlState::UNDEFINED_PARAMETER, message)));
            }
        },
        _ if reader.is("null") => Expr::Null,
        _ if reader.is("true") => Expr::Boolean(true),
        _ if reader.is("false") => Expr::Boolean(false),
        _ if reader.is("default") => Expr::Default,
        _ => return Ok(None),
    };
    reader.advance(1);
    Ok(Some(value))
}

/// Several plain values with commas between them, and nothing else.
pub fn is_plain_list(mut reader: Reader<'_>) -> bool {
    let several = reader.remaining() > 1;
    while several && matches!(plain_value(&mut reader), Ok(Some(_))) {
        if !reader.eat(",") {
            return reader.remaining() == 0;
        }
    }
    false
}

/// The `EXCLUDE` that ends a window, and the window without it.
pub fn exclusion(window: Reader<'_>) -> Option<(&'static str, Reader<'_>)> {
    let range = window.range();
    let choices = [
        "exclude current row",
        "exclude group",
        "exclude ties",
        "exclude no others",
    ];
    let found = choices.into_iter().find_map(|words| {
        let start = range
            .end
            .checked_sub(words.split(' ').count())
            .filter(|start| *start > range.start)?;
        let ends_frame = window
            .slice(start - 1..start)
            .is_any(&["row", "preceding", "following"]);
        (ends_frame && window.slice(start..range.end).is(words)).then_some((words, start))
    });
    found.map(|(words, start)| (words, window.slice(range.start..start)))
}

const STRENGTHS: [&str; 5] = [
    "for update",
    "for no key update",
    "for share",
    "for key share",
    "for read only",
];

pub fn starts_lock(reader: Reader<'_>) -> bool {
    reader.is_any(&STRENGTHS)
}

/// `None` for `FOR READ ONLY`, which locks nothing.
pub fn lock(reader: &mut Reader<'_>) -> Parsed<Option<Lock>> {
    let strength = reader.expect_any(&STRENGTHS)?;
    if strength == "for read only" {
        return Ok(None);
    }
    let of = if reader.eat("of") {
        reader.separated(",", Reader::name)?
    } else {
        Vec::new()
    };
    Ok(Some(Lock {
        strength,
        of,
        wait: reader.eat_any(&["nowait", "skip locked"]),
    }))
}

/// The tokens of the count in `FETCH FIRST`, and whether it has `WITH TIES`.
pub fn fetch<'a>(reader: &mut Reader<'a>) -> Parsed<(Reader<'a>, bool)> {
    const ENDINGS: [&str; 4] = ["row only", "rows only", "row with ties", "rows with ties"];
    reader.advance(2);
    let start = reader.position();
    while reader.remaining() > 0 && !reader.is_any(&ENDINGS) && !reader.is_any(&[")", "fetch"]) {
        if reader.is("(") {
            reader.bracketed()?;
        } else {
            reader.advance(1);
        }
    }
    let count = reader.slice(start..reader.position());
    Ok((count, reader.expect_any(&ENDINGS)?.ends_with("ties")))
}

/// The method of `TABLESAMPLE`, and the tokens of its share and seed.
pub fn sample<'a>(
    reader: &mut Reader<'a>,
) -> Parsed<(&'static str, Reader<'a>, Option<Reader<'a>>)> {
    reader.expect("tablesample")?;
    let Some(method) = reader.eat_any(&["bernoulli", "system"]) else {
        return Err(reader.locate(SqlError::unsupported(
            "only BERNOULLI and SYSTEM can sample a table",
        )));
    };
    let share = reader.bracketed()?;
    Ok((
        method,
        share,
        reader
            .eat("repeatable")
            .then(|| reader.bracketed())
            .transpose()?,
    ))
}

/// The `SEARCH` and `CYCLE` clauses of a `WITH` entry, if they are next.
pub fn traversals(reader: &mut Reader<'_>) -> Parsed<Vec<Traversal>> {
    let mut found = Vec::new();
    if let Some(words) = reader.eat_any(&["search depth first by", "search breadth first by"]) {
        let by = reader.separated(",", Reader::name)?;
        reader.expect("set")?;
        found.push(Traversal {
            words,
            by,
            set: reader.name()?,
            using: None,
        });
    }
    let mut cycle = *reader;
    if cycle.eat("cycle")
        && let Ok(by) = cycle.separated(",", Reader::name)
        && cycle.eat("set")
    {
        let set = cycle.name()?;
        if !cycle.eat("to true default false") && cycle.is("to") {
            return Err(cycle.locate(SqlError::unsupported(
                "CYCLE … TO … DEFAULT is supported only for TRUE and FALSE",
            )));
        }
        cycle.expect("using")?;
        found.push(Traversal {
            words: "cycle",
            by,
            set,
            using: Some(cycle.name()?),
        });
        *reader = cycle;
    }
    Ok(found)
}
