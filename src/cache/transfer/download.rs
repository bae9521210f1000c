//! Reads one version of an object in order, from any origin that has it. An interrupted body is
//! resumed with a range request.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::chunks::Chunks;
use super::resume::{self, ResponseStage};
use super::{TransferError, Version};
use crate::cache::context::FetchContext;
use crate::http_util::digest::ChecksumVerifier;
use crate::http_util::{BodyRange, Extent};
use crate::origin::{OriginBody, OriginResponse, SiteLoad};
use crate::telemetry::METRICS;

/// A download fails after this many consecutive requests that each returned less than [`MIN_PROGRESS_BYTES`]
/// bytes.
const MAX_STALLS: u32 = 5;
const MIN_PROGRESS_BYTES: u64 = 64 << 10;

/// An ordered stream of one byte range of an object, which resumes after interruptions and verifies
/// the checksum if there is one.
pub struct Download {
    context: Arc<FetchContext>,
    version: Option<Arc<Version>>,
    /// The range of the object that has not been read yet.
    rest: Extent,
    /// Chunks that were handed back to the download. They are read again before `current`.
    replay: VecDeque<Bytes>,
    current: Option<CurrentBody>,
    check: Option<Check>,
    /// Chunks that have been read and not yet returned. With a checksum but no known length, any
    /// chunk could be the last, so each one waits here until the next has arrived.
    ready: VecDeque<Bytes>,
    stalls: u32,
    last_request_at: u64,
}

/// A checksum that is being verified, and the offset up to which it has hashed the object.
pub struct Check {
    pub verifier: ChecksumVerifier,
    pub position: u64,
}

struct CurrentBody {
    body: OriginBody,
    /// The range of the object that remains to be read from `body`.
    left: Extent,
    /// The chunk that completes `left`, while it is not yet certain that the body ends there.
    last_chunk: Option<Bytes>,
}

/// The result of reading from a download without sending another request.
pub enum Received {
    Chunk(Bytes),
    End,
    /// There is no response to read from. The rest of the download may be requested.
    Interrupted,
}

impl Download {
    pub fn new(context: Arc<FetchContext>, version: Option<Arc<Version>>, extent: Extent) -> Self {
        Self {
            context,
            version,
            rest: extent,
            replay: VecDeque::new(),
            current: None,
            check: None,
            ready: VecDeque::new(),
            stalls: 0,
            last_request_at: extent.start,
        }
    }

    /// Sets the first response body, which must cover the download's whole extent, and the checksum
    /// to verify.
    pub fn beginning_with(mut self, body: OriginBody, verifier: Option<ChecksumVerifier>) -> Self {
        self.set_body(body, self.rest, verifier);
        self
    }

    /// Creates another download of the same version for `extent`, without sending a request.
    pub fn for_extent(&self, extent: Extent) -> Self {
        Self::new(self.context.clone(), self.version.clone(), extent)
    }

    pub fn has_check(&self) -> bool {
        self.check.is_some()
    }

    /// Removes and returns the checksum state. The caller becomes responsible for verifying it.
    pub fn take_check(&mut self) -> Option<Check> {
        self.check.take()
    }

    /// Makes `offset` the next byte that the download returns. `returned` is the last chunks that it
    /// returned, which are used again if they contain that byte. `check` is the state that
    /// [`Self::take_check`] returned, and must have hashed at least the bytes before `offset`.
    pub fn continue_at(&mut self, offset: u64, returned: Chunks, check: Option<Check>) {
        let mut at = self.position() - returned.bytes();
        let unread = Extent {
            start: offset,
            ..self.rest
        };
        let chunks = returned.to_vec().into_iter().chain(self.ready.drain(..));
        if at > offset {
            self.current = None;
        } else {
            for chunk in chunks {
                let size = chunk.len() as u64;
                let wanted = trim(chunk, at, unread);
                self.replay.extend(Some(wanted).filter(|it| !it.is_empty()));
                at += size;
            }
        }
        self.rest = unread;
        self.check = check.or(self.check.take().filter(|it| it.position >= offset));
    }

