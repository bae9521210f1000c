//! Handles requests on the main port: finds the bucket, checks access, and runs the operation.
//!
//! `route` tries three kinds of request in order. Registry requests go to `registries`. Requests
//! under a proxy-mode rule of a public bucket go straight to the cache, unless they are signed with
//! one of this node's access keys. Everything else is an OBS or S3 operation, which is
//! authenticated, authorized and then dispatched.
//!
//! Internally, headers have S3's `x-amz-` names. They are renamed to `x-obs-` on the way out for
//! OBS clients. The fast path, `fast_hit`, must return the same responses as `handle`.

mod amend;
mod auth;
mod buckets;
mod chunked;
mod completion;
mod copy;
mod documents;
mod error;
mod fast_path;
mod list;
mod location;
mod metadata;
mod multipart;
mod objects;
mod obs_sdk;
mod operation;
mod payload;
mod registries;
mod request;
mod response;
mod service;
mod website;

use std::sync::LazyLock;

use http::header::{self, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Method, Response, StatusCode, Version};
use tracing::{Instrument, Span};

use self::error::{ApiError, Reply};
pub use self::fast_path::{FastHit, PlainGet, fast_hit};
use self::operation::Operation;
use self::request::ApiRequest;
pub use self::service::{Peer, RequestLabels, Service};
use crate::bucket::{Resolved, Snapshot};
use crate::http_util::key::Key;
use crate::http_util::query::Query;
use crate::http_util::{Body, cors, digest};
use crate::rules;
use crate::signature::{Dialect, RequestSignature};
use crate::telemetry::{Meter, Outcome};

/// The facts collected while routing a request that are needed to finish its response, whether that
/// is a success or an error.
struct ResponseContext {
    labels: RequestLabels,
    /// The API dialect (OBS or S3) for the response headers. `None` for registry and proxy-mode
    /// requests, whose responses get no added header except `Cache-Status`.
    dialect: Option<Dialect>,
}

/// Handles one request on the main port. Returns the response, and the labels under which the
/// request is counted in the metrics and the access log.
pub async fn handle(
    service: &Service,
    snapshot: &Snapshot,
    peer: Peer,
    head: &Parts,
    body: Body,
) -> (Response<Body>, RequestLabels) {
    static NO_BUCKET: LazyLock<&Meter> = LazyLock::new(|| Meter::of("", ""));
    let speaks_obs = head
        .headers
        .keys()
        .any(|name| name.as_str().starts_with("x-obs-"));
    let dialect = Some(if speaks_obs {
        Dialect::Obs
    } else {
        Dialect::Amz
    });
    let mut record = ResponseContext {
        labels: RequestLabels {
            meter: *NO_BUCKET,
            outcome: Outcome::Local,
        },
        dialect,
    };
    let id = request_id();
    let span = request_span(&id);
    // The query is left out, because it can hold a signature.
    tracing::debug!(parent: &span, method = %head.method, path = ?head.uri.path(), "received");
    // The future is large, and pinning it first saves copying it into the wrapper.
    let result = std::pin::pin!(route(service, snapshot, peer, head, body, &mut record))
        .instrument(span.clone())
        .await;
    let mut response =
        result.unwrap_or_else(|error| error.into_response(head, &String::from_utf8_lossy(&id)));
    let RequestLabels { meter, outcome } = &record.labels;
    tracing::debug!(parent: &span, status = response.status().as_u16(), bucket = ?meter.bucket, rule = ?meter.rule, ?outcome, "answered");
    let headers = response.headers_mut();
    if let (Some(dialect), Ok(id)) = (record.dialect, HeaderValue::from_bytes(&id)) {
        headers.insert(const { HeaderName::from_static("x-amz-request-id") }, id);
        if dialect == Dialect::Obs {
            crate::http_util::metadata::rename(
                headers,
                Dialect::Amz.prefix(),
                Dialect::Obs.prefix(),
            );
        }
    }
    if let Some(status) = record.labels.outcome.cache_status() {
        headers.append(const { HeaderName::from_static("cache-status") }, status);
    }
    (response, record.labels)
}

/// Returns the 503 `SlowDown` response for a request that the node is too busy to accept.
pub fn overloaded(head: &Parts) -> Response<Body> {
    ApiError::overloaded().into_response(head, &String::from_utf8_lossy(&request_id()))
}

/// Returns the span that puts a request's id before each of its lines in the debug log.
fn request_span(id: &[u8]) -> Span {
    tracing::debug_span!("request", id = %String::from_utf8_lossy(id))
}

/// Returns a new request id: 16 hex digits from a per-thread counter with a random start.
fn request_id() -> [u8; 16] {
    thread_local!(static NEXT: std::cell::Cell<u64> = digest::random().into());
    let id = NEXT.replace(NEXT.get().wrapping_add(1));
    std::array::from_fn(|position| b"0123456789ABCDEF"[(id >> (60 - 4 * position) & 15) as usize])
}

