//! Tests registry cases that real clients do not exercise: incorrect upstream data, outages and
//! unauthorised callers.

mod images;
mod indexes;
mod isolation;
mod models;
mod operating;
mod packages;
mod provenance;
mod quirks;
mod repositories;
mod untrusted;

use crate::kit::*;

/// Returns a config with one registry, named `r`.
fn config(protocol: &str, origin: &Origin, extra: Value) -> Value {
    let entry = overlay(json!({"protocol": protocol, "url": origin.url()}), extra);
    json!({"publicRead": true, "registries": {"r": entry}})
}

fn registry(protocol: &str, extra: Value) -> (Origin, Proxy) {
    let origin = Origin::start();
    let node = Proxy::start(config(protocol, &origin, extra));
    (origin, node)
}

pub fn sha256(content: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, content);
    digest
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

fn corrupted(content: &[u8]) -> Vec<u8> {
    let mut copy = content.to_vec();
    copy[content.len() / 2] ^= 1;
    copy
}

fn as_json(value: Value) -> Reply {
    ok(value.to_string()).with("content-type: application/json")
}

/// `serve` has the origins send its argument for `target`.
#[track_caller]
fn assert_is_checked(node: &Proxy, target: &str, content: &[u8], serve: impl Fn(Vec<u8>)) {
    serve(corrupted(content));
    let response = node.get(target);
    assert!(
        response.status != 200 || !response.complete,
        "{target} was served"
    );
    node.await_fills();
    serve(content.to_vec());
    node.get(target).is(200, content);
    node.await_fills();
    assert!(node.get(target).is(200, content).is_hit());
}
