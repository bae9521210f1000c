//! Tests range requests, and partially cached objects.

use crate::kit::*;

/// An origin with one object of this length under every key.
fn serving(length: usize) -> (Origin, Proxy, Vec<u8>) {
    let (origin, proxy) = mirror(json!({}));
    let body = data(1, length);
    let content = body.clone();
    origin.serve(move |request| request.object(&content, "1").with("content-type: a/b"));
    (origin, proxy, body)
}

fn ranges_asked(origin: &Origin) -> Vec<String> {
    origin
        .requests()
        .iter()
        .map(|request| {
            request
                .header("range")
                .unwrap_or("whole")
                .replace("bytes=", "")
        })
        .collect()
}

fn blocks(first: usize, end: usize) -> String {
    format!("{}-{}", first * MIB, end * MIB - 1)
}

#[test]
fn every_form_of_range_cold_and_cached() {
    for length in [1000, 3 * MIB + 7] {
        let (_origin, proxy, body) = serving(length);
        let tail = format!("{}-99999999", length - 5);
        for (number, (spec, range)) in [
            ("0-0", 0..1),
            ("500-", 500..length),
            ("-10", length - 10..length),
            ("-99999999", 0..length),
            (&tail, length - 5..length),
        ]
        .into_iter()
        .enumerate()
        {
            for _cold_then_held in 0..2 {
                let stated = format!(
                    "content-range: bytes {}-{}/{length}",
                    range.start,
                    range.end - 1
                );
                proxy
                    .get_with(&format!("/{number}"), &[&format!("range: bytes={spec}")])
                    .is(206, &body[range.clone()])
                    .having(&[&stated]);
            }
        }
        for _cold_then_held in 0..2 {
            proxy
                .get_with("/beyond", &["range: bytes=99999999-"])
                .fails(416, "InvalidRange")
                .having(&[&format!("content-range: bytes */{length}")]);
            proxy
                .get_with("/other-version", &["range: bytes=0-1", "if-range: \"2\""])
                .is(200, &body);
            proxy
                .get_with("/this-version", &["range: bytes=0-1", "if-range: \"1\""])
                .is(206, &body[..2]);
            proxy
                .get_with("/beyond", &["range: bytes=9-1"])
                .is(200, &body);
        }
    }
}

#[test]
fn several_ranges_make_a_multipart_body() {
    for length in [1000, 5 * MIB] {
        let (_origin, proxy, body) = serving(length);
        for _cold_then_held in 0..2 {
            let response = proxy.get_with("/a", &["range: bytes=-3, 2-4, 99999999-"]);
            let boundary = response
                .header("content-type")
                .unwrap()
                .strip_prefix("multipart/byteranges; boundary=")
                .unwrap();
            let part = |first: usize, last: usize| {
                let head = format!(
                    "\r\n--{boundary}\r\nContent-Type: a/b\r\nContent-Range: bytes {first}-{last}/{length}\r\n\r\n"
                );
                [head.as_bytes(), &body[first..=last]].concat()
            };
            response.is(
                206,
                [
                    part(length - 3, length - 1),
                    part(2, 4),
                    format!("\r\n--{boundary}--\r\n").into(),
                ]
                .concat(),
            );
        }
    }
}

#[test]
fn a_range_then_a_plain_get_fetches_only_what_is_missing() {
    let (origin, mut proxy, body) = serving(6 * MIB);
    proxy.range("/a", 0..MIB + 500).is(206, &body[..MIB + 500]);
    proxy
        .range("/a", 5 * MIB..6 * MIB)
        .cached("fwd=partial; stored");
    proxy.await_fills();
    // Only whole blocks survive a restart.
    proxy.restart();
    proxy.get("/a").is(200, &body);
    assert!(proxy.get("/a").is(200, &body).is_hit());
    assert_eq!(ranges_asked(&origin)[2..], [blocks(1, 5)]);
}