    pub fn needs_request(&self) -> bool {
        self.current.is_none() && !self.rest.is_empty()
    }

    pub fn context(&self) -> &Arc<FetchContext> {
        &self.context
    }

    /// Returns the load on the site that is sending the current response.
    pub fn site(&self) -> Option<Arc<SiteLoad>> {
        self.current.as_ref()?.body.site()
    }

    pub fn rest(&self) -> Extent {
        self.rest
    }

    /// Returns the offset of the next byte that the download will return.
    pub fn position(&self) -> u64 {
        self.rest.start - self.ready.iter().map(|it| it.len() as u64).sum::<u64>()
    }

    pub fn is_resumable(&self) -> bool {
        self.version.is_some()
    }

    /// Returns whether the last chunk has been returned. If so, the checksum has been verified.
    pub fn is_done(&self) -> bool {
        self.rest.is_empty() && self.ready.is_empty() && self.check.is_none()
    }

    /// Returns the next chunk, or `None` at the end. After an interruption, it requests the rest.
    pub async fn next(&mut self) -> Result<Option<Bytes>, TransferError> {
        let chunk = loop {
            match self.receive().await? {
                Received::Chunk(chunk) => break Some(chunk),
                Received::End => break None,
                Received::Interrupted => {
                    Box::pin(self.request_rest(ResponseStage::MidBody)).await?
                }
            }
        };
        if self.is_done() {
            self.report_good();
            self.current = None;
        }
        Ok(chunk)
    }

    /// Returns the next chunk of the current response. No bytes are lost if the future is dropped.
    pub async fn receive(&mut self) -> Result<Received, TransferError> {
        loop {
            let is_all_read = self.rest.is_empty();
            if is_all_read && self.check.take().is_some_and(|it| !it.verifier.matches()) {
                return Err(self.mismatch());
            }
            let withheld = usize::from(self.check.is_some() && self.rest.end.is_none());
            if self.ready.len() > withheld
                && let Some(chunk) = self.ready.pop_front()
            {
                return Ok(Received::Chunk(chunk));
            }
            if is_all_read {
                return Ok(Received::End);
            }
            match self.read().await? {
                Received::Chunk(chunk) => self.accept(chunk),
                Received::End => self.rest.end = Some(self.rest.start),
                Received::Interrupted => return Ok(Received::Interrupted),
            }
        }
    }

    fn accept(&mut self, chunk: Bytes) {
        let start = self.rest.start;
        self.rest = self.rest.skip(chunk.len() as u64);
        if let Some(check) = self
            .check
            .as_mut()
            .filter(|it| it.position < self.rest.start)
        {
            let unhashed = &chunk[(check.position - start) as usize..];
            check.verifier.hasher.update(unhashed);
            check.position = self.rest.start;
        }
        self.ready.push_back(chunk);
    }

    /// Reads the first bytes of `rest`. Returns `End` only for a body of unknown length.
    async fn read(&mut self) -> Result<Received, TransferError> {
        if let Some(chunk) = self.replay.pop_front() {
            return Ok(Received::Chunk(chunk));
        }
        while let Some(current) = &mut self.current {
            let next = current.body.next().await;
            let left = current.left;
            let overruns = |chunk: &Bytes| left.len().is_some_and(|it| it < chunk.len() as u64);
            let chunk = match (next, current.last_chunk.take()) {
                (Ok(Some(chunk)), last) if last.is_some() || overruns(&chunk) => {
                    return Err(self.corrupt("a body is longer than its Content-Range"));
                }
                // A partial response may have no `Content-Length`, so check that it ends here.
                (Ok(Some(chunk)), _) if left.len() == Some(chunk.len() as u64) => {
                    current.last_chunk = Some(chunk);
                    continue;
                }
                (Ok(Some(chunk)), _) | (_, Some(chunk)) => chunk,
                (Ok(None), None) if self.rest.end.is_none() && left == self.rest => {
                    return Ok(Received::End);
                }
                // An origin may send less than the requested range, if `Content-Range` says so.
                (Ok(None), None) if left.is_empty() => {
                    return self.interrupt("the origin sent less than the requested range");
                }
                (Ok(None), None) => {
                    let cause = "a body is shorter than its Content-Range";
                    current.body.report_bad(cause);
                    return self.interrupt(cause);
                }
                (Err(error), None) => return self.interrupt(&error.to_string()),
            };
            current.left = left.skip(chunk.len() as u64);
            let wanted = trim(chunk, left.start, self.rest);
            if !wanted.is_empty() {
                return Ok(Received::Chunk(wanted));
            }
        }
        Ok(Received::Interrupted)
    }

