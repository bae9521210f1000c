//! Opens, steers and closes the connections of a long fill.
//!
//! Several times a second, the scheduler makes a [`Plan`] from the blob's gaps and from all the
//! connections that write to the blob, including those of other transfers. It gives each of its own
//! connections the limit that the plan implies. It opens an extra connection for one of two reasons:
//!
//! - A reader is waiting, the socket is the bottleneck, and [`Concurrency`] allows one more.
//! - The next bytes are unclaimed, because the primary connection has stalled or would have to read
//!   through many stored bytes to reach them.
//!
//! A primary connection that the plan does not need stays open on standby. It reads a trickle, so
//! that the origin does not time it out, and it returns to full speed if the others fail or lag.

use std::future::pending;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rangemap::RangeSet;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tracing::Instrument;

use super::concurrency::{Concurrency, TRIAL};
use super::connection::{CloseReason, Closed, Connection, Role, Window};
use super::demand::Appetite;
use super::flow::{DEFAULT_RATE, Flow, FlowState, Flows};
use super::plan::{NewConnection, Plan, Reach};
use crate::cache::Cache;
use crate::cache::transfer::chunks::Chunks;
use crate::cache::transfer::{Download, TransferError};
use crate::origin::SiteLoad;
use crate::store::{BLOCK, OpenBlob};
use crate::telemetry::METRICS;

/// A transfer gets no extra connections for speed unless it is at least this long.
pub const MIN_PARALLEL_BYTES: u64 = 8 * BLOCK;
/// No extra connection is tried if one connection would finish within this many seconds.
const MIN_SECONDS_LEFT: f64 = 2.0;
/// A surplus connection may finish its part if that takes at most this many seconds. Closing it
/// would leave a gap that needs another request.
const FINISHING_SECONDS: f64 = 3.0;
/// The shortest silence after which a connection counts as stalled. nginx's `limit_rate` pauses for
/// up to a second between bursts.
const MIN_STALL: Duration = Duration::from_millis(1500);
/// The disk counts as the bottleneck for this long after a connection has waited for it.
const DISK_WAIT_MEMORY: Duration = Duration::from_millis(300);
/// More connections are useless unless hashing is this many times as fast as one connection.
const MIN_HASH_ADVANTAGE: f64 = 3.0;
/// A connection on standby reads one byte for this many bytes that the others receive.
const STANDBY_RATIO: u64 = 16;
/// A finished connection was slow if the fastest one was more than this many times as fast.
const SLOWNESS_FACTOR: f64 = 4.0;

/// The owner of a fill's extra connections, which also sets the limit of its primary connection.
pub struct Scheduler<'a> {
    target: Target<'a>,
    /// Whether extra connections may be opened for speed, and to replace a stalled one.
    is_parallel: bool,
    tasks: JoinSet<(Arc<Flow>, Closed)>,
    /// The extra connections that have not been told to stop, oldest first.
    extras: Vec<Arc<Flow>>,
    concurrency: Option<Concurrency>,
    /// The total bytes that closed extra connections received.
    received_by_closed: u64,
    /// The speed of the last extra connection that finished its part, in bytes per second.
    last_rate: Option<f64>,
    failures: u32,
    /// The time before which no extra connection is opened, because the last one failed.
    retry_at: Instant,
    /// The number of missing bytes in the previous plan.
    was_missing: u64,
}

/// Everything that is needed to open another connection for a fill.
pub struct Target<'a> {
    pub cache: &'a Cache,
    pub open: OpenBlob,
    /// A download that never sends a request. Each new download is created from it.
    pub template: Download,
    pub site: Option<Arc<SiteLoad>>,
    pub flows: Arc<Flows>,
    pub progressed: Arc<Notify>,
}

/// The state of a fill at the moment of planning.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    pub now: Instant,
    /// The offset of the first byte that is not stored.
    pub frontier: u64,
    pub appetite: Appetite,
    /// The primary connection, or `None` if it was interrupted and has not been replaced.
    pub primary: Option<&'a Arc<Flow>>,
    /// The speed at which the body's digest is computed, in bytes per second.
    pub hash_rate: Option<f64>,
}

/// The missing bytes of a fill, and the connections that are working on them.
struct Survey {
    missing: Vec<Range<u64>>,
    working: Vec<(Arc<Flow>, FlowState)>,
    /// The speed that a new connection is expected to reach, in bytes per second.
    rate: f64,
    plan: Plan,
}