#[test]
fn many_cached_bytes_between_two_gaps_are_not_fetched_again() {
    for parallel in [1, 8] {
        let (origin, proxy) = mirror(json!({"origin": {"parallel": parallel}}));
        origin.serve(library);
        let key = format!("/1/{}", 40 * MIB);
        proxy.range(&key, MIB..39 * MIB).status(206);
        proxy.get(&key).is(200, content(&key));
        let fetched = proxy.metric("fetched_bytes_total", "") as usize;
        assert!(fetched < 42 * MIB, "{fetched}");
    }
}

#[test]
fn a_small_object_is_cached_whole_by_the_second_range() {
    let (origin, proxy, body) = serving(100_000);
    for start in [10, 5000, 90_000] {
        proxy
            .range("/a", start..start + 10)
            .is(206, &body[start..start + 10]);
        proxy.await_fills();
    }
    assert_eq!(ranges_asked(&origin), ["10-19", "whole"]);
}

#[test]
fn a_few_bytes_from_deep_inside_a_huge_object_are_fetched_once() {
    for disk in ["64MiB", "0"] {
        let (origin, proxy) = mirror_with(json!({}), json!({"diskSize": disk}));
        let bytes =
            |range: std::ops::Range<u64>| range.map(|at| (at % 251) as u8).collect::<Vec<_>>();
        origin.serve(move |request| request.generated(10_000_000_000, "1", bytes));
        for _ in 0..2 {
            proxy
                .range("/a", 7_000_000_000..7_000_000_100)
                .is(206, bytes(7_000_000_000..7_000_000_100));
        }
        let asked = ranges_asked(&origin);
        let exact = asked
            .iter()
            .filter(|range| range.starts_with("7000000000-"));
        assert_eq!(Vec::from_iter(exact), ["7000000000-7000000099"]);
    }
}

#[test]
fn a_sequential_reader_gets_read_ahead_on_one_connection_too() {
    let (origin, proxy) = mirror(json!({"origin": {"parallel": 1}}));
    let body = data(1, 12 * MIB);
    let sent = body.clone();
    origin.serve(move |request| request.object(&sent, "1"));
    for start in (0..6 * MIB).step_by(MIB / 2) {
        proxy
            .range("/a", start..start + MIB / 2)
            .is(206, &body[start..start + MIB / 2]);
    }
    let extended = ["1048576-4718591", "4718592-9437183"];
    assert_eq!(ranges_asked(&origin)[2..], extended);
}

#[test]
fn a_range_far_ahead_of_a_fill_gets_a_fetch_of_its_own() {
    let (origin, proxy) = mirror(json!({}));
    let body = data(1, 8 * MIB);
    let mut whole = proxy.ask("GET /a", &[]);
    let sending = origin
        .expect("GET /a")
        .begin(ok(&body).with("etag: \"1\""), 1000);
    whole.read(1000);
    proxy
        .range("/a", 10..20)
        .is(206, &body[10..20])
        .cached("hit; detail=disk");
    let seeker = proxy.ask("GET /a", &["range: bytes=6000000-6000009"]);
    origin
        .expect("GET /a")
        .having(&["range: bytes=6000000-6000009"])
        .object(&body, "1");
    seeker.finish().is(206, &body[6_000_000..6_000_010]);
    sending.end();
    whole.finish().is(200, &body);
    assert!(proxy.get("/a").is(200, &body).is_hit());
}

#[test]
fn an_open_range_that_nobody_reads_any_more_is_not_fetched_to_the_end() {
    let (origin, proxy) = mirror(json!({}));
    let body = data(1, 20 * MIB);
    let mut client = proxy.ask("GET /a", &["range: bytes=0-"]);
    let asked = origin.expect("GET /a");
    let reply = asked.request.object(&body, "1");
    let sending = asked.begin(reply, MIB);
    client.read(MIB);
    drop(client);
    let _stalled = sending.more(6 * MIB);
    proxy.await_fills();
    assert!(proxy.range("/a", 0..MIB).is(206, &body[..MIB]).is_hit());
}

