//! Gets the bytes of a response that are not cached, by joining a transfer or starting one.
//!
//! A range is requested before the response headers are sent, in one request from its first missing
//! byte to its last. The reader then stays with that transfer, so that the response does not depend
//! on the origin accepting a later request.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::body::{BodyReader, Refetch};
use crate::cache::context::FetchContext;
use crate::cache::transfer::{
    CachedBlocks, Cursor, Demand, Destination, Download, Joined, ReadAhead, ResponseStage,
    SharedBuffer, Transfer, TransferError, TransferOptions,
};
use crate::http_util::Extent;
use crate::store::BLOCK;

/// The maximum number of missing ranges to request before the response headers are sent.
const MAX_GAPS_BEFORE_HEAD: usize = 8;
/// The minimum time to wait, before sending the response headers, for the origin's responses to
/// missing ranges after the first.
const LATER_GAPS_TIMEOUT: Duration = Duration::from_secs(1);

/// A block that lacks at most this many bytes is always completed.
const NEARLY_COMPLETE: u64 = BLOCK / 16;

/// The kind of transfer that supplies a reader with bytes that are not cached.
#[derive(PartialEq)]
pub enum GapSource {
    Own,
    /// The reader started a transfer whose bytes are not stored.
    Unstored,
    /// Another request's transfer is fetching the bytes, or has just fetched them.
    Shared,
}

impl BodyReader {
    /// Requests the uncached parts of `ranges` and waits for the origins' response headers. Returns
    /// how the first missing bytes are supplied, or `None` if nothing is missing.
    ///
    /// Call this before sending the response headers. If the object has changed or the origins are
    /// down, the client can then still get the new version or a proper error.
    pub async fn request_missing(
        &mut self,
        ranges: &[Range<u64>],
    ) -> Result<Option<GapSource>, TransferError> {
        let started = Instant::now();
        let mut sequential = match (&self.blocks, ranges) {
            (Some(blocks), [range]) if !self.wants_whole => {
                let run = blocks.open.blob().note_sequential_read(range.clone());
                run.map(|run| (range, run))
            }
            _ => None,
        };
        let is_sequential = sequential.is_some();
        if let (Some((range, run)), Some(read_ahead)) = (sequential, self.read_ahead()) {
            self.read_ahead_bytes = read_ahead.extra_bytes(range, run);
        }
        let mut supply = None;
        let mut requests = 0..MAX_GAPS_BEFORE_HEAD;
        loop {
            while let Some((range, missing)) = self.first_unsupplied(ranges)
                && requests.next().is_some()
            {
                let (how, cursor) = self.fetch(range.into(), missing, ResponseStage::BeforeHead)?;
                self.prefetch(sequential.take());
                if let Some(cursor) = cursor {
                    if supply.is_none() {
                        cursor.started().await?;
                    }
                    if is_rejected_read_ahead(&cursor) {
                        continue;
                    }
                    self.cursors.push(cursor);
                }
                supply.get_or_insert(how);
            }
            self.prefetch(sequential.take());
            self.await_later_responses(started).await?;
            if !self.cursors.iter().any(is_rejected_read_ahead) {
                break;
            }
            self.cursors.retain(|it| !is_rejected_read_ahead(it));
        }
        self.drop_unneeded_cursors(ranges);
        if !is_sequential {
            self.complete_blocks(ranges);
        }
        Ok(supply)
    }

    /// Waits a short time for the responses of all joined transfers, because servers behind one
    /// address may have different versions. The first request was sent at the time `started`.
    async fn await_later_responses(&mut self, started: Instant) -> Result<(), TransferError> {
        let deadline = Instant::now() + LATER_GAPS_TIMEOUT.max(started.elapsed() * 2);
        let mut index = 0;
        while let Some(cursor) = self.cursors.get(index) {
            match timeout_at(deadline, cursor.started()).await {
                Ok(Err(TransferError::VersionGone)) => return Err(TransferError::VersionGone),
                // The range of a failed request is requested again when the reader reaches it.
                Ok(Err(_)) => drop(self.cursors.remove(index)),
                Ok(Ok(())) | Err(_) => index += 1,
            }
        }
        Ok(())
    }

    /// Leaves the transfers that supply no byte of `ranges`, so that they do not run for this reader.
    fn drop_unneeded_cursors(&mut self, ranges: &[Range<u64>]) {
        self.cursors.retain(|cursor| {
            let start = cursor.buffer().extent().start;
            let is_entered = |offset| cursor.reach_from(offset, self.max_wait).is_some();
            (ranges.iter()).any(|range| start < range.end && is_entered(start.max(range.start)))
        });
    }

    fn prefetch(&self, sequential: Option<(&Range<u64>, u64)>) {
        if let (Some((range, run)), Some(read_ahead)) = (sequential, self.read_ahead()) {
            read_ahead.prefetch(range, run);
        }
    }

    /// Fetches the rest of the blocks around a client's range, if that is worth keeping across a
    /// restart: it is being read again, its source preserves partial copies, or little is missing.
    fn complete_blocks(&self, ranges: &[Range<u64>]) {
        let (Some(read_ahead), [range]) = (self.read_ahead(), ranges) else {
            return;
        };
        let is_reread = self.cursors.is_empty() && read_ahead.blocks.open.blob().is_in_demand();
        let is_valued = is_reread || read_ahead.context.source.preserves_partial_copies();
        read_ahead.complete_blocks(range, if is_valued { BLOCK } else { NEARLY_COMPLETE });
    }

