//! A source that reads from a backing bucket first, and falls back to the source that it wraps.
//!
//! An upload in the bucket always wins. A mirrored copy there is served until its recorded expiry,
//! and is then revalidated with the origins. If they are down, it may be served stale. If the
//! bucket has nothing, the wrapped source fetches the object. A delete record hides both the
//! mirrored copy and the origin's object.
//!
//! A failure of the bucket must never look like a missing object, because the origin's version
//! could then hide an upload. Registries have no uploads, so they bypass a failing bucket. Local
//! copies have a limited lifetime, so that each node sees the uploads and deletes made by others.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::backed_object::{BackedKind, BackedObject, BackedSourceKind, BackingLookup};
use super::unmarked_copy::{CopyCompleteness, measure};
use super::{
    Backing, CachingDecision, ClientRequest, ErrorPage, Fetched, FetchedHead, Invalidation, Lookup,
    Miss, OnMiss, Source, Unfetchable,
};
use crate::clock;
use crate::freshness::Lifetime;
use crate::http_util::conditional::{self, PreconditionResult};
use crate::http_util::digest::ChecksumVerifier;
use crate::http_util::metadata::{self, Expiry};
use crate::http_util::{Millis, fields};
use crate::origin::{
    Accept, Fault, FaultKind, NotAccepted, OriginBody, OriginRequest, OriginResponse, Redirects,
    Upstream, is_outage,
};
use crate::rules::Caller;
use crate::s3::{RemoteBucket, RemoteError};
use crate::store::{Meta, Obtained, Provenance, RegistryRecord};

/// A source that looks in a backing bucket before it fetches from the source that it wraps.
pub struct Backed {
    backing: Arc<Backing>,
    inner: Arc<dyn Source>,
    role: BackedSourceKind,
}

/// The result of revalidating an expired copy in the backing bucket with the origins.
enum Recheck {
    Unchanged(Renewal),
    /// The origins are failing, and the expired copy may be served during the outage.
    ServeStale,
    Superseded(Box<Result<Fetched, Fault>>),
}

/// The parts of an origin's 304 that determine a copy's new lifetime.
#[derive(Default)]
struct Renewal {
    headers: HeaderMap,
    redirects: Option<Redirects>,
}

impl Backed {
    pub fn new(backing: Arc<Backing>, inner: Arc<dyn Source>, role: BackedSourceKind) -> Self {
        Self {
            backing,
            inner,
            role,
        }
    }

    async fn read(
        &self,
        miss: &Miss,
        method: Method,
        request: &OriginRequest,
    ) -> Result<Option<BackedObject>, Fault> {
        let search = BackingLookup {
            backing: &self.backing,
            source: &*self.inner,
            role: &self.role,
            miss,
        };
        search.find(method, request).await
    }

    /// Returns whether the backing bucket marks the key of `miss` as deleted, in which case only an
    /// object that a client has PUT may be served.
    async fn is_deleted(&self, miss: &Miss) -> Result<bool, Fault> {
        match self.role {
            BackedSourceKind::Rule(_) => self
                .backing
                .is_deleted(&miss.key)
                .await
                .map_err(RemoteError::into_fault),
            BackedSourceKind::NoOrigins | BackedSourceKind::Registry { .. } => Ok(false),
        }
    }

