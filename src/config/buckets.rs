//! The buckets of a config file.

use std::collections::{BTreeMap, HashMap};

use super::{BucketConfig, DEFAULT_BUCKET, shape};
use crate::document::Node;
use crate::rules;

pub fn parse(root: &Node, context: &rules::Context) -> BTreeMap<String, BucketConfig> {
    let named = root.get("buckets");
    let mut top_level = shape::BUCKET.iter().map(|field| root.get(field.name)).filter(Node::is_present);
    if !named.is_present() {
        if top_level.next().is_none() && root.raw().is_some_and(|value| value.is_object()) {
            root.error("expected \"rules\" or \"buckets\"");
        }
        let mut bucket = bucket(root, context);
        bucket.hosts.push("*".into());
        return [(DEFAULT_BUCKET.into(), bucket)].into();
    }
    top_level.for_each(|key| key.error("stands beside \"buckets\"; move it into a bucket"));
    let (mut buckets, mut owners) = (BTreeMap::new(), HashMap::new());
    for (name, node) in named.entries() {
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if name.len() > 63
            || !name.bytes().all(plain)
            || !name.starts_with(|c: char| c.is_ascii_alphanumeric())
        {
            node.error(
                "expected a bucket name: 1 to 63 of A-Z a-z 0-9 . _ -, beginning with a letter or a digit",
            );
        }
        let bucket = bucket(&node, context);
        for host in &bucket.hosts {
            if let Some(other) = owners.insert(host.clone(), name).filter(|other| *other != name) {
                node.get("hosts")
                    .error(format!("has {host:?}; expected hosts of its own, but {other:?} has that one"));
            }
        }
        buckets.insert(name.to_owned(), bucket);
    }
    buckets
}

fn bucket(node: &Node, context: &rules::Context) -> BucketConfig {
    let host_or_any = |item: &Node| item.text().filter(|text| text == "*").or_else(|| host(item));
    BucketConfig {
        hosts: node.get("hosts").items().iter().filter_map(host_or_any).collect(),
        public_read: node.get("publicRead").is_true(),
        rules: rules::parse(&node.get("rules"), context),
    }
}

pub fn host(node: &Node) -> Option<String> {
    let text = node.text()?.trim().trim_end_matches('.').to_ascii_lowercase();
    if text.contains(['*', '@']) || text.parse::<http::uri::Authority>().is_err() {
        node.expected("a host name, such as \"cdn.example.com\"");
    }
    Some(text)
}
