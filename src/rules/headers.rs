//! Decides which request headers are sent to the origin, and detects forwarding loops.
//!
//! A mirror rule forwards only the headers that it opts in to. A proxy rule forwards end-to-end
//! headers by default. In both modes the cache sets range and conditional headers itself, and each
//! node adds its name to `Via` or `CDN-Loop`.

use std::net::IpAddr;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::standard::is_standard;
use crate::freshness::CacheMode;
use crate::http_util::conditional;
use crate::http_util::fields::{self, looks_like_credential};
use crate::parsing::Secret;

/// The `CDN-Loop` request header (RFC 8586), which is used to detect forwarding loops.
const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// A rule's settings for which request headers to forward, remove or set.
pub struct HeaderPolicy {
    pub(super) mode: CacheMode,
    pub(super) pass_all: bool,
    pub(super) pass: Vec<HeaderName>,
    pub(super) remove: Vec<HeaderName>,
    pub(super) set: Vec<(HeaderName, SetValue)>,
    /// Whether to request gzip from the origin when the client accepts it.
    pub(super) gzip: bool,
    /// Whether the origin's CORS rules apply, so that it gets the `Origin` header and preflights.
    pub cors: bool,
}

/// The value of a header that a rule sets on its requests to the origin. A secret value is never
/// printed.
pub(super) enum SetValue {
    Plain(HeaderValue),
    Secret(Secret),
}

/// The details of a client's request that are used to build the headers for the origin.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub headers: &'a HeaderMap,
    pub host: &'a str,
    pub address: IpAddr,
    pub tls: bool,
    /// The name by which this node identifies itself in the `Via` and `CDN-Loop` headers.
    pub node: &'a str,
}

/// Whether a client's request header is forwarded to the origin, and why.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HeaderDecision {
    Passed,
    PassedWithAll,
    PassedForCors,
    Proxied,
    Replaced,
    Removed,
    HopByHop,
    SetByCache,
    Reserved,
    Standard,
    NotListed,
}

impl HeaderDecision {
    pub fn is_forwarded(self) -> bool {
        matches!(
            self,
            Self::Passed | Self::PassedWithAll | Self::PassedForCors | Self::Proxied
        )
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::Passed => "named in pass",
            Self::PassedWithAll => "passAll",
            Self::PassedForCors => "origin.cors",
            Self::Proxied => "proxy mode forwards end-to-end headers",
            Self::Replaced => "replaced by set",
            Self::Removed => "named in remove",
            Self::HopByHop => "hop-by-hop",
            Self::SetByCache => "range and conditional headers belong to the cache",
            Self::Reserved => "never taken from a client",
            Self::Standard => "passAll leaves out standard headers",
            Self::NotListed => "not named in pass",
        }
    }
}

/// Returns the reason that a header can never be forwarded in mirror mode, or `None` if it can be.
pub(super) fn never_forwarded_reason(name: &HeaderName) -> Option<HeaderDecision> {
    let text = name.as_str();
    if fields::is_hop_by_hop(name) {
        Some(HeaderDecision::HopByHop)
    } else if conditional::RANGE_AND_CONDITIONS.contains(name) {
        Some(HeaderDecision::SetByCache)
    } else {
        let reserved = matches!(text, "authorization" | "date" | "content-length" | "host");
        (reserved || text.starts_with("x-obs-") || text.starts_with("x-amz-"))
            .then_some(HeaderDecision::Reserved)
    }
}

impl HeaderPolicy {
    /// Decides whether the header `name` is forwarded, given all of the client's request headers.
    pub fn decide(&self, name: &HeaderName, client: &HeaderMap) -> HeaderDecision {
        let decision = match self.mode {
            _ if self.sets(name) => HeaderDecision::Replaced,
            _ if self.remove.contains(name) => HeaderDecision::Removed,
            CacheMode::Proxy => match name.as_str() {
                "host" | "content-length" | "expect" | "x-forwarded-host" | "x-forwarded-proto" => {
                    HeaderDecision::Reserved
                }
                _ if conditional::RANGE_AND_CONDITIONS.contains(name) => HeaderDecision::SetByCache,
                _ => HeaderDecision::Proxied,
            },
            CacheMode::Mirror => match never_forwarded_reason(name) {
                Some(decision) => decision,
                None if self.pass.contains(name) => HeaderDecision::Passed,
                None if self.cors && name == header::ORIGIN => HeaderDecision::PassedForCors,
                None if !self.pass_all => HeaderDecision::NotListed,
                None if is_standard(name) => HeaderDecision::Standard,
                None => HeaderDecision::PassedWithAll,
            },
        };
        if decision.is_forwarded() && fields::is_hop_by_hop_in(client, name) {
            HeaderDecision::HopByHop
        } else {
            decision
        }
    }

