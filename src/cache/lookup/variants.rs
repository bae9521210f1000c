//! Keys whose answers depend on request headers.
//!
//! The key's own id then holds a list: the `Vary` names as a header, and as its body a random salt followed
//! by the selectors of the variants, oldest first. The salt is part of each variant's id, so removing the
//! list puts all of them out of reach at once.

use bytes::Bytes;
use http::{HeaderMap, header};

use crate::cache::Cache;
use crate::cache::fetch::lock::Fetch;
use crate::freshness::vary;
use crate::protocol::{digest, fields};
use crate::store::{Content, Entry, EntryId, Kind, Meta};

const SALT: usize = 8;

fn names(list: &Entry) -> &str {
    fields::text(&list.meta.headers, header::VARY).unwrap_or_default()
}

/// The salt and the selectors.
fn body(list: &Entry) -> (&[u8], &[[u8; 16]]) {
    let Content::Inline(bytes) = &list.content else {
        return (&[], &[]);
    };
    let (salt, selectors) = bytes.split_at_checked(SALT).unwrap_or_default();
    (salt, selectors.as_chunks().0)
}

pub fn selector(list: &Entry, sent: &HeaderMap) -> [u8; 16] {
    vary::selector(names(list), sent)
}

pub fn id(list: &Entry, selector: &[u8; 16]) -> EntryId {
    list.id
        .select(&digest::fingerprint([body(list).0, selector]))
}

impl Cache {
    /// Enters a variant in the list under `base`, dropping the oldest beyond `limit`, and returns its id.
    pub(in crate::cache) async fn list_variant(
        &self,
        fetch: &Fetch,
        base: &EntryId,
        varies_on: &str,
        selector: [u8; 16],
        limit: usize,
    ) -> EntryId {
        let _one_at_a_time = self.variant_locks[base.hash() as usize % self.variant_locks.len()]
            .lock()
            .await;
        let held = self
            .store
            .get(base)
            .await
            .ok()
            .flatten()
            .map(|held| held.entry);
        let old = held.filter(|list| list.meta.kind == Kind::Variants);
        let fresh_salt = digest::random().to_le_bytes();
        let (mut salt, mut selectors, mut dropped) = (&fresh_salt[..], Vec::new(), Vec::new());
        if let Some(old) = &old {
            let listed = body(old).1;
            if names(old) != varies_on {
                dropped = listed.to_vec();
            } else if listed.contains(&selector) {
                return id(old, &selector);
            } else {
                let (oldest, kept) = listed.split_at((listed.len() + 1).saturating_sub(limit));
                (salt, selectors, dropped) = (body(old).0, kept.to_vec(), oldest.to_vec());
            }
        }
        selectors.push(selector);
        let headers = HeaderMap::from_iter([(header::VARY, fields::value(varies_on.into()))]);
        let content = Content::Inline(Bytes::from([salt, selectors.as_flattened()].concat()));
        let list = Entry::new(
            base.clone(),
            Meta {
                kind: Kind::Variants,
                headers,
                ..Meta::default()
            },
            content,
        );
        fetch.unless_cancelled(|| {
            old.iter().for_each(|old| {
                dropped
                    .iter()
                    .for_each(|gone| _ = self.store.remove(&id(old, gone)))
            });
            self.store.put(list.clone());
        });
        id(&list, &selector)
    }
}
