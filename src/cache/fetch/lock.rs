//! The fetches that are under way for cold or stale keys, and who may join them.

use std::sync::Arc;

use foldhash::HashMap;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::cache::Error;
use crate::cache::context::FetchContext;
use crate::cache::transfer::buffer::{Cursor, SharedBuffer};
use crate::cache::transfer::download::Version;
use crate::freshness::{Freshness, vary};
use crate::protocol::Millis;
use crate::store::{EntryId, Held, Meta, OpenBlob, Scope};

pub struct Fetch {
    pub id: EntryId,
    pub context: Arc<FetchContext>,
    /// Exists from the start, so that a waiter's place in the body is kept before it has woken.
    pub buffer: Arc<SharedBuffer>,
    pub result: SetOnce<FetchResult>,
    cancelled: Mutex<bool>,
}

/// How a flight turned out, as known once the origin's headers are in.
pub enum FetchResult {
    /// Another fill had just brought it.
    AlreadyHeld,
    /// The origin confirmed the held copy.
    Confirmed(Held, Sharing),
    /// A body follows, in the flight's run.
    Arriving(Box<Incoming>),
    /// With whether it is remembered.
    Failed(Error, bool),
    /// The origin's answer to the range is of no use. With the object's length, if it was a 416 that said so.
    NoRange {
        unsatisfiable: bool,
        length: Option<u64>,
    },
}

pub struct Incoming {
    pub meta: Meta,
    pub length: Option<u64>,
    /// If other parts of the same bytes can be fetched.
    pub version: Option<Arc<Version>>,
    /// The origin is not known to ignore ranges.
    pub seekable: bool,
    /// Where further parts go, if the object is held in part already.
    pub blocks: Option<(EntryId, OpenBlob)>,
    pub kept: bool,
    pub sharing: Sharing,
}

/// Who, beside the client that caused a fetch, may have its answer.
pub struct Sharing {
    /// `None` for nobody; else those who agree on these `Vary` names.
    pub varies_on: Option<String>,
    /// For that client alone.
    pub unshared: HeaderMap,
}

impl Sharing {
    pub fn includes(&self, leader: &FetchContext, follower: &FetchContext) -> bool {
        let selector =
            |names, context: &FetchContext| vary::selector(names, &context.request.headers);
        self.varies_on.as_deref().is_some_and(|names| {
            names.is_empty() || selector(names, leader) == selector(names, follower)
        })
    }
}

/// One client's part in a flight.
pub struct Waiter {
    pub fetch: Arc<Fetch>,
    pub cursor: Cursor,
    /// It is this client's to start.
    pub leads: bool,
}

#[derive(Default)]
pub struct CacheLock(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// All of them, by address.
    flying: HashMap<usize, Arc<Fetch>>,
    joinable: HashMap<EntryId, Arc<Fetch>>,
    /// Scopes that are being purged.
    barred: Vec<Scope>,
}

/// While it lives, flights in its scope store nothing.
pub struct PurgeGuard<'a>(&'a CacheLock, Scope);

impl Fetch {
    /// Runs a change to the store, unless a purge has overtaken this flight. A purge waits for the change.
    pub fn unless_cancelled(&self, change: impl FnOnce()) -> bool {
        let cancelled = self.cancelled.lock();
        (!*cancelled).then(change).is_some()
    }

    fn admit(&self, now: Millis) -> Option<Cursor> {
        match self.result.get() {
            None => self.buffer.cursor_from_start(),
            Some(FetchResult::Arriving(incoming)) if incoming.sharing.varies_on.is_some() => {
                (incoming.meta.lifetime.freshness(now) == Freshness::Fresh)
                    .then(|| self.buffer.cursor_from_start())?
            }
            Some(_) => None,
        }
    }
}

impl CacheLock {
    /// Joins the flight for `id`, or opens one. An `alone` one neither joins nor is joined.
    pub fn join_or_open(
        &self,
        id: EntryId,
        context: &Arc<FetchContext>,
        alone: bool,
        now: Millis,
    ) -> Waiter {
        let mut table = self.0.lock();
        if let Some(fetch) = table.joinable.get(&id).filter(|_| !alone)
            && let Some(cursor) = fetch.admit(now)
        {
            return Waiter {
                fetch: fetch.clone(),
                cursor,
                leads: false,
            };
        }
        let barred = table.barred.iter().any(|scope| scope.contains(id.bytes()));
        let (buffer, cursor) = SharedBuffer::new(0..u64::MAX);
        let fetch = Arc::new(Fetch {
            id,
            context: context.clone(),
            buffer,
            result: SetOnce::new(),
            cancelled: barred.into(),
        });
        table
            .flying
            .insert(Arc::as_ptr(&fetch).addr(), fetch.clone());
        if !alone && !barred {
            table.joinable.insert(fetch.id.clone(), fetch.clone());
        }
        Waiter {
            fetch,
            cursor,
            leads: true,
        }
    }

    pub fn end(&self, fetch: &Arc<Fetch>) {
        let mut table = self.0.lock();
        table.flying.remove(&Arc::as_ptr(fetch).addr());
        if table
            .joinable
            .get(&fetch.id)
            .is_some_and(|current| Arc::ptr_eq(current, fetch))
        {
            table.joinable.remove(&fetch.id);
        }
    }

    /// Stops the flights in `scope` from storing anything and from being joined. Their clients are still served.
    pub fn guard_purge(&self, scope: Scope) -> PurgeGuard<'_> {
        let overtaken: Vec<_> = {
            let mut table = self.0.lock();
            table.barred.push(scope.clone());
            table.joinable.retain(|id, _| !scope.contains(id.bytes()));
            table
                .flying
                .values()
                .filter(|fetch| scope.contains(fetch.id.bytes()))
                .cloned()
                .collect()
        };
        overtaken
            .iter()
            .for_each(|fetch| *fetch.cancelled.lock() = true);
        PurgeGuard(self, scope)
    }
}

impl Drop for PurgeGuard<'_> {
    fn drop(&mut self) {
        let barred = &mut self.0.0.lock().barred;
        barred
            .iter()
            .position(|scope| *scope == self.1)
            .map(|position| barred.swap_remove(position));
    }
}
