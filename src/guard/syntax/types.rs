//! Type names. Those that SQL spells with keywords get the names that `pg_catalog` has for them.

use super::clauses::{plain_value, qualified};
use super::tree::{Expr, Qualified, TypeName};
use super::{Parsed, keywords};
use crate::guard::scan::{Class, Reader, TokenKind};

/// Longer spellings come before those that they start with.
const SPELLINGS: [(&str, &str); 27] = [
    ("int", "int4"),
    ("integer", "int4"),
    ("smallint", "int2"),
    ("bigint", "int8"),
    ("real", "float4"),
    ("float", "float8"),
    ("double precision", "float8"),
    ("decimal", "numeric"),
    ("dec", "numeric"),
    ("numeric", "numeric"),
    ("boolean", "bool"),
    ("bit varying", "varbit"),
    ("bit", "bit"),
    ("varchar", "varchar"),
    ("character varying", "varchar"),
    ("char varying", "varchar"),
    ("nchar varying", "varchar"),
    ("national character varying", "varchar"),
    ("national char varying", "varchar"),
    ("character", "bpchar"),
    ("char", "bpchar"),
    ("nchar", "bpchar"),
    ("national character", "bpchar"),
    ("national char", "bpchar"),
    ("timestamp", "timestamp"),
    ("time", "time"),
    ("interval", "interval"),
];

const INTERVAL_FIELDS: [&str; 13] = [
    "year to month",
    "day to hour",
    "day to minute",
    "day to second",
    "hour to minute",
    "hour to second",
    "minute to second",
    "year",
    "month",
    "day",
    "hour",
    "minute",
    "second",
];

/// A type as it is written in a cast or a definition.
pub fn type_name(reader: &mut Reader<'_>) -> Parsed<TypeName> {
    let (mut parsed, spelled) = head(reader)?;
    if spelled
        && parsed.modifiers.is_empty()
        && matches!(parsed.name.name.as_str(), "bpchar" | "bit")
    {
        parsed.modifiers.push(Expr::Implied("1".to_owned()));
    }
    if spelled {
        interval_fields(&mut parsed, reader)?;
    }
    parsed.is_array = reader.eat("array");
    while reader.eat("[") {
        reader.literal(&[Class::Int4]);
        reader.expect("]")?;
        parsed.is_array = true;
    }
    Ok(parsed)
}

/// `type 'text'`, if that is next.
pub fn typed_literal(reader: &mut Reader<'_>) -> Parsed<Option<Expr>> {
    let mut attempt = *reader;
    let second = attempt.ahead(1);
    let hopeful = second.is_name()
        || matches!(
            second.kind(),
            Some(TokenKind::Literal(..) | TokenKind::Mark(b'(' | b'.'))
        );
    let Some(Ok((mut parsed, spelled))) = hopeful.then(|| head(&mut attempt)) else {
        return Ok(None);
    };
    let Some(slot) = attempt.literal(&[Class::Text]) else {
        return Ok(None);
    };
    if spelled {
        interval_fields(&mut parsed, &mut attempt)?;
    }
    *reader = attempt;
    Ok(Some(Expr::Literal(Class::Text, slot).cast(parsed)))
}

/// The name and modifiers, and whether keywords spelled it.
fn head(reader: &mut Reader<'_>) -> Parsed<(TypeName, bool)> {
    let mut buffer = [0; 20];
    let first = keywords::lowered(reader, &mut buffer);
    let is_keyword = !first.is_empty() && !reader.ahead(1).is(".");
    let spelling = SPELLINGS
        .iter()
        .find(|(words, _)| is_keyword && words.starts_with(first) && reader.eat(words));
    let Some(&(words, mut name)) = spelling else {
        if keywords::classify(reader).is_reserved {
            return Err(reader.unexpected());
        }
        let plain = TypeName::plain(qualified(reader)?);
        return Ok((
            TypeName {
                modifiers: modifiers(reader)?,
                ..plain
            },
            false,
        ));
    };
    if words == "float" && reader.eat("(") {
        return float(reader).map(|parsed| (parsed, true));
    }
    let modifiers = modifiers(reader)?;
    if matches!(name, "time" | "timestamp")
        && !reader.eat("without time zone")
        && reader.eat("with time zone")
    {
        name = if name == "time" {
            "timetz"
        } else {
            "timestamptz"
        };
    }
    Ok((
        TypeName {
            modifiers,
            ..TypeName::plain(Qualified::built_in(name))
        },
        true,
    ))
}

fn float(reader: &mut Reader<'_>) -> Parsed<TypeName> {
    let name = match reader.text().parse() {
        Ok(1..=24) => "float4",
        Ok(25..=53) => "float8",
        _ => return Err(reader.unexpected()),
    };
    let chosen_by = reader.literal(&[Class::Int4]);
    reader.expect(")")?;
    Ok(TypeName {
        chosen_by,
        ..TypeName::plain(Qualified::built_in(name))
    })
}

fn modifiers(reader: &mut Reader<'_>) -> Parsed<Vec<Expr>> {
    if !reader.eat("(") {
        return Ok(Vec::new());
    }
    let modifiers = reader.separated(",", |reader| {
        if reader.is_name() {
            return Ok(Expr::Implied(reader.name()?));
        }
        let negative = reader.eat("-");
        let value = plain_value(reader)?.ok_or_else(|| reader.unexpected())?;
        if !negative {
            return Ok(value);
        }
        Ok(Expr::Operator {
            operator: Box::new(Qualified::bare("-")),
            left: None,
            right: Box::new(value),
        })
    })?;
    reader.expect(")")?;
    Ok(modifiers)
}

fn interval_fields(parsed: &mut TypeName, reader: &mut Reader<'_>) -> Parsed<()> {
    if parsed.name.name == "interval" && parsed.modifiers.is_empty() {
        parsed.fields = reader.eat_any(&INTERVAL_FIELDS);
        if parsed
            .fields
            .is_some_and(|fields| fields.ends_with("second"))
        {
            parsed.modifiers = modifiers(reader)?;
        }
    }
    Ok(())
}
