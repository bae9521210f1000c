//! Streams the body of one client's response.
//!
//! Each read takes bytes from cached blocks, from a running transfer, or from a new range request
//! for the missing bytes. All of them must belong to the same version of the object. If that
//! version is no longer available, the body fails; versions are never mixed.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;

use super::chunk_allowance::ChunkAllowance;
use super::portion::BodyPart;
use crate::cache::Cache;
use crate::cache::context::FetchContext;
use crate::cache::transfer::{
    CachedBlocks, Cursor, CursorRead, ResponseStage, TransferError, Version, WaitPolicy,
};
use crate::http_util::digest::ChecksumVerifier;
use crate::http_util::{Body, Extent};
use crate::store::{EntryKind, IoErrorClass, OpenBlob, ReadMode, damage};
use crate::telemetry::METRICS;

/// The maximum number of attempts for one read. Each attempt either returns bytes or switches to
/// another source of bytes.
const MAX_TRIES: usize = 16;

/// Reads one version of an object for one client, from cached blocks and from transfers.
pub struct BodyReader {
    pub cache: Arc<Cache>,
    /// The data needed to fetch uncached bytes from the origins, or `None` if fetching them could
    /// mix versions.
    pub refetch: Option<Refetch>,
    pub max_wait: WaitPolicy,
    pub blocks: Option<CachedBlocks>,
    /// Cursors into the transfers that supply the bytes that are not cached.
    pub cursors: Vec<Cursor>,
    /// Whether the client asked for the whole object, and not for ranges.
    pub wants_whole: bool,
    /// The digest to verify while streaming. Set when the client gets the whole object, but not
    /// from a single transfer that verifies the digest itself.
    pub digest: Option<ChecksumVerifier>,
    /// Whether all of the object's blocks were cached when the response started.
    pub was_complete: bool,
    pub read_mode: ReadMode,
    /// The number of read-ahead bytes that this reader adds to the end of each range that it
    /// requests.
    pub read_ahead_bytes: u64,
}

/// Everything needed to request more bytes of one version of an object from its origins.
pub struct Refetch {
    pub context: Arc<FetchContext>,
    pub version: Arc<Version>,
}

impl BodyReader {
    pub fn into_body(mut self, parts: Vec<BodyPart>) -> Body {
        if self.digest.is_some() {
            // Hashing a memory-mapped view of a file would block this thread on disk reads.
            self.read_mode = ReadMode::Copy;
        }
        let state = (self, VecDeque::from(parts));
        Body::stream(stream::try_unfold(state, |(mut reader, mut parts)| async {
            let next = reader.next(&mut parts).await;
            let next = next.inspect_err(|_| METRICS.broken_responses.increment(1))?;
            Ok(next.map(|bytes| (bytes, (reader, parts))))
        }))
    }

    async fn next(&mut self, parts: &mut VecDeque<BodyPart>) -> io::Result<Option<Bytes>> {
        while let Some(part) = parts.pop_front() {
            match part {
                BodyPart::Framing(text) => return Ok(Some(text)),
                BodyPart::Object(extent) if extent.is_empty() => {}
                BodyPart::Object(extent) => {
                    let bytes = self.read(extent).await?;
                    let rest = bytes.as_ref().map(|bytes| extent.skip(bytes.len() as u64));
                    self.check_digest(bytes.as_deref().unwrap_or_default(), rest)?;
                    if let Some(rest) = rest {
                        parts.push_front(BodyPart::Object(rest));
                        return Ok(bytes);
                    }
                }
            }
        }
        Ok(None)
    }

    /// Adds `bytes` to the digest. If they are the last bytes and the digest is wrong, returns an
    /// error so that they are not sent. `rest` is the extent that follows `bytes`.
    fn check_digest(&mut self, bytes: &[u8], rest: Option<Extent>) -> io::Result<()> {
        let Some(digest) = &mut self.digest else {
            return Ok(());
        };
        digest.hasher.update(bytes);
        if !rest.is_none_or(Extent::is_empty) {
            return Ok(());
        }
        if self.digest.take().is_some_and(|it| !it.matches()) {
            METRICS.origin_checksum_failures.increment(1);
            if let Some(refetch) = &self.refetch {
                self.cache
                    .note_failed_digest(refetch.context.cache_key().own());
            }
            self.give_up_blocks(&damage("it does not match the origin's digest"));
            return Err(failure(TransferError::Corrupt));
        }
        // Mark the blob as verified only if all the hashed bytes came from it.
        if let Some(blocks) = self.blocks.as_ref().filter(|_| self.was_complete) {
            blocks.open.blob().note_matching_digest();
        }
        Ok(())
    }

