//! The connection pool of one site (a scheme, host and port).
//!
//! A request first takes a permit, which enforces `maxConnections`. It then reuses an idle
//! connection or opens one. The permit and the connection travel with the response in a `Lease`,
//! and are released when the body ends or is dropped. A background task closes connections that are
//! old or no longer needed.
//!
//! A request is retried when a reused connection fails, and once with larger limits when the
//! response head is too large. A request with a body or an unsafe method is retried only if none of
//! it was sent. One site may use at most three quarters of the file descriptors for origins.

mod priority;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once, Weak};
use std::time::{Duration, Instant};

use http::{HeaderMap, Response, header};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tracing::Level;

use super::connection::{Connection, ExchangeError, ExpectedHead};
use super::dial::Dialer;
use super::idle::{IdleConnections, Lease, Repeat};
use super::{Fault, FaultKind, OriginRequest, OriginResponse, Priority, SiteLoad};
use crate::budgets::{BUDGET_TIMEOUT, Budget, DESCRIPTORS};
use crate::http_util::{Body, fields};
use crate::parsing::show_duration;

/// The connection pool of one site, which also limits the number of concurrent requests to it.
pub struct Pool {
    dialer: Dialer,
    permits: Arc<Semaphore>,
    /// The maximum number of concurrent requests, which is the total number of permits.
    max_requests: usize,
    buffers: Arc<Budget>,
    idle: Arc<IdleConnections>,
    load: Arc<SiteLoad>,
    reaper: Once,
}

/// The state of a request that is waiting for its response headers.
#[derive(Default)]
struct Waiting {
    /// Whether the request has opened a connection, which the origin may not have accepted yet.
    is_on_new_connection: AtomicBool,
    /// The last time that other connections were closed for the request.
    made_way: Mutex<Option<Instant>>,
}

impl Pool {
    pub fn new(dialer: Dialer, buffers: Arc<Budget>) -> Arc<Self> {
        // One site must leave descriptors for the others.
        let by_descriptors = (DESCRIPTORS.origins.limit() / 4 * 3).max(1) as usize;
        let max_requests = dialer.settings.max_connections.min(by_descriptors);
        Arc::new(Self {
            permits: Arc::new(Semaphore::new(max_requests)),
            max_requests,
            buffers,
            idle: IdleConnections::new(dialer.settings.max_connection_age),
            load: Arc::default(),
            reaper: Once::new(),
            dialer,
        })
    }

    /// Sends `request` to `path` on a pooled or new connection. `body` is consumed only once
    /// sending starts. A request with a body or an unsafe method is never sent twice.
    pub async fn send(
        &self,
        request: &OriginRequest,
        path: &str,
        body: &mut Body,
    ) -> Result<OriginResponse, Fault> {
        let started = tracing::enabled!(Level::DEBUG).then(Instant::now);
        let result = self.send_by_priority(request, path, body).await;
        if let Some(started) = started {
            tracing::debug!(
                method = %request.method,
                origin = %self.dialer.site,
                // The query is left out, because it can hold a signature.
                path = ?path.split('?').next().unwrap_or_default(),
                range = fields::text(&request.headers, header::RANGE),
                status = result.as_ref().ok().map(|response| response.status.as_u16()),
                error = result.as_ref().err().map(ToString::to_string),
                took = ?started.elapsed(),
                "origin attempt"
            );
        }
        result
    }

