//! A flight's task: asks the origin, decides what its answer is, and sees it into the store.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};

use crate::cache::context::{Described, FetchContext};
use crate::cache::fetch::lock::{Fetch, FetchResult, Incoming, Sharing};
use crate::cache::transfer::buffer::{Phase, TransferError};
use crate::cache::transfer::download::{Download, Version};
use crate::cache::transfer::task::{Destination, Transfer};
use crate::cache::{Cache, Error, Target, lookup};
use crate::clock;
use crate::freshness::{Freshness, Timing, vary};
use crate::origin::{Fault, FaultKind, OriginResponse, is_outage};
use crate::protocol::digest::Check;
use crate::protocol::range::{ContentRange, Span};
use crate::protocol::{conditional, fields};
use crate::store::{Content, Entry, EntryId, Held, Meta, SMALL};

/// A small body is waited for this long, so that it can leave in one write with its head.
const BRIEFLY: Duration = Duration::from_millis(10);

/// What the leader of a flight needs beyond its order.
#[derive(Default)]
pub struct FetchOptions {
    /// Less than the whole object will do.
    pub span: Option<Span>,
    /// Even a fresh copy is to be confirmed.
    pub insists: bool,
    /// In proxy mode, the client's own preconditions, for when nothing is held.
    pub conditions: HeaderMap,
}

struct FetchTask {
    cache: Arc<Cache>,
    fetch: Arc<Fetch>,
    /// What was held when the flight began, and is in doubt.
    stale: Option<Held>,
}

pub fn spawn(cache: &Arc<Cache>, fetch: &Arc<Fetch>, options: FetchOptions) {
    cache.transfers.add(&fetch.buffer, &fetch.id);
    let mut fill = FetchTask {
        cache: cache.clone(),
        fetch: fetch.clone(),
        stale: None,
    };
    tokio::spawn(async move {
        let (result, transfer) = fill.land(options).await;
        fill.stale = None;
        match transfer {
            Some(transfer) => {
                let (brief, mut flow) = (transfer.is_brief(), std::pin::pin!(transfer.flow()));
                let done = brief && tokio::time::timeout(BRIEFLY, &mut flow).await.is_ok();
                if done {
                    fill.cache.lock.end(&fill.fetch);
                }
                let _ = fill.fetch.result.set(result);
                if !done {
                    flow.await;
                }
            }
            None => {
                fill.cache.lock.end(&fill.fetch);
                let _ = fill.fetch.result.set(result);
            }
        }
    });
}

impl Drop for FetchTask {
    fn drop(&mut self) {
        self.cache.lock.end(&self.fetch);
        self.cache.transfers.remove(&self.fetch.buffer);
        // Should the task be torn down, its waiters must not wait for ever.
        if !self.fetch.result.initialized() {
            let fault = Fault::new(FaultKind::Unreachable, "the fetch was abandoned");
            let _ = self
                .fetch
                .result
                .set(FetchResult::Failed(Error::Origin(fault), false));
            self.fetch
                .buffer
                .end(Phase::Failed(TransferError::abandoned()));
        }
    }
}

impl FetchTask {
    fn context(&self) -> &Arc<FetchContext> {
        &self.fetch.context
    }

    async fn land(&mut self, mut options: FetchOptions) -> (FetchResult, Option<Transfer>) {
        let context = self.context().clone();
        // Looking again, now that the flight is listed, closes two races: with a fill that has just ended,
        // and with a purge, which either has removed what we would find or will cancel this flight.
        let Ok(found) = self
            .cache
            .find(&context.cache_key, || context.request.headers.clone())
            .await
        else {
            return (FetchResult::Failed(Error::Damaged, false), None);
        };
        if let Some(held) = found.held {
            let lifetime = lookup::lifetime(&held.entry, context.rule(), &context.key);
            let fresh = lifetime
                .is_some_and(|lifetime| lifetime.freshness(clock::now()) == Freshness::Fresh);
            if held.entry.is_upload() || (fresh && !options.insists) {
                return (FetchResult::AlreadyHeld, None);
            }
            self.stale = lifetime.map(|_| held);
        }
        loop {
            let mut request = context.request.clone();
            let validated = self
                .stale
                .as_ref()
                .map(|held| &held.entry.meta)
                .filter(|meta| self.can_confirm(meta));
            match validated {
                Some(meta) => conditional::ask_if_changed(&mut request.headers, &meta.headers),
                None => request.headers.extend(options.conditions.clone()),
            }
            request
                .headers
                .extend(options.span.map(|span| (header::RANGE, span.header())));
            let requested = clock::now();
            let reply = match context.upstream.fetch(&request).await {
                Ok(reply) => reply,
                Err(fault) => return (FetchResult::Failed(Error::Origin(fault), false), None),
            };
            let timing = Timing::of(&reply.headers, requested, clock::now());
            if let Some(held) = self
                .stale
                .as_ref()
                .filter(|held| validated.is_some() && self.confirms(&reply, &held.entry))
            {
                return (self.confirm(held, &reply, timing), None);
            }
            match self.receive(reply, timing, &options).await {
                Some(landed) => return landed,
                None => options.span = None,
            }
        }
    }

