//! Fetches one resource of a registry when the cache misses.
//!
//! The protocol decides the lifetime, and the upstream's caching headers are ignored. What the node
//! itself knows about a response goes into its [`RegistryRecord`], so an upstream cannot forge it
//! with a header.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, StatusCode};
use ring::digest::SHA256;
use tokio::sync::OnceCell;

use super::index::{self, IndexTransform, MAX_INDEX_SIZE, MirrorUrl, Output};
use super::locations::{FileLocation, LinkAccess};
use super::resource::{FetchMethod, Format, Mutability, Resource, ResourceReader};
use super::{Registry, RegistryError, provenance};
use crate::cache::Cache;
use crate::clock;
use crate::freshness::Lifetime;
use crate::http_util::conditional::PreconditionResult;
use crate::http_util::digest::{self, ChecksumVerifier, Hasher};
use crate::http_util::{Digest, Millis, conditional, fields, sandbox};
use crate::origin::{
    Accept, Fault, FollowRedirects, NotAccepted, OriginRequest, OriginResponse, Upstream,
};
use crate::source::{
    CachingDecision, ClientRequest, ErrorPage, Fetched, FetchedHead, Lookup, Miss, Privacy,
    RangeSupport, Source, Unfetchable,
};
use crate::store::{Content, IndexFacts, Meta, Provenance, RegistryRecord};

/// The cache source that fetches one resource from a registry's upstream.
pub struct ResourceSource {
    pub cache: Arc<Cache>,
    pub registry: Arc<Registry>,
    pub reader: Arc<dyn ResourceReader>,
    pub resource: Resource,
    /// The file's download link from an index, which is looked up once for all the requests of a
    /// transfer.
    pub location: OnceCell<Option<FileLocation>>,
}

/// Whether a response header describes the body, and so is stored with it.
fn describes_body(name: &HeaderName) -> bool {
    const NAMES: [&str; 6] = [
        "content-encoding",
        "content-length",
        "content-range",
        "content-type",
        "etag",
        "last-modified",
    ];
    NAMES.contains(&name.as_str()) || name == conditional::FINAL_PATH
}

/// Returns the query string of the `Link` header with `rel="next"`, which leads to the next page of
/// a list.
pub fn next_page(headers: &HeaderMap) -> Option<&str> {
    let lines = headers
        .get_all(header::LINK)
        .iter()
        .filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split('<')).find_map(|link| {
        let (url, parameters) = link.split_once('>')?;
        let mut parameters = parameters.split([';', ',']).map(str::trim);
        let is_next = parameters.any(|it| matches!(it, "rel=next" | "rel=\"next\""));
        is_next.then_some(url.split_once('?')?.1)
    })
}

impl ResourceSource {
    fn index_ttl(&self) -> Millis {
        self.registry.entry.index_ttl.as_millis() as Millis
    }

    /// Returns the cache lifetime of a response that arrived at the time `received`. Once it is
    /// stale, it may still be served during any outage.
    fn lifetime(&self, status: StatusCode, received: Millis) -> Lifetime {
        let fresh_until = match (status, self.resource.mutability) {
            (StatusCode::OK, Mutability::Immutable | Mutability::ByContent) => Millis::MAX,
            (_, Mutability::AlwaysRevalidated) => received,
            (_, Mutability::IndexTtl) if received < self.registry.republished.load(Relaxed) => {
                received
            }
            _ => received.saturating_add(self.index_ttl()),
        };
        Lifetime {
            fresh_until,
            while_revalidating_until: fresh_until,
            ..Lifetime::ENDLESS
        }
    }

    /// Returns the record of upstream URLs and credential use to store with a response that is
    /// fetched now.
    fn record(&self) -> RegistryRecord {
        let entry = &self.registry.entry;
        RegistryRecord {
            digest: self.digest().cloned(),
            ..RegistryRecord::new(
                entry.origin_fingerprints(),
                provenance::access(entry, &self.resource),
            )
        }
    }

    fn digest(&self) -> Option<&Digest> {
        let looked_up = self
            .location
            .get()
            .and_then(Option::as_ref)
            .and_then(|place| place.digest.as_ref());
        self.resource.digest.as_ref().or(looked_up)
    }

    /// Replaces the ETag in `headers` with the file's digest, if that is known, because the digest
    /// is the same at every origin and CDN.
    fn set_validator(&self, status: StatusCode, headers: &mut HeaderMap) {
        if let Some(digest) = self.digest().filter(|_| status.is_success()) {
            headers.insert(header::ETAG, fields::value(format!("\"{digest}\"")));
            headers.remove(conditional::FINAL_PATH);
        }
    }