    /// Builds the request headers for the origin. The cache adds range and conditional headers
    /// later.
    pub fn outgoing(&self, caller: &Caller) -> HeaderMap {
        let client = caller.headers;
        let mut sent = HeaderMap::new();
        for (name, value) in client
            .iter()
            .filter(|(name, _)| self.decide(name, client).is_forwarded())
        {
            sent.append(name, value.clone());
        }
        match self.mode {
            CacheMode::Proxy => self.add_forwarded(&mut sent, caller),
            CacheMode::Mirror if self.remove.contains(&header::USER_AGENT) => {}
            // Several public registries reject a request that has no `User-Agent`.
            CacheMode::Mirror => {
                sent.entry(header::USER_AGENT).or_insert(fields::OWN_AGENT);
            }
        }
        // Send the same `Accept-Encoding` value for all clients, so that they share one compressed
        // copy. Skip range requests: most clients expect a range of the uncompressed bytes.
        let asks_for_gzip = self.gzip
            && !client.contains_key(header::RANGE)
            && fields::accepts(client, header::ACCEPT_ENCODING, "gzip");
        if asks_for_gzip {
            sent.entry(header::ACCEPT_ENCODING)
                .or_insert(HeaderValue::from_static("gzip"));
        }
        join_cookies(&mut sent);
        for (name, value) in &self.set {
            let value = match value {
                SetValue::Plain(value) => value.clone(),
                SetValue::Secret(secret) => fields::value(secret.expose().to_string()),
            };
            sent.insert(name, value);
        }
        // By default, nginx does not compress the response to a request that has `Via`, so use
        // `CDN-Loop` when requesting gzip.
        let (trail, protocol) = if asks_for_gzip {
            (CDN_LOOP, "")
        } else {
            (header::VIA, "1.1 ")
        };
        add_loop_detection_header(&mut sent, trail, protocol, client, caller.node);
        sent
    }

    /// Adds the `X-Forwarded-For`, `-Host` and `-Proto` headers, unless the rule removes them.
    fn add_forwarded(&self, sent: &mut HeaderMap, caller: &Caller) {
        let address = caller.address.to_canonical().to_string();
        let chain = join(fields::list(sent, "x-forwarded-for").chain([address.as_bytes()]));
        let host = HeaderValue::from_str(caller.host).ok();
        let proto = Some(HeaderValue::from_static(if caller.tls {
            "https"
        } else {
            "http"
        }));
        for (name, value) in [
            ("x-forwarded-for", chain),
            ("x-forwarded-host", host),
            ("x-forwarded-proto", proto),
        ] {
            let name = HeaderName::from_static(name);
            if let Some(value) = value.filter(|_| !self.remove.contains(&name)) {
                sent.insert(name, value);
            }
        }
    }

    /// Returns whether this is a mirror rule that may forward a client's credentials, which must
    /// then be part of the cache key. Always false in proxy mode, where the origin declares what a
    /// response depends on.
    pub(super) fn may_pass_credentials(&self) -> bool {
        self.mode == CacheMode::Mirror
            && (self.pass_all || self.pass.iter().any(looks_like_credential))
    }