    fn can_confirm(&self, meta: &Meta) -> bool {
        conditional::has_validator(&meta.headers)
            && (meta.status.is_success() || self.context().rule().is_proxy())
    }

    /// An origin that ignores conditions confirms a copy too, if it shows the same version and sends no body.
    fn confirms(&self, reply: &OriginResponse, entry: &Entry) -> bool {
        reply.status == StatusCode::NOT_MODIFIED
            || (self.context().is_head()
                && reply.status == entry.meta.status
                && conditional::same_version(&reply.headers, &entry.meta.headers)
                && fields::content_length(&reply.headers)
                    .is_none_or(|length| length == entry.len()))
    }

    fn sharing(&self, described: &Described, answer: &HeaderMap) -> Sharing {
        let varies_on = described
            .storable
            .then(|| vary::names(&described.meta.headers, &self.context().request.headers));
        Sharing {
            varies_on,
            unshared: self.context().unshared(answer),
        }
    }

    fn confirm(&self, held: &Held, reply: &OriginResponse, timing: Timing) -> FetchResult {
        let (old, context, store) = (&held.entry, self.context(), &self.cache.store);
        let described = context.refresh(&old.meta, reply, timing);
        let mut sharing = self.sharing(&described, &reply.headers);
        // Were it now for other requests than before, it would be under the wrong id.
        let same_audience = described.meta.public == old.meta.public
            && sharing.varies_on == Some(vary::names(&old.meta.headers, &context.request.headers));
        let entry = Entry::new(old.id.clone(), described.meta, old.content.clone());
        if same_audience {
            self.fetch.unless_cancelled(|| {
                context.queue(store, &entry.id, &entry.meta, &[Target::Backing]);
                store.put(entry.clone());
            });
        } else if !context.authorized && !context.no_store {
            self.fetch.unless_cancelled(|| _ = store.remove(&old.id));
        }
        sharing.varies_on = sharing.varies_on.filter(|_| same_audience);
        FetchResult::Confirmed(
            Held {
                entry,
                tier: held.tier,
            },
            sharing,
        )
    }

