//! Why a read has no object to give.

use http::{HeaderMap, StatusCode};

use crate::origin::{Fault, is_outage};

#[derive(Clone, Debug)]
pub enum Error {
    /// It is not held, and no rule would fetch it.
    NotFound,
    DotSegment,
    /// No origin answered.
    Origin(Fault),
    /// The origin's own refusal, with the headers of it that concern the client.
    Status(StatusCode, Box<HeaderMap>),
    PreconditionFailed,
    /// With the object's length, where it is known.
    Unsatisfiable(Option<u64>),
    /// With the limit.
    TooManyRanges(usize),
    /// An upload's bytes are damaged on disk.
    Damaged,
    /// The client said `only-if-cached`.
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
