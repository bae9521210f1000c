//! Reads a registry's resources through the cache on behalf of one client request.

use std::borrow::Cow;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Method, Response, header};

use super::derived::{DerivedIndex, DerivedSource};
use super::index::{self, IndexTransform, MirrorUrl, Output};
use super::locations::{self, FileLocation};
use super::resource::{Credentials, Mutability, Resource, ResourceReader};
use super::source::ResourceSource;
use super::{Registry, RegistryError, provenance};
use crate::cache::{self, Cache, CacheRequest};
use crate::http_util::key::Key;
use crate::http_util::{Body, fields};
use crate::origin::{FollowRedirects, OriginOrder, OriginRequest, OriginResponse};
use crate::parsing::FOREVER;
use crate::rules::{self, Caller};
use crate::source::{Backed, BackedSourceKind, CacheKey, ClientRequest, Requester, Source};
use crate::store::{IndexFacts, ReadMode, RegistryRecord};
use crate::telemetry::Outcome;

/// The default for the total time that one request waits for revalidations before it is served
/// stale copies.
const DEFAULT_STALE_TIMEOUT: Duration = Duration::from_secs(2);

/// Reads resources of one registry through the cache for one client request. It is cheap to clone,
/// because a fetch that it starts may continue after the client has gone.
#[derive(Clone)]
pub struct RegistryReader(Arc<Inner>);

struct Inner {
    cache: Arc<Cache>,
    registry: Arc<Registry>,
    node: String,
    /// The client's `Via` and `CDN-Loop` headers, which are forwarded so that a request loop can be
    /// detected.
    loop_headers: HeaderMap,
    stale_deadline: Instant,
}

/// Options for reading a resource: which bytes the client wants, and how they are delivered.
#[derive(Clone)]
pub struct ReadOptions {
    /// The client's `Range` header and its conditional headers, such as `If-None-Match`.
    pub range_and_conditions: HeaderMap,
    pub read_mode: ReadMode,
    pub max_ranges: usize,
    pub must_be_cached: bool,
    pub pace: Option<crate::origin::Pace>,
}

/// The response or error for a registry request, together with the cache outcome for logs and
/// metrics.
pub struct RegistryResponse {
    pub result: Result<Response<Body>, RegistryError>,
    pub outcome: Outcome,
}

impl ReadOptions {
    /// Returns the options for reading a whole resource into the node's own memory, without ranges
    /// or conditions.
    pub fn whole() -> Self {
        Self {
            range_and_conditions: HeaderMap::new(),
            read_mode: ReadMode::Copy,
            max_ranges: 1,
            must_be_cached: true,
            pace: None,
        }
    }
}

impl RegistryResponse {
    /// Applies `edit` to the response. An error is returned unchanged.
    pub fn with(mut self, edit: impl FnOnce(&mut Response<Body>)) -> Self {
        if let Ok(response) = &mut self.result {
            edit(response);
        }
        self
    }

    /// Applies `edit` to the response's headers. An error is returned unchanged.
    pub fn with_headers(self, edit: impl FnOnce(&mut HeaderMap)) -> Self {
        self.with(|response| edit(response.headers_mut()))
    }
}

impl From<RegistryError> for RegistryResponse {
    fn from(error: RegistryError) -> Self {
        Self {
            result: Err(error),
            outcome: Outcome::Local,
        }
    }
}

fn record_of(response: &Response<Body>) -> Option<&RegistryRecord> {
    response
        .extensions()
        .get::<Arc<RegistryRecord>>()
        .map(Arc::as_ref)
}

/// Returns the SHA-256, the link to the next page and the final URL that were recorded when the
/// index in `response` was fetched.
pub fn index_facts(response: &Response<Body>) -> Option<&IndexFacts> {
    record_of(response)?.index.as_ref()
}

impl RegistryReader {
    pub fn new(
        cache: &Arc<Cache>,
        registry: &Arc<Registry>,
        node: &str,
        client: &HeaderMap,
    ) -> Self {
        Self(Arc::new(Inner {
            cache: cache.clone(),
            registry: registry.clone(),
            node: node.into(),
            loop_headers: fields::end_to_end(client, |name| {
                name == header::VIA || name == "cdn-loop"
            }),
            stale_deadline: Instant::now()
                + registry
                    .entry
                    .upstream
                    .stale_timeout
                    .unwrap_or(DEFAULT_STALE_TIMEOUT),
        }))
    }

