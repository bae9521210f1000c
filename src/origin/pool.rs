//! The connections to one site, and one exchange over them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use http::{Request, Response, header};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::client::legacy::connect::Connection as _;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::dial::{Dialer, Route};
use super::{Fault, FaultKind, OriginRequest, OriginResponse};
use crate::document::show_duration;
use crate::protocol::{Body, fields};

/// hyper's read buffer, and so the most that a chunk pins and the longest head that an origin may send.
const READ_BUFFER: usize = 256 << 10;
const H2_STREAM_WINDOW: u32 = 2 << 20;
/// A request that cannot be repeated avoids a connection that the origin may be about to close.
const SURELY_OPEN: Duration = Duration::from_millis(500);

pub struct Pool {
    pub dialer: Dialer,
    permits: Arc<Semaphore>,
    /// HTTP/1 connections that are free, the latest last. An HTTP/2 one stays here while it is shared.
    idle: Mutex<Vec<Connection>>,
    reaping: AtomicBool,
}

struct Connection {
    sender: Sender,
    route: Route,
    opened: Instant,
    last_used: Instant,
    /// Where its task runs.
    thread: ThreadId,
}

enum Sender {
    One(http1::SendRequest<Body>),
    Two(http2::SendRequest<Body>),
}

/// The use of a connection, until the answer's body has ended.
pub struct Lease {
    pool: Arc<Pool>,
    connection: Connection,
    _permit: OwnedSemaphorePermit,
}

impl Pool {
    pub fn new(dialer: Dialer) -> Arc<Self> {
        let permits = Arc::new(Semaphore::new(dialer.connection_settings.max_connections));
        Arc::new(Self {
            dialer,
            permits,
            idle: Mutex::default(),
            reaping: AtomicBool::new(false),
        })
    }

    /// Sends `request` to `path`. `body` is taken only once it starts to leave; a request that has one, or
    /// is not safe, is never sent twice.
    pub async fn send(
        self: &Arc<Self>,
        request: &OriginRequest,
        path: &str,
        body: &mut Body,
    ) -> Result<OriginResponse, Fault> {
        let patience = self.dialer.connection_settings.first_byte_timeout;
        let busy = || Fault::new(FaultKind::Busy, "origin.maxConnections are all in use");
        let permit = timeout(patience, self.permits.clone().acquire_owned())
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or_else(busy)?;
        let repeatable = request.method.is_safe() && matches!(body, Body::Empty);
        let mut pooled = self.reuse(repeatable).await;
        loop {
            let reused = pooled.is_some();
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                None => Box::pin(self.connect()).await?,
            };
            let message = self
                .message(request, path, &connection)?
                .map(|()| std::mem::take(body));
            let Some(result) = connection.exchange(message, patience).await else {
                // A shared connection that has gone silent must not take the next request too.
                self.idle
                    .lock()
                    .retain(|idle| idle.opened != connection.opened);
                let detail = format!("no answer within {}", show_duration(patience));
                return Err(Fault::new(FaultKind::Timeout, detail).after_sending());
            };
            let mut error = match result {
                // hyper undoes `chunked` alone, and clients would take the still compressed bytes for the object.
                Ok(response) if is_transfer_compressed(&response) => {
                    return Err(Fault::new(
                        FaultKind::Unreachable,
                        "a compressing Transfer-Encoding",
                    )
                    .after_sending());
                }
                Ok(response) => {
                    let public = connection.route.public;
                    return Ok(OriginResponse::new(
                        response,
                        Lease {
                            pool: self.clone(),
                            connection,
                            _permit: permit,
                        },
                        public,
                    ));
                }
                Err(error) => error,
            };
            let unsent = error
                .take_message()
                .map(|message| *body = message.into_body())
                .is_some();
            let error = error.into_error();
            if error.is_user() {
                return Err(Fault {
                    kind: FaultKind::Upload,
                    sent: true,
                    ..Fault::unreachable("sending the body", &error)
                });
            }
            // Closing an idle connection just as we reuse it is the origin's right, not a failure.
            if !(reused && (unsent || (repeatable && !error.is_parse()))) {
                return Err(Fault {
                    sent: !unsent,
                    ..Fault::unreachable("reading the answer", &error)
                });
            }
        }
    }

    fn message(
        &self,
        request: &OriginRequest,
        path: &str,
        connection: &Connection,
    ) -> Result<Request<()>, Fault> {
        let site = &self.dialer.site;
        let mut headers = request.headers.clone();
        let uri = match (&connection.sender, &connection.route.proxied) {
            (Sender::Two(_), _) => {
                let host = headers.remove(header::HOST);
                let host = host
                    .as_ref()
                    .and_then(|host| host.to_str().ok())
                    .unwrap_or(site.authority.as_str());
                format!("{}://{host}{path}", site.scheme).parse()
            }
            (Sender::One(_), proxied) => {
                headers
                    .entry(header::HOST)
                    .or_insert_with(|| fields::value(site.authority.to_string()));
                headers.extend(
                    proxied
                        .clone()
                        .flatten()
                        .map(|secret| (header::PROXY_AUTHORIZATION, secret)),
                );
                if proxied.is_some() {
                    format!("{}{path}", site.site()).parse()
                } else {
                    path.parse()
                }
            }
        };
        let mut message = Request::new(());
        *message.uri_mut() = uri.map_err(|error| {
            Fault::new(FaultKind::Redirect, format!("not a usable URL: {error}"))
        })?;
        *message.method_mut() = request.method.clone();
        *message.headers_mut() = headers;
        Ok(message)
    }

    async fn reuse(&self, repeatable: bool) -> Option<Connection> {
        loop {
            let mut connection = self.take_idle(repeatable)?;
            let Sender::One(sender) = &mut connection.sender else {
                return Some(connection);
            };
            // Its task may still be winding up the last exchange, or sending a body that was answered early.
            if sender.is_ready()
                || matches!(
                    timeout(Duration::from_millis(50), sender.ready()).await,
                    Ok(Ok(()))
                )
            {
                return Some(connection);
            }
        }
    }

    fn take_idle(&self, repeatable: bool) -> Option<Connection> {
        let (now, here) = (Instant::now(), thread::current().id());
        let mut idle = self.idle.lock();
        while idle
            .pop_if(|connection| !self.is_usable(connection, now))
            .is_some()
        {}
        let latest = idle.last()?;
        if let Sender::Two(sender) = &latest.sender {
            return Some(Connection {
                sender: Sender::Two(sender.clone()),
                route: latest.route.clone(),
                ..*latest
            });
        }
        let suits = |c: &Connection| {
            self.is_usable(c, now) && (repeatable || now - c.last_used < SURELY_OPEN)
        };
        // One whose task is on this worker saves waking another.
        match idle
            .iter()
            .rposition(|c| c.thread == here && suits(c))
            .or_else(|| idle.iter().rposition(suits))
        {
            Some(position) => Some(idle.remove(position)),
            // The caller opens a new one, in place of the oldest.
            None => (idle.remove(0), None).1,
        }
    }

    fn is_usable(&self, connection: &Connection, now: Instant) -> bool {
        let closed = match &connection.sender {
            Sender::One(sender) => sender.is_closed(),
            Sender::Two(sender) => sender.is_closed(),
        };
        !closed && now - connection.opened < self.dialer.connection_settings.max_connection_age
    }

    async fn connect(self: &Arc<Self>) -> Result<Connection, Fault> {
        let patience = self.dialer.connection_settings.connect_timeout;
        let late = |_| {
            Fault::new(
                FaultKind::Timeout,
                format!("no connection within {}", show_duration(patience)),
            )
        };
        let dialed = timeout(patience, self.dialer.dial())
            .await
            .map_err(late)??;
        let failed = |error| Fault::unreachable("starting HTTP", &error);
        let (opened, thread, route) = (Instant::now(), thread::current().id(), dialed.route);
        let connection = |sender| Connection {
            sender,
            route: route.clone(),
            opened,
            last_used: opened,
            thread,
        };
        if !self.reaping.swap(true, Relaxed) {
            tokio::spawn(reap(Arc::downgrade(self)));
        }
        if !dialed.stream.connected().is_negotiated_h2() {
            let handshake = http1::Builder::new()
                .max_buf_size(READ_BUFFER)
                .max_headers(256)
                .handshake(dialed.stream);
            let (sender, task) = handshake.await.map_err(failed)?;
            tokio::spawn(task);
            return Ok(connection(Sender::One(sender)));
        }
        // The connection's window is the largest there is, so that streams which wait for slow clients
        // cannot use it up and stall the others.
        let (sender, task) = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .initial_stream_window_size(H2_STREAM_WINDOW)
            .initial_connection_window_size(i32::MAX as u32)
            .max_frame_size(64 << 10)
            .max_header_list_size(READ_BUFFER as u32)
            .handshake(dialed.stream)
            .await
            .map_err(failed)?;
        tokio::spawn(task);
        *self.idle.lock() = vec![connection(Sender::Two(sender.clone()))];
        Ok(connection(Sender::Two(sender)))
    }
}

