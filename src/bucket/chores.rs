//! What a node does by itself, again and again.

use std::sync::Arc;
use std::time::Duration;

use super::{Bucket, Node, multipart};
use crate::config::Limits;

impl Node {
    /// Starts the recurring chores. Returns once the shared documents have been read, or have taken
    /// too long.
    pub async fn start_chores(self: &Arc<Self>) {
        let _ = tokio::time::timeout(Duration::from_secs(3), self.sync_all_documents()).await;
        self.repeat(
            |_| Duration::from_millis(1500),
            |node| async move { node.sync_all_documents().await },
        );
        self.repeat(
            |_| Duration::from_secs(1),
            |node| async move {
                let _ = node
                    .off_worker(|node| {
                        node.snapshot.load().config.refresh_secrets();
                        Ok(())
                    })
                    .await;
            },
        );
        self.repeat(
            |limits| (limits.multipart_expiry / 4).min(Duration::from_secs(600)),
            |node| async move {
                let limit = node.snapshot.load().config.limits.multipart_expiry;
                // A failing index has been logged, and the next round tries again.
                let _ = multipart::expire(&node, limit).await;
            },
        );
    }

    fn repeat<F: Future<Output = ()> + Send>(
        self: &Arc<Self>,
        pause: fn(&Limits) -> Duration,
        chore: impl Fn(Arc<Self>) -> F + Send + 'static,
    ) {
        let node = self.clone();
        tokio::spawn(async move {
            loop {
                let pause = pause(&node.snapshot.load().config.limits);
                tokio::time::sleep(pause).await;
                chore(node.clone()).await;
            }
        });
    }

    async fn sync_all_documents(self: &Arc<Self>) {
        let snapshot = self.snapshot.load_full();
        // A store that is silent must not keep the other buckets from their next turn.
        let sync = async |bucket: &Arc<Bucket>| {
            let node = self.clone();
            let bucket = bucket.clone();
            tokio::time::timeout(
                Duration::from_secs(3),
                tokio::spawn(async move { node.sync_documents(&bucket).await }),
            )
            .await
        };
        futures_util::future::join_all(
            snapshot
                .buckets
                .values()
                .filter(|bucket| bucket.backing.is_some())
                .map(sync),
        )
        .await;
    }
}