#[test]
fn an_object_that_is_replaced_between_two_ranges_is_never_mixed() {
    let (origin, proxy, old) = serving(4 * MIB);
    let new = data(2, 4 * MIB);
    for key in ["/a", "/b"] {
        proxy.range(key, MIB..MIB + 10).is(206, &old[MIB..MIB + 10]);
    }
    proxy.await_fills();

    // If the change is detected before the headers are sent, the client gets the new version.
    origin.serve(|request| request.object(&data(2, 4 * MIB), "2"));
    proxy.get("/a").is(200, &new);

    // If the change is detected mid-body, the transfer fails and a retry succeeds.
    origin.script();
    let mut client = proxy.ask("GET /b", &[]);
    let first = origin.expect("GET /b");
    let reply = first.request.object(&old, "1");
    first.reply(reply.cut_after(MIB / 2));
    let rest = origin.expect("GET /b");
    client.read(1);
    origin.serve(|request| request.object(&data(2, 4 * MIB), "2"));
    rest.object(&new, "2");
    let broken = client.finish();
    assert!(!broken.complete && old.starts_with(&broken.body));
    proxy.get("/b").is(200, &new);
}

#[test]
fn an_origin_that_ignores_range_is_read_as_a_whole_and_a_weak_range_is_only_relayed() {
    let (origin, proxy) = mirror(json!({}));
    let body = data(1, 3 * MIB);
    let client = proxy.ask("GET /ignores", &["range: bytes=3000000-3000009"]);
    origin
        .expect("GET /ignores")
        .reply(ok(&body).with("etag: \"1\""));
    client.finish().is(206, &body[3_000_000..3_000_010]);

    let client = proxy.ask("GET /weak", &["range: bytes=5-9"]);
    let part = status(206)
        .with(&format!("content-range: bytes 0-9/{}", body.len()))
        .body(&body[..10]);
    origin.expect("GET /weak").reply(part.with("etag: W/\"1\""));
    client.finish().is(206, &body[5..10]).cached("fwd=uri-miss");

    proxy.await_fills();
    assert!(proxy.get("/ignores").is(200, &body).is_hit());
}

#[test]
fn an_empty_object_has_no_range_and_an_empty_200() {
    let (_origin, proxy, _) = serving(0);
    for _cold_then_held in 0..2 {
        proxy.range("/a", 0..1).status(416);
        proxy.get("/a").is(200, "");
        proxy.await_fills();
    }
}

#[test]
fn an_inconsistent_206_is_rejected() {
    let (origin, proxy) = mirror(json!({}));
    let body = data(1, 1000);
    let part = |stated: &str| {
        status(206)
            .with("etag: \"1\"")
            .with(&format!("content-range: bytes {stated}"))
            .body(&body[100..200])
    };
    for (number, wrong) in [part("0-999/1000"), part("100-199/*"), part("100-199/1000")]
        .into_iter()
        .enumerate()
    {
        let line = format!("GET /{number}");
        let client = proxy.ask(&line, &["range: bytes=0-9"]);
        origin.expect(&line).reply(wrong);
        origin.expect(&line).object(&body, "1");
        client.finish().is(206, &body[..10]);
    }
    origin.serve(|_| {
        status(206)
            .with("content-range: bytes 0-4/10")
            .body("hello")
    });
    proxy.get("/unasked").status(502);
}

#[test]
fn an_uncacheable_object_still_gives_the_right_range() {
    let (origin, proxy, body) = serving(3 * MIB);
    origin.serve(|request| {
        request
            .object(&data(1, 3 * MIB), "1")
            .with("cache-control: no-store")
    });
    proxy
        .range("/a", MIB + 5..2 * MIB + 9)
        .is(206, &body[MIB + 5..2 * MIB + 9])
        .cached("fwd=uri-miss");
    assert!(proxy.files("blobs").is_empty());
}
