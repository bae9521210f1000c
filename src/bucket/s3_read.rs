//! Reads objects for S3 clients, which expect more than HTTP guarantees: a strong ETag, a
//! `Last-Modified` date, a length, and that an ETag from a listing works in `If-Match`.

use http::header::{self, HeaderMap, HeaderName};
use http::{Method, Response, StatusCode};

use super::list::{ListingMode, SourcePages};
use super::{Bucket, Node};
use crate::cache::{CacheRequest, CacheResponse, Error};
use crate::http_util::conditional::{self, PreconditionResult};
use crate::http_util::metadata::Expiry;
use crate::http_util::range::ContentRange;
use crate::http_util::{Body, fields, synthetic_validators};
use crate::telemetry::Outcome;

const PRECONDITIONS: [HeaderName; 4] = [
    header::IF_MATCH,
    header::IF_UNMODIFIED_SINCE,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
];

impl Bucket {
    /// Reads an object through the cache, and fills in any ETag, date or length that an S3 client
    /// needs but the origin did not send.
    pub async fn read_for_s3(&self, node: &Node, request: &CacheRequest<'_>) -> CacheResponse {
        let sent = request.client.caller.headers;
        // The cache knows only the origin's ETag, so `If-Match` is evaluated here. Without that
        // header, the cache evaluates the conditions and can avoid a body with a 304.
        let is_for_us =
            |name: &HeaderName| sent.contains_key(header::IF_MATCH) && PRECONDITIONS.contains(name);
        let headers = fields::end_to_end(sent, |name| !is_for_us(name));
        let mut plain = *request;
        plain.client.caller.headers = &headers;
        plain.head_must_be_current = true;
        let CacheResponse {
            mut result,
            outcome,
        } = node.cache.read(&plain).await;
        if !matches!(outcome, Outcome::Hit(_)) {
            result = self.track_missing_key(node, &plain, result).await;
        }
        let result = match result {
            Ok(response) if response.status().is_success() => {
                let (response, content) =
                    match resolve_length_and_etag(node, &plain, response, outcome).await {
                        Ok(completed) => completed,
                        Err(error) => {
                            return CacheResponse {
                                result: Err(error),
                                outcome,
                            };
                        }
                    };
                self.finish_s3_response(request, response, content).await
            }
            Ok(mut response) if response.status() == StatusCode::NOT_MODIFIED => {
                if !synthetic_validators::needs_content(response.headers()) {
                    let etag = synthetic_validators::etag(response.headers(), None);
                    response.headers_mut().insert(header::ETAG, etag);
                }
                Ok(response)
            }
            result => result,
        };
        CacheResponse { result, outcome }
    }

    /// Remembers which keys got a 404 for a HEAD from a remote S3 bucket that is mirrored with
    /// credentials, and repeats that 404 in place of an error while the source is down.
    async fn track_missing_key(
        &self,
        node: &Node,
        request: &CacheRequest<'_>,
        result: Result<Response<Body>, Error>,
    ) -> Result<Response<Body>, Error> {
        let key = request.client.key.bytes();
        let listed = self
            .route(key)
            .and_then(|route| Some((route.rule(), route.listing.as_ref()?)));
        // Not with a backing bucket, where another node may have uploaded to the key.
        let Some((rule, listing)) = listed.filter(|_| self.backing.is_none()) else {
            return result;
        };
        let pages = SourcePages::new(node, self, rule, listing, ListingMode::Cached);
        let is_head = request.client.method == Method::HEAD;
        match &result {
            Ok(_) => pages.record_present(key),
            Err(Error::Status(StatusCode::NOT_FOUND, _)) if is_head => pages.record_absent(key),
            Err(error) if is_head && error.is_outage() && pages.was_absent(key).await => {
                return Err(Error::NotFound);
            }
            Err(_) => {}
        }
        result
    }

