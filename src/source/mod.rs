//! All that one kind of upstream does its own way. Each kind is a file that implements [`Source`].

mod answer;
mod backing_bucket;
pub mod defaults;
mod key;
mod mirror;
mod private_bucket;
mod private_listing;
mod proxy;
mod request;
mod source_trait;
mod unmarked_copy;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use answer::{ErrorPage, Fetched, Head, Invalidation, Judgement};
pub use backing_bucket::{Backed, Backing, Role};
pub use key::CacheKey;
pub use request::{ClientRequest, Lookup, Miss, OnMiss, Privacy, Unfetchable};
pub use source_trait::Source;

use self::mirror::Mirror;
use self::private_bucket::PrivateBucket;
use self::private_listing::PrivateListing;
use self::proxy::Proxy;
use crate::config::Agency;
use crate::origin::Endpoints;
use crate::rules::Rule;

/// The source of the keys under `rule`, in a bucket that may have a `backing` one.
pub fn for_rule(
    rule: Arc<Rule>,
    endpoints: &Arc<Endpoints>,
    agencies: &BTreeMap<String, Arc<Agency>>,
    backing: Option<&Arc<Backing>>,
) -> Arc<dyn Source> {
    // An application's answers are no objects, so they stay out of the backing bucket.
    if rule.is_proxy() {
        return Arc::new(Proxy::new(rule, endpoints));
    }
    let source: Arc<dyn Source> = match &rule.private {
        Some(_) => Arc::new(PrivateBucket::new(rule, endpoints, agencies)),
        None => Arc::new(Mirror::new(rule, endpoints)),
    };
    match backing {
        Some(backing) => Arc::new(Backed::new(backing.clone(), source)),
        None => source,
    }
}

/// The source of the pages that list the keys of `objects`, if its rule has any.
pub fn listing_of(objects: &dyn Source) -> Option<Arc<dyn Source>> {
    let upstream = objects.upstream();
    upstream.rule.list_ttl()?;
    Some(Arc::new(PrivateListing(upstream.clone())))
}
