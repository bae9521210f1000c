//! Builds a client's response from an object that is cached or still arriving.

mod body;
mod chunk_allowance;
mod from_origin;
mod from_store;
mod missing;
mod portion;

pub use from_store::serve_inline;
pub use portion::{Portion, add_age, age};
