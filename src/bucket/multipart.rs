//! Multipart uploads. An upload and its parts are pinned entries in two hidden buckets, until
//! completing it joins them into one object. With a backing bucket they are that store's own
//! uploads.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, header};

use super::error::to_the_end;
use super::list::{self, Object, Page, Selection};
use super::objects::{Incoming, Write};
use super::queue::Change;
use super::{Bucket, Node, WriteError};
use crate::clock;
use crate::protocol::digest::{self, Check, Hasher};
use crate::protocol::{Body, fields};
use crate::store::{Content, Edit, Entry, EntryId, Kind, Listed, Meta, Scope, Trouble, Unreadable};

/// Of every part but the last.
const SMALLEST_PART: u64 = 5 << 20;
/// No bucket's name has a slash.
const UPLOADS: &str = "/uploads/";
const PARTS: &str = "/parts/";

pub fn scopes(bucket: &str) -> [Scope; 2] {
    [UPLOADS, PARTS].map(|hidden| Scope::prefix(&format!("{hidden}{bucket}"), b""))
}

/// One upload of one key.
#[derive(Clone)]
pub struct Upload {
    pub bucket: Arc<Bucket>,
    pub key: Vec<u8>,
    pub id: String,
}

fn record_id(bucket: &str, key: &[u8], upload: &str) -> Option<EntryId> {
    Some(
        EntryId::new(&format!("{UPLOADS}{bucket}"), key)
            .select(&digest::unhex(upload)?.try_into().ok()?),
    )
}

/// The record and the parts.
fn traces(record: &EntryId) -> Vec<Scope> {
    let parts = record.parts();
    vec![
        Scope::entry(record),
        Scope::prefix(
            &parts.bucket.replacen(UPLOADS, PARTS, 1),
            digest::hex(parts.selectors).as_bytes(),
        ),
    ]
}

/// A damaged record or part is as good as none: the client has to send it again.
async fn intact(node: &Node, id: &EntryId) -> Result<Option<Arc<Entry>>, Unreadable> {
    match node.cache.store.get(id).await {
        Err(Unreadable(Trouble::Damage)) => Ok(None),
        found => Ok(found?.map(|held| held.entry)),
    }
}

impl Upload {
    pub async fn begin(
        bucket: &Arc<Bucket>,
        node: &Arc<Node>,
        write: Write,
    ) -> Result<String, WriteError> {
        bucket
            .check(
                node,
                &Write {
                    conditions: HeaderMap::new(),
                    ..write.clone()
                },
            )
            .await?;
        if let Some(remote) = bucket.home(&write.key)? {
            return Ok(remote.begin_upload(&write.key, write.headers).await?);
        }
        // The time comes first, so that a key's uploads are listed in the order they began.
        let now = clock::now();
        let mut meta = Meta {
            kind: Kind::Uploaded,
            headers: write.headers,
            ..Meta::default()
        };
        let id = format!("{now:016x}{:016x}", digest::random());
        meta.timing.received = now;
        let record = record_id(&bucket.name, &write.key, &id).ok_or(WriteError::NoSuchUpload)?;
        let upload = Some(Entry::new(
            record,
            meta,
            Content::Inline(Default::default()),
        ));
        node.cache
            .store
            .apply(Edit {
                upload,
                ..Edit::default()
            })
            .await?;
        Ok(id)
    }

    async fn record(&self, node: &Node) -> Result<Arc<Entry>, WriteError> {
        let id =
            record_id(&self.bucket.name, &self.key, &self.id).ok_or(WriteError::NoSuchUpload)?;
        intact(node, &id).await?.ok_or(WriteError::NoSuchUpload)
    }

    fn parts_bucket(&self) -> String {
        format!("{PARTS}{}", self.bucket.name)
    }

    fn part_key(&self, number: u64) -> Vec<u8> {
        format!("{}/{number:05}", self.id.to_ascii_lowercase()).into()
    }

    /// Returns the part's ETag.
    pub async fn put_part(
        self,
        node: &Arc<Node>,
        number: u64,
        incoming: Incoming,
    ) -> Result<String, WriteError> {
        if let Some(remote) = self.bucket.home(&self.key)? {
            let length = incoming.length;
            return Ok(remote
                .put_part(
                    &self.key,
                    &self.id,
                    number,
                    crate::s3::Payload::once(incoming.for_relay().await?, length, None),
                )
                .await?
                .etag);
        }
        let record = self.record(node).await?;
        let node = node.clone();
        let content = node
            .cache
            .store
            .receive(incoming.body, incoming.length, Kind::Uploaded)
            .await?;
        to_the_end(async move {
            let _upload = node.locks.lock(record.id.clone()).await;
            // It may have been aborted meanwhile.
            self.record(&node).await?;
            let etag = Incoming::etag(&incoming.md5);
            let id = EntryId::new(&self.parts_bucket(), &self.part_key(number));
            let upload = Some(Entry::new(
                id,
                Write::default().meta(&etag, incoming.length),
                content,
            ));
            node.cache
                .store
                .apply(Edit {
                    upload,
                    ..Edit::default()
                })
                .await?;
            Ok(etag)
        })
        .await
    }

