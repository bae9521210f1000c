//! Moves one version of an object from its origins to the clients and into the store.
//!
//! A [`Transfer`] is a task. It reads a [`Download`], writes to the store, and publishes the bytes
//! in a [`SharedBuffer`], where each client reads through a [`Cursor`]. Large bodies are stored by
//! the engine in `fill/`, on one connection or several.

mod buffer;
mod chunks;
mod download;
mod error;
mod fill;
mod incoming;
mod read_ahead;
mod resume;
mod table;
mod task;
mod verify;
mod version;

pub use buffer::{Cursor, CursorRead, SharedBuffer, WaitPolicy};
pub use download::Download;
pub use error::TransferError;
pub use fill::Demand;
pub use incoming::{CachedBlocks, Incoming};
pub use read_ahead::ReadAhead;
pub use resume::ResponseStage;
pub use table::{Joined, TransferProgress, TransferTable};
pub use task::{Destination, Transfer, TransferOptions};
pub use version::{RedirectTarget, Version};
