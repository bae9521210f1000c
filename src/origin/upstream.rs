//! Sends requests to an upstream's origins, with failover, hedging and health probes.
//!
//! [`Failover`] chooses the order of origins, and this module does the I/O. A hedge is a second
//! request, sent to the next origin when the first is slow; a credit system limits hedges to a
//! tenth of requests. Origins that are down are probed in the background with copies of real
//! requests. A response's connection must be released before waiting for another origin, or two
//! requests could deadlock on each other's pools.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::time::{Duration, Instant};

use foldhash::fast::FixedState;
use futures_util::stream::{FuturesUnordered, StreamExt};
use http::{Method, StatusCode, header};

use super::OriginUrl;
use super::failover::{
    Attempt, Failover, FailoverAction, OriginGroup, OriginIndex, OriginRole, OriginState,
};
use super::health::{HealthEvent, RequestHash};
use super::monitor::BodyReport;
use super::response::{WORTH_DRAINING, retry_after};
use super::{
    Endpoint, Endpoints, Fault, FaultKind, FollowRedirects, OriginRequest, OriginResponse, Sender,
    is_outage, redirect,
};
use super::{OriginOrder, Priority, RetryAfterPolicy, UpstreamConfig};
use crate::budgets::{Budget, Charge};
use crate::http_util::range::RangeSpec;
use crate::http_util::{Body, conditional};
use crate::telemetry::METRICS;

/// The credits that one hedge costs. A hedge is a second request, sent to the next origin when the
/// first is slow. Each request earns one credit, so at most a tenth of requests are hedged.
const HEDGE_COST: u32 = 10;
const MAX_HEDGE_CREDIT: u32 = 10 * HEDGE_COST;

const MIN_STALE_TIMEOUT: Duration = Duration::from_secs(3);

/// All the origin servers of a rule, a registry or an agency (an account at another S3 store), with
/// failover between them.
pub struct Upstream {
    pub config: Arc<UpstreamConfig>,
    pub masters: Vec<Arc<Endpoint>>,
    pub slaves: Vec<Arc<Endpoint>>,
    /// The hook that adds credentials to requests, if any. It can send only requests without a
    /// body.
    sender: Option<Box<dyn Sender>>,
    /// A hash of the name of the account whose credentials `sender` adds.
    account: u64,
    endpoints: Arc<Endpoints>,
    master_turn: AtomicUsize,
    slave_turn: AtomicUsize,
    hedge_credit: AtomicU32,
    /// The budget of optional connections, for parallel downloads and read-ahead. It is a quarter
    /// of `maxConnections`, which leaves the rest for other cache misses.
    spare: Arc<Budget>,
}

/// A callback that inspects the response to a range request and returns whether it is usable.
pub type Accept<'a> = &'a mut (dyn FnMut(&OriginResponse) -> bool + Send);

/// The error from `Upstream::fetch_until` when no origin returned a usable response.
pub enum NotAccepted {
    /// The last origin tried did respond, but the response was not accepted.
    Answered,
    Failed(Fault),
}

impl Upstream {
    pub fn new(
        endpoints: &Arc<Endpoints>,
        config: Arc<UpstreamConfig>,
        sender: Option<Box<dyn Sender>>,
    ) -> Arc<Self> {
        let endpoint = |url: &OriginUrl| endpoints.get(url, &config.connection);
        Arc::new(Self {
            masters: config.masters.iter().map(endpoint).collect(),
            slaves: config.slaves.iter().map(endpoint).collect(),
            account: FixedState::default()
                .hash_one(sender.as_ref().and_then(|sender| sender.account())),
            sender,
            endpoints: endpoints.clone(),
            master_turn: AtomicUsize::new(0),
            slave_turn: AtomicUsize::new(0),
            hedge_credit: AtomicU32::new(HEDGE_COST - 1),
            spare: Budget::new(config.connection.max_connections as u64 / 4),
            config,
        })
    }

