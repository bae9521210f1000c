//! How a fetch turned out, as its waiters learn it once the origin's head is in.

use http::HeaderMap;

use crate::cache::Error;
use crate::cache::transfer::Incoming;
use crate::freshness::vary;
use crate::store::Held;

pub enum FetchResult {
    /// Another fetch had just brought it.
    AlreadyHeld,
    /// The origin confirmed the held copy.
    Revalidated {
        held: Held,
        sharing: Sharing,
    },
    /// A body follows, in the fetch's buffer.
    Incoming {
        object: Box<Incoming>,
        sharing: Sharing,
        stored: bool,
    },
    Failed {
        error: Error,
        remembered: bool,
    },
    /// The origin said 416, perhaps with the object's length.
    Unsatisfiable {
        length: Option<u64>,
    },
    /// A partial answer that does not say which part it is.
    UnusablePart,
}

/// Who, beside the client that caused a fetch, may have its answer.
pub struct Sharing {
    /// Those who agree on these `Vary` names; `None` for nobody.
    pub vary: Option<String>,
    /// Even if it is stale on arrival.
    pub when_stale: bool,
    /// See [`Judgement::first_hand`](crate::source::Judgement::first_hand).
    pub first_hand: Option<HeaderMap>,
}

impl FetchResult {
    pub fn failed(error: Error) -> Self {
        Self::Failed {
            error,
            remembered: false,
        }
    }
}

impl Sharing {
    /// Both are the headers as the origin would get them.
    pub fn includes(&self, leader: &HeaderMap, follower: &HeaderMap) -> bool {
        match self.vary.as_deref() {
            None => false,
            Some("") => true,
            Some(names) => vary::selector(names, leader) == vary::selector(names, follower),
        }
    }
}