    fn read_ahead(&self) -> Option<ReadAhead<'_>> {
        let Refetch { context, version } = self.refetch.as_ref()?;
        Some(ReadAhead {
            cache: &self.cache,
            context,
            version,
            blocks: self.blocks.as_ref()?,
        })
    }

    /// Returns the offset of the first byte of `range` that is not cached.
    fn first_missing(&self, range: Range<u64>) -> Option<u64> {
        match &self.blocks {
            Some(blocks) => blocks.open.blob().first_gap(range).map(|gap| gap.start),
            None => (!range.is_empty()).then_some(range.start),
        }
    }

    /// Finds the first byte of `ranges` that is neither cached nor supplied by a transfer that this
    /// reader has joined. Returns the rest of the range from where the reader would be without a
    /// transfer, and the offset of that byte.
    fn first_unsupplied(&self, ranges: &[Range<u64>]) -> Option<(Range<u64>, u64)> {
        ranges.iter().find_map(|range| {
            let mut offset = range.start;
            loop {
                let missing = self.first_missing(offset..range.end)?;
                // The reader switches to a transfer where that begins, even before a missing byte.
                let end_of = |cursor: &Cursor| {
                    let entry = offset.max(cursor.buffer().extent().start);
                    cursor
                        .reach_from(entry, self.max_wait)
                        .filter(|_| entry <= missing)
                };
                match self
                    .cursors
                    .iter()
                    .filter_map(end_of)
                    .max_by_key(|it| it.end)
                {
                    Some(reach) => offset = reach.end?,
                    None => return Some((offset..range.end, missing)),
                }
            }
        })
    }

    /// Joins or starts a transfer for the bytes of `range` from the offset `missing` onwards. Returns
    /// no cursor if those bytes have arrived in the meantime.
    pub(super) fn fetch(
        &self,
        range: Extent,
        missing: u64,
        stage: ResponseStage,
    ) -> Result<(GapSource, Option<Cursor>), TransferError> {
        let Refetch { context, version } =
            self.refetch.as_ref().ok_or(TransferError::VersionGone)?;
        let start = |buffer: &Arc<SharedBuffer>, destination, demand| {
            let download = Download::new(context.clone(), Some(version.clone()), buffer.extent());
            let options = TransferOptions {
                destination,
                demand,
                is_seekable: true,
            };
            Transfer::new(&self.cache, context, buffer, options).spawn(download, stage);
        };
        let mut wanted = range.skip(missing - range.start);
        if let Some(blocks) = &self.blocks
            && let Some(length) = blocks.open.blob().len()
        {
            let blob = blocks.open.blob();
            let span = blob.missing_span(wanted.before(length));
            let Some(span) = span.filter(|span| span.start == missing) else {
                return Ok((GapSource::Shared, None));
            };
            wanted = span.clone().into();
            let ahead = blob.first_gap(span.end - 1..length.min(span.end + self.read_ahead_bytes));
            let extended = span.start..ahead.map_or(span.end, |ahead| ahead.end);
            let demand = match extended.end > span.end {
                _ if self.wants_whole => Demand::Everything,
                true => Demand::Prefetch,
                false => Demand::of_range(range.before(length), missing, length),
            };
            match self.join_or_offer(context, blocks, range.start, extended) {
                Joined::Running(cursor) => return Ok((GapSource::Shared, Some(cursor))),
                Joined::New(buffer, cursor) => {
                    start(&buffer, Destination::Blocks(blocks.clone()), demand);
                    return Ok((GapSource::Own, Some(cursor)));
                }
                Joined::Refused => {}
            }
        }
        let (buffer, cursor) = SharedBuffer::new(wanted);
        start(&buffer, Destination::ClientsOnly, Demand::WhileRead);
        Ok((GapSource::Unstored, Some(cursor)))
    }

    /// Joins the transfer that is about to store the start of `range`, or registers a new one if the
    /// store agrees to cache those bytes. The reader is at `offset`.
    fn join_or_offer(
        &self,
        context: &FetchContext,
        blocks: &CachedBlocks,
        offset: u64,
        range: Range<u64>,
    ) -> Joined {
        let store = &self.cache.store;
        let blob = blocks.open.blob();
        if blob.is_discarded() {
            return Joined::Refused;
        }
        let admit = || {
            let gaps = blob.gaps(range.clone());
            let bytes = gaps.iter().map(|gap| gap.end - gap.start).sum();
            let key = context.cache_key().own();
            let claim = context.admission_priority(store, key, range.start);
            store.note_miss(key, range.start, bytes);
            store.admit_more(&blocks.id, blob, bytes, claim)
        };
        (self.cache.transfers).join_or_register(blob.id(), offset, range.clone(), admit)
    }
}

/// Returns whether `cursor` belongs to a read-ahead that the origin did not serve.
fn is_rejected_read_ahead(cursor: &Cursor) -> bool {
    cursor.buffer().extent().is_empty()
}
