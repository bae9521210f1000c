//! Moving one version's bytes from its origins to the clients and into the store.

pub mod buffer;
pub mod download;
pub mod table;
pub mod task;