    /// Reads the next chunk from the start of `wanted`. Returns `None` at the end of a body of
    /// unknown length.
    async fn read(&mut self, wanted: Extent) -> io::Result<Option<Bytes>> {
        for _ in 0..MAX_TRIES {
            let until_next_transfer = self.approach_transfers(wanted);
            // The transfer that reaches furthest is used throughout. After a detour to another one,
            // it might have fallen too far behind.
            let reach = |(index, cursor): (usize, &Cursor)| {
                Some((cursor.reach_from(wanted.start, self.max_wait)?.end, index))
            };
            let furthest = self.cursors.iter().enumerate().filter_map(reach).max();
            let current = furthest.map(|(_, index)| index);
            let stored = match current {
                Some(index) => match self.cursors[index].read(wanted).await {
                    CursorRead::Bytes(bytes) => return Ok(Some(self.piece().limit_chunk(bytes))),
                    CursorRead::Written(open, range) => Some((open, range)),
                    CursorRead::End if wanted.end.is_none() => return Ok(None),
                    CursorRead::End | CursorRead::Elsewhere => None,
                    CursorRead::Failed(error) => return Err(failure(error)),
                },
                None => self.cached_range(until_next_transfer),
            };
            match stored {
                Some((open, range)) => {
                    let piece = self.piece();
                    match open.read(piece.limit_range(range), self.read_mode).await {
                        Ok(bytes) => return Ok(Some(piece.attach_charge(bytes))),
                        Err(error) => self.give_up_blocks(&error),
                    }
                }
                None if current.is_none() => {
                    let fetched = self.fetch(wanted, wanted.start, ResponseStage::MidBody);
                    self.cursors.extend(fetched.map_err(failure)?.1);
                }
                None => {}
            }
            if let Some(index) = current {
                self.cursors.remove(index);
            }
        }
        Err(io::Error::other(
            "repeated fetches did not return the missing bytes",
        ))
    }

    /// Tells the transfers that begin later in `wanted` how far this reader has come. Returns the
    /// part of `wanted` before the first of them.
    fn approach_transfers(&self, wanted: Extent) -> Extent {
        let mut before = wanted;
        for cursor in &self.cursors {
            let start = cursor.buffer().extent().start;
            if start > wanted.start && wanted.contains(start) {
                cursor.move_to(wanted.start);
                before = before.before(start).into();
            }
        }
        before
    }

    fn piece(&self) -> ChunkAllowance {
        ChunkAllowance::allowed(self.read_mode, &self.cache.store.outgoing)
    }

    /// Returns the blob and the range to read for `wanted`, or `None` if its first byte is not
    /// cached.
    fn cached_range(&self, wanted: Extent) -> Option<(OpenBlob, Range<u64>)> {
        let open = &self.blocks.as_ref()?.open;
        let range = wanted.before(open.blob().stored_until(wanted.start));
        (!range.is_empty()).then(|| (open.clone(), range))
    }

    /// Stops using the cached blocks after `error`, and removes a damaged copy from the store. The
    /// rest of the body comes from the origin, if it still has this version.
    fn give_up_blocks(&mut self, error: &io::Error) {
        if let Some(CachedBlocks { id, open, kind }) = self.blocks.take() {
            tracing::warn!("cannot read {id} from disk: {error}");
            if kind != EntryKind::Uploaded && IoErrorClass::of(error) == IoErrorClass::Damage {
                self.cache.store.remove_blob(&id, open.blob());
            }
        }
    }
}

fn failure(error: TransferError) -> io::Error {
    io::Error::other(match error {
        TransferError::VersionGone => "the rest of this version is no longer available",
        TransferError::Corrupt => "the body does not match the origin's checksum or length",
        TransferError::Other(_) => "the origin failed while sending the body",
    })
}
