//! A rule's origins: asking them in the order that [`Failover`] gives, hedging, and probing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::time::{Duration, Instant};

use futures_util::stream::{FuturesUnordered, StreamExt};
use http::{Method, header};

use super::failover::{Attempt, Choice, Failover, Group, Role, Weight};
use super::{
    Endpoint, Endpoints, Fault, FaultKind, OriginRequest, OriginResponse, Signer, is_outage,
    redirect,
};
use crate::protocol::range::Span;
use crate::protocol::{Body, conditional};
use crate::rules::{OriginUrl, Rule};
use crate::telemetry::METRICS;

/// A request earns one credit, and a hedge costs this many.
const HEDGE_COST: u32 = 10;
const MOST_HEDGE_CREDIT: u32 = 10 * HEDGE_COST;

pub struct Upstream {
    pub rule: Arc<Rule>,
    pub masters: Vec<Arc<Endpoint>>,
    pub slaves: Vec<Arc<Endpoint>>,
    signer: Option<Box<dyn Signer>>,
    endpoints: Arc<Endpoints>,
    master_turn: AtomicUsize,
    slave_turn: AtomicUsize,
    hedge_credit: AtomicU32,
}

/// Looks at an answer to a request for part of an object, and says whether it will do.
pub type Accept<'a> = &'a mut (dyn FnMut(&OriginResponse) -> bool + Send);

/// No origin gave an answer that would do.
pub enum NotAccepted {
    /// The last one that was asked answered.
    Answered,
    Failed(Fault),
}

impl Upstream {
    pub fn new(
        endpoints: &Arc<Endpoints>,
        rule: Arc<Rule>,
        signer: Option<Box<dyn Signer>>,
    ) -> Arc<Self> {
        let endpoint = |url: &OriginUrl| endpoints.get(url, &rule.connection_settings);
        Arc::new(Self {
            masters: rule.masters.iter().map(endpoint).collect(),
            slaves: rule.slaves.iter().map(endpoint).collect(),
            signer,
            endpoints: endpoints.clone(),
            master_turn: AtomicUsize::new(0),
            slave_turn: AtomicUsize::new(0),
            hedge_credit: AtomicU32::new(HEDGE_COST - 1),
            rule,
        })
    }

    /// Asks until an origin gives a final answer. For a safe request without a body.
    pub async fn fetch(self: &Arc<Self>, request: &OriginRequest) -> Result<OriginResponse, Fault> {
        self.probe_those_down(request);
        let mut hedge_after = self.rule.hedge_after;
        if hedge_after.is_some() {
            self.earn_hedge_credit();
        }
        let ask = |choice: Choice| async move {
            let result = self
                .ask(self.endpoint(choice), request, &mut Body::Empty)
                .await;
            (choice.role, result)
        };
        let mut failover = self.failover();
        let mut fallback = Err(no_origin());
        let mut running = FuturesUnordered::new();
        running.extend(self.next(&mut failover).map(ask));
        loop {
            let finished = match hedge_after.take() {
                Some(patience) => tokio::time::timeout(patience, running.next()).await,
                None => Ok(running.next().await),
            };
            match finished {
                Ok(None) => return fallback,
                Ok(Some((role, result))) => {
                    match failover.record(role, self.attempt(&result)) {
                        Weight::Final => return result,
                        Weight::Fallback => fallback = result,
                        Weight::Discard => drop(result),
                    }
                    if running.is_empty()
                        && let Some(choice) = self.next(&mut failover)
                    {
                        METRICS.failovers.increment(1);
                        running.push(ask(choice));
                    }
                }
                Err(_late) => {
                    if self.spend_hedge_credit()
                        && let Some(choice) = self.next(&mut failover)
                    {
                        METRICS.hedges.increment(1);
                        running.push(ask(choice));
                    }
                }
            }
        }
    }

    /// Asks every origin in turn, until `accept` takes an answer.
    pub async fn fetch_until(
        &self,
        request: &OriginRequest,
        accept: Accept<'_>,
    ) -> Result<OriginResponse, NotAccepted> {
        let mut failover = self.failover();
        let mut last = NotAccepted::Answered;
        while let Some(choice) = self.next(&mut failover) {
            last = match self
                .ask(self.endpoint(choice), request, &mut Body::Empty)
                .await
            {
                Ok(response) if accept(&response) => return Ok(response),
                Ok(_) => NotAccepted::Answered,
                Err(fault) => NotAccepted::Failed(fault),
            };
        }
        Err(last)
    }

