//! What every request is served from, who sent it, and where it is counted.

use std::net::IpAddr;
use std::sync::Arc;

use crate::bucket::Node;
use crate::replication::Replicator;
use crate::telemetry::{Meter, Outcome};

/// What both ports serve from.
#[derive(Clone)]
pub struct Service {
    pub node: Arc<Node>,
    pub replicator: Arc<Replicator>,
}

/// The other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: IpAddr,
    pub tls: bool,
}

/// Where a request is counted.
pub struct Tally {
    pub meter: &'static Meter,
    pub outcome: Outcome,
}
