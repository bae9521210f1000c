//! One client request to a registry, and the steps that turn a resource into its response.

use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Response, StatusCode};

use super::RegistryError;
use super::derived::DerivedIndex;
use super::index::{self, IndexTransform, MirrorUrl, Output};
use super::info::{Links, Mount, ProtocolInfo};
use super::path::RelativePath;
use super::reader::{ReadOptions, RegistryReader, RegistryResponse, index_facts};
use super::resource::{Format, Resource, ResourceReader};
use crate::cache;
use crate::http_util::range::{ContentRange, RangeSpec};
use crate::http_util::{Body, conditional, fields};
use crate::store::BLOCK;
use crate::telemetry::{ForwardReason, Outcome};

/// The facts that decide the `Cache-Control` header for the client and for any cache between it and
/// this node.
#[derive(Clone, Copy)]
pub struct ClientCaching {
    pub is_private: bool,
    pub is_immutable: bool,
}

/// A client's request to one configured registry. Protocols use its methods to serve the resource
/// that the path names.
#[derive(Clone)]
pub struct RegistryRequest<'a> {
    pub reader: RegistryReader,
    pub method: &'a Method,
    pub path: RelativePath,
    pub headers: &'a HeaderMap,
    pub mirror_url: MirrorUrl,
    /// The client's `Authorization` header, or `None` if it holds one of this node's access keys.
    pub token: Option<&'a HeaderValue>,
    pub options: ReadOptions,
    /// The request's URL without its query.
    pub url: String,
}

pub fn redirect(status: StatusCode, location: String) -> Response<Body> {
    let mut response = Response::new(Body::Empty);
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::LOCATION, fields::value(location));
    response
}