    pub fn registry(&self) -> &Registry {
        &self.0.registry
    }

    pub fn cache(&self) -> &Cache {
        &self.0.cache
    }

    /// Reads a resource from the cache, or else from the upstream, without rewriting it.
    pub async fn fetch(&self, resource: Resource, options: &ReadOptions) -> RegistryResponse {
        let key = self.key_of(&resource);
        let mut options = Cow::Borrowed(options);
        // After a digest mismatch, a client that resumes has wrong bytes, and only a 200 makes it
        // start over.
        let resumes = fields::text(&options.range_and_conditions, header::RANGE)
            .is_some_and(|range| !range.starts_with("bytes=0-"));
        if resumes && self.has_failed_digest(&resource) {
            options.to_mut().range_and_conditions.remove(header::RANGE);
        }
        self.read_from(&key, &self.source_of(resource), &options)
            .await
    }

    /// Transforms `original`, the index that was read for `resource`, as `derived` describes. The
    /// output comes from the cache when possible.
    pub async fn rewrite(
        &self,
        resource: &Resource,
        original: Response<Body>,
        derived: DerivedIndex,
        options: &ReadOptions,
    ) -> RegistryResponse {
        let url = &derived.mirror_url.base;
        let is_cached = url.is_empty() || self.registry().known_urls.admit(url);
        let source = DerivedSource::new(&self.0.cache, &self.0.registry, original, derived);
        let key = self.key_of(resource);
        if is_cached {
            return self
                .read_from(&key, &(Arc::new(source) as _), options)
                .await;
        }
        let result = source
            .respond_once(key.as_bytes(), &options.range_and_conditions)
            .await;
        RegistryResponse {
            result,
            outcome: Outcome::Local,
        }
    }

    fn key_of(&self, resource: &Resource) -> String {
        format!("{}{}", self.registry().entry.prefix, resource.key)
    }

    fn has_failed_digest(&self, resource: &Resource) -> bool {
        let key = self.key_of(resource);
        let cache_key = CacheKey::of_registry(
            &self.registry().bucket,
            key.as_bytes(),
            resource.audience.as_deref(),
        );
        self.0.cache.has_failed_digest(cache_key.own())
    }

    fn source_of(&self, resource: Resource) -> Arc<dyn Source> {
        let registry = &self.0.registry;
        let backing = registry.backing.clone().filter(|_| {
            // After a mismatch, the wrong bytes may be the backing bucket's.
            resource.audience.is_none() && !self.has_failed_digest(&resource)
        });
        let access = provenance::access(&registry.entry, &resource);
        let is_immutable = resource.is_immutable();
        let source = Arc::new(ResourceSource {
            cache: self.0.cache.clone(),
            registry: registry.clone(),
            reader: Arc::new(self.clone()),
            resource,
            location: Default::default(),
        });
        match backing {
            Some(backing) => {
                let ttl = if is_immutable { FOREVER } else { backing.ttl };
                Arc::new(Backed::new(
                    backing,
                    source,
                    BackedSourceKind::Registry { access, ttl },
                ))
            }
            None => source,
        }
    }

    fn caller<'a>(&'a self, headers: &'a HeaderMap) -> Caller<'a> {
        Caller {
            headers,
            host: "",
            address: Ipv4Addr::LOCALHOST.into(),
            tls: false,
            node: &self.0.node,
        }
    }

