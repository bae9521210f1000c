//! The way of a GET or HEAD, as far as the store can answer it.

use std::sync::Arc;

use http::{Method, Response, StatusCode, header};

use crate::cache::fetch::miss::Attempt;
use crate::cache::lookup::{self, CacheKey, Found};
use crate::cache::{Cache, CacheRequest, CacheResponse, Error, respond::portion};
use crate::clock;
use crate::freshness::{Directives, Freshness, Lifetime};
use crate::origin::{Fault, FaultKind, Upstream};
use crate::protocol::{Body, Millis};
use crate::store::{Content, Damaged, Entry, Held, Kind};
use crate::telemetry::{Forward, Outcome};

/// A request starts over when it loses a race, such as with an eviction; this is far more than that takes.
const MAX_ROUNDS: usize = 12;

/// A held entry, as it stands for one request.
pub struct Candidate {
    pub held: Held,
    pub lifetime: Lifetime,
    pub freshness: Freshness,
}

impl Cache {
    pub async fn read(self: &Arc<Self>, read: &CacheRequest<'_>) -> CacheResponse {
        let Some(upstream) = read.upstream else {
            return Box::pin(self.read_without_rule(read)).await;
        };
        let cache_key = CacheKey::of(read);
        let found = self
            .find(&cache_key, || upstream.rule.headers.outgoing(&read.caller))
            .await;
        let now = clock::now();
        if let Ok(Found {
            held: Some(held), ..
        }) = &found
            && let Content::Inline(body) = &held.entry.content
            && matches!(
                weigh(read, upstream, held, now),
                Some((_, Freshness::Fresh))
            )
        {
            self.store.touch(&held.entry, now);
            return CacheResponse {
                result: Self::serve_inline(read, &held.entry, body, now),
                outcome: Outcome::Hit(held.tier),
            };
        }
        // Boxed, so that its state does not weigh on every hit.
        Box::pin(self.read_on(read, upstream, &cache_key, found)).await
    }

    /// A fresh 200 in one piece, with its age in seconds, if that can be had without waiting.
    pub fn fresh_inline(&self, read: &CacheRequest) -> Option<(Held, Option<u64>)> {
        let (cache_key, now) = (CacheKey::of(read), clock::now());
        let upload = match cache_key.upload() {
            Some(bare) => self
                .store
                .get_now(bare)?
                .filter(|held| held.entry.is_upload()),
            None => None,
        };
        let held = upload.or_else(|| self.store.get_now(cache_key.own())?)?;
        let (entry, meta) = (&held.entry, &held.entry.meta);
        let fresh = |upstream: &Arc<Upstream>| {
            matches!(
                weigh(read, upstream, &held, now),
                Some((_, Freshness::Fresh))
            )
        };
        let usable =
            meta.kind != Kind::Variants && meta.status == StatusCode::OK && entry.blob().is_none();
        if !usable
            || !read
                .upstream
                .map_or_else(|| lookup::serves_without_rule(entry, now), fresh)
        {
            return None;
        }
        self.store.touch(entry, now);
        let age = portion::age(meta, now);
        Some((held, age))
    }

