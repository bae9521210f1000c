//! Putting and deleting objects: on disk, or in the backing bucket before they are acknowledged.

use std::sync::Arc;

use http::{Method, header};

use super::error::to_the_end;
use super::queue::{Change, Writer};
use super::write::{Incoming, Write};
use super::{Bucket, Locked, Node, WriteError};
use crate::s3::{RemoteBucket, RemoteError, Written};
use crate::store::{Content, Edit, Entry, EntryId, NoteEdit, Scope};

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

    /// Returns once the object is durable.
    pub async fn put(
        self: &Arc<Self>,
        node: &Arc<Node>,
        write: Write,
        incoming: Incoming,
    ) -> Result<Written, WriteError> {
        // Asked early too, to spare the client sending a body in vain.
        self.check(node, &write).await?;
        let bucket = self.clone();
        let node = node.clone();
        let Some(backing) = self.backing.clone() else {
            let (content, digests) = incoming.receive(&node.cache.store, write.kind()).await?;
            let etag = digests.etag();
            return to_the_end(async move {
                bucket
                    .commit(&node, &write, content, &etag, Vec::new())
                    .await?;
                Ok(Written::unencrypted(etag))
            })
            .await;
        };
        let payload = incoming
            .into_payload(&node.cache.store, &backing.bucket)
            .await?;
        to_the_end(async move {
            let _key = bucket.lock(&node, &write.key).await;
            let conditions = bucket.check(&node, &write).await?;
            let call = backing.bucket.call(Method::PUT, &write.key);
            let call = call
                .headers(write.headers.clone())
                .headers(conditions)
                .payload(payload);
            bucket
                .relay(&node, &write, Change::Upload, call.write())
                .await
        })
        .await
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
        let _key = self.lock(node, &write.key).await;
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

    fn queue(&self, write: &Write, change: Change) -> Vec<NoteEdit> {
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
        call: impl Future<Output = Result<T, RemoteError>>,
    ) -> Result<T, WriteError> {
        let result = call.await;
        if result
            .as_ref()
            .err()
            .is_none_or(RemoteError::may_have_landed)
        {
            // Replicating an upload copies whatever is there, and so is right either way.
            let notes = if result.is_ok() || change == Change::Upload {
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
            let _key = bucket.lock(&node, &write.key).await;
            let conditions = bucket.check(&node, &write).await?;
            // Otherwise only a copy here has met the condition.
            let is_in_store = !conditions.contains_key(header::IF_NONE_MATCH);
            if let Some(remote) = bucket.home(&write.key)?
                && is_in_store
            {
                let call = remote.delete(&write.key, conditions);
                return bucket.relay(&node, &write, Change::Delete, call).await;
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
