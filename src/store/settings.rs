//! What the store is opened with.

use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub data_dir: PathBuf,
    pub memory_size: u64,
    pub disk_size: u64,
    pub scrub_interval: Duration,
}
