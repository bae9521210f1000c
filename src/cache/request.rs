//! The cache's request and response types.

use std::sync::Arc;
use std::time::Instant;

use http::{Method, Response};

use super::{Error, StoreObserver};
use crate::http_util::Body;
use crate::http_util::range::{self, RangeSpec};
use crate::origin::Pace;
use crate::source::{ClientRequest, Source};
use crate::store::ReadMode;
use crate::telemetry::Outcome;

/// A client's GET or HEAD, with the source and the settings that the cache uses to serve it.
#[derive(Clone, Copy)]
pub struct CacheRequest<'a> {
    pub client: ClientRequest<'a>,
    /// The source to fetch from on a miss, or `None` if no rule matches the key.
    pub source: Option<&'a Arc<dyn Source>>,
    pub observer: Option<&'a Arc<dyn StoreObserver>>,
    /// Whether the client is a browser, which may get the origin's error page in place of our
    /// error.
    pub accepts_error_page: bool,
    /// Whether to store the fetched object even if the store would normally decline it as too
    /// rarely requested or too large.
    pub must_be_stored: bool,
    /// The rate limit for the fetches that this request starts.
    pub pace: Option<&'a Pace>,
    /// Whether a HEAD of a stale copy is revalidated with a GET when the rule does not allow HEAD
    /// at the origin. S3 clients need this, because they expect their GETs to match an earlier
    /// HEAD.
    pub head_must_be_current: bool,
    /// The time at which to stop waiting for the origin and serve a stale copy. A cached 404 is
    /// served a little later. If `None`, the rule's stale timeout applies.
    pub stale_deadline: Option<Instant>,
    pub read_mode: ReadMode,
    pub max_ranges: usize,
    pub max_variants: usize,
}

/// The result of a cache read, and its outcome (such as hit or miss) for logs and metrics.
pub struct CacheResponse {
    pub result: Result<Response<Body>, Error>,
    pub outcome: Outcome,
}

/// A signal that the request lost a race, for example with eviction, and must repeat its lookup.
pub struct Restart;

impl CacheRequest<'_> {
    /// Returns the byte ranges that a GET requests. With more than `max_ranges`, it returns none,
    /// so the whole object is served (RFC 9110, section 14.2).
    pub(super) fn spans(&self) -> Vec<RangeSpec> {
        let spans = range::requested(self.client.caller.headers);
        if self.client.method != Method::GET || spans.len() > self.max_ranges {
            return Vec::new();
        }
        spans
    }
}

impl CacheResponse {
    pub(super) fn success(response: Response<Body>, outcome: Outcome) -> Self {
        Self {
            result: Ok(response),
            outcome,
        }
    }

    pub(super) fn failure(error: Error, outcome: Outcome) -> Self {
        Self {
            result: Err(error),
            outcome,
        }
    }

    /// Creates the response for an error that the node raises itself, without using a cached copy
    /// or contacting an origin.
    pub(super) fn local_error(error: Error) -> Self {
        Self::failure(error, Outcome::Local)
    }
}
