//! ErrorResponse and NoticeResponse.

use super::encoding::Encoding;
use super::frame::{self, Fields, put_text};
use crate::error::{SqlError, SqlState};

pub const ERROR: u8 = b'E';
pub const NOTICE: u8 = b'N';

pub mod field {
    pub const SEVERITY: u8 = b'V';
    pub const CODE: u8 = b'C';
    pub const MESSAGE: u8 = b'M';
    pub const DETAIL: u8 = b'D';
    pub const HINT: u8 = b'H';
    pub const POSITION: u8 = b'P';
    pub const INTERNAL_POSITION: u8 = b'p';
    pub const INTERNAL_QUERY: u8 = b'q';
    pub const CONTEXT: u8 = b'W';
    pub const TABLE: u8 = b't';
    pub const COLUMN: u8 = b'c';
    pub const ROUTINE: u8 = b'R';
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Notice,
    Warning,
    Error,
    Fatal,
}

/// An error or a notice, with all of its fields.
#[derive(Clone, Debug, Default)]
pub struct Report(Vec<(u8, String)>);

impl Report {
    pub fn new(severity: Severity, error: &SqlError) -> Self {
        let severity = match severity {
            Severity::Notice => "NOTICE",
            Severity::Warning => "WARNING",
            Severity::Error => "ERROR",
            Severity::Fatal => "FATAL",
        };
        let mut report = Self(vec![
            (b'S', severity.to_owned()),
            (field::SEVERITY, severity.to_owned()),
            (field::CODE, error.code.code().to_owned()),
            (field::MESSAGE, error.message.clone()),
        ]);
        report.set(field::DETAIL, error.detail.clone());
        report.set(field::HINT, error.hint.clone());
        report.set(
            field::POSITION,
            error.position.map(|position| position.to_string()),
        );
        report.set(field::TABLE, error.table.clone());
        report.set(field::COLUMN, error.column.clone());
        report
    }

    pub fn read(body: &[u8], encoding: Encoding) -> Self {
        let mut fields = Fields(body);
        let mut next = || Some((fields.byte().ok()?, fields.text().ok()?));
        let found = std::iter::from_fn(&mut next);
        Self(
            found
                .map(|(kind, text)| (kind, encoding.decode_lossy(text).into_owned()))
                .collect(),
        )
    }

    pub fn get(&self, kind: u8) -> Option<&str> {
        self.0
            .iter()
            .find(|field| field.0 == kind)
            .map(|field| field.1.as_str())
    }

    pub fn take(&mut self, kind: u8) -> Option<String> {
        let index = self.0.iter().position(|field| field.0 == kind)?;
        Some(self.0.remove(index).1)
    }

    pub fn set(&mut self, kind: u8, value: Option<String>) {
        self.take(kind);
        self.0.extend(value.map(|value| (kind, value)));
    }

    pub fn code(&self) -> &str {
        self.get(field::CODE).unwrap_or("XX000")
    }

    /// Postgres closes the connection after such an error.
    pub fn is_fatal(&self) -> bool {
        matches!(self.get(field::SEVERITY), Some("FATAL" | "PANIC"))
    }

    pub fn write(&self, out: &mut Vec<u8>, encoding: Encoding) {
        let is_error = self.is_fatal() || self.get(field::SEVERITY) == Some("ERROR");
        frame::write(out, if is_error { ERROR } else { NOTICE }, |out| {
            for (kind, text) in &self.0 {
                out.push(*kind);
                put_text(out, &encoding.encode_lossy(text));
            }
            out.push(0);
        });
    }
}

impl From<Report> for SqlError {
    fn from(mut report: Report) -> Self {
        let code = SqlState::from_code(report.code());
        let mut error = Self::new(code, report.take(field::MESSAGE).unwrap_or_default());
        error.detail = report.take(field::DETAIL);
        error.hint = report.take(field::HINT);
        error.table = report.take(field::TABLE);
        error.column = report.take(field::COLUMN);
        error
    }
}
