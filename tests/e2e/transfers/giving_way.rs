//! Tests that extra connections and read-ahead never delay or displace what a client asked for.

use std::io::{BufReader, Write};
use std::net::TcpListener;
use std::ops::Range;
use std::time::Duration;

use super::awkward_origin::{AwkwardOrigin, Overflow, Quirks, Trouble, content};
use crate::kit::*;

const LENGTH: usize = 96 * MIB;

fn slow() -> Quirks {
    Quirks {
        length: LENGTH,
        mib_per_second: Some(3),
        ..Quirks::default()
    }
}

fn patient() -> Value {
    json!({"firstByteTimeout": "1h", "idleTimeout": "1h"})
}

#[track_caller]
fn read(node: &Proxy, start: usize, length: usize) {
    let range = start..start + length;
    node.range("/a", range.clone())
        .is(206, &content(0, LENGTH)[range]);
}

fn limited_to(connections: usize, overflow: Overflow) -> (AwkwardOrigin, Proxy) {
    let origin = AwkwardOrigin::start(Quirks {
        limit: Some((connections, overflow)),
        ..slow()
    });
    let node = origin.node(patient(), json!({}));
    (origin, node)
}

#[test]
fn a_seek_after_reading_a_header_stays_within_the_connection_limit() {
    let origin = AwkwardOrigin::start(Quirks {
        limit: Some((4, Overflow::Unavailable)),
        mib_per_second: Some(1),
        ..slow()
    });
    let node = origin.node(json!({}), json!({}));
    read(&node, 0, 8);
    read(&node, 8, 4000);
    until("any read-ahead has reached the origin", || {
        origin.requests() > node.metric("parallel_parts_total", "") as usize
    });
    read(&node, 20 * MIB, 1000);
}

#[test]
fn read_ahead_and_extra_connections_are_closed_for_a_clients_request() {
    std::thread::scope(|scope| {
        for overflow in [Overflow::Unavailable, Overflow::Throttled, Overflow::Queued] {
            scope.spawn(move || {
                let (_origin, node) = limited_to(2, overflow);
                for block in 0..4 {
                    read(&node, block * MIB, MIB);
                }
                read(&node, 90 * MIB, 1000);

                let (origin, node) = limited_to(2, overflow);
                let mut download = node.ask("GET /a", &[]);
                until("there is an extra connection", || {
                    download.read_some(64 << 10);
                    origin.sent().len() == 2
                });
                read(&node, 40 * MIB, 1000);
            });
        }
    });
}

#[test]
fn an_abandoned_download_leaves_the_bandwidth_to_clients() {
    let origin = AwkwardOrigin::start(Quirks {
        mib_per_second: Some(8),
        ..slow()
    });
    let node = origin.node(json!({"parallel": 1}), json!({}));
    node.ask("GET /abandoned", &[]).read(MIB);
    node.await_readers(0);
    let before = node.metric("fetched_bytes_total", "") as usize;
    read(&node, 0, 24 * MIB);
    let beside = node.metric("fetched_bytes_total", "") as usize - before - 24 * MIB;
    assert!(beside < 12 * MIB, "{beside}");
}

#[test]
fn a_request_is_repeated_if_extra_requests_have_used_up_the_quota() {
    let origin = AwkwardOrigin::start(Quirks {
        length: 12 * MIB,
        ..slow()
    });
    let node = origin.node(json!({}), json!({}));
    node.get("/first").status(200);
    let used = origin.requests();
    assert!(used > 1);
    origin.cause(Trouble::Throttled);
    let client = node.ask("GET /second", &["range: bytes=0-9"]);
    until("it has been refused for over a second", || {
        origin.requests() >= used + 4
    });
    origin.cause(Trouble::Recovered);
    client.finish().status(206);
}

#[test]
fn an_abandoned_download_gives_way_at_an_origin_whose_limit_is_a_403() {
    let (origin, node) = limited_to(1, Overflow::Forbidden);
    let mut abandoned = node.ask("GET /abandoned", &[]);
    until("an extra connection has been refused", || {
        origin.requests() >= 2
    });
    abandoned.read(3 * MIB);
    drop(abandoned);
    node.await_readers(0);
    read(&node, 0, 1000);
}

#[test]
fn consecutive_ranges_are_served_by_an_origin_that_accepts_one_connection_at_a_time() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let stop = listener.try_clone().unwrap();
    std::thread::spawn(move || {
        for mut socket in listener.incoming().map_while(Result::ok) {
            let mut input = BufReader::new(socket.try_clone().unwrap());
            while let Ok((_, headers)) = Headers::read(&mut input) {
                let request = Request {
                    method: "GET".into(),
                    target: "/a".into(),
                    headers,
                    body: Vec::new(),
                    connection: 0,
                };
                let reply = request.object(content(0, LENGTH), "0");
                let _ =
                    socket.write_all(&[reply.head().into(), reply.part(0..reply.len())].concat());
            }
        }
    });
    let master = json!({"publicSource": {"sourceEndpoint": {"master": [url]}}});
    let rule = json!({"id": "all", "redirect": master, "origin": patient()});
    let node = Proxy::start(json!({"rules": [rule]}));
    for block in 0..24 {
        read(&node, block * MIB, MIB);
    }
    rustix::net::shutdown(&stop, rustix::net::Shutdown::Both).unwrap();
}

#[test]
fn a_stalled_first_connection_delays_nobody_for_long() {
    let origin = AwkwardOrigin::start(Quirks {
        length: 24 * MIB,
        stall: Some((MIB, Duration::from_secs(3600))),
        ..slow()
    });
    let node = origin.node(patient(), json!({}));
    let mut download = node.ask("GET /a", &[]);
    download.read(MIB / 2);
    until("there is an extra connection", || origin.requests() >= 2);
    read(&node, 3 * MIB, 1000);
    download.finish().is(200, content(0, 24 * MIB));
}

#[test]
fn a_client_that_starts_further_on_gets_its_share_of_the_connections() {
    const OFFSET: usize = 56 * MIB;
    const END: usize = 90 * MIB;
    let origin = AwkwardOrigin::start(slow());
    let node = origin.node(json!({}), json!({}));
    let first = node.ask("GET /a", &[]);
    let first = std::thread::spawn(|| first.finish());
    until("the first download has several connections", || {
        origin.requests() >= 4
    });
    let second = node.ask("GET /a", &[&format!("range: bytes={OFFSET}-{}", END - 1)]);
    let second = std::thread::spawn(|| second.finish());
    let of_second = |sent: &Range<usize>| (OFFSET..END).contains(&sent.start);
    until("the second download has three connections", || {
        origin.sending().into_iter().filter(of_second).count() >= 3
    });
    let before = |sent: &Range<usize>| sent.end.min(OFFSET).saturating_sub(sent.start);
    let sent_before: usize = origin.sent().iter().map(before).sum();
    assert!(
        sent_before < OFFSET * 3 / 4,
        "it waited for {sent_before} bytes"
    );
    second
        .join()
        .unwrap()
        .is(206, &content(0, LENGTH)[OFFSET..END]);
    first.join().unwrap().is(200, content(0, LENGTH));
    assert!(origin.sent_bytes() < LENGTH * 5 / 4, "{:?}", origin.sent());
}
