//! Serves one client connection: the TLS handshake, then requests through the fast path or hyper.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, ready};

use futures_util::FutureExt;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};

use super::batched::Batched;
use super::exchange::{self, ClientConnection};
use super::fast_path::{FastPath, Handover, HyperStream};
use super::socket::Socket;
use super::stream::Executor;
use super::upload;
use super::watchdog::CloseOrder;
use crate::budgets::LOW_MEMORY_CHUNK;

/// The maximum number of headers in an HTTP/1 request, which is the same as nginx's default.
const MAX_HEADERS: usize = 1000;

pub async fn serve(
    stream: std::net::TcpStream,
    tls: Option<tokio_rustls::TlsAcceptor>,
    client: Arc<ClientConnection>,
) {
    let Ok(stream) = tokio::net::TcpStream::from_std(stream) else {
        return;
    };
    let socket = Socket::new(stream, client.activity.clone(), tls.is_none());
    let Some(tls) = tls else {
        return serve_http(socket, client).await;
    };
    // Boxed, so that the tasks of plain connections do not reserve memory for TLS state.
    Box::pin(async move {
        let mut handshake = tls.accept(socket);
        let finished = poll_fn(|cx| {
            client.activity.waker.register(cx.waker());
            if client.activity.close_order() == CloseOrder::KeepOpen {
                handshake.poll_unpin(cx).map(Result::ok)
            } else {
                Poll::Ready(None)
            }
        });
        if let Some(stream) = finished.await {
            serve_http(Batched(stream), client).await;
        }
    })
    .await;
}

fn builder(client: &ClientConnection, handover: Handover) -> Builder<Executor> {
    let node = &client.service.node;
    let head_size = node.snapshot.load().config.limits.max_head_size;
    let mut builder = Builder::new(Executor {
        node: node.clone(),
        activity: client.activity.clone(),
    });
    // Without vectored writes hyper would copy each body. A slice of a memory-mapped file must
    // reach the socket uncopied for `sendfile` to be used.
    builder
        .http1()
        .writev(true)
        // `FastPath::poll_departure` decides whether a client that has stopped sending is gone.
        .half_close(true)
        .max_buf_size(head_size)
        .header_read_timeout(None);
    // hyper initialises space for `max_headers` on every request. A single request handed over by
    // the fast path has few headers, so the default is enough there.
    if handover == Handover::Permanent {
        builder.http1().max_headers(MAX_HEADERS);
    }
    builder
        .http2()
        .max_header_list_size(head_size as u32)
        .max_concurrent_streams(128)
        .max_send_buf_size(LOW_MEMORY_CHUNK);
    builder
}

async fn serve_http(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    client: Arc<ClientConnection>,
) {
    let activity = client.activity.clone();
    let fast_path = FastPath::new(stream, client.clone());
    let service = service_fn(|request| {
        if upload::awaits_continue_without_body(&request) {
            fast_path.lock().send_continue();
        }
        // Boxed, since an HTTP/2 stream's task would copy its state several times over.
        Box::pin(exchange::handle_request(client.clone(), request))
    });
    let start_hyper = |handover| {
        let stream = TokioIo::new(HyperStream(fast_path.clone()));
        Box::pin(
            builder(&client, handover)
                .serve_connection(stream, service)
                .into_owned(),
        )
    };
    // hyper is started lazily, because the fast path serves many connections entirely.
    let mut hyper = None;
    let mut is_hyper_idle = true;
    let mut registered = false;
    let mut draining = false;
    poll_fn(|cx| {
        // A task's waker never changes, so registering it once is enough.
        if !std::mem::replace(&mut registered, true) {
            activity.waker.register(cx.waker());
        }
        let closing = match activity.close_order() {
            CloseOrder::KeepOpen => false,
            CloseOrder::Drain => {
                activity.waker.register(cx.waker());
                true
            }
            CloseOrder::Close | CloseOrder::HeadTooSlow => return Poll::Ready(()),
        };
        loop {
            let Ok(Some(handover)) = ready!(fast_path.lock().poll_serve(cx, closing)) else {
                return Poll::Ready(());
            };
            if std::mem::take(&mut is_hyper_idle) && handover == Handover::Permanent && !closing {
                hyper = None;
            }
            let connection = hyper.get_or_insert_with(|| start_hyper(handover));
            if closing && !std::mem::replace(&mut draining, true) {
                connection.as_mut().graceful_shutdown();
            }
            if connection.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            let mut fast_path = fast_path.lock();
            if ready!(fast_path.poll_flush_frames(cx)).is_err() {
                return Poll::Ready(());
            }
            is_hyper_idle = fast_path.take_back();
            if !is_hyper_idle {
                return fast_path.poll_departure(cx);
            }
        }
    })
    .await;
}