    async fn read_on(
        self: &Arc<Self>,
        read: &CacheRequest<'_>,
        upstream: &Arc<Upstream>,
        cache_key: &CacheKey,
        first: Result<Found, Damaged>,
    ) -> CacheResponse {
        let (mut first, mut attempt) = (Some(first), Attempt::default());
        for _ in 0..MAX_ROUNDS {
            let found = match first.take() {
                Some(found) => found,
                None => {
                    self.find(cache_key, || upstream.rule.headers.outgoing(&read.caller))
                        .await
                }
            };
            let Ok(mut found) = found else {
                return CacheResponse::refusal(Error::Damaged);
            };
            let now = clock::now();
            let candidate = found.held.take().and_then(|held| {
                weigh(read, upstream, &held, now).map(|(lifetime, freshness)| Candidate {
                    held,
                    lifetime,
                    freshness,
                })
            });
            let may_fetch = read.method != Method::HEAD
                || upstream.rule.allow_head
                || upstream.backing.is_some();
            let answer = match &candidate {
                Some(Candidate {
                    held, freshness, ..
                }) if matches!(
                    freshness,
                    Freshness::Fresh | Freshness::StaleWhileRevalidate
                ) || !may_fetch =>
                {
                    let aging = *freshness == Freshness::StaleWhileRevalidate && may_fetch;
                    if aging {
                        self.refresh_behind(read, upstream, cache_key.fetch(&found), held, now);
                    }
                    self.store.touch(&held.entry, now);
                    self.serve(
                        read,
                        &held.entry,
                        if aging {
                            Outcome::StaleWhileRevalidate
                        } else {
                            Outcome::Hit(held.tier)
                        },
                        now,
                    )
                    .await
                }
                _ if !may_fetch => return CacheResponse::refusal(Error::NotFound),
                _ if upstream.rule.is_proxy()
                    && Directives::general(read.caller.headers).only_if_cached =>
                {
                    return CacheResponse::refusal(Error::NotCached);
                }
                _ => {
                    let why = match &candidate {
                        Some(Candidate {
                            freshness: Freshness::Declined,
                            ..
                        }) => Forward::Request,
                        Some(_) => Forward::Stale,
                        None if found.variant.is_some() => Forward::VaryMiss,
                        None => Forward::UriMiss,
                    };
                    self.fetch(
                        read,
                        upstream,
                        cache_key.fetch(&found),
                        candidate,
                        why,
                        &mut attempt,
                    )
                    .await
                }
            };
            if let Ok(answer) = answer {
                return answer;
            }
        }
        let fault = Fault::new(FaultKind::Unreachable, "the object keeps changing");
        CacheResponse {
            result: Err(Error::Origin(fault)),
            outcome: Outcome::Failed(Forward::UriMiss),
        }
    }

    /// Answers from this very entry, fresh or not. `None` if it has turned out to be gone.
    pub async fn read_entry(
        self: &Arc<Self>,
        read: &CacheRequest<'_>,
        entry: &Entry,
    ) -> Option<Result<Response<Body>, Error>> {
        // Completing it is part of copying it, and must not queue it again.
        Some(
            self.serve(
                &CacheRequest {
                    copies: None,
                    ..*read
                },
                entry,
                Outcome::Local,
                clock::now(),
            )
            .await
            .ok()?
            .result,
        )
    }

    /// Uploads, and the copies of a deleted rule, which there is nothing to revalidate against.
    async fn read_without_rule(self: &Arc<Self>, read: &CacheRequest<'_>) -> CacheResponse {
        for _ in 0..MAX_ROUNDS {
            let held = match self.find_orphan(read).await {
                Ok(Some(held)) => held,
                Ok(None) => break,
                Err(Damaged) => return CacheResponse::refusal(Error::Damaged),
            };
            let now = clock::now();
            self.store.touch(&held.entry, now);
            if let Ok(answer) = self
                .serve(read, &held.entry, Outcome::Hit(held.tier), now)
                .await
            {
                return answer;
            }
        }
        CacheResponse::refusal(Error::NotFound)
    }
}

/// `None` if the entry is of no use under today's rule.
fn weigh(
    read: &CacheRequest,
    upstream: &Upstream,
    held: &Held,
    now: Millis,
) -> Option<(Lifetime, Freshness)> {
    let (entry, client) = (&held.entry, read.caller.headers);
    if entry.is_upload() {
        return Some((Lifetime::default(), Freshness::Fresh));
    }
    let lifetime = lookup::lifetime(entry, &upstream.rule, read.key.bytes())?;
    let freshness = if upstream.rule.is_proxy() && client.contains_key(header::CACHE_CONTROL) {
        lifetime.freshness_for(
            &Directives::general(client),
            entry.meta.timing.age(now),
            now,
        )
    } else {
        lifetime.freshness(now)
    };
    Some((lifetime, freshness))
}
