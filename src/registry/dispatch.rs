//! The front end of the registries, which hands each request to its protocol.

use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Response};

use super::index::MirrorUrl;
use super::info::ProtocolInfo;
use super::path::RelativePath;
use super::protocol::RequestedPath;
use super::protocols;
use super::reader::{ReadOptions, RegistryReader, RegistryResponse};
use super::request::RegistryRequest;
use super::resource::{FetchMethod, Mutability, Resource};
use super::setup::{ClientAddress, Snippet};
use super::{Registry, RegistryEntry, RegistryError};
use crate::cache::Cache;
use crate::freshness::Directives;
use crate::http_util::{Body, conditional, fields, sandbox};
use crate::store::ReadMode;
use crate::telemetry::Outcome;

/// A request path that has been found to belong to one of a bucket's registry protocols.
pub struct RegistryPath<'a> {
    pub protocol: &'static ProtocolInfo,
    /// The registry that the path is for. It is `None` for a path such as `/v2/`, which belongs to
    /// the protocol but to no single registry.
    pub registry: Option<&'a Arc<Registry>>,
    /// The part of the path below the registry's root, still percent-encoded.
    pub(super) rest: &'a str,
    pub(super) query: Option<&'a str>,
}

/// The parts of a client's HTTP request, and the node's limits, that a registry needs in order to
/// answer it.
pub struct HttpRequest<'a> {
    pub cache: &'a Arc<Cache>,
    /// The name by which this node identifies itself in the `Via` header.
    pub node: &'a str,
    pub method: &'a Method,
    pub headers: &'a HeaderMap,
    /// The URL at which the client reaches the bucket, without a trailing slash.
    pub root: &'a str,
    pub key: &'a str,
    pub is_private: bool,
    /// The client's `Authorization` header, or `None` if it holds one of this node's access keys.
    pub token: Option<&'a HeaderValue>,
    pub read_mode: ReadMode,
    pub max_ranges: usize,
    pub must_be_cached: bool,
    pub pace: Option<&'a crate::origin::Pace>,
}

/// The facts about a registry path that the `explain` command reports.
pub struct ResourceSummary {
    pub key: String,
    /// The name of the image, model or package that the file belongs to.
    pub artifact: Option<String>,
    /// The file's path at the upstream, or `None` if its URL has to be looked up in an index.
    pub target: Option<String>,
    /// A description of how long the file is cached, or `None` if the registry's `indexTtl`
    /// applies.
    pub lifetime: Option<&'static str>,
}

