//! The interface between the cache and each kind of upstream.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{HeaderMap, StatusCode};

use super::defaults;
use super::{
    CachingDecision, ClientRequest, ErrorPage, Fetched, FetchedHead, Invalidation, Lookup, Miss,
    Unfetchable,
};
use crate::freshness::Lifetime;
use crate::http_util::digest::ChecksumVerifier;
use crate::origin::{Accept, Fault, NotAccepted, OriginRequest, OriginResponse, Upstream};
use crate::rules::Caller;
use crate::store::Meta;

/// One kind of upstream, such as a mirror, a private bucket or a registry. It tells the cache how
/// to key, fetch and store objects.
///
/// Sources that belong to a mirror rule can reuse the functions in [`defaults`].
pub trait Source: Send + Sync {
    /// Returns the source's origins, whose timeouts and limits apply to each transfer.
    fn upstream(&self) -> &Arc<Upstream>;

    // Before the lookup.

    /// Returns the request's cache key, and whether a miss may be fetched. An error rejects the
    /// request before the cache is searched.
    fn lookup(&self, request: &ClientRequest) -> Result<Lookup, Unfetchable>;

    /// Returns the headers that would be sent to the origin for this client. `Vary` is matched
    /// against these.
    fn origin_headers(&self, _caller: &Caller) -> HeaderMap {
        HeaderMap::new()
    }

    /// Returns the lifetime of a cached copy under the current config, or `None` if the copy must
    /// not be used, for example because the key now maps to another origin.
    fn lifetime_of_cached(&self, key: &[u8], meta: &Meta) -> Option<Lifetime>;

    // On a miss.

    /// Builds the origin request for a client request that missed the cache.
    fn miss(&self, request: &ClientRequest) -> Result<Miss, Unfetchable>;

    /// Returns whether a fetch would probably wait a long time, or the origins have asked us to
    /// back off. If so, a stale copy that is allowed during an outage is served immediately.
    fn is_unavailable(&self, miss: &Miss) -> bool {
        self.upstream().is_unavailable(&miss.request)
    }

    /// Fetches the response to `request`, which is `miss.request` plus the cache's range and
    /// conditional headers.
    fn fetch<'a>(
        &'a self,
        _miss: &'a Miss,
        request: &'a OriginRequest,
    ) -> BoxFuture<'a, Result<Fetched, Fault>> {
        Box::pin(defaults::fetch(self.upstream(), request))
    }

    /// Fetches more of a partially received object, trying each origin until `accept` returns true
    /// for a response.
    fn fetch_until<'a>(
        &'a self,
        _miss: &'a Miss,
        request: &'a OriginRequest,
        accept: Accept<'a>,
    ) -> BoxFuture<'a, Result<OriginResponse, NotAccepted>> {
        Box::pin(self.upstream().fetch_until(request, accept))
    }

    // On the response.

    /// Returns whether a 304 is enough to revalidate the cached copy `cached`. The caller has already
    /// checked that their validators do not conflict.
    fn confirms(&self, cached: &Meta, fetched: &Fetched) -> bool {
        defaults::confirms(cached, &fetched.response)
    }

    /// Returns the response headers to store and send to every client.
    fn stored_headers(&self, fetched: &Fetched) -> HeaderMap {
        defaults::stored_headers(&fetched.response)
    }

    /// Decides how long a fetched response may be cached, and which clients may share it.
    fn judge(&self, miss: &Miss, fetched: &Fetched, head: FetchedHead) -> CachingDecision;

    /// Returns the digest that the whole object must match, if one is known.
    fn expected_digest(&self, _miss: &Miss, meta: &Meta) -> Option<ChecksumVerifier> {
        ChecksumVerifier::of(&meta.headers)
    }

    /// Returns whether partial copies are worth extra work, because whatever was served once must
    /// still be served during an outage. If so, the bytes of a broken download are cached, and each
    /// range is extended to whole blocks in the background so that it survives a restart. The store
    /// observer is told of such a copy only once it is complete and verified.
    fn preserves_partial_copies(&self) -> bool {
        false
    }

    /// Returns which clients receive the body of an origin's 4xx or 5xx response.
    fn error_page(&self, _status: StatusCode) -> ErrorPage {
        ErrorPage::Nobody
    }

    // After an unsafe request that bypassed the cache.

    /// Returns the cached entries that an unsafe request, such as a POST, may have made invalid.
    /// `answer` is the response's headers, or `None` if the origin did not respond.
    fn invalidated_by(
        &self,
        _request: &ClientRequest,
        _answer: Option<&HeaderMap>,
    ) -> Vec<Invalidation> {
        Vec::new()
    }
}
