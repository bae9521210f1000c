//! Updates the store when a transfer finishes or fails.

use std::sync::Arc;

use bytes::Bytes;
use http::{StatusCode, header};

use super::{Destination, Transfer};
use crate::cache::observer::StoreEvent;
use crate::cache::transfer::verify::verify_and_report;
use crate::cache::transfer::{CachedBlocks, TransferError};
use crate::http_util::Extent;
use crate::store::{
    AdmissionPriority, BLOCK, Blob, BlobWriter, Content, Entry, MAX_SMALL_OBJECT, Meta,
};

impl Transfer {
    /// Stores a body that was collected in memory, and publishes its end.
    pub(super) async fn store_small(&mut self, body: Bytes) {
        self.note_length(body.len() as u64);
        self.cache.store.wait_for_writer().await;
        self.put_whole_entry(Content::Inline(body.clone()));
        self.buffer.publish_whole(body);
    }

    /// Records a range that `writer` has completed in the store, and publishes its end.
    pub(super) fn store_large(&mut self, mut writer: Box<BlobWriter>) {
        self.note_length(writer.position());
        if matches!(self.options.destination, Destination::WholeEntry { .. }) {
            writer.finish();
            self.put_whole_entry(Content::Blocks(writer.open().blob().clone()));
        }
        self.release_destination();
        self.buffer
            .publish_written(writer.open(), writer.position());
    }

    /// Tells the store about the cache miss for a body whose length was unknown, if it turned out
    /// to be a large object that would fit. The store uses past misses to decide what to cache.
    pub(super) fn note_length(&self, length: u64) {
        let store = &self.cache.store;
        let was_unstated = self.buffer.extent() == Extent::whole(None);
        if was_unstated
            && length > MAX_SMALL_OBJECT
            && length <= store.max_object_size(AdmissionPriority::Required, length)
        {
            store.note_miss(self.key(), 0, length);
        }
    }

    fn take_destination(&mut self) -> Destination {
        std::mem::replace(&mut self.options.destination, Destination::ClientsOnly)
    }

    fn put_whole_entry(&mut self, content: Content) {
        let Destination::WholeEntry {
            permit,
            id,
            mut meta,
            ..
        } = self.take_destination()
        else {
            return;
        };
        if meta.status != StatusCode::NO_CONTENT {
            meta.headers
                .entry(header::CONTENT_LENGTH)
                .or_insert_with(|| content.len().into());
        }
        let store = &self.cache.store;
        permit.unless_revoked(|| {
            self.context.report(store, &id, StoreEvent::Whole(&meta));
            store.put(Entry::new(id, *meta, content));
        });
    }

    /// Stores the `blob` of a failed transfer as a partial entry, so that a later request can resume
    /// from it.
    pub(super) fn salvage(&self, blob: &Arc<Blob>) {
        if let Destination::WholeEntry {
            permit, id, meta, ..
        } = &self.options.destination
            && self.context.source.preserves_partial_copies()
            && self.context.expected_digest(meta).is_some()
            && blob.len().is_some()
            && blob.stored_until(0) >= BLOCK
        {
            let meta = Meta {
                unchecked: true,
                ..(**meta).clone()
            };
            let part = Entry::new(id.clone(), meta, Content::Blocks(blob.clone()));
            permit.unless_revoked(|| self.cache.store.put(part));
        }
    }

    pub(super) fn fail(&mut self, error: TransferError) {
        if matches!(error, TransferError::Corrupt) {
            self.cache.note_failed_digest(self.key());
        }
        if let Destination::Blocks(blocks) = &self.options.destination
            && matches!(error, TransferError::VersionGone | TransferError::Corrupt)
        {
            self.cache.store.remove_blob(&blocks.id, blocks.open.blob());
        }
        self.buffer.end(Err(error));
    }

    pub(super) fn release_destination(&mut self) {
        let Destination::Blocks(CachedBlocks { id, open, .. }) = self.take_destination() else {
            return;
        };
        let blob = open.blob();
        let store = &self.cache.store;
        if blob.is_complete() && !blob.is_discarded() {
            if !self.context.source.preserves_partial_copies() {
                self.context.report(store, &id, StoreEvent::LastBlock);
            }
            if let Ok(runtime) = tokio::runtime::Handle::try_current() {
                let (cache, context) = (self.cache.clone(), self.context.clone());
                runtime.spawn(verify_and_report(cache, context, id.clone(), blob.clone()));
            }
        }
        store.checkpoint(&id, blob);
        self.cache.transfers.unregister(blob.id(), &self.buffer);
    }
}
