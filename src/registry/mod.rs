//! Mirroring registries of images, models and packages through the one cache.
//!
//! A file in `protocols/` says what each of its paths names: a [`Resource`](resource::Resource).
//! `mirror.rs` reads that through the cache, for which `source.rs` fetches it, and `visit.rs` makes
//! a client's response of it.

mod digest;
mod dispatch;
mod held;
mod index;
mod mirror;
mod path;
mod places;
mod pointer;
mod protocol;
mod protocols;
mod refusal;
mod resource;
mod rewritten;
mod setup;
mod source;
mod state;
mod token;
mod visit;

pub use dispatch::{Located, Request, locate, locate_proxied, snippets, spell};
pub use refusal::Refusal;
pub use state::{Registry, Surroundings};

#[cfg(any(test, feature = "internals"))]
pub mod fuzz;
