//! The buckets as they are configured right now, and the node that holds them.

mod explain;
mod node;
mod snapshot;

use std::sync::Arc;

pub use explain::explain;
pub use node::Node;
pub use snapshot::{Snapshot, without_port};

use crate::config::BucketConfig;
use crate::origin::{Origins, Upstream};
use crate::rules::{Rule, RuleSet};
use crate::telemetry::Meter;

pub struct Bucket {
    pub name: String,
    pub public_read: bool,
    rules: RuleSet,
    /// In the order of the rules.
    pub routes: Vec<Route>,
    /// For requests under no rule.
    pub meter: &'static Meter,
}

/// A rule, ready for requests.
pub struct Route {
    pub upstream: Arc<Upstream>,
    pub meter: &'static Meter,
}

impl Bucket {
    fn new(name: &str, config: &BucketConfig, origins: &Arc<Origins>) -> Self {
        let route = |rule: &Arc<Rule>| Route {
            upstream: Upstream::new(origins, rule.clone()),
            meter: Meter::of(name, &rule.id),
        };
        Self {
            name: name.into(),
            public_read: config.public_read,
            rules: config.rules.clone(),
            routes: config.rules.rules().iter().map(route).collect(),
            meter: Meter::of(name, ""),
        }
    }

    pub fn route(&self, key: &[u8]) -> Option<&Route> {
        self.routes.get(self.rules.position(key)?)
    }
}
