//! Connection timeouts. A connection only notes what it is doing, and one sweep over all of them
//! does the timing, so a request costs neither a timer nor a look at the clock.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use super::port::Port;
use crate::bucket::Node;
use crate::telemetry::METRICS;

const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
/// A connection that has been quiet for less may have a request on its way.
const SURELY_IDLE: Duration = Duration::from_millis(500);

/// What one connection is doing.
#[derive(Default)]
pub struct Activity {
    pub requests: AtomicU32,
    /// Requests whose responses have not ended.
    pub open: AtomicU32,
    /// Those of them that wait for us or an origin, rather than for the client.
    pub working: AtomicU32,
    pub writes: AtomicU32,
    /// Bytes written, but for writes so short that they may be mere answers to pings.
    pub payload: AtomicU64,
    /// The socket takes no more.
    pub blocked: AtomicBool,
    /// Part of a request's head has come.
    pub in_head: AtomicBool,
    /// It is HTTP/2, where bytes between requests are not the start of a head.
    pub framed: AtomicBool,
    /// A response may hold views of files.
    pub views: AtomicBool,
    /// The connection is shut down as soon as the response has been written.
    pub ending: AtomicBool,
    /// Only a reset can tell this client that a body is incomplete.
    pub reset: AtomicBool,
    ruling: AtomicU8,
    pub waker: AtomicWaker,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ruling {
    Carry,
    /// Close after the current response.
    Drain,
    Close,
    HeadTooSlow,
}

impl Activity {
    pub fn ruling(&self) -> Ruling {
        [
            Ruling::Carry,
            Ruling::Drain,
            Ruling::Close,
            Ruling::HeadTooSlow,
        ][usize::from(self.ruling.load(Relaxed) & 3)]
    }

    /// Notes the size of a body that is about to be sent, if known. Small ones are never views.
    pub fn expect_views(&self, size: Option<u64>) {
        if size.is_none_or(|size| size >= crate::store::WORTH_PAGING) {
            self.views.store(true, Relaxed);
        }
    }

    /// Returns whether that is news.
    fn rule(&self, ruling: Ruling) -> bool {
        let news = self.ruling.fetch_max(ruling as u8, Relaxed) < ruling as u8;
        if news {
            self.waker.wake();
        }
        news
    }

    /// With a number that changes whenever the stage makes progress.
    fn stage(&self) -> (Stage, u32) {
        let requests = self.requests.load(Relaxed);
        let writes = self.writes.load(Relaxed);
        let stage = if self.blocked.load(Relaxed) {
            Stage::Sending
        } else if self.working.load(Relaxed) > 0 {
            Stage::Working
        } else if self.open.load(Relaxed) > 0 {
            Stage::Sending
        } else if requests == 0 || (self.in_head.load(Relaxed) && !self.framed.load(Relaxed)) {
            return (Stage::Head, requests);
        } else {
            Stage::Idle
        };
        (stage, requests.wrapping_add(writes))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Head,
    Working,
    Sending,
    Idle,
}

struct Record {
    activity: Arc<Activity>,
    admin: bool,
    seen: (Stage, u32),
    since: Instant,
}

pub struct Watchdog {
    node: Arc<Node>,
    /// By the address of their activity.
    records: Mutex<HashMap<usize, Record>>,
    admin_connections: AtomicUsize,
}

/// Keeps a connection counted and watched.
pub struct Watched {
    watchdog: Arc<Watchdog>,
    pub activity: Arc<Activity>,
    admin: bool,
}

impl Watchdog {
    pub fn start(node: Arc<Node>) -> Arc<Self> {
        let watchdog = Arc::new(Self {
            node,
            records: Mutex::default(),
            admin_connections: AtomicUsize::new(0),
        });
        let sweeper = watchdog.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_INTERVAL).await;
                sweeper.sweep();
            }
        });
        watchdog
    }

    fn count(&self, admin: bool) -> &AtomicUsize {
        if admin {
            &self.admin_connections
        } else {
            &self.node.connections
        }
    }

    pub fn admin_connections(&self) -> usize {
        self.admin_connections.load(Relaxed)
    }

    pub fn watch(self: &Arc<Self>, port: Port) -> Watched {
        let activity = Arc::new(Activity::default());
        let admin = port == Port::Admin;
        let record = Record {
            activity: activity.clone(),
            admin,
            seen: (Stage::Head, 0),
            since: Instant::now(),
        };
        self.records
            .lock()
            .insert(Arc::as_ptr(&activity).addr(), record);
        self.count(admin).fetch_add(1, Relaxed);
        Watched {
            watchdog: self.clone(),
            activity,
            admin,
        }
    }

    pub fn sweep(&self) {
        let now = Instant::now();
        let snapshot = self.node.snapshot.load();
        let draining = self.node.draining.load(Relaxed);
        let limits = &snapshot.config.limits;
        for record in self.records.lock().values_mut() {
            let stage = record.activity.stage();
            if std::mem::replace(&mut record.seen, stage) != stage {
                record.since = now;
            }
            let quiet = now - record.since;
            let ruling = match stage.0 {
                Stage::Head if quiet >= limits.head_timeout => Ruling::HeadTooSlow,
                Stage::Sending if quiet >= limits.send_timeout => Ruling::Close,
                Stage::Idle if quiet >= limits.keep_alive_timeout => Ruling::Close,
                _ if !draining || record.admin => continue,
                Stage::Head if quiet < SURELY_IDLE => continue,
                Stage::Head => Ruling::Close,
                _ => Ruling::Drain,
            };
            if record.activity.rule(ruling) && !draining {
                METRICS.timed_out_connections.increment(1);
            }
        }
    }

    /// Closes the connection that has gone longest without a whole request. Returns whether there
    /// was one.
    pub fn shed(&self, port: Port) -> bool {
        let records = self.records.lock();
        let idle = records.values().filter(|record| {
            let waits = matches!(record.seen.0, Stage::Head | Stage::Idle)
                && record.activity.ruling() == Ruling::Carry;
            waits && record.admin == (port == Port::Admin) && record.activity.stage() == record.seen
        });
        let longest = idle
            .min_by_key(|record| record.since)
            .filter(|record| record.since.elapsed() >= SURELY_IDLE);
        let Some(longest) = longest else { return false };
        METRICS.shed_connections.increment(1);
        longest.activity.rule(Ruling::Close)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.watchdog
            .records
            .lock()
            .remove(&Arc::as_ptr(&self.activity).addr());
        self.watchdog.count(self.admin).fetch_sub(1, Relaxed);
    }
}
