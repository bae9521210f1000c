//! Everything that a running process shares.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;

use arc_swap::ArcSwap;

use super::Snapshot;
use crate::cache::Cache;
use crate::config::{Config, Fixed, Source};
use crate::origin::Origins;
use crate::protocol::digest;
use crate::store::{self, Store};
use crate::telemetry::{AccessLog, METRICS};

pub struct Node {
    pub cache: Arc<Cache>,
    pub origins: Arc<Origins>,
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
    changing: tokio::sync::Mutex<()>,
}

impl Node {
    /// An error is one line for the operator.
    pub fn open(source: Source, config: Config) -> Result<Arc<Self>, String> {
        let fixed = config.fixed.clone();
        let Fixed { data_dir, memory_size, disk_size, scrub_interval, .. } = fixed.clone();
        let access_log = AccessLog::open(&config.access_log)?;
        let store = Store::open(&store::Settings { data_dir, memory_size, disk_size, scrub_interval })?;
        let origins = Origins::new();
        Ok(Arc::new(Self {
            cache: Cache::new(store),
            snapshot: ArcSwap::from_pointee(Snapshot::new(Arc::new(config), &origins, access_log)),
            origins,
            fixed,
            name: format!("backsource-{:016x}", digest::random()),
            started: Instant::now(),
            draining: AtomicBool::new(false),
            connections: AtomicUsize::new(0),
            source,
            changing: tokio::sync::Mutex::new(()),
        }))
    }

    /// Reads the configuration again, and opens the access log anew. Returns the warnings, or the errors
    /// that left everything as it was; both are logged too.
    pub async fn reload(self: &Arc<Self>) -> Result<Vec<String>, Vec<String>> {
        let (_one_at_a_time, node) = (self.changing.lock().await, self.clone());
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
        self.snapshot.store(Arc::new(snapshot));
        METRICS.good_reloads.increment(1);
        tracing::info!("reloaded the configuration");
        Ok(warnings)
    }

    fn load(&self) -> Result<(Snapshot, Vec<String>), Vec<String>> {
        let lines = |problems: Vec<_>| {
            problems.iter().map(|problem| self.source.describe(problem)).collect::<Vec<_>>()
        };
        let (config, warnings) = self.source.load().map_err(lines)?;
        let mut warnings = lines(warnings);
        let unapplied = self.fixed.differences(&config.fixed);
        warnings
            .extend(unapplied.iter().map(|key| format!("warning: {key} has changed, which takes a restart")));
        let access_log =
            AccessLog::open(&config.access_log).map_err(|error| vec![format!("error: {error}")])?;
        Ok((Snapshot::new(Arc::new(config), &self.origins, access_log), warnings))
    }
}
