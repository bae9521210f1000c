//! The HTTP client for origins: connection pools, health tracking, redirects and failover.

mod address;
mod config;
mod connection;
mod dial;
mod endpoint;
mod endpoints;
mod failover;
mod fault;
mod give_way;
mod health;
mod idle;
mod monitor;
mod pace;
mod pool;
mod redirect;
mod request;
mod response;
mod sender;
pub mod shape;
mod socket;
mod trust;
mod upstream;
mod url;

pub use config::{
    ConnectionSettings, RedirectPolicy, RetryAfterPolicy, RetryCondition, UpstreamConfig,
};
pub use endpoint::Endpoint;
pub use endpoints::Endpoints;
pub use failover::is_outage;
pub use fault::{Fault, FaultKind, Rejection};
pub use give_way::{Expendable, Purpose, SiteLoad};
pub use pace::{Pace, PaceClock};
pub use request::{FollowRedirects, OriginOrder, OriginRequest, Priority};
pub use response::{OriginBody, OriginResponse, Redirects};
pub use sender::Sender;
pub use upstream::{Accept, NotAccepted, Upstream};
pub use url::OriginUrl;