impl<'a> Scheduler<'a> {
    pub fn new(target: Target<'a>, length: u64) -> Self {
        Self {
            is_parallel: length >= MIN_PARALLEL_BYTES
                && target.open.blob().is_on_disk()
                && target.template.context().max_connections() > 1,
            target,
            tasks: JoinSet::new(),
            extras: Vec::new(),
            concurrency: None,
            received_by_closed: 0,
            last_rate: None,
            failures: 0,
            retry_at: Instant::now(),
            was_missing: 0,
        }
    }

    pub fn has_extras(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Makes a new plan and applies it. Returns whether the next missing bytes are unclaimed.
    pub fn steer(&mut self, situation: Situation) -> bool {
        self.close_stalled(situation.now);
        let mut survey = self.survey(situation);
        let allowed = self.allowed_connections(situation, &survey);
        self.close_surplus(situation, &survey, allowed);
        while let Some(part) = self.next_part(situation, &survey, allowed)
            && let Some(flow) = self.open_extra(part)
        {
            let state = flow.state();
            survey.working.push((flow, state));
            survey.plan = self.plan(&survey.missing, &survey.working, survey.rate);
        }
        self.extras.retain(|flow| match survey.limit_of(flow) {
            Some(limit) => {
                flow.steer(limit, flow.state().end);
                true
            }
            None => {
                flow.stop();
                false
            }
        });
        if let Some(primary) = situation.primary {
            let limit = survey
                .limit_of(primary)
                .unwrap_or_else(|| self.standby_limit(primary.state(), &survey));
            let Appetite {
                lead_end,
                wanted_end,
                ..
            } = situation.appetite;
            primary.steer(limit.min(lead_end), wanted_end);
        }
        self.was_missing = survey.plan.missing_bytes();
        survey.plan.starts_unclaimed()
    }

    /// Waits until an extra connection has closed. Returns an error only if it stored bytes that
    /// turned out to be wrong. No work is lost if the future is dropped.
    pub async fn next_closed(&mut self) -> Result<(), TransferError> {
        let Some(joined) = self.tasks.join_next().await else {
            return pending().await;
        };
        let (flow, Closed { download, reason }) = joined.map_err(|_| TransferError::abandoned())?;
        let state = flow.state();
        self.extras.retain(|other| !Arc::ptr_eq(other, &flow));
        self.received_by_closed += state.received - state.start;
        let is_slow = |rate| self.last_rate.is_some_and(|it| rate * SLOWNESS_FACTOR < it);
        if state.is_stalled(Instant::now(), self.patience()) || state.rate.is_some_and(is_slow) {
            download.note_too_slow();
        } else {
            self.last_rate = state.rate.or(self.last_rate);
        }
        match reason {
            CloseReason::Finished(_) => download.report_good(),
            CloseReason::Stopped => {}
            CloseReason::Failed(TransferError::Corrupt) => return Err(TransferError::Corrupt),
            CloseReason::Failed(_) | CloseReason::Interrupted | CloseReason::NotStored(_) => {
                self.note_failure(Instant::now());
            }
        }
        Ok(())
    }

    /// Closes all extra connections, and waits until they have stored what they received.
    pub async fn close_all(&mut self) -> Result<(), TransferError> {
        for flow in self.extras.drain(..) {
            flow.stop();
        }
        while self.has_extras() {
            self.next_closed().await?;
        }
        Ok(())
    }

    fn latency(&self) -> Duration {
        let site = self.target.site.as_ref();
        site.map_or(Duration::ZERO, |site| site.latency())
    }

    /// Returns how long a connection may be silent before it counts as stalled.
    fn patience(&self) -> Duration {
        MIN_STALL.max(self.latency() * 8)
    }

    fn note_failure(&mut self, now: Instant) {
        // Connections that were opened together and fail together count as one failure.
        if now >= self.retry_at {
            self.retry_at = now + Duration::from_secs(1 << self.failures.min(6));
            self.failures += 1;
        }
        if let Some(concurrency) = &mut self.concurrency {
            concurrency.back_off(now, 1 + self.extras.len());
        }
    }

    fn close_stalled(&mut self, now: Instant) {
        let patience = self.patience();
        let is_stalled = |flow: &Arc<Flow>| flow.state().is_stalled(now, patience);
        while let Some(index) = self.extras.iter().position(is_stalled) {
            self.extras.remove(index).stop();
            self.note_failure(now);
        }
    }

    fn survey(&self, situation: Situation) -> Survey {
        let wanted = situation.frontier..situation.appetite.wanted_end;
        if let Some(primary) = situation.primary {
            primary.steer(primary.state().limit, wanted.end);
        }
        // The connections are read before the blob. In the other order, bytes that were stored in
        // between would seem to be missing.
        let mut working = self.target.flows.touching(&wanted);
        let mut missing = RangeSet::from_iter(self.target.open.blob().gaps(wanted));
        for (_, state) in working.iter().filter(|it| it.1.stored < it.1.received) {
            missing.remove(state.stored..state.received);
        }
        let patience = self.patience();
        working.retain(|(flow, state)| {
            let is_primary = situation.primary.is_some_and(|it| Arc::ptr_eq(it, flow));
            let may_be_replaced = self.is_parallel || !is_primary;
            !(state.is_stopped || may_be_replaced && state.is_stalled(situation.now, patience))
        });
        let own = self.extras.iter().chain(situation.primary);
        let rates = own
            .filter_map(|flow| flow.state().rate)
            .chain(self.last_rate);
        let rate = rates.reduce(f64::max).unwrap_or(DEFAULT_RATE);
        let missing: Vec<_> = missing.into_iter().collect();
        Survey {
            plan: self.plan(&missing, &working, rate),
            missing,
            working,
            rate,
        }
    }

    fn plan(&self, missing: &[Range<u64>], working: &[(Arc<Flow>, FlowState)], rate: f64) -> Plan {
        let reach = |(_, state): &(_, FlowState)| Reach {
            rest: state.received..state.end,
            rate: state.rate.unwrap_or(rate),
        };
        let during_request = (rate * self.latency().as_secs_f64() * 2.0) as u64;
        let cheap = BLOCK.max(during_request);
        Plan::new(missing, working.iter().map(reach).collect(), cheap)
    }

    /// Returns the number of connections that this fill may have open, including the primary one.
    fn share(&self) -> usize {
        let Target { cache, open, .. } = &self.target;
        let long = cache
            .transfers
            .count_long(open.blob().id(), MIN_PARALLEL_BYTES);
        self.target.template.context().max_connections() / long.max(1)
    }

    /// Updates [`Concurrency`] with the current throughput, and returns the number of connections
    /// that may be receiving.
    fn allowed_connections(&mut self, situation: Situation, survey: &Survey) -> usize {
        let now = situation.now;
        let primary = situation.primary.filter(|it| survey.limit_of(it).is_some());
        let own = || self.extras.iter().chain(primary).map(|flow| flow.state());
        let all = self.extras.iter().chain(situation.primary);
        let received: u64 = all
            .map(|flow| flow.state().received - flow.state().start)
            .sum();
        if self.concurrency.is_none()
            && self.wants_more_speed(situation, survey)
            && own().any(|state| state.rate.is_some())
            && survey.plan.seconds_left(survey.rate) > MIN_SECONDS_LEFT
        {
            let most = self.target.template.context().max_connections();
            self.concurrency = Some(Concurrency::new(most, survey.rate, now));
        }
        let share = self.share().max(1);
        let mut flowing = own().filter(|it| it.received > it.start).count();
        // A primary connection on standby occupies a place that no extra connection can take.
        flowing += usize::from(primary.is_none() && self.extras.len() + 1 >= share);
        let Some(concurrency) = &mut self.concurrency else {
            return 1;
        };
        concurrency.limit_to(share);
        concurrency.observe(now, self.received_by_closed + received, flowing);
        concurrency.allowed()
    }

    /// Returns whether a reader is waiting and the socket, not the disk or the hash, is the cause.
    fn wants_more_speed(&self, situation: Situation, survey: &Survey) -> bool {
        let waited_for_disk = |flow: &Arc<Flow>| {
            let waited = flow.state().waited_for_disk;
            waited.is_some_and(|at| situation.now - at < DISK_WAIT_MEMORY)
        };
        let outruns_socket = |rate| rate > survey.rate * MIN_HASH_ADVANTAGE;
        self.is_parallel
            && situation.appetite.is_hungry
            && situation.hash_rate.is_none_or(outruns_socket)
            && !situation.primary.is_some_and(waited_for_disk)
    }

    fn receiving(&self, situation: Situation, survey: &Survey) -> usize {
        let primary = situation.primary.and_then(|flow| survey.limit_of(flow));
        self.extras.len() + usize::from(primary.is_some())
    }

    /// Closes the extra connections furthest from the readers, as far as more than `allowed`
    /// connections are receiving and will not finish soon.
    fn close_surplus(&mut self, situation: Situation, survey: &Survey, allowed: usize) {
        let places = allowed - (self.receiving(situation, survey) - self.extras.len());
        let mut long: Vec<_> = (self.extras.iter())
            .map(|flow| (flow.state(), flow.clone()))
            .filter(|(state, _)| {
                let left = state.limit.saturating_sub(state.received) as f64;
                left > state.rate.unwrap_or(survey.rate) * FINISHING_SECONDS
            })
            .collect();
        long.sort_by_key(|(state, _)| state.received);
        // The connection that fetches the next bytes stays in any case.
        let is_next = |state: &FlowState| {
            survey
                .missing
                .first()
                .is_some_and(|it| state.received <= it.start)
        };
        for (_, flow) in long
            .iter()
            .skip(places)
            .filter(|(state, _)| !is_next(state))
        {
            flow.stop();
            self.extras.retain(|other| !Arc::ptr_eq(other, flow));
        }
    }

    fn next_part(
        &self,
        situation: Situation,
        survey: &Survey,
        allowed: usize,
    ) -> Option<Range<u64>> {
        let plan = &survey.plan;
        // Without a primary connection, the fill itself requests the next bytes.
        if self.tasks.len() + 1 >= self.share().max(2)
            || situation.now < self.retry_at
            || situation.primary.is_none() && plan.starts_unclaimed()
        {
            return None;
        }
        if plan.starts_unclaimed() {
            return plan.first_unclaimed();
        }
        let concurrency = self.concurrency.as_ref()?;
        if self.receiving(situation, survey) >= allowed || !self.wants_more_speed(situation, survey)
        {
            return None;
        }
        let mut max_size = plan.missing_bytes() / concurrency.expected() as u64;
        // If a second connection turns out not to help, it should soon be finished.
        if concurrency.is_first_trial() {
            max_size = max_size.min((survey.rate * TRIAL.as_secs_f64()) as u64);
        }
        let new = NewConnection {
            rate: survey.rate,
            latency: self.latency().as_secs_f64(),
        };
        plan.next_part(new, max_size.max(2 * BLOCK))
    }

    /// Opens an extra connection for `part`. Returns `None` if there is no budget for one.
    fn open_extra(&mut self, part: Range<u64>) -> Option<Arc<Flow>> {
        let target = &self.target;
        let role = Role::Extra {
            _spare_connection: target.template.context().spare_connection()?,
            expendable: None,
        };
        let window = Window::for_extra(&target.cache.store)?;
        let download = target.template.for_extent(part.clone().into());
        let listed = target.flows.add(part, &target.progressed);
        let flow = listed.flow.clone();
        let open = target.open.clone();
        let connection = Connection::new(download, Chunks::default(), open, listed, role, window);
        METRICS.parallel_parts.increment(1);
        self.extras.push(flow.clone());
        let result = flow.clone();
        let run = async move { (result, connection.run().await) };
        self.tasks.spawn(run.in_current_span());
        Some(flow)
    }

    /// Returns the limit of a primary connection to which the plan assigns no bytes.
    fn standby_limit(&self, primary: FlowState, survey: &Survey) -> u64 {
        let plan = &survey.plan;
        let rate = primary.rate.unwrap_or(survey.rate);
        let distance = plan.end().unwrap_or(0).saturating_sub(primary.received);
        let others_lag = plan.seconds_left(rate) > 1.25 * distance as f64 / rate + 1.0;
        let others_fail = self.failures > 0 && plan.first_unclaimed().is_some();
        if plan.starts_unclaimed() || others_fail || others_lag {
            return u64::MAX;
        }
        let progress = self.was_missing.saturating_sub(plan.missing_bytes());
        primary.limit.min(primary.received) + progress / STANDBY_RATIO
    }
}

impl Survey {
    fn limit_of(&self, flow: &Arc<Flow>) -> Option<u64> {
        let is_it = |(other, _): &(Arc<Flow>, _)| Arc::ptr_eq(other, flow);
        self.plan.limit_of(self.working.iter().position(is_it)?)
    }
}