    /// Adds a synthetic ETag and date where the response lacks them, and evaluates the client's
    /// preconditions.
    async fn finish_s3_response(
        &self,
        request: &CacheRequest<'_>,
        mut response: Response<Body>,
        content: Option<[u8; 16]>,
    ) -> Result<Response<Body>, Error> {
        let sent = request.client.caller.headers;
        let etag = synthetic_validators::etag(response.headers(), content);
        let stated = response.headers_mut().insert(header::ETAG, etag.clone());
        let mut decision = conditional::evaluate(sent, response.headers());
        if decision == PreconditionResult::Failed && sent.contains_key(header::IF_MATCH) {
            let mut object = response.headers().clone();
            object.remove(header::ETAG);
            object.extend(stated.map(|etag| (header::ETAG, etag)));
            if self.matches_listed_etag(request, &object).await {
                let mut rest = sent.clone();
                rest.insert(header::IF_MATCH, etag.clone());
                decision = conditional::evaluate(&rest, response.headers());
            }
        }
        // Add the synthetic date last, because no precondition may be evaluated against it.
        let headers = response.headers_mut();
        headers
            .entry(header::LAST_MODIFIED)
            .or_insert_with(|| fields::date_value(synthetic_validators::modified(&etag)));
        match decision {
            PreconditionResult::Proceed => Ok(response),
            PreconditionResult::Failed => Err(Error::PreconditionFailed(Box::default())),
            PreconditionResult::NotModified => {
                let mut unchanged = Response::new(Body::Empty);
                *unchanged.status_mut() = StatusCode::NOT_MODIFIED;
                *unchanged.headers_mut() = conditional::for_304(headers);
                Ok(unchanged)
            }
        }
    }

    /// Returns whether the request's `If-Match` names the ETag of the backing bucket's mirrored
    /// copy, which a client may have seen in a listing. `object` has the headers of the response
    /// being served.
    async fn matches_listed_etag(&self, request: &CacheRequest<'_>, object: &HeaderMap) -> bool {
        let key = request.client.key.bytes();
        let Ok(Some(remote)) = self.backing_for(key) else {
            return false;
        };
        let Ok(Some(mut copy)) = remote.head(key).await else {
            return false;
        };
        let is_named =
            conditional::lists_etag(request.client.caller.headers, header::IF_MATCH, &copy)
                == Some(true);
        let length = ContentRange::of(object)
            .map(|it| it.length)
            .or(fields::content_length(object));
        is_named
            && Expiry::unmark(&mut copy).is_some()
            && length.is_none_or(|length| fields::content_length(&copy) == Some(length))
            && (synthetic_validators::needs_content(object)
                || synthetic_validators::etag(&copy, None)
                    == synthetic_validators::etag(object, None))
    }
}

/// Reads the whole object if that is the only way to find its length or to derive an ETag. Returns
/// the response, and the content's fingerprint if it is needed and available.
async fn resolve_length_and_etag(
    node: &Node,
    request: &CacheRequest<'_>,
    mut response: Response<Body>,
    outcome: Outcome,
) -> Result<(Response<Body>, Option<[u8; 16]>), Error> {
    let is_head = request.client.method == Method::HEAD;
    let lacks_length = is_head && !response.headers().contains_key(header::CONTENT_LENGTH);
    let lacks_tag = synthetic_validators::needs_content(response.headers());
    let can_be_buffered = outcome.is_cached() || is_head;
    if !(lacks_length || (lacks_tag && can_be_buffered)) {
        return Ok((response, None));
    }
    let broken = |_| Error::bad_response("the body broke off");
    if !matches!(outcome, Outcome::Hit(_)) {
        let brings_all = !is_head && response.status() == StatusCode::OK;
        std::mem::take(response.body_mut())
            .drain()
            .await
            .map_err(broken)?;
        if !brings_all {
            let headers = fields::end_to_end(request.client.caller.headers, |name| {
                !conditional::RANGE_AND_CONDITIONS.contains(name)
            });
            let mut whole = *request;
            whole.client.method = &Method::GET;
            whole.client.caller.headers = &headers;
            let answer = node.cache.read(&whole).await;
            let body = answer.result?.into_body();
            if answer.outcome.is_cached() || lacks_length {
                let length = body.drain().await.map_err(broken)?;
                response
                    .headers_mut()
                    .insert(header::CONTENT_LENGTH, length.into());
            }
            if is_head && !answer.outcome.is_cached() {
                return Ok((response, None));
            }
        }
    }
    if let Some(entry) = node.cache.cached_object(request).await?
        && let Some(served) = node.cache.read_entry(request, &entry).await
    {
        return Ok((served?, Some(entry.content.fingerprint())));
    }
    if is_head {
        return Ok((response, None));
    }
    Ok((node.cache.read(request).await.result?, None))
}
