//! The HTTP cache. It serves reads from the store when it can, and otherwise from one origin fetch
//! that all clients of the key share.
//!
//! `read.rs` takes a request through four stages, one per folder. `lookup/` finds a cached entry,
//! `fetch/` requests the object from its source, `transfer/` moves the body to the clients and the
//! store, and `respond/` builds each client's response.

mod context;
mod error;
mod error_page;
mod expiring_set;
mod fetch;
mod lookup;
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
pub use observer::{StoreEvent, StoreObserver};
use request::Restart;
pub use request::{CacheRequest, CacheResponse};

use self::expiring_set::ExpiringIdSet;
use self::fetch::CacheLock;
use self::transfer::{RedirectTarget, TransferProgress, TransferTable};
use crate::store::{Edit, EntryId, IdRange, PurgeMode, Store};
use crate::telemetry::METRICS;

/// The node's HTTP cache: the store, plus the fetches and transfers that are in progress.
pub struct Cache {
    pub store: Store,
    lock: CacheLock,
    /// Keys whose responses cannot be shared. Their clients each fetch separately and do not wait
    /// for each other.
    hit_for_pass: ExpiringIdSet,
    /// Keys of small objects that a client has read a range of. The next miss fetches all of it.
    small_objects: ExpiringIdSet,
    /// Keys whose ranges cannot be stored. Their range requests do not wait for each other.
    unstorable_ranges: ExpiringIdSet,
    /// Keys whose body recently failed a digest check. Clients may already have received wrong
    /// bytes.
    failed_digests: ExpiringIdSet,
    /// Keys for which a read-ahead request recently failed, so read-ahead is paused.
    read_ahead_paused: ExpiringIdSet,
    /// Keys that are being read in consecutive ranges. They share the read-ahead budget equally.
    sequential_reads: ExpiringIdSet,
    transfers: TransferTable,
    /// The last redirect target of each partially cached object, by blob id.
    redirect_targets: moka::sync::Cache<u64, RedirectTarget>,
    /// Locks that serialize changes to a key's list of variants. The hash of the id selects the
    /// lock.
    variant_locks: [tokio::sync::Mutex<()>; 32],
}

impl Cache {
    pub fn new(store: Store) -> Arc<Self> {
        Arc::new(Self {
            store,
            lock: CacheLock::default(),
            hit_for_pass: ExpiringIdSet::new(Duration::from_secs(120)),
            small_objects: ExpiringIdSet::new(Duration::from_secs(3600)),
            unstorable_ranges: ExpiringIdSet::new(Duration::from_secs(120)),
            failed_digests: ExpiringIdSet::new(Duration::from_secs(3600)),
            read_ahead_paused: ExpiringIdSet::new(Duration::from_secs(10)),
            sequential_reads: ExpiringIdSet::new(Duration::from_secs(60)),
            transfers: TransferTable::default(),
            redirect_targets: moka::sync::Cache::builder()
                .max_capacity(1000)
                .time_to_idle(Duration::from_secs(300))
                .build(),
            variant_locks: Default::default(),
        })
    }

    /// Purges the cached copies whose ids are in `scope`, and returns their count. A fetch that
    /// started before this call returns cannot store a purged copy again.
    pub async fn purge(self: &Arc<Self>, scope: IdRange, mode: PurgeMode) -> io::Result<u64> {
        let cache = self.clone();
        // Run in a separate task, so that cancelling the caller does not drop the guard too early.
        let purge = tokio::spawn(async move {
            let _guard = cache.lock.guard_purge(scope.clone());
            cache.store.purge(scope, mode).await
        });
        let count = purge.await??;
        METRICS.purged.increment(count);
        Ok(count)
    }

    /// Applies an upload or a delete to the store. Fetches of the affected keys that start before
    /// it finishes store nothing. The caller must not cancel this future.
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
            tracing::warn!(
                "{id} does not match its origin's checksum or length, and is not cached"
            );
        }
        self.failed_digests.insert(id);
    }

    /// Returns the progress of every fetch that is running, for the status page.
    pub fn fills(&self) -> Vec<TransferProgress> {
        self.transfers.progress()
    }
}