    /// Sends `request` to the origins in failover order, and returns the first response that does
    /// not call for failover. If there is none, returns the most informative failure. The request
    /// must have a safe method and no body.
    pub async fn fetch(self: &Arc<Self>, request: &OriginRequest) -> Result<OriginResponse, Fault> {
        self.probe_down_origins(request);
        let mut hedge_after = self.config.hedge_after;
        if hedge_after.is_some() {
            self.earn_hedge_credit();
        }
        let ask = |choice: OriginIndex| async move {
            let result = self
                .send_to_origin(self.endpoint(choice), request, &mut Body::Empty)
                .await;
            (choice.role, result)
        };
        let mut failover = self.failover(request);
        let mut fallback = Err(no_origin());
        let mut running = FuturesUnordered::new();
        running.extend(self.next(&mut failover, request).map(ask));
        loop {
            let finished = match hedge_after.take() {
                Some(max_wait) => tokio::time::timeout(max_wait, running.next()).await,
                None => Ok(running.next().await),
            };
            match finished {
                Ok(None) => return fallback,
                Ok(Some((role, result))) => {
                    match failover.record(role, self.attempt(&result)) {
                        FailoverAction::Final => return result,
                        FailoverAction::Fallback => fallback = result,
                        FailoverAction::Discard => drop(result),
                    }
                    if running.is_empty()
                        && let Some(choice) = self.next(&mut failover, request)
                    {
                        METRICS.failovers.increment(1);
                        running.push(ask(choice));
                    }
                    // Holding one origin's connection while waiting for another's can deadlock.
                    if let Ok(response) = &mut fallback
                        && !running.is_empty()
                    {
                        response.release_connection().await;
                    }
                }
                Err(_late) => {
                    if self.spend_hedge_credit()
                        && let Some(choice) = self.next(&mut failover, request)
                    {
                        METRICS.hedges.increment(1);
                        running.push(ask(choice));
                    }
                }
            }
        }
    }

    /// Tries the origins in failover order, and returns the first response that `accept` approves.
    pub async fn fetch_until(
        &self,
        request: &OriginRequest,
        accept: Accept<'_>,
    ) -> Result<OriginResponse, NotAccepted> {
        if request.following == FollowRedirects::Shortcut {
            let location = request
                .known_location
                .as_ref()
                .and_then(|url| url.to_str().ok())
                .unwrap_or_default();
            let response = self
                .fetch_link(location, location, request)
                .await
                .map_err(NotAccepted::Failed)?;
            return Some(response)
                .filter(|response| accept(response))
                .ok_or(NotAccepted::Answered);
        }
        let mut failover = self.failover(request);
        let mut last = NotAccepted::Answered;
        while let Some(choice) = self.next(&mut failover, request) {
            let endpoint = self.endpoint(choice);
            let last_resort = self.state(endpoint, request) == OriginState::Down;
            let result = self
                .send_to_origin(endpoint, request, &mut Body::Empty)
                .await;
            last = match result.map(|response| OriginResponse {
                last_resort,
                ..response
            }) {
                Ok(response) if accept(&response) => return Ok(response),
                Ok(_) => NotAccepted::Answered,
                Err(fault) => NotAccepted::Failed(fault),
            };
        }
        Err(last)
    }

    /// Fetches `link`, which was found in the document at `base`. `base` is a full URL, or a path
    /// on the origins. In the second case, a relative link is tried at each origin in turn.
    pub async fn fetch_link(
        &self,
        base: &str,
        link: &str,
        request: &OriginRequest,
    ) -> Result<OriginResponse, Fault> {
        let mut endpoints: Vec<_> = self.all().collect();
        endpoints.sort_by_key(|endpoint| !endpoint.is_up());
        let mut tried = Vec::new();
        let mut last = Err(Fault::new(
            FaultKind::Redirect,
            "a link is not an http or https URL",
        ));
        for endpoint in endpoints {
            let Some(url) = endpoint
                .url
                .resolve_link(base, link)
                .filter(|url| !tried.contains(url))
            else {
                continue;
            };
            // Send credentials only if the link points to the site of a configured origin.
            let site = OriginUrl::site_of(&url);
            let own = self.all().find(|other| {
                site.as_ref()
                    .is_some_and(|site| site.is_same_site(&other.url))
            });
            drop(last);
            last = redirect::follow_link(
                &self.endpoints,
                &self.config,
                own.unwrap_or(endpoint),
                request,
                &url,
            )
            .await;
            match &last {
                Ok(response) if !self.config.retries(response.status) => break,
                _ if request.priority == Priority::Optional => {}
                Ok(response) => endpoint.log_failure(format_args!(
                    "a linked URL responded with {}",
                    response.status
                )),
                Err(fault) => endpoint.log_failure(fault),
            }
            tried.push(url);
        }
        last
    }

    /// Sends a request that must not be repeated. It fails over to the next origin only if nothing
    /// was sent to the previous one.
    pub async fn send_once(
        self: &Arc<Self>,
        request: &OriginRequest,
        mut body: Body,
    ) -> Result<OriginResponse, Fault> {
        let mut probe = OriginRequest::new(Method::HEAD, "/".into(), request.headers.clone());
        probe.headers.remove(header::CONTENT_LENGTH);
        self.probe_down_origins(&probe);
        let mut failover = self.failover(request);
        let mut last = no_origin();
        while let Some(choice) = self.next(&mut failover, request) {
            match self
                .send_to_origin(self.endpoint(choice), request, &mut body)
                .await
            {
                Err(fault) if !fault.sent => last = fault,
                result => return result,
            }
        }
        Err(last)
    }

