//! The client's side of a cache miss: chooses what to request, starts or joins a fetch, and turns
//! its result into a response.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, Method, StatusCode, header};

use super::lock::{Coalesce, Fetch, Waiter, WaiterRole};
use super::result::{FetchResult, FollowerPolicy};
use super::task::{self, FetchOptions};
use crate::cache::context::FetchContext;
use crate::cache::lookup::Candidate;
use crate::cache::respond::{self, Portion};
use crate::cache::{Cache, CacheRequest, CacheResponse, Error, Restart};
use crate::clock;
use crate::freshness::{Directives, Freshness};
use crate::http_util::range::RangeSpec;
use crate::http_util::{Body, Millis, fields};
use crate::origin::{Fault, is_outage};
use crate::parsing::FOREVER;
use crate::source::{Privacy, Source};
use crate::store::{BLOCK, CachedEntry, EntryId, Meta};
use crate::telemetry::{ForwardReason, Outcome};

/// The number of times a request may wait for a shared fetch that it then cannot use. After that,
/// it fetches separately.
const MAX_WASTED_WAITS: u32 = 2;

/// The extra time after a request's stale deadline before an expired 404 is served. The file may
/// exist by now, and an upstream that has to fetch it first is slow.
const LONGER_FOR_MISSING: Duration = Duration::from_secs(8);

/// A client request for which the store has no fresh entry.
pub struct ClientMiss<'a> {
    pub request: &'a CacheRequest<'a>,
    pub source: &'a Arc<dyn Source>,
    pub directives: &'a Directives,
    pub lock_id: EntryId,
    pub stale: Option<Candidate>,
    pub why: ForwardReason,
}

/// The state that a request carries when it repeats its cache lookup, so that it does not repeat a
/// failed approach.
#[derive(Default)]
pub struct Attempts {
    wasted_waits: u32,
    /// Whether a range request to the origin has failed, so that the next fetch omits the range.
    range_failed: bool,
}

/// One client's state while it turns the result of a fetch into a response.
struct WaitingClient<'a> {
    miss: &'a ClientMiss<'a>,
    /// This client's request context. If it joined another client's fetch, this differs from the
    /// context in `fetch`.
    context: &'a Arc<FetchContext>,
    fetch: &'a Fetch,
    role: WaiterRole,
    now: Millis,
}

impl Cache {
    pub(in crate::cache) async fn fetch(
        self: &Arc<Self>,
        miss: ClientMiss<'_>,
        attempts: &mut Attempts,
    ) -> Result<CacheResponse, Restart> {
        let request = miss.request;
        let context = match FetchContext::new(request, miss.source) {
            Ok(context) => context,
            Err(error) => return Ok(CacheResponse::local_error(error)),
        };
        let spans = request.spans();
        if let Some(stale) = miss.stale_fallback()
            && miss.source.is_unavailable(&context.miss)
        {
            return self.serve_stale_fallback(request, stale).await;
        }
        let hit_for_pass = self.hit_for_pass.contains(&miss.lock_id);
        let origin_takes_range = !spans.is_empty()
            && context
                .miss
                .range_and_conditions
                .contains_key(header::RANGE);
        if origin_takes_range && (hit_for_pass || attempts.range_failed) {
            return Ok(self
                .pass(&request.client, &**miss.source, Body::Empty)
                .await);
        }
        let options = FetchOptions {
            span: (spans.first().copied())
                .filter(|_| !attempts.range_failed && !self.small_objects.contains(&miss.lock_id)),
            revalidate_if_fresh: miss
                .stale
                .as_ref()
                .is_some_and(|existing| existing.freshness == Freshness::Declined),
            client_conditions: miss.client_conditions(&context),
        };
        let goes_alone = hit_for_pass
            || (options.span.is_some() && self.unstorable_ranges.contains(&miss.lock_id))
            || attempts.wasted_waits >= MAX_WASTED_WAITS
            || request.client.method == Method::HEAD
            || context.miss.privacy == Privacy::NoStore
            || miss.directives.no_cache
            || options.revalidate_if_fresh
            || !options.client_conditions.is_empty();
        let coalesce = if goes_alone {
            Coalesce::Never
        } else {
            Coalesce::WithOthers
        };
        let waiter = self
            .lock
            .join_or_open(miss.lock_id.clone(), &context, coalesce, clock::now());
        if waiter.role == WaiterRole::Leader {
            task::spawn(self, &waiter.fetch, options);
        }
        self.serve_result(&miss, &context, waiter, attempts).await
    }

