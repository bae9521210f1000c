//! A rule's origins, and the order in which they are asked.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::time::Instant;

use futures_util::stream::{FuturesUnordered, StreamExt};
use http::{Method, StatusCode, header};

use super::sign::Signer;
use super::{
    Backing, Endpoint, Endpoints, Fault, FaultKind, OriginRequest, OriginResponse, redirect,
};
use crate::config::Agency;
use crate::protocol::range::Span;
use crate::protocol::{Body, conditional, metadata};
use crate::rules::{OriginUrl, PrivateSource, Rule};
use crate::telemetry::METRICS;

/// A request earns one credit, and a hedge costs this many.
const HEDGE_COST: u32 = 10;

pub struct Upstream {
    pub rule: Arc<Rule>,
    pub masters: Vec<Arc<Endpoint>>,
    pub slaves: Vec<Arc<Endpoint>>,
    pub backing: Option<Arc<Backing>>,
    signer: Option<Signer>,
    origins: Arc<Endpoints>,
    master_turn: AtomicUsize,
    slave_turn: AtomicUsize,
    hedge_credit: AtomicU32,
}

/// Whether a status says that the origin is failing, rather than anything about the object.
pub fn is_outage(status: StatusCode) -> bool {
    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
}

#[derive(Clone, Copy)]
struct Candidate<'a> {
    endpoint: &'a Arc<Endpoint>,
    master: bool,
}

/// One request's way through the origins.
struct Round<'a> {
    upstream: &'a Upstream,
    masters: VecDeque<Candidate<'a>>,
    /// Lined up only when needed, so that slaves take turns among the requests that reach them.
    slaves: Option<VecDeque<Candidate<'a>>>,
    /// Left out for their health, and so a last resort.
    benched: VecDeque<Candidate<'a>>,
    all_out: bool,
    master_answers: u8,
    slave_answers: u8,
    /// A master has said something about the object itself.
    master_knows: bool,
    /// What the client gets if nothing better comes.
    last: Result<OriginResponse, Fault>,
}

impl Upstream {
    pub fn new(
        origins: &Arc<Endpoints>,
        rule: Arc<Rule>,
        agencies: &BTreeMap<String, Arc<Agency>>,
        backing: Option<Arc<Backing>>,
    ) -> Arc<Self> {
        let signer = |source: &PrivateSource| {
            Some(Signer {
                agency: agencies.get(&source.agency)?.clone(),
                bucket: source.bucket.clone(),
            })
        };
        let endpoints = |urls: &[OriginUrl]| {
            urls.iter()
                .map(|url| origins.get(url, &rule.connection_settings))
                .collect()
        };
        Arc::new(Self {
            masters: endpoints(&rule.masters),
            slaves: endpoints(&rule.slaves),
            backing: backing.filter(|_| !rule.is_proxy()),
            signer: rule.private.as_ref().and_then(signer),
            origins: origins.clone(),
            master_turn: AtomicUsize::new(0),
            slave_turn: AtomicUsize::new(0),
            hedge_credit: AtomicU32::new(HEDGE_COST - 1),
            rule,
        })
    }

    /// For a safe request without a body.
    pub async fn fetch(self: &Arc<Self>, request: &OriginRequest) -> Result<OriginResponse, Fault> {
        match self.backing.as_ref().zip(request.lookup.as_ref()) {
            Some((backing, lookup)) => Box::pin(backing.fetch(self, lookup, request)).await,
            None => self.fetch_from_origins(request).await,
        }
    }

