//! Public origins that serve files.

use std::sync::Arc;

use super::Source;
use crate::origin::{Endpoints, Upstream};
use crate::rules::Rule;

pub struct Mirror(Arc<Upstream>);

impl Mirror {
    pub fn new(rule: Arc<Rule>, endpoints: &Arc<Endpoints>) -> Self {
        Self(Upstream::new(endpoints, rule, None))
    }
}

impl Source for Mirror {
    fn upstream(&self) -> &Arc<Upstream> {
        &self.0
    }
}
