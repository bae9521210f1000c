//! The main port: which bucket a request means, whether it may be made, and its answer.

mod error;
mod quick;
mod xml;

use std::net::IpAddr;
use std::sync::LazyLock;

use http::request::Parts;
use http::{Method, Response, StatusCode, Version, header};

use self::error::ApiError;
pub use self::quick::{PlainGet, quick_hit};
use crate::bucket::{Node, Snapshot};
use crate::cache::Ask;
use crate::protocol::Body;
use crate::protocol::key::Key;
use crate::rules::{self, Caller};
use crate::telemetry::{Meter, Outcome};

/// The other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: IpAddr,
    pub tls: bool,
}

/// Where a request is counted.
pub struct Tally {
    pub meter: &'static Meter,
    pub outcome: Outcome,
}

const CACHE_STATUS: header::HeaderName = header::HeaderName::from_static("cache-status");

pub async fn handle(
    node: &Node,
    snapshot: &Snapshot,
    peer: Peer,
    head: &Parts,
    body: Body,
) -> (Response<Body>, Tally) {
    static NO_BUCKET: LazyLock<&Meter> = LazyLock::new(|| Meter::of("", ""));
    let mut tally = Tally { meter: *NO_BUCKET, outcome: Outcome::Local };
    let result = route(node, snapshot, peer, head, body, &mut tally).await;
    let mut response = result.unwrap_or_else(|error| error.into_response(head));
    if let Some(status) = tally.outcome.cache_status() {
        response.headers_mut().append(CACHE_STATUS, status);
    }
    (response, tally)
}

/// `None` if it is missing where it is required, repeated, or not a host.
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
    host.bytes().all(|byte| {
        byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b':' | b'-' | b'_' | b'[' | b']' | b'~' | b'%')
    })
}

async fn route(
    node: &Node,
    snapshot: &Snapshot,
    peer: Peer,
    head: &Parts,
    body: Body,
    tally: &mut Tally,
) -> Result<Response<Body>, ApiError> {
    let limits = &snapshot.config.limits;
    // hyper's own limit is only as exact as the size of its buffer.
    let fields: usize = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
    if fields + head.uri.path_and_query().map_or(0, |target| target.as_str().len()) > limits.max_head_size {
        let message = format!("A request's head has at most {} bytes.", limits.max_head_size);
        return Err(ApiError::new(
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            "RequestHeaderSectionTooLarge",
            message,
        ));
    }
    let host = host(head)
        .ok_or_else(|| ApiError::bad("InvalidRequest", "The request needs exactly one valid Host header."))?;
    let path = head.uri.path().strip_prefix('/').ok_or_else(ApiError::invalid_uri)?;
    let address = snapshot.address(host, path);
    let bucket = address.bucket.ok_or_else(|| ApiError::no_such_bucket(address.name))?;
    tally.meter = bucket.meter;
    let key = Key::parse(address.key).ok_or_else(ApiError::invalid_uri)?;
    if key.bytes().len() > limits.max_key_length {
        return Err(ApiError::bad(
            "KeyTooLongError",
            format!("A key has at most {} bytes.", limits.max_key_length),
        ));
    }
    if rules::has_looped(&head.headers, &node.name) {
        return Err(ApiError::new(
            StatusCode::LOOP_DETECTED,
            "LoopDetected",
            "The request has come back to this node.",
        ));
    }
    if !bucket.public_read {
        return Err(ApiError::denied("The bucket is private."));
    }
    let route = bucket.route(key.bytes());
    tally.meter = route.map_or(bucket.meter, |route| route.meter);
    let ask = Ask {
        bucket: &bucket.name,
        key: &key,
        query: head.uri.query(),
        method: &head.method,
        caller: Caller {
            headers: &head.headers,
            host,
            address: peer.address,
            tls: peer.tls,
            node: &node.name,
        },
        upstream: route.map(|route| &route.upstream),
        may_view: !peer.tls && head.version < Version::HTTP_2,
        max_ranges: limits.max_ranges,
        max_variants: limits.max_variants,
    };
    let reads = matches!(head.method, Method::GET | Method::HEAD);
    let answer = match ask.upstream.filter(|upstream| upstream.rule.is_proxy()) {
        Some(upstream) if !reads || !matches!(body, Body::Empty) => {
            Box::pin(node.cache.forward(&ask, upstream, body)).await
        }
        _ if reads => node.cache.read(&ask).await,
        _ => return Err(ApiError::method_not_allowed()),
    };
    tally.outcome = answer.outcome;
    answer.result.map_err(|error| ApiError::of_read(error, &key))
}
