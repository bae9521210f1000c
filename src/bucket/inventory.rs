//! How far warming or migrating a prefix has come: each key of the store that it comes from,
//! beside what has arrived of it.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::header;

use super::list::{Recency, list_backing};
use super::{Bucket, Node, WriteError};
use crate::protocol::fields;
use crate::protocol::metadata::Expiry;
use crate::s3::listing::{Object, Page, Selection, quoted};
use crate::s3::{RemoteBucket, RemoteError};
use crate::store::{Kind, Scope};

/// Where the objects are to be.
#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    Cache,
    Backing,
}

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Done,
    Missing,
    /// Another version has arrived, of this size.
    Differs(u64),
    /// It is in the backing bucket, and not at the source.
    Extra,
}

pub struct Item {
    pub key: Vec<u8>,
    pub size: u64,
    pub state: State,
}

pub struct Inventory {
    pub goal: Goal,
    pub items: Vec<Item>,
    pub next: Option<Vec<u8>>,
    /// Whether some copies in the backing bucket will need their source again.
    pub has_expiring_copies: bool,
}

impl Bucket {
    /// A page of it. `None` if nothing under the prefix can be listed.
    pub async fn inventory(
        self: &Arc<Self>,
        node: &Arc<Node>,
        selection: &Selection,
    ) -> Result<Option<Inventory>, WriteError> {
        let Some(backing) = &self.backing else {
            if !self.lists_sources_under(&selection.prefix) {
                return Ok(None);
            }
            let page = self.list(node, selection).await?;
            return self.compare_with_cache(node, page).await.map(Some);
        };
        // The source first: what is copied in between then counts as there.
        let sources = self.list_sources(node, selection, Recency::Current).await?;
        let backed = list_backing(&backing.bucket, selection).await?;
        Ok(Some(match sources {
            Some(sources) => {
                self.compare_with_backing(&backing.bucket, &sources, &backed)
                    .await?
            }
            None => self.compare_with_cache(node, backed).await?,
        }))
    }

    async fn compare_with_cache(
        self: &Arc<Self>,
        node: &Arc<Node>,
        page: Page,
    ) -> Result<Inventory, WriteError> {
        node.cache.store.flush().await?;
        let bucket = self.clone();
        let compare = move |node: &Node| {
            let mut items = Vec::new();
            for object in page
                .objects
                .into_iter()
                // A registry's files are warmed by their paths, and not by these keys.
                .filter(|object| object.entry.is_none() && !bucket.is_of_a_registry(&object.key))
            {
                let mut state = State::Missing;
                node.cache
                    .store
                    .walk(&Scope::key(&bucket.name, &object.key), &[], |held| {
                        // A backing bucket tags a mirrored copy otherwise than we do.
                        let is_tagged_alike =
                            bucket.backing.is_some() || held.summary.etag == object.etag;
                        if held.is_object()
                            && held.summary.kind == Kind::Mirrored
                            && held.summary.size == object.size
                            && is_tagged_alike
                        {
                            state = State::Done;
                        }
                        state != State::Done
                    })?;
                items.push(Item {
                    key: object.key,
                    size: object.size,
                    state,
                });
            }
            Ok(Inventory {
                goal: Goal::Cache,
                items,
                next: page.next,
                has_expiring_copies: false,
            })
        };
        Ok(node.off_worker(compare).await?)
    }

    async fn compare_with_backing(
        &self,
        backing: &RemoteBucket,
        sources: &Page,
        backed: &Page,
    ) -> Result<Inventory, RemoteError> {
        let next = sources.next.iter().chain(&backed.next).min().cloned();
        let is_in_reach = |object: &&Object| next.as_ref().is_none_or(|reach| object.key <= *reach);
        let item = |object: &Object, state| Item {
            key: object.key.clone(),
            size: object.size,
            state,
        };
        let originals: Vec<_> = sources.objects.iter().filter(is_in_reach).collect();
        let comparisons: Vec<_> = originals
            .iter()
            .map(|original| state_of(backing, original, backed.object(&original.key)))
            .collect();
        let states: Vec<_> = stream::iter(comparisons).buffered(16).try_collect().await?;
        let of_source = originals
            .iter()
            .zip(states)
            .map(|(original, state)| item(original, state));
        let extra = backed.objects.iter().filter(is_in_reach).filter(|object| {
            self.lists_source_of(&object.key) && sources.object(&object.key).is_none()
        });
        Ok(Inventory {
            goal: Goal::Backing,
            items: of_source
                .chain(extra.map(|object| item(object, State::Extra)))
                .collect(),
            has_expiring_copies: originals
                .iter()
                .any(|original| !self.keeps_forever(&original.key)),
            next,
        })
    }
}

async fn state_of(
    backing: &RemoteBucket,
    original: &Object,
    copy: Option<&Object>,
) -> Result<State, RemoteError> {
    let Some(copy) = copy else {
        return Ok(State::Missing);
    };
    if copy.has_same_content(original) {
        return Ok(State::Done);
    }
    if copy.size != original.size {
        return Ok(State::Differs(copy.size));
    }
    // Two stores may tag the same bytes differently, and a copy lands some time after it was read.
    // So only the tag that it was marked with tells its version.
    let Some(mut headers) = backing.head(&copy.key).await? else {
        return Ok(State::Missing);
    };
    let is_current = match Expiry::unmark(&mut headers) {
        Some(_) => {
            fields::text(&headers, header::ETAG).is_some_and(|etag| quoted(etag) == original.etag)
        }
        None => !original.supersedes(copy),
    };
    Ok(if is_current {
        State::Done
    } else {
        State::Differs(copy.size)
    })
}
