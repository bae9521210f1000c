//! The runs that are under way, so that a request can join one instead of fetching the same bytes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::cache::transfer::buffer::{Cursor, SharedBuffer};
use crate::store::{BLOCK, EntryId};

#[derive(Default)]
pub struct TransferTable(Mutex<Registry>);

#[derive(Default)]
struct Registry {
    /// By address.
    all: HashMap<usize, (Arc<SharedBuffer>, EntryId, Instant)>,
    /// Those that write to a blob which other requests can find, by the blob's id.
    filling: HashMap<u64, Vec<Arc<SharedBuffer>>>,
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
        self.0.lock().all.insert(
            Arc::as_ptr(buffer).addr(),
            (buffer.clone(), id.clone(), Instant::now()),
        );
    }

    pub fn remove(&self, buffer: &Arc<SharedBuffer>) {
        self.0.lock().all.remove(&Arc::as_ptr(buffer).addr());
    }

    pub fn offer(&self, blob: u64, buffer: &Arc<SharedBuffer>) {
        self.0
            .lock()
            .filling
            .entry(blob)
            .or_default()
            .push(buffer.clone());
    }

    pub fn withdraw(&self, blob: u64, buffer: &Arc<SharedBuffer>) {
        let filling = &mut self.0.lock().filling;
        filling
            .entry(blob)
            .and_modify(|transfers| transfers.retain(|other| !Arc::ptr_eq(other, buffer)));
        if filling.get(&blob).is_some_and(Vec::is_empty) {
            filling.remove(&blob);
        }
    }

    /// Joins the run that is about to bring `offset`, or offers a new one for `gap`, as far as no other has
    /// claimed it. The caller must start a new one.
    pub fn join_or_offer(
        &self,
        blob: u64,
        offset: u64,
        mut gap: Range<u64>,
    ) -> (Cursor, Option<Arc<SharedBuffer>>) {
        let mut registry = self.0.lock();
        let transfers = registry.filling.entry(blob).or_default();
        if let Some(cursor) = transfers.iter().find_map(|buffer| buffer.cursor_at(offset)) {
            return (cursor, None);
        }
        let claims = transfers
            .iter()
            .map(|buffer| buffer.range().start.next_multiple_of(BLOCK));
        gap.end = claims
            .filter(|&start| start > offset)
            .fold(gap.end, u64::min);
        let (buffer, cursor) = SharedBuffer::new(gap);
        transfers.push(buffer.clone());
        (cursor, Some(buffer))
    }

    /// Whether a run other than `run` is bringing `offset` and all that follows it up to `end`.
    pub fn is_overtaken(&self, blob: u64, buffer: &Arc<SharedBuffer>, rest: Range<u64>) -> bool {
        let covers = |other: &Arc<SharedBuffer>| {
            let (range, position) = other.progress();
            range.start <= rest.start && rest.start < position && rest.end <= range.end
        };
        let registry = self.0.lock();
        registry
            .filling
            .get(&blob)
            .into_iter()
            .flatten()
            .any(|other| !Arc::ptr_eq(other, buffer) && covers(other))
    }

    pub fn progress(&self) -> Vec<Progress> {
        let describe = |(buffer, id, started): &(Arc<SharedBuffer>, EntryId, Instant)| {
            let (range, position) = buffer.progress();
            let expected = (range.end != u64::MAX).then(|| range.end - range.start);
            Progress {
                id: id.clone(),
                received: position - range.start,
                expected,
                readers: buffer.readers(),
                started: *started,
            }
        };
        self.0.lock().all.values().map(describe).collect()
    }
}
