//! One request and its response: handing it on, and accounting for it when it ends.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode, Version, header};
use hyper::body::{Body as _, Frame, Incoming, SizeHint};

use super::watch::Activity;
use crate::api::{self, Peer, Service, Tally};
use crate::protocol::{Body, fields};
use crate::telemetry::{AccessLog, Line, METRICS};

pub struct Client {
    pub service: Service,
    pub peer: Peer,
    pub admin: bool,
    pub activity: Arc<Activity>,
}

/// Counts a request as open on its connection, and at first as waiting for us.
struct Open {
    client: Arc<Client>,
    working: bool,
}

impl Open {
    fn new(client: Arc<Client>, version: Version) -> Self {
        let activity = &client.activity;
        activity.requests.fetch_add(1, Relaxed);
        activity.open.fetch_add(1, Relaxed);
        activity.working.fetch_add(1, Relaxed);
        activity.in_head.store(false, Relaxed);
        if version >= Version::HTTP_2 {
            activity.framed.store(true, Relaxed);
        }
        Self {
            client,
            working: true,
        }
    }

    fn set_working(&mut self, working: bool) {
        if std::mem::replace(&mut self.working, working) != working {
            let count = &self.client.activity.working;
            if working {
                count.fetch_add(1, Relaxed);
            } else {
                count.fetch_sub(1, Relaxed);
            }
        }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.set_working(false);
        self.client.activity.open.fetch_sub(1, Relaxed);
    }
}

/// A response's body. A streamed one is accounted for when it is dropped.
pub struct ResponseBody {
    body: Body,
    open: Open,
    account: Option<Box<Account>>,
    /// A failure that waits for what came before it to be written.
    failure: Option<io::Error>,
}

struct Account {
    head: Parts,
    status: StatusCode,
    tally: Tally,
    log: Option<Arc<AccessLog>>,
    started: Instant,
    sent: u64,
    /// `None` until a body of unstated length has ended.
    length: Option<u64>,
}

pub async fn answer(
    client: Arc<Client>,
    request: Request<Incoming>,
) -> Result<Response<ResponseBody>, Infallible> {
    let started = Instant::now();
    let (head, incoming) = request.into_parts();
    let mut open = Open::new(client, head.version);
    let Client {
        service,
        peer,
        admin,
        activity,
    } = &*open.client;
    let snapshot = service.node.snapshot.load();
    let body = super::upload::body(
        &head,
        incoming,
        snapshot.config.limits.send_timeout,
        activity,
    );
    let mut account = None;
    let is_head = head.method == Method::HEAD;
    let mut response = if *admin {
        Box::pin(crate::admin::handle(service, peer.address, &head, body)).await
    } else {
        let (answer, tally) = api::handle(service, &snapshot, *peer, &head, body).await;
        let status = answer.status();
        let took = started.elapsed();
        let log = snapshot.access_log.as_ref();
        METRICS.first_byte_seconds.record(took);
        match answer
            .body()
            .size_hint()
            .exact()
            .or((head.method == Method::HEAD).then_some(0))
        {
            Some(size) => {
                activity.expect_views(Some(size));
                let sent = if head.method == Method::HEAD { 0 } else { size };
                record(
                    &Ended {
                        head: &head,
                        status,
                        tally: &tally,
                        sent,
                        took,
                        complete: true,
                    },
                    *peer,
                    log,
                );
            }
            None => {
                activity.expect_views(None);
                let length = fields::content_length(answer.headers());
                account = Some(Box::new(Account {
                    head,
                    status,
                    tally,
                    log: log.cloned(),
                    started,
                    sent: 0,
                    length,
                }));
            }
        }
        answer
    };
    drop(snapshot);
    if is_head {
        leave_out_body(&mut response);
    }
    open.set_working(false);
    Ok(response.map(|body| ResponseBody {
        body,
        open,
        account,
        failure: None,
    }))
}

/// hyper does this for HTTP/1 alone.
fn leave_out_body(response: &mut Response<Body>) {
    let body = std::mem::take(response.body_mut());
    if let Some(length @ 1..) = body.size_hint().exact() {
        response
            .headers_mut()
            .entry(header::CONTENT_LENGTH)
            .or_insert(length.into());
    }
}

struct Ended<'a> {
    head: &'a Parts,
    status: StatusCode,
    tally: &'a Tally,
    sent: u64,
    took: Duration,
    complete: bool,
}

fn record(ended: &Ended, peer: Peer, log: Option<&Arc<AccessLog>>) {
    let &Ended {
        head,
        status,
        tally: &Tally { meter, outcome },
        sent,
        took,
        complete,
    } = ended;
    meter.record(outcome, sent);
    METRICS.response_seconds.record(took);
    if let Some(log) = log {
        let method = head.method.as_str();
        let host = api::host(head).unwrap_or_default();
        let path = head.uri.path();
        let client = peer.address;
        let status = status.as_u16();
        log.write(&Line {
            client,
            method,
            host,
            path,
            status,
            bytes: sent,
            duration: took,
            meter,
            outcome,
            complete,
        });
    }
}

impl hyper::body::Body for ResponseBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        if let Some(error) = this.failure.take() {
            return Poll::Ready(Some(Err(error)));
        }
        let polled = Pin::new(&mut this.body).poll_frame(cx);
        let Some(account) = &mut this.account else {
            return polled;
        };
        this.open.set_working(polled.is_pending());
        match polled {
            Poll::Ready(Some(Ok(ref frame))) => {
                account.sent += frame.data_ref().map_or(0, Bytes::len) as u64
            }
            Poll::Ready(None) => account.length = account.length.or(Some(account.sent)),
            Poll::Ready(Some(Err(error))) => {
                let close_ends_it =
                    account.head.version == Version::HTTP_10 && account.length.is_none();
                this.open
                    .client
                    .activity
                    .reset
                    .store(close_ends_it, Relaxed);
                // On an error hyper drops what it has buffered, the head included. A pause makes it
                // write first.
                this.failure = Some(error);
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            Poll::Pending => {}
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        if let Some(account) = &self.account {
            let Account {
                head,
                status,
                tally,
                log,
                started,
                sent,
                length,
            } = &**account;
            let ended = Ended {
                head,
                status: *status,
                tally,
                sent: *sent,
                took: started.elapsed(),
                complete: *length == Some(*sent),
            };
            record(&ended, self.open.client.peer, log.as_ref());
        }
    }
}
