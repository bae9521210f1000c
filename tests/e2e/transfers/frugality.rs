//! Tests that the bytes which a client asked for come first, and that little else is fetched.

use base64::prelude::*;

use super::awkward_origin::{AwkwardOrigin, Quirks, content};
use crate::kit::*;

const LENGTH: usize = 96 * MIB;

fn start(header: Option<String>) -> (AwkwardOrigin, Proxy) {
    let origin = AwkwardOrigin::start(Quirks {
        length: LENGTH,
        header,
        ..Quirks::default()
    });
    let node = origin.node(json!({}), json!({}));
    (origin, node)
}

/// Reads `ranges`, and asserts that the origin has sent exactly those.
#[track_caller]
fn assert_fetches_only(origin: &AwkwardOrigin, node: &Proxy, ranges: &[std::ops::Range<usize>]) {
    for range in ranges {
        node.range("/a", range.clone())
            .is(206, &content(0, LENGTH)[range.clone()]);
    }
    node.await_fills();
    assert_eq!(origin.sent(), ranges);
}

fn scattered(count: usize, length: usize) -> Vec<std::ops::Range<usize>> {
    let starts = (0..count).map(|index| index * 37 % 90 * MIB + 700_001);
    starts.map(|start| start..start + length).collect()
}

#[test]
fn scattered_reads_fetch_only_their_own_bytes_and_are_then_cached() {
    let (origin, mut node) = start(None);
    let ranges = scattered(20, 64 << 10);
    assert_fetches_only(&origin, &node, &ranges);
    // Repeated reads are hits, and make the node complete the blocks so that they survive a restart.
    for range in ranges.iter().chain(&ranges) {
        let expected = &content(0, LENGTH)[range.clone()];
        assert!(node.range("/a", range.clone()).is(206, expected).is_hit());
        node.await_fills();
    }
    assert_eq!(origin.sent_bytes(), 20 * MIB);
    node.restart();
    for range in ranges {
        assert!(
            node.range("/a", range.clone())
                .is(206, &content(0, LENGTH)[range])
                .is_hit()
        );
    }
}

#[test]
fn a_suffix_is_requested_as_it_is() {
    let (origin, node) = start(None);
    node.get_with("/a", &["range: bytes=-8"])
        .is(206, &content(0, LENGTH)[LENGTH - 8..]);
    node.await_fills();
    assert_eq!(origin.sent_bytes(), 8);
}

#[test]
fn a_range_of_an_object_with_a_digest_does_not_fetch_all_of_it() {
    let digest = ring::digest::digest(&ring::digest::SHA256, content(0, LENGTH));
    let header = format!("repr-digest: sha-256=:{}:", BASE64_STANDARD.encode(digest));
    let (origin, node) = start(Some(header));
    assert_fetches_only(&origin, &node, &scattered(2, 100));
    node.get("/a").is(200, content(0, LENGTH));
}

#[test]
fn the_lead_over_a_paused_player_is_bounded() {
    let (origin, node) = start(None);
    let mut player = node.ask("GET /a", &["range: bytes=0-"]);
    player.read(2 * MIB);
    // Once a whole other object has passed through the node, the first would have been fetched too.
    node.get("/b").status(200);
    let lead = origin.sent()[0].len();
    assert!(lead < 32 * MIB, "{lead}");
    player.finish().is(206, content(0, LENGTH));
}

#[test]
fn a_player_that_leaves_ends_its_transfer() {
    let (origin, node) = start(None);
    node.ask("GET /a", &["range: bytes=0-"]).read(2 * MIB);
    node.await_fills();
    assert!(origin.sent_bytes() < 32 * MIB, "{:?}", origin.sent());
}

#[test]
fn reading_file_headers_causes_no_read_ahead() {
    let (origin, node) = start(None);
    let header = |start: usize| [start..start + 8, start + 8..start + 4008];
    let ranges: Vec<_> = (0..10).flat_map(|file| header(file * 9 * MIB)).collect();
    assert_fetches_only(&origin, &node, &ranges);
}

#[test]
fn ranges_that_cannot_be_stored_are_not_widened() {
    let (origin, node) = start(Some("cache-control: private".into()));
    assert_fetches_only(&origin, &node, &scattered(20, 4096));
}
