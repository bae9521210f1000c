//! A flight's task: asks the origin, decides what its answer is, and sees it into the store.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};

use super::feed::{Feed, Version};
use super::flights::{Arrival, Audience, Flight, Landing};
use super::order::{Described, Order};
use super::pump::{Keep, Pump};
use super::run::{Broken, Phase};
use super::{Cache, Error, Target, identity};
use crate::clock;
use crate::freshness::{Standing, Timing, vary};
use crate::origin::{Fault, FaultKind, Reply, is_outage};
use crate::protocol::digest::Check;
use crate::protocol::range::{ContentRange, Span};
use crate::protocol::{conditional, fields};
use crate::store::{Content, Entry, EntryId, Held, Meta, SMALL};

/// A small body is waited for this long, so that it can leave in one write with its head.
const BRIEFLY: Duration = Duration::from_millis(10);

/// What the leader of a flight needs beyond its order.
#[derive(Default)]
pub struct Need {
    /// Less than the whole object will do.
    pub span: Option<Span>,
    /// Even a fresh copy is to be confirmed.
    pub insists: bool,
    /// In proxy mode, the client's own preconditions, for when nothing is held.
    pub conditions: HeaderMap,
}

struct Fill {
    cache: Arc<Cache>,
    flight: Arc<Flight>,
    /// What was held when the flight began, and is in doubt.
    stale: Option<Held>,
}

pub fn spawn(cache: &Arc<Cache>, flight: &Arc<Flight>, need: Need) {
    cache.runs.add(&flight.run, &flight.id);
    let mut fill = Fill {
        cache: cache.clone(),
        flight: flight.clone(),
        stale: None,
    };
    tokio::spawn(async move {
        let (landing, pump) = fill.land(need).await;
        fill.stale = None;
        match pump {
            Some(pump) => {
                let (brief, mut flow) = (pump.is_brief(), std::pin::pin!(pump.flow()));
                let done = brief && tokio::time::timeout(BRIEFLY, &mut flow).await.is_ok();
                if done {
                    fill.cache.flights.end(&fill.flight);
                }
                let _ = fill.flight.landing.set(landing);
                if !done {
                    flow.await;
                }
            }
            None => {
                fill.cache.flights.end(&fill.flight);
                let _ = fill.flight.landing.set(landing);
            }
        }
    });
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.cache.flights.end(&self.flight);
        self.cache.runs.remove(&self.flight.run);
        // Should the task be torn down, its waiters must not wait for ever.
        if !self.flight.landing.initialized() {
            let fault = Fault::new(FaultKind::Unreachable, "the fetch was abandoned");
            let _ = self
                .flight
                .landing
                .set(Landing::Failed(Error::Origin(fault), false));
            self.flight.run.end(Phase::Failed(Broken::abandoned()));
        }
    }
}

impl Fill {
    fn order(&self) -> &Arc<Order> {
        &self.flight.order
    }

    async fn land(&mut self, mut need: Need) -> (Landing, Option<Pump>) {
        let order = self.order().clone();
        // Looking again, now that the flight is listed, closes two races: with a fill that has just ended,
        // and with a purge, which either has removed what we would find or will cancel this flight.
        let Ok(found) = self
            .cache
            .find(&order.identity, || order.request.headers.clone())
            .await
        else {
            return (Landing::Failed(Error::Damaged, false), None);
        };
        if let Some(held) = found.held {
            let terms = identity::terms(&held.entry, order.rule(), &order.key);
            let fresh = terms.is_some_and(|terms| terms.standing(clock::now()) == Standing::Fresh);
            if held.entry.is_upload() || (fresh && !need.insists) {
                return (Landing::AlreadyHeld, None);
            }
            self.stale = terms.map(|_| held);
        }
        loop {
            let mut request = order.request.clone();
            let validated = self
                .stale
                .as_ref()
                .map(|held| &held.entry.meta)
                .filter(|meta| self.can_confirm(meta));
            match validated {
                Some(meta) => conditional::ask_if_changed(&mut request.headers, &meta.headers),
                None => request.headers.extend(need.conditions.clone()),
            }
            request
                .headers
                .extend(need.span.map(|span| (header::RANGE, span.header())));
            let requested = clock::now();
            let reply = match order.upstream.fetch(&request).await {
                Ok(reply) => reply,
                Err(fault) => return (Landing::Failed(Error::Origin(fault), false), None),
            };
            let timing = Timing::of(&reply.headers, requested, clock::now());
            if let Some(held) = self
                .stale
                .as_ref()
                .filter(|held| validated.is_some() && self.confirms(&reply, &held.entry))
            {
                return (self.confirm(held, &reply, timing), None);
            }
            match self.receive(reply, timing, &need).await {
                Some(landed) => return landed,
                None => need.span = None,
            }
        }
    }

    fn can_confirm(&self, meta: &Meta) -> bool {
        conditional::has_validator(&meta.headers)
            && (meta.status.is_success() || self.order().rule().is_proxy())
    }

