//! The cache lock, which makes concurrent misses for one key share a single origin fetch.
//!
//! The first client of a missing or stale key becomes the leader and starts the fetch. Later
//! clients become followers, and wait for its result. After the response headers arrive, a client
//! can still join if the response is fresh and shareable and the body can be read from its start.
//!
//! The lock also orders fetches against purges, deletes and uploads. Every fetch is registered
//! here, even one that cannot be joined. A [`PurgeGuard`] revokes the write permit of each fetch in
//! its scope, whether already running or started while the guard exists. So a fetch can never store
//! an old response after a purge has finished.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::result::FetchResult;
use crate::cache::context::FetchContext;
use crate::cache::permit::WritePermit;
use crate::cache::transfer::{CachedBlocks, Cursor, SharedBuffer};
use crate::freshness::Freshness;
use crate::http_util::{Extent, Millis};
use crate::sharded::Sharded;
use crate::store::{EntryId, IdRange};

/// The table of running fetches, through which concurrent requests for a key share one fetch.
#[derive(Default)]
pub struct CacheLock(Sharded<Mutex<Table>>);

#[derive(Default)]
struct Table {
    /// All running fetches, keyed by the memory address of the `Fetch`.
    all: HashMap<usize, Arc<Fetch>>,
    joinable: HashMap<EntryId, Arc<Fetch>>,
    being_purged: Vec<IdRange>,
}

/// The state of one running origin fetch, shared by its task and its waiting clients.
pub struct Fetch {
    pub id: EntryId,
    /// The request context of the leader, the client that started the fetch.
    pub context: Arc<FetchContext>,
    /// The buffer for the response body. It exists before the response arrives, so that each waiter
    /// has a cursor in it and misses no bytes while waking up.
    pub buffer: Arc<SharedBuffer>,
    pub result: SetOnce<FetchResult>,
    pub permit: Arc<WritePermit>,
}

/// One client's handle on a fetch that it started or joined.
pub struct Waiter {
    pub fetch: Arc<Fetch>,
    pub cursor: Cursor,
    pub role: WaiterRole,
}

/// Whether a client started a fetch or joined one that was already running.
#[derive(Clone, Copy, PartialEq)]
pub enum WaiterRole {
    /// The client is the first, and must start the fetch.
    Leader,
    Follower,
}

/// Whether a request may share a fetch with other requests for the same key.
#[derive(Clone, Copy, PartialEq)]
pub enum Coalesce {
    WithOthers,
    /// The request gets a separate fetch, which no other request can join.
    Never,
}

/// A guard that prevents fetches of a range of entry ids from storing anything until it is dropped.
pub struct PurgeGuard<'a> {
    lock: &'a CacheLock,
    scope: IdRange,
}

impl Fetch {
    /// Returns a cursor at the start of the body for a client that joins this fetch, or `None` if
    /// this fetch can no longer be joined.
    fn try_join(&self, now: Millis) -> Option<Cursor> {
        let is_open = match self.result.get() {
            None => true,
            Some(FetchResult::Incoming {
                object, sharing, ..
            }) => {
                let is_removed = |blocks: &CachedBlocks| blocks.open.blob().is_discarded();
                sharing.vary.is_some()
                    && !object.blocks.as_ref().is_some_and(is_removed)
                    && object
                        .meta
                        .lifetime
                        .freshness(object.meta.timing.judged_at(now))
                        == Freshness::Fresh
            }
            Some(_) => false,
        };
        if is_open {
            self.buffer.cursor_from_start()
        } else {
            None
        }
    }
}

impl CacheLock {
    /// Joins the running fetch for `id` if possible, or else registers a new one. If the returned
    /// waiter is the leader, the caller must start the fetch.
    pub fn join_or_open(
        &self,
        id: EntryId,
        context: &Arc<FetchContext>,
        coalesce: Coalesce,
        now: Millis,
    ) -> Waiter {
        let mut table = self.0.of(id.hash()).lock();
        if coalesce == Coalesce::WithOthers
            && let Some(fetch) = table.joinable.get(&id)
            && let Some(cursor) = fetch.try_join(now)
        {
            return Waiter {
                fetch: fetch.clone(),
                cursor,
                role: WaiterRole::Follower,
            };
        }
        let (buffer, cursor) = SharedBuffer::new(Extent::whole(None));
        let fetch = Arc::new(Fetch {
            id,
            context: context.clone(),
            buffer,
            result: SetOnce::new(),
            permit: Arc::default(),
        });
        table.all.insert(Arc::as_ptr(&fetch).addr(), fetch.clone());
        if table
            .being_purged
            .iter()
            .any(|scope| scope.contains(fetch.id.bytes()))
        {
            fetch.permit.revoke();
        } else if coalesce == Coalesce::WithOthers {
            table.joinable.insert(fetch.id.clone(), fetch.clone());
        }
        Waiter {
            fetch,
            cursor,
            role: WaiterRole::Leader,
        }
    }

    pub fn release(&self, fetch: &Arc<Fetch>) {
        let mut table = self.0.of(fetch.id.hash()).lock();
        table.all.remove(&Arc::as_ptr(fetch).addr());
        if table
            .joinable
            .get(&fetch.id)
            .is_some_and(|current| Arc::ptr_eq(current, fetch))
        {
            table.joinable.remove(&fetch.id);
        }
    }

    /// Prevents fetches of the entry ids in `scope` from storing anything or being joined. This
    /// covers running fetches and those that start while the guard exists. Their clients are still
    /// served.
    pub fn guard_purge(&self, scope: IdRange) -> PurgeGuard<'_> {
        let mut permits = Vec::new();
        for shard in self.0.all() {
            let mut table = shard.lock();
            table.being_purged.push(scope.clone());
            table.joinable.retain(|id, _| !scope.contains(id.bytes()));
            let overtaken = table
                .all
                .values()
                .filter(|fetch| scope.contains(fetch.id.bytes()));
            permits.extend(overtaken.map(|fetch| fetch.permit.clone()));
        }
        for permit in permits {
            permit.revoke();
        }
        PurgeGuard { lock: self, scope }
    }
}

impl Drop for PurgeGuard<'_> {
    fn drop(&mut self) {
        for shard in self.lock.0.all() {
            let scopes = &mut shard.lock().being_purged;
            if let Some(position) = scopes.iter().position(|scope| *scope == self.scope) {
                scopes.swap_remove(position);
            }
        }
    }
}
