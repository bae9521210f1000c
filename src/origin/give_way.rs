//! Makes the connections that no client depends on give way to requests that a client is waiting
//! for.
//!
//! Parallel downloads and read-ahead open connections that a client would not have opened itself.
//! An origin that limits connections may then refuse or queue the next request of a client. Each
//! such connection therefore holds an [`Expendable`] handle, and closes when the handle tells it
//! to. The pool closes them when a client's request is refused or waits unusually long. After
//! that, it sends no optional request to the site for a while.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::watch;

/// How long after an expendable connection has closed it may still be the cause of a refusal. The
/// origin may not have noticed the close yet, or may limit the requests in each second.
const AFTERMATH: Duration = Duration::from_secs(1);

/// How long after its last request or bytes a client still counts as using the site.
const DEMAND_MEMORY: Duration = Duration::from_millis(300);
/// How long an optional request may count against a quota, and a refusal of one is remembered.
const QUOTA_MEMORY: Duration = Duration::from_secs(60);

/// The reason why a connection is open although no client depends on it.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// The connection is an extra one for a parallel download, or it is reading ahead.
    Speedup,
    /// The connection is finishing an object for the cache after its clients have left. Closing it
    /// may lose the bytes that have arrived, so it gives way later than the other kind.
    Unattended,
}

/// One site's expendable connections, and what has been observed of its speed and its limits.
#[derive(Default)]
pub struct SiteLoad {
    /// The signal to close for each [`Purpose`]. Every expendable connection has a receiver.
    close: [watch::Sender<()>; 2],
    last_closed: LastTime,
    /// The last time that a client's request was sent, or that bytes arrived for a client.
    last_demand: LastTime,
    last_optional_served: LastTime,
    last_optional_forbidden: LastTime,
    optional_paused_until: Mutex<Option<Instant>>,
    /// The moving average of the time to response headers, in microseconds.
    latency: AtomicU64,
    /// The largest number of connections that the site has served at the same time.
    proven_connections: AtomicUsize,
}

/// The time at which an event last happened, if it has.
#[derive(Default)]
struct LastTime(Mutex<Option<Instant>>);

impl LastTime {
    fn note(&self) {
        *self.0.lock() = Some(Instant::now());
    }

    fn is_within(&self, period: Duration) -> bool {
        self.0.lock().is_some_and(|at| at.elapsed() < period)
    }
}

/// A handle that marks one connection as expendable until it is dropped.
pub struct Expendable {
    site: Arc<SiteLoad>,
    close: watch::Receiver<()>,
}

impl SiteLoad {
    /// Marks one connection to this site as expendable.
    pub fn expendable(self: &Arc<Self>, purpose: Purpose) -> Expendable {
        Expendable {
            site: self.clone(),
            close: self.close[purpose as usize].subscribe(),
        }
    }

    /// Records that a connection is being closed before the end of its response. The site may still
    /// count it against a limit for a moment.
    pub fn note_early_close(&self) {
        self.last_closed.note();
    }

    /// Records that a client is waiting for something from this site.
    pub fn note_demand(&self) {
        self.last_demand.note();
    }

    /// Returns whether a client may need the bandwidth that an unattended download would use.
    pub fn is_in_demand(&self) -> bool {
        self.last_demand.is_within(DEMAND_MEMORY)
    }

    pub(super) fn note_optional_response(&self, status: StatusCode) {
        if status.is_success() {
            self.last_optional_served.note();
        } else if status == StatusCode::FORBIDDEN {
            self.last_optional_forbidden.note();
        }
    }

    /// Returns whether optional requests may have used up a quota of the site.
    pub(super) fn has_served_optional(&self) -> bool {
        self.last_optional_served.is_within(QUOTA_MEMORY)
    }

    /// Returns whether the site seems to enforce its limit on connections with a 403.
    pub(super) fn has_forbidden_optional(&self) -> bool {
        self.last_optional_forbidden.is_within(QUOTA_MEMORY)
    }

    /// Returns the site's average time to response headers.
    pub fn latency(&self) -> Duration {
        Duration::from_micros(self.latency.load(Relaxed))
    }

    /// Records a response whose headers arrived after `took`, while the site was serving
    /// `connections` connections.
    pub(super) fn note_response(&self, took: Duration, connections: usize) {
        let average = match self.latency() {
            Duration::ZERO => took,
            before => (before * 7 + took) / 8,
        };
        self.latency.store(average.as_micros() as u64, Relaxed);
        self.proven_connections.fetch_max(connections, Relaxed);
    }

    /// Returns whether the site has ever served this many connections at the same time.
    pub(super) fn has_served(&self, connections: usize) -> bool {
        connections <= self.proven_connections.load(Relaxed)
    }

    /// Tells the expendable connections with this purpose to close. Returns whether there were any.
    pub(super) fn close(&self, purpose: Purpose) -> bool {
        self.close[purpose as usize].send(()).is_ok()
    }

    /// Returns whether an expendable connection has been open at some time since shortly before
    /// `start`.
    pub(super) fn had_expendable_since(&self, start: Instant) -> bool {
        self.close.iter().any(|close| !close.is_closed())
            || self.last_closed.is_within(start.elapsed() + AFTERMATH)
    }

    /// Stops optional requests to the site for the time `pause`.
    pub(super) fn pause_optional(&self, pause: Duration) {
        let mut until = self.optional_paused_until.lock();
        *until = until.max(Some(Instant::now() + pause));
    }

    pub(super) fn accepts_optional(&self) -> bool {
        let until = *self.optional_paused_until.lock();
        until.is_none_or(|until| until <= Instant::now())
    }
}

impl Expendable {
    /// Waits until the connection has to close because a client's request needs its place.
    pub async fn must_close(&mut self) {
        // The sender lives as long as `self.site`, so this cannot fail.
        let _ = self.close.changed().await;
    }
}

impl Drop for Expendable {
    fn drop(&mut self) {
        self.site.note_early_close();
    }
}