    /// An origin that ignores conditions confirms a copy too, if it shows the same version and sends no body.
    fn confirms(&self, reply: &Reply, entry: &Entry) -> bool {
        reply.status == StatusCode::NOT_MODIFIED
            || (self.order().is_head()
                && reply.status == entry.meta.status
                && conditional::same_version(&reply.headers, &entry.meta.headers)
                && fields::content_length(&reply.headers)
                    .is_none_or(|length| length == entry.len()))
    }

    fn audience(&self, described: &Described, answer: &HeaderMap) -> Audience {
        let varies_on = described
            .storable
            .then(|| vary::names(&described.meta.headers, &self.order().request.headers));
        Audience {
            varies_on,
            unshared: self.order().unshared(answer),
        }
    }

    fn confirm(&self, held: &Held, reply: &Reply, timing: Timing) -> Landing {
        let (old, order, store) = (&held.entry, self.order(), &self.cache.store);
        let described = order.refresh(&old.meta, reply, timing);
        let mut audience = self.audience(&described, &reply.headers);
        // Were it now for other requests than before, it would be under the wrong id.
        let same_audience = described.meta.public == old.meta.public
            && audience.varies_on == Some(vary::names(&old.meta.headers, &order.request.headers));
        let entry = Entry::new(old.id.clone(), described.meta, old.content.clone());
        if same_audience {
            self.flight.unless_cancelled(|| {
                order.queue(store, &entry.id, &entry.meta, &[Target::Backing]);
                store.put(entry.clone());
            });
        } else if !order.authorized && !order.no_store {
            self.flight.unless_cancelled(|| _ = store.remove(&old.id));
        }
        audience.varies_on = audience.varies_on.filter(|_| same_audience);
        Landing::Confirmed(
            Held {
                entry,
                tier: held.tier,
            },
            audience,
        )
    }

    /// `None` if the object has to be asked for again, as a whole.
    async fn receive(
        &self,
        reply: Reply,
        timing: Timing,
        need: &Need,
    ) -> Option<(Landing, Option<Pump>)> {
        let (order, store) = (self.order(), &self.cache.store);
        let stated = fields::content_length(&reply.headers);
        let (range, length) = match (reply.status, ContentRange::of(&reply.headers)) {
            (StatusCode::PARTIAL_CONTENT, Some(part)) => (part.range, Some(part.length)),
            (StatusCode::PARTIAL_CONTENT, None) => {
                return Some((
                    Landing::NoRange {
                        unsatisfiable: false,
                        length: None,
                    },
                    None,
                ));
            }
            (StatusCode::RANGE_NOT_SATISFIABLE, _) if need.span.is_some() => {
                let length = fields::text(&reply.headers, header::CONTENT_RANGE)
                    .and_then(|text| text.strip_prefix("bytes */")?.parse().ok());
                return Some((
                    Landing::NoRange {
                        unsatisfiable: true,
                        length,
                    },
                    None,
                ));
            }
            (StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED, _) => (0..0, Some(0)),
            _ => (0..stated.unwrap_or(u64::MAX), stated),
        };
        let whole = range.start == 0 && length.is_none_or(|length| length == range.end);
        let mut described = order.describe(&reply, length, timing, whole);
        described.storable &= !order.is_head();
        let version = Version::of(described.meta.status, &described.meta.headers, length);
        let keepable =
            described.storable && length.is_none_or(|_| store.could_keep(range.end - range.start));
        if !whole && need.span.is_some() && described.storable {
            // Parts are joined only under a strong validator, and a small object is stored in one piece.
            if length.is_some_and(|length| {
                length <= SMALL || (version.is_none() && store.could_keep(length))
            }) {
                return None;
            }
        }
        let keepable = keepable && (whole || version.is_some());
        let mut audience = self.audience(&described, &reply.headers);
        // Those who could neither read it from the store nor catch up by range would hold each other back.
        audience.varies_on = audience.varies_on.filter(|_| keepable || version.is_some());
        self.note_cacheability(&described);
        let id = self.place(&described.meta, &audience, keepable).await;
        let Described { meta, .. } = described;
        if let Some(error) = self.refusal(&meta) {
            return Some((Landing::Failed(error, self.remember(id, meta)), None));
        }
        let check = if whole {
            Check::of(&reply.headers)
        } else {
            None
        };
        let seekable = version.is_some()
            && (need.span.is_none() || reply.status == StatusCode::PARTIAL_CONTENT)
            && fields::text(&reply.headers, header::ACCEPT_RANGES) != Some("none");
        let mut arrival = Box::new(Arrival {
            meta,
            length,
            version,
            seekable,
            blocks: None,
            kept: id.is_some(),
            audience,
        });
        if order.is_head() {
            return Some((Landing::Arriving(arrival), None));
        }
        self.flight.run.begin(range.clone());
        // With a checksum, no part may be taken for good before all of it is in. Nor may a part take the
        // place of a whole copy that would cover for an outage.
        let covers = |held: &Held| {
            held.entry.is_object() && held.entry.meta.terms.serves_on_error(timing.received)
        };
        let replaces_cover = whole && self.stale.as_ref().is_some_and(covers);
        let in_blocks = seekable
            && check.is_none()
            && !replaces_cover
            && length.is_some_and(|length| length > SMALL || !whole);
        let keep = match id {
            Some(id) if in_blocks => {
                self.open_blocks(id, &mut arrival, need.span.is_none())
                    .await
            }
            Some(id) if whole => Keep::Whole {
                flight: self.flight.clone(),
                id,
                meta: Box::new(arrival.meta.clone()),
            },
            _ => Keep::Nothing,
        };
        arrival.kept = !matches!(keep, Keep::Nothing);
        let feed = Feed::new(order.clone(), arrival.version.clone(), range)
            .beginning_with(reply.body, check);
        Some((
            Landing::Arriving(arrival),
            Some(Pump::new(&self.cache, &self.flight.run, feed, keep)),
        ))
    }

