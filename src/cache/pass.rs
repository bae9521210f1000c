//! Proxy mode's requests that the cache has no part in, and the invalidation that unsafe ones cause.

use std::sync::Arc;

use http::{HeaderMap, Method, Response, Uri, header};

use crate::cache::context::FetchContext;
use crate::cache::lookup::CacheKey;
use crate::cache::{Cache, CacheRequest, CacheResponse, Error};
use crate::origin::Upstream;
use crate::protocol::key::Key;
use crate::protocol::{Body, conditional, fields, url};
use crate::store::Scope;
use crate::telemetry::{Forward, Outcome};

impl Cache {
    /// Sends the request on as it came, and gives back the answer as it comes.
    pub async fn pass(
        self: &Arc<Self>,
        read: &CacheRequest<'_>,
        upstream: &Arc<Upstream>,
        body: Body,
    ) -> CacheResponse {
        let (client, safe) = (read.caller.headers, read.method.is_safe());
        let mut request = match FetchContext::new(read, upstream) {
            Ok(context) => context.request.clone(),
            Err(error) => return CacheResponse::refusal(error),
        };
        request.headers.extend(fields::end_to_end(client, |name| {
            conditional::NARROWING.contains(name)
        }));
        request.headers.extend(
            fields::content_length(client).map(|length| (header::CONTENT_LENGTH, length.into())),
        );
        let result = match body {
            Body::Empty if safe => upstream.fetch(&request).await,
            body => {
                if !matches!(body, Body::Empty)
                    && !request.headers.contains_key(header::CONTENT_LENGTH)
                {
                    // hyper would take a GET without a length to have no body.
                    request.headers.insert(
                        header::TRANSFER_ENCODING,
                        header::HeaderValue::from_static("chunked"),
                    );
                }
                upstream.send_once(&request, body).await
            }
        };
        // Without an answer there is no telling whether it took effect.
        if !safe
            && result
                .as_ref()
                .map_or_else(|fault| fault.sent, |reply| reply.status.as_u16() < 400)
        {
            self.invalidate_around(
                read,
                upstream,
                result.as_ref().map(|reply| &reply.headers).ok(),
            )
            .await;
        }
        let why = if matches!(*read.method, Method::GET | Method::HEAD) {
            Forward::Bypass
        } else {
            Forward::Method
        };
        match result {
            Ok(reply) => {
                let stated = fields::content_length(&reply.headers).is_some();
                let mut response = Response::new(Body::Empty);
                *response.headers_mut() = fields::end_to_end(&reply.headers, |name| {
                    stated || name != header::CONTENT_LENGTH
                });
                (*response.status_mut(), *response.body_mut()) =
                    (reply.status, reply.body.into_body());
                CacheResponse {
                    result: Ok(response),
                    outcome: Outcome::Passed(why),
                }
            }
            Err(fault) => CacheResponse {
                result: Err(Error::Origin(fault)),
                outcome: Outcome::Failed(why),
            },
        }
    }

    /// RFC 9111, section 4.4: the target, and what the answer points at on the same site.
    async fn invalidate_around(
        self: &Arc<Self>,
        read: &CacheRequest<'_>,
        upstream: &Upstream,
        answer: Option<&HeaderMap>,
    ) {
        self.invalidate(read, upstream).await;
        let here = format!("http://{}/{}", read.caller.host, read.key.spelled_from(0));
        for name in [header::LOCATION, header::CONTENT_LOCATION] {
            let Some(uri) =
                answer.and_then(|answer| url::resolve(&here, answer.get(&name)?.as_bytes()))
            else {
                continue;
            };
            if let Some(key) = own_path(&uri, read, upstream).and_then(Key::parse) {
                self.invalidate(
                    &CacheRequest {
                        key: &key,
                        query: uri.query(),
                        ..*read
                    },
                    upstream,
                )
                .await;
            }
        }
    }

    async fn invalidate(self: &Arc<Self>, read: &CacheRequest<'_>, upstream: &Upstream) {
        let scope = Scope::key(read.bucket, read.key.bytes());
        // A failure is the index's, which has logged it; the entry is out of use either way.
        if !upstream.rule.cache.key_headers.is_empty() {
            return drop(self.purge(scope, false).await);
        }
        let was_on_disk = {
            let _bar = self.lock.guard_purge(scope);
            let remove = |tls| {
                self.store.remove(
                    CacheKey::of(&CacheRequest {
                        caller: crate::rules::Caller { tls, ..read.caller },
                        ..*read
                    })
                    .shared(),
                )
            };
            remove(false) | remove(true)
        };
        if was_on_disk {
            let _ = self.store.flush().await;
        }
    }
}

/// The path of a URL that names this site, by the client's name for it or the origin's.
fn own_path<'a>(uri: &'a Uri, read: &CacheRequest, upstream: &Upstream) -> Option<&'a str> {
    let authority = uri.authority()?;
    let origin = upstream
        .rule
        .origins()
        .find(|origin| origin.authority == *authority);
    let base = origin
        .map(|origin| origin.base.as_str())
        .or((*authority == *read.caller.host).then_some(""))?;
    uri.path().strip_prefix(base)?.strip_prefix('/')
}
