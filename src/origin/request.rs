//! A request to an upstream, and the options for how it is sent.

use std::hash::BuildHasher;

use http::{HeaderMap, HeaderValue, Method};

/// An HTTP request, without its body, that can be sent to any origin of an upstream.
#[derive(Clone)]
pub struct OriginRequest {
    pub method: Method,
    /// The request's path and query, which are appended to the origin's base path.
    pub target: String,
    pub headers: HeaderMap,
    /// A URL known from an earlier redirect. If the origin redirects, this URL is followed instead
    /// of the new `Location`.
    pub known_location: Option<HeaderValue>,
    pub following: FollowRedirects,
    pub priority: Priority,
    pub order: OriginOrder,
}

/// The order in which a request tries the origins that are up.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum OriginOrder {
    /// Origins are tried in round-robin order, which spreads the load.
    #[default]
    Rotating,
    /// Origins are tried in config order, so that related files come from the same origin.
    AsListed,
}

/// Whether a client depends on a request, or the request only serves to speed up a download.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Priority {
    #[default]
    Required,
    /// The request is for read-ahead or for a part of a parallel download. It gives way to required
    /// requests, and its failure does not count against the origin. It gets an otherwise unused
    /// connection even over HTTP/2, because its purpose is to add bandwidth.
    Optional,
}

/// How far a request follows redirects, if the config lets redirects be followed at all.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum FollowRedirects {
    /// Follows every redirect. If they end at an HTML page in another folder, the first redirect is
    /// also saved so that it can be sent to the client.
    #[default]
    UpToPages,
    ToTheEnd,
    WithinTheSite,
    /// Goes straight to `OriginRequest::known_location`, the target of an earlier redirect, without
    /// contacting the origin first.
    Shortcut,
}

impl OriginRequest {
    pub fn new(method: Method, target: String, headers: HeaderMap) -> Self {
        Self {
            method,
            target,
            headers,
            known_location: None,
            following: FollowRedirects::default(),
            priority: Priority::default(),
            order: OriginOrder::default(),
        }
    }

    pub(super) fn target_hash(&self) -> u64 {
        foldhash::fast::FixedState::default().hash_one(&self.target)
    }
}