    fn request<'a>(
        &'a self,
        key: &'a Key<'a>,
        source: &'a Arc<dyn Source>,
        options: &'a ReadOptions,
    ) -> CacheRequest<'a> {
        let registry = self.registry();
        CacheRequest {
            client: ClientRequest {
                bucket: &registry.bucket,
                key,
                query: None,
                method: &Method::GET,
                caller: self.caller(&options.range_and_conditions),
                requester: Requester::Authenticated,
            },
            source: Some(source),
            observer: registry.observer.as_ref(),
            accepts_error_page: true,
            must_be_stored: options.must_be_cached || registry.observer.is_some(),
            pace: options.pace.as_ref(),
            head_must_be_current: false,
            stale_deadline: Some(self.0.stale_deadline),
            read_mode: options.read_mode,
            max_ranges: options.max_ranges,
            max_variants: 1,
        }
    }

    async fn read_from(
        &self,
        key: &str,
        source: &Arc<dyn Source>,
        options: &ReadOptions,
    ) -> RegistryResponse {
        let key = Key::plain(key.as_bytes());
        let answer = self
            .0
            .cache
            .read(&self.request(&key, source, options))
            .await;
        let result = match answer.result {
            Ok(response) if response.status().as_u16() >= 400 => {
                let mut error = RegistryError::from_response(
                    self.registry().entry.protocol,
                    response.status(),
                    response.headers(),
                );
                if let Some(message) =
                    record_of(&response).and_then(|record| record.message.clone())
                {
                    error.message = message;
                }
                Err(error)
            }
            result => result.map_err(Into::into),
        };
        RegistryResponse {
            result,
            outcome: answer.outcome,
        }
    }

    async fn cached_response(&self, resource: Resource) -> Option<Response<Body>> {
        let key = self.key_of(&resource);
        let key = Key::plain(key.as_bytes());
        let source = self.source_of(resource);
        let options = ReadOptions::whole();
        let request = self.request(&key, &source, &options);
        let entry = self.0.cache.cached_object(&request).await.ok()??;
        source.lifetime_of_cached(key.bytes(), &entry.meta)?;
        self.0.cache.read_entry(&request, &entry).await?.ok()
    }

    /// Sends a request with a body to the upstream exactly once, bypassing the cache. A response
    /// with any status is returned as `Ok`.
    pub async fn send(
        &self,
        request: &OriginRequest,
        body: Body,
    ) -> Result<OriginResponse, RegistryError> {
        Ok(self.registry().upstream.send_once(request, body).await?)
    }
}

impl ResourceReader for RegistryReader {
    fn read(&self, resource: Resource) -> BoxFuture<'_, Result<Response<Body>, RegistryError>> {
        Box::pin(async { self.fetch(resource, &ReadOptions::whole()).await.result })
    }

    fn read_cached(&self, resource: Resource) -> BoxFuture<'_, Option<Response<Body>>> {
        Box::pin(self.cached_response(resource))
    }

    fn request_for(&self, resource: &Resource) -> OriginRequest {
        let registry = self.registry();
        let mut headers = rules::own_headers(&self.0.loop_headers, &self.0.node);
        let authorization = match &resource.credentials {
            Credentials::Configured => registry.entry.authorization(),
            Credentials::Anonymous => None,
            Credentials::OfClient(authorization) => Some(authorization.clone()),
        };
        headers.extend(authorization.map(|value| (header::AUTHORIZATION, value)));
        headers.extend(
            resource
                .accept
                .map(|accept| (header::ACCEPT, HeaderValue::from_static(accept))),
        );
        OriginRequest {
            method: Method::GET,
            target: resource.target.clone(),
            headers,
            known_location: None,
            priority: Default::default(),
            following: FollowRedirects::ToTheEnd,
            // Mirrors lag behind each other, and an index must match its signature.
            order: match resource.mutability {
                Mutability::AlwaysRevalidated => OriginOrder::AsListed,
                _ => OriginOrder::Rotating,
            },
        }
    }

    fn send_uncached(
        &self,
        request: OriginRequest,
    ) -> BoxFuture<'_, Result<OriginResponse, RegistryError>> {
        Box::pin(async move { Ok(self.registry().upstream.fetch(&request).await?) })
    }

    fn error_of(&self, response: &OriginResponse, resource: &Resource) -> RegistryError {
        self.registry().error_of(response, resource)
    }

    fn unreadable(&self, resource: &Resource, why: &str) -> RegistryError {
        self.registry()
            .unreadable(&resource.key, &index::malformed(why))
    }

    fn find_location<'a>(
        &'a self,
        index: Resource,
        list: IndexTransform,
        name: &'a str,
    ) -> BoxFuture<'a, Result<Option<FileLocation>, RegistryError>> {
        Box::pin(async move {
            let content = self.read(index.clone()).await?;
            let redirected = index_facts(&content).and_then(|facts| facts.url.clone());
            let base = redirected.unwrap_or(index.target.clone());
            let derived = DerivedIndex {
                transform: list,
                name: "places".into(),
                mirror_url: MirrorUrl::default(),
                output: Output::Plain,
                content_type: None,
            };
            let table = self
                .rewrite(&index, content, derived, &ReadOptions::whole())
                .await
                .result?;
            locations::find(table.into_body(), &base, name)
                .await
                .map_err(|_| cache::Error::Unavailable.into())
        })
    }
}
