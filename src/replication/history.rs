//! Since when a replication document has been in force, and queueing what was held before that.

use std::io;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::bucket::list::Selection;
use crate::bucket::queue::{Change, Target};
use crate::bucket::{Bucket, Node, WriteError};
use crate::config::DocumentKind;
use crate::protocol::{Millis, digest};
use crate::store::{Edit, NoteEdit};

pub struct Progress {
    pub since: Millis,
    /// What was held at the time has been queued.
    pub scanned: bool,
}

fn fingerprint(bucket: &Bucket) -> String {
    digest::hex(&digest::fingerprint(
        bucket.documents.text(DocumentKind::Replication),
    ))
}

impl Progress {
    /// Blocks. `None` if the document in force is new.
    pub fn read(node: &Node, bucket: &Bucket) -> io::Result<Option<Self>> {
        let note = node
            .cache
            .store
            .read_note(&Target::history_note(&bucket.name))?;
        let note: Value = note
            .and_then(|bytes| serde_json::from_slice(&bytes).ok())
            .unwrap_or_default();
        let since = note["since"]
            .as_u64()
            .filter(|_| note["document"] == fingerprint(bucket));
        Ok(since.map(|since| Self {
            since,
            scanned: note["scanned"] == true,
        }))
    }

    async fn write(&self, node: &Node, bucket: &Bucket) -> io::Result<()> {
        let note =
            json!({"document": fingerprint(bucket), "since": self.since, "scanned": self.scanned});
        let notes = vec![NoteEdit::Set(
            Target::history_note(&bucket.name),
            note.to_string().into(),
        )];
        node.cache
            .store
            .apply(Edit {
                notes,
                ..Edit::default()
            })
            .await
    }
}

/// Does nothing if it has been done for this document. After a crash it starts over.
pub async fn catch_up(node: &Arc<Node>, bucket: &Arc<Bucket>) -> Result<(), WriteError> {
    let owned = bucket.clone();
    let known = node
        .off_worker(move |node| Progress::read(node, &owned))
        .await?;
    let progress = known.unwrap_or(Progress {
        since: bucket.built,
        scanned: false,
    });
    if progress.scanned {
        return Ok(());
    }
    progress.write(node, bucket).await?;
    for rule in bucket
        .documents
        .replication
        .iter()
        .flat_map(|replication| &replication.rules)
        .filter(|rule| rule.historical)
    {
        let mut selection = Selection {
            prefix: rule.prefix.clone().into(),
            limit: 1000,
            ..Selection::default()
        };
        loop {
            let page = bucket.list(node, selection.clone()).await?;
            let notes = page
                .objects
                .iter()
                .filter(|object| object.plain)
                .map(|object| Target::Replica.enqueue(&bucket.name, &object.key, Change::Mirror))
                .collect();
            node.cache
                .store
                .apply(Edit {
                    notes,
                    ..Edit::default()
                })
                .await?;
            let Some(next) = page.next else { break };
            selection.after = next;
        }
    }
    Ok(Progress {
        scanned: true,
        ..progress
    }
    .write(node, bucket)
    .await?)
}