    /// Returns whether a stale copy should be served without waiting for the origins. That is so
    /// when at least one is timing out or has sent `Retry-After`, and any others are down. Also
    /// starts background requests that test whether the origins have recovered.
    pub fn is_unavailable(self: &Arc<Self>, request: &OriginRequest) -> bool {
        let now = Instant::now();
        let left_alone = |endpoint: &Arc<Endpoint>| {
            endpoint
                .monitor
                .health
                .lock()
                .should_avoid(self.hash_of(request), now)
        };
        let unavailable = self.all().any(left_alone)
            && self
                .all()
                .all(|endpoint| left_alone(endpoint) || !endpoint.is_up());
        if unavailable {
            for endpoint in self.all() {
                self.probe_if_due(endpoint, request);
            }
        }
        unavailable
    }

    /// How long a client waits for a revalidation, if a stale copy may be served instead.
    pub fn stale_timeout(&self) -> Duration {
        self.config.stale_timeout.unwrap_or_else(|| {
            let usual = self.all().filter_map(|endpoint| endpoint.latency()).max();
            MIN_STALE_TIMEOUT.max(usual.unwrap_or_default() * 4)
        })
    }

    /// Returns the maximum number of connections to use for downloading one object.
    pub fn parallel(&self) -> usize {
        self.config.parallel.min(1 + self.spare.limit() as usize)
    }

    /// Reserves an extra connection for a parallel download. Returns `None` if the budget is used
    /// up, or if half of a master's connections are in use.
    pub fn spare_connection(&self) -> Option<Charge> {
        let is_busy = self.masters.iter().any(|master| master.pool.is_half_used());
        self.spare.charge(1).filter(|_| !is_busy)
    }

    /// Returns the longest wait allowed between two chunks of a response body.
    pub fn idle_timeout(&self) -> Duration {
        self.config.connection.idle_timeout
    }

    fn all(&self) -> impl Iterator<Item = &Arc<Endpoint>> {
        self.masters.iter().chain(&self.slaves)
    }

    fn state(&self, endpoint: &Endpoint, request: &OriginRequest) -> OriginState {
        let health = endpoint.monitor.health.lock();
        if !health.is_preferred_for(self.hash_of(request), Instant::now()) {
            OriginState::Down
        } else if endpoint.pool.is_saturated() {
            OriginState::Saturated
        } else {
            OriginState::Up
        }
    }

    fn hash_of(&self, request: &OriginRequest) -> RequestHash {
        let credentials = request
            .headers
            .iter()
            .filter(|(name, _)| self.config.is_credential(name));
        RequestHash {
            credentials: credentials.fold(self.account, |hash, header| {
                hash ^ FixedState::default().hash_one(header)
            }),
            target: request.target_hash(),
        }
    }

    fn are_all_down(&self) -> bool {
        self.all().all(|endpoint| !endpoint.is_up())
    }

    fn endpoint(&self, choice: OriginIndex) -> &Endpoint {
        match choice.role {
            OriginRole::Master => &self.masters[choice.position],
            OriginRole::Slave => &self.slaves[choice.position],
        }
    }

    fn group(
        &self,
        endpoints: &[Arc<Endpoint>],
        turn: &AtomicUsize,
        request: &OriginRequest,
    ) -> OriginGroup {
        OriginGroup {
            states: endpoints
                .iter()
                .map(|endpoint| self.state(endpoint, request))
                .collect(),
            turn: match request.order {
                OriginOrder::Rotating => turn.fetch_add(1, Relaxed),
                OriginOrder::AsListed => 0,
            },
        }
    }

    fn failover(&self, request: &OriginRequest) -> Failover {
        let any_slave_up = self
            .slaves
            .iter()
            .any(|slave| self.state(slave, request) != OriginState::Down);
        Failover::new(
            &self.group(&self.masters, &self.master_turn, request),
            any_slave_up,
        )
    }

    fn next(&self, failover: &mut Failover, request: &OriginRequest) -> Option<OriginIndex> {
        failover.next(|| self.group(&self.slaves, &self.slave_turn, request))
    }

    fn attempt(&self, result: &Result<OriginResponse, Fault>) -> Attempt {
        match result {
            Ok(response) if self.config.retries(response.status) => {
                Attempt::Retryable(response.status)
            }
            Ok(response) => Attempt::Answered(response.status),
            Err(fault) => Attempt::Failed(fault.kind),
        }
    }

    fn earn_hedge_credit(&self) {
        let earn = |credit: u32| (credit < MAX_HEDGE_CREDIT).then_some(credit + 1);
        let _ = self.hedge_credit.fetch_update(Relaxed, Relaxed, earn);
    }

