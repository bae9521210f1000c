//! What nodes share through a backing bucket beside its objects: documents, and purges of its
//! mirrored copies.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, header};
use serde_json::{Value, json};

use super::list::{self, Selection};
use super::queue::{Change, Target};
use super::{Bucket, Node, WriteError, documents};
use crate::clock;
use crate::config::DocumentKind;
use crate::protocol::{Body, fields};
use crate::s3::RemoteError;
use crate::source::Backing;
use crate::store::{Edit, NoteEdit};
use crate::telemetry::Throttle;

const FOLDER: &str = ".backsource/";

/// Whether a key of a bucket with a backing one is ours, and closed to clients. A store may drop
/// leading slashes.
pub fn is_reserved(key: &[u8]) -> bool {
    key.iter()
        .skip_while(|&&byte| byte == b'/')
        .take(FOLDER.len())
        .eq(FOLDER.as_bytes())
}

fn object(kind: DocumentKind) -> Vec<u8> {
    format!("{FOLDER}{}", kind.name()).into()
}

/// Returns the object's ETag. The time makes it a new one even if the text is the same.
pub async fn publish(
    backing: &Backing,
    kind: DocumentKind,
    text: Option<&str>,
) -> Result<String, RemoteError> {
    write(
        backing,
        kind,
        &json!({"format": 1, "time": clock::now(), "text": text}),
        HeaderMap::new(),
    )
    .await
}

async fn write(
    backing: &Backing,
    kind: DocumentKind,
    stored: &Value,
    conditions: HeaderMap,
) -> Result<String, RemoteError> {
    let body = stored.to_string();
    backing
        .bucket
        .call(Method::PUT, &object(kind))
        .headers(conditions)
        .body(Body::full(body.clone()), body.len() as u64)
        .etag()
        .await
}

impl Node {
    /// Takes over the documents that other nodes have put.
    pub async fn sync_documents(self: &Arc<Self>, bucket: &Bucket) {
        static COMPLAINTS: Throttle = Throttle::new();
        let Some(backing) = &bucket.backing else {
            return;
        };
        let synced = async {
            let page = list::remote(
                &backing.bucket,
                &Selection {
                    prefix: FOLDER.into(),
                    limit: 100,
                    ..Selection::default()
                },
            )
            .await?;
            for kind in DocumentKind::ALL {
                if let Some(listed) = page
                    .objects
                    .iter()
                    .find(|listed| listed.key == object(kind))
                {
                    self.sync_document(&bucket.name, backing, kind, &listed.etag)
                        .await?;
                }
            }
            Ok::<_, WriteError>(())
        };
        match synced.await {
            Err(WriteError::Invalid(problems)) if COMPLAINTS.allows() => {
                let first = problems
                    .iter()
                    .find(|problem| problem.fatal)
                    .map(ToString::to_string)
                    .unwrap_or_default();
                tracing::error!(
                    "bucket {}: a shared document does not fit this node's configuration: {first}",
                    bucket.name
                );
            }
            Err(error) if COMPLAINTS.allows() => {
                tracing::warn!(
                    "bucket {}: cannot read the shared documents: {error}",
                    bucket.name
                )
            }
            _ => {}
        }
    }

    async fn sync_document(
        self: &Arc<Self>,
        name: &str,
        backing: &Backing,
        kind: DocumentKind,
        etag: &str,
    ) -> Result<(), WriteError> {
        let read_note = async || {
            let name = name.to_owned();
            self.off_worker(move |node| documents::read_note(&node.cache.store, &name, kind))
                .await
        };
        let note = read_note().await?;
        if note["etag"] == etag && (note["superseded"] != true || note["announced"] == true) {
            return Ok(());
        }
        // Read under the lock, so that it cannot be older than one that this node is putting.
        let _one_at_a_time = self.changing.lock().await;
        let note = read_note().await?;
        let mut etag = etag.to_owned();
        let bytes = backing
            .bucket
            .call(Method::GET, &object(kind))
            .bytes()
            .await?;
        let mut stored: Value = serde_json::from_slice::<serde_json::Map<_, _>>(&bytes)
            .map_err(std::io::Error::from)?
            .into();
        let file = self
            .snapshot
            .load()
            .buckets
            .get(name)
            .ok_or(WriteError::NoSuchBucket)?
            .blueprint()
            .file_fingerprint(kind);
        if note["superseded"] == true && note["etag"] == etag {
            // Said in the bucket, so that a node which starts later with the same file knows that
            // to be the later edit.
            stored["supersededBy"] = file.clone().into();
            etag = write(
                backing,
                kind,
                &stored,
                HeaderMap::from_iter([(header::IF_MATCH, fields::value(etag))]),
            )
            .await?;
        }
        if stored["supersededBy"] == file
            || (stored["supersededBy"].is_string() && note["superseded"] == true)
        {
            let note = json!({"superseded": true, "announced": true, "etag": etag});
            let notes = vec![NoteEdit::Set(
                documents::note_name(name, kind),
                note.to_string().into(),
            )];
            return Ok(self
                .cache
                .store
                .apply(Edit {
                    notes,
                    ..Edit::default()
                })
                .await?);
        }
        let (_, new) = self.draft(
            name,
            kind,
            stored["text"].as_str().map(str::as_bytes),
            false,
        )?;
        self.enact(new, kind, etag).await
    }

    /// Removes mirrored copies, and nothing else, from the backing bucket: that of `key`, or with
    /// `as_prefix` those of all keys that begin with it. Returns how many.
    pub async fn purge_backing(
        &self,
        bucket: &Bucket,
        key: &[u8],
        as_prefix: bool,
    ) -> Result<u64, WriteError> {
        let Some(remote) = bucket.backing.as_ref().map(|backing| &backing.bucket) else {
            return Ok(0);
        };
        let queued = if as_prefix {
            NoteEdit::RemovePrefix([Target::Backing.prefix(&bucket.name), key.into()].concat())
        } else {
            NoteEdit::Remove(Target::Backing.note(&bucket.name, key, Change::Mirror))
        };
        self.cache
            .store
            .apply(Edit {
                notes: vec![queued],
                ..Edit::default()
            })
            .await?;
        let remove = async |key: Vec<u8>| remote.delete_if_mirrored(&key).await.map(u64::from);
        if !as_prefix {
            return Ok(remove(key.into()).await?);
        }
        let mut selection = Selection {
            prefix: key.into(),
            limit: 1000,
            ..Selection::default()
        };
        let mut removed = 0;
        loop {
            let page = list::remote(remote, &selection).await?;
            let keys: Vec<_> = page.objects.into_iter().map(|listed| listed.key).collect();
            removed += stream::iter(keys)
                .map(&remove)
                .buffer_unordered(16)
                .try_collect::<Vec<u64>>()
                .await?
                .iter()
                .sum::<u64>();
            let Some(next) = page.next else {
                return Ok(removed);
            };
            selection.after = next;
        }
    }
}
