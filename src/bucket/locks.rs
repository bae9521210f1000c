//! A lock for each key that is being written.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::store::EntryId;

#[derive(Default)]
pub struct Locks(Mutex<HashMap<EntryId, Arc<tokio::sync::Mutex<()>>>>);

pub struct Locked<'a> {
    locks: &'a Locks,
    id: EntryId,
    guard: Option<OwnedMutexGuard<()>>,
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

impl Locked<'_> {
    /// Returns what says whether somebody waits for this lock.
    pub fn watch_for_rivals(&self) -> impl Fn() -> bool + Clone + use<> {
        let mutex = self.guard.as_ref().map(OwnedMutexGuard::mutex);
        let mutex = mutex.map(Arc::downgrade).unwrap_or_default();
        // The table and the guard hold one each.
        move || mutex.strong_count() > 2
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
