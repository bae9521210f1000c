//! Making a client's response of an object that is held or arriving.

mod body;
pub mod from_store;
pub mod portion;
