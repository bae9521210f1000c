//! The errors of a cache read.

use http::{HeaderMap, StatusCode};

use crate::origin::{Fault, FaultKind, is_outage};
use crate::source::Unfetchable;
use crate::store::{IoErrorClass, Unreadable};

/// The reason why the cache could not return the requested object.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The object is not cached, and no rule can fetch it.
    #[error("there is no such key")]
    NotFound,
    #[error("the key has a .. segment")]
    ParentSegment,
    /// No origin gave a usable response.
    #[error("no origin answered: {0}")]
    Origin(Fault),
    /// The origin returned this error status. The headers are the ones to relay to the client.
    #[error("the origin answered {0}")]
    Status(StatusCode, Box<HeaderMap>),
    #[error("the object is archived at its source, and must be restored there first")]
    Archived,
    /// A precondition of the request is false (412). Contains the object's CORS headers.
    #[error("a precondition failed")]
    PreconditionFailed(Box<HeaderMap>),
    /// No requested range overlaps the object (416). Contains the object's length, if known, and its
    /// CORS headers.
    #[error("no requested range overlaps the object")]
    Unsatisfiable(Option<u64>, Box<HeaderMap>),
    /// The object was uploaded by a client, so it cannot be fetched again, and is damaged on disk.
    #[error("the object is damaged on disk")]
    Damaged,
    /// The object is cached but temporarily unreadable, because of a disk error or a lack of
    /// resources.
    #[error("the node is out of file descriptors, or its disk is failing")]
    Unavailable,
    /// The client sent `only-if-cached`, and there is no fresh copy.
    #[error("no fresh copy is cached")]
    NotCached,
}

impl From<Unfetchable> for Error {
    fn from(why: Unfetchable) -> Self {
        match why {
            Unfetchable::ParentSegment => Self::ParentSegment,
            Unfetchable::NoSuchKey => Self::NotFound,
        }
    }
}

impl From<Unreadable> for Error {
    fn from(Unreadable(trouble): Unreadable) -> Self {
        match trouble {
            IoErrorClass::Damage => Self::Damaged,
            IoErrorClass::Exhausted | IoErrorClass::Failure => Self::Unavailable,
        }
    }
}

impl Error {
    /// Creates the error for an origin response that is invalid or unusable. It counts as an
    /// outage.
    pub fn bad_response(detail: impl Into<String>) -> Self {
        Self::Origin(Fault::new(FaultKind::Unreachable, detail))
    }

    /// Returns whether this error is an origin outage, during which a stale copy may be served.
    pub fn is_outage(&self) -> bool {
        match self {
            Self::Origin(_) => true,
            Self::Status(status, _) => is_outage(*status),
            _ => false,
        }
    }
}
