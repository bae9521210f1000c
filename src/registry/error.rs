//! The errors that a registry's clients get, independent of each protocol's format for them.

use std::time::Duration;

use http::{HeaderMap, HeaderName, StatusCode, header};

use super::info::ProtocolInfo;
use crate::cache;
use crate::http_util::fields;
use crate::origin::{Fault, FaultKind, OriginResponse, Rejection};

const MAX_REASON_SIZE: usize = 2 << 10;
const REASON_TIMEOUT: Duration = Duration::from_secs(1);

/// An error for a registry's client, before it is formatted as that protocol's error response.
#[derive(Clone, Debug)]
pub struct RegistryError {
    pub status: StatusCode,
    pub message: String,
    /// Response headers to send with the error, such as the upstream's `Retry-After`.
    pub headers: Box<HeaderMap>,
}

/// Returns whether a response header tells a client about a rate limit, or when to try again.
pub fn describes_rate_limit(name: &HeaderName) -> bool {
    name == header::RETRY_AFTER || name.as_str().contains("ratelimit")
}

impl RegistryError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self {
            status,
            message: message.into(),
            headers: Box::default(),
        }
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, message)
    }

    pub fn no_such_path() -> Self {
        Self::not_found("This mirror serves no such path.")
    }

    pub fn bad_gateway(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_GATEWAY, message)
    }

    pub fn read_only() -> Self {
        let mut error = Self::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "This is a read-only mirror: publish to the registry itself.",
        );
        error
            .headers
            .insert(header::ALLOW, fields::value("GET, HEAD".into()));
        error
    }

    pub fn is_denial(&self) -> bool {
        matches!(self.status.as_u16(), 401 | 403)
    }

    /// Converts an upstream's error response into an error for the client, with the headers that
    /// the protocol relays and the headers that describe a rate limit.
    pub fn from_response(protocol: &ProtocolInfo, status: StatusCode, headers: &HeaderMap) -> Self {
        Self {
            headers: fields::end_to_end(headers, |name| {
                protocol.relays(name) || describes_rate_limit(name)
            })
            .into(),
            ..Self::of_status(status)
        }
    }

    /// Replaces the message with the body of the upstream's `response`, if that says in a little
    /// plain text why the file is missing. Go shows that text to its user.
    pub async fn with_reason_from(mut self, response: OriginResponse) -> Self {
        let is_text = fields::text(&response.headers, header::CONTENT_TYPE)
            .is_some_and(|kind| kind.starts_with("text/plain"))
            && !response.headers.contains_key(header::CONTENT_ENCODING);
        if is_text && matches!(response.status.as_u16(), 404 | 410 | 451) {
            let body = response.body.into_body().collect(MAX_REASON_SIZE);
            if let Ok(Ok(Some(bytes))) = tokio::time::timeout(REASON_TIMEOUT, body).await {
                let reason = String::from_utf8_lossy(&bytes).replace(char::is_control, " ");
                if !reason.trim().is_empty() {
                    self.message = reason.trim().into();
                }
            }
        }
        self
    }

    fn of_status(status: StatusCode) -> Self {
        Self::new(status, format!("The registry answered {status}."))
    }

    /// Converts this error into a failed fetch. The cache does not store a failed fetch, and may
    /// serve a stale copy instead.
    pub fn into_fault(self) -> Fault {
        Fault::rejected(
            Rejection {
                status: self.status,
                headers: *self.headers,
            },
            self.message,
        )
    }
}

/// Converts a failed fetch into an error for the client. The upstream's host names and addresses
/// are left out, and appear only in the log.
impl From<Fault> for RegistryError {
    fn from(fault: Fault) -> Self {
        if let Some(rejection) = fault.rejection {
            return Self {
                status: rejection.status,
                message: fault.detail,
                headers: rejection.headers.into(),
            };
        }
        match fault.kind {
            FaultKind::Timeout | FaultKind::Busy => Self::new(
                StatusCode::GATEWAY_TIMEOUT,
                "The registry did not answer in time.",
            ),
            FaultKind::OutOfDescriptors => cache::Error::Unavailable.into(),
            _ => {
                Self::bad_gateway("The registry gave no usable answer. The mirror's log says why.")
            }
        }
    }
}

impl From<cache::Error> for RegistryError {
    fn from(error: cache::Error) -> Self {
        match error {
            cache::Error::Archived => Self::new(
                StatusCode::FORBIDDEN,
                "The file is archived at the registry's store.",
            ),
            cache::Error::Origin(fault) => fault.into(),
            cache::Error::Status(status, headers) => Self {
                headers,
                ..Self::of_status(status)
            },
            cache::Error::NotFound | cache::Error::ParentSegment => Self::no_such_path(),
            cache::Error::PreconditionFailed(_) => Self::new(
                StatusCode::PRECONDITION_FAILED,
                "A precondition does not hold.",
            ),
            cache::Error::Unsatisfiable(length, _) => {
                let mut error = Self::new(
                    StatusCode::RANGE_NOT_SATISFIABLE,
                    "No range lies within the file.",
                );
                let stated = length.map(|length| {
                    (
                        header::CONTENT_RANGE,
                        fields::value(format!("bytes */{length}")),
                    )
                });
                error.headers.extend(stated);
                error
            }
            cache::Error::Damaged | cache::Error::Unavailable | cache::Error::NotCached => {
                Self::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "The mirror cannot take this request just now.",
                )
            }
        }
    }
}
