//! The state that a connection shares with the fills of its blob: how far it has come, how fast it
//! is, and how far it may go.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// The speed that is assumed until one has been measured, in bytes per second.
pub const DEFAULT_RATE: f64 = (4 << 20) as f64;
/// The shortest interval over which a connection's speed is measured.
const SAMPLE: Duration = Duration::from_millis(100);
/// The first bytes of a connection are not measured for this long, because they may have been
/// waiting in the socket's buffer.
const WARM_UP: Duration = Duration::from_millis(20);
/// A sample of this duration has as much weight in the average speed as all earlier samples.
const MEMORY: Duration = Duration::from_millis(400);

/// The connections of all transfers that write to one blob, oldest first.
#[derive(Default)]
pub struct Flows(Mutex<Vec<Arc<Flow>>>);

/// The progress of one connection, and the means by which its fill steers it.
pub struct Flow {
    state: Mutex<FlowState>,
    /// Wakes the connection when its fill has changed `limit` or `is_stopped`.
    pub(super) steered: Notify,
    /// Wakes the connection's fill when bytes have been stored.
    progressed: Arc<Notify>,
}

/// A copy of the state of one connection.
#[derive(Clone, Copy)]
pub(super) struct FlowState {
    /// The offset at which the connection began.
    pub start: u64,
    /// The offset up to which the received bytes are in the blob.
    pub stored: u64,
    pub received: u64,
    /// The offset up to which other transfers may count on this connection.
    pub end: u64,
    /// The offset at which the connection stops reading.
    pub limit: u64,
    pub is_stopped: bool,
    /// The average speed in bytes per second, once it has been measured.
    pub rate: Option<f64>,
    /// The time since which the origin has owed the connection a response or more bytes.
    pub waiting_since: Option<Instant>,
    /// The last time that the connection stopped reading because the disk had not caught up.
    pub waited_for_disk: Option<Instant>,
    /// The time and the offset at which the current speed sample began.
    sample: Option<(Instant, u64)>,
}

/// A guard that lists a connection in [`Flows`] until it is dropped.
pub(super) struct ListedFlow {
    flows: Arc<Flows>,
    pub flow: Arc<Flow>,
}

impl Flows {
    /// Lists a new connection that will receive `range`.
    pub(super) fn add(self: &Arc<Self>, range: Range<u64>, progressed: &Arc<Notify>) -> ListedFlow {
        let state = FlowState {
            start: range.start,
            stored: range.start,
            received: range.start,
            end: range.end,
            limit: range.end,
            is_stopped: false,
            rate: None,
            waiting_since: None,
            waited_for_disk: None,
            sample: None,
        };
        let flow = Arc::new(Flow {
            state: Mutex::new(state),
            steered: Notify::new(),
            progressed: progressed.clone(),
        });
        self.0.lock().push(flow.clone());
        ListedFlow {
            flows: self.clone(),
            flow,
        }
    }

    /// Returns the connections that may still store some bytes of `range`, and their states.
    pub(super) fn touching(&self, range: &Range<u64>) -> Vec<(Arc<Flow>, FlowState)> {
        let with_state = |flow: &Arc<Flow>| {
            let state = flow.state();
            let touches = state.stored < range.end && range.start < state.end.max(state.received);
            touches.then(|| (flow.clone(), state))
        };
        self.0.lock().iter().filter_map(with_state).collect()
    }
}

impl Flow {
    pub(super) fn state(&self) -> FlowState {
        *self.state.lock()
    }

    /// Lets the connection read up to `limit`, and tells other transfers that they may count on it
    /// up to `end`.
    pub(super) fn steer(&self, limit: u64, end: u64) {
        let mut state = self.state.lock();
        state.end = end;
        if std::mem::replace(&mut state.limit, limit) != limit {
            self.steered.notify_one();
        }
    }

    /// Tells the connection to store what it has received and then to close.
    pub(super) fn stop(&self) {
        self.state.lock().is_stopped = true;
        self.steered.notify_one();
    }

    pub(super) fn note_waiting_for_origin(&self) {
        let mut state = self.state.lock();
        state.waiting_since.get_or_insert_with(Instant::now);
    }

    pub(super) fn note_waiting_for_disk(&self) {
        let mut state = self.state.lock();
        state.waiting_since = None;
        state.waited_for_disk = Some(Instant::now());
    }

    /// Records that the connection has reached its limit. The pause does not lower its speed.
    pub(super) fn note_paused(&self) {
        let mut state = self.state.lock();
        state.waiting_since = None;
        state.sample = None;
    }

    pub(super) fn note_received(&self, bytes: u64) {
        let now = Instant::now();
        let mut state = self.state.lock();
        state.received += bytes;
        state.waiting_since = None;
        let received = state.received;
        let (began, offset) = *state.sample.get_or_insert((now + WARM_UP, received));
        let took = now.saturating_duration_since(began);
        if took.is_zero() {
            state.sample = Some((began, received));
        } else if took >= SAMPLE {
            let rate = (received - offset) as f64 / took.as_secs_f64();
            let weight = took.div_duration_f64(took + MEMORY);
            state.rate = Some(state.rate.map_or(rate, |old| old + (rate - old) * weight));
            state.sample = Some((now, received));
        }
    }

    pub(super) fn note_stored(&self, end: u64) {
        self.state.lock().stored = end;
        self.progressed.notify_one();
    }
}

impl FlowState {
    /// Returns whether the origin has kept the connection waiting for longer than `patience`.
    pub fn is_stalled(&self, now: Instant, patience: Duration) -> bool {
        self.waiting_since
            .is_some_and(|since| now - since > patience)
    }
}

impl Drop for ListedFlow {
    fn drop(&mut self) {
        let mut flows = self.flows.0.lock();
        flows.retain(|other| !Arc::ptr_eq(other, &self.flow));
    }
}
