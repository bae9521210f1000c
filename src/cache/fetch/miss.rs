//! A client's side of a flight: boarding one, and making a response of how it lands.

use std::sync::Arc;

use http::{HeaderMap, header};

use crate::cache::context::FetchContext;
use crate::cache::fetch::lock::{FetchResult, Sharing, Waiter};
use crate::cache::fetch::task::{self, FetchOptions};
use crate::cache::read::Candidate;
use crate::cache::respond::from_store::Restart;
use crate::cache::respond::portion::{self, Portion};
use crate::cache::{Cache, CacheRequest, CacheResponse, Error};
use crate::clock;
use crate::freshness::{Directives, Freshness};
use crate::origin::{Fault, FaultKind, Upstream, is_outage};
use crate::protocol::range::Span;
use crate::protocol::{Body, Millis, conditional, fields};
use crate::store::{BLOCK, EntryId, Held};
use crate::telemetry::{Forward, Outcome};

/// What a request has learnt in its earlier rounds.
#[derive(Default)]
pub struct Attempt {
    /// Flights that it waited for in vain.
    letdowns: u32,
    /// Asking the origin for a range has not worked.
    whole: bool,
}

/// A request that has been let down this often fetches for itself.
const PATIENCE: u32 = 2;

impl Cache {
    /// [`Restart`] means that the request should start over.
    pub(in crate::cache) async fn fetch(
        self: &Arc<Self>,
        read: &CacheRequest<'_>,
        upstream: &Arc<Upstream>,
        id: EntryId,
        stale: Option<Candidate>,
        why: Forward,
        attempt: &mut Attempt,
    ) -> Result<CacheResponse, Restart> {
        let (context, spans) = match FetchContext::new(read, upstream)
            .and_then(|context| Ok((context, portion::spans(read)?)))
        {
            Ok(both) => both,
            Err(error) => return Ok(CacheResponse::refusal(error)),
        };
        let (proxy, client) = (upstream.rule.is_proxy(), read.caller.headers);
        let uncacheable = self.uncacheable.contains_key(&id.hash());
        if proxy && !spans.is_empty() && (uncacheable || attempt.whole) {
            return Ok(self.pass(read, upstream, Body::Empty).await);
        }
        let is_condition = |name: &_| {
            conditional::NARROWING.contains(name)
                && name != header::RANGE
                && name != header::IF_RANGE
        };
        let options = FetchOptions {
            span: spans
                .first()
                .filter(|_| !attempt.whole)
                .map(|&span| in_blocks(span)),
            insists: stale
                .as_ref()
                .is_some_and(|stale| stale.freshness == Freshness::Declined),
            conditions: if proxy && stale.is_none() {
                fields::end_to_end(client, is_condition)
            } else {
                HeaderMap::new()
            },
        };
        let (delegated, demanding) = (
            !options.conditions.is_empty(),
            options.insists || (proxy && Directives::general(client).no_cache),
        );
        let alone = uncacheable
            || attempt.letdowns >= PATIENCE
            || context.is_head()
            || context.no_store
            || delegated
            || demanding;
        let waiter = self.lock.join_or_open(id, &context, alone, clock::now());
        if waiter.leads {
            task::spawn(self, &waiter.fetch, options);
        }
        let (fetch, leads) = (waiter.fetch.clone(), waiter.leads);
        let result = fetch.result.wait().await;
        let now = clock::now();
        let failing = match result {
            FetchResult::Failed(error, _) => error.is_outage(),
            FetchResult::Arriving(incoming) => is_outage(incoming.meta.status),
            _ => false,
        };
        if let Some(stale) = stale.filter(|stale| failing && stale.lifetime.serves_on_error(now)) {
            self.store.touch(&stale.held.entry, now);
            return self
                .serve(read, &stale.held.entry, Outcome::StaleOnError, now)
                .await;
        }
        let mut turned_away = |sharing: &Sharing, fresh: bool| {
            // An application may have meant an answer that is stale at once for one client alone.
            let turned_away =
                !leads && !(sharing.includes(&fetch.context, &context) && (fresh || !proxy));
            if turned_away {
                // Another variant may be worth waiting for; an uncacheable answer is not.
                attempt.letdowns += if sharing.varies_on.is_some() && fresh {
                    1
                } else {
                    PATIENCE
                };
            }
            turned_away
        };
        let shared = |own: Outcome| if leads { own } else { Outcome::Collapsed(why) };
        let (mut answer, sharing) = match result {
            FetchResult::AlreadyHeld => return Err(Restart),
            FetchResult::Confirmed(held, sharing) => {
                if turned_away(sharing, now < held.entry.meta.lifetime.fresh_until) {
                    return Err(Restart);
                }
                self.store.touch(&held.entry, now);
                (
                    self.serve(read, &held.entry, shared(Outcome::Revalidated), now)
                        .await?,
                    sharing,
                )
            }
            FetchResult::Arriving(incoming) => {
                if turned_away(&incoming.sharing, now < incoming.meta.lifetime.fresh_until) {
                    return Err(Restart);
                }
                // The origin has weighed the preconditions that it was sent.
                let portion = if delegated {
                    Portion::of_ranges
                } else {
                    Portion::of
                }(read, &incoming.meta, incoming.length);
                let result = match portion
                    .map(|portion| {
                        self.serve_arriving(read, &context, waiter, incoming, portion, now)
                    })
                    .transpose()
                {
                    Some(result) => result,
                    None => return attempt.without_range(leads, why),
                };
                let outcome = shared(if incoming.kept {
                    Outcome::Stored(why)
                } else {
                    Outcome::Passed(why)
                });
                (CacheResponse { result, outcome }, &incoming.sharing)
            }
            FetchResult::Failed(error, remembered) => {
                // A refusal may be down to a header that only the leader sent.
                if !leads && !failing && context.request.headers != fetch.context.request.headers {
                    attempt.letdowns = PATIENCE;
                    return Err(Restart);
                }
                let outcome = match remembered {
                    _ if failing => Outcome::Failed(why),
                    true => shared(Outcome::Stored(why)),
                    false => shared(Outcome::Passed(why)),
                };
                return Ok(CacheResponse {
                    result: Err(error.clone()),
                    outcome,
                });
            }
            &FetchResult::NoRange {
                unsatisfiable,
                length,
            } => {
                let beyond = |length| spans.iter().all(|span| span.within(length).is_none());
                if leads
                    && unsatisfiable
                    && !client.contains_key(header::IF_RANGE)
                    && length.map_or(spans.len() == 1, beyond)
                {
                    return Ok(CacheResponse {
                        result: Err(Error::Unsatisfiable(length)),
                        outcome: Outcome::Passed(why),
                    });
                }
                return attempt.without_range(leads, why);
            }
        };
        if let (true, Ok(response)) = (leads, &mut answer.result) {
            response.headers_mut().extend(sharing.unshared.clone());
        }
        Ok(answer)
    }

