//! Asking the source: one fetch for all of a key's clients, and what is made of its answer.

mod classify;
mod decide;
mod describe;
mod hit_for_pass;
mod lock;
mod miss;
mod result;
mod task;

pub use hit_for_pass::HitForPass;
pub use lock::CacheLock;
pub use miss::{Attempts, ClientMiss};