    fn note_cacheability(&self, described: &Described) {
        let (order, status, hash) = (self.order(), described.meta.status, self.flight.id.hash());
        let says_nothing = order.is_head()
            || order.authorized
            || order.no_store
            || is_outage(status)
            || status.as_u16() == 304;
        if described.storable {
            if self.cache.uncacheable.contains_key(&hash) {
                self.cache.uncacheable.invalidate(&hash);
            }
        } else if !says_nothing && (order.rule().is_proxy() || status.as_u16() < 400) {
            self.cache.uncacheable.insert(hash, ());
        }
    }

    /// Retires the stale copy if this answer ends it, and returns the id for the answer if it is to be kept.
    async fn place(&self, meta: &Meta, audience: &Audience, keepable: bool) -> Option<EntryId> {
        let order = self.order();
        let still_useful = |held: &Held| {
            is_outage(meta.status) && held.entry.meta.terms.serves_on_error(meta.timing.received)
        };
        if self.stale.as_ref().is_some_and(still_useful) {
            return None;
        }
        let base = if meta.public {
            order.identity.shared()
        } else {
            order.identity.own()
        };
        let id = match audience.varies_on.as_deref().filter(|_| keepable) {
            None => None,
            Some("") => Some(base.clone()),
            Some(names) => {
                let selector = vary::selector(names, &order.request.headers);
                Some(
                    self.cache
                        .list_variant(&self.flight, base, names, selector, order.max_variants)
                        .await,
                )
            }
        };
        let supersedes = matches!(
            meta.status.as_u16(),
            200..=303 | 307 | 308 | 401 | 403 | 404 | 410
        ) && (id.is_some() || !(order.authorized || order.no_store));
        // An entry under the new id is replaced when the answer is filed, and one under `base` has just been.
        let elsewhere = |old: &&EntryId| id.as_ref().is_none_or(|id| *old != id && *old != base);
        if let Some(old) = self
            .stale
            .as_ref()
            .map(|held| &held.entry.id)
            .filter(|_| supersedes)
            .filter(elsewhere)
        {
            self.flight
                .unless_cancelled(|| _ = self.cache.store.remove(old));
        }
        id
    }

    /// A mirror passes on the status of an origin's error, but not its page.
    fn refusal(&self, meta: &Meta) -> Option<Error> {
        let mirror = !self.order().rule().is_proxy();
        if mirror && meta.status == StatusCode::NOT_MODIFIED {
            return Some(Error::Origin(Fault::new(
                FaultKind::Unreachable,
                "a 304 to a request without conditions",
            )));
        }
        let concerns_client =
            |name: &_| name == header::RETRY_AFTER || name == header::WWW_AUTHENTICATE;
        let error = || {
            Error::Status(
                meta.status,
                Box::new(fields::end_to_end(&meta.headers, concerns_client)),
            )
        };
        (mirror && meta.status.as_u16() >= 400).then(error)
    }

    fn remember(&self, id: Option<EntryId>, meta: Meta) -> bool {
        let entry = id.map(|id| Entry::new(id, meta, Content::Inline(Bytes::new())));
        entry.is_some_and(|entry| {
            self.flight
                .unless_cancelled(|| self.cache.store.put_in_memory(entry))
        })
    }

    /// Makes the entry at once, so that other requests find its blocks as they come.
    async fn open_blocks(&self, id: EntryId, arrival: &mut Arrival, lasting: bool) -> Keep {
        let Ok(blob) = self.cache.store.create_blob(arrival.length).await else {
            return Keep::Nothing;
        };
        self.cache.runs.offer(blob.blob().id(), &self.flight.run);
        let entry = Entry::new(
            id.clone(),
            arrival.meta.clone(),
            Content::Blocks(blob.blob().clone()),
        );
        self.flight.unless_cancelled(|| {
            self.order()
                .queue(&self.cache.store, &id, &entry.meta, &[Target::Backing]);
            self.cache.store.put(entry);
        });
        arrival.blocks = Some((id.clone(), blob.clone()));
        Keep::Blocks { id, blob, lasting }
    }
}
