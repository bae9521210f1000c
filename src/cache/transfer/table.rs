//! Tracks running transfers, so that a request can join one instead of fetching the same bytes
//! again.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::fill::Flows;
use super::{Cursor, SharedBuffer};
use crate::sharded::Sharded;
use crate::store::{Blob, EntryId};

/// The table of running transfers, used to share them between requests and to report progress.
#[derive(Default)]
pub struct TransferTable {
    /// All running transfers, keyed by the memory address of their buffer.
    all: Sharded<Mutex<HashMap<u64, RunningTransfer>>>,
    /// The transfers that other requests can join, keyed by the id of the blob that they write to.
    by_blob: Sharded<Mutex<HashMap<u64, BlobTransfers>>>,
}

#[derive(Default)]
struct BlobTransfers {
    buffers: Vec<Arc<SharedBuffer>>,
    flows: Arc<Flows>,
}

struct RunningTransfer {
    buffer: Arc<SharedBuffer>,
    id: EntryId,
    started: Instant,
}

/// The result of looking for a transfer that supplies a missing range of a blob.
pub enum Joined {
    Running(Cursor),
    /// A new buffer was registered, and the caller must start a transfer into it.
    New(Arc<SharedBuffer>, Cursor),
    /// No running transfer supplies the range, and the store has declined to cache it.
    Refused,
}

/// A snapshot of one running transfer, for the status page.
pub struct TransferProgress {
    pub id: EntryId,
    pub received: u64,
    /// The total number of bytes to transfer, or `None` if the length is unknown.
    pub expected: Option<u64>,
    pub readers: usize,
    pub started: Instant,
}

impl TransferTable {
    pub fn add(&self, buffer: &Arc<SharedBuffer>, id: &EntryId) {
        let listed = RunningTransfer {
            buffer: buffer.clone(),
            id: id.clone(),
            started: Instant::now(),
        };
        let address = Arc::as_ptr(buffer).addr() as u64;
        self.all.of(address).lock().insert(address, listed);
    }

    pub fn remove(&self, buffer: &Arc<SharedBuffer>) {
        let address = Arc::as_ptr(buffer).addr() as u64;
        self.all.of(address).lock().remove(&address);
    }

    /// Registers the transfer behind `buffer`, so that readers of `blob` can join it.
    pub fn register(&self, blob: u64, buffer: &Arc<SharedBuffer>) {
        let mut table = self.by_blob.of(blob).lock();
        table.entry(blob).or_default().buffers.push(buffer.clone());
    }

    pub fn unregister(&self, blob: u64, buffer: &Arc<SharedBuffer>) {
        let mut table = self.by_blob.of(blob).lock();
        let Some(BlobTransfers { buffers, .. }) = table.get_mut(&blob) else {
            return;
        };
        buffers.retain(|other| !Arc::ptr_eq(other, buffer));
        if buffers.is_empty() {
            table.remove(&blob);
        }
    }

    /// Joins the transfer that is about to supply the start of `range` of `blob`, for a reader that
    /// is still at `offset`. If there is none and `admit` returns true, registers a new one for all
    /// of `range`.
    pub fn join_or_register(
        &self,
        blob: u64,
        offset: u64,
        range: Range<u64>,
        admit: impl FnOnce() -> bool,
    ) -> Joined {
        let mut table = self.by_blob.of(blob).lock();
        let mut running = table.get(&blob).into_iter().flat_map(|it| &it.buffers);
        if let Some(cursor) = running.find_map(|buffer| buffer.cursor_at(offset, range.start)) {
            return Joined::Running(cursor);
        }
        if !admit() {
            return Joined::Refused;
        }
        let (buffer, cursor) = SharedBuffer::new(range.into());
        cursor.move_to(offset);
        table.entry(blob).or_default().buffers.push(buffer.clone());
        Joined::New(buffer, cursor)
    }

    /// Returns the list of connections that the registered transfers of `blob` share. A blob without
    /// such transfers gets a new list.
    pub fn flows(&self, blob: u64) -> Arc<Flows> {
        let table = self.by_blob.of(blob).lock();
        table
            .get(&blob)
            .map(|it| it.flows.clone())
            .unwrap_or_default()
    }

    /// Returns the number of transfers into `blob` that have at least `bytes` left to deliver.
    pub fn count_long(&self, blob: u64, bytes: u64) -> usize {
        let table = self.by_blob.of(blob).lock();
        let coming = still_to_come(table.get(&blob));
        coming
            .iter()
            .filter(|it| it.end - it.start >= bytes)
            .count()
    }

    /// Registers a read-ahead transfer for the first bytes of `wanted` that are neither cached nor
    /// being fetched, at most `size` bytes. Returns `None` if there is nothing to fetch yet, the
    /// blob already has `most` transfers, or `admit` returns false.
    pub fn register_read_ahead(
        &self,
        blob: &Blob,
        mut wanted: Range<u64>,
        size: u64,
        most: usize,
        admit: impl FnOnce(&Range<u64>) -> bool,
    ) -> Option<Arc<SharedBuffer>> {
        let mut table = self.by_blob.of(blob.id()).lock();
        let coming = still_to_come(table.get(&blob.id()));
        if coming.len() >= most {
            return None;
        }
        let mut gap = loop {
            let gap = blob.first_gap(wanted.clone())?;
            match coming.iter().find(|other| other.contains(&gap.start)) {
                Some(other) => wanted.start = other.end,
                None => break gap,
            }
        };
        let is_cut_short =
            gap.end >= wanted.end && gap.end - gap.start < size && Some(gap.end) != blob.len();
        let later = coming.iter().map(|other| other.start);
        let later = later.filter(|&start| start > gap.start);
        gap.end = later.fold(gap.end.min(gap.start + size), u64::min);
        // Skip a short part at the window's edge. A full-sized one will fit when the window
        // advances.
        if is_cut_short || !admit(&gap) {
            return None;
        }
        let (buffer, _) = SharedBuffer::new(gap.into());
        let transfers = table.entry(blob.id()).or_default();
        transfers.buffers.push(buffer.clone());
        Some(buffer)
    }

    pub fn progress(&self) -> Vec<TransferProgress> {
        let describe = |listed: &RunningTransfer| {
            let (extent, position) = listed.buffer.progress();
            TransferProgress {
                id: listed.id.clone(),
                received: position - extent.start,
                expected: extent.len(),
                readers: listed.buffer.readers(),
                started: listed.started,
            }
        };
        let of_shard = |shard: &Mutex<HashMap<u64, RunningTransfer>>| {
            shard.lock().values().map(describe).collect::<Vec<_>>()
        };
        self.all.all().flat_map(of_shard).collect()
    }
}

/// Returns the range that each of a blob's transfers has yet to deliver.
fn still_to_come(transfers: Option<&BlobTransfers>) -> Vec<Range<u64>> {
    let rest = |buffer: &Arc<SharedBuffer>| {
        let (extent, position) = buffer.progress();
        position..extent.end.unwrap_or(position)
    };
    let buffers = transfers.into_iter().flat_map(|it| &it.buffers);
    buffers.map(rest).collect()
}
