//! A durable change, as the store is given it.

use std::sync::Arc;

use serde::Serialize;

use super::{Entry, Scope};

/// Changes that take effect together or not at all.
#[derive(Default)]
pub struct Edit {
    /// Removed first, uploads included.
    pub deletes: Vec<Scope>,
    pub upload: Option<Arc<Entry>>,
    pub notes: Vec<NoteEdit>,
}

pub enum NoteEdit {
    Set(Vec<u8>, Vec<u8>),
    Remove(Vec<u8>),
    /// Only if it still has this value.
    RemoveIf(Vec<u8>, Vec<u8>),
    RemovePrefix(Vec<u8>),
}

impl NoteEdit {
    pub fn set_json(name: Vec<u8>, value: &impl Serialize) -> Self {
        Self::Set(name, serde_json::to_vec(value).unwrap_or_default())
    }
}
