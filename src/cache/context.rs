//! What a fetch needs of the request that caused it. It outlives the client, as the fetch does.

use std::sync::Arc;
use std::time::Duration;

use super::{CacheRequest, Error, StoreObserver, Stored};
use crate::origin::{Accept, NotAccepted, OriginRequest, OriginResponse};
use crate::protocol::digest::Check;
use crate::scarce::Charge;
use crate::source::{CacheKey, Miss, Source};
use crate::store::{Claim, EntryId, Meta, Store};

pub struct FetchContext {
    pub source: Arc<dyn Source>,
    pub miss: Miss,
    pub max_variants: usize,
    must_be_kept: bool,
    observer: Option<Arc<dyn StoreObserver>>,
}

impl FetchContext {
    pub fn new(request: &CacheRequest, source: &Arc<dyn Source>) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self {
            miss: source.miss(&request.client)?,
            source: source.clone(),
            max_variants: request.max_variants,
            must_be_kept: request.must_be_kept,
            observer: request.observer.cloned(),
        }))
    }

    pub fn cache_key(&self) -> &CacheKey {
        &self.miss.cache_key
    }

    /// Without range or conditional headers.
    pub fn origin_request(&self) -> &OriginRequest {
        &self.miss.request
    }

    pub fn expected_digest(&self, meta: &Meta) -> Option<Check> {
        self.source.expected_digest(&self.miss, meta)
    }

    /// Of the bytes of `id` from `start` on.
    pub fn claim(&self, store: &Store, id: &EntryId, start: u64) -> Claim {
        match store.claim(id, start) {
            Claim::First if self.must_be_kept => Claim::Required,
            claim => claim,
        }
    }

    pub fn idle_timeout(&self) -> Duration {
        self.source.upstream().idle_timeout()
    }

    /// The most connections for one object.
    pub fn parallel(&self) -> usize {
        self.source.upstream().parallel()
    }

    pub fn spare_connection(&self) -> Option<Charge> {
        self.source.upstream().spare_connection()
    }

    pub async fn fetch_until<'a>(
        &'a self,
        request: &'a OriginRequest,
        accept: Accept<'a>,
    ) -> Result<OriginResponse, NotAccepted> {
        self.source.fetch_until(&self.miss, request, accept).await
    }

    /// For just before the entry `id` is put.
    pub fn report(&self, store: &Store, id: &EntryId, event: Stored) {
        if let Some(observer) = &self.observer {
            store.note(observer.stored(id, event));
        }
    }
}
