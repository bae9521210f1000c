//! One master or slave: its connections, its health and its figures.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use metrics::Counter;
use parking_lot::Mutex;

use super::dial::Dialer;
use super::health::Health;
use super::pool::Pool;
use super::{Fault, FaultKind, OriginResponse};
use crate::rules::{ConnectionSettings, OriginUrl};
use crate::telemetry::{Throttle, counter};

const RESULTS: [&str; 6] = ["2xx", "3xx", "4xx", "5xx", "timeout", "error"];

pub struct Endpoint {
    pub url: OriginUrl,
    pub(super) pool: Arc<Pool>,
    pub(super) health: Mutex<Health>,
    /// A moving average of the time to headers, in microseconds.
    latency: AtomicU64,
    results: [Counter; RESULTS.len()],
    complaints: Throttle,
}

impl Endpoint {
    pub(super) fn new(url: OriginUrl, connection_settings: ConnectionSettings) -> Arc<Self> {
        let name = url.to_string();
        let series = |result| {
            counter(
                "origin_requests_total",
                "Requests to origins.",
                &[("origin", &name), ("result", result)],
            )
        };
        Arc::new(Self {
            pool: Pool::new(Dialer::new(url.clone(), connection_settings, false)),
            health: Mutex::default(),
            latency: AtomicU64::new(0),
            results: RESULTS.map(series),
            complaints: Throttle::new(),
            url,
        })
    }

    pub fn is_up(&self) -> bool {
        self.health.lock().is_up()
    }

    /// `None` until it has answered once.
    pub fn latency(&self) -> Option<Duration> {
        Some(Duration::from_micros(self.latency.load(Relaxed))).filter(|latency| !latency.is_zero())
    }

    /// Takes note of how a request went. `ailing` says that its status is one to fail over on.
    pub(super) fn record(
        &self,
        result: &Result<OriginResponse, Fault>,
        ailing: bool,
        took: Duration,
    ) {
        if result
            .as_ref()
            .is_err_and(|fault| fault.kind == FaultKind::Upload)
        {
            return;
        }
        let (position, failure) = match result {
            Ok(reply) => {
                let (took, before) = (took.as_micros() as u64, self.latency.load(Relaxed));
                self.latency.store(
                    if before == 0 {
                        took
                    } else {
                        (before * 7 + took) / 8
                    }
                    .max(1),
                    Relaxed,
                );
                let class = usize::from(reply.status.as_u16() / 100).clamp(2, 5);
                (
                    class - 2,
                    ailing.then(|| format!("it answers {}", reply.status)),
                )
            }
            Err(fault) => (
                if fault.kind == FaultKind::Timeout {
                    4
                } else {
                    5
                },
                Some(fault.to_string()),
            ),
        };
        self.results[position].increment(1);
        let Some(failure) = failure else {
            if self.health.lock().succeeded() {
                tracing::info!("origin {} is back", self.url);
            }
            return;
        };
        if result.as_ref().err().is_none_or(Fault::is_origins)
            && self.health.lock().failed(Instant::now())
        {
            tracing::warn!(
                "origin {} is left out until it recovers: {failure}",
                self.url
            );
        } else {
            self.complain(failure);
        }
    }

    pub(super) fn complain(&self, failure: impl std::fmt::Display) {
        if self.complaints.allows() {
            tracing::warn!("origin {} failed: {failure}", self.url);
        }
    }
}
