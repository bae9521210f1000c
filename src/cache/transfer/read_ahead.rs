//! Fetching ahead of a client that asks for one range after another.

use std::sync::Arc;

use super::{Destination, Download, HeldBlocks, Transfer, Version};
use crate::cache::Cache;
use crate::cache::context::FetchContext;
use crate::store::BLOCK;
use crate::telemetry::METRICS;

/// The window is this many times what the client has read in a row.
const GROWTH: u64 = 8;
const SMALLEST_WINDOW: u64 = 4 * BLOCK;
const LARGEST_WINDOW: u64 = 64 * BLOCK;
const LARGEST_PART: u64 = 4 * BLOCK;

pub struct ReadAhead<'a> {
    pub cache: &'a Arc<Cache>,
    pub context: &'a Arc<FetchContext>,
    pub version: &'a Arc<Version>,
    pub blocks: &'a HeldBlocks,
}

impl ReadAhead<'_> {
    /// Otherwise there is one connection, and the client's own fetch reaches further instead.
    fn has_own_connections(&self) -> bool {
        self.context.parallel() > 1
    }

    /// What the client's own fetch brings along, beyond the range that ends at `end`.
    pub fn along(&self, end: u64) -> u64 {
        if self.has_own_connections() {
            return 0;
        }
        self.share_of(SMALLEST_WINDOW, end)
    }

    /// As many whole blocks of `wanted` as this object's share of the room allows.
    fn share_of(&self, wanted: u64, end: u64) -> u64 {
        let HeldBlocks { id, open, .. } = self.blocks;
        let objects = &self.cache.read_in_order;
        objects.insert(id);
        let share = self.cache.store.room_for_guesses() / objects.count().max(1);
        let window = wanted.min(share) / BLOCK * BLOCK;
        // It will ask for no more, and must not hold back the files that are read after it.
        if open
            .blob()
            .len()
            .is_some_and(|length| end + window >= length)
        {
            objects.remove(id);
        }
        window
    }

    /// For a client that had read `streak` bytes in a row before the range that ends at `end`.
    pub fn keep_up(&self, end: u64, streak: u64) {
        if !self.has_own_connections() {
            return;
        }
        let Self {
            cache,
            context,
            blocks,
            ..
        } = *self;
        let blob = blocks.open.blob();
        let earned = (streak * GROWTH).clamp(SMALLEST_WINDOW, LARGEST_WINDOW);
        let window = self.share_of(earned, end);
        if window == 0 {
            return;
        }
        let start = end.next_multiple_of(BLOCK);
        let wanted = start..(start + window).min(blob.len().unwrap_or_default());
        let part = (window / context.parallel() as u64)
            .next_multiple_of(BLOCK)
            .min(LARGEST_PART);
        let key = context.cache_key().own();
        let admit = |gap: &std::ops::Range<u64>| {
            let bytes = gap.end - gap.start;
            let claim = context.claim(&cache.store, key, gap.start);
            // It is no miss. The client's own, should it come to one, must not look like a second.
            cache.store.admit_more(&blocks.id, blob, bytes, claim)
        };
        while !blob.is_discarded()
            && !cache.not_read_ahead.contains(key)
            && let Some(connection) = context.spare_connection()
            && let Some(buffer) =
                cache
                    .transfers
                    .offer_ahead(blob, wanted.clone(), part, context.parallel(), admit)
        {
            METRICS.parallel_parts.increment(1);
            let download =
                Download::new(context.clone(), Some(self.version.clone()), buffer.extent());
            let destination = Destination::Blocks {
                id: blocks.id.clone(),
                blob: blocks.open.clone(),
                outlasts_clients: true,
            };
            Transfer::new(cache, &buffer, download, destination).spawn_ahead(key, connection);
        }
    }
}
