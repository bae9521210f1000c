//! A response from an origin, and its streaming body.

use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use super::OriginUrl;
use super::idle::Lease;
use super::monitor::BodyReport;
use super::{Fault, FaultKind, Pace, SiteLoad};
use crate::clock;
use crate::http_util::{Body, Millis, digest, fields, url};
use crate::parsing::show_duration;
use crate::telemetry::METRICS;

/// The largest unwanted response body, in bytes, that is read and discarded so that its connection
/// can be reused.
pub const WORTH_DRAINING: u64 = 64 << 10;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
/// How long to wait for an error response's body while failing over to the next origin.
const SET_ASIDE_TIMEOUT: Duration = Duration::from_millis(50);

/// The status, headers and streaming body that an origin returned.
pub struct OriginResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: OriginBody,
    /// Details of the redirects that led to this response, or `None` if none were followed.
    pub redirects: Option<Redirects>,
    /// Whether the response came from an origin that counted as down and was tried as a last
    /// resort.
    pub last_resort: bool,
    /// Whether the response came from a server on the public Internet.
    pub(super) public: bool,
}

/// A summary of the chain of redirects that led to a response.
#[derive(Clone, Default)]
pub struct Redirects {
    /// The final URL of the redirect chain, or `None` if another site redirected back to the
    /// origin. It may contain a token, so it is never stored.
    pub end: Option<HeaderValue>,
    /// The shortest freshness lifetime among the redirects. A permanent redirect that states no
    /// lifetime sets no limit.
    pub lifetime: Option<Millis>,
    /// The headers of each redirect that was followed. Filled only when the request follows
    /// redirects within the origin's site alone.
    pub passed: Vec<HeaderMap>,
    /// The status and headers of the first redirect, if the redirects ended at an HTML page in
    /// another folder.
    pub first_to_page: Option<(StatusCode, HeaderMap)>,
}

/// The body of an origin's response. Reading it applies the idle timeout and any bandwidth limit,
/// and releases the connection at the end.
#[derive(Default)]
pub struct OriginBody {
    state: BodyState,
    report: Option<BodyReport>,
    /// The rate limit on this body, and the time at which the next read may begin.
    pace: Option<Box<(Pace, Instant)>>,
}

#[derive(Default)]
enum BodyState {
    Arriving(Box<(Incoming, Lease)>),
    InMemory(Bytes),
    /// A body that was already downloaded and is now being read back. The mutex is never locked; it
    /// only makes the type `Sync`.
    Replayed(Mutex<Body>),
    #[default]
    Ended,
}

impl OriginResponse {
    /// Returns the `Location` of this redirect relative to `origin`, or `None` if this is not a
    /// redirect to a URL under `origin`. `asked` is the path and query that were requested.
    pub fn redirect_below(&self, origin: &OriginUrl, asked: &str) -> Option<String> {
        let location = self
            .headers
            .get(header::LOCATION)
            .filter(|_| self.status.is_redirection())?;
        let next = url::resolve(&format!("{origin}{asked}"), location.as_bytes())?.to_string();
        let target = next.strip_prefix(&origin.to_string())?;
        target.starts_with('/').then(|| target.into())
    }

    pub(super) fn new(response: Response<Incoming>, lease: Lease) -> Self {
        let (head, incoming) = response.into_parts();
        let mut response = Self::without_body(head.status, head.headers);
        response.public = lease.connection.route.public;
        if incoming.is_end_stream() {
            lease.give_back();
        } else {
            response.body.state = BodyState::Arriving(Box::new((incoming, lease)));
        }
        response
    }

    pub fn without_body(status: StatusCode, headers: HeaderMap) -> Self {
        Self {
            status,
            headers,
            body: OriginBody::default(),
            redirects: None,
            last_resort: false,
            public: false,
        }
    }