    async fn exchange(
        &self,
        request: &OriginRequest,
        path: &str,
        body: &mut Body,
        waiting: &Waiting,
    ) -> Result<OriginResponse, Fault> {
        let max_wait = self.dialer.settings.first_byte_timeout;
        let permit = self.permit(max_wait).await?;
        let repeat = if request.method.is_safe() && matches!(body, Body::Empty) {
            Repeat::Allowed
        } else {
            Repeat::Never
        };
        let started = Instant::now();
        let mut pooled = self.reuse(repeat, request.priority).await;
        let mut expected = match repeat {
            Repeat::Allowed => ExpectedHead::Usual,
            Repeat::Never => ExpectedHead::ManyLines,
        };
        loop {
            let reused = pooled.is_some();
            waiting.is_on_new_connection.store(!reused, Relaxed);
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                None => Box::pin(self.connect(expected)).await?,
            };
            let head = connection.head(&self.dialer.site, request, path)?;
            let message = head.map(|()| std::mem::take(body));
            let mut failure = match connection.exchange(message, max_wait).await {
                Ok(response) => {
                    let served = 1 + self.idle.leased() + self.idle.unused();
                    self.load.note_response(started.elapsed(), served);
                    return self.accept(response, connection, permit);
                }
                Err(ExchangeError::TimedOut) => {
                    // Remove an unresponsive HTTP/2 connection, so that later requests do not use
                    // it.
                    self.idle.forget(&connection);
                    let detail = format!("no answer within {}", show_duration(max_wait));
                    return Err(Fault::new(FaultKind::Timeout, detail)
                        .with_remedy("if it is merely slow, raise origin.firstByteTimeout")
                        .after_sending());
                }
                Err(ExchangeError::Http(failure)) => failure,
            };
            let unsent = failure.take_message();
            let sent = unsent.is_none();
            if let Some(message) = unsent {
                *body = message.into_body();
            }
            let error = failure.into_error();
            if error.is_user() {
                let fault = Fault::unreachable("sending the body", &error).after_sending();
                return Err(Fault {
                    kind: FaultKind::Upload,
                    ..fault
                });
            }
            if error.is_parse_too_large()
                && repeat == Repeat::Allowed
                && expected == ExpectedHead::Usual
            {
                expected = ExpectedHead::Long;
                continue;
            }
            // Retry if a reused connection fails. The origin may close an idle connection just as
            // we reuse it, and unparsable bytes may be left over from its previous response, for
            // example to a HEAD.
            let may_retry = !sent || repeat == Repeat::Allowed;
            if !(reused && may_retry) {
                return Err(Fault {
                    sent,
                    ..Fault::unreachable("reading the response", &error)
                });
            }
        }
    }

    pub async fn is_public(&self) -> bool {
        self.dialer.is_public().await
    }

    pub fn requests_in_flight(&self) -> usize {
        self.max_requests - self.permits.available_permits()
    }

    pub fn is_half_used(&self) -> bool {
        self.requests_in_flight() * 2 >= self.max_requests
    }

    pub fn is_saturated(&self) -> bool {
        self.permits.available_permits() == 0
    }

    async fn permit(&self, max_wait: Duration) -> Result<OwnedSemaphorePermit, Fault> {
        match timeout(max_wait, self.permits.clone().acquire_owned()).await {
            Ok(Ok(permit)) => Ok(permit),
            _ if self.max_requests < self.dialer.settings.max_connections => {
                Err(Fault::out_of_descriptors())
            }
            _ => Err(
                Fault::new(FaultKind::Busy, "origin.maxConnections are all in use")
                    .with_remedy("raise that limit if the origin can handle more"),
            ),
        }
    }

    fn accept(
        &self,
        response: Response<Incoming>,
        connection: Connection,
        permit: OwnedSemaphorePermit,
    ) -> Result<OriginResponse, Fault> {
        // hyper decodes only `chunked`. With any other transfer coding, clients would mistake the
        // encoded bytes for the object.
        if has_unsupported_transfer_coding(response.headers()) {
            let fault = Fault::new(
                FaultKind::Unreachable,
                "a Transfer-Encoding other than chunked",
            );
            return Err(fault.after_sending());
        }
        let lease = Lease {
            idle: self.idle.clone(),
            load: self.load.clone(),
            connection,
            idle_timeout: self.dialer.settings.idle_timeout,
            _permit: permit,
        };
        Ok(OriginResponse::new(response, lease))
    }

    async fn reuse(&self, repeat: Repeat, priority: Priority) -> Option<Connection> {
        loop {
            let mut connection = self.idle.take(repeat, priority)?;
            if connection.becomes_ready().await {
                return Some(connection);
            }
        }
    }

    async fn connect(&self, head: ExpectedHead) -> Result<Connection, Fault> {
        let descriptor = DESCRIPTORS
            .origins
            .wait(1, BUDGET_TIMEOUT)
            .await
            .ok_or_else(Fault::out_of_descriptors)?;
        let max_wait = self.dialer.settings.connect_timeout;
        let Ok(dialed) = timeout(max_wait, self.dialer.dial()).await else {
            let detail = format!("no connection within {}", show_duration(max_wait));
            let remedy =
                "check for a firewall on the way to the origin, or raise origin.connectTimeout";
            return Err(Fault::new(FaultKind::Timeout, detail).with_remedy(remedy));
        };
        let connection = Connection::handshake(dialed?, descriptor, &self.buffers, head)
            .await
            .map_err(|error| Fault::unreachable("starting HTTP", &error))?;
        self.reaper.call_once(|| {
            tokio::spawn(reap(Arc::downgrade(&self.idle)));
        });
        if let Some(shared) = connection.share() {
            self.idle.share(shared);
        }
        Ok(connection)
    }
}

/// Returns whether `Transfer-Encoding` lists a coding that hyper does not decode, which is any but
/// a final `chunked`. Unknown names are ignored, as in curl.
fn has_unsupported_transfer_coding(headers: &HeaderMap) -> bool {
    const CODINGS: [&str; 8] = [
        "chunked",
        "gzip",
        "x-gzip",
        "deflate",
        "compress",
        "x-compress",
        "br",
        "zstd",
    ];
    let lines = headers.get_all(header::TRANSFER_ENCODING).iter();
    let mut left: Vec<_> = lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .collect();
    left.pop_if(|last| last.eq_ignore_ascii_case(b"chunked"));
    left.iter().any(|coding| {
        CODINGS
            .iter()
            .any(|name| coding.eq_ignore_ascii_case(name.as_bytes()))
    })
}

async fn reap(idle: Weak<IdleConnections>) {
    loop {
        let _ = timeout(
            Duration::from_secs(1),
            DESCRIPTORS.origins.wait_for_waiter(),
        )
        .await;
        let Some(idle) = idle.upgrade() else { return };
        idle.close_unneeded();
    }
}
