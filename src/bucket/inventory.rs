//! How far warming or migrating a prefix has come: each key of the store that it comes from,
//! beside what has arrived of it.

use std::sync::Arc;

use super::list::{Recency, list_backing};
use super::{Bucket, Node, WriteError};
use crate::s3::listing::{Object, Page, Selection};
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
            Some(sources) => self.compare_with_backing(&sources, &backed),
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
                .filter(|object| object.entry.is_none())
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
            })
        };
        Ok(node.off_worker(compare).await?)
    }

    fn compare_with_backing(&self, sources: &Page, backed: &Page) -> Inventory {
        let next = sources.next.iter().chain(&backed.next).min().cloned();
        let item = |object: &Object, state| Item {
            key: object.key.clone(),
            size: object.size,
            state,
        };
        let of_source = sources.objects.iter().map(|original| {
            let state = match backed.object(&original.key) {
                None => State::Missing,
                // Stores give their times in whole seconds.
                Some(copy)
                    if copy.size != original.size
                        || (original.supersedes(copy)
                            && original.modified > copy.modified + 1000) =>
                {
                    State::Differs(copy.size)
                }
                Some(_) => State::Done,
            };
            item(original, state)
        });
        let extra = backed.objects.iter().filter(|object| {
            self.lists_source_of(&object.key) && sources.object(&object.key).is_none()
        });
        let items = of_source.chain(extra.map(|object| item(object, State::Extra)));
        Inventory {
            goal: Goal::Backing,
            items: items
                .filter(|item| next.as_ref().is_none_or(|reach| item.key <= *reach))
                .collect(),
            next,
        }
    }
}