    /// Returns the first redirect without its body, if the redirects ended at a page in another
    /// folder. The relative links of such a page work only if the client follows the redirect
    /// itself.
    pub fn redirect_to_page(&self) -> Option<Self> {
        let (status, headers) = self.redirects.as_ref()?.first_to_page.clone()?;
        let mut redirect = Self::without_body(status, headers);
        redirect.describe_empty_body();
        // Remove the redirect's validators: a conditional request with them would be evaluated
        // against the page.
        redirect.headers.remove(header::ETAG);
        redirect.headers.remove(header::LAST_MODIFIED);
        redirect.redirects = Some(Redirects::default());
        Some(redirect)
    }

    /// Replaces the response's body with `bytes`. Sets `Content-Length`, and removes the old body's
    /// encoding and digest headers.
    pub fn set_body(&mut self, bytes: Vec<u8>) {
        self.describe_empty_body();
        self.headers
            .insert(header::CONTENT_LENGTH, bytes.len().into());
        self.body = OriginBody::default();
        if !bytes.is_empty() {
            self.body.state = BodyState::InMemory(bytes.into());
        }
    }

    /// Replaces the response's body with a stream of `length` bytes that replays an already
    /// downloaded body, for one that is too large for memory.
    pub fn set_replayed_body(&mut self, body: Body, length: u64) {
        self.headers.remove(header::TRANSFER_ENCODING);
        self.headers.insert(header::CONTENT_LENGTH, length.into());
        self.body = OriginBody::default();
        self.body.state = BodyState::Replayed(body.into());
    }

    /// Releases the response's connection, so that it is free while another origin is tried. A
    /// short body that arrives promptly is buffered. Any other is dropped, and the response is
    /// marked `no-store`.
    pub(super) async fn release_connection(&mut self) {
        let body = std::mem::take(&mut self.body).into_body();
        if let Ok(Ok(Some(bytes))) =
            timeout(SET_ASIDE_TIMEOUT, body.collect(WORTH_DRAINING as usize)).await
        {
            if !bytes.is_empty() {
                self.body.state = BodyState::InMemory(bytes.into());
            }
            return;
        }
        self.describe_empty_body();
        self.headers
            .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }

    /// Updates the headers to describe an empty body, after the real body has been dropped.
    pub(super) fn describe_empty_body(&mut self) {
        for name in ["transfer-encoding", "content-encoding"]
            .iter()
            .chain(&digest::HEADERS)
        {
            self.headers.remove(*name);
        }
        self.headers.insert(header::CONTENT_LENGTH, 0.into());
    }
}

impl OriginBody {
    pub(super) fn report_to(&mut self, report: BodyReport) {
        self.report = Some(report);
    }

    /// Returns the load on the site that is sending this body, or `None` if the body no longer uses
    /// a connection.
    pub fn site(&self) -> Option<Arc<SiteLoad>> {
        match &self.state {
            BodyState::Arriving(arriving) => Some(arriving.1.load.clone()),
            _ => None,
        }
    }

    pub fn set_pace(&mut self, pace: Option<&Pace>) {
        self.pace = pace.map(|pace| Box::new((pace.clone(), pace.spend(0))));
    }

    /// Reports this body as bad to the origin's health monitor. Use it for problems that only the
    /// reader can detect, such as a wrong checksum.
    pub fn report_bad(&self, cause: impl Display) {
        if let Some(report) = &self.report {
            report.bad(cause);
        }
    }

    pub fn note_too_slow(&self) {
        if let Some(report) = &self.report {
            report.too_slow();
        }
    }

    /// Reports this body as complete and correct to the origin's health monitor.
    pub fn report_good(&self) {
        if let Some(report) = &self.report {
            report.good();
        }
    }

