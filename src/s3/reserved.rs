//! The folder in a backing bucket where the nodes keep their documents. Whoever can write there
//! makes their rules, so it crosses no path to or from a store.

pub const FOLDER: &str = ".backsource/";

/// A store, or a proxy before it, may drop empty and `.` segments.
pub fn is_reserved(mut key: &[u8]) -> bool {
    while let Some(rest) = key.strip_prefix(b"/").or(key.strip_prefix(b"./")) {
        key = rest;
    }
    key.starts_with(FOLDER.as_bytes())
}
