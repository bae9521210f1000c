//! Sends a request according to its [`Priority`], so that optional requests never cost a client its
//! response. [`SiteLoad`](super::SiteLoad) tracks the connections that may be closed for a client.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use http::{StatusCode, header};
use tokio::time::{sleep, timeout};

use super::{Pool, Waiting};
use crate::http_util::Body;
use crate::origin::response::retry_after;
use crate::origin::{Fault, FaultKind, OriginRequest, OriginResponse, Priority, Purpose};

/// The pauses before each retry of a client's request that expendable connections may have got
/// refused. The last one outlasts a limit on the requests in each second.
const RETRY_PAUSES: [Duration; 3] = [
    Duration::from_millis(20),
    Duration::from_millis(200),
    Duration::from_secs(1),
];
/// The further pauses for a 429 after optional requests, which may have used up a quota that refills.
const QUOTA_PAUSES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(4)];
/// How long a site gets no optional requests after it has throttled a request.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(10);
/// How long a site gets no optional requests after it has made a request wait for a connection.
/// Finding that out delays a client, so it is not tried again soon.
const PAUSE_AFTER_QUEUEING: Duration = Duration::from_secs(60);
const MAX_PAUSE: Duration = Duration::from_secs(600);
/// The shortest wait for response headers that counts as unusually long.
const MIN_PATIENCE: Duration = Duration::from_millis(250);
/// A request is overdue after it has waited this many times as long as is unusual.
const OVERDUE: u32 = 8;
/// The number of idle connections that one waiting request may close.
const MAX_IDLE_CLOSED: usize = 4;

impl Pool {
    pub(super) async fn send_by_priority(
        &self,
        request: &OriginRequest,
        path: &str,
        body: &mut Body,
    ) -> Result<OriginResponse, Fault> {
        match request.priority {
            Priority::Required => self.send_required(request, path, body).await,
            Priority::Optional => Box::pin(self.send_optional(request, path, body)).await,
        }
    }

    /// Sends a client's request. If the origin refuses it and expendable connections may be the
    /// cause, they are closed and the request is repeated.
    async fn send_required(
        &self,
        request: &OriginRequest,
        path: &str,
        body: &mut Body,
    ) -> Result<OriginResponse, Fault> {
        let started = Instant::now();
        let may_repeat = request.method.is_safe() && matches!(body, Body::Empty);
        let mut pauses = RETRY_PAUSES.into_iter();
        let mut quota_pauses = QUOTA_PAUSES.into_iter();
        loop {
            self.load.note_demand();
            let result = self.send_and_make_way(request, path, body).await;
            if !self.is_refusal(request, &result) {
                return result;
            }
            self.load.pause_optional(PAUSE_AFTER_REFUSAL);
            let is_over_quota = self.load.has_served_optional() && may_refill_soon(&result);
            if !is_over_quota && !self.load.had_expendable_since(started) {
                return result;
            }
            self.load.close(Purpose::Speedup);
            self.load.close(Purpose::Unattended);
            let mut pause = pauses.next();
            if pause.is_none() && is_over_quota {
                self.load.pause_optional(MAX_PAUSE);
                pause = quota_pauses.next();
            }
            let Some(pause) = pause.filter(|_| may_repeat) else {
                return result;
            };
            drop(result);
            sleep(pause).await;
        }
    }

    /// Returns whether `result` is one of the ways in which origins enforce a limit on connections
    /// or requests. A 403 usually means something else, so it needs more evidence: the origin has
    /// already served this object, or it has answered an optional request in the same way.
    fn is_refusal(&self, request: &OriginRequest, result: &Result<OriginResponse, Fault>) -> bool {
        match result {
            Ok(response) if response.status == StatusCode::FORBIDDEN => {
                request.headers.contains_key(header::IF_RANGE) || self.load.has_forbidden_optional()
            }
            Ok(response) => matches!(response.status.as_u16(), 429 | 503 | 509),
            Err(fault) => fault.kind == FaultKind::Unreachable,
        }
    }

