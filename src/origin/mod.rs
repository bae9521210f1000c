//! Asking origins: connections, health, redirects and failover.

mod backing;
mod dial;
mod endpoint;
mod failover;
mod fault;
mod health;
mod pool;
mod redirect;
mod registry;
mod remote;
mod reply;
mod sign;

pub use backing::{Backing, Lookup};
pub use endpoint::Endpoint;
pub use failover::{Upstream, is_outage};
pub use fault::{Fault, FaultKind};
use http::{HeaderMap, Method};
pub use registry::Origins;
pub use remote::{RemoteBucket, RemoteError};
pub use reply::{Reply, ReplyBody};

/// A request, for whichever origin.
#[derive(Clone)]
pub struct Outgoing {
    pub method: Method,
    /// The path and query, to follow the origin's base path.
    pub target: String,
    pub headers: HeaderMap,
    /// If a backing bucket is to be asked first.
    pub lookup: Option<Lookup>,
}
