//! S3-style error responses, and the conversions from internal errors to them.

use std::borrow::Cow;
use std::fmt::Display;
use std::io;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};
use serde_json::json;

use super::response;
use crate::bucket::WriteError;
use crate::cache;
use crate::http_util::key::Key;
use crate::http_util::query::Query;
use crate::http_util::{Body, fields, metadata};
use crate::origin::FaultKind;
use crate::parsing::xml::Element;
use crate::s3::RemoteError;
use crate::signature::SignatureError;
use crate::store::{IoErrorClass, is_out_of_space};
use crate::telemetry::Throttle;

/// The result of an operation handler: a response, or an S3-style error.
pub type Reply = Result<Response<Body>, ApiError>;

/// An S3-style error: an HTTP status, an error code and a message. It is boxed to keep `Result`s
/// small on the cache hit path.
pub struct ApiError(Box<Inner>);

struct Inner {
    status: StatusCode,
    code: &'static str,
    message: Cow<'static, str>,
    /// Extra elements for the XML error body, as names and values.
    details: Vec<(&'static str, String)>,
    headers: HeaderMap,
}

impl ApiError {
    pub fn new(
        status: StatusCode,
        code: &'static str,
        message: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self(Box::new(Inner {
            status,
            code,
            message: message.into(),
            details: Vec::new(),
            headers: HeaderMap::new(),
        }))
    }

    /// Creates a 400 error with the given S3 error code.
    pub fn bad_request(code: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, message)
    }