    async fn serve_result(
        self: &Arc<Self>,
        miss: &ClientMiss<'_>,
        context: &Arc<FetchContext>,
        Waiter {
            fetch,
            cursor,
            role,
        }: Waiter,
        attempts: &mut Attempts,
    ) -> Result<CacheResponse, Restart> {
        let result = match miss.stale_fallback() {
            Some(stale) => {
                // After a timeout the fetch continues, so that the next client benefits from it.
                let max_wait = match miss.request.stale_deadline {
                    Some(deadline) if stale.cached.entry.meta.status.is_client_error() => {
                        (deadline + LONGER_FOR_MISSING).saturating_duration_since(Instant::now())
                    }
                    Some(deadline) => deadline.saturating_duration_since(Instant::now()),
                    // A client treats a 404 as final, so serve a stale 4xx only once the origins
                    // have failed.
                    None if stale.cached.entry.meta.status.is_client_error() => FOREVER,
                    None => miss.source.upstream().stale_timeout(),
                };
                match tokio::time::timeout(max_wait, fetch.result.wait()).await {
                    Ok(result) if !is_failing(result) => result,
                    _ => return self.serve_stale_fallback(miss.request, stale).await,
                }
            }
            None => fetch.result.wait().await,
        };
        let request = miss.request;
        let now = clock::now();
        let served = WaitingClient {
            miss,
            context,
            fetch: &fetch,
            role,
            now,
        };
        match result {
            FetchResult::AlreadyCached => Err(Restart),
            FetchResult::Revalidated {
                cached: existing,
                sharing,
            } => {
                served.check_sharing(sharing, &existing.entry.meta, attempts)?;
                self.store.touch(&existing.entry, now);
                let outcome = served.outcome(Outcome::Revalidated);
                let mut response = self
                    .serve_cached(request, &existing.entry, outcome, now)
                    .await?;
                if let (Ok(response), Some(own)) =
                    (&mut response.result, served.leader_headers(sharing))
                {
                    response.headers_mut().extend(own.clone());
                }
                Ok(response)
            }
            FetchResult::Incoming {
                object,
                sharing,
                stored,
            } => {
                served.check_sharing(sharing, &object.meta, attempts)?;
                let outcome = served.fetch_outcome(*stored);
                let portion = if miss.client_conditions(context).is_empty() {
                    Portion::of(request, &object.meta, object.length)
                } else {
                    // The origin has already evaluated the preconditions.
                    Portion::of_ranges(request, &object.meta, object.length)
                };
                let portion = match portion {
                    Ok(portion) => portion,
                    Err(error) => return Ok(CacheResponse::failure(error, outcome)),
                };
                let Some(mut response) = self
                    .serve_incoming(request, context, cursor, object, portion)
                    .await
                else {
                    return served.retry_without_range(attempts);
                };
                match served.leader_headers(sharing) {
                    Some(own) => response.headers_mut().extend(own.clone()),
                    None => respond::add_age(&mut response, &object.meta, now),
                }
                Ok(CacheResponse::success(response, outcome))
            }
            FetchResult::Failed { error, remembered } => {
                served.failure(error, *remembered, attempts)
            }
            FetchResult::Unsatisfiable { length, cors } if served.is_unsatisfiable(*length) => {
                Ok(CacheResponse::failure(
                    Error::Unsatisfiable(*length, cors.clone()),
                    Outcome::Passed(miss.why),
                ))
            }
            FetchResult::Unsatisfiable { .. } | FetchResult::UnusablePart => {
                served.retry_without_range(attempts)
            }
        }
    }