/// Returns the request's host, from an absolute URI or else the `Host` header. Returns `None` if
/// the host is invalid, repeated or missing. HTTP/1.0 may omit it, which gives an empty string.
pub fn host(head: &Parts) -> Option<&str> {
    let mut stated = head.headers.get_all(header::HOST).iter();
    let host = match (head.uri.authority(), stated.next(), stated.next()) {
        (_, _, Some(_)) => return None,
        (Some(authority), ..) => authority.as_str(),
        (None, Some(host), _) => host.to_str().ok()?,
        (None, None, _) => return (head.version == Version::HTTP_10).then_some(""),
    };
    is_host(host).then_some(host)
}

fn is_host(host: &str) -> bool {
    /// The maximum length of a host: a DNS name with its final dot, plus a port.
    const MAX_LENGTH: usize = 254 + 6;
    host.len() <= MAX_LENGTH
        && host.bytes().all(|byte| {
            byte.is_ascii_alphanumeric()
                || matches!(byte, b'.' | b':' | b'-' | b'_' | b'[' | b']' | b'~' | b'%')
        })
}

/// Finds the bucket and key that a request addresses. Fails if the request is malformed, has too
/// large a head, or has looped back to this node.
fn parse<'a>(
    service: &'a Service,
    snapshot: &'a Snapshot,
    peer: Peer,
    head: &'a Parts,
    query: &'a Query,
) -> Result<ApiRequest<'a>, ApiError> {
    let limits = &snapshot.config.limits;
    // hyper's own limit is only as exact as the size of its buffer.
    let fields: usize = head
        .headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + 4)
        .sum();
    if fields
        + head
            .uri
            .path_and_query()
            .map_or(0, |target| target.as_str().len())
        > limits.max_head_size
    {
        let message = format!(
            "The request line and headers must not exceed {} bytes.",
            limits.max_head_size
        );
        return Err(ApiError::new(
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            "RequestHeaderSectionTooLarge",
            message,
        ));
    }
    let host = host(head).ok_or_else(|| {
        ApiError::bad_request(
            "InvalidRequest",
            "The request needs exactly one valid Host header.",
        )
    })?;
    let address = snapshot.address(
        host,
        head.uri
            .path()
            .strip_prefix('/')
            .ok_or_else(ApiError::invalid_uri)?,
    );
    let key = Key::parse(address.key).ok_or_else(ApiError::invalid_uri)?;
    if rules::has_looped(&head.headers, &service.node.name) {
        return Err(ApiError::new(
            StatusCode::LOOP_DETECTED,
            "LoopDetected",
            "The request has looped back to this node.",
        ));
    }
    Ok(ApiRequest {
        service,
        snapshot,
        peer,
        head,
        host,
        query,
        address,
        key,
        signer: None,
        dialect: Dialect::Amz,
    })
}

