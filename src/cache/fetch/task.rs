//! The background task that runs one fetch.
//!
//! The task repeats the lookup, then sends the request to the source, with the stale copy's
//! validators if there is one. `classify` interprets the response and `decide` chooses how to store
//! it. An unusable response is retried without the conditions or without the range. The task then
//! publishes a [`FetchResult`] to the waiting clients and runs the transfer of the body.
//!
//! No client owns the task, so a disconnect does not cancel it. Entries are added and removed only
//! through the fetch's write permit. However the task ends, it must release the cache lock and set
//! a result, or its waiters would hang.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};
use tracing::Instrument;

use super::classify::{Conditions, ResponseClass, SentRequest, StaleCopy, Wanted, classify};
use super::decide::{Decision, Delivery, LaterRanges, ResponseFacts, Storage, decide};
use super::describe::{self, Description};
use super::lock::Fetch;
use super::result::{FetchResult, FollowerPolicy};
use crate::cache::context::FetchContext;
use crate::cache::transfer::{CachedBlocks, Incoming};
use crate::cache::transfer::{
    Demand, Destination, Download, RedirectTarget, Transfer, TransferError, TransferOptions,
    Version, WaitPolicy,
};
use crate::cache::{Cache, Error, StoreEvent, error_page};
use crate::clock;
use crate::freshness::{Freshness, Timing, vary};
use crate::http_util::digest::ChecksumVerifier;
use crate::http_util::range::RangeSpec;
use crate::http_util::{BodyRange, conditional, cors, fields};
use crate::origin::OriginRequest;
use crate::source::{Fetched, Privacy, RangeSupport};
use crate::store::{
    AdmissionPriority, CachedEntry, Content, Entry, EntryId, EntryKind, MAX_SMALL_OBJECT, Meta,
};

/// The time to wait for a small body before waking the clients, so that headers and body can be
/// sent in one write.
const SMALL_BODY_WAIT: Duration = Duration::from_millis(10);

/// The options for a fetch, set by the client that starts it.
#[derive(Default)]
pub struct FetchOptions {
    /// The byte range to request, or `None` for the whole object.
    pub span: Option<RangeSpec>,
    pub revalidate_if_fresh: bool,
    /// The client's preconditions to forward to the origin when nothing is cached.
    pub client_conditions: HeaderMap,
}

struct FetchTask {
    cache: Arc<Cache>,
    fetch: Arc<Fetch>,
    /// The entry that was cached when the fetch started, and that needs revalidation.
    stale: Option<CachedEntry>,
}

/// Whether the origin is assumed to support range requests for the object, or known to ignore them.
#[derive(Clone, Copy, PartialEq)]
enum Ranges {
    Presumed,
    Ignored,
}

/// The result to give a fetch's waiters, and the transfer of the body if there is one to run.
struct Started {
    result: FetchResult,
    transfer: Option<(Transfer, Download)>,
}

impl From<FetchResult> for Started {
    fn from(result: FetchResult) -> Self {
        Self {
            result,
            transfer: None,
        }
    }
}

/// Starts the background task for a fetch that was just registered in the cache lock.
pub fn spawn(cache: &Arc<Cache>, fetch: &Arc<Fetch>, options: FetchOptions) {
    cache.transfers.add(&fetch.buffer, &fetch.id);
    let task = FetchTask {
        cache: cache.clone(),
        fetch: fetch.clone(),
        stale: None,
    };
    tokio::spawn(Box::pin(task.run(options)).in_current_span());
}

impl FetchTask {
    async fn run(mut self, options: FetchOptions) {
        let Started { result, transfer } = self.start(options).await;
        self.stale = None;
        let Some((transfer, download)) = transfer else {
            return self.finish_with(result);
        };
        let is_brief = transfer.is_brief();
        let mut transfer = std::pin::pin!(transfer.run(download));
        if is_brief
            && tokio::time::timeout(SMALL_BODY_WAIT, &mut transfer)
                .await
                .is_ok()
        {
            return self.finish_with(result);
        }
        let _ = self.fetch.result.set(result);
        transfer.await;
    }

