//! The bytes of one version, in order, from whichever origin still has it.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use http::{HeaderMap, Method, StatusCode, header};

use crate::cache::Error;
use crate::cache::context::FetchContext;
use crate::cache::transfer::buffer::TransferError;
use crate::origin::{Fault, FaultKind, OriginBody, OriginResponse, is_outage};
use crate::protocol::digest::Check;
use crate::protocol::range::{ContentRange, Span};
use crate::protocol::{conditional, fields};
use crate::telemetry::METRICS;

/// A feed gives up after this many requests in a row that each brought less than [`HEADWAY`].
const MAX_STALLS: u32 = 5;
const HEADWAY: u64 = 64 << 10;

/// What another answer must match for its bytes to be joined to the ones we have.
pub struct Version {
    headers: HeaderMap,
    length: Option<u64>,
}

impl Version {
    /// `None` without a strong validator.
    pub fn of(status: StatusCode, headers: &HeaderMap, length: Option<u64>) -> Option<Arc<Self>> {
        conditional::strong_validator(headers).filter(|_| status == StatusCode::OK)?;
        let names = [
            header::ETAG,
            header::LAST_MODIFIED,
            header::DATE,
            header::CONTENT_ENCODING,
        ];
        let copies = names.iter().flat_map(|name| {
            headers
                .get_all(name)
                .iter()
                .map(|value| (name.clone(), value.clone()))
        });
        Some(Arc::new(Self {
            headers: copies.collect(),
            length,
        }))
    }

    /// The part of this version that `reply` carries, and the length that it states.
    fn part_in(&self, reply: &OriginResponse) -> Option<(Range<u64>, Option<u64>)> {
        let (range, length) = match reply.status {
            StatusCode::OK => fields::content_length(&reply.headers)
                .map_or((0..u64::MAX, None), |n| (0..n, Some(n))),
            StatusCode::PARTIAL_CONTENT => {
                ContentRange::of(&reply.headers).map(|part| (part.range, Some(part.length)))?
            }
            _ => return None,
        };
        let same_length = self
            .length
            .zip(length)
            .is_none_or(|(ours, theirs)| ours == theirs);
        (same_length && conditional::same_version(&self.headers, &reply.headers))
            .then_some((range, length))
    }
}

pub struct Download {
    context: Arc<FetchContext>,
    version: Option<Arc<Version>>,
    /// What is still to come; open-ended while the length is unknown.
    rest: Range<u64>,
    /// The current answer's body, and the part of the object that is left in it.
    source: Option<(OriginBody, Range<u64>)>,
    check: Option<Check>,
    /// With a checksum and no length, any chunk may be the last, so each waits for its successor.
    withheld: Option<Bytes>,
    stalls: u32,
    last_request_at: u64,
}

fn broken(detail: impl Into<String>) -> TransferError {
    TransferError::Other(Error::Origin(Fault::new(FaultKind::Unreachable, detail)))
}

impl Download {
    pub fn new(
        context: Arc<FetchContext>,
        version: Option<Arc<Version>>,
        range: Range<u64>,
    ) -> Self {
        let last_request_at = range.start;
        Self {
            context,
            version,
            rest: range,
            source: None,
            check: None,
            withheld: None,
            stalls: 0,
            last_request_at,
        }
    }

    /// Starts with an answer that carries the whole range.
    pub fn beginning_with(self, body: OriginBody, check: Option<Check>) -> Self {
        Self {
            source: Some((body, self.rest.clone())),
            check,
            ..self
        }
    }

    pub fn context(&self) -> &FetchContext {
        &self.context
    }

    pub fn rest(&self) -> Range<u64> {
        self.rest.clone()
    }

    pub fn is_resumable(&self) -> bool {
        self.version.is_some()
    }