fn is_transfer_compressed(response: &Response<Incoming>) -> bool {
    let compresses = |coding: &[u8]| {
        ["gzip", "x-gzip", "deflate", "compress", "x-compress"]
            .iter()
            .any(|name| coding.eq_ignore_ascii_case(name.as_bytes()))
    };
    fields::list(response.headers(), header::TRANSFER_ENCODING).any(compresses)
}

/// Closes connections that have grown too old while idle.
async fn reap(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(Duration::from_secs(5)).await;
        let Some(pool) = pool.upgrade() else { return };
        let now = Instant::now();
        pool.idle
            .lock()
            .retain(|connection| pool.is_usable(connection, now));
    }
}

impl Connection {
    /// `None` if `patience` passes with neither an answer nor progress in sending the body.
    async fn exchange(
        &mut self,
        mut message: Request<Body>,
        patience: Duration,
    ) -> Option<Result<Response<Incoming>, TrySendError<Request<Body>>>> {
        let mut chunks = None;
        if matches!(message.body(), Body::Stream(_)) {
            let counter = chunks.insert(Arc::new(AtomicU64::new(0))).clone();
            message = message
                .map(|body| Body::stream(body.inspect(move |_| _ = counter.fetch_add(1, Relaxed))));
        }
        let mut answer = std::pin::pin!(async {
            match &mut self.sender {
                Sender::One(sender) => sender.try_send_request(message).await,
                Sender::Two(sender) => sender.try_send_request(message).await,
            }
        });
        loop {
            match timeout(patience, &mut answer).await {
                Ok(result) => return Some(result),
                Err(_)
                    if chunks
                        .as_ref()
                        .is_some_and(|chunks| chunks.swap(0, Relaxed) > 0) => {}
                Err(_) => return None,
            }
        }
    }
}

impl Lease {
    pub fn idle_timeout(&self) -> Duration {
        self.pool.dialer.connection_settings.idle_timeout
    }

    /// For when the body has been read to its end.
    pub fn give_back(self) {
        if matches!(self.connection.sender, Sender::One(_)) {
            self.pool.idle.lock().push(Connection {
                last_used: Instant::now(),
                ..self.connection
            });
        }
    }
}
