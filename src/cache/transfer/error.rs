//! Why a transfer did not bring all of its bytes.

use crate::cache::Error;

#[derive(Clone, Debug)]
pub enum TransferError {
    /// The origins have another version now.
    VersionGone,
    /// What has arrived is not what the origin said it would be.
    Corrupt,
    Other(Error),
}

impl TransferError {
    pub fn broken(detail: impl Into<String>) -> Self {
        Self::Other(Error::bad_answer(detail))
    }

    pub fn abandoned() -> Self {
        Self::broken("the fetch was abandoned")
    }
}