    /// Pays for one hedge: a second request, sent to the next origin when the first is slow.
    /// Returns `false` if too many recent requests were hedged.
    fn spend_hedge_credit(&self) -> bool {
        let spend = |credit: u32| credit.checked_sub(HEDGE_COST);
        self.hedge_credit
            .fetch_update(Relaxed, Relaxed, spend)
            .is_ok()
    }

    /// Sends `request` to one origin, follows redirects if configured, and records the result in
    /// the origin's health and metrics.
    async fn send_to_origin(
        &self,
        endpoint: &Endpoint,
        request: &OriginRequest,
        body: &mut Body,
    ) -> Result<OriginResponse, Fault> {
        let may_follow =
            self.config.redirects.follow && request.method.is_safe() && matches!(body, Body::Empty);
        let started = Instant::now();
        let result = match &self.sender {
            Some(sender) => sender.send(endpoint, request).await,
            None => endpoint.send(request, body).await,
        };
        let took = started.elapsed();
        // An origin that refuses only extra connections is still healthy.
        let is_required = request.priority == Priority::Required;
        let record = |result: &Result<OriginResponse, Fault>,
                      is_failure: &dyn Fn(StatusCode) -> bool| {
            if is_required || result.is_ok() {
                endpoint.record(result, |status| is_required && is_failure(status), took);
            }
        };
        let mut response = match result {
            Ok(response) if may_follow && redirect::is_redirect(&response) => {
                // A signature is valid only for this origin, so follow with the unsigned request.
                let follow =
                    redirect::follow(&self.endpoints, &self.config, endpoint, request, response);
                let result = Box::pin(follow).await;
                // A status from a redirect's target says nothing about this origin's health.
                record(&result, &|_| false);
                result?
            }
            result => {
                // One account's rate limit must not mark the origin as down for other accounts.
                let is_accounts_limit = |status| {
                    status == StatusCode::TOO_MANY_REQUESTS
                        && request
                            .headers
                            .keys()
                            .any(|name| self.config.is_credential(name))
                };
                let is_failure = |status| {
                    is_outage(status) && self.config.retries(status) && !is_accounts_limit(status)
                };
                record(&result, &is_failure);
                result?
            }
        };
        // Ignore `Retry-After` from a redirect's target, which is not this origin's limit. After an
        // optional request, it pauses only other optional requests.
        if is_required
            && self.config.retry_after_policy == RetryAfterPolicy::Honoured
            && response.redirects.is_none()
        {
            let request = self.hash_of(request);
            match retry_after(response.status, &response.headers) {
                Some(pause) => endpoint
                    .monitor
                    .note(HealthEvent::Throttled { request, pause }),
                None if is_outage(response.status) => {}
                None => endpoint
                    .monitor
                    .note(HealthEvent::NotThrottled(request.credentials)),
            }
        }
        response.body.report_to(BodyReport {
            monitor: endpoint.monitor.clone(),
            target: request.target_hash(),
        });
        Ok(response)
    }

    /// Sends a copy of `request` in the background to each origin that is down and due for a test
    /// of whether it has recovered.
    fn probe_down_origins(self: &Arc<Self>, request: &OriginRequest) {
        // If all origins are down, the request itself tries them, so no probe is needed.
        if self.are_all_down() {
            return;
        }
        for endpoint in self.all().filter(|endpoint| !endpoint.is_up()) {
            self.probe_if_due(endpoint, request);
        }
    }

    /// Tests in the background whether `endpoint` has recovered, if a test is due. It sends a copy
    /// of `request` without its conditional headers, for only the first 64 KiB. No client waits for
    /// it.
    fn probe_if_due(self: &Arc<Self>, endpoint: &Arc<Endpoint>, request: &OriginRequest) {
        if !endpoint
            .monitor
            .health
            .lock()
            .claim_probe(self.hash_of(request).credentials, Instant::now())
        {
            return;
        }
        let mut probe = request.clone();
        for name in conditional::RANGE_AND_CONDITIONS {
            probe.headers.remove(name);
        }
        probe.headers.insert(
            header::RANGE,
            RangeSpec::From(0, Some(WORTH_DRAINING - 1)).header(),
        );
        let upstream = self.clone();
        let endpoint = endpoint.clone();
        tokio::spawn(async move {
            if let Ok(response) = upstream
                .send_to_origin(&endpoint, &probe, &mut Body::Empty)
                .await
            {
                // Read the body too, since the origin may be down because of bad bodies.
                let body = response.body.into_body().collect(WORTH_DRAINING as usize);
                if body.await.is_ok() {
                    endpoint.monitor.note(HealthEvent::GoodBody);
                }
            }
            endpoint.monitor.health.lock().probed(Instant::now());
        });
    }
}

fn no_origin() -> Fault {
    Fault::new(FaultKind::Unreachable, "the upstream has no origin")
}