    /// Asks until an origin gives a final answer.
    pub(super) async fn fetch_from_origins(
        self: &Arc<Self>,
        request: &OriginRequest,
    ) -> Result<OriginResponse, Fault> {
        self.probe_benched(request);
        let mut hedge_after = self.rule.hedge_after;
        if hedge_after.is_some() {
            let _ = self.hedge_credit.fetch_update(Relaxed, Relaxed, |credit| {
                Some((credit + 1).min(10 * HEDGE_COST))
            });
        }
        let ask = async |candidate: Candidate<'_>| {
            (
                candidate.master,
                self.ask(candidate.endpoint, request, &mut Body::Empty)
                    .await,
            )
        };
        let (mut round, mut running) = (Round::new(self), FuturesUnordered::new());
        running.extend(round.next().map(ask));
        loop {
            let finished = match hedge_after.take() {
                Some(patience) => tokio::time::timeout(patience, running.next()).await,
                None => Ok(running.next().await),
            };
            match finished {
                Ok(None) => return round.last,
                Ok(Some((master, result))) => {
                    if let Some(reply) = round.take(master, result) {
                        return Ok(reply);
                    }
                    if running.is_empty() {
                        running.extend(
                            round
                                .next()
                                .inspect(|_| METRICS.failovers.increment(1))
                                .map(ask),
                        );
                    }
                }
                Err(_late) => {
                    if self
                        .hedge_credit
                        .fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(HEDGE_COST))
                        .is_ok()
                    {
                        running.extend(
                            round
                                .next()
                                .inspect(|_| METRICS.hedges.increment(1))
                                .map(ask),
                        );
                    }
                }
            }
        }
    }

    /// Asks every origin in turn until `accept` takes an answer. The error has the last one that it refused.
    pub async fn fetch_where<T>(
        &self,
        request: &OriginRequest,
        mut accept: impl FnMut(OriginResponse) -> Option<T>,
    ) -> Result<T, Option<Fault>> {
        let (mut round, mut last) = (Round::new(self), None);
        if let Some((backing, lookup)) = self.backing.as_ref().zip(request.lookup.as_ref()) {
            match backing
                .read(lookup, Method::GET, request)
                .await
                .map(|found| found.and_then(|(reply, _)| accept(reply)))
            {
                Ok(Some(accepted)) => return Ok(accepted),
                result => last = result.err(),
            }
        }
        while let Some(candidate) = round.next() {
            match self
                .ask(candidate.endpoint, request, &mut Body::Empty)
                .await
                .map(&mut accept)
            {
                Ok(Some(accepted)) => return Ok(accepted),
                Ok(None) => last = None,
                Err(fault) => last = Some(fault),
            }
        }
        Err(last)
    }

    /// For a request that must not be repeated: it goes to the first origin that can be reached, and no further.
    pub async fn send_once(
        self: &Arc<Self>,
        request: &OriginRequest,
        mut body: Body,
    ) -> Result<OriginResponse, Fault> {
        let mut headers = request.headers.clone();
        headers.remove(header::CONTENT_LENGTH);
        self.probe_benched(&OriginRequest {
            method: Method::HEAD,
            target: "/".into(),
            headers,
            lookup: None,
        });
        let mut round = Round::new(self);
        while let Some(candidate) = round.next() {
            match self.ask(candidate.endpoint, request, &mut body).await {
                Err(fault) if !fault.sent => round.last = Err(fault),
                result => return result,
            }
        }
        round.last
    }

    async fn ask(
        &self,
        endpoint: &Endpoint,
        request: &OriginRequest,
        body: &mut Body,
    ) -> Result<OriginResponse, Fault> {
        let follows =
            self.rule.follow_redirects && request.method.is_safe() && matches!(body, Body::Empty);
        let started = Instant::now();
        // A redirect is followed with the unsigned request.
        let signed = self
            .signer
            .as_ref()
            .map(|signer| signer.sign(&endpoint.url, request));
        let mut result = endpoint
            .pool
            .send(
                signed.as_ref().unwrap_or(request),
                &format!("{}{}", endpoint.url.base, request.target),
                body,
            )
            .await;
        let (took, redirected) = (
            started.elapsed(),
            follows && result.as_ref().is_ok_and(redirect::is_redirect),
        );
        if redirected && let Ok(reply) = result {
            result = Box::pin(redirect::follow(
                &self.origins,
                &self.rule,
                endpoint,
                request,
                reply,
            ))
            .await;
        }
        if !self.rule.is_proxy() {
            result
                .iter_mut()
                .for_each(|reply| metadata::rename(&mut reply.headers, "x-obs-", "x-amz-"));
        }
        let is_failure = |status| !redirected && is_outage(status) && self.rule.retries(status);
        endpoint.record(&result, is_failure, took);
        result
    }

    /// Tries a request of today's traffic, cut to one byte, on each origin that is out and due. No client waits for it.
    fn probe_benched(self: &Arc<Self>, request: &OriginRequest) {
        let endpoints = || self.masters.iter().chain(&self.slaves);
        // With all of them out, the request itself tries them.
        if endpoints().all(|endpoint| !endpoint.is_up()) {
            return;
        }
        for endpoint in
            endpoints().filter(|endpoint| endpoint.health.lock().claim_probe(Instant::now()))
        {
            let (upstream, endpoint, mut probe) = (self.clone(), endpoint.clone(), request.clone());
            conditional::NARROWING
                .iter()
                .for_each(|name| drop(probe.headers.remove(name)));
            probe
                .headers
                .insert(header::RANGE, Span::From(0, Some(0)).header());
            tokio::spawn(async move {
                let _ = upstream.ask(&endpoint, &probe, &mut Body::Empty).await;
                endpoint.health.lock().probed(Instant::now());
            });
        }
    }
}

