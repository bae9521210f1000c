//! The durable queue of what has yet to be copied to another store. It is a set of notes, one for each key
//! and kind of change, so a later change takes the place of an earlier one.

use std::sync::Arc;

use crate::clock;
use crate::protocol::{Millis, digest};
use crate::rules::replication::Replication;
use crate::store::NoteEdit;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Replica = b'r' as isize,
    Backing = b'b' as isize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Upload = b'u' as isize,
    Delete = b'd' as isize,
    /// Whatever is held, or can be fetched again. It has a note of its own, behind the key's other one: it
    /// must not take the place of a delete.
    Mirror = b'm' as isize,
}

/// Where a bucket's objects are copied to.
pub struct Copies {
    pub bucket: String,
    pub replication: Option<Arc<Replication>>,
    pub backing: bool,
}

pub struct Queued {
    pub key: Vec<u8>,
    pub change: Change,
    pub since: Millis,
    /// Its name and value.
    pub note: (Vec<u8>, Vec<u8>),
}

impl Target {
    pub fn label(self) -> &'static str {
        if self == Self::Replica {
            "replication"
        } else {
            "backing"
        }
    }

    /// What the names of a bucket's notes begin with.
    pub fn prefix(self, bucket: &str) -> Vec<u8> {
        [&[b'q', self as u8], bucket.as_bytes(), &[0]].concat()
    }

    /// The name of the note on how far a bucket's replication document has been acted on.
    pub fn history_note(bucket: &str) -> Vec<u8> {
        format!("h{bucket}").into()
    }

    pub fn note(self, bucket: &str, key: &[u8], change: Change) -> Vec<u8> {
        [
            &self.prefix(bucket),
            key,
            &[0, u8::from(change == Change::Mirror)],
        ]
        .concat()
    }

    /// The random part tells this change from a later one, for whoever finishes it.
    pub fn enqueue(self, bucket: &str, key: &[u8], change: Change) -> NoteEdit {
        let value = [
            &[change as u8][..],
            &clock::now().to_le_bytes(),
            &digest::random().to_le_bytes(),
        ]
        .concat();
        NoteEdit::Set(self.note(bucket, key, change), value)
    }
}

impl Queued {
    pub fn read(prefix: &[u8], name: &[u8], value: &[u8]) -> Option<Self> {
        let (key, (code, rest)) = (
            name.get(prefix.len()..name.len().checked_sub(2)?)?,
            value.split_first()?,
        );
        let change = [Change::Upload, Change::Delete, Change::Mirror]
            .into_iter()
            .find(|change| *change as u8 == *code)?;
        Some(Self {
            key: key.into(),
            change,
            since: Millis::from_le_bytes(*rest.first_chunk()?),
            note: (name.into(), value.into()),
        })
    }
}

impl Copies {
    /// For a client's upload or delete, which makes any queued copy of a mirrored object pointless.
    pub fn after_write(&self, key: &[u8], change: Change, is_replica: bool) -> Vec<NoteEdit> {
        let forget =
            |target: Target, change| NoteEdit::Remove(target.note(&self.bucket, key, change));
        let mut edits = Vec::from_iter(
            self.backing
                .then(|| forget(Target::Backing, Change::Mirror)),
        );
        if let Some(rule) = self
            .replication
            .as_ref()
            .and_then(|replication| replication.rule(key))
        {
            edits.push(forget(Target::Replica, Change::Mirror));
            let replicates = !is_replica && (change == Change::Upload || rule.delete_data);
            edits.push(if replicates {
                Target::Replica.enqueue(&self.bucket, key, change)
            } else {
                forget(Target::Replica, change)
            });
        }
        edits
    }

    /// For a mirrored object. A backing bucket wants even one that is incomplete or merely renewed.
    pub(in crate::cache) fn after_fill(&self, key: &[u8], target: Target) -> Option<NoteEdit> {
        let wanted = match target {
            Target::Backing => self.backing,
            Target::Replica => self
                .replication
                .as_ref()
                .is_some_and(|replication| replication.rule(key).is_some()),
        };
        (wanted && crate::origin::RemoteBucket::can_hold(key))
            .then(|| target.enqueue(&self.bucket, key, Change::Mirror))
    }
}
