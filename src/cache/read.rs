//! The way of a GET or HEAD, as far as the store can answer it.

use std::sync::Arc;

use http::{Method, Response, StatusCode, header};

use super::identity::{self, Found, Identity};
use super::miss::Attempt;
use super::{Answer, Ask, Cache, Error, answer};
use crate::clock;
use crate::freshness::{Directives, Standing, Terms};
use crate::origin::{Fault, FaultKind, Upstream};
use crate::protocol::{Body, Millis};
use crate::store::{Content, Damaged, Entry, Held, Kind};
use crate::telemetry::{Forward, Outcome};

/// A request starts over when it loses a race, such as with an eviction; this is far more than that takes.
const MAX_ROUNDS: usize = 12;

/// A held entry, as it stands for one request.
pub struct Candidate {
    pub held: Held,
    pub terms: Terms,
    pub standing: Standing,
}

impl Cache {
    pub async fn read(self: &Arc<Self>, ask: &Ask<'_>) -> Answer {
        let Some(upstream) = ask.upstream else {
            return Box::pin(self.read_without_rule(ask)).await;
        };
        let identity = Identity::of(ask);
        let found = self
            .find(&identity, || upstream.rule.headers.outgoing(&ask.caller))
            .await;
        let now = clock::now();
        if let Ok(Found {
            held: Some(held), ..
        }) = &found
            && let Content::Inline(body) = &held.entry.content
            && matches!(weigh(ask, upstream, held, now), Some((_, Standing::Fresh)))
        {
            self.store.touch(&held.entry, now);
            return Answer {
                result: Self::serve_inline(ask, &held.entry, body, now),
                outcome: Outcome::Hit(held.tier),
            };
        }
        // Boxed, so that its state does not weigh on every hit.
        Box::pin(self.read_on(ask, upstream, &identity, found)).await
    }

    /// A fresh 200 in one piece, with its age in seconds, if that can be had without waiting.
    pub fn fresh_inline(&self, ask: &Ask) -> Option<(Held, Option<u64>)> {
        let (identity, now) = (Identity::of(ask), clock::now());
        let upload = match identity.upload() {
            Some(bare) => self
                .store
                .get_now(bare)?
                .filter(|held| held.entry.is_upload()),
            None => None,
        };
        let held = upload.or_else(|| self.store.get_now(identity.own())?)?;
        let (entry, meta) = (&held.entry, &held.entry.meta);
        let fresh = |upstream: &Arc<Upstream>| {
            matches!(weigh(ask, upstream, &held, now), Some((_, Standing::Fresh)))
        };
        let usable =
            meta.kind != Kind::Variants && meta.status == StatusCode::OK && entry.blob().is_none();
        if !usable
            || !ask
                .upstream
                .map_or_else(|| identity::serves_without_rule(entry, now), fresh)
        {
            return None;
        }
        self.store.touch(entry, now);
        let age = answer::age(meta, now);
        Some((held, age))
    }

    async fn read_on(
        self: &Arc<Self>,
        ask: &Ask<'_>,
        upstream: &Arc<Upstream>,
        identity: &Identity,
        first: Result<Found, Damaged>,
    ) -> Answer {
        let (mut first, mut attempt) = (Some(first), Attempt::default());
        for _ in 0..MAX_ROUNDS {
            let found = match first.take() {
                Some(found) => found,
                None => {
                    self.find(identity, || upstream.rule.headers.outgoing(&ask.caller))
                        .await
                }
            };
            let Ok(mut found) = found else {
                return Answer::refusal(Error::Damaged);
            };
            let now = clock::now();
            let candidate = found.held.take().and_then(|held| {
                weigh(ask, upstream, &held, now).map(|(terms, standing)| Candidate {
                    held,
                    terms,
                    standing,
                })
            });
            let may_fetch = ask.method != Method::HEAD
                || upstream.rule.allow_head
                || upstream.backing.is_some();
            let answer = match &candidate {
                Some(Candidate { held, standing, .. })
                    if matches!(standing, Standing::Fresh | Standing::Aging) || !may_fetch =>
                {
                    let aging = *standing == Standing::Aging && may_fetch;
                    if aging {
                        self.refresh_behind(ask, upstream, identity.flight(&found), held, now);
                    }
                    self.store.touch(&held.entry, now);
                    self.serve(
                        ask,
                        &held.entry,
                        if aging {
                            Outcome::Aging
                        } else {
                            Outcome::Hit(held.tier)
                        },
                        now,
                    )
                    .await
                }
                _ if !may_fetch => return Answer::refusal(Error::NotFound),
                _ if upstream.rule.is_proxy()
                    && Directives::general(ask.caller.headers).only_if_cached =>
                {
                    return Answer::refusal(Error::NotCached);
                }
                _ => {
                    let why = match &candidate {
                        Some(Candidate {
                            standing: Standing::Declined,
                            ..
                        }) => Forward::Request,
                        Some(_) => Forward::Stale,
                        None if found.variant.is_some() => Forward::VaryMiss,
                        None => Forward::UriMiss,
                    };
                    self.fetch(
                        ask,
                        upstream,
                        identity.flight(&found),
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
        Answer {
            result: Err(Error::Origin(fault)),
            outcome: Outcome::Failed(Forward::UriMiss),
        }
    }

    /// Answers from this very entry, fresh or not. `None` if it has turned out to be gone.
    pub async fn read_entry(
        self: &Arc<Self>,
        ask: &Ask<'_>,
        entry: &Entry,
    ) -> Option<Result<Response<Body>, Error>> {
        // Completing it is part of copying it, and must not queue it again.
        Some(
            self.serve(
                &Ask {
                    copies: None,
                    ..*ask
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
    async fn read_without_rule(self: &Arc<Self>, ask: &Ask<'_>) -> Answer {
        for _ in 0..MAX_ROUNDS {
            let held = match self.find_orphan(ask).await {
                Ok(Some(held)) => held,
                Ok(None) => break,
                Err(Damaged) => return Answer::refusal(Error::Damaged),
            };
            let now = clock::now();
            self.store.touch(&held.entry, now);
            if let Ok(answer) = self
                .serve(ask, &held.entry, Outcome::Hit(held.tier), now)
                .await
            {
                return answer;
            }
        }
        Answer::refusal(Error::NotFound)
    }
}

/// `None` if the entry is of no use under today's rule.
fn weigh(ask: &Ask, upstream: &Upstream, held: &Held, now: Millis) -> Option<(Terms, Standing)> {
    let (entry, client) = (&held.entry, ask.caller.headers);
    if entry.is_upload() {
        return Some((Terms::default(), Standing::Fresh));
    }
    let terms = identity::terms(entry, &upstream.rule, ask.key.bytes())?;
    let standing = if upstream.rule.is_proxy() && client.contains_key(header::CACHE_CONTROL) {
        terms.standing_for(
            &Directives::general(client),
            entry.meta.timing.age(now),
            now,
        )
    } else {
        terms.standing(now)
    };
    Some((terms, standing))
}
