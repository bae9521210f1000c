//! Why a read has no object to give.

use http::{HeaderMap, StatusCode};

use crate::origin::{Fault, is_outage};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// It is not held, and no rule would fetch it.
    #[error("there is no such key")]
    NotFound,
    #[error("it has a . or .. segment")]
    DotSegment,
    /// No origin answered.
    #[error("no origin answered: {0}")]
    Origin(Fault),
    /// The origin's own refusal, with the headers of it that concern the client.
    #[error("the origin answered {0}")]
    Status(StatusCode, Box<HeaderMap>),
    #[error("a precondition does not hold")]
    PreconditionFailed,
    /// With the object's length, where it is known.
    #[error("no range lies within it")]
    Unsatisfiable(Option<u64>),
    /// With the limit.
    #[error("more than {0} ranges")]
    TooManyRanges(usize),
    /// An upload's bytes are damaged on disk.
    #[error("it is damaged on disk")]
    Damaged,
    /// The client said `only-if-cached`.
    #[error("no fresh copy is held")]
    NotCached,
}

impl Error {
    /// Whether a stale copy is better than this.
    pub fn is_outage(&self) -> bool {
        match self {
            Self::Origin(_) => true,
            Self::Status(status, _) => is_outage(*status),
            _ => false,
        }
    }
}
