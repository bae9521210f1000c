//! Forwards requests that bypass the cache, and invalidates cached copies after unsafe methods such
//! as POST.

use std::sync::Arc;

use http::{HeaderValue, Method, Response, header};

use super::{Cache, CacheResponse, Error};
use crate::http_util::{Body, cors, fields};
use crate::origin::OriginResponse;
use crate::source::{ClientRequest, Invalidation, Source};
use crate::store::PurgeMode;
use crate::telemetry::{ForwardReason, Outcome};

impl Cache {
    /// Forwards a request to the origin and streams the response back without caching it. If an
    /// unsafe method may have taken effect, the affected copies are invalidated.
    pub async fn pass(
        self: &Arc<Self>,
        client: &ClientRequest<'_>,
        source: &dyn Source,
        body: Body,
    ) -> CacheResponse {
        let miss = match source.miss(client) {
            Ok(miss) => miss,
            Err(unfetchable) => return CacheResponse::local_error(unfetchable.into()),
        };
        let mut request = miss.request.clone();
        request.headers.extend(miss.range_and_conditions.clone());
        let has_body = !matches!(body, Body::Empty);
        if let Some(length) = fields::content_length(client.caller.headers) {
            request
                .headers
                .insert(header::CONTENT_LENGTH, length.into());
        } else if has_body {
            // Without a length or this header, hyper assumes that a GET has no body.
            request.headers.insert(
                header::TRANSFER_ENCODING,
                HeaderValue::from_static("chunked"),
            );
        }
        let safe = client.method.is_safe();
        let result = if safe && !has_body {
            source
                .fetch(&miss, &request)
                .await
                .map(|fetched| fetched.response)
        } else {
            source.upstream().send_once(&request, body).await
        };
        let took_effect = match &result {
            Ok(response) => response.status.as_u16() < 400,
            // There was no response, so assume that the request took effect if it was sent.
            Err(fault) => fault.sent,
        };
        if !safe && took_effect {
            let answer = result.as_ref().ok().map(|response| &response.headers);
            for invalidation in source.invalidated_by(client, answer) {
                self.invalidate(invalidation).await;
            }
        }
        let why = match *client.method {
            Method::GET | Method::HEAD => ForwardReason::Bypass,
            _ => ForwardReason::Method,
        };
        match result {
            Ok(response) => CacheResponse::success(relay(response), Outcome::Passed(why)),
            Err(fault) => CacheResponse::failure(Error::Origin(fault), Outcome::Failed(why)),
        }
    }

    /// Forwards a browser's CORS preflight to the origins of a mirror rule, and returns their answer.
    pub async fn preflight(
        &self,
        client: &ClientRequest<'_>,
        source: &dyn Source,
    ) -> CacheResponse {
        let mut request = match source.miss(client) {
            Ok(miss) => miss.request,
            Err(unfetchable) => return CacheResponse::local_error(unfetchable.into()),
        };
        request
            .headers
            .extend(cors::of_preflight(client.caller.headers));
        let why = ForwardReason::Method;
        match source.upstream().fetch(&request).await {
            Ok(answer) => {
                let mut response = Response::new(Body::Empty);
                *response.status_mut() = answer.status;
                *response.headers_mut() = *cors::of_response(&answer.headers);
                CacheResponse::success(response, Outcome::Passed(why))
            }
            Err(fault) => CacheResponse::failure(Error::Origin(fault), Outcome::Failed(why)),
        }
    }

    /// Removes the cached entries that `invalidation` names. Errors are ignored: the index has
    /// logged them, and the entries are no longer served in any case.
    async fn invalidate(self: &Arc<Self>, invalidation: Invalidation) {
        match invalidation {
            Invalidation::Key(scope) => {
                let _ = self.purge(scope, PurgeMode::Hard).await;
            }
            Invalidation::Entries(scope, ids) => {
                let guard = self.lock.guard_purge(scope);
                let mut was_on_disk = false;
                for id in &ids {
                    was_on_disk |= self.store.remove(id);
                }
                drop(guard);
                if was_on_disk {
                    let _ = self.store.flush().await;
                }
            }
        }
    }
}

fn relay(answer: OriginResponse) -> Response<Body> {
    let length_holds = fields::content_length(&answer.headers).is_some();
    let mut response = Response::new(answer.body.into_body());
    *response.status_mut() = answer.status;
    *response.headers_mut() = fields::end_to_end(&answer.headers, |name| {
        length_holds || name != header::CONTENT_LENGTH
    });
    response
}
