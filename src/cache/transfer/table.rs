//! The transfers that are under way, so that a request can join one instead of fetching the same
//! bytes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Cursor, SharedBuffer};
use crate::sharded::Sharded;
use crate::store::{BLOCK, Blob, EntryId};

#[derive(Default)]
pub struct TransferTable {
    /// By the address of the buffer.
    all: Sharded<Mutex<HashMap<u64, Listed>>>,
    /// Those that write to a blob which other requests can find, by the blob's id.
    by_blob: Sharded<Mutex<HashMap<u64, Vec<Arc<SharedBuffer>>>>>,
}

struct Listed {
    buffer: Arc<SharedBuffer>,
    id: EntryId,
    started: Instant,
}

pub enum Joined {
    Running(Cursor),
    /// The caller must start a transfer into this buffer.
    New(Arc<SharedBuffer>, Cursor),
    /// None is under way, and the store would not take what a new one brings.
    Refused,
}

pub struct Progress {
    pub id: EntryId,
    pub received: u64,
    /// `None` for a body of unstated length.
    pub expected: Option<u64>,
    pub readers: usize,
    pub started: Instant,
}

impl TransferTable {
    pub fn add(&self, buffer: &Arc<SharedBuffer>, id: &EntryId) {
        let listed = Listed {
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

    /// Lets the readers of `blob` join the transfer.
    pub fn offer(&self, blob: u64, buffer: &Arc<SharedBuffer>) {
        self.by_blob
            .of(blob)
            .lock()
            .entry(blob)
            .or_default()
            .push(buffer.clone());
    }

    pub fn withdraw(&self, blob: u64, buffer: &Arc<SharedBuffer>) {
        let mut table = self.by_blob.of(blob).lock();
        let Some(offered) = table.get_mut(&blob) else {
            return;
        };
        offered.retain(|other| !Arc::ptr_eq(other, buffer));
        if offered.is_empty() {
            table.remove(&blob);
        }
    }

    /// Joins the transfer that is about to bring `offset`. Without one, offers a new one for `gap`,
    /// up to where the next one begins.
    pub fn join_or_offer(
        &self,
        blob: u64,
        offset: u64,
        gap: Range<u64>,
        admit: impl FnOnce() -> bool,
    ) -> Joined {
        let mut table = self.by_blob.of(blob).lock();
        let offered = table.entry(blob).or_default();
        if let Some(cursor) = offered.iter().find_map(|buffer| buffer.cursor_at(offset)) {
            return Joined::Running(cursor);
        }
        if !admit() {
            if offered.is_empty() {
                table.remove(&blob);
            }
            return Joined::Refused;
        }
        let starts = offered
            .iter()
            .map(|buffer| buffer.extent().start.next_multiple_of(BLOCK));
        let end = starts
            .filter(|&start| start > offset)
            .fold(gap.end, u64::min);
        let (buffer, cursor) = SharedBuffer::new((gap.start..end).into());
        offered.push(buffer.clone());
        Joined::New(buffer, cursor)
    }

    /// What each transfer to `blob` but `own` has yet to bring.
    pub fn others(&self, blob: u64, own: &Arc<SharedBuffer>) -> Vec<Range<u64>> {
        let table = self.by_blob.of(blob).lock();
        let offered = table.get(&blob).into_iter().flatten();
        offered
            .filter(|other| !Arc::ptr_eq(other, own))
            .map(|other| still_to_come(other))
            .collect()
    }

    /// Offers a new transfer for the first bytes of `wanted` that none is bringing, `size` at most,
    /// unless there are `most` already.
    pub fn offer_ahead(
        &self,
        blob: &Blob,
        mut wanted: Range<u64>,
        size: u64,
        most: usize,
        admit: impl FnOnce(&Range<u64>) -> bool,
    ) -> Option<Arc<SharedBuffer>> {
        let mut table = self.by_blob.of(blob.id()).lock();
        let coming: Vec<_> = table
            .get(&blob.id())
            .into_iter()
            .flatten()
            .map(|it| still_to_come(it))
            .collect();
        if coming.len() >= most {
            return None;
        }
        let mut gap = loop {
            let gap = blob.first_gap(wanted.clone())?;
            match coming
                .iter()
                .find(|other| other.start / BLOCK * BLOCK <= gap.start && gap.start < other.end)
            {
                Some(other) => wanted.start = other.end.next_multiple_of(BLOCK),
                None => break gap,
            }
        };
        let is_cut_short =
            gap.end >= wanted.end && gap.end - gap.start < size && Some(gap.end) != blob.len();
        let later = coming
            .iter()
            .map(|other| other.start / BLOCK * BLOCK)
            .filter(|&start| start > gap.start);
        gap.end = later.fold(gap.end.min(gap.start + size), u64::min);
        // The window will move on, and then have room for a whole one.
        if is_cut_short || !admit(&gap) {
            return None;
        }
        let (buffer, _) = SharedBuffer::new(gap.into());
        table.entry(blob.id()).or_default().push(buffer.clone());
        Some(buffer)
    }

    /// Whether a transfer other than `own` has begun to bring `rest`, and will bring all of it.
    pub fn is_overtaken(&self, blob: u64, own: &Arc<SharedBuffer>, rest: Range<u64>) -> bool {
        let brings_it = |other: &Arc<SharedBuffer>| {
            let (extent, position) = other.progress();
            extent.covers(rest.clone().into()) && rest.start < position
        };
        let table = self.by_blob.of(blob).lock();
        let mut offered = table.get(&blob).into_iter().flatten();
        offered.any(|other| !Arc::ptr_eq(other, own) && brings_it(other))
    }

    pub fn progress(&self) -> Vec<Progress> {
        let describe = |listed: &Listed| {
            let (extent, position) = listed.buffer.progress();
            Progress {
                id: listed.id.clone(),
                received: position - extent.start,
                expected: extent.len(),
                readers: listed.buffer.readers(),
                started: listed.started,
            }
        };
        let of_shard = |shard: &Mutex<HashMap<u64, Listed>>| {
            shard.lock().values().map(describe).collect::<Vec<_>>()
        };
        self.all.all().flat_map(of_shard).collect()
    }
}

fn still_to_come(buffer: &SharedBuffer) -> Range<u64> {
    let (extent, position) = buffer.progress();
    position..extent.end.unwrap_or(position)
}
