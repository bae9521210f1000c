//! Tests that a download finishes if one plain connection would have finished it.

use super::awkward_origin::{AwkwardOrigin, Quirks, Trouble, Validator, content};
use crate::kit::*;

const LENGTH: usize = 24 * MIB;

fn slow() -> Quirks {
    Quirks {
        length: LENGTH,
        mib_per_second: Some(3),
        ..Quirks::default()
    }
}

/// Starts a download, and causes `trouble` once the node has opened extra connections for it.
fn download_despite(trouble: Trouble) -> (AwkwardOrigin, Proxy) {
    let origin = AwkwardOrigin::start(slow());
    let node = origin.node(json!({}), json!({}));
    let client = node.ask("GET /a", &[]);
    let reading = std::thread::spawn(|| client.finish());
    until("there are extra connections", || origin.requests() >= 3);
    origin.cause(trouble);
    reading.join().unwrap().is(200, content(0, LENGTH));
    (origin, node)
}

#[test]
fn a_download_outlives_its_signed_link() {
    let (_origin, node) = download_despite(Trouble::Forbidden);
    assert!(node.get("/a").is(200, content(0, LENGTH)).is_hit());
}

#[test]
fn a_download_finishes_with_its_version_after_the_object_is_replaced() {
    download_despite(Trouble::Replaced);
}

#[test]
fn a_download_survives_a_spell_of_403s() {
    let origin = AwkwardOrigin::start(slow());
    let node = origin.node(json!({}), json!({}));
    let mut client = node.ask("GET /a", &[]);
    until("there is an extra connection", || origin.requests() >= 2);
    origin.cause(Trouble::Forbidden);
    client.read(12 * MIB);
    origin.cause(Trouble::Recovered);
    client.finish().is(200, content(0, LENGTH));
}

#[test]
fn a_download_finishes_after_the_request_quota_is_used_up() {
    let origin = AwkwardOrigin::start(Quirks {
        quota: Some(3),
        ..slow()
    });
    let node = origin.node(json!({}), json!({}));
    node.get("/a").is(200, content(0, LENGTH));
    assert!(
        (4..=8).contains(&origin.requests()),
        "{}",
        origin.requests()
    );
}

#[test]
fn a_paused_client_keeps_its_version_after_another_has_found_the_next() {
    let origin = AwkwardOrigin::start(Quirks {
        mib_per_second: Some(12),
        ..slow()
    });
    let node = origin.node(json!({"parallel": 1}), json!({}));
    let [mut eager, mut paused] = [(); 2].map(|()| node.ask("GET /a", &[]));
    eager.read(1);
    paused.read(1);
    origin.cause(Trouble::Replaced);
    node.range("/a", LENGTH - 8..LENGTH).status(206);
    eager.finish().is(200, content(0, LENGTH));
    paused.finish().is(200, content(0, LENGTH));
}

#[test]
fn a_part_that_another_client_left_unfinished_is_not_requested_again_and_again() {
    for trouble in [Trouble::Forbidden, Trouble::Replaced] {
        let origin = AwkwardOrigin::start(Quirks {
            length: 2 * LENGTH,
            mib_per_second: Some(6),
            ..Quirks::default()
        });
        let node = origin.node(json!({}), json!({}));
        let mut leaving = node.ask("GET /a", &[&format!("range: bytes={}-", 8 * MIB)]);
        leaving.read(4 * MIB);
        let staying = node.ask("GET /a", &[]);
        let staying = std::thread::spawn(|| staying.finish());
        until("there is an extra connection", || origin.requests() >= 3);
        origin.cause(trouble);
        leaving.read(11 * MIB);
        drop(leaving);
        staying.join().unwrap().is(200, content(0, 2 * LENGTH));
        assert!(origin.requests() < 20, "{}", origin.requests());
    }
}

#[test]
fn a_partly_cached_object_is_finished_without_a_late_request() {
    let origin = AwkwardOrigin::start(Quirks {
        mib_per_second: Some(24),
        ..slow()
    });
    let node = origin.node(json!({}), json!({}));
    for start in (1..24).step_by(2).map(|block| block * MIB) {
        node.range("/a", start..start + 10).status(206);
    }
    let mut client = node.ask("GET /a", &[]);
    client.read(1);
    origin.cause(Trouble::Forbidden);
    client.finish().is(200, content(0, LENGTH));
}

#[test]
fn a_cold_range_is_served_although_a_206_has_no_etag() {
    let origin = AwkwardOrigin::start(Quirks {
        validator: Validator::EtagOnlyWhenWhole,
        ..slow()
    });
    let node = origin.node(json!({}), json!({}));
    let range = 20 * MIB..20 * MIB + 1000;
    node.range("/a", range.clone())
        .is(206, &content(0, LENGTH)[range]);
    assert_eq!(origin.sent_bytes(), 1000);
}

#[test]
fn a_client_that_closes_its_sending_side_gets_its_response() {
    let origin = AwkwardOrigin::start(Quirks {
        length: LENGTH,
        ..Quirks::default()
    });
    let node = origin.node(json!({}), json!({}));
    node.get("/cached").status(200);
    for line in ["/cached HTTP/1.1", "/cached HTTP/1.0", "/cold HTTP/1.1"] {
        let request = format!("GET {line}\r\nhost: localhost\r\n\r\n");
        let mut client = node.connect().raw(request.as_bytes()).half_close();
        client.response().is(200, content(0, LENGTH));
        assert_eq!(client.closed(), b"");
    }
}
