//! The answer to a plain, anonymous GET, where it is a small fresh object and can be given without
//! waiting. It must equal what [`super::handle`] would say; whatever is in doubt is left to that.

use std::sync::LazyLock;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header};

use super::call::Reader;
use super::{Peer, Tally, is_host, operation, request_id};
use crate::bucket::{Node, Snapshot};
use crate::clock;
use crate::protocol::fields;
use crate::protocol::key::Key;
use crate::protocol::query::Query;
use crate::registry;
use crate::signature::Claim;
use crate::store::Content;
use crate::telemetry::Outcome;

pub struct PlainGet<'a> {
    pub host: &'a str,
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub has_cache_control: bool,
}

/// Writes the HTTP/1.1 head to `head`, and returns the body.
pub fn quick_hit(
    node: &Node,
    snapshot: &Snapshot,
    peer: Peer,
    request: &PlainGet,
    head: &mut Vec<u8>,
) -> Option<(Bytes, Tally)> {
    static NO_HEADERS: LazyLock<HeaderMap> = LazyLock::new(HeaderMap::new);
    let address = snapshot.address(request.host, request.path.strip_prefix('/')?);
    let bucket = address
        .bucket
        .filter(|bucket| bucket.config.public_read && bucket.documents.website.is_none())?;
    if registry::locate(&bucket.registries, address.key, request.query).is_some() {
        return None;
    }
    let key = Key::parse(address.key)?;
    let route = bucket.route(key.bytes());
    let rule = route.map(|route| route.rule());

    let query = Query::parse(request.query);
    if !query.all().is_empty()
        && (Claim::of(&NO_HEADERS, &query).is_some()
            || !operation::is_plain_read(&query, key.bytes().is_empty(), Reader::Unsigned))
    {
        return None;
    }
    if !is_host(request.host) || key.bytes().len() > snapshot.config.limits.max_key_length {
        return None;
    }
    // The strictest directive stands in for the client's, so that a source which heeds any finds no
    // hit.
    static NO_CACHE: LazyLock<HeaderMap> = LazyLock::new(|| {
        HeaderMap::from_iter([(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"))])
    });
    let headers = if request.has_cache_control {
        &NO_CACHE
    } else {
        &NO_HEADERS
    };
    let mut read = bucket.request_by(route, node, &key, headers);
    read.client.query = request.query;
    read.client.caller.host = request.host;
    read.client.caller.address = peer.address;
    read.client.caller.tls = peer.tls;
    let (held, age) = node.cache.fresh_inline(&read)?;
    let (Content::Inline(body), outcome) = (&held.entry.content, Outcome::Hit(held.tier)) else {
        return None;
    };
    head.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
    let mut field = |name: &[u8], value: &[u8]| {
        for part in [name, b": ", value, b"\r\n"].iter() {
            head.extend_from_slice(part);
        }
    };
    for (name, value) in held.entry.meta.headers.iter() {
        field(name.as_ref(), value.as_bytes());
    }
    if held.entry.is_upload() {
        field(b"date", fields::date_value(clock::now()).as_bytes());
    }
    if let Some(age) = age {
        field(b"age", itoa::Buffer::new().format(age).as_bytes());
    }
    if !rule.is_some_and(|rule| rule.is_proxy()) {
        field(b"x-amz-request-id", &request_id());
    }
    field(b"cache-status", outcome.cache_status()?.as_bytes());
    head.extend_from_slice(b"\r\n");
    Some((
        body.clone(),
        Tally {
            meter: route.map_or(bucket.meter, |route| route.meter),
            outcome,
        },
    ))
}