    /// Returns the sorted names of the client's headers that are forwarded and look like
    /// credentials.
    pub fn credentials<'a>(&self, client: &'a HeaderMap) -> Vec<&'a HeaderName> {
        let forwarded = client
            .keys()
            .filter(|name| self.decide(name, client).is_forwarded());
        let mut names: Vec<_> = forwarded
            .filter(|name| looks_like_credential(name))
            .collect();
        names.sort_by_key(|name| name.as_str());
        names
    }

    /// Returns the `Host` header that the rule sets for its origins, if it sets one in plain text.
    pub(super) fn host(&self) -> Option<&str> {
        match self.set_value(&header::HOST)? {
            SetValue::Plain(host) => host.to_str().ok(),
            SetValue::Secret(_) => None,
        }
    }

    fn set_value(&self, name: &HeaderName) -> Option<&SetValue> {
        self.set
            .iter()
            .find(|(set, _)| set == name)
            .map(|(_, value)| value)
    }

    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        self.set.iter().filter_map(|(_, value)| match value {
            SetValue::Plain(_) => None,
            SetValue::Secret(secret) => Some(secret),
        })
    }

    /// Returns whether the origin may receive different values of this header for different
    /// clients.
    pub fn may_differ(&self, name: &HeaderName) -> bool {
        self.decide(name, &HeaderMap::new()).is_forwarded()
            || (self.gzip && name == header::ACCEPT_ENCODING)
    }

    pub fn sets(&self, name: &HeaderName) -> bool {
        self.set_value(name).is_some()
    }

    /// Returns the names of the headers that the rule sets to a secret value.
    pub(super) fn secret_names(&self) -> Vec<HeaderName> {
        let secrets = self
            .set
            .iter()
            .filter(|(_, value)| matches!(value, SetValue::Secret(_)));
        secrets.map(|(name, _)| name.clone()).collect()
    }

    /// Returns whether this header's value is safe to print, meaning that it is not a credential or
    /// a configured secret.
    pub fn may_show(&self, name: &HeaderName) -> bool {
        !looks_like_credential(name) && !matches!(self.set_value(name), Some(SetValue::Secret(_)))
    }
}

/// Builds headers for an origin request that forwards no client headers. They contain only our
/// `User-Agent` and a `Via` that lists the backsource nodes the request has passed through.
pub fn own_headers(client: &HeaderMap, own_name: &str) -> HeaderMap {
    let mut sent = HeaderMap::from_iter([(header::USER_AGENT, fields::OWN_AGENT)]);
    add_loop_detection_header(&mut sent, header::VIA, "1.1 ", client, own_name);
    sent
}

/// Merges multiple `Cookie` headers into one. HTTP/2 clients may split them, but an HTTP/1 origin
/// does not expect that (RFC 9113, 8.2.3).
fn join_cookies(sent: &mut HeaderMap) {
    let lines: Vec<_> = sent
        .get_all(header::COOKIE)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if lines.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&lines.join(&b"; "[..]))
    {
        sent.insert(header::COOKIE, joined);
    }
}

/// Adds this node's name to the header `trail` (`Via` or `CDN-Loop`). The names of earlier nodes
/// are always forwarded, whatever the rule says. Otherwise a loop between two nodes would go
/// undetected.
fn add_loop_detection_header(
    sent: &mut HeaderMap,
    trail: HeaderName,
    protocol: &str,
    client: &HeaderMap,
    own_name: &str,
) {
    let mut hops: Vec<_> = fields::list(sent, &trail).map(<[u8]>::to_vec).collect();
    for node in nodes_passed(client).chain([own_name.as_bytes()]) {
        if !hops.iter().any(|hop| hop.ends_with(node)) {
            hops.push([protocol.as_bytes(), node].concat());
        }
    }
    sent.extend(join(hops.iter().map(Vec::as_slice)).map(|hops| (trail, hops)));
}

/// Returns the backsource node names in a request's `Via` and `CDN-Loop` headers. Other entries are
/// ignored: they could influence an origin response that is then shared with other clients.
fn nodes_passed(client: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let is_node = |word: &&[u8]| {
        word.strip_prefix(b"backsource-")
            .is_some_and(|id| id.len() == 16 && id.iter().all(u8::is_ascii_hexdigit))
    };
    fields::list(client, header::VIA)
        .chain(fields::list(client, CDN_LOOP))
        .flat_map(|hop| hop.split(|&byte| byte == b' '))
        .filter(is_node)
}

/// Returns whether the request has already passed through a backsource node.
pub fn has_passed_a_node(client: &HeaderMap) -> bool {
    nodes_passed(client).next().is_some()
}

/// Returns whether the request is in a forwarding loop: it has already passed through `node`, or
/// through more than 16 nodes.
pub fn has_looped(client: &HeaderMap, node: &str) -> bool {
    const MAX_HOPS: usize = 16;
    nodes_passed(client)
        .enumerate()
        .any(|(count, passed)| count == MAX_HOPS || passed == node.as_bytes())
}

fn join<'a>(members: impl Iterator<Item = &'a [u8]>) -> Option<HeaderValue> {
    HeaderValue::from_bytes(&members.collect::<Vec<_>>().join(&b", "[..])).ok()
}
