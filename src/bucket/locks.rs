//! A lock for each key that is being written.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::store::EntryId;

#[derive(Default)]
pub struct Locks(Mutex<HashMap<EntryId, Arc<tokio::sync::Mutex<()>>>>);

pub struct Locked<'a> {
    locks: &'a Locks,
    id: EntryId,
    guard: Option<tokio::sync::OwnedMutexGuard<()>>,
}

impl Locks {
    pub async fn lock(&self, id: EntryId) -> Locked<'_> {
        // Made first, so that the map is tidied even if the wait is given up.
        let mut locked = Locked {
            locks: self,
            id,
            guard: None,
        };
        let lock = self.0.lock().entry(locked.id.clone()).or_default().clone();
        locked.guard = Some(lock.lock_owned().await);
        locked
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.guard = None;
        let mut locks = self.locks.0.lock();
        if locks
            .get(&self.id)
            .is_some_and(|lock| Arc::strong_count(lock) == 1)
        {
            locks.remove(&self.id);
        }
    }
}