    async fn serve_stale_fallback(
        self: &Arc<Self>,
        request: &CacheRequest<'_>,
        stale: &Candidate,
    ) -> Result<CacheResponse, Restart> {
        let now = clock::now();
        self.store.touch(&stale.cached.entry, now);
        self.serve_cached(request, &stale.cached.entry, Outcome::StaleOnError, now)
            .await
    }

    /// Starts revalidating a stale entry without waiting for the result (stale-while-revalidate).
    /// Does nothing if a fetch for it is already running.
    pub(in crate::cache) fn revalidate_in_background(
        self: &Arc<Self>,
        request: &CacheRequest,
        source: &Arc<dyn Source>,
        lock_id: EntryId,
        existing: &CachedEntry,
    ) {
        // A HEAD's fetch cannot be joined, so every HEAD would start another one.
        if request.client.method == Method::HEAD {
            return;
        }
        let Ok(context) = FetchContext::new(request, source) else {
            return;
        };
        let waiter = self
            .lock
            .join_or_open(lock_id, &context, Coalesce::WithOthers, clock::now());
        if waiter.role == WaiterRole::Leader {
            let first_block = RangeSpec::From(0, Some(BLOCK - 1));
            let span = (!existing.entry.is_complete()).then_some(first_block);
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

impl ClientMiss<'_> {
    /// Returns the stale copy, if it may be served during an origin outage.
    fn stale_fallback(&self) -> Option<&Candidate> {
        self.stale
            .as_ref()
            .filter(|stale| stale.may_serve_on_error(clock::now()))
    }

    /// Returns the client's preconditions to forward to the origin. The map is empty if there is a
    /// cached copy to evaluate them against.
    fn client_conditions(&self, context: &FetchContext) -> HeaderMap {
        if self.stale.is_some() {
            return HeaderMap::new();
        }
        fields::end_to_end(&context.miss.range_and_conditions, |name| {
            name != header::RANGE && name != header::IF_RANGE
        })
    }
}

impl WaitingClient<'_> {
    fn outcome(&self, of_leader: Outcome) -> Outcome {
        match self.role {
            WaiterRole::Leader => of_leader,
            WaiterRole::Follower => Outcome::Collapsed(self.miss.why),
        }
    }

    fn fetch_outcome(&self, stored: bool) -> Outcome {
        let why = self.miss.why;
        self.outcome(if stored {
            Outcome::Stored(why)
        } else {
            Outcome::Passed(why)
        })
    }

    fn leader_headers<'s>(&self, sharing: &'s FollowerPolicy) -> Option<&'s HeaderMap> {
        sharing
            .leader_headers
            .as_ref()
            .filter(|_| self.role == WaiterRole::Leader)
    }

    /// Returns the origin request headers of the client that started the fetch and of this client,
    /// in that order.
    fn origin_headers(&self) -> (&HeaderMap, &HeaderMap) {
        (
            &self.fetch.context.origin_request().headers,
            &self.context.origin_request().headers,
        )
    }

    /// Returns [`Restart`] if this client joined another client's fetch and may not receive its
    /// response.
    fn check_sharing(
        &self,
        sharing: &FollowerPolicy,
        meta: &Meta,
        attempts: &mut Attempts,
    ) -> Result<(), Restart> {
        let fresh = meta.timing.judged_at(self.now) < meta.lifetime.fresh_until;
        let (leaders, own) = self.origin_headers();
        if self.role == WaiterRole::Leader {
            return Ok(());
        }
        // A reload may have changed the upstream or removed its credentials since the fetch began.
        if sharing.vary.is_some()
            && self
                .miss
                .source
                .lifetime_of_cached(&self.context.miss.key, meta)
                .is_none()
        {
            attempts.wasted_waits = MAX_WASTED_WAITS;
            return Err(Restart);
        }
        if sharing.includes(leaders, own) && (fresh || sharing.when_stale) {
            return Ok(());
        }
        // A fetch of the right variant may be worth waiting for. An unshareable response is not.
        let is_other_variant = sharing.vary.is_some() && fresh;
        attempts.wasted_waits += if is_other_variant {
            1
        } else {
            MAX_WASTED_WAITS
        };
        Err(Restart)
    }

    fn failure(
        &self,
        error: &Error,
        remembered: bool,
        attempts: &mut Attempts,
    ) -> Result<CacheResponse, Restart> {
        if let Error::Origin(Fault {
            rejection: Some(rejection),
            ..
        }) = error
        {
            return self.rejection(error, rejection.status, attempts);
        }
        if error.is_outage() {
            return Ok(CacheResponse::failure(
                error.clone(),
                Outcome::Failed(self.miss.why),
            ));
        }
        // The error may have been caused by a header that only the leader sent.
        let (leaders, own) = self.origin_headers();
        if self.role == WaiterRole::Follower && leaders != own {
            attempts.wasted_waits = MAX_WASTED_WAITS;
            return Err(Restart);
        }
        Ok(CacheResponse::failure(
            error.clone(),
            self.fetch_outcome(remembered),
        ))
    }

    /// Handles an origin's rejection of a shared fetch. A client that joined it with a different
    /// upstream path or different headers starts over, because the rejection may not apply to it.
    /// One cache key can have several paths (repositories that share a layer) and several sets of
    /// credentials.
    fn rejection(
        &self,
        error: &Error,
        status: StatusCode,
        attempts: &mut Attempts,
    ) -> Result<CacheResponse, Restart> {
        let (leaders, own) = (
            self.fetch.context.origin_request(),
            self.context.origin_request(),
        );
        if self.role == WaiterRole::Follower
            && (leaders.target != own.target || leaders.headers != own.headers)
        {
            attempts.wasted_waits += 1;
            return Err(Restart);
        }
        let outcome = if is_outage(status) {
            Outcome::Failed(self.miss.why)
        } else {
            self.fetch_outcome(false)
        };
        Ok(CacheResponse::failure(error.clone(), outcome))
    }

    /// Returns whether the origin's 416 means that all of this client's ranges are unsatisfiable.
    /// The fetch asked only for the first range of the client that started it.
    fn is_unsatisfiable(&self, length: Option<u64>) -> bool {
        let request = self.miss.request;
        if self.role == WaiterRole::Follower
            || request.client.caller.headers.contains_key(header::IF_RANGE)
        {
            return false;
        }
        let spans = request.spans();
        match length {
            Some(length) => spans.iter().all(|span| span.within(length).is_none()),
            None => spans.len() == 1,
        }
    }

    /// Restarts the request after a fetch returned an unusable range. The client that started the
    /// fetch then fetches the whole object, and gets an error if it has already tried that.
    fn retry_without_range(&self, attempts: &mut Attempts) -> Result<CacheResponse, Restart> {
        attempts.wasted_waits += 1;
        if self.role == WaiterRole::Leader {
            if attempts.range_failed {
                let error =
                    Error::bad_response("a partial response to a request for the whole object");
                return Ok(CacheResponse::failure(
                    error,
                    Outcome::Failed(self.miss.why),
                ));
            }
            attempts.range_failed = true;
        }
        Err(Restart)
    }
}

fn is_failing(result: &FetchResult) -> bool {
    match result {
        FetchResult::Failed { error, .. } => error.is_outage(),
        FetchResult::Incoming { object, .. } => is_outage(object.meta.status),
        _ => false,
    }
}
