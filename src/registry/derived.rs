//! Caches the output of an index transform, such as an index with rewritten links, as an entry of
//! the cache.
//!
//! The cache then runs the transform once for any number of clients, and again only when the
//! original index has changed.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use parking_lot::Mutex;

use super::index::{self, IndexTransform, MirrorUrl, Output};
use super::{Registry, RegistryError};
use crate::cache::{self, Cache};
use crate::freshness::Lifetime;
use crate::http_util::conditional::PreconditionResult;
use crate::http_util::{Body, conditional, digest, fields};
use crate::origin::{Accept, Fault, NotAccepted, OriginRequest, OriginResponse, Upstream};
use crate::source::{
    CachingDecision, ClientRequest, Fetched, FetchedHead, Lookup, Miss, Privacy, RangeSupport,
    Source, Unfetchable,
};
use crate::store::{Meta, Provenance, RegistryRecord};

/// A version number that is part of the ETag of every index that the mirror has rewritten or
/// converted. Raise it when a transform's output changes, so that the cached outputs are replaced.
const TRANSFORMS_VERSION: &str = "2";

/// A cache source that produces a derived index by running a transform over one version of the
/// original index.
pub struct DerivedSource {
    cache: Arc<Cache>,
    registry: Arc<Registry>,
    derived: DerivedIndex,
    /// The response headers of the original index.
    headers: HeaderMap,
    record: Option<Arc<RegistryRecord>>,
    body: Mutex<Option<Body>>,
    /// The part of the cache key that separates this output from the outputs for other mirror URLs,
    /// encodings and client tokens.
    variant: String,
    etag: HeaderValue,
}

/// Describes how to derive a document from an index: which transform to run, and how to encode its
/// output.
pub struct DerivedIndex {
    pub transform: IndexTransform,
    /// A name for the cache key, which separates this transform from other transforms of the same
    /// index.
    pub name: String,
    pub mirror_url: MirrorUrl,
    pub output: Output,
    pub content_type: Option<HeaderValue>,
}

impl DerivedSource {
    pub fn new(
        cache: &Arc<Cache>,
        registry: &Arc<Registry>,
        original: Response<Body>,
        derived: DerivedIndex,
    ) -> Self {
        let (head, body) = original.into_parts();
        let DerivedIndex {
            name,
            mirror_url: site,
            output,
            ..
        } = &derived;
        let variant = format!(
            "{name} at {} {} {}",
            site.base,
            site.is_private,
            *output == Output::Gzip
        );
        let record: Option<Arc<RegistryRecord>> = head.extensions.get().cloned();
        let stated = |name| fields::text(&head.headers, name).unwrap_or_default();
        // Two upstreams may give different files one ETag.
        let upstream = format!("{:?}", record.as_ref().map(|record| &record.origins));
        let version = match record.as_ref().and_then(|record| record.index.as_ref()) {
            Some(index) => vec![
                &*index.sha256,
                index.next_page.as_deref().unwrap_or_default(),
            ],
            None if conditional::has_validator(&head.headers) => vec![
                &upstream,
                stated(header::ETAG),
                stated(header::LAST_MODIFIED),
                stated(header::CONTENT_LENGTH),
            ],
            None => [header::DATE, header::CONTENT_LENGTH].map(stated).into(),
        };
        let etag = digest::hex(&digest::fingerprint(
            version.into_iter().chain([&*variant, TRANSFORMS_VERSION]),
        ));
        Self {
            cache: cache.clone(),
            registry: registry.clone(),
            derived,
            headers: head.headers,
            record,
            body: Some(body).into(),
            variant,
            etag: fields::value(format!("\"{etag}\"")),
        }
    }

