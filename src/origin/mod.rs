//! Asking origins: connections, health, redirects and failover.

mod backing;
mod connection;
mod dial;
mod endpoint;
mod endpoints;
mod fault;
mod health;
mod idle;
mod pool;
mod redirect;
mod remote;
mod response;
mod sign;
mod upstream;

pub use backing::{Backing, Lookup};
pub use endpoint::Endpoint;
pub use endpoints::Endpoints;
pub use fault::{Fault, FaultKind};
use http::{HeaderMap, Method};
pub use remote::{RemoteBucket, RemoteError};
pub use response::{OriginBody, OriginResponse};
pub use upstream::{Upstream, is_outage};

/// A request, for whichever origin.
#[derive(Clone)]
pub struct OriginRequest {
    pub method: Method,
    /// The path and query, to follow the origin's base path.
    pub target: String,
    pub headers: HeaderMap,
    /// If a backing bucket is to be asked first.
    pub lookup: Option<Lookup>,
}
