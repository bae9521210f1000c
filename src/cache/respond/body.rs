//! One client's way through one version: held blocks, runs under way, and fetches of its own.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;

use crate::cache::Cache;
use crate::cache::context::FetchContext;
use crate::cache::respond::portion::BodyPart;
use crate::cache::transfer::buffer::{Cursor, SharedBuffer, Step, TransferError};
use crate::cache::transfer::download::{Download, Version};
use crate::cache::transfer::task::{Destination, Transfer};
use crate::protocol::Body;
use crate::store::{BLOCK, EntryId, OpenBlob};
use crate::telemetry::METRICS;

/// Fetched beyond the range of a reader who continues where the held blocks end.
const READ_AHEAD: u64 = 4 * BLOCK;

pub struct BodyReader {
    pub cache: Arc<Cache>,
    /// How to fetch bytes that are missing, if that can be done without mixing versions.
    pub source: Option<(Arc<FetchContext>, Arc<Version>)>,
    /// The origin is not known to ignore ranges.
    pub seekable: bool,
    pub blocks: Option<(EntryId, OpenBlob)>,
    pub cursor: Option<Cursor>,
    pub sendfile: bool,
    /// The blocks are an upload's.
    pub pinned: bool,
}

impl BodyReader {
    pub fn into_body(self, pieces: Vec<BodyPart>) -> Body {
        Body::stream(stream::try_unfold(
            (self, VecDeque::from(pieces)),
            |(mut reader, mut pieces)| async {
                let next = reader
                    .next(&mut pieces)
                    .await
                    .inspect_err(|_| METRICS.broken_responses.increment(1))?;
                Ok(next.map(|bytes| (bytes, (reader, pieces))))
            },
        ))
    }

    async fn next(&mut self, pieces: &mut VecDeque<BodyPart>) -> io::Result<Option<Bytes>> {
        loop {
            match pieces.pop_front() {
                None => return Ok(None),
                Some(BodyPart::Text(text)) => return Ok(Some(text)),
                Some(BodyPart::Bytes(range)) if range.is_empty() => {}
                Some(BodyPart::Bytes(range)) => {
                    if let Some(bytes) = self.read(range.clone()).await? {
                        pieces.push_front(BodyPart::Bytes(
                            range.start + bytes.len() as u64..range.end,
                        ));
                        return Ok(Some(bytes));
                    }
                }
            }
        }
    }

    /// The start of `range`; `None` at the end of a body of unstated length.
    async fn read(&mut self, range: Range<u64>) -> io::Result<Option<Bytes>> {
        // Each pass either returns or changes where the bytes come from.
        for _ in 0..8 {
            let held = self
                .blocks
                .as_ref()
                .filter(|(_, open)| open.blob().holds(range.start));
            if let Some((_, open)) = held.filter(|_| {
                self.cursor
                    .as_ref()
                    .is_none_or(|c| !c.has_at_hand(range.start))
            }) {
                match open.read(range.clone(), self.sendfile).await {
                    Ok(bytes) => return Ok(Some(bytes)),
                    Err(error) => self.give_up_blocks(&error),
                }
            }
            let Some(cursor) = &self.cursor else {
                self.fetch(range.clone()).map_err(failure)?;
                continue;
            };
            match cursor.step(range.clone(), self.seekable).await {
                Step::Bytes(bytes) => return Ok(Some(bytes)),
                Step::Spooled(open, end) => {
                    match open.read_written(range.start..end, self.sendfile).await {
                        Ok(bytes) => return Ok(Some(bytes)),
                        Err(error) => self.give_up_blocks(&error),
                    }
                }
                Step::End if range.end == u64::MAX => return Ok(None),
                Step::End | Step::Elsewhere => {}
                Step::Failed(broken) => return Err(failure(broken)),
            }
            self.cursor = None;
        }
        Err(io::Error::other("no fetch brought the bytes"))
    }

    /// After damage. The rest comes from the origin, if it still has this version.
    pub fn give_up_blocks(&mut self, error: &io::Error) {
        if let Some((id, open)) = self.blocks.take() {
            tracing::warn!("cannot read {id} from disk: {error}");
            if !self.pinned {
                self.cache.store.remove_blob(&id, open.blob());
            }
        }
    }

    /// Joins or starts a run for the start of `range`. Returns whether it started one.
    pub fn fetch(&mut self, range: Range<u64>) -> Result<bool, TransferError> {
        let (context, version) = self.source.clone().ok_or(TransferError::Changed)?;
        let blocks = self
            .blocks
            .clone()
            .filter(|(_, open)| !open.blob().is_discarded());
        let gap = blocks.as_ref().and_then(|(_, open)| {
            let blob = open.blob();
            let sequential = (range.start / BLOCK)
                .checked_sub(1)
                .is_some_and(|before| blob.holds(before * BLOCK));
            blob.first_gap(
                range.start
                    ..range
                        .end
                        .saturating_add(if sequential { READ_AHEAD } else { 0 }),
            )
        });
        let (cursor, buffer, keep) = match blocks.zip(gap) {
            // It arrived a moment ago.
            Some((_, gap)) if gap.start > range.start => return Ok(false),
            Some(((id, blob), gap)) if self.cache.store.could_keep(gap.end - gap.start) => {
                let (cursor, buffer) =
                    self.cache
                        .transfers
                        .join_or_offer(blob.blob().id(), range.start, gap);
                (
                    cursor,
                    buffer,
                    Destination::Blocks {
                        id,
                        blob,
                        lasting: false,
                    },
                )
            }
            _ if self
                .blocks
                .as_ref()
                .is_some_and(|(_, open)| open.blob().holds(range.start)) =>
            {
                return Ok(false);
            }
            _ => {
                let (buffer, cursor) = SharedBuffer::new(range);
                (cursor, Some(buffer), Destination::Nothing)
            }
        };
        self.cursor = Some(cursor);
        let Some(buffer) = buffer else {
            return Ok(false);
        };
        let id = context.cache_key.own().clone();
        Transfer::new(
            &self.cache,
            &buffer,
            Download::new(context, Some(version), buffer.range()),
            keep,
        )
        .spawn(id);
        Ok(true)
    }
}

fn failure(broken: TransferError) -> io::Error {
    io::Error::other(match broken {
        TransferError::Changed => "the rest of this version is not to be had",
        TransferError::Other(_) => "the origin failed within the body",
    })
}
