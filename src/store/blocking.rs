//! Keeping file work off the workers.

use std::io;

/// Runs blocking file work on the pool meant for it.
pub async fn off_worker<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