    async fn location(&self) -> Result<Option<&FileLocation>, RegistryError> {
        let FetchMethod::ViaIndex(look) = &self.resource.fetch else {
            return Ok(None);
        };
        Ok(self
            .location
            .get_or_try_init(|| look(&*self.reader))
            .await?
            .as_ref())
    }

    /// Returns whether the file's download link may get the registry's credentials. Call it only
    /// after the link has been looked up.
    fn link_access(&self) -> LinkAccess {
        match self.location.get() {
            Some(Some(location)) if self.registry.entry.login.is_some() => {
                location.access(&self.registry.entry)
            }
            _ => LinkAccess::Credentials,
        }
    }

    fn prepare(&self, request: &OriginRequest) -> OriginRequest {
        let mut request = request.clone();
        let access = self.link_access();
        // Added here and not in `miss()`, where `Vary` would make it part of the cache key.
        if self.resource.is_parsed() {
            request
                .headers
                .insert(header::ACCEPT_ENCODING, fields::value("gzip".into()));
        }
        if access == LinkAccess::Anonymous {
            request.headers.remove(header::AUTHORIZATION);
        }
        // The cached ETag is the digest, which the upstream would not recognise.
        if self.digest().is_some() {
            request.headers.remove(header::IF_RANGE);
        }
        if access == LinkAccess::VerifiedFirst {
            request.headers.remove(header::RANGE);
        }
        request
    }

    /// Requests the resource from the upstream. A success, a 304 or a 416 is returned, and any
    /// other status becomes an error.
    async fn request_upstream(
        &self,
        request: &OriginRequest,
    ) -> Result<OriginResponse, RegistryError> {
        if let FetchMethod::Synthesized(synthesize) = &self.resource.fetch {
            let response = synthesize(&*self.reader).await?;
            return Ok(
                match conditional::evaluate(&request.headers, &response.headers) {
                    PreconditionResult::NotModified => {
                        OriginResponse::without_body(StatusCode::NOT_MODIFIED, response.headers)
                    }
                    _ => response,
                },
            );
        }
        let upstream = &self.registry.upstream;
        let response = match self.location().await? {
            Some(place) => {
                upstream
                    .fetch_link(&place.base, &place.link, &self.prepare(request))
                    .await?
            }
            None => upstream.fetch(&self.prepare(request)).await?,
        };
        let is_misplaced_page = || {
            self.digest().is_none()
                && fields::is_html(&response.headers)
                && self.registry.entry.protocol.is_binary(&self.resource.key)
        };
        match response.status.as_u16() {
            200 if self.resource.is_parsed() => Ok(response),
            200 | 206 if is_misplaced_page() => {
                Err(self.reader.unreadable(&self.resource, "it is a web page"))
            }
            200 | 206 | 304 | 416 => Ok(response),
            401 | 403 if self.link_access() == LinkAccess::Anonymous => {
                Err(self.registry.link_leaves_entry(&self.resource.key))
            }
            _ => {
                let error = self.registry.error_of(&response, &self.resource);
                Err(error.with_reason_from(response).await)
            }
        }
    }

    async fn fetch_success(&self, request: &OriginRequest) -> Result<Fetched, RegistryError> {
        let mut response = self.request_upstream(request).await?;
        let (mut record, mut parts) = (self.record(), RangeSupport::AsAdvertised);
        if let (StatusCode::OK, Format::Checked(transform) | Format::Rewritten(transform)) =
            (response.status, &self.resource.format)
        {
            record.index = Some(self.read_index(&mut response, transform).await?);
            if self.resource.mutability == Mutability::AlwaysRevalidated {
                self.registry.republished.store(clock::now(), Relaxed);
            }
            parts = RangeSupport::Unavailable;
        }
        if response.status.is_success() && self.link_access() == LinkAccess::VerifiedFirst {
            self.verify(&mut response).await?;
            parts = RangeSupport::Unavailable;
        }
        self.registry.note_success();
        self.set_validator(response.status, &mut response.headers);
        // A lifetime counts from the arrival here, however long a CDN has had the response.
        response.headers.remove(header::AGE);
        response.headers.remove(header::DATE);
        Ok(Fetched {
            registry: Some(record.into()),
            parts,
            ..response.into()
        })
    }

    async fn fetch_resource(&self, request: &OriginRequest) -> Result<Fetched, Fault> {
        let error = match self.fetch_success(request).await {
            Ok(fetched) => return Ok(fetched),
            Err(error) if self.is_cacheable(&error).await => error,
            Err(error) => return Err(error.into_fault()),
        };
        let mut response = OriginResponse::without_body(error.status, *error.headers);
        response.set_body(Vec::new());
        let record = RegistryRecord {
            message: Some(error.message),
            ..self.record()
        };
        Ok(Fetched {
            registry: Some(record.into()),
            ..response.into()
        })
    }

