//! Asking origins: connections, health, redirects and failover.

mod dial;
mod endpoint;
mod failover;
mod fault;
mod health;
mod pool;
mod redirect;
mod registry;
mod reply;

pub use endpoint::Endpoint;
pub use failover::{Upstream, is_outage};
pub use fault::{Fault, FaultKind};
use http::{HeaderMap, Method};
pub use registry::Origins;
pub use reply::{Reply, ReplyBody};

/// A request, for whichever origin.
#[derive(Clone)]
pub struct Outgoing {
    pub method: Method,
    /// The path and query, to follow the origin's base path.
    pub target: String,
    pub headers: HeaderMap,
}
