//! The result that a fetch gives its waiting clients once the origin's response headers arrive.

use http::HeaderMap;

use crate::cache::Error;
use crate::cache::transfer::Incoming;
use crate::freshness::vary;
use crate::store::CachedEntry;

/// The outcome of a fetch, available before the body has been transferred.
pub enum FetchResult {
    /// No request was sent, because a fresh entry was stored after the client's lookup.
    AlreadyCached,
    /// The origin confirmed that the cached copy is still current.
    Revalidated {
        cached: CachedEntry,
        sharing: FollowerPolicy,
    },
    /// The origin sent a response, whose body arrives through the fetch's shared buffer.
    Incoming {
        object: Box<Incoming>,
        sharing: FollowerPolicy,
        stored: bool,
    },
    Failed {
        error: Error,
        remembered: bool,
    },
    /// The origin returned 416, with the object's length if it was stated, and these CORS headers.
    Unsatisfiable {
        length: Option<u64>,
        cors: Box<HeaderMap>,
    },
    /// The origin returned a 206 whose `Content-Range` is missing or invalid.
    UnusablePart,
}

/// The rules for which followers (clients that joined a fetch) may receive the response that the
/// leader (the client that started it) requested.
pub struct FollowerPolicy {
    /// The `Vary` header names on which a joining client must match the one that started the fetch.
    /// `None` means that the response cannot be shared.
    pub vary: Option<String>,
    /// Whether clients that joined the fetch may receive the response even if it is already stale
    /// on arrival.
    pub when_stale: bool,
    /// Headers only for the client that started the fetch, such as `Set-Cookie`. If set, no `Age`
    /// is added to its response.
    pub leader_headers: Option<HeaderMap>,
}

impl FetchResult {
    pub fn failed(error: Error) -> Self {
        Self::Failed {
            error,
            remembered: false,
        }
    }
}

impl FollowerPolicy {
    /// Returns whether a client that joined a fetch may receive the response of the client that
    /// started it, given the headers that each would send to the origin.
    pub fn includes(&self, leader: &HeaderMap, follower: &HeaderMap) -> bool {
        match self.vary.as_deref() {
            None => false,
            Some("") => true,
            Some(names) => vary::selector(names, leader) == vary::selector(names, follower),
        }
    }
}
