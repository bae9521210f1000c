//! A page of a bucket's keys: those of its private sources, merged with what this node or the
//! backing bucket has.

pub(super) mod held;
mod mapped;
mod source_pages;

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use self::mapped::{Mapping, overlap};
pub use self::source_pages::scope as scope_of_pages;
pub(super) use self::source_pages::{Recency, SourcePages};
use super::{Bucket, Node, Route, WriteError};
use crate::clock;
use crate::document::FOREVER;
use crate::protocol::metadata::Expiry;
use crate::s3::listing::{Object, Page, Selection};
use crate::s3::{FOLDER, RemoteBucket, RemoteError};
use crate::source::Source;

impl Bucket {
    /// What a GET would find.
    pub async fn list(
        self: &Arc<Self>,
        node: &Arc<Node>,
        selection: &Selection,
    ) -> Result<Page, WriteError> {
        let sources = self.list_sources(node, selection, Recency::Kept).await?;
        let Some(backing) = &self.backing else {
            return Ok(held::page(node, self, selection, sources).await?);
        };
        let mut backed = list_backing(&backing.bucket, selection).await?;
        let Some(sources) = sources else {
            return Ok(backed);
        };
        let choices = stream::iter(backed.objects)
            .map(|object| self.choose(&backing.bucket, object, &sources));
        backed.objects = choices.buffered(16).try_collect().await?;
        Ok(backed.merge(sources, selection.limit))
    }

    /// What this node or its backing bucket has, whatever the sources do.
    pub async fn list_own(
        self: &Arc<Self>,
        node: &Arc<Node>,
        selection: &Selection,
    ) -> Result<Page, WriteError> {
        Ok(match &self.backing {
            Some(backing) => list_backing(&backing.bucket, selection).await?,
            None => held::page(node, self, selection, None).await?,
        })
    }

    /// Whether `key` leads to a private source whose keys are listed.
    pub(super) fn lists_source_of(&self, key: &[u8]) -> bool {
        self.route(key).is_some_and(|route| route.listing.is_some())
    }

    pub(super) fn keeps_forever(&self, key: &[u8]) -> bool {
        let ttl = self
            .route(key)
            .and_then(|route| route.rule().cache.imposed_ttl(key));
        ttl.is_some_and(|(ttl, _)| ttl >= FOREVER)
    }

    pub(super) fn lists_sources_under(&self, prefix: &[u8]) -> bool {
        self.listed_routes(prefix).next().is_some()
    }

    fn listed_routes(&self, prefix: &[u8]) -> impl Iterator<Item = (&Route, &Arc<dyn Source>)> {
        let overlaps =
            move |route: &&Route| overlap(route.rule().prefix.as_bytes(), prefix).is_some();
        self.routes
            .iter()
            .filter(overlaps)
            .filter_map(|route| Some((route, route.listing.as_ref()?)))
    }

    /// `None` if no key under the prefix leads to a source that is listed.
    pub(super) async fn list_sources(
        &self,
        node: &Node,
        selection: &Selection,
        recency: Recency,
    ) -> Result<Option<Page>, WriteError> {
        let mut routes: Vec<_> = self.listed_routes(&selection.prefix).collect();
        if routes.is_empty() {
            return Ok(None);
        }
        routes.sort_by_key(|(route, _)| &route.rule().prefix);
        let mut page = Page::default();
        for (route, source) in routes {
            let first = selection.name_of(route.rule().prefix.as_bytes());
            if page.next.as_deref().is_some_and(|reach| first > reach) {
                break;
            }
            let pages = SourcePages::new(node, self, source, recency);
            let more = self.mapping(route).page(&pages, selection).await;
            page = page.merge(more.map_err(WriteError::Source)?, selection.limit);
        }
        Ok(Some(page))
    }

    fn mapping<'a>(&'a self, route: &'a Route) -> Mapping<'a> {
        let rule = route.rule();
        let prefixes = self
            .routes
            .iter()
            .chain(&self.registry_routes)
            .map(|other| &other.rule().prefix);
        let nested = prefixes
            .filter(|prefix| prefix.len() > rule.prefix.len() && prefix.starts_with(&rule.prefix));
        let reserved = self.backing.is_some().then_some(FOLDER);
        Mapping::of(
            rule,
            nested
                .map(String::as_str)
                .chain(reserved)
                .map(str::as_bytes)
                .collect(),
        )
    }

    /// Between the backing bucket's object and the source's of the same key.
    async fn choose(
        &self,
        backing: &RemoteBucket,
        backed: Object,
        sources: &Page,
    ) -> Result<Object, RemoteError> {
        let Some(original) = sources.object(&backed.key) else {
            return Ok(backed);
        };
        if original.has_same_content(&backed) {
            return Ok(original.clone());
        }
        if !original.supersedes(&backed) || self.keeps_forever(&backed.key) {
            return Ok(backed);
        }
        // Only its marks tell an expired copy from an upload.
        let gives_way = match backing.head(&backed.key).await? {
            Some(headers) => {
                Expiry::of(&headers).is_some_and(|expiry| expiry.fresh_until <= clock::now())
            }
            None => true,
        };
        Ok(if gives_way { original.clone() } else { backed })
    }
}

pub(super) async fn list_backing(
    bucket: &RemoteBucket,
    selection: &Selection,
) -> Result<Page, RemoteError> {
    Mapping::default().page(bucket, selection).await
}
