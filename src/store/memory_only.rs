//! The ids of entries that the disk's index does not list, so that they too can be found by key
//! and prefix.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{EntryId, Scope};

/// In order, each with the number of its entries that are alive.
#[derive(Default)]
pub struct MemoryOnlyIds(Mutex<BTreeMap<Box<[u8]>, u32>>);

/// Keeps an id listed for as long as its entry lives.
pub struct MemoryOnly {
    ids: Arc<MemoryOnlyIds>,
    id: Box<[u8]>,
}

impl MemoryOnlyIds {
    pub fn add(self: &Arc<Self>, id: &EntryId) -> MemoryOnly {
        *self.0.lock().entry(id.bytes().into()).or_default() += 1;
        MemoryOnly {
            ids: self.clone(),
            id: id.bytes().into(),
        }
    }

    /// Up to `limit` of `scope`, from `from` on. Some may have been evicted since.
    pub fn page(&self, scope: &Scope, from: &[u8], limit: usize) -> Vec<EntryId> {
        let onwards = (Bound::Included(from.max(scope.first())), Bound::Unbounded);
        let ids = self.0.lock();
        let in_scope = ids
            .range::<[u8], _>(onwards)
            .take_while(|(id, _)| scope.contains(id));
        in_scope
            .take(limit)
            .map(|(id, _)| EntryId::from_bytes(id))
            .collect()
    }
}

impl Drop for MemoryOnly {
    fn drop(&mut self) {
        let mut ids = self.ids.0.lock();
        match ids.get_mut(&self.id) {
            Some(alive @ 2..) => *alive -= 1,
            _ => {
                ids.remove(&self.id);
            }
        }
    }
}
