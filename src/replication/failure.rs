//! Why a queued change was not carried out.

use crate::cache;
use crate::s3::RemoteError;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Remote(#[from] RemoteError),
    #[error("the object cannot be read: {0}")]
    Read(cache::Error),
    #[error("the object cannot be read: {0}")]
    Io(#[from] std::io::Error),
    #[error("the object changed meanwhile")]
    Changed,
    #[error("the cache has no room to pass the object through")]
    NoRoom,
    #[error("no URL can name this key")]
    UnusableKey,
}

impl Failure {
    /// Whether other keys would fail as well.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Remote(error) if error.is_outage())
    }

    /// Whether the store will never take this object.
    pub fn is_for_good(&self) -> bool {
        matches!(self, Self::Remote(RemoteError::Refused(refusal)) if refusal.is_of_the_name() || refusal.code == "MetadataTooLarge")
    }
}
