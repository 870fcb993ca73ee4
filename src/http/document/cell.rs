//! Between Postgres's text for a value, and a node.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Node, json};
use crate::error::SqlError;
use crate::http::model::Kind;
use crate::http::odata::invalid;

impl Node {
    /// With `quotes_long`, numbers that JavaScript could round are given as text.
    pub fn of_cell(kind: Kind, cell: Option<&str>, quotes_long: bool) -> Self {
        let Some(text) = cell else { return Self::Null };
        let is_finite = text.ends_with(|c: char| c.is_ascii_digit());
        match kind {
            Kind::Bool => Self::Bool(text == "t"),
            Kind::BigInteger | Kind::Decimal if quotes_long => text.into(),
            kind if kind.is_number() && is_finite => Self::Number(text.to_owned()),
            Kind::Timestamp if is_finite => iso_8601(text).into(),
            Kind::Json => Self::Json(text.to_owned()),
            Kind::Bytes => {
                let bytes = hex::decode(text.trim_start_matches("\\x")).unwrap_or_default();
                STANDARD.encode(bytes).into()
            }
            _ => text.into(),
        }
    }

    /// With JSON from the database read into nodes.
    pub(super) fn opened(self) -> Result<Self, SqlError> {
        match self {
            Self::Json(text) => json::read(&text),
            other => Ok(other),
        }
    }

    /// What Postgres takes as input for a column of this kind, or `None` for NULL.
    pub(super) fn input(&self, kind: Kind) -> Result<Option<String>, SqlError> {
        Ok(Some(match (self, kind) {
            (Self::Null, _) => return Ok(None),
            (Self::Untyped(text), kind)
                if !matches!(kind, Kind::Text | Kind::Bytes) && text.trim().is_empty() =>
            {
                return Ok(None);
            }
            (Self::Json(text) | Self::Untyped(text), Kind::Json | Kind::Array) => {
                return json::read(text)?.input(kind);
            }
            (_, Kind::Json) => json::to_string(self),
            (Self::Array(_), Kind::Array) => self.element(),
            (_, Kind::Array) => return Err(invalid("an array is expected")),
            (Self::Array(_) | Self::Object(_) | Self::Json(_), _) => {
                return Err(invalid("a single value is expected"));
            }
            (Self::Bool(truth), kind) if kind.is_integer() => u8::from(*truth).to_string(),
            (Self::Bool(truth), _) => truth.to_string(),
            (Self::Number(text) | Self::Text(text) | Self::Untyped(text), kind) => match kind {
                Kind::Bytes => {
                    let bytes = STANDARD.decode(text.trim());
                    let bytes = bytes.map_err(|_| invalid("base64 is expected"))?;
                    format!("\\x{}", hex::encode(bytes))
                }
                kind if kind.is_integer() => shortest(text).to_owned(),
                _ => text.clone(),
            },
        }))
    }

    /// As a part of an array's text.
    fn element(&self) -> String {
        let quoted = |text: &str| format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""));
        match self {
            Self::Null => "NULL".to_owned(),
            Self::Array(items) => {
                let items: Vec<_> = items.iter().map(Self::element).collect();
                format!("{{{}}}", items.join(","))
            }
            Self::Text(text) => quoted(text),
            other => quoted(&json::to_string(other)),
        }
    }
}

/// A number without the zeros that end its fraction.
pub fn shortest(number: &str) -> &str {
    match number.contains('.') && !number.contains(['e', 'E']) {
        true => number.trim_end_matches('0').trim_end_matches('.'),
        false => number,
    }
}

fn iso_8601(timestamp: &str) -> String {
    let offset = timestamp.rfind(['+', '-']).map(|sign| &timestamp[sign..]);
    let minutes = offset.filter(|offset| offset.len() == 3).map(|_| ":00");
    timestamp.replacen(' ', "T", 1) + minutes.unwrap_or_default()
}
