//! Reading through a backing bucket: it is asked first, and the rule's origins on its 404 or for an expired copy.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, header};

use super::{Fault, FaultKind, OriginRequest, OriginResponse, RemoteBucket, Upstream, is_outage};
use crate::clock;
use crate::document::FOREVER;
use crate::protocol::conditional::{self, Verdict};
use crate::protocol::metadata::Expiry;
use crate::protocol::{Millis, fields};

pub struct Backing {
    pub bucket: Arc<RemoteBucket>,
    pub ttl: Duration,
}

/// What to look for in the backing bucket.
#[derive(Clone)]
pub struct Lookup {
    pub key: Vec<u8>,
    /// Nothing but the key selects the answer, so a mirrored copy will do. Otherwise only an upload does.
    pub plain: bool,
}

impl Backing {
    /// The object, with its expiry if it is a mirrored copy. `None` if there is none for this lookup.
    pub(super) async fn read(
        &self,
        lookup: &Lookup,
        method: Method,
        request: &OriginRequest,
    ) -> Result<Option<(OriginResponse, Option<Expiry>)>, Fault> {
        let range = fields::end_to_end(&request.headers, |name| {
            name == header::RANGE && method == Method::GET
        });
        let mut reply = self
            .bucket
            .call(method, &lookup.key)
            .headers(range)
            .exchange()
            .await?;
        match reply.status.as_u16() {
            404 => return Ok(None),
            200 | 206 | 416 => {}
            // A refusal of our credentials says nothing about the object, and must not end a held copy.
            _ => {
                self.bucket
                    .endpoint
                    .complain(format_args!("it answers {}", reply.status));
                return Err(Fault::new(
                    FaultKind::Unreachable,
                    format!("the backing bucket answered {}", reply.status),
                ));
            }
        }
        let expiry = Expiry::unmark(&mut reply.headers);
        Ok((lookup.plain || expiry.is_none()).then_some((reply, expiry)))
    }

    pub(super) async fn fetch(
        &self,
        upstream: &Arc<Upstream>,
        lookup: &Lookup,
        request: &OriginRequest,
    ) -> Result<OriginResponse, Fault> {
        let (rule, now) = (&upstream.rule, clock::now());
        let mirrors = rule.has_origins() && (request.method != Method::HEAD || rule.allow_head);
        // The store would compare a condition with its own ETag, not the origin's, so it is weighed here.
        let has_conditions = [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE]
            .iter()
            .any(|name| request.headers.contains_key(name));
        let first = if has_conditions {
            Method::HEAD
        } else {
            request.method.clone()
        };
        let Some((mut reply, expiry)) = self.read(lookup, first.clone(), request).await? else {
            return if mirrors {
                upstream.fetch_from_origins(request).await
            } else {
                Ok(OriginResponse::without_body(
                    StatusCode::NOT_FOUND,
                    HeaderMap::new(),
                ))
            };
        };
        let permanent = !mirrors
            || rule
                .cache
                .imposed_ttl(&lookup.key)
                .is_some_and(|(ttl, _)| ttl >= FOREVER);
        // Only an upload lasts to the very end of time, which is how the two are told apart.
        let expiry = expiry.map(|expiry| if permanent { Expiry::PERMANENT } else { expiry });
        let mut renewal = None;
        if let Some(expiry) = expiry.filter(|expiry| expiry.fresh_until <= now) {
            let mut asked = request.clone();
            if !has_conditions {
                conditional::ask_if_changed(&mut asked.headers, &reply.headers);
            }
            match upstream.fetch_from_origins(&asked).await {
                Ok(answer) if answer.status == StatusCode::NOT_MODIFIED && !has_conditions => {
                    renewal = Some(answer.headers)
                }
                result
                    if now < expiry.on_error_until
                        && result
                            .as_ref()
                            .map_or(true, |answer| is_outage(answer.status)) => {}
                result => return result,
            }
        }
        if has_conditions
            && conditional::evaluate(&request.headers, &reply.headers) == Verdict::NotModified
        {
            reply = OriginResponse::without_body(StatusCode::NOT_MODIFIED, reply.headers);
        } else if first != request.method {
            // If it has gone in between, the next request will find that out.
            let again = self.read(lookup, request.method.clone(), request).await?;
            reply = again
                .ok_or_else(|| {
                    Fault::new(FaultKind::Unreachable, "the object left the backing bucket")
                })?
                .0;
        }
        match renewal {
            // It counts as the origin's answer, and so gets a new lifetime, here and in the bucket.
            Some(renewed) => reply.headers.extend(fields::end_to_end(&renewed, |name| {
                matches!(name.as_str(), "cache-control" | "expires" | "date")
            })),
            None => {
                reply.backed = Some(expiry.unwrap_or(Expiry {
                    fresh_until: Millis::MAX,
                    on_error_until: Millis::MAX,
                }))
            }
        }
        Ok(reply)
    }
}
