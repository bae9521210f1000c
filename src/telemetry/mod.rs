//! Metrics, the access log, and the process's own log.

mod access_log;
mod histogram;
mod meter;
mod outcome;
mod process;
mod registry;
mod scrape;
mod traffic;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use access_log::{AccessLog, Destination, Line};
use histogram::Histogram;
pub use meter::Meter;
pub use outcome::{Forward, Outcome, Tier};
pub use registry::{METRICS, counter, scrape};
pub use scrape::Scrape;
pub use traffic::{History, Traffic};

/// Sends the process's log to standard error, at the level of `BACKSOURCE_LOG`.
pub fn start_logging() {
    let level = std::env::var("BACKSOURCE_LOG")
        .ok()
        .and_then(|name| name.parse().ok())
        .unwrap_or(tracing::Level::INFO);
    let logger = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_writer(std::io::stderr);
    // Its own complaint about a closed standard error would panic.
    let _ = logger.log_internal_errors(false).try_init();
}

/// Lets a recurring message through once in ten seconds.
pub struct Throttle(AtomicU64);

impl Throttle {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn allows(&self) -> bool {
        let now = crate::clock::now();
        self.0
            .fetch_update(Relaxed, Relaxed, |last| {
                (now.abs_diff(last) >= 10_000).then_some(now)
            })
            .is_ok()
    }
}
