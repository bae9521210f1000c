//! Parses and validates the `registries` section of a bucket's config.

use std::sync::Arc;

use super::entry::{RegistryEntry, UpstreamLogin};
use super::info::Mount;
use super::protocols;
use crate::origin::shape::ORIGIN;
use crate::origin::{OriginUrl, RetryCondition, UpstreamConfig};
use crate::parsing::Shape::{self, Choice, Duration, Map, Object, OneOrList, Secret};
use crate::parsing::{Field, JsonNode};
use crate::rules::shape::URL;
use crate::rules::{self, RuleContext};

/// The declaration of a bucket's `registries` setting, which drives its validation, schema and
/// docs.
pub const REGISTRIES: Field = Field::new(
    "registries",
    Map(&REGISTRY),
    "[Registries](registries.md) to mirror, by name.",
);

const REGISTRY: Shape = Object(&[
    Field::new(
        "protocol",
        Choice(&protocols::NAMES),
        "The kind of registry. You can leave it out if the entry's name is a protocol.",
    ),
    Field::new(
        "url",
        OneOrList(&URL, 1, 5),
        "The registry's URL, or the URLs of several masters that take turns.",
    )
    .required(),
    Field::new(
        "slave",
        OneOrList(&URL, 0, 5),
        "The URLs to try when the masters fail. By default there are none.",
    ),
    Field::new(
        "username",
        Secret,
        "The username with which the node logs in to the registry. It needs a `password`.",
    ),
    Field::new("password", Secret, "The password for `username`."),
    Field::new(
        "token",
        Secret,
        "A token that the node sends instead of a username and password.",
    ),
    Field::new(
        "indexTtl",
        Duration,
        "How long an index or a 404 is cached before it is revalidated.",
    )
    .or("1m"),
    Field::new(
        "origin",
        ORIGIN,
        "The settings for connections to the registry. They are the same as in [a rule](rules.md).",
    ),
]);

/// Parses every entry of a bucket's `registries` setting. Errors are added to the report of the
/// config file, and an entry that cannot be built is left out.
pub fn parse_registries(map: &JsonNode, context: &RuleContext) -> Vec<Arc<RegistryEntry>> {
    let mut entries: Vec<Arc<RegistryEntry>> = Vec::new();
    for (key, node) in map.entries() {
        let Some(entry) = entry(key, &node, context) else {
            continue;
        };
        let clashes = |other: &Arc<RegistryEntry>| {
            other.name == entry.name
                || (other.protocol.name != entry.protocol.name
                    && other.claimed_prefix() == entry.claimed_prefix())
        };
        if let Some(other) = entries.iter().find(|other| clashes(other)) {
            node.error(format!(
                "is served at the same path as {:?}; expected a unique name",
                other.name
            ));
        }
        entries.push(entry.into());
    }
    entries
}

fn entry(key: &str, node: &JsonNode, context: &RuleContext) -> Option<RegistryEntry> {
    let stated = node.get("protocol");
    let protocol = match stated.text() {
        Some(name) => protocols::named(&name),
        None if stated.is_present() => None,
        None => protocols::named(key).or_else(|| {
            stated.error(format!(
                "is missing, and {key:?} is no protocol; expected one of {}",
                protocols::NAMES.join(", ")
            ));
            None
        }),
    };
    let urls = |name| {
        node.get(name)
            .items()
            .iter()
            .filter_map(OriginUrl::read)
            .collect::<Vec<OriginUrl>>()
    };
    let masters = urls("url");
    let slaves = urls("slave");
    let login = login(node, context);
    let protocol = protocol?;
    let name = match protocol.mount {
        Mount::Shared { .. } if key == protocol.name => masters.first()?.host().to_owned(),
        _ => key.to_owned(),
    };
    if !rules::is_bucket_name(&name) {
        node.error(format!("is named {name:?}; expected 1 to 63 of A-Z a-z 0-9 . _ -, beginning with a letter or a digit"));
    }
    let origin = node.get("origin");
    for setting in ["gzip", "errorPages", "cors"].map(|name| origin.get(name)) {
        if setting.is_present() {
            setting.warn("has no effect in a registry, whose protocol decides that");
        }
    }
    let root = protocol.mount.root();
    let prefix = format!("{root}{name}/");
    let mut retry_on = vec![RetryCondition::ServerError, RetryCondition::Status(429)];
    retry_on.extend(
        protocol
            .retry_statuses
            .iter()
            .copied()
            .map(RetryCondition::Status),
    );
    let mut upstream = UpstreamConfig::read(
        &origin,
        masters,
        slaves,
        (context.read_certificates)(&origin.get("caFile")),
    );
    upstream.retry_on = retry_on;
    upstream.redirects.follow = true;
    Some(RegistryEntry {
        name,
        protocol,
        prefix,
        upstream: upstream.into(),
        index_ttl: node.get("indexTtl").duration().unwrap_or_default(),
        login,
    })
}

fn login(node: &JsonNode, context: &RuleContext) -> Option<UpstreamLogin> {
    let [username, password, token] = ["username", "password", "token"].map(|name| node.get(name));
    match (
        username.is_present(),
        password.is_present(),
        token.is_present(),
    ) {
        (false, false, false) => {}
        (false, false, true) => return (context.read_secret)(&token).map(UpstreamLogin::Token),
        (true, true, false) => {
            let (username, password) =
                (context.read_secret)(&username).zip((context.read_secret)(&password))?;
            return Some(UpstreamLogin::Password { username, password });
        }
        (.., true) => {
            token.error("cannot be used together with a username or a password; remove one of them")
        }
        (true, ..) => password.error("is missing, though there is a username"),
        (false, ..) => username.error("is missing, though there is a password"),
    }
    None
}