    /// Whether the chunk just returned was the last. If so, it has passed the checksum.
    pub fn is_done(&self) -> bool {
        self.rest.is_empty() && self.withheld.is_none() && self.check.is_none()
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, TransferError> {
        loop {
            let chunk = self.read().await?;
            let Some(check) = &mut self.check else {
                return Ok(self.withheld.take().or(chunk));
            };
            chunk.iter().for_each(|chunk| check.hasher.update(chunk));
            if self.rest.is_empty() && self.check.take().is_some_and(|check| !check.holds()) {
                METRICS.origin_checksum_failures.increment(1);
                return Err(broken(
                    "the body does not match the checksum that came with it",
                ));
            }
            let waits = self.rest.end == u64::MAX || self.withheld.is_some();
            let ready = if waits {
                std::mem::replace(&mut self.withheld, chunk)
            } else {
                chunk
            };
            if ready.is_some() || self.is_done() {
                return Ok(ready);
            }
        }
    }

    async fn read(&mut self) -> Result<Option<Bytes>, TransferError> {
        while !self.rest.is_empty() {
            let Some((body, left)) = &mut self.source else {
                Box::pin(self.request()).await?;
                continue;
            };
            let interruption = match body.next().await {
                Ok(Some(chunk)) if chunk.len() as u64 > left.end - left.start => {
                    return Err(broken("the body is longer than its Content-Range"));
                }
                Ok(Some(mut chunk)) => {
                    // An origin that ignores Range starts again from the beginning.
                    let skip = (self.rest.start - left.start).min(chunk.len() as u64);
                    left.start += chunk.len() as u64;
                    chunk.advance(skip as usize);
                    chunk.truncate(
                        (self.rest.end - self.rest.start).min(chunk.len() as u64) as usize
                    );
                    self.rest.start += chunk.len() as u64;
                    if chunk.is_empty() {
                        continue;
                    }
                    return Ok(Some(chunk));
                }
                Ok(None)
                    if self.rest.end == u64::MAX
                        && left.end == u64::MAX
                        && left.start == self.rest.start =>
                {
                    self.rest.end = self.rest.start;
                    break;
                }
                Ok(None) => "the body ended early".into(),
                Err(error) => error.to_string(),
            };
            self.source = None;
            self.stalls = if self.rest.start - self.last_request_at < HEADWAY {
                self.stalls + 1
            } else {
                0
            };
            if self.version.is_none() || self.stalls >= MAX_STALLS {
                return Err(broken(interruption));
            }
            METRICS.resumes.increment(1);
        }
        Ok(None)
    }

    /// Asks for the rest, of each origin in turn until one has this version.
    pub async fn request(&mut self) -> Result<(), TransferError> {
        let version = self
            .version
            .as_ref()
            .ok_or_else(|| broken("the object has no strong validator"))?;
        let mut request = self.context.request.clone();
        request.method = Method::GET;
        let to_the_end = self.rest.end == version.length.unwrap_or(u64::MAX);
        request.headers.insert(
            header::RANGE,
            Span::From(self.rest.start, (!to_the_end).then(|| self.rest.end - 1)).header(),
        );
        request.headers.extend(
            conditional::strong_validator(&version.headers).map(|v| (header::IF_RANGE, v.clone())),
        );
        let mut refusal = None;
        let accept = |reply: OriginResponse| match version
            .part_in(&reply)
            .filter(|(part, _)| part.contains(&self.rest.start))
        {
            Some((part, length)) => Some((reply.body, part, length)),
            None if is_outage(reply.status) => {
                refusal.get_or_insert(TransferError::Other(Error::Status(
                    reply.status,
                    Box::default(),
                )));
                None
            }
            None => (refusal = Some(TransferError::Changed), None).1,
        };
        match self.context.upstream.fetch_where(&request, accept).await {
            Ok((body, part, length)) => {
                self.rest.end = self.rest.end.min(length.unwrap_or(u64::MAX));
                (self.source, self.last_request_at) = (Some((body, part)), self.rest.start);
                Ok(())
            }
            Err(fault) => Err(refusal
                .or(fault.map(|fault| TransferError::Other(Error::Origin(fault))))
                .unwrap_or(TransferError::Changed)),
        }
    }
}
