//! Asking the source: one fetch for all of a key's clients, and what is made of its answer.

mod classify;
mod decide;
mod describe;
mod lock;
mod miss;
mod result;
mod task;

pub use lock::CacheLock;
pub use miss::{Attempts, ClientMiss};