    async fn fetch_backed(&self, miss: &Miss, request: &OriginRequest) -> Result<Fetched, Fault> {
        // The bucket would compare a condition with its own ETag, not the origin's. So send a HEAD
        // first, and evaluate the condition here.
        let conditional = is_conditional(request);
        let first_method = if conditional {
            Method::HEAD
        } else {
            request.method.clone()
        };
        let was_deleted = self.is_deleted(miss).await?;
        let found = match self.read(miss, first_method.clone(), request).await {
            // A registry has no uploads, so it is safe to bypass a failing bucket.
            Err(_) if matches!(self.role, BackedSourceKind::Registry { .. }) => None,
            found => found?,
        };
        let Some(found) =
            found.filter(|found| !was_deleted || matches!(found.kind, BackedKind::Upload))
        else {
            // Check the delete record again, as the key may have been deleted since the first
            // check.
            if !was_deleted && self.may_mirror(request) && !self.is_deleted(miss).await? {
                return self.inner.fetch(miss, request).await;
            }
            return Ok(
                OriginResponse::without_body(StatusCode::NOT_FOUND, HeaderMap::new()).into(),
            );
        };
        let BackedObject {
            mut response,
            mut kind,
            mut registry,
        } = found;
        let mut has_body = first_method == request.method;
        let mut renewal = None;
        if let BackedKind::Copy(expiry) = kind {
            let expired = expiry.fresh_until <= clock::now();
            let unproven = matches!(self.role, BackedSourceKind::Rule(_))
                && !response.headers.contains_key(metadata::WHOLE);
            if expired || unproven {
                // Release the bucket's connection. Holding it while waiting for an origin's can
                // deadlock.
                response = OriginResponse::without_body(response.status, response.headers);
                has_body = request.method == Method::HEAD;
            }
            if unproven {
                match measure(&*self.inner, miss, &response).await {
                    CopyCompleteness::Whole => {
                        renewal = Some(Renewal::default()).filter(|_| !expired)
                    }
                    CopyCompleteness::Slice => {
                        return self.fetch_from_origins(miss, &unconditional(request)).await;
                    }
                    CopyCompleteness::Unknown => {}
                }
            }
            if expired {
                match self.recheck(miss, request, &response.headers, expiry).await {
                    Recheck::Unchanged(news) => renewal = Some(news),
                    Recheck::ServeStale => {}
                    Recheck::Superseded(result) => return *result,
                }
            }
        }
        if conditional
            && conditional::evaluate(&request.headers, &response.headers)
                == PreconditionResult::NotModified
        {
            response = OriginResponse::without_body(StatusCode::NOT_MODIFIED, response.headers);
        } else if !has_body {
            let again = self.read(miss, request.method.clone(), request).await?;
            // If the object was removed between the two reads, the next request will see that.
            let gone = || {
                Fault::new(
                    FaultKind::Unreachable,
                    "the object was removed during the read",
                )
            };
            let again = again.ok_or_else(gone)?;
            if matches!(again.kind, BackedKind::Upload)
                || !conditional::is_304_for(&again.response.headers, &response.headers)
            {
                // The object was replaced between the two reads, so the revalidation does not
                // apply.
                renewal = None;
                kind = again.kind;
                registry = again.registry;
            }
            response = again.response;
        }
        let Some(renewal) = renewal else {
            return Ok(Fetched {
                inherited: Some(kind.inheritance()),
                registry: registry.map(Arc::new),
                ..response.into()
            });
        };
        // Treat this as the origin's response, so that the copy gets a new lifetime both locally
        // and in the bucket.
        response
            .headers
            .extend(fields::end_to_end(&renewal.headers, |name| {
                matches!(name.as_str(), "cache-control" | "expires" | "date")
            }));
        response.redirects = renewal.redirects;
        let renewed = |record| {
            Arc::new(RegistryRecord {
                obtained: Obtained::Upstream,
                ..record
            })
        };
        Ok(Fetched {
            registry: registry.map(renewed),
            ..response.into()
        })
    }

    fn may_mirror(&self, request: &OriginRequest) -> bool {
        match &self.role {
            BackedSourceKind::Rule(rule) => request.method != Method::HEAD || rule.allow_head,
            BackedSourceKind::NoOrigins => false,
            BackedSourceKind::Registry { .. } => true,
        }
    }

    /// Sends `request` to the origins, to check a copy that is in the backing bucket. If the rule
    /// does not allow HEAD, it sends a GET and discards the body.
    async fn fetch_from_origins(
        &self,
        miss: &Miss,
        request: &OriginRequest,
    ) -> Result<Fetched, Fault> {
        if self.may_mirror(request) {
            return self.inner.fetch(miss, request).await;
        }
        let get = OriginRequest {
            method: Method::GET,
            ..request.clone()
        };
        let mut fetched = self.inner.fetch(miss, &get).await?;
        fetched.response.body = OriginBody::default();
        Ok(fetched)
    }

