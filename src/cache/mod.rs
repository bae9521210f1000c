//! Answering reads: from the store where it can, and else from a fetch that all of a key's
//! clients share.
//!
//! `read.rs` leads a request through the stages, which are the folders: `lookup/`, `fetch/`,
//! `transfer/` and `respond/`.

mod context;
mod error;
mod error_page;
mod fetch;
mod lookup;
mod marks;
mod observer;
mod pass;
mod permit;
mod read;
mod request;
mod respond;
mod transfer;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub use error::Error;
pub use observer::{StoreObserver, Stored};
use request::Restart;
pub use request::{CacheRequest, CacheResponse};

use self::fetch::CacheLock;
use self::marks::Marks;
use self::transfer::{Location, Progress, TransferTable};
use crate::store::{Edit, EntryId, PurgeMode, Scope, Store};
use crate::telemetry::METRICS;

pub struct Cache {
    pub store: Store,
    lock: CacheLock,
    /// Keys whose answers cannot be shared, so that their clients do not wait for each other.
    hit_for_pass: Marks,
    /// Keys of which clients may have been sent wrong bytes, before a digest showed that.
    failed_digests: Marks,
    /// Keys for which an origin has just refused a read-ahead.
    not_read_ahead: Marks,
    /// Keys that are being read range after range, and so share the room for reading ahead.
    read_in_order: Marks,
    transfers: TransferTable,
    /// Of blobs that are partly held, by their ids.
    locations: moka::sync::Cache<u64, Location>,
    /// Serialize changes to a key's list of variants, by the hash of its id.
    variant_locks: [tokio::sync::Mutex<()>; 32],
}

impl Cache {
    pub fn new(store: Store) -> Arc<Self> {
        Arc::new(Self {
            store,
            lock: CacheLock::default(),
            hit_for_pass: Marks::new(Duration::from_secs(120)),
            failed_digests: Marks::new(Duration::from_secs(3600)),
            not_read_ahead: Marks::new(Duration::from_secs(10)),
            read_in_order: Marks::new(Duration::from_secs(60)),
            transfers: TransferTable::default(),
            locations: moka::sync::Cache::builder()
                .max_capacity(1000)
                .time_to_idle(Duration::from_secs(300))
                .build(),
            variant_locks: Default::default(),
        })
    }

    /// Purges the copies in `scope`, and returns how many there were. No fetch that began before
    /// this returns puts one back.
    pub async fn purge(self: &Arc<Self>, scope: Scope, mode: PurgeMode) -> io::Result<u64> {
        let cache = self.clone();
        // A task of its own, so that a caller who gives up does not drop the guard too early.
        let purge = tokio::spawn(async move {
            let _guard = cache.lock.guard_purge(scope.clone());
            cache.store.purge(scope, mode).await
        });
        let count = purge.await??;
        METRICS.purged.increment(count);
        Ok(count)
    }

    /// Applies an upload or a delete, which beats any fetch in its scopes that began before it
    /// ends. The caller must see it through.
    pub async fn apply(&self, edit: Edit) -> io::Result<()> {
        let scopes = edit.deletes.iter().cloned();
        let _guards: Vec<_> = scopes.map(|scope| self.lock.guard_purge(scope)).collect();
        self.store.apply(edit).await
    }

    pub fn has_failed_digest(&self, id: &EntryId) -> bool {
        self.failed_digests.contains(id)
    }

    fn note_failed_digest(&self, id: &EntryId) {
        if !self.has_failed_digest(id) {
            tracing::warn!("{id} is not what its origin announced, and is not kept");
        }
        self.failed_digests.insert(id);
    }

    /// The fetches that are under way.
    pub fn fills(&self) -> Vec<Progress> {
        self.transfers.progress()
    }
}
