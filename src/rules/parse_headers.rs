//! Parses a rule's `mirrorHttpHeader` settings.

use http::header::{self, HeaderName, HeaderValue};
use http::uri::Authority;

use super::RuleContext;
use super::headers::{HeaderPolicy, SetValue, never_forwarded_reason};
use crate::freshness::CacheMode;
use crate::http_util::{conditional, fields};
use crate::parsing::JsonNode;

pub fn parse(
    node: &JsonNode,
    origin: &JsonNode,
    mode: CacheMode,
    context: &RuleContext,
) -> HeaderPolicy {
    let pass = node.get("pass");
    let pass_all = node.get("passAll").is_true();
    if pass_all && !pass.items().is_empty() {
        pass.expected("an empty list, since passAll is true");
    }
    for item in pass.items().iter().filter(|_| mode == CacheMode::Mirror) {
        if let Some((decision, name)) =
            name(item).and_then(|name| Some((never_forwarded_reason(&name)?, name)))
        {
            item.warn(format!("{name} is not forwarded: {}", decision.reason()));
        }
    }
    HeaderPolicy {
        mode,
        pass_all,
        pass: names(&pass),
        remove: names(&node.get("remove")),
        set: set(&node.get("set"), context),
        gzip: origin.get("gzip").is_true() && mode == CacheMode::Mirror,
        cors: origin.get("cors").is_true() && mode == CacheMode::Mirror,
    }
}

pub fn names(list: &JsonNode) -> Vec<HeaderName> {
    list.items().iter().filter_map(name).collect()
}

fn name(node: &JsonNode) -> Option<HeaderName> {
    node.text()?.parse().ok()
}

fn set(list: &JsonNode, context: &RuleContext) -> Vec<(HeaderName, SetValue)> {
    let mut set = Vec::new();
    for item in list.items() {
        let key = item.get("key");
        let value = item.get("value");
        let (Some(parsed), Some(name)) = (set_value(&value, context), name(&key)) else {
            continue;
        };
        let is_host = matches!(&parsed, SetValue::Plain(host) if Authority::try_from(host.as_bytes()).is_ok());
        if fields::is_hop_by_hop(&name) || name == header::CONTENT_LENGTH {
            key.expected("a header that is neither framing nor hop-by-hop");
        } else if name == header::HOST && !is_host {
            value.expected("a host, and optionally a port");
        } else if conditional::RANGE_AND_CONDITIONS.contains(&name) {
            key.warn(format!(
                "{name} is not sent: range and conditional headers belong to the cache"
            ));
        } else if set.iter().any(|(other, _)| *other == name) {
            key.expected("a name that no other entry of set has, whatever the case");
        } else {
            set.push((name, parsed));
        }
    }
    set
}

fn set_value(value: &JsonNode, context: &RuleContext) -> Option<SetValue> {
    if value.raw().is_some_and(|value| value.is_object()) {
        if context.is_from_api() {
            value.error("names a secret, which is accepted from the config file only");
            return None;
        }
        return (context.read_secret)(value).map(SetValue::Secret);
    }
    let text = value.text().unwrap_or_default();
    let parsed = HeaderValue::from_str(text.trim_matches(' '))
        .ok()
        .filter(|_| !text.contains(char::is_control));
    if parsed.is_none() {
        value.expected("a value without control characters");
    }
    parsed.map(SetValue::Plain)
}
