//! Blobs: the body of one version of a large object, of which any bytes may be missing.
//!
//! A blob can store and serve any byte range. It is divided into blocks of 1 MiB, and only a
//! complete block has a checksum and a record in the index. The bytes of an incomplete block are
//! therefore forgotten when the blob leaves memory.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::data_file::DataFile;
use super::errors::damage;
use super::files::Files;
use super::reuse::RereadTracker;
use super::sequential_reads::SequentialReads;
use crate::budgets::Charge;
use crate::telemetry::METRICS;

pub const BLOCK: u64 = 1 << 20;

/// The number of separate byte ranges in a blob at which it stops accepting short ranges.
const MAX_RANGES: usize = 4096;

/// The body of one version of a large object, in a file or in memory. It tracks which bytes are
/// stored, and the checksums of the complete blocks.
pub struct Blob {
    /// The blob's unique number. For a blob on disk, this is also the name of its file.
    pub(super) id: u64,
    pub(super) length: OnceLock<u64>,
    /// The complete blocks, by number.
    pub(super) blocks: Mutex<BTreeMap<u64, Block>>,
    /// All the bytes that can be read, including those of incomplete blocks.
    pub(super) stored: Mutex<RangeSet<u64>>,
    /// The lock that a writer holds during each write, so that no stored byte is ever overwritten.
    pub(super) writing: Mutex<()>,
    pub(super) medium: BlobStorage,
    /// True if the index has a row for this blob. If not, its file is deleted when it is dropped.
    pub(super) indexed: AtomicBool,
    /// True if the blob has been evicted, replaced or removed. Current readers may finish.
    pub(super) discarded: AtomicBool,
    /// The charges for the disk space that the blob has used since its file was deleted.
    pub(super) grown_after_removal: Mutex<Vec<Charge>>,
    /// True if a block has failed its checksum, or the file has been truncated.
    pub(super) damaged: AtomicBool,
    /// True if the whole body has been verified against its digest since the blob was loaded.
    matches_digest: AtomicBool,
    pub(super) reuse: Mutex<RereadTracker>,
    streaks: Mutex<SequentialReads>,
    /// The blob's stored size, in bytes, when it last had a hit or a repeated miss. These bytes are
    /// known to be in demand, so they do not count towards the size limit for new data.
    pub(super) proven_bytes: AtomicU64,
    /// The number of stored blocks that the blob had when its row in the index was last updated.
    recorded: AtomicU64,
    /// The minimum length that the blob's file must have. A shorter file has been truncated by
    /// another process.
    file_length: AtomicU64,
}

/// The checksum and verification state of one stored block of a blob.
#[derive(Clone, Copy)]
pub(super) struct Block {
    pub checksum: u32,
    /// True if this process wrote the block or has verified its checksum.
    pub verified: bool,
}

/// Where a blob's bytes are stored: in a file, or in memory.
pub(super) enum BlobStorage {
    File(Arc<dyn BlobDisk>),
    /// The blob's bytes in memory, as pieces keyed by offset. Used by a node without a disk.
    Memory(Arc<dyn BlobMemory>, Mutex<BTreeMap<u64, Bytes>>),
}

/// The operations that a file-backed blob needs from the disk tier.
pub(super) trait BlobDisk: Send + Sync {
    fn files(&self) -> &Files;

    /// Reserves disk space for `bytes` more of `blob`. Blocks the thread while eviction frees
    /// space.
    fn reserve(&self, blob: &Blob, bytes: u64) -> io::Result<()>;

    fn note_failure(&self, error: &io::Error);

    /// Unregisters a blob that is being dropped, and has its file deleted if the blob was never
    /// added to the index.
    fn forget(&self, blob: &Blob);
}

/// The memory accounting that an in-memory blob needs from the memory tier.
pub(super) trait BlobMemory: Send + Sync {
    /// Reserves memory for `bytes` that are being written to a blob, or returns `None` if there is
    /// not enough. The charge lasts until writing ends and the memory tier counts the entry.
    fn charge_arriving(&self, bytes: u64) -> Option<Charge>;

