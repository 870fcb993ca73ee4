//! What a request's head says, and the reading of its body.

use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderName, Method, StatusCode, header};
use axum::response::Response;
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};
use tokio::sync::SemaphorePermit;

use super::{Api, Failure, LIGHT_BYTES, Outcome, ROOT, content};
use crate::error::{SqlError, SqlState};
use crate::http::document::{Format, Node};
use crate::http::odata::{Options, invalid};
use crate::http::port::Peer;

pub struct Request {
    head: Parts,
    pub peer: Peer,
    pub options: Options,
    pub style: Style,
}

/// How a reply is written.
#[derive(Clone, Copy)]
pub struct Style {
    format: Format,
    media_type: &'static str,
    /// `IEEE754Compatible=true`: `bigint` and `numeric` are given as text.
    pub quotes_long: bool,
}

const JSON: Style = Style::of(Format::Json, "application/json; charset=utf-8");
const XML: Style = Style::of(Format::Xml, "application/xml; charset=utf-8");
const TEXT_XML: Style = Style::of(Format::Xml, "text/xml; charset=utf-8");

impl Default for Style {
    fn default() -> Self {
        JSON
    }
}

impl Style {
    const fn of(format: Format, media_type: &'static str) -> Self {
        Self {
            format,
            media_type,
            quotes_long: false,
        }
    }

    /// From one media type with its parameters, or from `json` or `xml`.
    fn named(text: &str) -> Option<Self> {
        let name = text.split(';').next()?.trim().to_ascii_lowercase();
        let style = match name.rsplit(['/', '+']).next()? {
            "json" => JSON,
            "xml" if name == "text/xml" => TEXT_XML,
            "xml" => XML,
            _ => return None,
        };
        let asked = parameter(text, "IEEE754Compatible");
        Some(Self {
            quotes_long: asked.is_some_and(|value| value.eq_ignore_ascii_case("true")),
            ..style
        })
    }

    /// The first of those that are wanted most.
    fn accepted(list: &str) -> Option<Self> {
        let weighed = list.rsplit(',').filter_map(|item| {
            let weight = parameter(item, "q").and_then(|weight| weight.parse().ok());
            Some((weight.unwrap_or(1.0), Self::named(item)?))
        });
        let best = weighed.max_by(|one, other| f32::total_cmp(&one.0, &other.0));
        best.filter(|(weight, _)| *weight > 0.0).map(|it| it.1)
    }

    pub fn respond(self, root: &str, node: &Node) -> Response {
        content(self.media_type, self.format.write(root, node))
    }
}

fn parameter<'a>(media_type: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = media_type
        .split(';')
        .filter_map(|pair| pair.split_once('='));
    let found = pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name));
    found.map(|(_, value)| value.trim())
}

impl Request {
    pub fn new(head: Parts, peer: Peer) -> Self {
        let mut request = Self {
            options: Options::read(head.uri.query().unwrap_or_default()),
            style: JSON,
            head,
            peer,
        };
        request.style = (request.options.get("$format").and_then(Style::named))
            .or_else(|| Style::accepted(request.header(header::ACCEPT)?))
            .or_else(|| Style::named(request.header(header::CONTENT_TYPE)?))
            .unwrap_or_default();
        request
    }

    pub fn check(&self) -> Result<(), SqlError> {
        match self.options.get("$format").map(Style::named) {
            Some(None) => Err(invalid("$format must be json or xml")),
            _ => self.options.check(),
        }
    }

    pub fn header(&self, name: HeaderName) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    pub fn cookie(&self, name: &str) -> Option<&str> {
        let lines = self.head.headers.get_all(header::COOKIE).into_iter();
        let lines = lines.filter_map(|line| str::from_utf8(line.as_bytes()).ok());
        let mut pairs = lines.flat_map(|line| line.split(';'));
        pairs.find_map(|pair| pair.trim().strip_prefix(name)?.strip_prefix('='))
    }

    /// A HEAD is answered as a GET, and loses its body on the way out.
    pub fn method(&self) -> &Method {
        match self.head.method {
            Method::HEAD => &Method::GET,
            _ => &self.head.method,
        }
    }

    pub fn allow(&self, methods: &'static [Method]) -> Outcome<()> {
        match methods.contains(self.method()) {
            true => Ok(()),
            false => Err(Failure::wrong_method(methods)),
        }
    }

    pub fn path(&self) -> &str {
        self.head.uri.path()
    }

    /// Those after `/api`, still encoded.
    pub fn segments(&self) -> Vec<&str> {
        let path = self.path().get(ROOT.len()..).unwrap_or_default();
        let path = path.strip_suffix('/').unwrap_or(path);
        path.split('/').skip(1).collect()
    }

    /// The start of links. Empty if the client has named no host.
    pub fn site(&self) -> String {
        let host = self.header(header::HOST);
        let Some(host) = host.filter(|host| host.parse::<Authority>().is_ok()) else {
            return String::new();
        };
        let forwarded = self.header(HeaderName::from_static("x-forwarded-proto"));
        match self.peer.is_encrypted || forwarded == Some("https") {
            true => format!("https://{host}"),
            false => format!("http://{host}"),
        }
    }

    /// JSON, unless it says that it is XML.
    pub fn body_format(&self) -> Format {
        let style = self.header(header::CONTENT_TYPE).and_then(Style::named);
        style.unwrap_or_default().format
    }
}

impl Api {
    /// The body, and its share of the memory for bodies.
    pub(super) async fn receive(
        &self,
        request: &Request,
        body: Incoming,
    ) -> Outcome<(Bytes, Option<SemaphorePermit<'_>>)> {
        if request.method() == Method::GET {
            return Ok((Bytes::new(), None));
        }
        let most = self.setup.limits.body_bytes;
        let too_large = || {
            let message = format!("a request's body can be at most {} MiB", most >> 20);
            Failure::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                SqlState::PROGRAM_LIMIT_EXCEEDED,
                message,
            )
        };
        let room = match body.size_hint().exact().unwrap_or(most as u64) {
            size if size > most as u64 => return Err(too_large()),
            size if size < LIGHT_BYTES as u64 => None,
            size => self.room.acquire_many(size as u32).await.ok(),
        };
        match Limited::new(body, most).collect().await {
            Ok(whole) => Ok((whole.to_bytes(), room)),
            Err(error) if error.is::<LengthLimitError>() => Err(too_large()),
            Err(_) => Err(invalid("the body was cut short").into()),
        }
    }
}