    /// `None` if the object has to be asked for again, as a whole.
    async fn receive(
        &self,
        reply: OriginResponse,
        timing: Timing,
        options: &FetchOptions,
    ) -> Option<(FetchResult, Option<Transfer>)> {
        let (context, store) = (self.context(), &self.cache.store);
        let stated = fields::content_length(&reply.headers);
        let (range, length) = match (reply.status, ContentRange::of(&reply.headers)) {
            (StatusCode::PARTIAL_CONTENT, Some(part)) => (part.range, Some(part.length)),
            (StatusCode::PARTIAL_CONTENT, None) => {
                return Some((
                    FetchResult::NoRange {
                        unsatisfiable: false,
                        length: None,
                    },
                    None,
                ));
            }
            (StatusCode::RANGE_NOT_SATISFIABLE, _) if options.span.is_some() => {
                let length = fields::text(&reply.headers, header::CONTENT_RANGE)
                    .and_then(|text| text.strip_prefix("bytes */")?.parse().ok());
                return Some((
                    FetchResult::NoRange {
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
        let mut described = context.describe(&reply, length, timing, whole);
        described.storable &= !context.is_head();
        let version = Version::of(described.meta.status, &described.meta.headers, length);
        let keepable =
            described.storable && length.is_none_or(|_| store.could_keep(range.end - range.start));
        if !whole && options.span.is_some() && described.storable {
            // Parts are joined only under a strong validator, and a small object is stored in one piece.
            if length.is_some_and(|length| {
                length <= SMALL || (version.is_none() && store.could_keep(length))
            }) {
                return None;
            }
        }
        let keepable = keepable && (whole || version.is_some());
        let mut sharing = self.sharing(&described, &reply.headers);
        // Those who could neither read it from the store nor catch up by range would hold each other back.
        sharing.varies_on = sharing.varies_on.filter(|_| keepable || version.is_some());
        self.note_cacheability(&described);
        let id = self.place(&described.meta, &sharing, keepable).await;
        let Described { meta, .. } = described;
        if let Some(error) = self.refusal(&meta) {
            return Some((FetchResult::Failed(error, self.remember(id, meta)), None));
        }
        let check = if whole {
            Check::of(&reply.headers)
        } else {
            None
        };
        let seekable = version.is_some()
            && (options.span.is_none() || reply.status == StatusCode::PARTIAL_CONTENT)
            && fields::text(&reply.headers, header::ACCEPT_RANGES) != Some("none");
        let mut incoming = Box::new(Incoming {
            meta,
            length,
            version,
            seekable,
            blocks: None,
            kept: id.is_some(),
            sharing,
        });
        if context.is_head() {
            return Some((FetchResult::Arriving(incoming), None));
        }
        self.fetch.buffer.begin(range.clone());
        // With a checksum, no part may be taken for good before all of it is in. Nor may a part take the
        // place of a whole copy that would cover for an outage.
        let covers = |held: &Held| {
            held.entry.is_object() && held.entry.meta.lifetime.serves_on_error(timing.received)
        };
        let replaces_cover = whole && self.stale.as_ref().is_some_and(covers);
        let in_blocks = seekable
            && check.is_none()
            && !replaces_cover
            && length.is_some_and(|length| length > SMALL || !whole);
        let keep = match id {
            Some(id) if in_blocks => {
                self.open_blocks(id, &mut incoming, options.span.is_none())
                    .await
            }
            Some(id) if whole => Destination::Whole {
                fetch: self.fetch.clone(),
                id,
                meta: Box::new(incoming.meta.clone()),
            },
            _ => Destination::Nothing,
        };
        incoming.kept = !matches!(keep, Destination::Nothing);
        let download = Download::new(context.clone(), incoming.version.clone(), range)
            .beginning_with(reply.body, check);
        Some((
            FetchResult::Arriving(incoming),
            Some(Transfer::new(
                &self.cache,
                &self.fetch.buffer,
                download,
                keep,
            )),
        ))
    }

    fn note_cacheability(&self, described: &Described) {
        let (context, status, hash) = (self.context(), described.meta.status, self.fetch.id.hash());
        let says_nothing = context.is_head()
            || context.authorized
            || context.no_store
            || is_outage(status)
            || status.as_u16() == 304;
        if described.storable {
            if self.cache.uncacheable.contains_key(&hash) {
                self.cache.uncacheable.invalidate(&hash);
            }
        } else if !says_nothing && (context.rule().is_proxy() || status.as_u16() < 400) {
            self.cache.uncacheable.insert(hash, ());
        }
    }

    /// Retires the stale copy if this answer ends it, and returns the id for the answer if it is to be kept.
    async fn place(&self, meta: &Meta, sharing: &Sharing, keepable: bool) -> Option<EntryId> {
        let context = self.context();
        let still_useful = |held: &Held| {
            is_outage(meta.status)
                && held
                    .entry
                    .meta
                    .lifetime
                    .serves_on_error(meta.timing.received)
        };
        if self.stale.as_ref().is_some_and(still_useful) {
            return None;
        }
        let base = if meta.public {
            context.cache_key.shared()
        } else {
            context.cache_key.own()
        };
        let id = match sharing.varies_on.as_deref().filter(|_| keepable) {
            None => None,
            Some("") => Some(base.clone()),
            Some(names) => {
                let selector = vary::selector(names, &context.request.headers);
                Some(
                    self.cache
                        .list_variant(&self.fetch, base, names, selector, context.max_variants)
                        .await,
                )
            }
        };
        let supersedes = matches!(
            meta.status.as_u16(),
            200..=303 | 307 | 308 | 401 | 403 | 404 | 410
        ) && (id.is_some() || !(context.authorized || context.no_store));
        // An entry under the new id is replaced when the answer is filed, and one under `base` has just been.
        let elsewhere = |old: &&EntryId| id.as_ref().is_none_or(|id| *old != id && *old != base);
        if let Some(old) = self
            .stale
            .as_ref()
            .map(|held| &held.entry.id)
            .filter(|_| supersedes)
            .filter(elsewhere)
        {
            self.fetch
                .unless_cancelled(|| _ = self.cache.store.remove(old));
        }
        id
    }

    /// A mirror passes on the status of an origin's error, but not its page.
    fn refusal(&self, meta: &Meta) -> Option<Error> {
        let mirror = !self.context().rule().is_proxy();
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
            self.fetch
                .unless_cancelled(|| self.cache.store.put_in_memory(entry))
        })
    }

    /// Makes the entry at once, so that other requests find its blocks as they come.
    async fn open_blocks(
        &self,
        id: EntryId,
        incoming: &mut Incoming,
        lasting: bool,
    ) -> Destination {
        let Ok(blob) = self.cache.store.create_blob(incoming.length).await else {
            return Destination::Nothing;
        };
        self.cache
            .transfers
            .offer(blob.blob().id(), &self.fetch.buffer);
        let entry = Entry::new(
            id.clone(),
            incoming.meta.clone(),
            Content::Blocks(blob.blob().clone()),
        );
        self.fetch.unless_cancelled(|| {
            self.context()
                .queue(&self.cache.store, &id, &entry.meta, &[Target::Backing]);
            self.cache.store.put(entry);
        });
        incoming.blocks = Some((id.clone(), blob.clone()));
        Destination::Blocks { id, blob, lasting }
    }
}
