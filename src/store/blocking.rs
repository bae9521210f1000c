//! Keeping file work off the workers. Reads and writes have a pool each, and name lookups a third,
//! so that none of them waits because another hangs.

use std::io;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::telemetry::{METRICS, Throttle};

/// If no write at all ends for this long, the disk is taken to hang.
const STALL: Duration = Duration::from_secs(3);
/// The longest that one write holds up its clients while others go on.
const LONGEST_WRITE: Duration = Duration::from_secs(20);

static READS: LazyLock<Runtime> = LazyLock::new(|| pool("disk-read", 64));
static WRITES: LazyLock<Runtime> = LazyLock::new(|| pool("disk-write", 16));
static WRITES_ENDED: AtomicU64 = AtomicU64::new(0);
/// Writes that were given up on, and have still not ended.
static OVERDUE: AtomicU32 = AtomicU32::new(0);

/// A runtime of which only the blocking threads are used.
fn pool(name: &str, threads: usize) -> Runtime {
    let mut builder = Builder::new_current_thread();
    builder.max_blocking_threads(threads).thread_name(name);
    builder
        .build()
        .expect("a runtime without drivers opens nothing")
}

pub fn spawn_read<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    READS.spawn_blocking(work)
}

/// Runs work that reads the disk or grows with the cache.
pub async fn off_worker<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    spawn_read(work).await?
}

fn spawn_write<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    WRITES.spawn_blocking(|| {
        let result = work();
        WRITES_ENDED.fetch_add(1, Relaxed);
        result
    })
}

/// For an upload, which is nothing without the disk.
pub async fn write_patiently<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    spawn_write(work).await?
}

/// For a copy, whose clients are better served without a disk that hangs.
pub async fn write_promptly<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    if OVERDUE.load(Relaxed) > 0 {
        return Err(io::ErrorKind::TimedOut.into());
    }
    let started = Instant::now();
    let mut write = spawn_write(work);
    loop {
        let ended = WRITES_ENDED.load(Relaxed);
        if let Ok(result) = timeout(STALL, &mut write).await {
            return result?;
        }
        if WRITES_ENDED.load(Relaxed) == ended || started.elapsed() > LONGEST_WRITE {
            give_up(write);
            return Err(io::ErrorKind::TimedOut.into());
        }
    }
}

fn give_up<T: Send + 'static>(write: JoinHandle<T>) {
    static COMPLAINTS: Throttle = Throttle::new();
    METRICS.disk_errors.increment(1);
    if COMPLAINTS.allows() {
        tracing::warn!("writes to the data directory hang, so large objects pass through unkept");
    }
    OVERDUE.fetch_add(1, Relaxed);
    tokio::spawn(async move {
        let _ = write.await;
        OVERDUE.fetch_sub(1, Relaxed);
    });
}