    /// Runs the transform for a single request without caching the output, and honours the
    /// request's `conditions`, such as `If-None-Match`.
    pub async fn respond_once(
        &self,
        key: &[u8],
        conditions: &HeaderMap,
    ) -> Result<Response<Body>, RegistryError> {
        let validator = HeaderMap::from_iter([(header::ETAG, self.etag.clone())]);
        let made = match conditional::evaluate(conditions, &validator) {
            PreconditionResult::Proceed => self.make(key).await?,
            PreconditionResult::NotModified => {
                OriginResponse::without_body(StatusCode::NOT_MODIFIED, validator)
            }
            PreconditionResult::Failed => {
                return Err(cache::Error::PreconditionFailed(Box::default()).into());
            }
        };
        let mut response = Response::new(made.body.into_body());
        *response.status_mut() = made.status;
        *response.headers_mut() = made.headers;
        if let Some(record) = &self.record {
            response.extensions_mut().insert(record.clone());
        }
        Ok(response)
    }

    async fn make(&self, key: &[u8]) -> Result<OriginResponse, RegistryError> {
        let DerivedIndex {
            transform,
            mirror_url: site,
            output,
            content_type,
            ..
        } = &self.derived;
        let body = self.body.lock().take().ok_or(cache::Error::Unavailable)?;
        let content = match index::run(
            &self.cache.store,
            &self.headers,
            body,
            transform.clone(),
            site.clone(),
            *output,
        )
        .await
        {
            Ok(content) => content,
            Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                return Err(self
                    .registry
                    .unreadable(&String::from_utf8_lossy(key), &error));
            }
            Err(error) => {
                return Err(self
                    .registry
                    .out_of_space(&String::from_utf8_lossy(key), &error));
            }
        };
        let mut headers = fields::end_to_end(&self.headers, |name| {
            name == header::CONTENT_TYPE || self.registry.entry.protocol.relays(name)
        });
        if let Some(content_type) = content_type {
            headers.insert(header::CONTENT_TYPE, content_type.clone());
        }
        headers.insert(header::ETAG, self.etag.clone());
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("none"));
        if *output == Output::Gzip {
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        let mut response = OriginResponse::without_body(StatusCode::OK, headers);
        let length = content.len();
        response.set_replayed_body(content.into_body(), length);
        Ok(response)
    }
}

impl Source for DerivedSource {
    fn upstream(&self) -> &Arc<Upstream> {
        &self.registry.upstream
    }

    fn lookup(&self, request: &ClientRequest) -> Result<Lookup, Unfetchable> {
        Ok(Lookup::of_registry(request, Some(&self.variant)))
    }

    /// Accepts a cached output only if it was derived from the same version of the original index.
    /// No access check is needed, because the caller has already been allowed to read the original.
    fn lifetime_of_cached(&self, _: &[u8], meta: &Meta) -> Option<Lifetime> {
        (meta.headers.get(header::ETAG) == Some(&self.etag)).then_some(Lifetime::ENDLESS)
    }

    fn miss(&self, request: &ClientRequest) -> Result<Miss, Unfetchable> {
        Ok(Miss {
            key: request.key.bytes().into(),
            cache_key: self.lookup(request)?.cache_key,
            request: OriginRequest::new(Method::GET, String::new(), HeaderMap::new()),
            range_and_conditions: HeaderMap::new(),
            privacy: Privacy::Shared,
        })
    }

    fn is_unavailable(&self, _: &Miss) -> bool {
        false
    }

    fn fetch<'a>(
        &'a self,
        miss: &'a Miss,
        _: &'a OriginRequest,
    ) -> BoxFuture<'a, Result<Fetched, Fault>> {
        Box::pin(async {
            let response = self
                .make(&miss.key)
                .await
                .map_err(RegistryError::into_fault)?;
            Ok(Fetched {
                parts: RangeSupport::Unavailable,
                ..response.into()
            })
        })
    }

    fn fetch_until<'a>(
        &'a self,
        _: &'a Miss,
        _: &'a OriginRequest,
        _: Accept<'a>,
    ) -> BoxFuture<'a, Result<OriginResponse, NotAccepted>> {
        Box::pin(async { Err(NotAccepted::Answered) })
    }

    fn stored_headers(&self, fetched: &Fetched) -> HeaderMap {
        fetched.response.headers.clone()
    }

    fn judge(&self, _: &Miss, _: &Fetched, _: FetchedHead) -> CachingDecision {
        let provenance = self.record.clone().map(Provenance::Registry);
        CachingDecision::shared(Some(Lifetime::ENDLESS), provenance.unwrap_or_default())
    }
}