    /// Charges `bytes` to the total budget for in-memory blobs, or returns `None` if it is
    /// exhausted. The charge lasts until the bytes are freed.
    fn charge_stored(&self, bytes: u64) -> Option<Charge>;
}

impl Blob {
    pub(super) fn new(
        id: u64,
        length: Option<u64>,
        medium: BlobStorage,
        blocks: &[(u64, u32)],
    ) -> Arc<Self> {
        // Every block in the index was fetched for some client, so count it as read once.
        let mut reuse = RereadTracker::default();
        let mut stored = RangeSet::new();
        for run in blocks.chunk_by(|a, b| a.0 + 1 == b.0) {
            let end = (run[0].0 + run.len() as u64) * BLOCK;
            let range = run[0].0 * BLOCK..end.min(length.unwrap_or(end));
            if !range.is_empty() {
                reuse.add(range.clone());
                stored.insert(range);
            }
        }
        let recorded = blocks.len() as u64;
        let end_of_blocks = blocks.last().map_or(0, |(number, _)| (number + 1) * BLOCK);
        let blocks = blocks
            .iter()
            .map(|&(number, checksum)| {
                (
                    number,
                    Block {
                        checksum,
                        verified: false,
                    },
                )
            })
            .collect();
        Arc::new(Self {
            id,
            length: length.map(OnceLock::from).unwrap_or_default(),
            blocks: Mutex::new(blocks),
            stored: stored.into(),
            writing: Mutex::default(),
            medium,
            indexed: AtomicBool::new(false),
            discarded: AtomicBool::new(false),
            grown_after_removal: Mutex::default(),
            damaged: AtomicBool::new(false),
            matches_digest: AtomicBool::new(false),
            reuse: reuse.into(),
            streaks: Mutex::default(),
            proven_bytes: AtomicU64::new(0),
            recorded: recorded.into(),
            file_length: end_of_blocks.min(length.unwrap_or(u64::MAX)).into(),
        })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// Returns the object's full length, or `None` while a body of unknown length is still
    /// arriving.
    pub fn len(&self) -> Option<u64> {
        self.length.get().copied()
    }

    pub fn is_complete(&self) -> bool {
        self.len()
            .is_some_and(|length| self.blocks.lock().len() as u64 == length.div_ceil(BLOCK))
    }

    /// Returns the number of the object's bytes that are stored.
    pub(super) fn stored_bytes(&self) -> u64 {
        let stored = self.stored.lock();
        stored.iter().map(|range| range.end - range.start).sum()
    }

    /// Returns an error, and marks the blob as damaged, if its file has been truncated.
    pub(super) fn check_file(&self, file: &DataFile) -> io::Result<()> {
        let expected = self.file_length.load(Acquire);
        let actual = file.length()?;
        if actual >= expected {
            return Ok(());
        }
        if !self.damaged.swap(true, Relaxed) {
            METRICS.disk_checksum_failures.increment(1);
        }
        Err(damage(format!("its file was truncated to {actual} bytes")))
    }

    /// Extends the blob's file, if necessary, for a write that ends at the offset `end`.
    ///
    /// The file is kept longer than its data, so that `check_file` notices if another process
    /// truncates it. Otherwise a write at the end could grow a truncated file back to the expected
    /// length, and hide that earlier blocks are now zeros.
    pub(super) fn extend_file(&self, file: &DataFile, end: u64) -> io::Result<()> {
        self.check_file(file)?;
        if self.file_length.load(Acquire) <= end {
            let length = self.len().unwrap_or(end.next_multiple_of(16 * BLOCK)) + 1;
            file.set_length(length)?;
            self.file_length.store(length, Release);
        }
        Ok(())
    }

    /// Returns true if the blob has gained enough blocks that its index row should be updated, and
    /// if so counts them as recorded.
    pub(super) fn take_checkpoint(&self) -> bool {
        let blocks = self.blocks.lock().len() as u64;
        let recorded = self.recorded.load(Relaxed);
        let is_due =
            blocks > recorded && (is_worth_recording(blocks, recorded) || self.is_complete());
        if is_due {
            self.recorded.store(blocks, Relaxed);
        }
        is_due
    }

    /// Records a client's read of `range`. Returns the length of the sequential read that it
    /// continues, or `None` if there is no clear sign of one. Used to size read-ahead.
    pub fn note_sequential_read(&self, range: Range<u64>) -> Option<u64> {
        self.streaks.lock().note(range)
    }

    /// Returns whether the blob has had a hit or a repeated miss since it was loaded.
    pub fn is_in_demand(&self) -> bool {
        self.proven_bytes.load(Relaxed) > 0
    }

    pub fn has_matched_digest(&self) -> bool {
        self.matches_digest.load(Relaxed)
    }

    pub fn note_matching_digest(&self) {
        self.matches_digest.store(true, Relaxed);
    }

    pub fn is_discarded(&self) -> bool {
        self.discarded.load(Relaxed)
    }

    pub fn is_on_disk(&self) -> bool {
        matches!(self.medium, BlobStorage::File(_))
    }

    /// Returns the offset of the first missing byte at or after `offset`.
    pub fn stored_until(&self, offset: u64) -> u64 {
        let stored = self.stored.lock();
        stored.get(&offset).map_or(offset, |range| range.end)
    }

    /// Returns the parts of `range` that are not stored, in order.
    pub fn gaps(&self, range: Range<u64>) -> Vec<Range<u64>> {
        if range.is_empty() {
            return Vec::new();
        }
        self.stored.lock().gaps(&range).collect()
    }

    /// Returns the first part of `range` that is not stored.
    pub fn first_gap(&self, range: Range<u64>) -> Option<Range<u64>> {
        if range.is_empty() {
            return None;
        }
        self.stored.lock().gaps(&range).next()
    }

    /// Returns the range from the first missing byte of `range` to its last missing byte, or `None`
    /// if all of it is stored.
    pub fn missing_span(&self, range: Range<u64>) -> Option<Range<u64>> {
        let first = self.first_gap(range.clone())?;
        let stored = self.stored.lock();
        let tail = stored.get(&(range.end - 1));
        let end = tail.map_or(range.end, |tail| tail.start);
        Some(first.start..end.max(first.end))
    }

    /// Returns whether the blob has so many separate ranges that it should accept no more short
    /// ones. This bounds the memory that tracks them.
    pub(super) fn is_fragmented(&self) -> bool {
        self.stored.lock().len() >= MAX_RANGES
    }

    /// Returns the byte range of the block with this number.
    pub fn span(&self, block: u64) -> Range<u64> {
        let end = (block + 1) * BLOCK;
        block * BLOCK..self.len().map_or(end, |length| length.min(end))
    }

    pub(super) fn checksums(&self) -> Vec<(u64, u32)> {
        self.blocks
            .lock()
            .iter()
            .map(|(&number, block)| (number, block.checksum))
            .collect()
    }

    pub(super) fn weight(&self) -> u64 {
        let pieces = match &self.medium {
            BlobStorage::File(_) => 0,
            BlobStorage::Memory(.., pieces) => pieces
                .lock()
                .values()
                .map(|piece| piece.len() as u64 + 100)
                .sum(),
        };
        let ranges = self.stored.lock().len() as u64;
        pieces + 1100 + (self.blocks.lock().len() as u64 + ranges) * 40
    }
}

/// Returns true if a blob that has grown from `recorded` to `blocks` blocks should have its index
/// row updated. An update rewrites all block checksums, so a huge blob gets one only each time it
/// grows by 1/1024.
fn is_worth_recording(blocks: u64, recorded: u64) -> bool {
    blocks - recorded >= blocks / 1024
}

impl Drop for Blob {
    fn drop(&mut self) {
        if let BlobStorage::File(disk) = &self.medium {
            disk.forget(self);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checkpoints_cost_in_step_with_a_blobs_size_and_lag_by_a_thousandth() {
        const TERABYTE: u64 = 1 << 20;
        let mut recorded = 0;
        let mut checksums_written = 0;
        for blocks in 1..=TERABYTE {
            if is_worth_recording(blocks, recorded) {
                recorded = blocks;
                checksums_written += blocks;
            }
            assert!(blocks - recorded <= blocks / 1024);
        }
        assert!(checksums_written < 1100 * TERABYTE, "{checksums_written}");
    }
}
