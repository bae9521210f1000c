//! A page of a bucket's keys, from the index or from the backing bucket.

use std::io;
use std::sync::Arc;

use http::Method;

use super::{Bucket, Node, WriteError};
use crate::document::xml::Element;
use crate::protocol::{Millis, key};
use crate::s3::{RemoteBucket, RemoteError, is_reserved};
use crate::signature::time;
use crate::store::{Listed, Scope, Store};

#[derive(Clone, Default)]
pub struct Selection {
    pub prefix: Vec<u8>,
    /// Empty for none.
    pub delimiter: Vec<u8>,
    /// Only keys and common prefixes that sort after this.
    pub after: Vec<u8>,
    pub limit: usize,
}

#[derive(Default)]
pub struct Page {
    pub objects: Vec<Object>,
    pub prefixes: Vec<Vec<u8>>,
    /// What to go on after, if there is more.
    pub next: Option<Vec<u8>>,
}

pub struct Object {
    pub key: Vec<u8>,
    pub size: u64,
    pub modified: Millis,
    pub etag: String,
    /// It is the key's own entry, rather than that of a query or a variant.
    pub plain: bool,
    /// For a multipart upload, its id.
    pub upload: String,
}

impl Page {
    fn last(&self) -> Option<Vec<u8>> {
        self.objects
            .last()
            .map(|object| &object.key)
            .max(self.prefixes.last())
            .cloned()
    }
}

impl Object {
    pub(super) fn of(key: Vec<u8>, listed: &Listed) -> Self {
        let summary = &listed.summary;
        let etag = if summary.etag.is_empty() {
            "\"\"".into()
        } else {
            String::from_utf8_lossy(&summary.etag).into()
        };
        Self {
            key,
            size: summary.size,
            modified: summary.modified * 1000,
            etag,
            plain: listed.id.parts().selectors.is_empty(),
            upload: String::new(),
        }
    }

    /// From an element of another store's listing.
    pub(super) fn read(key: Vec<u8>, element: &Element) -> Self {
        Self {
            key,
            size: element
                .get("Size")
                .and_then(|size| size.trim().parse().ok())
                .unwrap_or_default(),
            modified: element
                .get("LastModified")
                .or(element.get("Initiated"))
                .and_then(time::parse_extended)
                .unwrap_or_default(),
            etag: format!(
                "\"{}\"",
                element.get("ETag").unwrap_or_default().trim_matches('"')
            ),
            plain: true,
            upload: element.get("UploadId").unwrap_or_default().into(),
        }
    }
}

impl Selection {
    /// The common prefix that `key` is rolled up into, if any.
    fn group<'k>(&self, key: &'k [u8]) -> Option<&'k [u8]> {
        let rest = key
            .get(self.prefix.len()..)
            .filter(|_| !self.delimiter.is_empty())?;
        let at = rest
            .windows(self.delimiter.len())
            .position(|window| window == self.delimiter)?;
        Some(&key[..self.prefix.len() + at + self.delimiter.len()])
    }

    /// Blocks. Walks `bucket` from the id `from`; `object` says what an entry is listed as, if at
    /// all. A common prefix costs one seek however many keys it has.
    pub(super) fn page(
        &self,
        store: &Store,
        bucket: &str,
        mut from: Vec<u8>,
        mut object: impl FnMut(Vec<u8>, &Listed) -> Option<Object>,
    ) -> io::Result<Page> {
        let scope = Scope::prefix(bucket, &self.prefix);
        let mut page = Page::default();
        let mut last = Vec::new();
        if self.limit == 0 {
            return Ok(page);
        }
        loop {
            let mut skip = None;
            store.walk(&scope, &from, |listed| {
                let Some(object) = object(listed.id.parts().key, &listed) else {
                    return true;
                };
                let group = self.group(&object.key).map(<[u8]>::to_vec);
                if group.as_ref().is_none_or(|group| *group > self.after) {
                    if page.objects.len() + page.prefixes.len() == self.limit {
                        page.next = Some(std::mem::take(&mut last));
                        return false;
                    }
                    last = group.clone().unwrap_or(object.key.clone());
                    match &group {
                        Some(group) => page.prefixes.push(group.clone()),
                        None => page.objects.push(object),
                    }
                }
                skip = group;
                skip.is_none()
            })?;
            let Some(group) = skip else { break };
            from = Scope::prefix(bucket, &group).beyond();
        }
        Ok(page)
    }
}

impl Bucket {
    pub async fn list(
        &self,
        node: &Arc<Node>,
        mut selection: Selection,
    ) -> Result<Page, WriteError> {
        while let Some(backing) = &self.backing {
            let mut page = remote(&backing.bucket, &selection).await?;
            page.objects.retain(|object| !is_reserved(&object.key));
            page.prefixes.retain(|prefix| !is_reserved(prefix));
            // Not even a marker may show what is hidden.
            match (page.next.take(), page.last()) {
                (Some(hidden), None) if hidden > selection.after => selection.after = hidden,
                (next, last) => {
                    return Ok(Page {
                        next: next.and(last),
                        ..page
                    });
                }
            }
        }
        // Should the disk be failing, what it last took is still worth listing.
        let _ = node.cache.store.flush().await;
        let name = self.name.clone();
        let mut previous = None;
        let from = if selection.after.is_empty() {
            Vec::new()
        } else {
            Scope::key(&name, &selection.after).beyond()
        };
        // A key is listed once, by its first whole entry, which is the upload if there is one.
        let object = move |key: Vec<u8>, listed: &Listed| {
            (listed.is_object()
                && !key.is_empty()
                && previous.replace(key.clone()).as_ref() != Some(&key))
            .then(|| Object::of(key, listed))
        };
        Ok(node
            .off_worker(move |node| selection.page(&node.cache.store, &name, from, object))
            .await?)
    }
}

/// A name in a listing that was asked for with `encoding-type=url`, which not every store heeds.
pub(super) fn name_in(listing: &Element, text: Option<&str>) -> Vec<u8> {
    let text = text.unwrap_or_default();
    if listing.get("EncodingType") == Some("url") {
        key::decode(&text.replace('+', " ")).into()
    } else {
        text.into()
    }
}

pub async fn remote(bucket: &RemoteBucket, selection: &Selection) -> Result<Page, RemoteError> {
    let Selection {
        prefix,
        delimiter,
        after,
        limit,
    } = selection;
    let mut call = bucket
        .call(Method::GET, b"")
        .query("encoding-type", "url")
        .query("max-keys", limit.to_string());
    for (name, value) in [
        ("prefix", prefix),
        ("delimiter", delimiter),
        ("marker", after),
    ]
    .into_iter()
    .filter(|(_, value)| !value.is_empty())
    {
        call = call.query(name, value);
    }
    let listing = call.xml("ListBucketResult").await?;
    let mut page = Page {
        objects: listing
            .all("Contents")
            .map(|element| Object::read(name_in(&listing, element.get("Key")), element))
            .collect(),
        prefixes: listing
            .all("CommonPrefixes")
            .map(|element| name_in(&listing, element.get("Prefix")))
            .filter(|prefix| prefix > after)
            .collect(),
        next: None,
    };
    if listing.get("IsTruncated") == Some("true") {
        page.next = page.last();
    }
    Ok(page)
}