/// Sends a request to a registry, a proxy-mode rule or an OBS/S3 operation, checking access first.
/// Updates `record` as it goes, so that errors are also counted and formatted correctly.
async fn route(
    service: &Service,
    snapshot: &Snapshot,
    peer: Peer,
    head: &Parts,
    mut body: Body,
    record: &mut ResponseContext,
) -> Reply {
    if let Some(response) = registries::refuse_tunnel(snapshot, head) {
        return Ok(response);
    }
    let query = Query::parse(head.uri.query());
    let mut call = parse(service, snapshot, peer, head, &query)?;
    let bucket = call.address.bucket;
    let claim = RequestSignature::of(&head.headers, &query);
    let resolved = bucket.map_or(Resolved::NoRule, |bucket| {
        bucket.resolve(&call.key, head.uri.query())
    });
    let route = resolved.route();
    if let Some(meter) = resolved.meter().or(bucket.map(|bucket| bucket.meter)) {
        record.labels.meter = meter;
    }
    call.check_key(call.key.bytes())?;
    // If no access keys are configured, signatures are not checked, so a signed request also counts
    // as anonymous.
    let is_anonymous = claim.is_none() || snapshot.config.access_keys.is_empty();
    if is_anonymous && let Some(destination) = registries::RegistryRoute::of(&call, resolved) {
        record.dialect = None;
        return Ok(Box::pin(destination.serve(&call, body, &mut record.labels)).await);
    }
    let is_ours = matches!(&claim, Some(Ok(claim)) if snapshot.config.access_keys.contains_key(claim.key_id()));
    if let (Some(bucket), Some(route)) = (bucket, route)
        && route.rule().is_proxy()
        && bucket.config.public_read
        && !is_ours
    {
        record.dialect = None;
        let request = call.cache_request(bucket, &call.key, &head.headers, head.uri.query());
        let answer = match (&head.method, &body) {
            (&Method::GET | &Method::HEAD, Body::Empty) => service.node.cache.read(&request).await,
            _ => {
                Box::pin(
                    service
                        .node
                        .cache
                        .pass(&request.client, &*route.source, body),
                )
                .await
            }
        };
        record.labels.outcome = answer.outcome;
        let mut response = answer
            .result
            .map_err(|error| ApiError::of_read(error, &call.key))?;
        location::rewrite_to_mirror(
            &call.address,
            &call.key,
            head.uri.query(),
            response.headers_mut(),
        );
        return Ok(response);
    }
    if let (Some(bucket), Some(route)) = (bucket, route)
        && route.rule().headers.cors
        && bucket.config.public_read
        && cors::is_preflight(&head.method, &head.headers)
    {
        let request = call.cache_request(bucket, &call.key, &head.headers, head.uri.query());
        let answer = Box::pin(
            service
                .node
                .cache
                .preflight(&request.client, &*route.source),
        )
        .await;
        record.labels.outcome = answer.outcome;
        return (answer.result).map_err(|error| ApiError::of_read(error, &call.key));
    }
    if head.method == Method::HEAD && call.key.bytes().is_empty() && query.has("apiversion") {
        record.dialect = Some(Dialect::Obs);
        return Ok(response::respond(
            StatusCode::OK,
            [(HeaderName::from_static("x-obs-api"), "3.0".into())],
        ));
    }
    let mut chain = None;
    if let Some(claim) = claim {
        record.dialect = claim
            .as_ref()
            .map(RequestSignature::dialect)
            .ok()
            .or(record.dialect);
        if !snapshot.config.access_keys.is_empty() {
            chain = Box::pin(auth::authenticate(&mut call, claim?, &mut body)).await?;
        }
    }
    call.dialect = record.dialect.unwrap_or(Dialect::Amz);
    let operation = Operation::of(&call);
    // A website that redirects every request reveals nothing about the bucket, so S3 sends the
    // redirect even if the bucket is private.
    let only_redirects = matches!(operation, Operation::GetObject)
        && call.signer.is_none()
        && bucket
            .and_then(|bucket| bucket.documents.website.as_ref())
            .is_some_and(|site| site.redirects_all());
    if !only_redirects {
        auth::authorize(&call, &operation)?;
        if matches!(operation, Operation::GetObject)
            && call.signer.is_none()
            && query.has("versionId")
        {
            Box::pin(objects::check_version(&call)).await?;
        }
    }
    match operation {
        Operation::GetObject
            if call.signer.is_none() && call.bucket()?.documents.website.is_some() =>
        {
            Box::pin(website::serve(&call, &mut record.labels.outcome)).await
        }
        Operation::GetObject if call.signer.is_none() => {
            call.read(
                &call.key,
                &head.headers,
                head.uri.query(),
                &mut record.labels.outcome,
            )
            .await
        }
        operation => {
            Box::pin(dispatch(
                &call,
                operation,
                payload::RawBody { body, chain },
                &mut record.labels.outcome,
            ))
            .await
        }
    }
}

/// Runs the handler for an OBS/S3 operation that has already been authorized.
async fn dispatch(
    call: &ApiRequest<'_>,
    operation: Operation,
    body: payload::RawBody,
    outcome: &mut Outcome,
) -> Reply {
    match operation {
        Operation::ListBuckets => buckets::list(call),
        Operation::CreateBucket => buckets::create(call, body).await,
        Operation::HeadBucket => buckets::head(call),
        Operation::Location => buckets::location(call),
        Operation::DeleteBucket => buckets::delete(call).await,
        Operation::Document(kind) => documents::handle(call, kind, body).await,
        Operation::ListObjects => list::objects(call).await,
        Operation::GetObject => objects::get(call, outcome).await,
        Operation::GetTags => amend::get_tags(call).await,
        Operation::PutTags => amend::put_tags(call, body).await,
        Operation::DeleteTags => amend::delete_tags(call).await,
        Operation::PutMetadata => amend::put_metadata(call).await,
        Operation::PutObject => objects::put(call, body).await,
        Operation::CopyObject => copy::object(call).await,
        Operation::DeleteObject => objects::delete(call).await,
        Operation::DeleteObjects => objects::delete_many(call, body).await,
        Operation::BeginUpload => multipart::begin(call).await,
        Operation::PutPart => multipart::put_part(call, body).await,
        Operation::CompleteUpload => multipart::complete(call, body).await,
        Operation::AbortUpload => multipart::abort(call).await,
        Operation::ListParts => multipart::parts(call).await,
        Operation::ListUploads => list::uploads(call).await,
        Operation::Unsupported(error) => Err(error),
    }
}
