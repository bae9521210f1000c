//! The flags that override a config file.

use std::net::SocketAddr;
use std::path::PathBuf;

#[derive(Default)]
pub struct Overrides {
    pub listen: Option<SocketAddr>,
    pub admin_listen: Option<SocketAddr>,
    pub data_dir: Option<PathBuf>,
    pub memory_size: Option<u64>,
    pub disk_size: Option<u64>,
}