    async fn recheck(
        &self,
        miss: &Miss,
        request: &OriginRequest,
        copy: &HeaderMap,
        expiry: Expiry,
    ) -> Recheck {
        let may_cover = clock::now() < expiry.on_error_until;
        if may_cover && self.inner.is_unavailable(miss) {
            return Recheck::ServeStale;
        }
        // If the cache sent conditions, they refer to its local copy, and a 304 is passed back to
        // it.
        let about_this_copy = !is_conditional(request);
        let mut asked = request.clone();
        if about_this_copy {
            conditional::add_revalidation_headers(&mut asked.headers, copy);
        }
        let mut result = self.fetch_from_origins(miss, &asked).await;
        if let Ok(Fetched { response, .. }) = &result
            && about_this_copy
            && response.status == StatusCode::NOT_MODIFIED
        {
            if conditional::is_304_for(&response.headers, copy) {
                return Recheck::Unchanged(Renewal {
                    headers: response.headers.clone(),
                    redirects: response.redirects.clone(),
                });
            }
            result = self.fetch_from_origins(miss, request).await;
        }
        match result {
            Ok(Fetched { response, .. }) if may_cover && is_outage(response.status) => {
                Recheck::ServeStale
            }
            Err(_) if may_cover => Recheck::ServeStale,
            result => Recheck::Superseded(Box::new(result)),
        }
    }

    /// Limits a local copy's freshness to the interval for rechecking the backing bucket, because
    /// another node may upload or delete the key at any time.
    fn cap(&self, mut lifetime: Lifetime, received: Millis) -> Lifetime {
        let ttl = match self.role {
            BackedSourceKind::Registry { ttl, .. } => ttl,
            BackedSourceKind::Rule(_) | BackedSourceKind::NoOrigins => self.backing.ttl,
        };
        let recheck_at = received + ttl.as_millis() as Millis;
        lifetime.fresh_until = lifetime.fresh_until.min(recheck_at);
        lifetime.while_revalidating_until = lifetime.fresh_until;
        lifetime
    }

    async fn fetch_backed_until(
        &self,
        miss: &Miss,
        request: &OriginRequest,
        accept: Accept<'_>,
    ) -> Result<OriginResponse, NotAccepted> {
        let error = match self.read(miss, Method::GET, request).await {
            Ok(Some(found)) if accept(&found.response) => return Ok(found.response),
            Ok(_) => NotAccepted::Answered,
            Err(fault) => NotAccepted::Failed(fault),
        };
        if matches!(self.role, BackedSourceKind::NoOrigins) {
            return Err(error);
        }
        self.inner.fetch_until(miss, request, accept).await
    }
}

fn unconditional(request: &OriginRequest) -> OriginRequest {
    let mut request = request.clone();
    request.headers.remove(header::IF_NONE_MATCH);
    request.headers.remove(header::IF_MODIFIED_SINCE);
    request
}

fn is_conditional(request: &OriginRequest) -> bool {
    request.headers.contains_key(header::IF_NONE_MATCH)
        || request.headers.contains_key(header::IF_MODIFIED_SINCE)
}

// A default method would silently ignore the wrapped source's implementation.
#[deny(clippy::missing_trait_methods)]
impl Source for Backed {
    fn upstream(&self) -> &Arc<Upstream> {
        self.inner.upstream()
    }

    /// Returns the wrapped source's lookup, but always fetches on a miss. Even a HEAD that the rule
    /// does not allow at the origin may find an object that a client has PUT in the backing bucket.
    fn lookup(&self, request: &ClientRequest) -> Result<Lookup, Unfetchable> {
        Ok(Lookup {
            on_miss: OnMiss::Fetch,
            ..self.inner.lookup(request)?
        })
    }

    fn origin_headers(&self, caller: &Caller) -> HeaderMap {
        self.inner.origin_headers(caller)
    }

    fn lifetime_of_cached(&self, key: &[u8], meta: &Meta) -> Option<Lifetime> {
        let lifetime = self.inner.lifetime_of_cached(key, meta)?;
        Some(match self.role {
            BackedSourceKind::NoOrigins => lifetime,
            BackedSourceKind::Rule(_) | BackedSourceKind::Registry { .. } => {
                self.cap(lifetime, meta.timing.received)
            }
        })
    }

