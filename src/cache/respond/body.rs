//! One client's way through one version's bytes: held blocks, transfers under way, and fetches of
//! its own for what is missing.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;

use super::portion::BodyPart;
use crate::cache::Cache;
use crate::cache::context::FetchContext;
use crate::cache::transfer::{
    Cursor, Destination, Download, HeldBlocks, Joined, Patience, SharedBuffer, Step, Transfer,
    TransferError, Version,
};
use crate::protocol::{Body, Extent};
use crate::store::{BLOCK, Blob, Kind, OpenBlob, ReadMode};
use crate::telemetry::METRICS;

/// Fetched beyond the range of a reader who continues where the held blocks end.
const READ_AHEAD: u64 = 4 * BLOCK;
/// Each try either returns bytes or changes where they come from.
const MAX_TRIES: usize = 8;

pub struct BodyReader {
    pub cache: Arc<Cache>,
    /// `None` if missing bytes cannot be fetched without the risk of mixing versions.
    pub refetch: Option<Refetch>,
    pub patience: Patience,
    pub blocks: Option<HeldBlocks>,
    pub cursor: Option<Cursor>,
    pub read_mode: ReadMode,
}

pub struct Refetch {
    pub context: Arc<FetchContext>,
    pub version: Arc<Version>,
}

/// How a reader comes by bytes that were missing.
#[derive(PartialEq)]
pub enum Supply {
    OwnTransfer,
    /// Another request's transfer is bringing them, or just has.
    SharedTransfer,
}

impl BodyReader {
    pub fn into_body(self, parts: Vec<BodyPart>) -> Body {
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
                    if let Some(bytes) = self.read(extent).await? {
                        parts.push_front(BodyPart::Object(extent.skip(bytes.len() as u64)));
                        return Ok(Some(bytes));
                    }
                }
            }
        }
        Ok(None)
    }

    /// The start of `wanted`; `None` at the end of a body of unstated length.
    async fn read(&mut self, wanted: Extent) -> io::Result<Option<Bytes>> {
        for _ in 0..MAX_TRIES {
            if let Some((open, range)) = self.held(wanted) {
                match open.read(range, self.read_mode).await {
                    Ok(bytes) => return Ok(Some(bytes)),
                    Err(error) => self.give_up_blocks(&error),
                }
            }
            let Some(cursor) = &self.cursor else {
                self.fetch(wanted).map_err(failure)?;
                continue;
            };
            match cursor.step(wanted, self.patience).await {
                Step::Bytes(bytes) => return Ok(Some(bytes)),
                Step::Written(open, range) => {
                    match open.read_written(range, self.read_mode).await {
                        Ok(bytes) => return Ok(Some(bytes)),
                        Err(error) => self.give_up_blocks(&error),
                    }
                }
                Step::End if wanted.end.is_none() => return Ok(None),
                Step::End | Step::Elsewhere => {}
                Step::Failed(error) => return Err(failure(error)),
            }
            self.cursor = None;
        }
        Err(io::Error::other("no fetch brought the bytes"))
    }

    /// The blob to read `wanted` from, unless the transfer has it closer at hand.
    fn held(&self, wanted: Extent) -> Option<(&OpenBlob, Range<u64>)> {
        let open = &self.blocks.as_ref()?.open;
        let in_transfer = |cursor: &Cursor| cursor.has_at_hand(wanted.start);
        if !open.blob().holds(wanted.start) || self.cursor.as_ref().is_some_and(in_transfer) {
            return None;
        }
        Some((open, wanted.before(open.blob().len()?)))
    }

    /// After damage. The rest comes from the origin, if it still has this version.
    fn give_up_blocks(&mut self, error: &io::Error) {
        if let Some(HeldBlocks { id, open, kind }) = self.blocks.take() {
            tracing::warn!("cannot read {id} from disk: {error}");
            if kind != Kind::Uploaded {
                self.cache.store.remove_blob(&id, open.blob());
            }
        }
    }

    /// Joins or starts a transfer for the start of `wanted`.
    pub fn fetch(&mut self, wanted: Extent) -> Result<Supply, TransferError> {
        let refetch = self.refetch.as_ref().ok_or(TransferError::VersionGone)?;
        let gap = self
            .blocks
            .as_ref()
            .and_then(|blocks| gap_to_fetch(blocks.open.blob(), wanted));
        let (buffer, cursor, destination) = match (self.blocks.clone(), gap) {
            // They arrived a moment ago.
            (Some(blocks), _) if blocks.open.blob().holds(wanted.start) => {
                return Ok(Supply::SharedTransfer);
            }
            (Some(HeldBlocks { id, open, .. }), Some(gap))
                if gap.end - gap.start <= self.cache.store.largest_object() =>
            {
                match self
                    .cache
                    .transfers
                    .join_or_offer(open.blob().id(), wanted.start, gap)
                {
                    Joined::Running(cursor) => {
                        self.cursor = Some(cursor);
                        return Ok(Supply::SharedTransfer);
                    }
                    Joined::New(buffer, cursor) => {
                        let destination = Destination::Blocks {
                            id,
                            blob: open,
                            outlasts_clients: false,
                        };
                        (buffer, cursor, destination)
                    }
                }
            }
            _ => {
                let (buffer, cursor) = SharedBuffer::new(wanted);
                (buffer, cursor, Destination::ClientsOnly)
            }
        };
        self.cursor = Some(cursor);
        let Refetch { context, version } = refetch;
        let download = Download::new(context.clone(), Some(version.clone()), buffer.extent());
        Transfer::new(&self.cache, &buffer, download, destination).spawn(context.cache_key().own());
        Ok(Supply::OwnTransfer)
    }
}

/// The missing blocks to ask for. `None` if the blob takes no more.
fn gap_to_fetch(blob: &Blob, wanted: Extent) -> Option<Range<u64>> {
    if blob.is_discarded() {
        return None;
    }
    let range = wanted.before(blob.len()?);
    let continues_held_blocks = range.start >= BLOCK && blob.holds(range.start - BLOCK);
    let read_ahead = if continues_held_blocks { READ_AHEAD } else { 0 };
    blob.first_gap(range.start..range.end + read_ahead)
}

fn failure(error: TransferError) -> io::Error {
    io::Error::other(match error {
        TransferError::VersionGone => "the rest of this version is not to be had",
        TransferError::Other(_) => "the origin failed within the body",
    })
}