    /// Returns whether an upstream's error is cached, replacing any earlier copy. An error that is
    /// not cached counts as an outage.
    async fn is_cacheable(&self, error: &RegistryError) -> bool {
        let is_missing = matches!(error.status.as_u16(), 404 | 410);
        if is_missing {
            self.registry.note_missing(&self.resource.target);
        }
        if self.resource.mutability == Mutability::ByContent {
            return false;
        }
        // A 451 is a removal, and so replaces the copy as a 404 does.
        is_missing
            || error.status == StatusCode::UNAVAILABLE_FOR_LEGAL_REASONS
            || (error.is_denial()
                && (self.resource.caches_denials || !self.has_usable_copy().await))
    }

    async fn has_usable_copy(&self) -> bool {
        let cached = self.reader.read_cached(self.resource.clone()).await;
        cached.is_some_and(|cached| !matches!(cached.status().as_u16(), 401 | 403))
    }

    /// Downloads and hashes the whole body into temporary storage, and replaces the response's body
    /// with the stored one.
    async fn read_whole(
        &self,
        response: &mut OriginResponse,
        hasher: &mut Hasher,
    ) -> Result<Content, RegistryError> {
        let mut is_origins_fault = false;
        let body = std::mem::take(&mut response.body)
            .into_body()
            .at_most(MAX_INDEX_SIZE);
        let body = body
            .inspect_err(|_| is_origins_fault = true)
            .inspect_ok(|chunk| hasher.update(chunk));
        let content = match self.cache.store.spool(body).await {
            Ok(content) => content,
            Err(error) if is_origins_fault => {
                return Err(self.registry.unreadable(&self.resource.key, &error));
            }
            Err(error) => return Err(self.registry.out_of_space(&self.resource.key, &error)),
        };
        response.set_replayed_body(content.clone().into_body(), content.len());
        Ok(content)
    }

    /// Downloads the whole body, and fails unless it matches the digest that the index lists.
    async fn verify(&self, response: &mut OriginResponse) -> Result<(), RegistryError> {
        let mismatch = || {
            self.reader
                .unreadable(&self.resource, "it does not match the digest in its index")
        };
        let mut check = self.digest().ok_or_else(mismatch)?.check();
        self.read_whole(response, &mut check.hasher).await?;
        check.matches().then_some(()).ok_or_else(mismatch)
    }

    /// Downloads and parses a whole index before it is cached, so that a broken index never
    /// replaces a good copy.
    async fn read_index(
        &self,
        response: &mut OriginResponse,
        transform: &IndexTransform,
    ) -> Result<IndexFacts, RegistryError> {
        let mut hasher = Hasher::sha(&SHA256);
        let content = self.read_whole(response, &mut hasher).await?;
        let checked = index::run(
            &self.cache.store,
            &response.headers,
            content.into_body(),
            transform.clone(),
            MirrorUrl::default(),
            Output::Discarded,
        );
        checked
            .await
            .map_err(|error| self.registry.unreadable(&self.resource.key, &error))?;
        let end = response
            .redirects
            .as_ref()
            .and_then(|redirects| redirects.end.as_ref()?.to_str().ok());
        Ok(IndexFacts {
            sha256: digest::hex(&hasher.finish()),
            next_page: next_page(&response.headers).map(Into::into),
            // The query may hold a token.
            url: end.and_then(|url| url.split('?').next()).map(Into::into),
        })
    }

    async fn fetch_more(
        &self,
        request: &OriginRequest,
        accept: Accept<'_>,
    ) -> Result<OriginResponse, NotAccepted> {
        if self.resource.is_parsed() || matches!(self.resource.fetch, FetchMethod::Synthesized(_)) {
            return Err(NotAccepted::Answered);
        }
        let place = self
            .location()
            .await
            .map_err(|error| NotAccepted::Failed(error.into_fault()))?;
        if self.link_access() == LinkAccess::VerifiedFirst {
            return Err(NotAccepted::Answered);
        }
        let request = self.prepare(request);
        let mut accept = |response: &OriginResponse| {
            // An expired signed URL or token does not mean that the file has changed. Neither does
            // a 404 for one of the several paths that lead to the same content.
            let status = match (response.status.as_u16(), self.resource.mutability) {
                (401 | 403, _) | (404, Mutability::ByContent) => StatusCode::BAD_GATEWAY,
                _ => response.status,
            };
            let mut relabelled = OriginResponse::without_body(status, response.headers.clone());
            self.set_validator(status, &mut relabelled.headers);
            accept(&relabelled)
        };
        let upstream = &self.registry.upstream;
        let Some(place) = place.filter(|_| request.following != FollowRedirects::Shortcut) else {
            return upstream.fetch_until(&request, &mut accept).await;
        };
        let response = upstream
            .fetch_link(&place.base, &place.link, &request)
            .await
            .map_err(NotAccepted::Failed)?;
        if accept(&response) {
            Ok(response)
        } else {
            Err(NotAccepted::Answered)
        }
    }
}

