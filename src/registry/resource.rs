//! Describes one file of a registry: where it is fetched from, how it is checked, and how long it
//! is cached.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{HeaderValue, Response};

use super::RegistryError;
use super::index::IndexTransform;
use super::locations::FileLocation;
use super::path::RelativePath;
use crate::clock;
use crate::http_util::Digest;
use crate::http_util::{Body, Millis, digest};
use crate::origin::{OriginRequest, OriginResponse};

/// One file or index of a registry, with everything that is needed to fetch and cache it.
#[derive(Clone)]
pub struct Resource {
    /// The cache key of the resource, relative to the registry's prefix.
    pub key: String,
    /// The path and query to request from the upstream.
    pub target: String,
    pub mutability: Mutability,
    pub digest: Option<Digest>,
    pub accept: Option<&'static str>,
    pub format: Format,
    pub fetch: FetchMethod,
    pub credentials: Credentials,
    /// If this is set, the cached copy is visible only to requests with the same value, such as
    /// those with one client token, and is never written to a backing bucket.
    pub audience: Option<String>,
    /// If this is true, a 401 or 403 is the upstream's access decision, and is cached like a 404.
    /// Otherwise it counts as an outage, and a cached copy is served.
    pub caches_denials: bool,
    /// A cached copy that can change is revalidated if it arrived before this time, in Unix
    /// milliseconds.
    pub fresh_since: Millis,
}

/// Says whether a resource's content can change, which decides how long it is cached.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mutability {
    /// The content never changes, so it is cached until it is evicted.
    Immutable,
    /// The content never changes, and many paths or users share its cache key. An error that one of
    /// them gets is therefore never cached.
    ByContent,
    /// The content can change, and is revalidated after the registry's `indexTtl`.
    IndexTtl,
    /// The resource, or its 404, is revalidated for every request. If it is also parsed, it is a
    /// repository's root index, and a new version makes all earlier `IndexTtl` files stale.
    AlwaysRevalidated,
}

/// Says whether a resource's body is streamed as it is, or parsed as an index.
#[derive(Clone)]
pub enum Format {
    /// The body is not inspected. It is streamed to clients, and may be read by ranges.
    Opaque,
    /// The body is an index. It is requested with gzip, and cached only if the transform can parse
    /// it.
    Checked(IndexTransform),
    /// The body is an index that is cached only if the transform can parse it. Clients get the
    /// transform's output.
    Rewritten(IndexTransform),
}

/// Says how a resource is obtained on a cache miss.
#[derive(Clone)]
pub enum FetchMethod {
    Direct,
    /// The function looks up the file's URL in an index. If it finds none, the resource's `target`
    /// is requested.
    ViaIndex(FetchStep<Option<FileLocation>>),
    /// The function builds the response itself, for example a record of a tag's digest from the
    /// headers of a HEAD response.
    Synthesized(FetchStep<OriginResponse>),
}

/// Says whose credentials are sent to the upstream for a resource.
#[derive(Clone)]
pub enum Credentials {
    Configured,
    Anonymous,
    OfClient(HeaderValue),
}

/// An asynchronous function that a protocol supplies to take part in fetching a resource.
pub type FetchStep<T> = Arc<
    dyn for<'a> Fn(&'a dyn ResourceReader) -> BoxFuture<'a, Result<T, RegistryError>> + Send + Sync,
>;

/// The operations that a protocol may use while it fetches a resource, such as reading an index.
pub trait ResourceReader: Send + Sync {
    /// Reads a whole resource through the cache, without rewriting it.
    fn read(&self, resource: Resource) -> BoxFuture<'_, Result<Response<Body>, RegistryError>>;

    /// Returns the cached response for a resource, even if it is stale. Never fetches.
    fn read_cached(&self, resource: Resource) -> BoxFuture<'_, Option<Response<Body>>>;

    /// Builds a GET request for the resource's upstream path, with the node's own headers and the
    /// resource's credentials.
    fn request_for(&self, resource: &Resource) -> OriginRequest;

    /// Sends a request to the upstream, bypassing the cache. A response with any status is returned
    /// as `Ok`.
    fn send_uncached(
        &self,
        request: OriginRequest,
    ) -> BoxFuture<'_, Result<OriginResponse, RegistryError>>;

    /// Converts the upstream's unsuccessful response for `resource` into the error that clients
    /// get.
    fn error_of(&self, response: &OriginResponse, resource: &Resource) -> RegistryError;

    /// Logs that the upstream's response for `resource` violates the protocol, and returns a 502
    /// that says why.
    fn unreadable(&self, resource: &Resource, why: &str) -> RegistryError;

    /// Reads `index`, and returns the download link that it lists for the file `name`. The
    /// transform `list` converts the index into a [location table](super::locations).
    fn find_location<'a>(
        &'a self,
        index: Resource,
        list: IndexTransform,
        name: &'a str,
    ) -> BoxFuture<'a, Result<Option<FileLocation>, RegistryError>>;
}

impl Resource {
    pub fn new(key: String, target: String, mutability: Mutability) -> Self {
        Self {
            key,
            target,
            mutability,
            digest: None,
            accept: None,
            format: Format::Opaque,
            fetch: FetchMethod::Direct,
            credentials: Credentials::Configured,
            audience: None,
            caches_denials: false,
            fresh_since: 0,
        }
    }

    /// Returns a resource that has the same path at the upstream as on this mirror.
    pub fn at(path: &RelativePath, mutability: Mutability) -> Self {
        // Not every store can hold an object under a folder's name.
        let index = if path.is_folder { "?index" } else { "" };
        Self::new(path.key() + index, path.target(), mutability)
    }

    /// Appends `query`, which is empty or begins with `?`, to the resource's target and cache key.
    /// A long query is hashed in the key.
    pub fn with_query(self, query: &str) -> Self {
        const MAX_LENGTH: usize = 200;
        let key = match query.len() {
            ..=MAX_LENGTH => self.key + query,
            _ => format!("{}?{}", self.key, digest::sha256_hex(query.as_bytes())),
        };
        Self {
            key,
            target: self.target + query,
            ..self
        }
    }

    pub fn with_format(self, format: Format) -> Self {
        Self { format, ..self }
    }

    pub fn with_digest(self, digest: Option<Digest>) -> Self {
        Self { digest, ..self }
    }

    /// Returns this resource, changed so that a copy that is cached now is revalidated.
    pub fn refreshed(self) -> Self {
        Self {
            fresh_since: clock::now() + 1,
            ..self
        }
    }

    pub fn is_immutable(&self) -> bool {
        matches!(
            self.mutability,
            Mutability::Immutable | Mutability::ByContent
        )
    }

    /// Returns whether the resource is an index that is read and parsed in full before it is
    /// cached.
    pub fn is_parsed(&self) -> bool {
        matches!(self.format, Format::Checked(_) | Format::Rewritten(_))
    }
}

impl FetchMethod {
    pub fn via_index(
        step: impl for<'a> Fn(
            &'a dyn ResourceReader,
        ) -> BoxFuture<'a, Result<Option<FileLocation>, RegistryError>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        Self::ViaIndex(Arc::new(step))
    }

    pub fn synthesized(
        step: impl for<'a> Fn(
            &'a dyn ResourceReader,
        ) -> BoxFuture<'a, Result<OriginResponse, RegistryError>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        Self::Synthesized(Arc::new(step))
    }
}
