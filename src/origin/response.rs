//! An origin's answer.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use tokio::time::timeout;

use super::Fault;
use super::idle::Lease;
use crate::protocol::Body;
use crate::telemetry::METRICS;

/// An unwanted body up to this size is read all the same, to keep its connection.
const WORTH_DRAINING: u64 = 64 << 10;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

pub struct OriginResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: OriginBody,
    /// It came from the open Internet.
    pub(super) public: bool,
}

/// Empty once it has ended or failed.
pub struct OriginBody(Option<(Incoming, Lease)>);

impl OriginResponse {
    pub(super) fn new(response: Response<Incoming>, lease: Lease) -> Self {
        let (head, incoming) = response.into_parts();
        Self {
            status: head.status,
            headers: head.headers,

            public: lease.connection.route.public,
            body: OriginBody(Some((incoming, lease))),
        }
    }

    pub fn without_body(status: StatusCode, headers: HeaderMap) -> Self {
        Self {
            status,
            headers,

            body: OriginBody(None),
            public: false,
        }
    }
}

impl OriginBody {
    /// Never an empty chunk.
    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while let Some((incoming, lease)) = &mut self.0 {
            let frame = match timeout(lease.idle_timeout, incoming.frame()).await {
                Ok(Some(Ok(frame))) => frame,
                Ok(None) => break,
                Ok(Some(Err(error))) => {
                    return Err(self.fail(Fault::unreachable("the body broke off", &error).detail));
                }
                Err(_) => return Err(self.fail("the origin went silent within the body".into())),
            };
            if incoming.is_end_stream() {
                self.finish();
            }
            if let Ok(chunk) = frame.into_data()
                && !chunk.is_empty()
            {
                METRICS.fetched_bytes.increment(chunk.len() as u64);
                return Ok(Some(chunk));
            }
        }
        self.finish();
        Ok(None)
    }

    fn finish(&mut self) {
        if let Some((_, lease)) = self.0.take() {
            lease.give_back();
        }
    }

    fn fail(&mut self, cause: String) -> io::Error {
        self.0 = None;
        io::Error::other(cause)
    }

    pub fn into_body(self) -> Body {
        if self
            .0
            .as_ref()
            .is_none_or(|(incoming, _)| incoming.is_end_stream())
        {
            return Body::Empty;
        }
        Body::stream(stream::try_unfold(self, |mut body| async {
            Ok(body.next().await?.map(|chunk| (chunk, body)))
        }))
    }
}

impl Drop for OriginBody {
    fn drop(&mut self) {
        let Some((incoming, lease)) = self.0.take() else {
            return;
        };
        match (
            incoming.size_hint().exact(),
            tokio::runtime::Handle::try_current(),
        ) {
            (Some(0), _) => lease.give_back(),
            (Some(..=WORTH_DRAINING), Ok(runtime)) => {
                runtime.spawn(drain(incoming, lease));
            }
            _ => {}
        }
    }
}

async fn drain(mut incoming: Incoming, lease: Lease) {
    let to_the_end = async { while let Some(Ok(_)) = incoming.frame().await {} };
    if timeout(DRAIN_TIMEOUT, to_the_end).await.is_ok() {
        lease.give_back();
    }
}