    pub fn denied(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "AccessDenied", message)
    }

    pub fn invalid(message: impl Into<Cow<'static, str>>) -> Self {
        Self::bad_request("InvalidArgument", message)
    }

    pub fn malformed_xml(reason: impl Display) -> Self {
        Self::bad_request("MalformedXML", reason.to_string())
    }

    pub fn unimplemented(what: impl Display) -> Self {
        Self::new(
            StatusCode::NOT_IMPLEMENTED,
            "NotImplemented",
            format!("{what} is not implemented."),
        )
    }

    pub fn no_such_version() -> Self {
        Self::invalid("The bucket is unversioned, so the only version id is null.")
    }

    pub fn precondition_failed() -> Self {
        WriteError::PreconditionFailed.into()
    }

    pub fn incomplete() -> Self {
        Self::bad_request(
            "IncompleteBody",
            "The body does not have the declared length.",
        )
    }

    /// Converts a failure to read the request body into `RequestTimeout` or `IncompleteBody`.
    pub fn of_body(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::TimedOut {
            Self::bad_request("RequestTimeout", "Timed out waiting for the request body.")
        } else {
            Self::incomplete()
        }
    }

    /// Creates a 500 error. `cause` is logged, with rate limiting, and is not sent to the client.
    pub fn internal(cause: impl Display) -> Self {
        static WARNING_THROTTLE: Throttle = Throttle::new();
        if WARNING_THROTTLE.allows() {
            tracing::error!("a request failed: {cause}");
        }
        Self::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "InternalError",
            "The request could not be carried out; the node's log says why.",
        )
    }

    /// Converts an error from the backing bucket. Errors caused by the client's request are passed
    /// on. Others, such as an outage or rejected credentials, are logged and become a 503.
    fn of_backing(error: &RemoteError) -> Self {
        static WARNING_THROTTLE: Throttle = Throttle::new();
        const RELAYED: &str = "NoSuchKey NoSuchUpload InvalidPart InvalidPartOrder EntityTooSmall EntityTooLarge PreconditionFailed \
            ConditionalRequestConflict InvalidArgument InvalidStorageClass InvalidObjectName MetadataTooLarge InvalidTag InvalidObjectState";
        if let Some(reply) = error.error_reply()
            && let Some(code) = RELAYED
                .split_whitespace()
                .find(|code| *code == reply.code && reply.status.is_client_error())
        {
            return Self::new(
                reply.status,
                code,
                "The backing bucket refused the request.",
            );
        }
        if error
            .error_reply()
            .is_some_and(|reply| reply.means_no_tags())
        {
            return Self::new(
                StatusCode::NOT_IMPLEMENTED,
                "NotImplemented",
                "The backing bucket's store does not support tags.",
            );
        }
        if error
            .error_reply()
            .is_some_and(|reply| reply.is_invalid_key())
        {
            return WriteError::UnusableKey.into();
        }
        if WARNING_THROTTLE.allows() {
            tracing::warn!("the backing bucket failed: {error}");
        }
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "ServiceUnavailable",
            "The backing bucket is down, or refuses this node.",
        )
    }

    /// Logs an error from a remote S3 bucket that a rule mirrors with credentials, and returns a
    /// 503.
    fn of_source(error: &RemoteError) -> Self {
        static WARNING_THROTTLE: Throttle = Throttle::new();
        if WARNING_THROTTLE.allows() {
            tracing::warn!("a private source failed: {error}");
        }
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "ServiceUnavailable",
            "The private source is down, or refuses this node.",
        )
    }

    pub fn invalid_uri() -> Self {
        Self::bad_request(
            "InvalidURI",
            "The path must begin with a slash, and each % in it be followed by two hex digits.",
        )
    }

    pub fn no_such_bucket(name: &str) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            "NoSuchBucket",
            "There is no such bucket.",
        )
        .detail("BucketName", name)
    }

    pub fn method_not_allowed() -> Self {
        Self::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "MethodNotAllowed",
            "This method does not apply to this resource.",
        )
        .header(
            header::ALLOW,
            HeaderValue::from_static("GET, HEAD, PUT, POST, DELETE"),
        )
    }

    /// Adds the element `name` to the XML error body.
    pub fn detail(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.0.details.push((name, value.into()));
        self
    }

    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.0.headers.insert(name, value);
        self
    }

    /// Converts a failed cache read of `key` into an S3 error. The message never includes an
    /// origin's name or address, which clients must not see.
    pub fn of_read(error: cache::Error, key: &Key) -> Self {
        let missing = |status| {
            Self::new(status, "NoSuchKey", "There is no such key.").detail("Key", key.display())
        };
        let unsatisfiable =
            |message: String| Self::new(StatusCode::RANGE_NOT_SATISFIABLE, "InvalidRange", message);
        match error {
            cache::Error::NotFound => missing(StatusCode::NOT_FOUND),
            cache::Error::ParentSegment => {
                Self::bad_request("InvalidURI", "A .. segment is never sent to an origin.")
            }
            cache::Error::Origin(fault) => match fault.kind {
                FaultKind::Timeout | FaultKind::Busy => Self::new(
                    StatusCode::GATEWAY_TIMEOUT,
                    "GatewayTimeout",
                    "No origin answered in time.",
                ),
                FaultKind::Redirect => Self::new(
                    StatusCode::BAD_GATEWAY,
                    "BadGateway",
                    "The origin's redirect could not be followed.",
                ),
                FaultKind::OutOfDescriptors => Self::overloaded(),
                FaultKind::Upload => Self::incomplete(),
                FaultKind::Unreachable | FaultKind::Rejected => Self::new(
                    StatusCode::BAD_GATEWAY,
                    "BadGateway",
                    "No origin gave a usable answer.",
                ),
            },
            cache::Error::Status(status, headers) => {
                let relayed =
                    |code| Self::new(status, code, format!("The origin answered {status}."));
                let error = match status.as_u16() {
                    404 | 410 => missing(status),
                    401 | 403 => relayed("AccessDenied"),
                    429 => relayed("SlowDown"),
                    503 => relayed("ServiceUnavailable"),
                    _ => relayed("OriginError"),
                };
                error.with_headers(*headers)
            }
            cache::Error::Archived => Self::new(
                StatusCode::FORBIDDEN,
                metadata::ARCHIVED,
                "The object is archived, and has to be restored before it can be read.",
            ),
            cache::Error::PreconditionFailed(cors) => {
                Self::precondition_failed().with_headers(*cors)
            }
            cache::Error::Unsatisfiable(length, cors) => length.into_iter().fold(
                unsatisfiable("No range lies within the object.".into()).with_headers(*cors),
                |error, length| {
                    error.detail("ActualObjectSize", length.to_string()).header(
                        header::CONTENT_RANGE,
                        fields::value(format!("bytes */{length}")),
                    )
                },
            ),
            cache::Error::Unavailable => Self::overloaded(),
            cache::Error::Damaged => Self::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "InternalError",
                "The object cannot be read from disk.",
            ),
            cache::Error::NotCached => Self::new(
                StatusCode::GATEWAY_TIMEOUT,
                "NotCached",
                "No fresh copy is cached.",
            ),
        }
    }

    fn with_headers(mut self, headers: HeaderMap) -> Self {
        self.0.headers.extend(headers);
        self
    }

    pub fn overloaded() -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "SlowDown",
            "The node is overloaded. Try again shortly.",
        )
        .header(header::RETRY_AFTER, 1.into())
    }

    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// Adds this error's `Code` and `Message` elements to `element`.
    pub fn describe<'e>(&self, element: &'e mut Element) -> &'e mut Element {
        element
            .add("Code", self.0.code)
            .add("Message", &self.0.message)
    }

    /// Builds the error response. The body is JSON for `?mirrorBackToSource` requests, and XML for
    /// all others.
    pub fn into_response(self, head: &Parts, request_id: &str) -> Response<Body> {
        let mut response = if Query::parse(head.uri.query()).has("mirrorBackToSource") {
            response::typed(
                "application/json",
                json!({"code": self.0.code, "message": self.0.message, "request_id": request_id})
                    .to_string(),
            )
        } else {
            let mut error = Element::new("Error");
            self.0
                .details
                .iter()
                .fold(self.describe(&mut error), |error, (name, value)| {
                    error.add(name, value)
                });
            response::xml(
                error
                    .add("Resource", head.uri.path())
                    .add("RequestId", request_id),
                None,
            )
        };
        *response.status_mut() = self.0.status;
        response.headers_mut().extend(self.0.headers);
        response
    }
}