    /// Returns the next chunk of the body, or `None` at its end. A chunk is never empty.
    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        if let BodyState::Replayed(body) = &mut self.state {
            return body.get_mut().next().await.transpose();
        }
        while let BodyState::Arriving(arriving) = &mut self.state {
            if let Some(paced) = &self.pace {
                sleep_until(paced.1).await;
            }
            let (incoming, lease) = &mut **arriving;
            let max_wait = lease.idle_timeout;
            let frame = match timeout(max_wait, incoming.frame()).await {
                Ok(Some(Ok(frame))) => frame,
                Ok(None) => break,
                Ok(Some(Err(error))) => {
                    return Err(self.fail(
                        Fault::unreachable("the response body was cut short", &error).detail,
                    ));
                }
                Err(_) => {
                    let silence = show_duration(max_wait);
                    let cause =
                        format!("it sent nothing for {silence} within a body (origin.idleTimeout)");
                    return Err(self.fail(cause));
                }
            };
            if incoming.is_end_stream() {
                self.finish();
            }
            if let Ok(chunk) = frame.into_data()
                && !chunk.is_empty()
            {
                METRICS.fetched_bytes.increment(chunk.len() as u64);
                if let Some(paced) = &mut self.pace {
                    paced.1 = paced.0.spend(chunk.len() as u64);
                }
                return Ok(Some(chunk));
            }
        }
        Ok(self.finish())
    }

    /// Marks the body as ended and releases its connection. Returns the bytes if the body was
    /// buffered in memory.
    fn finish(&mut self) -> Option<Bytes> {
        match std::mem::take(&mut self.state) {
            BodyState::Arriving(arriving) => arriving.1.give_back(),
            BodyState::InMemory(bytes) => return Some(bytes),
            BodyState::Replayed(_) | BodyState::Ended => {}
        }
        None
    }

    fn fail(&mut self, cause: String) -> io::Error {
        self.state = BodyState::Ended;
        self.report_bad(&cause);
        io::Error::other(cause)
    }

    /// Reads the whole body into memory for parsing. Fails if it is larger than 16 MiB.
    pub async fn collect_document(self) -> Result<Vec<u8>, Fault> {
        const MAX_SIZE: usize = 16 << 20;
        let fault = match self.into_body().collect(MAX_SIZE).await {
            Ok(Some(bytes)) => return Ok(bytes),
            Ok(None) => Fault::new(FaultKind::Unreachable, "the response is too large"),
            Err(error) => Fault::unreachable("reading the response", &error),
        };
        Err(fault.after_sending())
    }

    pub fn into_body(self) -> Body {
        if matches!(self.state, BodyState::Ended) {
            return Body::Empty;
        }
        Body::stream(stream::try_unfold(self, |mut body| async {
            let chunk = body.next().await?;
            if matches!(body.state, BodyState::Ended) {
                body.report_good();
            }
            Ok(chunk.map(|chunk| (chunk, body)))
        }))
    }
}

impl Drop for OriginBody {
    fn drop(&mut self) {
        if let BodyState::Arriving(arriving) = std::mem::take(&mut self.state)
            && let (incoming, lease) = *arriving
            && incoming
                .size_hint()
                .exact()
                .is_some_and(|left| left <= WORTH_DRAINING)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(drain(incoming, lease));
        }
    }
}

async fn drain(mut incoming: Incoming, lease: Lease) {
    let to_the_end = async { while let Some(Ok(_)) = incoming.frame().await {} };
    if timeout(DRAIN_TIMEOUT, to_the_end).await.is_ok() {
        lease.give_back();
    }
}

/// Returns the delay in the `Retry-After` header of a 429 or 503 response. Both seconds and dates
/// are accepted.
pub fn retry_after(status: StatusCode, headers: &HeaderMap) -> Option<Duration> {
    if !matches!(
        status,
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE
    ) {
        return None;
    }
    if let Some(seconds) = fields::digits(headers.get(header::RETRY_AFTER)?.as_bytes()) {
        return Some(Duration::from_secs(seconds));
    }
    let sent = fields::date(headers, header::DATE).unwrap_or_else(clock::now);
    let until = fields::date(headers, header::RETRY_AFTER)?;
    Some(Duration::from_millis(until.saturating_sub(sent)))
}
