//! Answering reads: from the store where it can, and from fills that all of a key's clients share.

mod context;
mod error;
mod fetch;
mod lookup;
mod pass;
mod queue;
mod read;
mod respond;
mod transfer;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub use error::Error;
use http::{Method, Response};
pub use queue::{Change, Copies, Queued, Target};

use crate::cache::fetch::lock::CacheLock;
use crate::cache::transfer::table::TransferTable;
use crate::origin::Upstream;
use crate::protocol::Body;
use crate::protocol::key::Key;
use crate::rules::Caller;
use crate::store::{Edit, Scope, Store};
use crate::telemetry::{METRICS, Outcome};

/// How long a key whose answer could not be kept goes to the origin without waiting for other clients.
const UNCACHEABLE_FOR: Duration = Duration::from_secs(120);

pub struct Cache {
    pub store: Store,
    lock: CacheLock,
    transfers: TransferTable,
    /// By the hash of the flight's id.
    uncacheable: moka::sync::Cache<u64, ()>,
    /// Serialize changes to a key's list of variants, by the hash of its id.
    variant_locks: [tokio::sync::Mutex<()>; 32],
}

/// A client's request for one key.
#[derive(Clone, Copy)]
pub struct CacheRequest<'a> {
    pub bucket: &'a str,
    pub key: &'a Key<'a>,
    pub query: Option<&'a str>,
    pub method: &'a Method,
    pub caller: Caller<'a>,
    /// `None` if no rule matches.
    pub upstream: Option<&'a Arc<Upstream>>,
    pub copies: Option<&'a Arc<Copies>>,
    /// The body goes to a plaintext HTTP/1 socket, so it may be a view of a file.
    pub sendfile: bool,
    pub max_ranges: usize,
    pub max_variants: usize,
}

pub struct CacheResponse {
    pub result: Result<Response<Body>, Error>,
    pub outcome: Outcome,
}

impl CacheResponse {
    pub fn refusal(error: Error) -> Self {
        Self {
            result: Err(error),
            outcome: Outcome::Local,
        }
    }
}

impl Cache {
    pub fn new(store: Store) -> Arc<Self> {
        Arc::new(Self {
            store,
            lock: CacheLock::default(),
            transfers: TransferTable::default(),
            uncacheable: moka::sync::Cache::builder()
                .max_capacity(20_000)
                .time_to_live(UNCACHEABLE_FOR)
                .build(),
            variant_locks: Default::default(),
        })
    }

    /// Removes the mirrored copies in `scope`, or with `soft` marks them stale. No fill that began before
    /// this returns puts one back. Returns how many there were.
    pub async fn purge(self: &Arc<Self>, scope: Scope, soft: bool) -> io::Result<u64> {
        let cache = self.clone();
        // A task of its own, so that a caller who gives up does not lift the bar too early.
        let purge = tokio::spawn(async move {
            let _bar = cache.lock.guard_purge(scope.clone());
            cache.store.purge(scope, soft).await
        });
        purge
            .await?
            .inspect(|&count| METRICS.purged.increment(count))
    }

    /// Applies an upload or a delete, which beats any fill in its scopes that began before it ends.
    /// The caller must see it through.
    pub async fn apply(&self, edit: Edit) -> io::Result<()> {
        let _bars: Vec<_> = edit
            .deletes
            .iter()
            .map(|scope| self.lock.guard_purge(scope.clone()))
            .collect();
        self.store.apply(edit).await
    }

    /// Fetches that are under way.
    pub fn fills(&self) -> Vec<transfer::table::Progress> {
        self.transfers.progress()
    }
}
