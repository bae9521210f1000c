//! Stores a site's reusable connections, and leases them to requests.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use super::connection::{Connection, ExpectedHead};
use super::{Priority, SiteLoad};
use crate::budgets::DESCRIPTORS;

/// The longest idle time after which a connection is reused for a request that cannot be retried.
/// After longer, the origin may be about to close it.
const SURELY_OPEN: Duration = Duration::from_millis(500);
/// The idle time after which a connection is closed, if the pool has more than `IDLE_AFTER_BURST`
/// connections.
const BURST_OVER: Duration = Duration::from_secs(4);
const IDLE_AFTER_BURST: usize = 8;

/// Whether a request may be sent again if its connection closes before the response.
#[derive(Clone, Copy, PartialEq)]
pub enum Repeat {
    Allowed,
    Never,
}

/// The open connections to one site that are available for reuse.
pub struct IdleConnections {
    /// The pooled connections, with the most recently added last. An HTTP/2 connection stays in the
    /// list while it is in use.
    connections: Mutex<Vec<Connection>>,
    max_age: Duration,
}

/// A request's use of a pooled connection and of a concurrency permit, until the response body
/// ends.
pub struct Lease {
    pub idle: Arc<IdleConnections>,
    pub load: Arc<SiteLoad>,
    pub connection: Connection,
    /// The longest wait allowed between two chunks of the response body.
    pub idle_timeout: Duration,
    pub _permit: OwnedSemaphorePermit,
}

impl IdleConnections {
    pub fn new(max_age: Duration) -> Arc<Self> {
        Arc::new(Self {
            connections: Mutex::default(),
            max_age,
        })
    }

    fn is_usable(&self, connection: &Connection, now: Instant) -> bool {
        !connection.is_closed() && now - connection.opened < self.max_age
    }

    pub fn take(&self, repeat: Repeat, priority: Priority) -> Option<Connection> {
        let now = Instant::now();
        let mut idle = self.connections.lock();
        while idle
            .pop_if(|connection| !self.is_usable(connection, now))
            .is_some()
        {}
        // Use the first HTTP/2 connection with a free stream, so that the others become idle after
        // a burst.
        let has_space = |connection: &&Connection| {
            connection.has_free_stream()
                && (priority == Priority::Required || connection.is_idle())
                && self.is_usable(connection, now)
        };
        if let Some(shared) = idle.iter().find(has_space) {
            return shared.share();
        }
        let is_safe = |connection: &Connection| {
            now - connection.last_used < SURELY_OPEN && connection.head != ExpectedHead::Usual
        };
        let suits = |connection: &Connection| {
            !connection.is_shared()
                && self.is_usable(connection, now)
                && (repeat == Repeat::Allowed || is_safe(connection))
        };
        // Prefer a connection whose task runs on this worker, to avoid waking another thread.
        let here = thread::current().id();
        let local = idle
            .iter()
            .rposition(|connection| connection.thread == here && suits(connection));
        let Some(position) = local.or_else(|| idle.iter().rposition(suits)) else {
            // The caller will open a new connection, so close the oldest idle one.
            drop(idle);
            self.close_oldest_unused();
            return None;
        };
        Some(idle.remove(position))
    }

    /// Returns the number of responses whose bodies are still being read. Each has a [`Lease`].
    pub fn leased(self: &Arc<Self>) -> usize {
        Arc::strong_count(self) - 1
    }

    /// Returns the number of HTTP/1 connections that are open and have no request.
    pub fn unused(&self) -> usize {
        let connections = self.connections.lock();
        connections.iter().filter(|it| is_unused(it)).count()
    }

    /// Closes the HTTP/1 connection that has been idle longest. Returns whether there was one.
    pub fn close_oldest_unused(&self) -> bool {
        let mut connections = self.connections.lock();
        let oldest = connections.iter().position(is_unused);
        oldest.map(|oldest| connections.remove(oldest)).is_some()
    }

    /// Adds a handle to an HTTP/2 connection to the pool, so that other requests can use it.
    pub fn share(&self, connection: Connection) {
        self.connections.lock().push(connection);
    }

    pub fn forget(&self, connection: &Connection) {
        self.connections
            .lock()
            .retain(|idle| idle.opened != connection.opened);
    }

    /// Closes connections that are too old or left over from a burst. Closes every idle connection
    /// if another request is waiting for a file descriptor.
    pub fn close_unneeded(&self) {
        let now = Instant::now();
        let is_short = DESCRIPTORS.origins.has_waiters();
        let mut connections = self.connections.lock();
        let mut surplus = connections.len().saturating_sub(IDLE_AFTER_BURST);
        connections.retain(|connection| {
            let is_surplus = surplus > 0 && now - connection.last_used > BURST_OVER;
            let is_needless = connection.is_idle() && (is_short || is_surplus);
            surplus = surplus.saturating_sub(is_needless.into());
            !is_needless && self.is_usable(connection, now)
        });
    }
}

fn is_unused(connection: &Connection) -> bool {
    !connection.is_shared() && !connection.is_closed()
}

impl Lease {
    /// Returns the connection to the pool for reuse. Call it only after the response body has been
    /// read to its end.
    pub fn give_back(mut self) {
        if !self.connection.is_shared() && !DESCRIPTORS.origins.has_waiters() {
            self.connection.last_used = Instant::now();
            self.idle.connections.lock().push(self.connection);
        }
    }
}
