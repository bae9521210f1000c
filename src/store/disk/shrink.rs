//! The index's file keeps its size when rows go. Once most of it is empty, it is compacted.

use super::writer::{IndexSize, Writer};
use crate::store::blob::BlobDisk;

/// Far more than a row usually takes, with its share of half-empty pages.
const BYTES_PER_ROW: u64 = 2048;
/// The least that is worth stopping lookups for.
const WORTH_WINNING: u64 = 2 << 20;

impl Writer {
    /// Between transactions.
    pub(super) fn shrink_index_if_sparse(&mut self) {
        let size = self.disk.index.size();
        if size < WORTH_WINNING.max(self.disk.size / 8) {
            return;
        }
        let rows = self.disk.tiers.slots.len();
        let is_sparse = size > rows * BYTES_PER_ROW + WORTH_WINNING || size > self.disk.size;
        // It may be full of notes, and then compacting it again would win nothing.
        let has_changed = self
            .compacted_index
            .is_none_or(|then| size > then.size * 2 || rows < then.rows / 2);
        if is_sparse && has_changed {
            self.shrink_index();
        }
    }

    fn shrink_index(&mut self) {
        if let Err(error) = self.disk.index.compact() {
            self.disk.note_failure(&error);
        }
        self.compacted_index = Some(IndexSize {
            size: self.disk.index.size(),
            rows: self.disk.tiers.slots.len(),
        });
        self.disk.measure();
    }
}
