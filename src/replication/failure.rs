//! Why a queued change was not carried out.

use crate::cache;
use crate::origin::is_outage;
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
        match self {
            Self::Remote(RemoteError::Fault(fault)) => fault.is_origins(),
            Self::Remote(RemoteError::Refused(status, code)) => {
                is_outage(*status)
                    || matches!(
                        code.as_str(),
                        "NoSuchBucket" | "InvalidAccessKeyId" | "SignatureDoesNotMatch"
                    )
            }
            _ => false,
        }
    }
}
