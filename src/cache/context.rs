//! The data that a fetch needs from the request that started it.

use std::sync::Arc;
use std::time::Duration;

use super::{CacheRequest, Error, StoreEvent, StoreObserver};
use crate::budgets::Charge;
use crate::http_util::digest::ChecksumVerifier;
use crate::origin::{Accept, Fault, NotAccepted, OriginRequest, OriginResponse, Pace};
use crate::source::{CacheKey, Fetched, Miss, Source};
use crate::store::{AdmissionPriority, EntryId, Meta, Store};

/// An owned copy of what a fetch needs from a client's request, so that the fetch can continue
/// after the client disconnects.
pub struct FetchContext {
    pub source: Arc<dyn Source>,
    pub miss: Miss,
    pub max_variants: usize,
    pub must_be_stored: bool,
    pace: Option<Pace>,
    observer: Option<Arc<dyn StoreObserver>>,
}

impl FetchContext {
    pub fn new(request: &CacheRequest, source: &Arc<dyn Source>) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self {
            miss: source.miss(&request.client)?,
            source: source.clone(),
            max_variants: request.max_variants,
            must_be_stored: request.must_be_stored,
            pace: request.pace.cloned(),
            observer: request.observer.cloned(),
        }))
    }

    pub fn cache_key(&self) -> &CacheKey {
        &self.miss.cache_key
    }

    /// Returns the request for the origin, without range or conditional headers.
    pub fn origin_request(&self) -> &OriginRequest {
        &self.miss.request
    }

    pub fn expected_digest(&self, meta: &Meta) -> Option<ChecksumVerifier> {
        self.source.expected_digest(&self.miss, meta)
    }

    /// Returns how strong a claim to disk space the bytes of entry `id` from offset `start` have.
    /// The store uses it to decide whether to cache them.
    pub fn admission_priority(&self, store: &Store, id: &EntryId, start: u64) -> AdmissionPriority {
        match store.admission_priority(id, start) {
            AdmissionPriority::FirstMiss if self.must_be_stored => AdmissionPriority::Required,
            claim => claim,
        }
    }

    pub fn idle_timeout(&self) -> Duration {
        self.source.upstream().idle_timeout()
    }

    /// Returns the maximum number of connections for one object. A rate-limited fetch gets only
    /// one.
    pub fn max_connections(&self) -> usize {
        if self.pace.is_some() {
            1
        } else {
            self.source.upstream().parallel()
        }
    }

    pub fn spare_connection(&self) -> Option<Charge> {
        self.source.upstream().spare_connection()
    }

    pub async fn fetch_until<'a>(
        &'a self,
        request: &'a OriginRequest,
        accept: Accept<'a>,
    ) -> Result<OriginResponse, NotAccepted> {
        let mut response = self.source.fetch_until(&self.miss, request, accept).await?;
        response.body.set_pace(self.pace.as_ref());
        Ok(response)
    }

    pub async fn fetch(&self, request: &OriginRequest) -> Result<Fetched, Fault> {
        let mut fetched = self.source.fetch(&self.miss, request).await?;
        fetched.response.body.set_pace(self.pace.as_ref());
        Ok(fetched)
    }

    /// Tells the store observer, if there is one, about `event`. Call this just before storing
    /// entry `id`, so that the key-value records that the observer adds to the index are committed
    /// no later than the entry.
    pub fn report(&self, store: &Store, id: &EntryId, event: StoreEvent) {
        if let Some(observer) = &self.observer
            && self.cache_key().names_an_object()
        {
            store.note(observer.stored(id, event));
        }
    }
}
