//! Access keys, which clients sign with, and agencies, which we sign with.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use crate::document::{Node, Secret};
use crate::rules::{self, OriginUrl};

/// Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Access {
    Read,
    Write,
    Admin,
}

pub struct AccessKey {
    pub secret: Secret,
    pub access: Access,
    /// `None` for all.
    pub buckets: Option<Vec<String>>,
}

/// An account at an S3 or OBS store.
pub struct Agency {
    pub endpoint: OriginUrl,
    pub region: String,
    pub obs_signature: bool,
    pub path_style: bool,
    pub key_id: Secret,
    pub secret: Secret,
    pub session_token: Option<Secret>,
    /// The buckets whose own keys may name it.
    pub buckets: Vec<String>,
}

impl AccessKey {
    pub fn covers(&self, bucket: &str) -> bool {
        self.buckets
            .as_ref()
            .is_none_or(|buckets| buckets.iter().any(|name| name == bucket))
    }
}

pub fn keys(list: &Node, folder: &Path) -> HashMap<String, AccessKey> {
    let mut keys = HashMap::new();
    for node in list.items() {
        let access = match node.get("access").text().as_deref() {
            Some("admin") => Access::Admin,
            Some("write") => Access::Write,
            _ => Access::Read,
        };
        let (Some(id), Some(secret)) = (
            node.get("id").text(),
            Secret::read(&node.get("secret"), folder),
        ) else {
            continue;
        };
        if id.contains(|c: char| !c.is_ascii_graphic() || c == ',') {
            node.get("id")
                .expected("printable ASCII without spaces or commas");
        }
        let buckets = Some(node.get("buckets"))
            .filter(Node::is_present)
            .map(|buckets| buckets.texts());
        if keys
            .insert(
                id,
                AccessKey {
                    secret,
                    access,
                    buckets,
                },
            )
            .is_some()
        {
            node.get("id").expected("an id of its own");
        }
    }
    keys
}

pub fn agencies(map: &Node, folder: &Path) -> BTreeMap<String, Arc<Agency>> {
    let agency = |(name, node): (&str, Node)| {
        let secret = |name| Secret::read(&node.get(name), folder);
        // A stand-in for what is wrong and reported, so that those who name the agency add no
        // errors of their own.
        let endpoint =
            rules::origin_url(&node.get("endpoint")).or(OriginUrl::parse("http://invalid").ok())?;
        let path_style = node.get("pathStyle").is_true();
        if !path_style && endpoint.host().parse::<std::net::IpAddr>().is_ok() {
            node.get("pathStyle")
                .expected("true, since the endpoint is an IP address");
        }
        let agency = Agency {
            region: node.get("region").text().unwrap_or_default(),
            obs_signature: node.get("signature").text().as_deref() == Some("obs"),
            key_id: secret("accessKeyId").unwrap_or_default(),
            secret: secret("secretAccessKey").unwrap_or_default(),
            session_token: secret("sessionToken"),
            buckets: node.get("buckets").texts(),
            endpoint,
            path_style,
        };
        Some((name.to_owned(), Arc::new(agency)))
    };
    map.entries().into_iter().filter_map(agency).collect()
}
