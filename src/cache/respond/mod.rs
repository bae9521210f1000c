//! Making a client's response of an object that is held or arriving.

mod body;
mod from_origin;
mod from_store;
mod piece;
mod portion;

pub use from_store::serve_inline;
pub use portion::{Portion, add_age, age};