impl RegistryRequest<'_> {
    fn protocol(&self) -> &'static ProtocolInfo {
        self.reader.registry().entry.protocol
    }

    pub async fn serve(&self, resource: Resource) -> RegistryResponse {
        self.serve_as(self.caching_of(&resource), resource).await
    }

    /// Serves `resource`, with `caching` deciding the client's `Cache-Control`. Use this for
    /// content that a tag or a branch points to, since the client must not cache it for longer than
    /// the tag or branch.
    pub async fn serve_as(&self, caching: ClientCaching, resource: Resource) -> RegistryResponse {
        let answer = match resource.format {
            Format::Opaque if self.method == Method::HEAD => self.serve_head(resource).await,
            Format::Opaque => self.reader.fetch(resource, &self.options).await,
            _ => self.serve_index(resource).await,
        };
        answer.with(|response| self.finish(response, caching))
    }

    /// Serves the output of `transform` over `resource` as plain text, such as the checksum of an
    /// index.
    pub async fn serve_derived(
        &self,
        resource: Resource,
        transform: IndexTransform,
    ) -> RegistryResponse {
        // The output must match the file that the client got a moment ago, so a recent copy is not
        // revalidated.
        let longest = self.reader.registry().entry.index_ttl.as_secs() + 60;
        let cached = self
            .reader
            .read_cached(resource.clone())
            .await
            .filter(|cached| {
                let age = cached
                    .headers()
                    .get(header::AGE)
                    .and_then(|age| fields::digits(age.as_bytes()));
                age.is_some_and(|age| age <= longest)
            });
        let original = match cached {
            Some(cached) => RegistryResponse {
                result: Ok(cached),
                outcome: Outcome::Revalidated,
            },
            None => {
                self.reader
                    .fetch(resource.clone(), &ReadOptions::whole())
                    .await
            }
        };
        let derived = DerivedIndex {
            transform,
            name: self.path.file_name().into(),
            mirror_url: MirrorUrl::default(),
            output: Output::Plain,
            content_type: Some(HeaderValue::from_static("text/plain")),
        };
        let answer = self.rewrite(&resource, original, derived).await;
        answer.with(|response| self.finish(response, self.caching_of(&resource)))
    }

    pub fn caching_of(&self, resource: &Resource) -> ClientCaching {
        ClientCaching {
            is_private: self.mirror_url.is_private || resource.audience.is_some(),
            is_immutable: resource.is_immutable(),
        }
    }

    /// Answers a HEAD by reading the first block of the resource, so that its metadata is cached and
    /// can be served during an outage.
    async fn serve_head(&self, resource: Resource) -> RegistryResponse {
        let mut options = self.options.clone();
        options.range_and_conditions.remove(header::IF_RANGE);
        options
            .range_and_conditions
            .insert(header::RANGE, RangeSpec::From(0, Some(BLOCK - 1)).header());
        let mut answer = self.reader.fetch(resource.clone(), &options).await;
        if answer
            .result
            .as_ref()
            .is_err_and(|error| error.status == StatusCode::RANGE_NOT_SATISFIABLE)
        {
            options.range_and_conditions.remove(header::RANGE);
            answer = self.reader.fetch(resource, &options).await;
        }
        if let Ok(response) = &mut answer.result
            && let Some(range) = ContentRange::of(response.headers())
        {
            *response.status_mut() = StatusCode::OK;
            response.headers_mut().remove(header::CONTENT_RANGE);
            response
                .headers_mut()
                .insert(header::CONTENT_LENGTH, range.length.into());
        }
        answer
    }

    async fn serve_index(&self, resource: Resource) -> RegistryResponse {
        let original = self
            .reader
            .fetch(resource.clone(), &ReadOptions::whole())
            .await;
        let takes_gzip = fields::accepts(self.headers, header::ACCEPT_ENCODING, "gzip");
        let is_encoded = original
            .result
            .as_ref()
            .is_ok_and(|it| it.headers().contains_key(header::CONTENT_ENCODING));
        let derived = |name: &str, transform, output| DerivedIndex {
            transform,
            name: format!(
                "{name} for {}",
                resource.audience.as_deref().unwrap_or_default()
            ),
            mirror_url: MirrorUrl::default(),
            output,
            content_type: None,
        };
        let derived = match &resource.format {
            Format::Rewritten(transform) => DerivedIndex {
                mirror_url: match self.protocol().links {
                    Links::Relative => MirrorUrl::default(),
                    Links::Absolute => self.mirror_url.clone(),
                },
                ..derived(
                    "rewritten",
                    transform.clone(),
                    if takes_gzip {
                        Output::Gzip
                    } else {
                        Output::Plain
                    },
                )
            },
            _ if is_encoded && !takes_gzip => derived("decoded", index::unchanged(), Output::Plain),
            _ => {
                let result = original.result.and_then(|it| self.evaluate_conditions(it));
                return RegistryResponse { result, ..original };
            }
        };
        self.rewrite(&resource, original, derived).await
    }

    /// Replaces the index in `original` with its rewritten or converted form. The cache outcome
    /// that is reported is still the original's.
    async fn rewrite(
        &self,
        resource: &Resource,
        original: RegistryResponse,
        derived: DerivedIndex,
    ) -> RegistryResponse {
        let Ok(response) = original.result else {
            return original;
        };
        let mut options = ReadOptions {
            must_be_cached: true,
            ..self.options.clone()
        };
        options.range_and_conditions.remove(header::RANGE);
        // A derived index has no `Last-Modified`.
        options
            .range_and_conditions
            .remove(header::IF_MODIFIED_SINCE);
        let result = self
            .reader
            .rewrite(resource, response, derived, &options)
            .await
            .result;
        RegistryResponse { result, ..original }
    }

    pub fn evaluate_conditions(
        &self,
        mut response: Response<Body>,
    ) -> Result<Response<Body>, RegistryError> {
        match conditional::evaluate(&self.options.range_and_conditions, response.headers()) {
            conditional::PreconditionResult::Proceed => {}
            conditional::PreconditionResult::Failed => {
                return Err(cache::Error::PreconditionFailed(Box::default()).into());
            }
            conditional::PreconditionResult::NotModified => {
                *response.status_mut() = StatusCode::NOT_MODIFIED;
                *response.headers_mut() = conditional::for_304(response.headers());
                *response.body_mut() = Body::Empty;
            }
        }
        Ok(response)
    }

    /// Adds a `Link` header that points to the next page of a list on this mirror. `query` is that
    /// page's query string at the upstream.
    fn link_next_page(&self, headers: &mut HeaderMap, query: &str) {
        let is_selector = |name: &str| matches!(self.protocol().mount, Mount::Shared { selector, .. } if selector == name);
        let own = self.path.query_of(is_selector).replace('?', "&");
        headers.insert(
            header::LINK,
            fields::value(format!("<{}?{query}{own}>; rel=\"next\"", self.url)),
        );
    }

    /// Prepares a cached response for the client: removes the cache's internal headers, and sets
    /// `Cache-Control`, `Vary` and `Link`.
    pub fn finish(&self, response: &mut Response<Body>, caching: ClientCaching) {
        let next_page = index_facts(response).and_then(|facts| facts.next_page.clone());
        let headers = response.headers_mut();
        if let Some(query) = next_page {
            self.link_next_page(headers, &query);
        }
        headers.remove(conditional::FINAL_PATH);
        headers.remove(header::AGE);
        let cache_control = match (caching.is_private, caching.is_immutable) {
            (false, true) => "max-age=31536000, immutable",
            (true, true) => "private, max-age=31536000, immutable",
            (false, false) => "no-cache",
            (true, false) => "private, no-cache",
        };
        headers.insert(
            header::CACHE_CONTROL,
            HeaderValue::from_static(cache_control),
        );
        if !caching.is_immutable {
            headers.insert(
                header::VARY,
                HeaderValue::from_static("accept, accept-encoding"),
            );
        }
    }

    /// Forwards the request to the upstream without caching the response. `resource` supplies the
    /// upstream path, the credentials and any rewriting.
    pub async fn pass(&self, resource: Resource, body: Body) -> RegistryResponse {
        let result = self.relay(resource, body).await;
        let why = if self.method.is_safe() {
            ForwardReason::Bypass
        } else {
            ForwardReason::Method
        };
        RegistryResponse {
            result,
            outcome: Outcome::Passed(why),
        }
    }

    async fn relay(&self, resource: Resource, body: Body) -> Result<Response<Body>, RegistryError> {
        let describes_body = |name: &header::HeaderName| {
            name == header::CONTENT_TYPE || name == header::CONTENT_ENCODING
        };
        let mut outgoing = self.reader.request_for(&resource);
        let mut answer = if self.method.is_safe() {
            self.reader.send_uncached(outgoing).await?
        } else {
            outgoing.method = self.method.clone();
            let of_body = fields::end_to_end(self.headers, |name| {
                describes_body(name) || name == header::CONTENT_LENGTH
            });
            outgoing.headers.extend(of_body);
            self.reader.send(&outgoing, body).await?
        };
        let mut origins = self.reader.registry().entry.upstream.origins();
        if let Some(target) =
            origins.find_map(|origin| answer.redirect_below(origin, &resource.target))
        {
            return Ok(redirect(
                answer.status,
                format!("{}{target}", self.mirror_url.base),
            ));
        }
        if !answer.status.is_success() {
            return Err(self.reader.error_of(&answer, &resource));
        }
        let mut response = Response::new(std::mem::take(&mut answer.body).into_body());
        let headers = response.headers_mut();
        *headers = fields::end_to_end(&answer.headers, |name| {
            describes_body(name) || self.protocol().relays(name)
        });
        if let Some(query) = super::source::next_page(&answer.headers) {
            self.link_next_page(headers, query);
        }
        self.finish(
            &mut response,
            ClientCaching {
                is_private: true,
                is_immutable: false,
            },
        );
        let is_json = fields::text(response.headers(), header::CONTENT_TYPE)
            .is_some_and(|kind| kind.contains("json"));
        if let Format::Rewritten(transform) = resource.format
            && is_json
        {
            let store = &self.reader.cache().store;
            let failed = |error| self.reader.registry().unreadable(&resource.key, &error);
            // A transform must not wait for the network.
            let limited = std::mem::take(response.body_mut()).at_most(index::MAX_INDEX_SIZE);
            let original = store.spool(limited).await.map_err(failed)?;
            response
                .headers_mut()
                .insert(header::CONTENT_LENGTH, original.len().into());
            let content = index::run(
                store,
                response.headers(),
                original.into_body(),
                transform,
                self.mirror_url.clone(),
                Output::Plain,
            )
            .await
            .map_err(failed)?;
            response.headers_mut().remove(header::CONTENT_ENCODING);
            response
                .headers_mut()
                .insert(header::CONTENT_LENGTH, content.len().into());
            *response.body_mut() = content.into_body();
        }
        Ok(response)
    }
}