    /// Drops the current response. Returns an error if the download cannot be resumed.
    fn interrupt(&mut self, cause: &str) -> Result<Received, TransferError> {
        self.current = None;
        if self.rest.start < self.last_request_at + MIN_PROGRESS_BYTES {
            self.stalls += 1;
        } else {
            self.stalls = 0;
        }
        if !self.is_resumable() || self.stalls >= MAX_STALLS {
            return Err(TransferError::broken(cause));
        }
        METRICS.resumes.increment(1);
        Ok(Received::Interrupted)
    }

    /// Requests the unread bytes of this version from the origins.
    pub async fn request_rest(&mut self, stage: ResponseStage) -> Result<(), TransferError> {
        let answer = resume::request(&self.context, self.version()?, self.rest, stage).await?;
        self.continue_with(answer);
        Ok(())
    }

    /// Requests the unread bytes for an extra connection or for read-ahead. The request gives way to
    /// clients' requests, and only a response that starts at the right offset is accepted.
    pub async fn request_part(&mut self) -> Result<(), TransferError> {
        let answer = resume::request_part(&self.context, self.version()?, self.rest).await?;
        self.continue_with(answer);
        Ok(())
    }

    /// Tells the health monitor of the current origin that its body was complete and correct.
    pub fn report_good(&self) {
        if let Some(current) = &self.current {
            current.body.report_good();
        }
    }

    /// Reports that the body does not match its checksum, and returns the error for that.
    pub fn mismatch(&self) -> TransferError {
        METRICS.origin_checksum_failures.increment(1);
        self.corrupt("a body does not match the checksum that came with it")
    }

    /// Marks the current origin as slow, so that other origins are tried first for this object.
    pub fn note_too_slow(&self) {
        if let Some(current) = &self.current {
            current.body.note_too_slow();
        }
    }

    fn version(&self) -> Result<&Version, TransferError> {
        self.version
            .as_deref()
            .ok_or_else(|| TransferError::broken("the object has no strong validator"))
    }

    fn continue_with(&mut self, (response, carried): (OriginResponse, BodyRange)) {
        if let Some(length) = carried.length {
            self.rest = self.rest.before(length).into();
        }
        let verifier = ChecksumVerifier::of_content(&response.headers);
        let verifier = verifier.filter(|_| carried.extent == self.rest);
        self.set_body(response.body, carried.extent, verifier);
    }

    fn set_body(&mut self, body: OriginBody, left: Extent, verifier: Option<ChecksumVerifier>) {
        let position = self.rest.start;
        let check = verifier.map(|verifier| Check { verifier, position });
        self.check = self.check.take().or(check);
        self.current = Some(CurrentBody {
            body,
            left,
            last_chunk: None,
        });
        self.last_request_at = position;
    }

    fn corrupt(&self, cause: &str) -> TransferError {
        if let Some(current) = &self.current {
            current.body.report_bad(cause);
        }
        TransferError::Corrupt
    }
}

/// Returns the part of `chunk`, which starts at `offset`, that lies within `wanted`. This is needed
/// because an origin that ignores `Range` sends the whole object.
fn trim(mut chunk: Bytes, offset: u64, wanted: Extent) -> Bytes {
    let early = wanted.start.saturating_sub(offset).min(chunk.len() as u64);
    chunk.advance(early as usize);
    if let Some(most) = wanted.len() {
        chunk.truncate(most.min(chunk.len() as u64) as usize);
    }
    chunk
}
