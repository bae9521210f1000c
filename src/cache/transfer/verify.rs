//! Checking an object that was put together from parts against its digest.

use std::sync::Arc;

use futures_util::StreamExt;

use crate::cache::context::FetchContext;
use crate::cache::{Cache, Stored};
use crate::store::{Blob, EntryId};
use crate::telemetry::METRICS;

/// For when `blob` has gained its last block. Others hear of that only if it is right. Until then,
/// and after a crash, each whole response checks it for itself.
pub async fn verify_and_report(
    cache: Arc<Cache>,
    context: Arc<FetchContext>,
    id: EntryId,
    blob: Arc<Blob>,
) {
    let Ok(Some(held)) = cache.store.get(&id).await else {
        return;
    };
    let entry = held.entry;
    if entry.blob().is_none_or(|held| held.id() != blob.id()) {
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
        if !digest.holds() {
            METRICS.origin_checksum_failures.increment(1);
            cache.note_failed_digest(&id);
            return cache.store.remove_blob(&id, &blob);
        }
        blob.note_matching_digest();
    }
    context.report(&cache.store, &id, Stored::Whole(&entry.meta));
}
