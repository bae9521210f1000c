//! A client for buckets at S3 and OBS stores.

mod action;
mod bucket;
mod call;
mod error;
mod payload;
mod quirks;
mod reserved;
mod sign;

pub use bucket::RemoteBucket;
pub use call::RemoteError;
pub use reserved::{FOLDER, is_reserved};
pub use sign::AgencySigner;
