//! One client's request to a registry, and making its response of a resource.

use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Response, StatusCode};

use super::index::{self, Job, NEXT_PAGE, Output, Site};
use super::mirror::{Answer, Mirror, Wish};
use super::path::Path;
use super::resource::{Format, Reader, Resource};
use super::rewritten::Recipe;
use super::{Refusal, refusal};
use crate::cache;
use crate::protocol::range::{ContentRange, Span};
use crate::protocol::{Body, conditional, fields, metadata};
use crate::telemetry::{Forward, Outcome};

/// What caches behind us may do with a response.
#[derive(Clone, Copy)]
pub struct Sharing {
    pub is_private: bool,
    pub is_immutable: bool,
}

#[derive(Clone)]
pub struct Visit<'a> {
    pub mirror: Mirror,
    pub method: &'a Method,
    pub path: Path,
    pub headers: &'a HeaderMap,
    pub site: Site,
    /// The client's `Authorization`, unless that is an access key of ours.
    pub token: Option<&'a HeaderValue>,
    pub wish: Wish,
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

impl Visit<'_> {
    pub async fn serve(&self, resource: Resource) -> Answer {
        self.serve_as(self.sharing_of(&resource), resource).await
    }

    /// For a resource that another one, with its own `sharing`, has pointed to.
    pub async fn serve_as(&self, sharing: Sharing, resource: Resource) -> Answer {
        let answer = match resource.format {
            Format::Opaque if self.method == Method::HEAD => self.describe(resource).await,
            Format::Opaque => self.mirror.fetch(resource, &self.wish).await,
            _ => self.serve_index(resource).await,
        };
        answer.with_headers(|headers| self.finish(headers, sharing))
    }

    /// The text that `job` writes about a resource, such as its checksum.
    pub async fn serve_derived(&self, resource: Resource, job: Job) -> Answer {
        // It has to fit the file that its client got a moment ago.
        let longest = self.mirror.registry().entry.index_ttl.as_secs() + 60;
        let held = self
            .mirror
            .read_held(resource.clone())
            .await
            .filter(|held| {
                let age = held
                    .headers()
                    .get(header::AGE)
                    .and_then(|age| fields::digits(age.as_bytes()));
                age.is_some_and(|age| age <= longest)
            });
        let original = match held {
            Some(held) => Answer {
                result: Ok(held),
                outcome: Outcome::Revalidated,
            },
            None => self.mirror.fetch(resource.clone(), &Wish::whole()).await,
        };
        let recipe = Recipe {
            job,
            name: self.path.file_name().into(),
            site: Site::default(),
            output: Output::Plain,
            content_type: Some(HeaderValue::from_static("text/plain")),
        };
        let answer = self.rewrite(&resource, original, recipe).await;
        answer.with_headers(|headers| self.finish(headers, self.sharing_of(&resource)))
    }

    pub fn sharing_of(&self, resource: &Resource) -> Sharing {
        Sharing {
            is_private: self.site.is_private || resource.audience.is_some(),
            is_immutable: resource.is_immutable(),
        }
    }

    /// A HEAD is a GET of the first byte, so that what it finds is kept for an outage.
    async fn describe(&self, resource: Resource) -> Answer {
        let mut wish = self.wish.clone();
        wish.narrowing.remove(header::IF_RANGE);
        wish.narrowing
            .insert(header::RANGE, Span::From(0, Some(0)).header());
        let mut answer = self.mirror.fetch(resource.clone(), &wish).await;
        if answer
            .result
            .as_ref()
            .is_err_and(|refusal| refusal.status == StatusCode::RANGE_NOT_SATISFIABLE)
        {
            wish.narrowing.remove(header::RANGE);
            answer = self.mirror.fetch(resource, &wish).await;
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

    async fn serve_index(&self, resource: Resource) -> Answer {
        let original = self.mirror.fetch(resource.clone(), &Wish::whole()).await;
        let takes_gzip = fields::accepts(self.headers, header::ACCEPT_ENCODING, "gzip");
        let is_encoded = original
            .result
            .as_ref()
            .is_ok_and(|it| it.headers().contains_key(header::CONTENT_ENCODING));
        let recipe = |name: &str, job, output| Recipe {
            job,
            name: format!(
                "{name} for {}",
                resource.audience.as_deref().unwrap_or_default()
            ),
            site: Site::default(),
            output,
            content_type: None,
        };
        let recipe = match &resource.format {
            Format::Rewritten(job) => Recipe {
                site: self.site.clone(),
                ..recipe(
                    "rewritten",
                    job.clone(),
                    if takes_gzip {
                        Output::Gzip
                    } else {
                        Output::Plain
                    },
                )
            },
            _ if is_encoded && !takes_gzip => recipe("decoded", index::unchanged(), Output::Plain),
            _ => {
                let result = original.result.and_then(|it| self.weigh_conditions(it));
                return Answer { result, ..original };
            }
        };
        self.rewrite(&resource, original, recipe).await
    }

    /// The outcome stays the original's.
    async fn rewrite(&self, resource: &Resource, original: Answer, recipe: Recipe) -> Answer {
        let Ok(response) = original.result else {
            return original;
        };
        let mut wish = Wish {
            must_be_kept: true,
            ..self.wish.clone()
        };
        wish.narrowing.remove(header::RANGE);
        // It has no date of its own.
        wish.narrowing.remove(header::IF_MODIFIED_SINCE);
        let result = self
            .mirror
            .rewrite(resource, response, recipe, &wish)
            .await
            .result;
        Answer { result, ..original }
    }

    pub fn weigh_conditions(
        &self,
        mut response: Response<Body>,
    ) -> Result<Response<Body>, Refusal> {
        match conditional::evaluate(&self.wish.narrowing, response.headers()) {
            conditional::Verdict::Proceed => {}
            conditional::Verdict::Failed => return Err(cache::Error::PreconditionFailed.into()),
            conditional::Verdict::NotModified => {
                *response.status_mut() = StatusCode::NOT_MODIFIED;
                *response.headers_mut() = conditional::for_304(response.headers());
                *response.body_mut() = Body::Empty;
            }
        }
        Ok(response)
    }

    /// Takes out what was for the cache, and leads the client to the next page.
    pub fn finish(&self, headers: &mut HeaderMap, sharing: Sharing) {
        if let Some(query) = fields::text(headers, NEXT_PAGE) {
            let own = self.path.query_of(|name| name == "ns").replace('?', "&");
            let link = format!("<{}?{query}{own}>; rel=\"next\"", self.url);
            headers.insert(header::LINK, fields::value(link));
        }
        let is_ours = |name: &header::HeaderName| {
            metadata::is_user_metadata(name)
                || name == conditional::FINAL_PATH
                || name == header::AGE
        };
        for name in headers
            .keys()
            .filter(|name| is_ours(name))
            .cloned()
            .collect::<Vec<_>>()
        {
            headers.remove(name);
        }
        let cache_control = match (sharing.is_private, sharing.is_immutable) {
            (false, true) => "max-age=31536000, immutable",
            (true, true) => "private, max-age=31536000, immutable",
            (false, false) => "no-cache",
            (true, false) => "private, no-cache",
        };
        headers.insert(
            header::CACHE_CONTROL,
            HeaderValue::from_static(cache_control),
        );
        if !sharing.is_immutable {
            headers.insert(
                header::VARY,
                HeaderValue::from_static("accept, accept-encoding"),
            );
        }
    }

    /// Sends the request on, and keeps nothing. The resource gives its target, login and format.
    pub async fn pass(&self, resource: Resource, body: Body) -> Answer {
        let result = self.relay(resource, body).await;
        let why = if self.method.is_safe() {
            Forward::Bypass
        } else {
            Forward::Method
        };
        Answer {
            result,
            outcome: Outcome::Passed(why),
        }
    }

    async fn relay(&self, resource: Resource, body: Body) -> Result<Response<Body>, Refusal> {
        let describes_body = |name: &header::HeaderName| {
            name == header::CONTENT_TYPE || name == header::CONTENT_ENCODING
        };
        let mut request = self.mirror.request_for(&resource);
        let mut answer = if self.method.is_safe() {
            self.mirror.ask(request).await?
        } else {
            request.method = self.method.clone();
            let of_body = fields::end_to_end(self.headers, |name| {
                describes_body(name) || name == header::CONTENT_LENGTH
            });
            request.headers.extend(of_body);
            self.mirror.send(&request, body).await?
        };
        let mut origins = self.mirror.registry().entry.rule.origins();
        if let Some(target) =
            origins.find_map(|origin| answer.redirect_below(origin, &resource.target))
        {
            return Ok(redirect(
                answer.status,
                format!("{}{target}", self.site.base),
            ));
        }
        if !answer.status.is_success() {
            return Err(self.mirror.refusal_of(&answer, &resource));
        }
        let mut response = Response::new(std::mem::take(&mut answer.body).into_body());
        let headers = response.headers_mut();
        *headers = fields::end_to_end(&answer.headers, |name| {
            describes_body(name) || refusal::is_for_client(name)
        });
        headers.extend(
            super::source::next_page(&answer.headers)
                .map(|query| (NEXT_PAGE, fields::value(query.into()))),
        );
        self.finish(
            headers,
            Sharing {
                is_private: true,
                is_immutable: false,
            },
        );
        let is_json =
            fields::text(headers, header::CONTENT_TYPE).is_some_and(|kind| kind.contains("json"));
        if let Format::Rewritten(job) = resource.format
            && is_json
        {
            let store = &self.mirror.cache().store;
            let failed = |error| self.mirror.registry().unreadable(&resource.key, &error);
            // A job must not wait for the network.
            let limited = std::mem::take(response.body_mut()).at_most(index::LARGEST_INDEX);
            let original = store.spool(limited).await.map_err(failed)?;
            response
                .headers_mut()
                .insert(header::CONTENT_LENGTH, original.len().into());
            let content = index::run(
                store,
                response.headers(),
                original.into_body(),
                job,
                self.site.clone(),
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