    pub async fn abort(self, node: &Arc<Node>) -> Result<(), WriteError> {
        if let Some(remote) = self.bucket.home(&self.key)? {
            return Ok(remote.abort_upload(&self.key, &self.id).await?);
        }
        let _upload = node.locks.lock(self.record(node).await?.id.clone()).await;
        Ok(node
            .cache
            .store
            .apply(Edit {
                deletes: traces(&self.record(node).await?.id),
                ..Edit::default()
            })
            .await?)
    }

    /// The parts after number `after`, each with its number as its key, and whether there are more.
    pub async fn parts(
        &self,
        node: &Arc<Node>,
        after: u64,
        limit: usize,
    ) -> Result<(Vec<Object>, bool), WriteError> {
        if let Some(remote) = self.bucket.home(&self.key)? {
            let call = remote
                .call(Method::GET, &self.key)
                .query("uploadId", &self.id)
                .query("max-parts", limit.to_string());
            let listing = call
                .query("part-number-marker", after.to_string())
                .xml("ListPartsResult")
                .await?;
            let parts = listing
                .all("Part")
                .map(|part| Object::read(part.get("PartNumber").unwrap_or_default().into(), part));
            return Ok((parts.collect(), listing.get("IsTruncated") == Some("true")));
        }
        self.record(node).await?;
        let bucket = self.parts_bucket();
        let first = self.part_key(after.min(99_999));
        let selection = Selection {
            prefix: first[..self.id.len()].into(),
            limit,
            ..Selection::default()
        };
        let part = |key: Vec<u8>, listed: &Listed| {
            Some(Object::of(
                fields::digits(key.last_chunk::<5>()?)?.to_string().into(),
                listed,
            ))
        };
        let page = node
            .off_worker(move |node| {
                selection.page(
                    &node.cache.store,
                    &bucket,
                    Scope::key(&bucket, &first).beyond(),
                    part,
                )
            })
            .await?;
        Ok((page.objects, page.next.is_some()))
    }

    /// Joins `parts`, given by number and ETag, which takes as much room again for a while. `check`
    /// is over the whole object. Returns the object's ETag.
    pub async fn complete(
        self,
        node: &Arc<Node>,
        parts: Vec<(u64, String)>,
        conditions: HeaderMap,
        check: Option<Check>,
    ) -> Result<String, WriteError> {
        let node = node.clone();
        let mut write = Write {
            key: self.key.clone(),
            conditions,
            ..Write::default()
        };
        to_the_end(async move {
            if let Some(remote) = self.bucket.home(&self.key)? {
                // Not every store heeds conditions here.
                self.bucket.check(&node, &write).await?;
                let call =
                    remote.complete_upload(&self.key, &self.id, &parts, write.conditions.clone());
                return self
                    .bucket
                    .relay(&node, &write, Change::Upload, call)
                    .await
                    .map(|written| written.etag);
            }
            let mut md5s = Hasher::md5();
            for (_, etag) in parts.iter() {
                md5s.update(&digest::unhex(etag.trim_matches('"')).unwrap_or_default());
            }
            let etag = format!("\"{}-{}\"", digest::hex(&md5s.finish()), parts.len());
            let _upload = node
                .locks
                .lock(
                    record_id(&self.bucket.name, &self.key, &self.id)
                        .ok_or(WriteError::NoSuchUpload)?,
                )
                .await;
            let record = match self.record(&node).await {
                // A client that gave up waiting asks again.
                Err(WriteError::NoSuchUpload) => {
                    let current =
                        intact(&node, &EntryId::new(&self.bucket.name, &self.key)).await?;
                    let done = current.is_some_and(|entry| {
                        fields::text(&entry.meta.headers, header::ETAG) == Some(&etag)
                    });
                    return done.then_some(etag).ok_or(WriteError::NoSuchUpload);
                }
                record => record?,
            };
            write.headers = record.meta.headers.clone();
            self.bucket.check(&node, &write).await?;
            let content = self.join(&node, &parts, write.kind(), check).await?;
            self.bucket
                .commit(&node, &write, content, &etag, traces(&record.id))
                .await
                .map(|()| etag)
        })
        .await
    }

