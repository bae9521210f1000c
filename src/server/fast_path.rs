//! Serves HTTP/1.1 GETs of fresh cached objects without hyper, when no waiting is needed. A cache
//! hit through hyper costs a third more CPU, and needs none of hyper's features.
//!
//! `FastPath` owns the connection's stream, and hyper reads and writes through it. The fast path
//! takes a request only if one read returned exactly one complete request without a body. If it
//! cannot serve that request, it passes it to hyper and takes the connection back once the response
//! has been flushed.
//!
//! Any other input, such as a partial request, a body or pipelining, gives the connection to hyper
//! permanently. This ensures that the two never disagree about where a request ends. Unsent bytes
//! from the fast path are always written before hyper's, so responses stay in order.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::classify::{self, Classified};
use super::exchange::ClientConnection;
use super::request_line;
use crate::api;
use crate::telemetry::{AccessLogLine, METRICS};

/// The largest body that is copied into the same buffer as the response head. Up to this size,
/// copying is cheaper than a vectored write.
const MAX_COPIED_BODY: usize = 4 << 10;

/// A client that closes its sending side within this time after its request still wants the
/// response, as `nc -N` does. A later close means that the client has given up, unless the client
/// has bytes left to read: a real disconnect would then have reset the connection.
const HALF_CLOSE_WITHIN: Duration = Duration::from_secs(1);

/// The owner of a client's stream, which serves simple cache hits itself and passes other requests
/// to hyper.
pub struct FastPath<S> {
    stream: S,
    client: Arc<ClientConnection>,
    mode: ConnectionOwner,
    /// Bytes that the fast path has read from the socket and that hyper has yet to read.
    unread: Bytes,
    /// The head and body bytes of the fast path's last response that are not yet written to the
    /// socket.
    unsent: [Bytes; 2],
    unflushed: bool,
    /// The last time that hyper received bytes, or `None` once the client has closed its sending
    /// side and is waiting for its response.
    last_input: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum ConnectionOwner {
    Ours,
    /// hyper has the connection for a single request. The value is the connection's request count
    /// at the handover. Once the count changes, hyper has started on the request.
    Lent(u32),
    Hypers,
    /// The client sent `Connection: close`, so the connection ends after the current response.
    Last,
}

/// Whether the fast path gives the connection to hyper for one request or permanently.
#[derive(Clone, Copy, PartialEq)]
pub enum Handover {
    ForOneRequest,
    Permanent,
}

/// The stream that hyper reads and writes. It forwards to the socket that the fast path owns.
pub struct HyperStream<S>(pub Arc<Mutex<FastPath<S>>>);

impl<S: AsyncRead + AsyncWrite + Unpin> FastPath<S> {
    pub fn new(stream: S, client: Arc<ClientConnection>) -> Arc<Mutex<Self>> {
        let mode = if client.admin {
            ConnectionOwner::Hypers
        } else {
            ConnectionOwner::Ours
        };
        Arc::new(Mutex::new(Self {
            stream,
            client,
            mode,
            unread: Bytes::new(),
            unsent: Default::default(),
            unflushed: false,
            last_input: None,
        }))
    }

