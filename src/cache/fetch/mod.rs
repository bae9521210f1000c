//! Asking the source: one fetch for all of a key's clients, and what is made of its answer.

pub mod lock;
pub mod miss;
mod task;