impl From<SignatureError> for ApiError {
    fn from(reject: SignatureError) -> Self {
        let forbidden = |code, message| Self::new(StatusCode::FORBIDDEN, code, message);
        match reject {
            SignatureError::Malformed(message) => {
                Self::bad_request("AuthorizationHeaderMalformed", message)
            }
            SignatureError::Unsigned(message) => Self::denied(message),
            SignatureError::Mismatch => forbidden(
                "SignatureDoesNotMatch",
                "The signature does not match the request and the key's secret.",
            ),
            SignatureError::Skewed => forbidden(
                "RequestTimeTooSkewed",
                "The request's time differs from the server's by more than 15 minutes.",
            ),
            SignatureError::Expired => Self::denied("Request has expired."),
        }
    }
}

impl From<WriteError> for ApiError {
    fn from(error: WriteError) -> Self {
        let (status, code) = match &error {
            WriteError::Disk(error) if is_out_of_space(error) => {
                let message = "There is not enough space in the data directory (diskSize).";
                return Self::new(
                    StatusCode::INSUFFICIENT_STORAGE,
                    "InsufficientStorage",
                    message,
                );
            }
            WriteError::Disk(error) if IoErrorClass::of(error) == IoErrorClass::Exhausted => {
                return Self::overloaded();
            }
            WriteError::Unreadable(IoErrorClass::Exhausted) => return Self::overloaded(),
            WriteError::Disk(_) | WriteError::Unreadable(_) => return Self::internal(error),
            WriteError::RegistryKey => {
                return Self::denied(
                    "That key belongs to a registry, which is a read-only mirror. Use the purge command to remove cached copies.",
                );
            }
            WriteError::Backing(error) => return Self::of_backing(error),
            WriteError::Source(error) => return Self::of_source(error),
            WriteError::Invalid(problems) => {
                let errors: Vec<_> = problems
                    .iter()
                    .filter(|problem| problem.fatal)
                    .take(100)
                    .map(ToString::to_string)
                    .collect();
                return Self::invalid(errors.join("\n"));
            }
            WriteError::NoSuchBucket => (StatusCode::NOT_FOUND, "NoSuchBucket"),
            WriteError::NoSuchKey => (StatusCode::NOT_FOUND, "NoSuchKey"),
            WriteError::NoSuchUpload => (StatusCode::NOT_FOUND, "NoSuchUpload"),
            WriteError::BucketExists => (StatusCode::CONFLICT, "BucketAlreadyOwnedByYou"),
            WriteError::UploadsLeftBehind => (StatusCode::CONFLICT, "BucketAlreadyExists"),
            WriteError::BucketNotEmpty => (StatusCode::CONFLICT, "BucketNotEmpty"),
            WriteError::BucketConfigured => (StatusCode::CONFLICT, "InvalidBucketState"),
            WriteError::PreconditionFailed => {
                (StatusCode::PRECONDITION_FAILED, "PreconditionFailed")
            }
            WriteError::UnusableKey => (StatusCode::BAD_REQUEST, "InvalidURI"),
            WriteError::InvalidPart(_) => (StatusCode::BAD_REQUEST, "InvalidPart"),
            WriteError::PartTooSmall(_) => (StatusCode::BAD_REQUEST, "EntityTooSmall"),
            WriteError::WrongSize => (StatusCode::BAD_REQUEST, "InvalidRequest"),
            WriteError::Unverifiable => (StatusCode::NOT_IMPLEMENTED, "NotImplemented"),
            WriteError::BadChecksum => (StatusCode::BAD_REQUEST, "BadDigest"),
            WriteError::BadCrc64 => (StatusCode::BAD_REQUEST, "InvalidCRC64"),
        };
        let mut sentence = format!("{error}.");
        sentence[..1].make_ascii_uppercase();
        Self::new(status, code, sentence)
    }
}
