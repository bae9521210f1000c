//! One single-threaded runtime for each worker. A connection stays on the worker that it was given
//! to, so a request is never handed between threads.

use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, Handle, Runtime};

pub struct Workers(Vec<Worker>);

/// Each of a worker's connections holds a clone, so the count of clones is its load.
pub type Worker = Arc<Handle>;

impl Workers {
    /// The first worker's runtime is returned, for the calling thread to run.
    pub fn start(count: usize) -> io::Result<(Runtime, Self)> {
        let build = || {
            Builder::new_current_thread()
                .enable_all()
                .max_blocking_threads(32)
                .thread_name("lookup")
                .build()
        };
        let first = build()?;
        let mut workers = vec![Arc::new(first.handle().clone())];
        for number in 1..count {
            let runtime = build()?;
            workers.push(Arc::new(runtime.handle().clone()));
            let thread = std::thread::Builder::new().name(format!("worker-{number}"));
            thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        }
        Ok((first, Self(workers)))
    }

    pub fn least_loaded(&self) -> Worker {
        self.0
            .iter()
            .min_by_key(|worker| Arc::strong_count(worker))
            .unwrap_or(&self.0[0])
            .clone()
    }
}