    /// Revalidates for a client that does not wait for the result.
    pub(in crate::cache) fn refresh_behind(
        self: &Arc<Self>,
        read: &CacheRequest,
        upstream: &Arc<Upstream>,
        id: EntryId,
        held: &Held,
        now: Millis,
    ) {
        let Ok(context) = FetchContext::new(read, upstream) else {
            return;
        };
        // Flights are for GET: a HEAD's could not be joined, so each would start one more.
        if context.is_head() {
            return;
        }
        let waiter: Waiter = self.lock.join_or_open(id, &context, false, now);
        if waiter.leads {
            let span = (!held.entry.is_complete()).then(|| in_blocks(Span::From(0, Some(0))));
            task::spawn(
                self,
                &waiter.fetch,
                FetchOptions {
                    span,
                    ..FetchOptions::default()
                },
            );
        }
    }
}

impl Attempt {
    /// After a flight that brought the wrong part.
    fn without_range(&mut self, leads: bool, why: Forward) -> Result<CacheResponse, Restart> {
        self.letdowns += 1;
        if leads && std::mem::replace(&mut self.whole, true) {
            let fault = Fault::new(
                FaultKind::Unreachable,
                "a partial answer to a request for the whole",
            );
            return Ok(CacheResponse {
                result: Err(Error::Origin(fault)),
                outcome: Outcome::Failed(why),
            });
        }
        Err(Restart)
    }
}

/// Widens a span to the blocks that hold it.
fn in_blocks(span: Span) -> Span {
    const LARGEST: u64 = (1 << 62) - 1;
    match span {
        Span::From(first, last) => Span::From(
            first.min(LARGEST) / BLOCK * BLOCK,
            last.filter(|&last| last < LARGEST)
                .map(|last| last | (BLOCK - 1)),
        ),
        // Where the blocks begin is not known yet, but this much more is sure to reach back to a boundary.
        Span::Suffix(count) => Span::Suffix(count.min(LARGEST) + BLOCK),
    }
}