    fn miss(&self, request: &ClientRequest) -> Result<Miss, Unfetchable> {
        self.inner.miss(request)
    }

    fn fetch<'a>(
        &'a self,
        miss: &'a Miss,
        request: &'a OriginRequest,
    ) -> BoxFuture<'a, Result<Fetched, Fault>> {
        if RemoteBucket::is_valid_key(&miss.key) {
            Box::pin(self.fetch_backed(miss, request))
        } else {
            self.inner.fetch(miss, request)
        }
    }

    fn fetch_until<'a>(
        &'a self,
        miss: &'a Miss,
        request: &'a OriginRequest,
        accept: Accept<'a>,
    ) -> BoxFuture<'a, Result<OriginResponse, NotAccepted>> {
        if RemoteBucket::is_valid_key(&miss.key) {
            Box::pin(self.fetch_backed_until(miss, request, accept))
        } else {
            self.inner.fetch_until(miss, request, accept)
        }
    }

    /// Always returns false, because the backing bucket must be checked even when the origins are
    /// down.
    fn is_unavailable(&self, _: &Miss) -> bool {
        false
    }

    fn confirms(&self, cached: &Meta, fetched: &Fetched) -> bool {
        // Release 3ca1285 could cache a range from the bucket as if it were the whole object. Only
        // the length reveals that.
        let is_from_bucket = fetched.inherited.is_some()
            || fetched.response.headers.contains_key(metadata::WHOLE)
            || cached.is_from_first_release();
        let lengths = fields::content_length(&fetched.response.headers)
            .zip(fields::content_length(&cached.headers));
        let differs = is_from_bucket && lengths.is_some_and(|(theirs, ours)| theirs != ours);
        let answer = &fetched.response.headers;
        match fetched.inherited {
            _ if differs => false,
            // Uploading the same bytes again keeps the ETag, so compare the metadata and date too.
            Some((_, Provenance::RemoteUpload)) => {
                let stored = self.stored_headers(fetched);
                metadata::of_object(&stored) == metadata::of_object(&cached.headers)
                    && answer.get(header::LAST_MODIFIED)
                        == cached.headers.get(header::LAST_MODIFIED)
            }
            _ => self.inner.confirms(cached, fetched),
        }
    }

    fn stored_headers(&self, fetched: &Fetched) -> HeaderMap {
        let mut headers = self.inner.stored_headers(fetched);
        if matches!(fetched.inherited, Some((_, Provenance::RemoteUpload))) {
            metadata::unescape_marks(&mut headers);
        }
        let response = &fetched.response;
        if fetched.inherited.is_some()
            && response.status.is_success()
            && response.headers.contains_key(metadata::REPLICA)
        {
            headers.insert(
                metadata::REPLICATION_STATUS,
                HeaderValue::from_static("REPLICA"),
            );
        }
        headers
    }

    fn judge(&self, miss: &Miss, fetched: &Fetched, head: FetchedHead) -> CachingDecision {
        let received = head.timing.received;
        let mut judgement = self.inner.judge(miss, fetched, head);
        if let Some((lifetime, provenance)) = &fetched.inherited {
            judgement.lifetime = Some(*lifetime);
            // Keep a registry record, because it says where the copy originally came from.
            if !matches!(judgement.provenance, Provenance::Registry(_)) {
                judgement.provenance = provenance.clone();
            }
        }
        // A registry's copy is written to the backing bucket with this lifetime, so do not cap it
        // here.
        if !matches!(self.role, BackedSourceKind::Registry { .. }) {
            judgement.lifetime = judgement.lifetime.map(|it| self.cap(it, received));
        }
        judgement
    }

    fn expected_digest(&self, miss: &Miss, meta: &Meta) -> Option<ChecksumVerifier> {
        self.inner.expected_digest(miss, meta)
    }

    fn preserves_partial_copies(&self) -> bool {
        self.inner.preserves_partial_copies()
    }

    fn error_page(&self, status: StatusCode) -> ErrorPage {
        self.inner.error_page(status)
    }

    fn invalidated_by(
        &self,
        request: &ClientRequest,
        answer: Option<&HeaderMap>,
    ) -> Vec<Invalidation> {
        self.inner.invalidated_by(request, answer)
    }
}
