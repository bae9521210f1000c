//! The fast path's cache lookup: serves an anonymous GET if the object is fresh and can be read
//! without waiting.
//!
//! The response must be the same as the one from [`super::handle`]. Whenever that is in doubt, this
//! module returns `None` and the request takes the general path.

use std::borrow::Cow;
use std::sync::LazyLock;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use smallvec::SmallVec;

use super::request::ClientKind;
use super::{Peer, RequestLabels, is_host, operation, request_id, request_span};
use crate::bucket::{Node, Resolved, Snapshot};
use crate::clock;
use crate::http_util::key::Key;
use crate::http_util::query::Query;
use crate::http_util::{Body, fields};
use crate::signature::RequestSignature;
use crate::source::Requester;
use crate::store::{Content, ReadMode};
use crate::telemetry::Outcome;

/// An anonymous GET that the fast path for cache hits has parsed, with the few headers that affect
/// its response.
pub struct PlainGet<'a> {
    pub host: &'a str,
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub has_cache_control: bool,
    /// The request's `Range` and `Origin` headers, and conditional headers such as `If-None-Match`.
    pub headers: SmallVec<[(HeaderName, &'a [u8]); 2]>,
    /// Whether the request has `Connection: close`.
    pub closes_connection: bool,
}

/// A cache hit served by the fast path. The response head is written to a separate buffer.
pub struct FastHit {
    pub status: StatusCode,
    pub body: Bytes,
    pub labels: RequestLabels,
}

/// Tries to serve `request` from the cache without waiting. On a hit, appends the HTTP/1.1 response
/// head to `head` and returns the body. Returns `None` if the request must go through the normal
/// request handler.
pub fn fast_hit(
    node: &Node,
    snapshot: &Snapshot,
    peer: Peer,
    request: &PlainGet,
    head: &mut Vec<u8>,
) -> Option<FastHit> {
    static NO_HEADERS: LazyLock<HeaderMap> = LazyLock::new(HeaderMap::new);
    let address = snapshot.address(request.host, request.path.strip_prefix('/')?);
    let bucket = address
        .bucket
        .filter(|bucket| bucket.config.public_read && bucket.documents.website.is_none())?;
    let key = Key::parse(address.key)?;
    let route = match bucket.resolve(&key, request.query) {
        Resolved::Registry(_) => return None,
        resolved => resolved.route(),
    };
    let rule = route.map(|route| route.rule());

    let query = Query::parse(request.query);
    if !query.all().is_empty()
        && (RequestSignature::of(&NO_HEADERS, &query).is_some()
            || (query.has("versionId") && !rule.is_some_and(|rule| rule.is_proxy()))
            || !operation::is_plain_read(&query, key.bytes().is_empty(), ClientKind::Unsigned))
    {
        return None;
    }
    if !is_host(request.host) || key.bytes().len() > snapshot.config.limits.max_key_length {
        return None;
    }
    // The client's `Cache-Control` is not parsed here. Substitute `no-cache`, so that a source
    // which honours client directives misses, and the general path handles the request.
    static NO_CACHE: LazyLock<HeaderMap> = LazyLock::new(|| {
        HeaderMap::from_iter([(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"))])
    });
    let mut headers = Cow::Borrowed(if request.has_cache_control {
        &*NO_CACHE
    } else {
        &*NO_HEADERS
    });
    for (name, value) in &request.headers {
        headers
            .to_mut()
            .append(name, HeaderValue::from_bytes(value).ok()?);
    }
    let mut read = bucket.request_with_route(route, node, &key, &headers);
    read.client.query = request.query;
    read.client.requester = Requester::Anonymous;
    read.client.caller.host = request.host;
    read.client.caller.address = peer.address;
    read.client.caller.tls = peer.tls;
    if !peer.tls {
        read.read_mode = ReadMode::Sendfile;
    }
    read.max_ranges = snapshot.config.limits.max_ranges;
    let (cached, age) = node.cache.fresh_now(&read)?;
    let outcome = Outcome::Hit(cached.tier);
    let (status, body) = match &cached.entry.content {
        // The most common response is written without cloning the headers.
        Content::Inline(body) if request.headers.is_empty() => {
            write_head(head, StatusCode::OK, &cached.entry.meta.headers);
            if let Some(age) = age {
                write_field(head, b"age", itoa::Buffer::new().format(age).as_bytes());
            }
            (StatusCode::OK, body.clone())
        }
        _ => {
            let (response, body) = node.cache.serve_now(&read, &cached.entry)?.into_parts();
            write_head(head, response.status, &response.headers);
            (
                response.status,
                if let Body::Full(bytes) = body {
                    bytes
                } else {
                    Bytes::new()
                },
            )
        }
    };
    if cached.entry.is_upload() {
        write_field(head, b"date", fields::date_value(clock::now()).as_bytes());
    }
    let id = request_id();
    tracing::debug!(parent: &request_span(&id), path = ?request.path, status = status.as_u16(), ?outcome, "answered by the fast path");
    if !rule.is_some_and(|rule| rule.is_proxy()) {
        write_field(head, b"x-amz-request-id", &id);
    }
    if request.closes_connection {
        write_field(head, b"connection", b"close");
    }
    write_field(head, b"cache-status", outcome.cache_status()?.as_bytes());
    head.extend_from_slice(b"\r\n");
    let meter = route.map_or(bucket.meter, |route| route.meter);
    Some(FastHit {
        status,
        body,
        labels: RequestLabels { meter, outcome },
    })
}

fn write_head(head: &mut Vec<u8>, status: StatusCode, headers: &HeaderMap) {
    let reason = status.canonical_reason().unwrap_or_default();
    for part in ["HTTP/1.1 ", status.as_str(), " ", reason, "\r\n"] {
        head.extend_from_slice(part.as_bytes());
    }
    for (name, value) in headers {
        write_field(head, name.as_ref(), value.as_bytes());
    }
}

fn write_field(head: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    for part in [name, b": ", value, b"\r\n"] {
        head.extend_from_slice(part);
    }
}
