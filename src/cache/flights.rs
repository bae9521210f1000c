//! The fetches that are under way for cold or stale keys, and who may join them.

use std::sync::Arc;

use foldhash::HashMap;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::Error;
use super::feed::Version;
use super::order::Order;
use super::run::{Cursor, Run};
use crate::freshness::{Standing, vary};
use crate::protocol::Millis;
use crate::store::{EntryId, Held, Meta, OpenBlob, Scope};

pub struct Flight {
    pub id: EntryId,
    pub order: Arc<Order>,
    /// Exists from the start, so that a waiter's place in the body is kept before it has woken.
    pub run: Arc<Run>,
    pub landing: SetOnce<Landing>,
    cancelled: Mutex<bool>,
}

/// How a flight turned out, as known once the origin's headers are in.
pub enum Landing {
    /// Another fill had just brought it.
    AlreadyHeld,
    /// The origin confirmed the held copy.
    Confirmed(Held, Audience),
    /// A body follows, in the flight's run.
    Arriving(Box<Arrival>),
    /// With whether it is remembered.
    Failed(Error, bool),
    /// The origin's answer to the range is of no use. With the object's length, if it was a 416 that said so.
    NoRange {
        unsatisfiable: bool,
        length: Option<u64>,
    },
}

pub struct Arrival {
    pub meta: Meta,
    pub length: Option<u64>,
    /// If other parts of the same bytes can be fetched.
    pub version: Option<Arc<Version>>,
    /// The origin is not known to ignore ranges.
    pub seekable: bool,
    /// Where further parts go, if the object is held in part already.
    pub blocks: Option<(EntryId, OpenBlob)>,
    pub kept: bool,
    pub audience: Audience,
}

/// Who, beside the client that caused a fetch, may have its answer.
pub struct Audience {
    /// `None` for nobody; else those who agree on these `Vary` names.
    pub varies_on: Option<String>,
    /// For that client alone.
    pub unshared: HeaderMap,
}

impl Audience {
    pub fn includes(&self, leader: &Order, follower: &Order) -> bool {
        let selector = |names, order: &Order| vary::selector(names, &order.request.headers);
        self.varies_on.as_deref().is_some_and(|names| {
            names.is_empty() || selector(names, leader) == selector(names, follower)
        })
    }
}

/// One client's part in a flight.
pub struct Seat {
    pub flight: Arc<Flight>,
    pub cursor: Cursor,
    /// It is this client's to start.
    pub leads: bool,
}

#[derive(Default)]
pub struct Flights(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// All of them, by address.
    flying: HashMap<usize, Arc<Flight>>,
    joinable: HashMap<EntryId, Arc<Flight>>,
    /// Scopes that are being purged.
    barred: Vec<Scope>,
}

/// While it lives, flights in its scope store nothing.
pub struct Bar<'a>(&'a Flights, Scope);

impl Flight {
    /// Runs a change to the store, unless a purge has overtaken this flight. A purge waits for the change.
    pub fn unless_cancelled(&self, change: impl FnOnce()) -> bool {
        let cancelled = self.cancelled.lock();
        (!*cancelled).then(change).is_some()
    }

    fn admit(&self, now: Millis) -> Option<Cursor> {
        match self.landing.get() {
            None => self.run.cursor_from_start(),
            Some(Landing::Arriving(arrival)) if arrival.audience.varies_on.is_some() => {
                (arrival.meta.terms.standing(now) == Standing::Fresh)
                    .then(|| self.run.cursor_from_start())?
            }
            Some(_) => None,
        }
    }
}

impl Flights {
    /// Joins the flight for `id`, or opens one. An `alone` one neither joins nor is joined.
    pub fn board(&self, id: EntryId, order: &Arc<Order>, alone: bool, now: Millis) -> Seat {
        let mut table = self.0.lock();
        if let Some(flight) = table.joinable.get(&id).filter(|_| !alone)
            && let Some(cursor) = flight.admit(now)
        {
            return Seat {
                flight: flight.clone(),
                cursor,
                leads: false,
            };
        }
        let barred = table.barred.iter().any(|scope| scope.contains(id.bytes()));
        let (run, cursor) = Run::new(0..u64::MAX);
        let flight = Arc::new(Flight {
            id,
            order: order.clone(),
            run,
            landing: SetOnce::new(),
            cancelled: barred.into(),
        });
        table
            .flying
            .insert(Arc::as_ptr(&flight).addr(), flight.clone());
        if !alone && !barred {
            table.joinable.insert(flight.id.clone(), flight.clone());
        }
        Seat {
            flight,
            cursor,
            leads: true,
        }
    }

    pub fn end(&self, flight: &Arc<Flight>) {
        let mut table = self.0.lock();
        table.flying.remove(&Arc::as_ptr(flight).addr());
        if table
            .joinable
            .get(&flight.id)
            .is_some_and(|current| Arc::ptr_eq(current, flight))
        {
            table.joinable.remove(&flight.id);
        }
    }

    /// Stops the flights in `scope` from storing anything and from being joined. Their clients are still served.
    pub fn bar(&self, scope: Scope) -> Bar<'_> {
        let overtaken: Vec<_> = {
            let mut table = self.0.lock();
            table.barred.push(scope.clone());
            table.joinable.retain(|id, _| !scope.contains(id.bytes()));
            table
                .flying
                .values()
                .filter(|flight| scope.contains(flight.id.bytes()))
                .cloned()
                .collect()
        };
        overtaken
            .iter()
            .for_each(|flight| *flight.cancelled.lock() = true);
        Bar(self, scope)
    }
}

impl Drop for Bar<'_> {
    fn drop(&mut self) {
        let barred = &mut self.0.0.lock().barred;
        barred
            .iter()
            .position(|scope| *scope == self.1)
            .map(|position| barred.swap_remove(position));
    }
}
