//! Errors as S3 reports them.

use std::borrow::Cow;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};

use super::xml::Xml;
use crate::cache;
use crate::origin::FaultKind;
use crate::protocol::key::Key;
use crate::protocol::{Body, fields};

/// Boxed, so that the results on the hit path stay small.
pub struct ApiError(Box<Inner>);

struct Inner {
    status: StatusCode,
    code: &'static str,
    message: Cow<'static, str>,
    details: Vec<(&'static str, String)>,
    headers: HeaderMap,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Inner {
            status,
            code,
            message: message.into(),
            details: Vec::new(),
            headers: HeaderMap::new(),
        }))
    }

    pub fn bad(code: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, message)
    }

    pub fn denied(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "AccessDenied", message)
    }

    pub fn invalid_uri() -> Self {
        Self::bad(
            "InvalidURI",
            "The path must begin with a slash, and each % in it be followed by two hex digits.",
        )
    }

    pub fn no_such_bucket(name: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "NoSuchBucket", "There is no such bucket.")
            .detail("BucketName", name)
    }

    pub fn method_not_allowed() -> Self {
        Self::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "MethodNotAllowed",
            "This method does not apply to this resource.",
        )
        .header(header::ALLOW, HeaderValue::from_static("GET, HEAD"))
    }

    pub fn detail(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.0.details.push((name, value.into()));
        self
    }

    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.0.headers.insert(name, value);
        self
    }

    /// What went wrong with an origin is for the log: its names and addresses are not the client's business.
    pub fn of_read(error: cache::Error, key: &Key) -> Self {
        let missing =
            |status| Self::new(status, "NoSuchKey", "There is no such key.").detail("Key", key.display());
        let unsatisfiable =
            |message: String| Self::new(StatusCode::RANGE_NOT_SATISFIABLE, "InvalidRange", message);
        match error {
            cache::Error::NotFound => missing(StatusCode::NOT_FOUND),
            cache::Error::DotSegment => {
                Self::bad("InvalidURI", "A . or .. segment is never sent to an origin.")
            }
            cache::Error::Origin(fault) => match fault.kind {
                FaultKind::Timeout | FaultKind::Busy => {
                    Self::new(StatusCode::GATEWAY_TIMEOUT, "GatewayTimeout", "No origin answered in time.")
                }
                FaultKind::Redirect => Self::new(
                    StatusCode::BAD_GATEWAY,
                    "BadGateway",
                    "The origin's redirect could not be followed.",
                ),
                FaultKind::Unreachable => {
                    Self::new(StatusCode::BAD_GATEWAY, "BadGateway", "No origin gave a usable answer.")
                }
            },
            cache::Error::Status(status, headers) => {
                let relayed = |code| Self::new(status, code, format!("The origin answered {status}."));
                let mut error = match status.as_u16() {
                    404 | 410 => missing(status),
                    401 | 403 => relayed("AccessDenied"),
                    429 => relayed("SlowDown"),
                    503 => relayed("ServiceUnavailable"),
                    _ => relayed("OriginError"),
                };
                error.0.headers = *headers;
                error
            }
            cache::Error::PreconditionFailed => Self::new(
                StatusCode::PRECONDITION_FAILED,
                "PreconditionFailed",
                "A precondition does not hold.",
            ),
            cache::Error::Unsatisfiable(length) => length.into_iter().fold(
                unsatisfiable("No range lies within the object.".into()),
                |error, length| {
                    error.header(header::CONTENT_RANGE, fields::value(format!("bytes */{length}")))
                },
            ),
            cache::Error::TooManyRanges(limit) => {
                unsatisfiable(format!("A request has at most {limit} ranges."))
            }
            cache::Error::Damaged => Self::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "InternalError",
                "The object cannot be read from disk.",
            ),
            cache::Error::NotCached => {
                Self::new(StatusCode::GATEWAY_TIMEOUT, "NotCached", "No fresh copy is held.")
            }
        }
    }

    pub fn into_response(self, head: &Parts) -> Response<Body> {
        let Inner { status, code, message, details, headers } = *self.0;
        let mut response = Xml::document("Error", |xml| {
            xml.text("Code", code).text("Message", message);
            details.iter().for_each(|(name, value)| _ = xml.text(name, value));
            xml.text("Resource", head.uri.path());
        });
        *response.status_mut() = status;
        response.headers_mut().extend(headers);
        response
    }
}
