//! Errors, notices and reported settings, which may come at any time.

use super::{Audience, Awaited, Failure, Replies};
use crate::error::SqlError;
use crate::guard::ErrorFields;
use crate::protocol::frame::{self, Fields};
use crate::protocol::report::{Report, field};

/// The SQLSTATE of the notice by which a statement submits a new row to a script rule.
const ROW_TO_JUDGE: &str = "TSR01";

/// These describe the pool's login, and not the person.
const UNREPORTED: [&[u8]; 2] = [b"is_superuser", b"session_authorization"];

impl Replies {
    pub(super) fn receive_error(&mut self, body: &[u8], out: &mut Vec<u8>) -> Result<(), SqlError> {
        let mut report = self.cleaned(Report::read(body, self.encoding));
        if report.is_fatal() || self.queue.is_empty() {
            return Err(report.into());
        }
        if let Some(substitute) = self.substitute.take() {
            report = substitute;
        }
        if !self.is_housekeeping() {
            report.write(out, self.encoding);
        }
        let in_parse = matches!(self.queue.front(), Some((Awaited::Parse, _)));
        self.failure.get_or_insert(Failure {
            error: report.into(),
            in_parse,
        });
        self.copying = false;
        if !matches!(self.queue.front(), Some((Awaited::Query, _))) {
            // Postgres now ignores everything up to Sync, even a Query.
            while self
                .queue
                .pop_front_if(|(awaited, _)| !matches!(awaited, Awaited::Sync))
                .is_some()
            {}
        }
        Ok(())
    }

    pub(super) fn receive_notice(&mut self, body: &[u8], out: &mut Vec<u8>) {
        let report = Report::read(body, self.encoding);
        if report.code() == ROW_TO_JUDGE {
            self.unjudged.push(report);
        } else if !self.is_housekeeping() {
            self.cleaned(report).write(out, self.encoding);
        }
    }

    pub(super) fn receive_setting(
        &mut self,
        body: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), SqlError> {
        let mut fields = Fields(body);
        let (name, value) = (fields.text()?, fields.text()?);
        if UNREPORTED.contains(&name) {
            return Ok(());
        }
        if !self.is_housekeeping() {
            frame::copy(out, b'S', body);
        }
        let text = |bytes| self.encoding.decode_lossy(bytes).into_owned();
        self.reported.push((text(name), text(value)));
        Ok(())
    }

    fn is_housekeeping(&self) -> bool {
        self.queue
            .front()
            .is_some_and(|(_, route)| route.audience == Audience::Housekeeping)
    }

    /// Takes out whatever could show a hidden row, or the rewritten text.
    fn cleaned(&self, mut report: Report) -> Report {
        if report.get(field::MESSAGE).is_none() {
            report.set(
                field::MESSAGE,
                Some("the message is too long to pass on".to_owned()),
            );
        }
        let own = self
            .queue
            .front()
            .and_then(|(_, route)| route.statement.as_ref());
        let Some(statement) = own.or(self.latest.as_ref()) else {
            return report;
        };
        let code = report.code().to_owned();
        let position = report.take(field::POSITION).filter(|_| own.is_some());
        let mut fields = ErrorFields {
            code: &code,
            detail: report.take(field::DETAIL),
            hint: report.take(field::HINT),
            context: report.take(field::CONTEXT),
            position: position.and_then(|position| position.parse().ok()),
        };
        statement.scrub(&mut fields);
        report.set(field::DETAIL, fields.detail);
        report.set(field::HINT, fields.hint);
        report.set(field::CONTEXT, fields.context);
        report.set(
            field::POSITION,
            fields.position.map(|position| position.to_string()),
        );
        report.take(field::INTERNAL_POSITION);
        report.take(field::INTERNAL_QUERY);
        report
    }
}
