//! Verifies the digest of an object that was assembled from separately fetched ranges.

use std::sync::Arc;

use futures_util::StreamExt;

use crate::cache::context::FetchContext;
use crate::cache::{Cache, StoreEvent};
use crate::store::{Blob, EntryId};
use crate::telemetry::METRICS;

/// Verifies the digest of a blob that has just become complete. On a mismatch, it removes the blob.
/// Otherwise it notifies the store observer, if that has waited for the check. Until this check ends, or if a crash interrupts
/// it, every response for the whole object verifies the digest itself.
pub async fn verify_and_report(
    cache: Arc<Cache>,
    context: Arc<FetchContext>,
    id: EntryId,
    blob: Arc<Blob>,
) {
    let Ok(Some(cached)) = cache.store.get(&id).await else {
        return;
    };
    let entry = cached.entry;
    if entry.blob().is_none_or(|cached| cached.id() != blob.id()) {
        return;
    }
    if entry.meta.unchecked
        && let Some(mut digest) = context.expected_digest(&entry.meta)
    {
        let mut body = entry.content.clone().into_body();
        while let Some(chunk) = body.next().await {
            let Ok(chunk) = chunk else { return };
            digest.hasher.update(&chunk);
            tokio::task::yield_now().await;
        }
        if !digest.matches() {
            METRICS.origin_checksum_failures.increment(1);
            cache.note_failed_digest(&id);
            return cache.store.remove_blob(&id, &blob);
        }
        blob.note_matching_digest();
    }
    if context.source.preserves_partial_copies() {
        context.report(&cache.store, &id, StoreEvent::Whole(&entry.meta));
    }
}
