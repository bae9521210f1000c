//! Verifies the digest of a body while it is being stored.
//!
//! The bytes are read back from the blob, because several connections may have written them and
//! because they are what the clients receive. They are hashed on a blocking thread, so that hashing
//! overlaps with receiving and does not delay other requests.

use std::future::pending;
use std::io;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;

use crate::cache::transfer::download::Check;
use crate::store::{BLOCK, OpenBlob, spawn_read};

/// The largest number of bytes that are hashed in one step. Readers can advance after each step.
const MAX_STEP: u64 = 4 * BLOCK;

/// The running digest of a blob, from its first byte onwards.
pub struct BodyCheck {
    /// The digest so far. A step works on a copy, so that this stays valid if the step fails.
    check: Check,
    /// The step that is running. It returns the new digest and the time that it took.
    step: Option<JoinHandle<io::Result<(Check, Duration)>>>,
    /// The number of bytes that the steps have hashed, and the time that they took.
    work: (u64, Duration),
}

impl BodyCheck {
    pub fn new(check: Check) -> Self {
        Self {
            check,
            step: None,
            work: (0, Duration::ZERO),
        }
    }

    /// Returns the offset up to which the blob has been hashed.
    pub fn position(&self) -> u64 {
        self.check.position
    }

    /// Returns the speed of hashing in bytes per second, once it has been measured.
    pub fn rate(&self) -> Option<f64> {
        let (bytes, took) = self.work;
        (bytes >= BLOCK).then(|| bytes as f64 / took.as_secs_f64())
    }

    /// Hashes some more of the stored bytes before `end`. Never returns if there are none. No work
    /// is lost if the future is dropped.
    pub async fn advance(&mut self, open: &OpenBlob, end: u64) -> io::Result<()> {
        let start = self.position();
        if start >= end {
            return pending().await;
        }
        let running = self.step.get_or_insert_with(|| {
            let position = end.min(start + MAX_STEP);
            let (open, mut verifier) = (open.clone(), self.check.verifier.clone());
            spawn_read(move || {
                let began = Instant::now();
                open.scan(start..position, |bytes| verifier.hasher.update(bytes))?;
                Ok((Check { verifier, position }, began.elapsed()))
            })
        });
        let result = running.await;
        self.step = None;
        let (check, took) = result??;
        self.work.0 += check.position - start;
        self.work.1 += took;
        self.check = check;
        Ok(())
    }

    pub fn into_check(self) -> Check {
        self.check
    }
}