    /// Serves cache hits until a request needs hyper, then returns whether hyper gets the
    /// connection for one request or permanently. `None` means that the connection has ended.
    pub fn poll_serve(
        &mut self,
        cx: &mut Context,
        closing: bool,
    ) -> Poll<io::Result<Option<Handover>>> {
        while self.mode == ConnectionOwner::Ours {
            ready!(self.poll_send(cx))?;
            if closing {
                break;
            }
            let mut space = [MaybeUninit::uninit(); 8 << 10];
            let mut buffer = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer))?;
            if buffer.filled().is_empty() && !self.client.peer.tls {
                return Poll::Ready(Ok(None));
            }
            self.mode = match classify::request(buffer.filled()) {
                Classified::Plain(request) if self.answer(cx, &request)? => {
                    if request.closes_connection {
                        self.mode = ConnectionOwner::Last;
                    }
                    continue;
                }
                Classified::Plain(_) | Classified::Whole => {
                    ConnectionOwner::Lent(self.client.activity.requests.load(Relaxed))
                }
                Classified::Other => ConnectionOwner::Hypers,
            };
            self.unread = request_line::tidy(buffer.filled());
        }
        if self.mode == ConnectionOwner::Last {
            ready!(self.poll_send(cx))?;
            // The shutdown sends the data that `MSG_MORE` delayed. Closing with unread input would
            // discard that data.
            ready!(Pin::new(&mut self.stream).poll_shutdown(cx))?;
            return Poll::Ready(Ok(None));
        }
        if closing {
            self.mode = ConnectionOwner::Hypers;
        }
        Poll::Ready(Ok(Some(match self.mode {
            ConnectionOwner::Lent(_) => Handover::ForOneRequest,
            _ => Handover::Permanent,
        })))
    }

    /// Flushes buffered HTTP/2 output. hyper requests a flush after every frame; those are skipped,
    /// and this is called once it has written all that it can.
    pub fn poll_flush_frames(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        if self.unflushed && self.client.activity.is_http2.load(Relaxed) {
            return self.poll_flush(cx);
        }
        Poll::Ready(Ok(()))
    }

    /// Watches for a client that disconnects while hyper is answering its HTTP/1 request. Returns
    /// `Ready` if it is gone. Call it after hyper returns `Pending`.
    pub fn poll_departure(&mut self, cx: &mut Context) -> Poll<()> {
        let activity = &self.client.activity;
        let is_answering = activity.open.load(Relaxed) > 0 && !activity.is_http2.load(Relaxed);
        let Some(last_input) = self
            .last_input
            .filter(|_| is_answering && self.unread.is_empty())
        else {
            return Poll::Pending;
        };
        let mut space = [MaybeUninit::uninit(); 1 << 10];
        let mut buffer = ReadBuf::uninit(&mut space);
        if ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer)).is_err() {
            return Poll::Ready(());
        }
        self.mode = ConnectionOwner::Hypers;
        if !buffer.filled().is_empty() {
            self.unread = Bytes::copy_from_slice(buffer.filled());
        } else if last_input.elapsed() < HALF_CLOSE_WITHIN || activity.blocked.load(Relaxed) {
            self.last_input = None;
        } else {
            return Poll::Ready(());
        }
        // hyper may have been waiting for what was read here.
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn is_answered(&self) -> bool {
        let activity = &self.client.activity;
        matches!(self.mode, ConnectionOwner::Lent(before) if activity.requests.load(Relaxed) != before)
            && activity.open.load(Relaxed) == 0
    }

    /// Takes the connection back from hyper, if hyper was given it for a single request and has
    /// fully sent the response. Returns whether it did so. Call it right after hyper returns
    /// `Pending`.
    pub fn take_back(&mut self) -> bool {
        let done = self.is_answered() && !self.unflushed;
        if done {
            self.mode = ConnectionOwner::Ours;
        }
        done
    }

    /// Serves `request` from the cache if it is an immediate hit. Returns `false`, having sent
    /// nothing, if it is not.
    fn answer(&mut self, cx: &mut Context, request: &api::PlainGet) -> io::Result<bool> {
        thread_local!(static HEAD: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let started = Instant::now();
        let ClientConnection {
            service: api::Service { node, .. },
            peer,
            activity,
            ..
        } = &*self.client;
        let snapshot = node.snapshot.load();
        HEAD.with_borrow_mut(|head| {
            head.clear();
            let Some(api::FastHit {
                status,
                body,
                labels: api::RequestLabels { meter, outcome },
            }) = api::fast_hit(node, &snapshot, *peer, request, head)
            else {
                return Ok(false);
            };
            activity
                .requests
                .store(activity.requests.load(Relaxed).wrapping_add(1), Relaxed);
            activity.in_head.store(false, Relaxed);
            activity.ending.store(request.closes_connection, Relaxed);
            let bytes = body.len() as u64;
            let duration = started.elapsed();
            meter.record(outcome, bytes);
            METRICS.fast_path_hits.increment(1);
            METRICS.first_byte_seconds.record(duration);
            METRICS.response_seconds.record(duration);
            if let Some(log) = &snapshot.access_log {
                let client = peer.address;
                let host = request.host;
                let path = request.path;
                log.write(&AccessLogLine {
                    client,
                    method: "GET",
                    host,
                    path,
                    status: status.as_u16(),
                    bytes,
                    duration,
                    meter,
                    outcome,
                    complete: true,
                });
            }
            self.unflushed = true;
            if body.len() > MAX_COPIED_BODY {
                activity.expect_views(Some(body.len() as u64));
                self.unsent = [Bytes::copy_from_slice(head), body];
                return Ok(true);
            }
            head.extend_from_slice(&body);
            let sent = match Pin::new(&mut self.stream).poll_write(cx, head) {
                Poll::Ready(sent) => sent?,
                Poll::Pending => 0,
            };
            if sent < head.len() {
                self.unsent[1] = Bytes::copy_from_slice(&head[sent..]);
            }
            Ok(true)
        })
    }

    /// Queues a `100 Continue` to be written before hyper's next response. It is skipped if the
    /// previous response is still being sent, since such a client is pipelining and will not wait
    /// for it.
    pub fn send_continue(&mut self) {
        if !self.unflushed {
            self.unsent[1] = Bytes::from_static(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
    }

    fn poll_send(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_write_unsent(cx))?;
        if self.unflushed {
            self.poll_flush(cx)
        } else {
            Poll::Ready(Ok(()))
        }
    }

    fn poll_write_unsent(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while let [head, body] = &mut self.unsent
            && !body.is_empty()
        {
            let sent = ready!(
                Pin::new(&mut self.stream)
                    .poll_write_vectored(cx, &[IoSlice::new(head), IoSlice::new(body)])
            )?;
            if sent == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            let of_head = sent.min(head.len());
            head.advance(of_head);
            body.advance(sent - of_head);
            if body.is_empty() {
                self.unsent = Default::default();
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_flush(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream)
            .poll_flush(cx)
            .map_ok(|()| self.unflushed = false)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for HyperStream<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let fast_path = &mut *self.0.lock();
        if !fast_path.unread.is_empty() {
            buffer.put_slice(
                &fast_path
                    .unread
                    .split_to(fast_path.unread.len().min(buffer.remaining())),
            );
            fast_path.last_input = Some(Instant::now());
            return Poll::Ready(Ok(()));
        }
        // Leave the next request for the fast path, which is about to take the connection back.
        if fast_path.is_answered() {
            return Poll::Pending;
        }
        ready!(Pin::new(&mut fast_path.stream).poll_read(cx, buffer))?;
        fast_path.mode = ConnectionOwner::Hypers;
        if !buffer.filled().is_empty() {
            fast_path.last_input = Some(Instant::now());
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for HyperStream<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let fast_path = &mut *self.0.lock();
        // hyper flushes only after writing all its output, so a flush marks the end of it.
        fast_path.unflushed = true;
        ready!(fast_path.poll_write_unsent(cx))?;
        Pin::new(&mut fast_path.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let fast_path = &mut *self.0.lock();
        ready!(fast_path.poll_write_unsent(cx))?;
        if fast_path.client.activity.is_http2.load(Relaxed) {
            return Poll::Ready(Ok(()));
        }
        fast_path.poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let fast_path = &mut *self.0.lock();
        fast_path.mode = ConnectionOwner::Hypers;
        Pin::new(&mut fast_path.stream).poll_shutdown(cx)
    }
}
