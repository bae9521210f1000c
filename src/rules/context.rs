//! What the rest of the configuration means for rules.

use std::collections::BTreeMap;

use super::OriginUrl;
use crate::document::Node;

/// An endpoint, and whether it uses path style.
type Store = (OriginUrl, bool);

pub struct Context<'a> {
    pub max_rules: usize,
    pub nested_prefixes: bool,
    pub vpc_endpoints: &'a BTreeMap<String, String>,
    /// The document came through the API, which is not trusted with the machine's files or with
    /// credentials' routes.
    pub from_api: bool,
    /// An agency's store, or why it cannot be used.
    pub locate_agency: &'a dyn Fn(&str) -> Result<Store, String>,
    /// Reads the certificates that a `caFile` names, and reports what is wrong with it.
    pub read_certificates: &'a dyn Fn(&Node) -> Vec<Vec<u8>>,
}

impl Context<'static> {
    /// With no agency, file or endpoint to name.
    pub fn bare() -> Self {
        static NONE: BTreeMap<String, String> = BTreeMap::new();
        Self {
            max_rules: usize::MAX,
            nested_prefixes: false,
            vpc_endpoints: &NONE,
            from_api: false,
            locate_agency: &|name| Err(format!("there is no agency {name:?}")),
            read_certificates: &|_| Vec::new(),
        }
    }
}
