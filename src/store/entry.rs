//! What the store holds under one id.

use std::sync::atomic::AtomicU32;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::{HeaderMap, StatusCode};
use smallvec::SmallVec;

use super::memory::MemoryOnly;
use super::{Blob, EntryId, OpenBlob, ReadMode};
use crate::freshness::{Lifetime, Timing};
use crate::protocol::Body;

/// Up to this size an object is one piece in memory and one record in a segment.
pub const SMALL: u64 = 256 << 10;

pub struct Entry {
    pub id: EntryId,
    pub meta: Meta,
    pub content: Content,
    /// The second in which the disk tier last heard of a hit.
    pub(super) touched: AtomicU32,
    pub(super) memory_only: OnceLock<MemoryOnly>,
}

#[derive(Clone)]
pub enum Content {
    Inline(Bytes),
    Blocks(Arc<Blob>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    /// A copy of an origin's answer.
    #[default]
    Mirrored,
    /// Not an object: says which headers select among the key's variants.
    Variants,
    /// The only copy there is. Never evicted or purged.
    Uploaded,
}

/// One version of an object, all but its bytes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Meta {
    pub kind: Kind,
    pub status: StatusCode,
    /// As clients get them.
    pub headers: HeaderMap,
    pub timing: Timing,
    pub lifetime: Lifetime,
    pub provenance: Provenance,
    /// May be shown to clients with other credentials.
    pub public: bool,
}

/// Where a copy came from, to tell whether it still belongs once the rules have changed.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Provenance {
    Rule(RuleFingerprints),
    /// It was handed to us, or read from another store, and keeps its lifetime under any rule.
    #[default]
    NoRule,
    /// Likewise, and in that store it is an upload.
    RemoteUpload,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RuleFingerprints {
    pub rule: u64,
    /// Of the key at the origins, after the rule's rewrite.
    pub origin_key: u64,
    pub origins: SmallVec<[u64; 2]>,
}

impl Content {
    pub fn len(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Blocks(blob) => blob.len().unwrap_or_default(),
        }
    }

    /// All of it, verified; it must be complete.
    pub fn into_body(self) -> Body {
        let (length, blob) = match (self.len(), self) {
            (_, Self::Inline(bytes)) => return Body::full(bytes),
            (length, Self::Blocks(blob)) => (length, blob),
        };
        let read = move |(open, offset): (OpenBlob, u64)| async move {
            let bytes = if offset < length {
                Some(open.read(offset..length, ReadMode::Copy).await?)
            } else {
                None
            };
            Ok(bytes
                .map(|bytes| (offset + bytes.len() as u64, bytes))
                .map(|(next, bytes)| (bytes, (open, next))))
        };
        let opened = stream::once(async move { OpenBlob::open(&blob).await });
        Body::stream(
            opened
                .map_ok(move |open| stream::try_unfold((open, 0), read))
                .try_flatten(),
        )
    }
}

impl Entry {
    pub fn new(id: EntryId, meta: Meta, content: Content) -> Arc<Self> {
        Arc::new(Self {
            id,
            meta,
            content,
            touched: AtomicU32::new(0),
            memory_only: OnceLock::new(),
        })
    }

    pub fn len(&self) -> u64 {
        self.content.len()
    }

    pub fn blob(&self) -> Option<&Arc<Blob>> {
        match &self.content {
            Content::Inline(_) => None,
            Content::Blocks(blob) => Some(blob),
        }
    }

    pub fn is_complete(&self) -> bool {
        self.blob().is_none_or(|blob| blob.is_complete())
    }

    /// Whether it is a whole object, rather than part of one, a remembered error or a list of
    /// variants.
    pub fn is_object(&self) -> bool {
        self.meta.kind != Kind::Variants && self.meta.status == StatusCode::OK && self.is_complete()
    }

    pub fn is_upload(&self) -> bool {
        self.meta.kind == Kind::Uploaded
    }

    /// The memory that it takes, with what the allocator and the memory tier add.
    pub(super) fn weight(&self) -> u64 {
        let headers: usize = self
            .meta
            .headers
            .iter()
            .map(|(name, value)| 170 + name.as_str().len() + value.len())
            .sum();
        let content = self.blob().map_or(self.len(), |blob| blob.weight());
        (size_of::<Self>() + 400 + self.id.bytes().len() + headers) as u64 + content + content / 8
    }

    pub(super) fn expired(&self) -> Arc<Self> {
        let meta = Meta {
            lifetime: self.meta.lifetime.expired(),
            ..self.meta.clone()
        };
        Self::new(self.id.clone(), meta, self.content.clone())
    }
}