impl Source for ResourceSource {
    fn upstream(&self) -> &Arc<Upstream> {
        &self.registry.upstream
    }

    fn lookup(&self, request: &ClientRequest) -> Result<Lookup, Unfetchable> {
        Ok(Lookup::of_registry(
            request,
            self.resource.audience.as_deref(),
        ))
    }

    /// Returns the lifetime of a cached copy under today's config, so that a shorter `indexTtl`
    /// applies at once. Returns `None` if the copy came from another upstream, or needed
    /// credentials that this request lacks.
    fn lifetime_of_cached(&self, _: &[u8], meta: &Meta) -> Option<Lifetime> {
        if !provenance::may_serve(
            &self.registry.entry,
            &self.resource,
            meta.registry_record()?,
            meta.status,
        ) {
            return None;
        }
        let longest = self.lifetime(meta.status, meta.timing.received);
        let mut fresh_until = meta.lifetime.fresh_until.min(longest.fresh_until);
        if meta.timing.received < self.resource.fresh_since && !self.resource.is_immutable() {
            fresh_until = meta.timing.received;
        }
        Some(Lifetime {
            fresh_until,
            while_revalidating_until: fresh_until,
            ..meta.lifetime
        })
    }

    fn miss(&self, request: &ClientRequest) -> Result<Miss, Unfetchable> {
        Ok(Miss {
            key: request.key.bytes().into(),
            cache_key: self.lookup(request)?.cache_key,
            request: self.reader.request_for(&self.resource),
            range_and_conditions: HeaderMap::new(),
            privacy: Privacy::Shared,
        })
    }

    /// Returns whether the upstream is down or has asked for a pause. The health probe is a HEAD,
    /// because some registries count each GET against a quota.
    fn is_unavailable(&self, miss: &Miss) -> bool {
        let probe = OriginRequest {
            method: Method::HEAD,
            ..miss.request.clone()
        };
        self.registry.upstream.is_unavailable(&probe)
    }

    fn fetch<'a>(
        &'a self,
        _: &'a Miss,
        request: &'a OriginRequest,
    ) -> BoxFuture<'a, Result<Fetched, Fault>> {
        Box::pin(self.fetch_resource(request))
    }

    fn fetch_until<'a>(
        &'a self,
        _: &'a Miss,
        request: &'a OriginRequest,
        accept: Accept<'a>,
    ) -> BoxFuture<'a, Result<OriginResponse, NotAccepted>> {
        Box::pin(self.fetch_more(request, accept))
    }

    fn stored_headers(&self, fetched: &Fetched) -> HeaderMap {
        let protocol = self.registry.entry.protocol;
        let mut headers = fields::end_to_end(&fetched.response.headers, |name| {
            describes_body(name) || protocol.relays(name)
        });
        if fetched.response.status.is_success() {
            let ranges = if self.resource.is_parsed() {
                "none"
            } else {
                "bytes"
            };
            headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static(ranges));
        }
        // The S3 API serves the stored headers unchanged, so the sandbox headers are stored too.
        sandbox::apply(&mut headers);
        headers
    }

    fn expected_digest(&self, _: &Miss, meta: &Meta) -> Option<ChecksumVerifier> {
        let digest = match self.resource.fetch {
            FetchMethod::ViaIndex(_) if self.resource.digest.is_none() => {
                &meta.registry_record()?.digest
            }
            _ => &self.resource.digest,
        };
        digest
            .as_ref()
            .filter(|_| meta.status == StatusCode::OK)
            .map(Digest::check)
    }

    fn judge(&self, _: &Miss, fetched: &Fetched, head: FetchedHead) -> CachingDecision {
        let Some(mut record) = fetched.registry.clone() else {
            return CachingDecision::shared(None, Provenance::NoRule);
        };
        // A 304 has no body, so what was known about the confirmed one stays true.
        if let Some(confirmed) = head.confirmed.and_then(Meta::registry_record) {
            record = Arc::new(RegistryRecord {
                origins: record.origins.clone(),
                obtained: record.obtained,
                ..(**confirmed).clone()
            });
        }
        CachingDecision::shared(
            Some(self.lifetime(head.status, head.timing.received)),
            Provenance::Registry(record),
        )
    }

    fn preserves_partial_copies(&self) -> bool {
        true
    }

    /// Lets every client have a cached error. It has no body that could leak anything, and it is
    /// stored on disk like any response.
    fn error_page(&self, _: StatusCode) -> ErrorPage {
        ErrorPage::Everyone
    }
}
