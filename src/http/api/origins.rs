//! Calls from the pages of other sites.

use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::Response;

use super::{Api, Outcome, Request, empty};
use crate::error::SqlError;

const PREFLIGHT: [(HeaderName, &str); 3] = [
    (
        header::ACCESS_CONTROL_ALLOW_METHODS,
        "GET, POST, PUT, PATCH, DELETE",
    ),
    (
        header::ACCESS_CONTROL_ALLOW_HEADERS,
        "Accept, Authorization, Content-Type, If-Modified-Since, If-Unmodified-Since, X-XSRF-TOKEN",
    ),
    (header::ACCESS_CONTROL_MAX_AGE, "600"),
];

impl Api {
    /// Answers a preflight. A browser adds a remembered password even to a form that another site
    /// posts, so only our own pages and those of named origins may change anything.
    pub(super) fn check_origin(&self, request: &Request) -> Outcome<Option<Response>> {
        let Some(origin) = request.header(header::ORIGIN) else {
            return Ok(None);
        };
        let is_named = self.is_named(origin);
        if is_named && request.method() == Method::OPTIONS {
            let mut response = empty(StatusCode::NO_CONTENT);
            let headers = PREFLIGHT.map(|(name, value)| (name, HeaderValue::from_static(value)));
            response.headers_mut().extend(headers);
            return Ok(Some(response));
        }
        let host = origin.split_once("://").map(|(_, host)| host);
        let is_own = host.is_some() && host == request.header(header::HOST);
        if is_named || is_own || request.method() == Method::GET {
            return Ok(None);
        }
        let error = SqlError::denied(format!("pages of {origin:?} may not call this API"));
        Err(error.with_hint("Name the origin in --cors-origins.").into())
    }

    /// Lets the page of a named origin read the reply.
    pub(super) fn share(&self, request: &Request, headers: &mut HeaderMap) {
        if self.setup.origins.is_empty() {
            return;
        }
        headers.insert(header::VARY, HeaderValue::from_static("Origin"));
        let origin = request
            .header(header::ORIGIN)
            .filter(|it| self.is_named(it));
        if let Some(Ok(origin)) = origin.map(HeaderValue::try_from) {
            headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            let yes = HeaderValue::from_static("true");
            headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, yes);
        }
    }

    fn is_named(&self, origin: &str) -> bool {
        self.setup.origins.iter().any(|named| named == origin)
    }
}