    /// For a request that must not be repeated: it goes to the first origin that can be reached.
    pub async fn send_once(
        self: &Arc<Self>,
        request: &OriginRequest,
        mut body: Body,
    ) -> Result<OriginResponse, Fault> {
        let mut probe = OriginRequest {
            method: Method::HEAD,
            target: "/".into(),
            headers: request.headers.clone(),
        };
        probe.headers.remove(header::CONTENT_LENGTH);
        self.probe_those_down(&probe);
        let mut failover = self.failover();
        let mut last = no_origin();
        while let Some(choice) = self.next(&mut failover) {
            match self.ask(self.endpoint(choice), request, &mut body).await {
                Err(fault) if !fault.sent => last = fault,
                result => return result,
            }
        }
        Err(last)
    }

    /// The longest silence within a body.
    pub fn idle_timeout(&self) -> Duration {
        self.rule.connection_settings.idle_timeout
    }

    fn all(&self) -> impl Iterator<Item = &Arc<Endpoint>> {
        self.masters.iter().chain(&self.slaves)
    }

    fn are_all_down(&self) -> bool {
        self.all().all(|endpoint| !endpoint.is_up())
    }

    fn endpoint(&self, choice: Choice) -> &Endpoint {
        match choice.role {
            Role::Master => &self.masters[choice.position],
            Role::Slave => &self.slaves[choice.position],
        }
    }

    fn group(&self, endpoints: &[Arc<Endpoint>], turn: &AtomicUsize) -> Group {
        Group {
            up: endpoints.iter().map(|endpoint| endpoint.is_up()).collect(),
            turn: turn.fetch_add(1, Relaxed),
        }
    }

    fn failover(&self) -> Failover {
        let any_slave_up = self.slaves.iter().any(|slave| slave.is_up());
        Failover::new(&self.group(&self.masters, &self.master_turn), any_slave_up)
    }

    fn next(&self, failover: &mut Failover) -> Option<Choice> {
        failover.next(|| self.group(&self.slaves, &self.slave_turn))
    }

    fn attempt(&self, result: &Result<OriginResponse, Fault>) -> Attempt {
        match result {
            Ok(response) if self.rule.retries(response.status) => {
                Attempt::Retryable(response.status)
            }
            Ok(response) => Attempt::Answered(response.status),
            Err(fault) => Attempt::Failed(fault.kind),
        }
    }

    fn earn_hedge_credit(&self) {
        let earn = |credit: u32| (credit < MOST_HEDGE_CREDIT).then_some(credit + 1);
        let _ = self.hedge_credit.fetch_update(Relaxed, Relaxed, earn);
    }

    /// Returns whether there was enough for a hedge.
    fn spend_hedge_credit(&self) -> bool {
        let spend = |credit: u32| credit.checked_sub(HEDGE_COST);
        self.hedge_credit
            .fetch_update(Relaxed, Relaxed, spend)
            .is_ok()
    }

    /// Asks one origin, follows its redirects if the rule says so, and notes how it went.
    async fn ask(
        &self,
        endpoint: &Endpoint,
        request: &OriginRequest,
        body: &mut Body,
    ) -> Result<OriginResponse, Fault> {
        let may_follow =
            self.rule.follow_redirects && request.method.is_safe() && matches!(body, Body::Empty);
        let signed = self
            .signer
            .as_ref()
            .map(|signer| signer.sign(&endpoint.url, request));
        let started = Instant::now();
        let result = endpoint
            .send(signed.as_ref().unwrap_or(request), body)
            .await;
        let took = started.elapsed();
        match result {
            Ok(response) if may_follow && redirect::is_redirect(&response) => {
                // The signature is for this origin alone, so the unsigned request goes on.
                let follow =
                    redirect::follow(&self.endpoints, &self.rule, endpoint, request, response);
                let result = Box::pin(follow).await;
                // A status from elsewhere says nothing of this origin's health.
                endpoint.record(&result, |_| false, took);
                result
            }
            result => {
                let is_failure = |status| is_outage(status) && self.rule.retries(status);
                endpoint.record(&result, is_failure, took);
                result
            }
        }
    }

    /// Tries a request of today's traffic, cut to one byte, on each origin that is down and due
    /// for a probe. No client waits for it.
    fn probe_those_down(self: &Arc<Self>, request: &OriginRequest) {
        // With all of them down, the request itself tries them.
        if self.are_all_down() {
            return;
        }
        for endpoint in self.all() {
            if !endpoint.health.lock().claim_probe(Instant::now()) {
                continue;
            }
            let mut probe = request.clone();
            for name in conditional::NARROWING {
                probe.headers.remove(name);
            }
            probe
                .headers
                .insert(header::RANGE, Span::From(0, Some(0)).header());
            let upstream = self.clone();
            let endpoint = endpoint.clone();
            tokio::spawn(async move {
                let _ = upstream.ask(&endpoint, &probe, &mut Body::Empty).await;
                endpoint.health.lock().probed(Instant::now());
            });
        }
    }
}

fn no_origin() -> Fault {
    Fault::new(FaultKind::Unreachable, "the rule has no origin")
}
