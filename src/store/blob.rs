//! The bytes of one version of a large object: whichever of its blocks are held.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;

use super::budget::Budget;
use super::disk::Disk;
use super::tiers::Tiers;

pub const BLOCK: u64 = 1 << 20;

pub struct Blob {
    /// On disk, also the number of its file.
    pub(super) id: u64,
    pub(super) length: OnceLock<u64>,
    pub(super) blocks: Mutex<BTreeMap<u64, Block>>,
    pub(super) medium: Medium,
    /// The index has a row for it. Without one, its file goes when it does.
    pub(super) indexed: AtomicBool,
    /// No entry leads here any more. Readers may finish, but nothing is added.
    pub(super) discarded: AtomicBool,
    /// A block has failed its check.
    pub(super) damaged: AtomicBool,
}

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub checksum: u32,
    /// When it was last known to be intact and in the page cache; `None` until it has been
    /// verified.
    pub checked: Option<u32>,
}

pub(super) enum Medium {
    File(Arc<Disk>),
    /// Pieces by offset, for a node without a disk.
    Memory(Arc<Tiers>, Arc<Budget>, Mutex<BTreeMap<u64, Bytes>>),
}

impl Blob {
    pub(super) fn new(
        id: u64,
        length: Option<u64>,
        medium: Medium,
        blocks: &[(u64, u32)],
    ) -> Arc<Self> {
        let blocks = blocks
            .iter()
            .map(|&(number, checksum)| {
                (
                    number,
                    Block {
                        checksum,
                        checked: None,
                    },
                )
            })
            .collect();
        Arc::new(Self {
            id,
            length: length.map(OnceLock::from).unwrap_or_default(),
            blocks: Mutex::new(blocks),
            medium,
            indexed: AtomicBool::new(false),
            discarded: AtomicBool::new(false),
            damaged: AtomicBool::new(false),
        })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// Unknown until a body of unstated length has ended.
    pub fn len(&self) -> Option<u64> {
        self.length.get().copied()
    }

    pub fn is_complete(&self) -> bool {
        self.len()
            .is_some_and(|length| self.blocks.lock().len() as u64 == length.div_ceil(BLOCK))
    }

    pub fn is_discarded(&self) -> bool {
        self.discarded.load(Relaxed)
    }

    pub fn is_on_disk(&self) -> bool {
        matches!(self.medium, Medium::File(_))
    }

    pub fn holds(&self, offset: u64) -> bool {
        self.blocks.lock().contains_key(&(offset / BLOCK))
    }

    /// The first stretch of missing blocks that `range` touches, up to the end of the range's last
    /// block.
    pub fn first_gap(&self, range: Range<u64>) -> Option<Range<u64>> {
        if range.is_empty() || self.is_complete() {
            return None;
        }
        let blocks = self.blocks.lock();
        let mut first = range.start / BLOCK;
        let end = range.end.div_ceil(BLOCK);
        let mut held = blocks.range(first..end).map(|(&number, _)| number);
        let next_held = held
            .find(|&number| number != first || (first += 1, false).1)
            .unwrap_or(end);
        (first < end)
            .then(|| first * BLOCK..(next_held * BLOCK).min(self.len().unwrap_or(u64::MAX)))
    }

    pub(super) fn span(&self, block: u64) -> Range<u64> {
        block * BLOCK..((block + 1) * BLOCK).min(self.len().unwrap_or(u64::MAX))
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
            Medium::File(_) => 0,
            Medium::Memory(.., pieces) => pieces
                .lock()
                .values()
                .map(|piece| piece.len() as u64 + 100)
                .sum(),
        };
        pieces + 600 + self.blocks.lock().len() as u64 * 40
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        if let Medium::File(disk) = &self.medium {
            disk.forget_blob(self.id, self.indexed.load(Relaxed));
        }
    }
}
