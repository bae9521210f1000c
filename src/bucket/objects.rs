//! Putting and deleting objects: on disk, or in the backing bucket before they are acknowledged.

use std::sync::{Arc, OnceLock};

use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, StatusCode};

use super::error::to_the_end;
use super::queue::{Change, Writer};
use super::{Bucket, Locked, Node, WriteError};
use crate::clock;
use crate::freshness::{Lifetime, Timing};
use crate::protocol::metadata::{self, Expiry};
use crate::protocol::{Body, conditional, digest, fields};
use crate::s3::{Payload, RemoteBucket};
use crate::store::{Content, Edit, Entry, EntryId, Kind, Meta, SMALL, Scope, Trouble, Unreadable};

/// A body on its way in.
pub struct Incoming {
    pub body: Body,
    pub length: u64,
    /// Known once the body has ended, and has passed its checks.
    pub md5: Arc<OnceLock<Vec<u8>>>,
}

/// What a write says beside its bytes.
#[derive(Clone, Default)]
pub struct Write {
    pub key: Vec<u8>,
    /// The object's headers, with the marks of replication if it came that way.
    pub headers: HeaderMap,
    /// `If-Match` and `If-None-Match`.
    pub conditions: HeaderMap,
}

impl Incoming {
    pub(super) fn etag(md5: &OnceLock<Vec<u8>>) -> String {
        format!("\"{}\"", digest::hex(md5.get().map_or(&[], Vec::as_slice)))
    }

    /// A small body is read first: its checks must have passed before an empty or short request
    /// leaves.
    pub(super) async fn for_relay(self) -> Result<Body, WriteError> {
        if self.length > SMALL {
            return Ok(self.body);
        }
        Ok(Body::full(
            self.body.collect(SMALL as usize).await?.unwrap_or_default(),
        ))
    }
}

impl Write {
    fn is_replica(&self) -> bool {
        self.headers.contains_key(metadata::REPLICA)
    }

    /// A replica of a mirrored object is held as a mirrored copy. With the same marks but not as a
    /// replica, it comes from a node that has us as its backing bucket, and counts on us to keep
    /// it.
    pub(super) fn is_pinned(&self) -> bool {
        !(self.is_replica() && Expiry::is_marked(&self.headers))
    }

    pub(super) fn kind(&self) -> Kind {
        if self.is_pinned() {
            Kind::Uploaded
        } else {
            Kind::Mirrored
        }
    }

    /// `current` are the headers of the object that is there.
    pub(super) fn check(&self, current: Option<&HeaderMap>) -> Result<(), WriteError> {
        let lists = |name| {
            current.and_then(|current| conditional::lists_etag(&self.conditions, name, current))
        };
        if current.is_none() && self.conditions.contains_key(header::IF_MATCH) {
            Err(WriteError::NoSuchKey)
        } else if lists(header::IF_MATCH) == Some(false)
            || lists(header::IF_NONE_MATCH) == Some(true)
        {
            Err(WriteError::PreconditionFailed)
        } else {
            Ok(())
        }
    }

    pub(super) fn meta(&self, etag: &str, length: u64) -> Meta {
        let mut headers = self.headers.clone();
        let now = clock::now();
        headers.insert(header::ETAG, fields::value(etag.into()));
        headers.insert(header::LAST_MODIFIED, fields::date_value(now));
        headers.insert(header::CONTENT_LENGTH, length.into());
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        headers
            .entry(header::CONTENT_TYPE)
            .or_insert(HeaderValue::from_static("application/octet-stream"));
        if headers.remove(metadata::REPLICA).is_some() {
            headers.insert(
                metadata::REPLICATION_STATUS,
                HeaderValue::from_static("REPLICA"),
            );
        }
        let meta = Meta {
            kind: Kind::Uploaded,
            status: StatusCode::OK,
            timing: Timing {
                received: now,
                initial_age: 0,
            },
            ..Meta::default()
        };
        let expiry = if self.is_pinned() {
            None
        } else {
            Expiry::unmark(&mut headers)
        };
        let Some(Expiry {
            fresh_until,
            on_error_until,
        }) = expiry
        else {
            return Meta { headers, ..meta };
        };
        headers.insert(header::DATE, fields::date_value(now));
        let lifetime = Lifetime {
            fresh_until,
            while_revalidating_until: fresh_until,
            on_error_until,
            never_stale: false,
        };
        Meta {
            kind: Kind::Mirrored,
            headers,
            lifetime,
            ..meta
        }
    }
}

impl Bucket {
    /// The backing bucket, if there is one, for a write to `key`.
    pub(super) fn home(&self, key: &[u8]) -> Result<Option<&RemoteBucket>, WriteError> {
        match &self.backing {
            Some(_) if !RemoteBucket::can_hold(key) => Err(WriteError::UnusableKey),
            backing => Ok(backing.as_ref().map(|backing| &*backing.bucket)),
        }
    }

