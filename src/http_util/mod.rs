//! HTTP building blocks: keys, headers, ranges, validators, digests and bodies. Nothing here does
//! I/O or reads the clock.

mod body;
pub mod body_range;
pub mod conditional;
mod content_digest;
pub mod cors;
pub mod digest;
mod extent;
pub mod fields;
pub mod key;
pub mod metadata;
pub mod query;
pub mod range;
pub mod sandbox;
pub mod synthetic_validators;
pub mod tags;
pub mod tls;
pub mod url;
mod write_time;

pub use body::Body;
pub use body_range::BodyRange;
pub use content_digest::Digest;
pub use extent::Extent;
pub use write_time::WriteTime;

/// A time in milliseconds since the Unix epoch, or a duration in milliseconds.
pub type Millis = u64;