impl<'a> Round<'a> {
    fn new(upstream: &'a Upstream) -> Self {
        let mut round = Self {
            upstream,
            masters: VecDeque::new(),
            slaves: None,
            benched: VecDeque::new(),
            all_out: upstream
                .masters
                .iter()
                .chain(&upstream.slaves)
                .all(|endpoint| !endpoint.is_up()),
            master_answers: 0,
            slave_answers: 0,
            master_knows: false,
            last: Err(Fault::new(FaultKind::Unreachable, "")),
        };
        round.masters = round.line_up(&upstream.masters, &upstream.master_turn, true);
        round
    }

    fn line_up(
        &mut self,
        endpoints: &'a [Arc<Endpoint>],
        turn: &AtomicUsize,
        master: bool,
    ) -> VecDeque<Candidate<'a>> {
        let candidates = endpoints
            .iter()
            .map(|endpoint| Candidate { endpoint, master });
        let (mut up, out): (VecDeque<_>, VecDeque<_>) =
            candidates.partition(|c| self.all_out || c.endpoint.is_up());
        self.benched.extend(out);
        if up.len() > 1 {
            up.rotate_left(turn.fetch_add(1, Relaxed) % up.len());
        }
        up
    }

    /// Two masters and one slave may answer. An origin that cannot be reached does not count.
    fn next(&mut self) -> Option<Candidate<'a>> {
        let (masters_left, slaves_left) = (self.master_answers < 2, self.slave_answers < 1);
        if masters_left && let Some(master) = self.masters.pop_front() {
            return Some(master);
        }
        if self.slaves.is_none() {
            self.slaves =
                Some(self.line_up(&self.upstream.slaves, &self.upstream.slave_turn, false));
        }
        if slaves_left && let Some(slave) = self.slaves.as_mut().and_then(VecDeque::pop_front) {
            return Some(slave);
        }
        let failing = self
            .last
            .as_ref()
            .map_or(true, |reply| is_outage(reply.status));
        self.benched.retain(|candidate| {
            failing
                && if candidate.master {
                    masters_left
                } else {
                    slaves_left
                }
        });
        self.benched.pop_front()
    }

    /// Returns the answer if it is final.
    fn take(
        &mut self,
        master: bool,
        result: Result<OriginResponse, Fault>,
    ) -> Option<OriginResponse> {
        let reply = match result {
            Ok(reply) => reply,
            Err(fault) => {
                // An answer says more than a fault, and a timeout more than a refusal.
                if self
                    .last
                    .as_ref()
                    .is_err_and(|last| last.kind != FaultKind::Timeout)
                {
                    self.last = Err(fault);
                }
                return None;
            }
        };
        *(if master {
            &mut self.master_answers
        } else {
            &mut self.slave_answers
        }) += 1;
        self.master_knows |= master && !is_outage(reply.status);
        // A slave may simply lack what the masters have, so its "not found" must not hide their outage.
        if !master
            && !self.master_knows
            && matches!(reply.status, StatusCode::NOT_FOUND | StatusCode::GONE)
        {
            return None;
        }
        if !self.upstream.rule.retries(reply.status) {
            return Some(reply);
        }
        self.last = Ok(reply);
        None
    }
}
