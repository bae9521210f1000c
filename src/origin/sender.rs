//! How a source puts its credentials on the requests to its origins.

use futures_util::future::BoxFuture;

use super::{Endpoint, Fault, OriginRequest, OriginResponse};

/// Sends a request to one origin in its own way, such as signed. Failover and health stay with the
/// caller.
pub trait Sender: Send + Sync {
    fn send<'a>(
        &'a self,
        endpoint: &'a Endpoint,
        request: &'a OriginRequest,
    ) -> BoxFuture<'a, Result<OriginResponse, Fault>>;
}
