//! Keys whose last answer could not be shared. Their clients do not wait for each other.

use std::time::Duration;

use crate::store::EntryId;

const REMEMBERED_FOR: Duration = Duration::from_secs(120);
const MOST_KEYS: u64 = 20_000;

/// By the hash of the lock id.
pub struct HitForPass(moka::sync::Cache<u64, ()>);

impl HitForPass {
    pub fn new() -> Self {
        let builder = moka::sync::Cache::builder().max_capacity(MOST_KEYS);
        Self(builder.time_to_live(REMEMBERED_FOR).build())
    }

    pub fn contains(&self, id: &EntryId) -> bool {
        self.0.contains_key(&id.hash())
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
