//! Something that is remembered of some keys for a while.

use std::time::Duration;

use crate::store::EntryId;

const MOST_KEYS: u64 = 20_000;

/// By the hash of the id.
pub struct Marks(moka::sync::Cache<u64, ()>);

impl Marks {
    pub fn new(lifetime: Duration) -> Self {
        let builder = moka::sync::Cache::builder().max_capacity(MOST_KEYS);
        Self(builder.time_to_live(lifetime).build())
    }

    pub fn contains(&self, id: &EntryId) -> bool {
        self.0.contains_key(&id.hash())
    }

    pub fn count(&self) -> u64 {
        self.0.run_pending_tasks();
        self.0.entry_count()
    }

    pub fn insert(&self, id: &EntryId) {
        self.0.insert(id.hash(), ());
    }

    pub fn remove(&self, id: &EntryId) {
        // Looking is much cheaper than invalidating, and the key is seldom there.
        if self.contains(id) {
            self.0.invalidate(&id.hash());
        }
    }
}