    /// Sends a request that only serves to speed up a download. It fails if the site is throttling,
    /// if the response is overdue, or if a client's request needs its connection.
    async fn send_optional(
        &self,
        request: &OriginRequest,
        path: &str,
        body: &mut Body,
    ) -> Result<OriginResponse, Fault> {
        let gave_way = || Fault::new(FaultKind::Busy, "an optional request gave way to others");
        if !self.load.accepts_optional() {
            return Err(gave_way());
        }
        let mut expendable = self.load.expendable(Purpose::Speedup);
        let sending = self.send_and_make_way(request, path, body);
        let response = tokio::select! {
            biased;
            result = timeout(self.patience() * OVERDUE, sending) => result.map_err(|_| gave_way())??,
            () = expendable.must_close() => return Err(gave_way()),
        };
        self.load.note_optional_response(response.status);
        // A plain 503 is what nginx answers beyond its connection limit. The connections that it
        // has accepted may then still be replaced when they finish.
        let asked = retry_after(response.status, &response.headers);
        if asked.is_some() || response.status == StatusCode::TOO_MANY_REQUESTS {
            let pause = asked.unwrap_or_default();
            self.load
                .pause_optional(pause.clamp(PAUSE_AFTER_REFUSAL, MAX_PAUSE));
        }
        Ok(response)
    }

    async fn send_and_make_way(
        &self,
        request: &OriginRequest,
        path: &str,
        body: &mut Body,
    ) -> Result<OriginResponse, Fault> {
        let waiting = Waiting::default();
        let patience = self.patience();
        let result = tokio::select! {
            biased;
            result = self.exchange(request, path, body, &waiting) => result,
            never = self.make_way(request.priority, patience, &waiting) => match never {},
        };
        // A response that follows directly on the closing of other connections was waiting for them.
        let made_way = *waiting.made_way.lock();
        if made_way.is_some_and(|closed| closed.elapsed() < patience / 2) {
            self.load.pause_optional(PAUSE_AFTER_QUEUEING);
            self.load.close(Purpose::Speedup);
        }
        result
    }

    /// Closes other connections for as long as a request waits unusually long, in case the origin
    /// has queued it behind them. An origin with a fixed number of workers does that, and even an
    /// idle connection can occupy one of its workers.
    async fn make_way(
        &self,
        priority: Priority,
        patience: Duration,
        waiting: &Waiting,
    ) -> Infallible {
        let mut idle_closed = 0;
        let mut rounds = 0;
        loop {
            sleep(patience).await;
            rounds += 1;
            let is_overdue = rounds >= OVERDUE;
            let connections = self.requests_in_flight() + self.idle.unused();
            if self.load.has_served(connections) && !is_overdue {
                continue;
            }
            let mut closed = false;
            if idle_closed < MAX_IDLE_CLOSED && waiting.is_on_new_connection.load(Relaxed) {
                closed = self.idle.close_oldest_unused();
                idle_closed += usize::from(closed);
            }
            if priority == Priority::Required {
                closed |= self.load.close(Purpose::Speedup);
                closed |= is_overdue && self.load.close(Purpose::Unattended);
            }
            if closed {
                *waiting.made_way.lock() = Some(Instant::now());
            }
        }
    }

    /// Returns the wait for response headers beyond which a request is unusually slow for this site.
    fn patience(&self) -> Duration {
        MIN_PATIENCE.max(self.load.latency() * 4)
    }
}

/// Returns whether `result` is a 429 that does not ask for a longer wait than the retries take.
fn may_refill_soon(result: &Result<OriginResponse, Fault>) -> bool {
    result.as_ref().is_ok_and(|response| {
        let asked = retry_after(response.status, &response.headers);
        response.status == StatusCode::TOO_MANY_REQUESTS
            && asked.is_none_or(|pause| pause <= QUOTA_PAUSES.iter().sum::<Duration>())
    })
}