    /// Held while a key is checked and changed, so that a store which heeds no conditions still
    /// gets this node's writes one by one.
    pub async fn lock<'a>(&self, node: &'a Node, key: &[u8]) -> Locked<'a> {
        let id = match &self.backing {
            // Two of our buckets may have the same one.
            Some(backing) => EntryId::new(&backing.bucket.endpoint.url.to_string(), key),
            None => EntryId::new(&self.name, key),
        };
        node.locks.lock(id).await
    }

    /// Returns the object's ETag, once it is durable.
    pub async fn put(
        self: &Arc<Self>,
        node: &Arc<Node>,
        write: Write,
        incoming: Incoming,
    ) -> Result<String, WriteError> {
        // Asked early too, to spare the client sending a body in vain.
        self.check(node, &write).await?;
        let bucket = self.clone();
        let node = node.clone();
        if self.backing.is_none() {
            let content = node
                .cache
                .store
                .receive(incoming.body, incoming.length, write.kind())
                .await?;
            let etag = Incoming::etag(&incoming.md5);
            return to_the_end(async move {
                bucket
                    .commit(&node, &write, content, &etag, Vec::new())
                    .await
                    .map(|()| etag)
            })
            .await;
        }
        to_the_end(async move {
            let remote = bucket.home(&write.key)?.ok_or(WriteError::NoSuchBucket)?;
            let length = incoming.length;
            let call = remote.call(Method::PUT, &write.key);
            let call = call
                .headers(write.headers.clone())
                .headers(write.conditions.clone())
                .payload(Payload::once(incoming.for_relay().await?, length, None));
            bucket
                .relay(&node, &write, Change::Upload, async {
                    Ok(call.write().await?.etag)
                })
                .await
        })
        .await
    }

    pub(super) async fn check(&self, node: &Node, write: &Write) -> Result<(), WriteError> {
        let home = self.home(&write.key)?;
        let is_copy = !write.is_pinned();
        if write.conditions.is_empty() && !is_copy {
            return Ok(());
        }
        // With whether it is an upload.
        let current = match home {
            Some(remote) => remote
                .head(&write.key)
                .await?
                .map(|headers| (!Expiry::is_marked(&headers), headers)),
            None => match node
                .cache
                .store
                .get(&EntryId::new(&self.name, &write.key))
                .await
            {
                Ok(held) => held
                    .map(|held| held.entry)
                    .filter(|entry| entry.is_object())
                    .map(|entry| (entry.is_upload(), entry.meta.headers.clone())),
                Err(Unreadable(Trouble::Damage)) => Some((true, HeaderMap::new())),
                Err(unreadable) => return Err(unreadable.into()),
            },
        };
        // Another node's mirrored copy never replaces an upload.
        if is_copy && current.as_ref().is_some_and(|(is_upload, _)| *is_upload) {
            return Err(WriteError::PreconditionFailed);
        }
        write.check(current.as_ref().map(|(_, headers)| headers))
    }

    /// Makes `content` the object, and in the same transaction drops `also`.
    pub(super) async fn commit(
        &self,
        node: &Node,
        write: &Write,
        content: Content,
        etag: &str,
        mut also: Vec<Scope>,
    ) -> Result<(), WriteError> {
        let id = EntryId::new(&self.name, &write.key);
        let _writing = node.writing.read().await;
        let _key = node.locks.lock(id.clone()).await;
        // As it is now: the upload may have taken long.
        let bucket = node
            .snapshot
            .load()
            .buckets
            .get(&self.name)
            .cloned()
            .ok_or(WriteError::NoSuchBucket)?;
        self.check(node, write).await?;
        let entry = Entry::new(id, write.meta(etag, content.len()), content);
        if !entry.is_upload() {
            node.cache.store.put(entry);
            return Ok(node
                .cache
                .apply(Edit {
                    deletes: also,
                    ..Edit::default()
                })
                .await?);
        }
        also.push(Scope::key(&self.name, &write.key));
        let notes = bucket.queue(write, Change::Upload);
        Ok(node
            .cache
            .apply(Edit {
                deletes: also,
                upload: Some(entry),
                notes,
            })
            .await?)
    }

    fn queue(&self, write: &Write, change: Change) -> Vec<crate::store::NoteEdit> {
        let Some(queue) = &self.copy_queue else {
            return Vec::new();
        };
        let writer = if write.is_replica() {
            Writer::Replication
        } else {
            Writer::Client
        };
        queue.after_write(&write.key, change, writer)
    }

    /// Makes a change in the backing bucket, and drops the copies here. Also after a failure, which
    /// may have come too late to stop it.
    pub(super) async fn relay<T>(
        &self,
        node: &Node,
        write: &Write,
        change: Change,
        call: impl Future<Output = Result<T, crate::s3::RemoteError>>,
    ) -> Result<T, WriteError> {
        let result = call.await;
        if result
            .as_ref()
            .err()
            .is_none_or(crate::s3::RemoteError::may_have_landed)
        {
            let notes = if result.is_ok() {
                self.queue(write, change)
            } else {
                Vec::new()
            };
            node.cache
                .apply(Edit {
                    deletes: vec![Scope::key(&self.name, &write.key)],
                    notes,
                    upload: None,
                })
                .await?;
        }
        Ok(result?)
    }

    /// Removes an upload or the mirrored copies. It is no error if there are none.
    pub async fn delete(
        self: &Arc<Self>,
        node: &Arc<Node>,
        write: Write,
    ) -> Result<(), WriteError> {
        let bucket = self.clone();
        let node = node.clone();
        to_the_end(async move {
            let _key = node
                .locks
                .lock(EntryId::new(&bucket.name, &write.key))
                .await;
            bucket.check(&node, &write).await?;
            if let Some(remote) = bucket.home(&write.key)? {
                return bucket
                    .relay(
                        &node,
                        &write,
                        Change::Delete,
                        remote.delete(&write.key, HeaderMap::new()),
                    )
                    .await;
            }
            let notes = bucket.queue(&write, Change::Delete);
            Ok(node
                .cache
                .apply(Edit {
                    deletes: vec![Scope::key(&bucket.name, &write.key)],
                    notes,
                    upload: None,
                })
                .await?)
        })
        .await
    }
}
