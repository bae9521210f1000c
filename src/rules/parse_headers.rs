//! Reading `mirrorHttpHeader`.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::headers::{HeaderPolicy, barred};
use crate::document::Node;
use crate::freshness::Mode;
use crate::protocol::{conditional, fields};

pub fn parse(node: &Node, gzip: &Node, mode: Mode) -> HeaderPolicy {
    let pass = node.get("pass");
    let pass_all = node.get("passAll").is_true();
    if pass_all && !pass.items().is_empty() {
        pass.expected("an empty list, since passAll is true");
    }
    for item in pass.items().iter().filter(|_| mode == Mode::Mirror) {
        if let Some((fate, name)) = name(item).and_then(|name| Some((barred(&name)?, name))) {
            item.warn(format!("{name} is not forwarded: {}", fate.reason()));
        }
    }
    HeaderPolicy {
        mode,
        pass_all,
        pass: names(&pass),
        remove: names(&node.get("remove")),
        set: set(&node.get("set")),
        gzip: gzip.is_true() && mode == Mode::Mirror,
    }
}

pub fn names(list: &Node) -> Vec<HeaderName> {
    list.items().iter().filter_map(name).collect()
}

fn name(node: &Node) -> Option<HeaderName> {
    node.text()?.parse().ok()
}

fn set(list: &Node) -> HeaderMap {
    let mut set = HeaderMap::new();
    for item in list.items() {
        let key = item.get("key");
        let value = item.get("value");
        let text = value.text().unwrap_or_default();
        let parsed = HeaderValue::from_str(text.trim_matches(' '))
            .ok()
            .filter(|_| !text.contains(char::is_control));
        if parsed.is_none() {
            value.expected("a value without control characters");
        }
        let (Some(name), Some(parsed)) = (name(&key), parsed) else {
            continue;
        };
        if fields::is_hop_by_hop(&name) || name == header::CONTENT_LENGTH {
            key.expected("a header that is neither framing nor hop-by-hop");
        } else if name == header::HOST && text.trim().parse::<http::uri::Authority>().is_err() {
            value.expected("a host, and optionally a port");
        } else if conditional::NARROWING.contains(&name) {
            key.warn(format!(
                "{name} is not sent: range and conditional headers belong to the cache"
            ));
        } else if set.insert(name, parsed).is_some() {
            key.expected("a name that no other entry of set has, whatever the case");
        }
    }
    set
}
