//! The config file, as validated types.

mod buckets;
mod files;
mod parse;
#[cfg(test)]
mod reference;
pub mod shape;
mod source;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

pub use files::Secret;
pub use parse::parse_address;
pub use source::{Document, Overrides, Source};

use crate::rules::RuleSet;
use crate::telemetry::Destination;

/// The bucket that top-level keys describe.
pub const DEFAULT_BUCKET: &str = "default";

pub struct Config {
    pub fixed: Fixed,
    pub admin_token: Option<Secret>,
    pub access_log: Destination,
    pub limits: Limits,
    pub domain: Option<String>,
    pub buckets: BTreeMap<String, BucketConfig>,
}

/// What only a restart changes.
#[derive(Clone)]
pub struct Fixed {
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    pub workers: usize,
    pub data_dir: std::path::PathBuf,
    pub memory_size: u64,
    pub disk_size: u64,
    pub scrub_interval: Duration,
}

#[derive(Clone)]
pub struct Limits {
    pub max_rules: usize,
    pub nested_prefixes: bool,
    pub max_key_length: usize,
    pub max_head_size: usize,
    pub head_timeout: Duration,
    pub send_timeout: Duration,
    pub keep_alive_timeout: Duration,
    pub drain_timeout: Duration,
    pub max_ranges: usize,
    pub max_variants: usize,
    pub max_connections: Option<usize>,
}

pub struct BucketConfig {
    /// In lower case.
    pub hosts: Vec<String>,
    pub public_read: bool,
    pub rules: RuleSet,
}

impl Fixed {
    /// The keys whose values differ from `other`'s.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let keys = [
            ("listen", self.listen != other.listen),
            ("admin.listen", self.admin_listen != other.admin_listen),
            ("workers", self.workers != other.workers),
            ("dataDir", self.data_dir != other.data_dir),
            ("memorySize", self.memory_size != other.memory_size),
            ("diskSize", self.disk_size != other.disk_size),
            ("scrubInterval", self.scrub_interval != other.scrub_interval),
        ];
        keys.into_iter().filter_map(|(key, differs)| differs.then_some(key)).collect()
    }
}