impl RegistryPath<'_> {
    pub async fn serve(&self, request: &HttpRequest<'_>, body: Body) -> (Response<Body>, Outcome) {
        let RegistryResponse { result, outcome } = self.answer(request, body).await;
        let mut response = result.unwrap_or_else(|error| self.error_response(&error));
        sandbox::apply(response.headers_mut());
        (response, outcome)
    }

    /// Reads the resource for the node itself, for example to warm it. An error is returned as a
    /// value, and not formatted as a response.
    pub async fn read(
        &self,
        request: &HttpRequest<'_>,
    ) -> (Result<Response<Body>, RegistryError>, Outcome) {
        let RegistryResponse { result, outcome } = self.answer(request, Body::Empty).await;
        (result, outcome)
    }

    pub fn error_response(&self, error: &RegistryError) -> Response<Body> {
        let path = RelativePath::parse(self.rest, self.query).unwrap_or_default();
        let mut response = protocols::of(self.protocol).error(error, &path);
        *response.status_mut() = error.status;
        response.headers_mut().extend((*error.headers).clone());
        sandbox::apply(response.headers_mut());
        response
    }

    async fn answer(&self, request: &HttpRequest<'_>, body: Body) -> RegistryResponse {
        let protocol = protocols::of(self.protocol);
        let is_read = matches!(*request.method, Method::GET | Method::HEAD);
        let Some(registry) = self.registry else {
            let result = if is_read {
                protocol.without_entry(self.rest)
            } else {
                Err(RegistryError::read_only())
            };
            return RegistryResponse {
                result,
                outcome: Outcome::Local,
            };
        };
        let path = match RelativePath::parse(self.rest, self.query) {
            Ok(path) => path,
            Err(error) => return error.into(),
        };
        let resolved = RegistryRequest {
            reader: RegistryReader::new(request.cache, registry, request.node, request.headers),
            method: request.method,
            path,
            headers: request.headers,
            mirror_url: MirrorUrl {
                base: format!("{}/{}", request.root, registry.entry.name),
                is_private: request.is_private,
            },
            token: request.token,
            options: ReadOptions {
                range_and_conditions: fields::end_to_end(request.headers, |name| {
                    conditional::RANGE_AND_CONDITIONS.contains(name)
                }),
                read_mode: request.read_mode,
                max_ranges: request.max_ranges,
                must_be_cached: request.must_be_cached,
                pace: request.pace.cloned(),
            },
            url: format!("{}/{}", request.root, request.key),
        };
        if let Some(resource) = protocol.passthrough(&resolved) {
            return Box::pin(resolved.pass(resource, body)).await;
        }
        if !is_read {
            return RegistryError::read_only().into();
        }
        match protocol.resource(RequestedPath {
            entry: &registry.entry,
            path: &resolved.path,
            headers: request.headers,
        }) {
            Ok(resource) if asks_for_fresh_copy(request.headers) => {
                protocol.get(&resolved, resource.refreshed()).await
            }
            Ok(resource) => protocol.get(&resolved, resource).await,
            Err(error) => error.into(),
        }
    }

    fn resource(&self, headers: &HeaderMap) -> Result<(&Registry, Resource), RegistryError> {
        let registry = self.registry.ok_or_else(RegistryError::no_such_path)?;
        let path = RelativePath::parse(self.rest, self.query)?;
        let asked = RequestedPath {
            entry: &registry.entry,
            path: &path,
            headers,
        };
        Ok((registry, protocols::of(self.protocol).resource(asked)?))
    }

    /// Returns one set of request headers for each representation of this path, such as an index in
    /// HTML and in JSON.
    pub fn forms(&self) -> Vec<HeaderMap> {
        let accepting =
            |accept| HeaderMap::from_iter([(header::ACCEPT, HeaderValue::from_static(accept))]);
        let mut forms: Vec<_> = protocols::of(self.protocol)
            .other_forms()
            .iter()
            .copied()
            .map(accepting)
            .chain([HeaderMap::new()])
            .collect();
        forms.dedup_by_key(|headers| self.explain(headers).ok().map(|it| it.key));
        forms
    }

    /// Returns the cache keys of all representations of this path.
    pub fn keys(&self) -> Vec<String> {
        self.forms()
            .iter()
            .filter_map(|headers| Some(self.explain(headers).ok()?.key))
            .collect()
    }

    pub fn explain(&self, headers: &HeaderMap) -> Result<ResourceSummary, RegistryError> {
        let (registry, resource) = self.resource(headers)?;
        Ok(ResourceSummary {
            key: format!("{}{}", registry.entry.prefix, resource.key),
            artifact: protocols::of(self.protocol)
                .requested_artifact(&resource)
                .map(|artifact| artifact.name_in(&registry.entry)),
            lifetime: match resource.mutability {
                Mutability::Immutable | Mutability::ByContent => {
                    Some("until it is evicted, since it never changes")
                }
                Mutability::IndexTtl => None,
                Mutability::AlwaysRevalidated => Some("it is revalidated for every request"),
            },
            target: (!matches!(resource.fetch, FetchMethod::ViaIndex(_)))
                .then_some(resource.target),
        })
    }
}

/// Returns whether a client does not accept a cached index, as pip never does and as uv does not with
/// `--refresh`.
fn asks_for_fresh_copy(headers: &HeaderMap) -> bool {
    let directives = Directives::general(headers);
    directives.no_cache || directives.max_age == Some(0)
}

/// Returns the settings that each kind of client needs in order to use the registry that `entry`
/// configures. `root` is the URL of its bucket.
pub fn snippets(entry: &RegistryEntry, root: &str, is_private: bool) -> Vec<Snippet> {
    protocols::of(entry.protocol).setup(&ClientAddress {
        name: &entry.name,
        root,
        is_private,
    })
}
