//! Errors, and the HTTP status of each SQLSTATE.

use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::Response;

use super::request::Style;
use crate::error::{SqlError, SqlState};
use crate::http::document::Node;

const CHALLENGE: &str = r#"Basic realm="Turnstile user name or ticket", charset="UTF-8""#;

pub struct Failure {
    pub status: StatusCode,
    pub error: SqlError,
    allowed: &'static [Method],
    /// Agents' clients look for `Message` and `MessageDetail`.
    pub is_for_agent: bool,
}

impl Failure {
    pub fn new(status: StatusCode, code: SqlState, message: impl Into<String>) -> Self {
        Self {
            status,
            ..SqlError::new(code, message).into()
        }
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, SqlState::NO_DATA, message)
    }

    pub fn late() -> Self {
        SqlError::new(SqlState::QUERY_CANCELED, "the request took too long").into()
    }

    pub fn wrong_method(allowed: &'static [Method]) -> Self {
        let message = format!("this URL takes only {}", listed(allowed));
        Self {
            status: StatusCode::METHOD_NOT_ALLOWED,
            allowed,
            ..SqlError::unsupported(message).into()
        }
    }

    pub fn response(self, style: Style) -> Response {
        let (status, error) = (self.status, &self.error);
        if status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!(code = error.code.code(), error = ?error.message, "a request failed");
        }
        let mut members = vec![
            ("Error", Node::Bool(true)),
            ("ErrorType", self.kind().into()),
            ("ErrorMessage", error.message.as_str().into()),
            ("ErrorSource", "Turnstile".into()),
            ("SqlState", error.code.code().into()),
            ("Detail", error.detail.clone().into()),
            ("Hint", error.hint.clone().into()),
        ];
        if self.is_for_agent {
            members.push(("Message", status.canonical_reason().into()));
            members.push(("MessageDetail", error.message.as_str().into()));
        }
        let mut response = style.respond("Error", &Node::object(members));
        *response.status_mut() = status;
        let extra = match status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, CHALLENGE.to_owned())),
            StatusCode::METHOD_NOT_ALLOWED => Some((header::ALLOW, listed(self.allowed))),
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "1".to_owned())),
            _ => None,
        };
        let extra = extra.and_then(|(name, text)| Some((name, HeaderValue::try_from(text).ok()?)));
        response.headers_mut().extend(extra);
        response
    }

    fn kind(&self) -> String {
        let reason = self.status.canonical_reason().unwrap_or_default();
        format!("So{}Exception", reason.replace(' ', ""))
    }
}

pub fn listed(methods: &[Method]) -> String {
    let names: Vec<_> = methods.iter().map(Method::as_str).collect();
    names.join(", ")
}

impl From<SqlError> for Failure {
    fn from(error: SqlError) -> Self {
        Self {
            status: status_of(error.code.code()),
            error,
            allowed: &[],
            is_for_agent: false,
        }
    }
}

fn status_of(code: &str) -> StatusCode {
    match (code, code.get(..2).unwrap_or_default()) {
        ("42501", _) => StatusCode::FORBIDDEN,
        ("42P01", _) => StatusCode::NOT_FOUND,
        // A key that is taken or referred to, a counter that is used up, a failed test, a race.
        ("23505" | "23503" | "23001" | "23P01" | "21000" | "2200H" | "P0004" | "55P03", _)
        | (_, "40") => StatusCode::CONFLICT,
        (_, "28") => StatusCode::UNAUTHORIZED,
        ("25006", _) | (_, "08" | "53" | "57") => StatusCode::SERVICE_UNAVAILABLE,
        (_, "58" | "F0" | "XX") => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::BAD_REQUEST,
    }
}