    async fn join(
        &self,
        node: &Node,
        parts: &[(u64, String)],
        kind: Kind,
        check: Option<Check>,
    ) -> Result<Content, WriteError> {
        let mut contents = Vec::new();
        for (position, (number, etag)) in parts.iter().enumerate() {
            let id = EntryId::new(&self.parts_bucket(), &self.part_key(*number));
            let same = |entry: &Arc<Entry>| {
                fields::text(&entry.meta.headers, header::ETAG).map(|own| own.trim_matches('"'))
                    == Some(etag.trim_matches('"'))
            };
            let entry = intact(node, &id)
                .await?
                .filter(same)
                .ok_or(WriteError::InvalidPart(*number))?;
            if position + 1 < parts.len() && entry.len() < SMALLEST_PART {
                return Err(WriteError::PartTooSmall(*number));
            }
            contents.push(entry.content.clone());
        }
        let length = contents.iter().map(Content::len).sum();
        let check = Arc::new(parking_lot::Mutex::new(check));
        let running = check.clone();
        let body = stream::iter(contents)
            .flat_map(Content::into_body)
            .inspect_ok(move |chunk| {
                if let Some(check) = &mut *running.lock() {
                    check.hasher.update(chunk);
                }
            });
        let content = node
            .cache
            .store
            .receive(Body::stream(body), length, kind)
            .await?;
        check
            .lock()
            .take()
            .is_none_or(Check::holds)
            .then_some(content)
            .ok_or(WriteError::BadChecksum)
    }
}

impl Bucket {
    /// Those under way, after the key `selection.after` and, of that key, after the upload
    /// `after_id`.
    pub async fn uploads(
        &self,
        node: &Arc<Node>,
        selection: Selection,
        after_id: &str,
    ) -> Result<Page, WriteError> {
        if let Some(backing) = &self.backing {
            let Selection {
                prefix,
                delimiter,
                after,
                limit,
            } = &selection;
            let mut call = backing
                .bucket
                .call(Method::GET, b"")
                .query("uploads", "")
                .query("max-uploads", limit.to_string());
            for (name, value) in [
                ("prefix", &prefix[..]),
                ("delimiter", delimiter),
                ("key-marker", after),
                ("upload-id-marker", after_id.as_bytes()),
            ] {
                call = if value.is_empty() {
                    call
                } else {
                    call.query(name, value)
                };
            }
            let listing = call.xml("ListMultipartUploadsResult").await?;
            return Ok(Page {
                objects: listing
                    .all("Upload")
                    .map(|upload| Object::read(list::name_in(&listing, upload.get("Key")), upload))
                    .collect(),
                prefixes: listing
                    .all("CommonPrefixes")
                    .map(|group| list::name_in(&listing, group.get("Prefix")))
                    .collect(),
                next: (listing.get("IsTruncated") == Some("true"))
                    .then(|| list::name_in(&listing, listing.get("NextKeyMarker"))),
            });
        }
        let hidden = format!("{UPLOADS}{}", self.name);
        let from = record_id(&self.name, &selection.after, after_id)
            .map_or(Scope::key(&hidden, &selection.after), |id| {
                Scope::entry(&id)
            })
            .beyond();
        let upload = |key, listed: &Listed| {
            Some(Object {
                upload: digest::hex(listed.id.parts().selectors),
                ..Object::of(key, listed)
            })
        };
        Ok(node
            .off_worker(move |node| selection.page(&node.cache.store, &hidden, from, upload))
            .await?)
    }
}

/// Aborts the uploads that have had no part for `limit`, in buckets past and present.
pub async fn expire(node: &Arc<Node>, limit: Duration) -> io::Result<()> {
    let is_recent = move |listed: &Listed| {
        (listed.summary.modified + 1) * 1000 + limit.as_millis() as u64 > clock::now()
    };
    let find_old = move |node: &Node| {
        let mut old = Vec::new();
        node.cache
            .store
            .walk(&Scope::buckets(UPLOADS), &[], |listed| {
                if !is_recent(&listed) {
                    old.push(listed.id);
                }
                true
            })
            .map(|()| old)
    };
    for record in node.off_worker(find_old).await? {
        let _upload = node.locks.lock(record.clone()).await;
        let deletes = traces(&record);
        let parts = deletes[1].clone();
        let mut active = false;
        let is_active = move |node: &Node| {
            node.cache
                .store
                .walk(&parts, &[], |part| {
                    active = is_recent(&part);
                    !active
                })
                .map(|()| active)
        };
        if !node.off_worker(is_active).await? {
            node.cache
                .store
                .apply(Edit {
                    deletes,
                    ..Edit::default()
                })
                .await?;
            tracing::info!("aborted the abandoned multipart upload {record}");
        }
    }
    Ok(())
}
