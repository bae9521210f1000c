//! Fetches bytes that no client has asked for yet: the next ranges of a client that reads an object
//! in order, and the rest of a block whose cached bytes are in demand.

use std::ops::Range;
use std::sync::Arc;

use super::{CachedBlocks, Demand, Destination, Download, Transfer, TransferOptions, Version};
use crate::cache::Cache;
use crate::cache::context::FetchContext;
use crate::store::BLOCK;
use crate::telemetry::METRICS;

/// The read-ahead window is this many times the number of bytes that the client has read
/// consecutively.
const GROWTH: u64 = 2;
const MAX_WINDOW: u64 = 64 * BLOCK;
/// The size of one read-ahead request stays within these bounds, unless the window is smaller.
const PART_BYTES: Range<u64> = 256 << 10..4 * BLOCK;

/// Prefetches bytes of one partially cached object.
pub struct ReadAhead<'a> {
    pub cache: &'a Arc<Cache>,
    pub context: &'a Arc<FetchContext>,
    pub version: &'a Arc<Version>,
    pub blocks: &'a CachedBlocks,
}

impl ReadAhead<'_> {
    /// Returns whether read-ahead may use separate connections. If not, the client's own range
    /// request is extended instead.
    fn has_own_connections(&self) -> bool {
        let key = self.context.cache_key().own();
        self.context.max_connections() > 1 && !self.cache.read_ahead_paused.contains(key)
    }

    /// Returns the number of read-ahead bytes to add to the request for a client's `range`, which
    /// ends a consecutive read of `run` bytes. It is 0 if read-ahead uses separate connections.
    pub fn extra_bytes(&self, range: &Range<u64>, run: u64) -> u64 {
        if self.has_own_connections() {
            return 0;
        }
        whole_strides(self.window(range.end, run).min(PART_BYTES.end), range)
    }

    /// Returns the number of bytes to prefetch after offset `end`, for a consecutive read of `run`
    /// bytes. It is limited to this object's share of the read-ahead budget.
    fn window(&self, end: u64, run: u64) -> u64 {
        let CachedBlocks { id, open, .. } = self.blocks;
        let objects = &self.cache.sequential_reads;
        objects.insert(id);
        let share = self.cache.store.read_ahead_budget() / objects.count().max(1);
        let window = (run * GROWTH)
            .clamp(PART_BYTES.start, MAX_WINDOW)
            .min(share);
        // The window reaches the end of the object, so release its share for the files that are
        // read next.
        if open
            .blob()
            .len()
            .is_some_and(|length| end + window >= length)
        {
            objects.remove(id);
        }
        window
    }

    /// Prefetches the bytes after a client's `range`, which ends a consecutive read of `run` bytes.
    pub fn prefetch(&self, range: &Range<u64>, run: u64) {
        if !self.has_own_connections() {
            return;
        }
        let window = self.window(range.end, run);
        let even = window / self.context.max_connections() as u64;
        let part = even.clamp(PART_BYTES.start, PART_BYTES.end);
        let stride = range.end - range.start;
        let part = whole_strides(part, range).max(stride.min(PART_BYTES.end));
        if window >= PART_BYTES.start {
            self.fetch_parts(range.end..range.end + window, part.min(window));
        }
    }

    /// Fetches the rest of the blocks at both ends of a client's `range`, if at most `max_missing`
    /// bytes of a block are missing. Only complete blocks are still cached after a restart.
    pub fn complete_blocks(&self, range: &Range<u64>, max_missing: u64) {
        let blob = self.blocks.open.blob();
        let before = blob.span(range.start / BLOCK).start..range.start;
        let after = range.end..blob.span((range.end - 1) / BLOCK).end;
        let blocks = match (blob.gaps(before), blob.gaps(after)) {
            (before, after) if range.start / BLOCK == (range.end - 1) / BLOCK => {
                vec![[before, after].concat()]
            }
            (before, after) => vec![before, after],
        };
        for gaps in blocks {
            let missing: u64 = gaps.iter().map(|gap| gap.end - gap.start).sum();
            if (1..=max_missing).contains(&missing)
                && blob.is_on_disk()
                && self.has_own_connections()
            {
                for gap in gaps {
                    self.fetch_parts(gap.clone(), gap.end - gap.start);
                }
            }
        }
    }

    /// Starts transfers of `part` bytes each for the missing bytes of `wanted`, as far as there are
    /// spare connections.
    fn fetch_parts(&self, wanted: Range<u64>, part: u64) {
        let Self {
            cache,
            context,
            blocks,
            ..
        } = *self;
        let blob = blocks.open.blob();
        let wanted = wanted.start..wanted.end.min(blob.len().unwrap_or_default());
        let key = context.cache_key().own();
        let admit = |gap: &Range<u64>| {
            let claim = context.admission_priority(&cache.store, key, gap.start);
            // Do not record a miss. If the client later misses here, that must not count as a
            // repeated request.
            cache
                .store
                .admit_more(&blocks.id, blob, gap.end - gap.start, claim)
        };
        while !blob.is_discarded()
            && let Some(connection) = context.spare_connection()
            && let Some(buffer) = cache.transfers.register_read_ahead(
                blob,
                wanted.clone(),
                part,
                context.max_connections(),
                admit,
            )
        {
            METRICS.parallel_parts.increment(1);
            let download =
                Download::new(context.clone(), Some(self.version.clone()), buffer.extent());
            let options = TransferOptions {
                destination: Destination::Blocks(blocks.clone()),
                demand: Demand::Prefetch,
                is_seekable: true,
            };
            Transfer::new(cache, context, &buffer, options).spawn_ahead(download, connection);
        }
    }
}

/// Rounds `bytes` down to a multiple of the length of a client's `range`, so that each of its later
/// ranges is supplied by a single request.
fn whole_strides(bytes: u64, range: &Range<u64>) -> u64 {
    bytes - bytes % (range.end - range.start)
}
