//! A request for whichever origin, and how it is signed for one of them.

use std::hash::BuildHasher;

use http::{HeaderMap, HeaderValue, Method};

use crate::rules::OriginUrl;

#[derive(Clone)]
pub struct OriginRequest {
    pub method: Method,
    /// The path and query, to follow the origin's base path.
    pub target: String,
    pub headers: HeaderMap,
    /// If the origin redirects, this is followed in place of its `Location`.
    pub known_location: Option<HeaderValue>,
}

impl OriginRequest {
    pub(super) fn target_hash(&self) -> u64 {
        foldhash::fast::FixedState::default().hash_one(&self.target)
    }
}

/// Adds credentials that depend on which origin is asked, and when.
pub trait Signer: Send + Sync {
    fn sign(&self, origin: &OriginUrl, request: &OriginRequest) -> OriginRequest;
}
