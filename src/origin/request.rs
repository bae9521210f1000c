//! A request for whichever origin, and how it is signed for one of them.

use http::{HeaderMap, Method};

use crate::rules::OriginUrl;

#[derive(Clone)]
pub struct OriginRequest {
    pub method: Method,
    /// The path and query, to follow the origin's base path.
    pub target: String,
    pub headers: HeaderMap,
}

/// Adds credentials that depend on which origin is asked, and when.
pub trait Signer: Send + Sync {
    fn sign(&self, origin: &OriginUrl, request: &OriginRequest) -> OriginRequest;
}
