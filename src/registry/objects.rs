//! Lets S3 clients read a registry's cached files. Such a read never contacts the registry.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use crate::freshness::Lifetime;
use crate::http_util::digest::ChecksumVerifier;
use crate::origin::Upstream;
use crate::source::{
    Backed, BackedSourceKind, Backing, CacheKey, CachingDecision, ClientRequest, Fetched,
    FetchedHead, Lookup, Miss, NoOrigins, Requester, Source, Unfetchable,
};
use crate::store::{FetchAccess, Meta, Provenance};

/// The cache source that serves a registry's cached files to the S3 API.
pub struct RegistryObjects {
    plain: NoOrigins,
    /// Whether the registry has credentials in the current config. Without them, files that were
    /// fetched with credentials are not served.
    access: FetchAccess,
    place: ObjectStore,
}

/// The store from which the S3 API reads and lists a registry's files.
#[derive(Clone, Copy, PartialEq)]
enum ObjectStore {
    Cache,
    Backing,
}

impl RegistryObjects {
    pub fn source(
        upstream: &Arc<Upstream>,
        access: FetchAccess,
        backing: Option<&Arc<Backing>>,
    ) -> Arc<dyn Source> {
        let objects = |upstream: &Arc<Upstream>, place| {
            Arc::new(Self {
                plain: NoOrigins(upstream.clone()),
                access,
                place,
            })
        };
        match backing {
            Some(backing) => Arc::new(Backed::new(
                backing.clone(),
                objects(&backing.bucket.upstream, ObjectStore::Backing),
                BackedSourceKind::NoOrigins,
            )),
            None => objects(upstream, ObjectStore::Cache),
        }
    }
}

impl Source for RegistryObjects {
    fn upstream(&self) -> &Arc<Upstream> {
        self.plain.upstream()
    }

    /// Refuses anonymous requests. An index as the upstream sent it may contain links with tokens,
    /// which the rewritten index hides, and a website's error document could otherwise expose it.
    fn lookup(&self, request: &ClientRequest) -> Result<Lookup, Unfetchable> {
        if request.requester == Requester::Anonymous {
            return Err(Unfetchable::NoSuchKey);
        }
        let cache_key = match self.place {
            ObjectStore::Cache => {
                CacheKey::of_registry(request.bucket, request.key.bytes(), None).with_uploads()
            }
            // What is read from the backing bucket must not replace the registry's own copy.
            ObjectStore::Backing => CacheKey::builder(request.bucket, request.key)
                .namespace("the S3 API")
                .finish(),
        };
        Ok(Lookup {
            cache_key,
            ..self.plain.lookup(request)?
        })
    }

    fn lifetime_of_cached(&self, _: &[u8], meta: &Meta) -> Option<Lifetime> {
        if meta
            .registry_record()
            .is_some_and(|record| record.access > self.access)
        {
            return None;
        }
        match self.place {
            ObjectStore::Cache => (meta.status == StatusCode::OK).then_some(Lifetime::ENDLESS),
            ObjectStore::Backing => Some(meta.lifetime),
        }
    }

    fn miss(&self, request: &ClientRequest) -> Result<Miss, Unfetchable> {
        match self.place {
            ObjectStore::Cache => Err(Unfetchable::NoSuchKey),
            ObjectStore::Backing => Ok(Miss {
                cache_key: self.lookup(request)?.cache_key,
                ..self.plain.miss(request)?
            }),
        }
    }

    fn stored_headers(&self, fetched: &Fetched) -> HeaderMap {
        self.plain.stored_headers(fetched)
    }

    fn judge(&self, miss: &Miss, fetched: &Fetched, head: FetchedHead) -> CachingDecision {
        let mut judgement = self.plain.judge(miss, fetched, head);
        if let Some(record) = &fetched.registry {
            judgement.provenance = Provenance::Registry(record.clone());
        }
        judgement
    }

    fn expected_digest(&self, _: &Miss, meta: &Meta) -> Option<ChecksumVerifier> {
        Some(meta.registry_record()?.digest.as_ref()?.check())
    }

    fn preserves_partial_copies(&self) -> bool {
        true
    }
}
