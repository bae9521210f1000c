//! The disk tier. Requests read it from any thread; one writer thread changes its segments and its
//! index.

mod evict;
mod history;
mod index;
mod job;
mod layout;
mod ledger;
mod pinned;
mod policy;
mod purge;
mod recover;
mod renew;
mod scrub;
mod segments;
mod shared;
mod shrink;
mod update;
mod writer;

use std::io;
use std::sync::{Arc, mpsc};

pub use history::Missed;
pub use job::{Job, Payload};
pub use shared::Disk;

use self::writer::Writer;
use super::Settings;
use super::files::Files;
use super::tiers::Tiers;

/// Claims the data directory and starts the threads. An error is one line for the operator.
pub fn open(settings: &Settings, tiers: Arc<Tiers>, queue_limit: u64) -> Result<Arc<Disk>, String> {
    let dir = &settings.data_dir;
    let lock = layout::claim(dir)?;
    let start = || {
        let files = Files::new(dir)?;
        let found = files.list()?;
        let (jobs, inbox) = mpsc::channel();
        let disk = Disk::new(settings, lock, files, &found, tiers, jobs, queue_limit)?;
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        let writer = Writer::new(disk.clone(), inbox);
        thread("disk-writer").spawn(move || writer.run(found))?;
        let scrubbed = disk.clone();
        let bookmark = dir.join("SCRUB");
        let interval = settings.scrub_interval;
        thread("disk-scrub").spawn(move || scrub::run(&scrubbed, interval, &bookmark))?;
        Ok(disk)
    };
    start().map_err(|error: io::Error| {
        format!("cannot use the data directory {}: {error}", dir.display())
    })
}
