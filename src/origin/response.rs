//! An origin's answer.

use std::io;

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};

use super::Fault;
use super::pool::Lease;
use crate::protocol::Body;
use crate::protocol::metadata::Expiry;
use crate::telemetry::METRICS;

/// An unwanted body up to this size is read all the same, to keep its connection.
const WORTH_DRAINING: u64 = 64 << 10;

pub struct OriginResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: OriginBody,
    /// It came from the backing bucket, and is good for this long.
    pub backed: Option<Expiry>,
    /// It came from the open Internet.
    pub(super) public: bool,
}

/// Empty once it has ended or failed.
pub struct OriginBody(Option<(Incoming, Lease)>);

impl OriginResponse {
    pub(super) fn new(response: Response<Incoming>, lease: Lease, public: bool) -> Self {
        let (head, incoming) = response.into_parts();
        Self {
            status: head.status,
            headers: head.headers,
            body: OriginBody(Some((incoming, lease))),
            backed: None,
            public,
        }
    }

    pub(super) fn bare(status: StatusCode, headers: HeaderMap) -> Self {
        Self {
            status,
            headers,
            body: OriginBody(None),
            backed: None,
            public: false,
        }
    }
}

impl OriginBody {
    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while let Some((incoming, lease)) = &mut self.0 {
            let frame = match tokio::time::timeout(lease.idle_timeout(), incoming.frame()).await {
                Ok(frame) => frame
                    .transpose()
                    .map_err(|error| Fault::unreachable("the body broke off", &error).detail),
                Err(_) => Err("the origin went silent within the body".into()),
            };
            let ended = incoming.is_end_stream();
            let frame = frame
                .inspect_err(|_| self.0 = None)
                .map_err(io::Error::other)?;
            if let Some((_, lease)) = self.0.take_if(|_| ended || frame.is_none()) {
                lease.give_back();
            }
            if let Some(chunk) = frame
                .and_then(|frame| frame.into_data().ok())
                .filter(|chunk| !chunk.is_empty())
            {
                METRICS.fetched_bytes.increment(chunk.len() as u64);
                return Ok(Some(chunk));
            }
        }
        Ok(None)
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
        let Some((mut incoming, lease)) = self.0.take() else {
            return;
        };
        match (
            incoming.size_hint().exact(),
            tokio::runtime::Handle::try_current(),
        ) {
            (Some(0), _) => lease.give_back(),
            (Some(..=WORTH_DRAINING), Ok(runtime)) => drop(runtime.spawn(async move {
                let drain = async { while let Some(Ok(_)) = incoming.frame().await {} };
                if tokio::time::timeout(std::time::Duration::from_secs(1), drain)
                    .await
                    .is_ok()
                {
                    lease.give_back();
                }
            })),
            _ => {}
        }
    }
}