    /// Releases the cache lock, then publishes `result`. In this order, a waiter that restarts
    /// cannot join the same fetch again.
    fn finish_with(&self, result: FetchResult) {
        self.cache.lock.release(&self.fetch);
        let _ = self.fetch.result.set(result);
    }

    fn context(&self) -> &Arc<FetchContext> {
        &self.fetch.context
    }

    fn stale_copy(&self) -> Option<StaleCopy<'_>> {
        let entry = &self.stale.as_ref()?.entry;
        Some(StaleCopy {
            meta: &entry.meta,
            length: entry.len(),
            is_object: entry.is_object(),
        })
    }

    async fn start(&mut self, options: FetchOptions) -> Started {
        if let Some(result) = self.repeat_lookup(&options).await {
            return result.into();
        }
        let context = self.context();
        let source = &context.source;
        let mut asked = self.initial_request(&options);
        let mut ranges = Ranges::Presumed;
        // The loop ends because each retry drops either the conditions or the range.
        loop {
            let request = self.request(asked, &options);
            let requested = clock::now();
            let fetched = match context.fetch(&request).await {
                Ok(fetched) => fetched,
                Err(fault) => return FetchResult::failed(Error::Origin(fault)).into(),
            };
            let response = &fetched.response;
            let timing = Timing::of(&response.headers, requested, clock::now());
            let stale = self.stale_copy();
            match classify(asked, stale, response.status, &response.headers) {
                ResponseClass::Content(carried) => {
                    match self.receive(asked, ranges, fetched, carried, timing).await {
                        Some(started) => return started,
                        None => asked.wanted = Wanted::Whole,
                    }
                }
                ResponseClass::Confirmation
                    if stale.is_some_and(|it| source.confirms(it.meta, &fetched)) =>
                {
                    tracing::debug!(key = %self.fetch.id, "the origin confirmed the stale copy");
                    self.cache.store.wait_for_writer().await;
                    return self.renew(&fetched, timing).into();
                }
                ResponseClass::Confirmation | ResponseClass::OtherVersion => {
                    asked.conditions = Conditions::None
                }
                ResponseClass::WholeOrPart => {
                    asked.wanted = Wanted::Whole;
                    ranges = Ranges::Ignored;
                }
                ResponseClass::Unsatisfiable { length } => {
                    let cors = cors::of_response(&response.headers);
                    return FetchResult::Unsatisfiable { length, cors }.into();
                }
                ResponseClass::UnusablePart => return FetchResult::UnusablePart.into(),
                ResponseClass::Invalid(what) => {
                    response.body.report_bad(what);
                    return FetchResult::failed(Error::bad_response(what)).into();
                }
            }
        }
    }

    /// Repeats the lookup after taking the cache lock. Returns a result if no fetch is needed, and
    /// otherwise records the stale copy.
    ///
    /// This closes two races. Another fetch may have just stored the object. Or a purge may be
    /// running, which either has already removed the entry or will revoke this fetch's permission
    /// to store.
    async fn repeat_lookup(&mut self, options: &FetchOptions) -> Option<FetchResult> {
        let FetchContext { source, miss, .. } = &*self.fetch.context;
        let found = match self
            .cache
            .find(&miss.cache_key, || miss.request.headers.clone())
            .await
        {
            Ok(found) => found,
            Err(unreadable) => return Some(FetchResult::failed(unreadable.into())),
        };
        let existing = found.cached?;
        if existing.entry.is_upload() {
            return Some(FetchResult::AlreadyCached);
        }
        let lifetime = source.lifetime_of_cached(&miss.key, &existing.entry.meta)?;
        if lifetime.freshness(existing.entry.meta.timing.judged_at(clock::now()))
            == Freshness::Fresh
            && !options.revalidate_if_fresh
        {
            return Some(FetchResult::AlreadyCached);
        }
        self.stale = Some(existing);
        None
    }

    fn initial_request(&self, options: &FetchOptions) -> SentRequest {
        let FetchContext { source, miss, .. } = &**self.context();
        let can_be_confirmed = |stale: StaleCopy| {
            conditional::can_be_confirmed(&stale.meta.headers)
                && error_page::error_if_page_hidden(&**source, stale.meta).is_none()
        };
        let conditions = if self.stale_copy().is_some_and(can_be_confirmed) {
            Conditions::OfStaleCopy
        } else if options.client_conditions.is_empty() {
            Conditions::None
        } else {
            Conditions::OfClient
        };
        let wanted = if miss.request.method == Method::HEAD {
            Wanted::Head
        } else {
            options.span.map_or(Wanted::Whole, Wanted::Range)
        };
        SentRequest {
            wanted,
            conditions,
            privacy: miss.privacy,
        }
    }

    fn request(&self, asked: SentRequest, options: &FetchOptions) -> OriginRequest {
        let mut request = self.context().origin_request().clone();
        match (asked.conditions, self.stale_copy()) {
            (Conditions::OfStaleCopy, Some(stale)) => {
                conditional::add_revalidation_headers(&mut request.headers, &stale.meta.headers);
            }
            (Conditions::OfClient, _) => request.headers.extend(options.client_conditions.clone()),
            _ => {}
        }
        if let Some(span) = asked.wanted.span() {
            request.headers.insert(header::RANGE, span.header());
        }
        request
    }

    /// Gives the stale copy a new lifetime after the origin has confirmed it.
    fn renew(&self, fetched: &Fetched, timing: Timing) -> FetchResult {
        let Some(CachedEntry { entry: old, tier }) = &self.stale else {
            return FetchResult::AlreadyCached;
        };
        let context = self.context();
        let store = &self.cache.store;
        let Description {
            meta, mut sharing, ..
        } = describe::confirmed(context, fetched, &old.meta, timing);
        let old_vary = vary::names(&old.meta.headers, &context.origin_request().headers);
        let entry = Entry::new(old.id.clone(), meta, old.content.clone());
        if entry.meta.public == old.meta.public && sharing.vary == Some(old_vary) {
            self.fetch.permit.unless_revoked(|| {
                context.report(store, &entry.id, StoreEvent::Renewed(&entry.meta));
                store.renew(entry.clone());
            });
        } else {
            // The response is no longer cacheable, or `Vary` or `public` changed, so that it
            // belongs under another id.
            sharing.vary = None;
            if context.miss.privacy == Privacy::Shared {
                self.remove(&old.id);
            }
        }
        FetchResult::Revalidated {
            cached: CachedEntry { entry, tier: *tier },
            sharing,
        }
    }

    /// Handles a response with content: decides how to store it and prepares the transfer of its
    /// body. Returns `None` if the whole object must be requested instead.
    async fn receive(
        &self,
        asked: SentRequest,
        ranges: Ranges,
        fetched: Fetched,
        carried: BodyRange,
        timing: Timing,
    ) -> Option<Started> {
        let context = self.context();
        let Description {
            mut meta,
            storable,
            mut sharing,
        } = describe::object(context, &fetched, carried, timing);
        let redirects = fetched.response.redirects.as_ref();
        let location = redirects.and_then(|redirects| redirects.end.clone());
        let version = Version::of(
            meta.status,
            &meta.headers,
            carried.length,
            RedirectTarget::new(location),
        );
        let digest = context.expected_digest(&meta);
        let error = error_page::error_if_page_hidden(&*context.source, &meta);
        let response = fetched.response;
        let ignored_range = ranges == Ranges::Ignored
            || (asked.wanted.span().is_some()
                && response.status != StatusCode::PARTIAL_CONTENT
                && carried.is_whole());
        let refuses_ranges = fetched.parts == RangeSupport::Unavailable
            || fields::text(&response.headers, header::ACCEPT_RANGES) == Some("none");
        let claim = self.admission_priority(carried);
        let facts = ResponseFacts {
            status: meta.status,
            carried,
            received: timing.received,
            storable,
            versioned: version.is_some(),
            serves_ranges: !ignored_range && !refuses_ranges,
            has_digest: digest.is_some(),
            must_be_stored: context.must_be_stored,
            without_page: error.is_some(),
            max_object_size: (self.cache.store).max_object_size(claim, carried.length.unwrap_or(0)),
        };
        let Decision::Deliver(delivery) = decide(asked, self.stale_copy(), facts) else {
            tracing::debug!(key = %self.fetch.id, "the part cannot be stored alone, so the whole object is fetched");
            return None;
        };
        tracing::debug!(
            key = %self.fetch.id,
            storage = ?delivery.storage,
            cacheable = storable,
            length = carried.length,
            largest = facts.max_object_size,
            strong_validator = facts.versioned,
            shared = delivery.shared,
            "storing decision"
        );
        if storable
            && asked.wanted != Wanted::Head
            && carried
                .length
                .is_some_and(|length| length > MAX_SMALL_OBJECT)
        {
            let bytes = carried.extent.len().unwrap_or_default();
            self.cache
                .store
                .note_miss(context.cache_key().own(), carried.extent.start, bytes);
        }
        if delivery.hit_for_pass {
            self.cache.hit_for_pass.insert(&self.fetch.id);
        } else if storable && asked.wanted != Wanted::Head {
            self.cache.hit_for_pass.remove(&self.fetch.id);
        }
        match delivery.later_ranges {
            Some(LaterRanges::FetchWhole) => self.cache.small_objects.insert(&self.fetch.id),
            Some(LaterRanges::Pass) => self.cache.unstorable_ranges.insert(&self.fetch.id),
            None if carried.length > Some(MAX_SMALL_OBJECT) => {
                self.cache.small_objects.remove(&self.fetch.id);
            }
            None => {}
        }
        if !delivery.shared {
            sharing.vary = None;
        }
        meta.unchecked = facts.has_digest && delivery.storage == Storage::Blocks;
        let id = self.prepare_store(&meta, &sharing, &delivery).await;
        if let Some(error) = error {
            let remembered = id.is_some_and(|id| self.cache_error(id, meta));
            return Some(FetchResult::Failed { error, remembered }.into());
        }
        let mut object = Box::new(Incoming {
            meta,
            length: carried.length,
            version: version.clone(),
            max_wait: if facts.is_seekable() {
                WaitPolicy::Leave
            } else {
                WaitPolicy::Wait
            },
            blocks: None,
            checked_in_store: false,
        });
        if asked.wanted == Wanted::Head {
            return Some(
                FetchResult::Incoming {
                    object,
                    sharing,
                    stored: false,
                }
                .into(),
            );
        }
        self.fetch.buffer.begin(carried.extent);
        let destination = match (id, delivery.storage) {
            (Some(id), Storage::Blocks) => self.begin_blocks(id, &mut object, claim).await,
            (Some(id), _) => Destination::WholeEntry {
                permit: self.fetch.permit.clone(),
                id,
                meta: Box::new(object.meta.clone()),
                claim,
            },
            (None, _) => Destination::ClientsOnly,
        };
        let stored = !matches!(destination, Destination::ClientsOnly);
        object.checked_in_store = matches!(destination, Destination::WholeEntry { .. });
        let digest = if carried.is_whole() {
            digest
        } else {
            ChecksumVerifier::of_content(&response.headers)
        };
        let download = Download::new(context.clone(), version, carried.extent)
            .beginning_with(response.body, digest);
        let options = TransferOptions {
            destination,
            demand: self.demand(asked.wanted, &facts, delivery.storage),
            is_seekable: facts.is_seekable(),
        };
        let transfer = Transfer::new(&self.cache, context, &self.fetch.buffer, options);
        Some(Started {
            result: FetchResult::Incoming {
                object,
                sharing,
                stored,
            },
            transfer: Some((transfer, download)),
        })
    }

    fn admission_priority(&self, carried: BodyRange) -> AdmissionPriority {
        let replaces_object = self.stale_copy().is_some_and(|stale| stale.is_object);
        let is_crowd = carried.length.is_some() && self.fetch.buffer.readers() > 1;
        if replaces_object || is_crowd {
            return AdmissionPriority::RepeatedMiss;
        }
        let context = self.context();
        context.admission_priority(
            &self.cache.store,
            context.cache_key().own(),
            carried.extent.start,
        )
    }

    /// Returns how much of the response is wanted. Only the ranges of a seekable object may be given
    /// up when their clients leave, because nothing is lost by that.
    fn demand(&self, wanted: Wanted, facts: &ResponseFacts, storage: Storage) -> Demand {
        let replaces_stale_copy = self.stale.is_some() && storage == Storage::Whole;
        match facts.carried.length {
            Some(length)
                if wanted != Wanted::Whole && facts.is_seekable() && !replaces_stale_copy =>
            {
                let range = facts.carried.extent.before(length);
                Demand::of_range(range.clone(), range.start, length)
            }
            _ => Demand::Everything,
        }
    }

    /// Removes the stale copy if the response invalidates it. Returns the id to store the response
    /// under, or `None` if it is not to be stored.
    async fn prepare_store(
        &self,
        meta: &Meta,
        sharing: &FollowerPolicy,
        delivery: &Delivery,
    ) -> Option<EntryId> {
        let context = self.context();
        let key = context.cache_key();
        let base = if meta.public { key.shared() } else { key.own() };
        let id = match sharing
            .vary
            .as_deref()
            .filter(|_| delivery.storage != Storage::None)
        {
            None => None,
            Some("") => Some(base.clone()),
            Some(names) => Some(
                self.cache
                    .register_variant(context, &self.fetch.permit, base, names)
                    .await,
            ),
        };
        if delivery.invalidates_stale_copy
            && let Some(stale) = &self.stale
        {
            // A copy under the new id is replaced when the response is stored. A copy under `base`
            // has just been replaced by the variant list.
            let old = &stale.entry.id;
            let is_replaced = id.as_ref().is_some_and(|id| old == id || old == base);
            if !is_replaced {
                self.remove(old);
            }
        }
        id
    }

    fn remove(&self, id: &EntryId) {
        self.fetch.permit.unless_revoked(|| {
            self.cache.store.remove(id);
        });
    }

    /// Caches an error response in memory, without its body. Returns whether it was stored.
    fn cache_error(&self, id: EntryId, meta: Meta) -> bool {
        let entry = Entry::new(id, meta, Content::Inline(Bytes::new()));
        self.fetch
            .permit
            .unless_revoked(|| self.cache.store.put_in_memory(entry))
    }

    /// Creates the object's blob file and its cache entry before the body arrives, so that other
    /// requests can read blocks as they are written. Returns the destination for the transfer.
    async fn begin_blocks(
        &self,
        id: EntryId,
        object: &mut Incoming,
        claim: AdmissionPriority,
    ) -> Destination {
        let store = &self.cache.store;
        let coming = self.fetch.buffer.extent().len().unwrap_or_default();
        let Ok(blob) = store.create_blob(object.length, coming, claim).await else {
            return Destination::ClientsOnly;
        };
        self.cache
            .transfers
            .register(blob.blob().id(), &self.fetch.buffer);
        if let Some(version) = object
            .version
            .as_ref()
            .filter(|it| it.location.get().is_some())
        {
            self.cache
                .redirect_targets
                .insert(blob.blob().id(), version.location.remembered());
        }
        let entry = Entry::new(
            id.clone(),
            object.meta.clone(),
            Content::Blocks(blob.blob().clone()),
        );
        self.fetch.permit.unless_revoked(|| {
            if !self.context().source.preserves_partial_copies() {
                self.context()
                    .report(store, &id, StoreEvent::Begun(&entry.meta));
            }
            store.put(entry);
        });
        let blocks = CachedBlocks {
            id,
            open: blob,
            kind: EntryKind::Mirrored,
        };
        object.blocks = Some(blocks.clone());
        Destination::Blocks(blocks)
    }
}

impl Drop for FetchTask {
    fn drop(&mut self) {
        self.cache.lock.release(&self.fetch);
        self.cache.transfers.remove(&self.fetch.buffer);
        // If the task was cancelled or panicked, its waiters must not wait forever.
        if !self.fetch.result.initialized() {
            let abandoned = Error::bad_response("the fetch was abandoned");
            let _ = self.fetch.result.set(FetchResult::failed(abandoned));
            self.fetch.buffer.end(Err(TransferError::abandoned()));
        }
    }
}
