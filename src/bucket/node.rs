//! Everything that a running process shares.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;

use super::locks::Locks;
use super::{Bucket, Snapshot, lifecycle, multipart};
use crate::cache::Cache;
use crate::config::{Config, Fixed, Limits, Source};
use crate::origin::Endpoints;
use crate::protocol::digest;
use crate::store::{self, Store};
use crate::telemetry::{AccessLog, METRICS};

pub struct Node {
    pub cache: Arc<Cache>,
    pub origins: Arc<Endpoints>,
    pub snapshot: ArcSwap<Snapshot>,
    /// As the process started, whatever a reload has said since.
    pub fixed: Fixed,
    /// Its token in `Via`.
    pub name: String,
    pub started: Instant,
    pub draining: AtomicBool,
    pub connections: AtomicUsize,
    source: Source,
    /// Held while a snapshot is being replaced.
    pub(super) changing: tokio::sync::Mutex<()>,
    /// Shared by uploads while they commit; deleting a bucket has it alone.
    pub(super) writing: tokio::sync::RwLock<()>,
    pub(super) locks: Locks,
}

impl Node {
    /// An error is one line for the operator.
    pub fn open(source: Source, config: Config) -> Result<Arc<Self>, String> {
        let fixed = config.fixed.clone();
        let Fixed {
            data_dir,
            memory_size,
            disk_size,
            scrub_interval,
            ..
        } = fixed.clone();
        let access_log = AccessLog::open(&config.access_log)?;
        let store = Store::open(&store::Settings {
            data_dir,
            memory_size,
            disk_size,
            scrub_interval,
        })?;
        let origins = Endpoints::new();
        let buckets = lifecycle::assemble(&config, &store, &origins).map_err(|error| {
            format!(
                "cannot read the index in {}: {error}",
                fixed.data_dir.display()
            )
        })?;
        Ok(Arc::new(Self {
            cache: Cache::new(store),
            snapshot: ArcSwap::new(Snapshot::new(Arc::new(config), buckets, access_log)),
            origins,
            fixed,
            name: format!("backsource-{:016x}", digest::random()),
            started: Instant::now(),
            draining: AtomicBool::new(false),
            connections: AtomicUsize::new(0),
            source,
            changing: Default::default(),
            writing: Default::default(),
            locks: Locks::default(),
        }))
    }

    /// Reads the configuration again, and opens the access log anew. Returns the warnings, or the
    /// errors that left everything as it was; both are logged too.
    pub async fn reload(self: &Arc<Self>) -> Result<Vec<String>, Vec<String>> {
        let _one_at_a_time = self.changing.lock().await;
        let node = self.clone();
        let loaded = tokio::task::spawn_blocking(move || node.load())
            .await
            .unwrap_or_else(|error| Err(vec![error.to_string()]));
        match &loaded {
            Ok((_, warnings)) => warnings.iter().for_each(|line| tracing::warn!("{line}")),
            Err(errors) => errors.iter().for_each(|line| tracing::error!("{line}")),
        }
        let Ok((snapshot, warnings)) = loaded else {
            METRICS.bad_reloads.increment(1);
            tracing::error!("the reload failed, and the running configuration stays");
            return loaded.map(|(_, warnings)| warnings);
        };
        self.snapshot.store(snapshot);
        // What the load noted of superseded documents is there for the next one to read.
        let _ = self.cache.store.flush().await;
        METRICS.good_reloads.increment(1);
        tracing::info!("reloaded the configuration");
        Ok(warnings)
    }

    /// Runs work that blocks, or grows with the cache, where it holds up no request.
    pub async fn off_worker<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let node = self.clone();
        tokio::task::spawn_blocking(move || work(&node)).await?
    }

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

    fn load(&self) -> Result<(Arc<Snapshot>, Vec<String>), Vec<String>> {
        let lines = |problems: Vec<_>| {
            problems
                .iter()
                .map(|problem| self.source.describe(problem))
                .collect::<Vec<_>>()
        };
        let (config, warnings) = self.source.load().map_err(lines)?;
        let mut warnings = lines(warnings);
        let unapplied = self.fixed.differences(&config.fixed);
        warnings.extend(
            unapplied
                .iter()
                .map(|key| format!("warning: {key} has changed, which takes a restart")),
        );
        let access_log =
            AccessLog::open(&config.access_log).map_err(|error| vec![format!("error: {error}")])?;
        let buckets = lifecycle::assemble(&config, &self.cache.store, &self.origins)
            .map_err(|error| vec![format!("error: cannot read the index: {error}")])?;
        Ok((
            Snapshot::new(Arc::new(config), buckets, access_log),
            warnings,
        ))
    }
}
