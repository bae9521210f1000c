//! Tests fetching one large object over several connections, and read-ahead.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use base64::prelude::*;

use crate::kit::*;

/// The size of the test object. Fetching it over one connection would take six seconds.
const LENGTH: usize = 24 * MIB;

fn slowly(request: &Request, body: &[u8]) -> Reply {
    request.object(body, "1").at_mib_per_second(4)
}

fn slow_origin(answer: impl Fn(&Request, &[u8]) -> Reply + Send + Sync + 'static) -> Origin {
    let origin = Origin::start();
    let body = data(1, LENGTH);
    origin.serve(move |request| answer(request, &body));
    origin
}

fn before(masters: &[&Origin], extra: Value) -> Proxy {
    Proxy::start(json!({"rules": [rule(masters, extra)]}))
}

fn parts(origin: &Origin) -> usize {
    origin
        .requests()
        .iter()
        .filter(|request| request.header("range").is_some())
        .count()
}

#[track_caller]
fn assert_gets_and_keeps(proxy: &Proxy) {
    let clients = [(); 3].map(|()| proxy.ask("GET /a", &[]));
    for client in clients {
        client.finish().is(200, data(1, LENGTH));
    }
    proxy.await_fills();
    assert!(proxy.get("/a").is(200, data(1, LENGTH)).is_hit());
}

#[test]
fn a_slow_object_comes_in_parts_from_the_masters_that_have_its_version() {
    let [one, two] = [(); 2].map(|()| slow_origin(slowly));
    let lagging =
        slow_origin(|request, _| request.object(&data(2, LENGTH), "0").at_mib_per_second(1));
    let mut proxy = before(&[&one, &two, &lagging], json!({}));
    assert_gets_and_keeps(&proxy);
    assert!(parts(&one) > 0 && parts(&two) > 0);
    assert!(proxy.metric("fetched_bytes_total", "") < LENGTH as f64 * 1.05);
    proxy.restart();
    assert!(proxy.get("/a").is(200, data(1, LENGTH)).is_hit());
}

#[test]
fn only_one_connection_is_used_where_parallel_fetching_is_not_wanted() {
    let table = [
        (json!({"parallel": 1}), "accept-ranges: bytes"),
        (json!({"maxConnections": 2}), "accept-ranges: bytes"),
        (json!({}), "accept-ranges: none"),
    ];
    std::thread::scope(|scope| {
        for (settings, header) in table {
            scope.spawn(move || {
                let origin = slow_origin(move |request, body| slowly(request, body).with(header));
                assert_gets_and_keeps(&before(&[&origin], json!({"origin": settings})));
                assert_eq!(origin.count(), 1);
            });
        }
    });
}

#[test]
fn parallel_fetching_backs_off_if_the_origin_refuses_a_second_connection_or_ignores_ranges() {
    std::thread::scope(|scope| {
        for refusal in [Some(429), Some(503), None] {
            scope.spawn(move || {
                let origin =
                    slow_origin(
                        move |request, body| match (request.header("range"), refusal) {
                            (Some(_), Some(code)) => status(code),
                            _ => slowly(&request.without(&["range"]), body),
                        },
                    );
                let proxy = before(&[&origin], json!({}));
                assert_gets_and_keeps(&proxy);
                assert!((1..=2).contains(&parts(&origin)), "{}", parts(&origin));
                assert!(proxy.metric("fetched_bytes_total", "") < LENGTH as f64 * 1.05);
            });
        }
    });
}

#[test]
fn parts_go_straight_to_a_redirects_target_until_that_expires() {
    let uses = AtomicU32::new(0);
    let cdn = slow_origin(move |request, body| match &*request.target {
        "/a?token=0" if uses.fetch_add(1, Relaxed) >= 2 => status(403),
        _ => slowly(request, body),
    });
    let registry = Origin::start();
    let issued = AtomicU32::new(0);
    let url = cdn.url();
    registry.serve(move |_| {
        status(307).with(&format!(
            "location: {url}/a?token={}",
            issued.fetch_add(1, Relaxed)
        ))
    });
    assert_gets_and_keeps(&before(
        &[&registry],
        json!({"redirect": {"mirrorFollowRedirect": true}}),
    ));
    assert!(
        registry.count() >= 2 && registry.count() * 2 < cdn.count(),
        "{} and {}",
        registry.count(),
        cdn.count()
    );
}

#[test]
fn a_digest_covers_all_parts_and_a_broken_part_is_resumed() {
    let digest = BASE64_STANDARD.encode(ring::digest::digest(
        &ring::digest::SHA256,
        &data(1, LENGTH),
    ));
    let origin =
        slow_origin(
            move |request, body| match (&*request.target, request.header("range")) {
                (_, None) => {
                    slowly(request, body).with(&format!("content-digest: sha-256=:{digest}:"))
                }
                ("/a", _) => slowly(request, body).cut_after(700_000),
                _ => slowly(request, body).edit(|part| part[0] ^= 1),
            },
        );
    let proxy = before(&[&origin], json!({}));
    proxy.get("/wrong").is_broken();
    assert_gets_and_keeps(&proxy);
    origin.stop();
    proxy.range("/wrong", 0..10).status(502);
}

#[test]
fn a_version_that_changes_between_parts_is_never_mixed() {
    let origin = slow_origin(|request, body| match request.header("range") {
        None => slowly(request, body).cut_after(LENGTH / 2),
        Some(_) => request.object(&data(2, LENGTH), "2"),
    });
    let response = before(&[&origin], json!({})).get("/a");
    assert_eq!((response.status, response.complete), (200, false));
    assert!(response.body.len() >= MIB && parts(&origin) > 0);
    assert!(data(1, LENGTH).starts_with(&response.body));
}

#[test]
fn consecutive_ranges_are_read_ahead_once_and_scattered_ones_never() {
    let origin = slow_origin(|request, body| request.object(body, "1"));
    let proxy = before(&[&origin], json!({}));
    let body = data(1, LENGTH);
    let read = |key, block: usize, length| {
        let range = block * MIB..block * MIB + length;
        proxy
            .range(key, range.clone())
            .is(206, &body[range])
            .is_hit()
    };
    let hits = (0..24).filter(|&block| {
        proxy.await_fills();
        read("/a", block, MIB)
    });
    assert_eq!(
        (hits.count(), proxy.metric("fetched_bytes_total", "")),
        (21, LENGTH as f64)
    );
    let before = origin.count();
    for block in [3, 4, 5, 20, 6] {
        read("/b", block, 65_536);
    }
    proxy.await_fills();
    assert_eq!(
        (
            origin.count() - before,
            proxy.metric("fetched_bytes_total", "")
        ),
        (5, (LENGTH + 5 * 65_536) as f64)
    );
}

#[test]
fn a_small_disk_is_not_filled_by_reading_ahead() {
    let (origin, proxy) = mirror_with(json!({}), json!({"diskSize": "100MiB"}));
    let body = data(1, LENGTH);
    origin.serve(move |request| request.object(&body, "1"));
    for start in [0, 4 * MIB, 8 * MIB] {
        proxy.range("/a", start..start + 4 * MIB).status(206);
        proxy.await_fills();
    }
    let ahead = proxy.metric("fetched_bytes_total", "") as usize - 12 * MIB;
    assert!((MIB..=100 * MIB / 32).contains(&ahead), "{ahead}");
}

#[test]
fn many_readers_share_the_read_ahead_budget() {
    const OBJECTS: usize = 12;
    const BLOCKS: usize = 8;
    for parallel in [1, 8] {
        let rule = json!({"origin": {"parallel": parallel}});
        let (origin, proxy) = mirror_with(rule, json!({"diskSize": "64MiB"}));
        let body = data(1, BLOCKS * MIB);
        origin.serve(move |request| request.object(&body, "1"));
        for start in (0..BLOCKS).map(|block| block * MIB) {
            for object in 0..OBJECTS {
                proxy
                    .range(&format!("/{object}"), start..start + MIB)
                    .status(206);
                proxy.await_fills();
            }
        }
        let fetched = proxy.metric("fetched_bytes_total", "");
        // The objects do not all fit, so a few prefetched bytes are evicted unread.
        assert!(
            fetched < (OBJECTS * BLOCKS * MIB) as f64 * 1.03,
            "{parallel}: {fetched}"
        );
    }
}

#[test]
fn a_brief_burst_of_origin_errors_is_waited_out() {
    let ranges = AtomicU32::new(0);
    let since = OnceLock::new();
    let origin = slow_origin(move |request, body| {
        let is_late = request.header("range").is_some() && ranges.fetch_add(1, Relaxed) >= 7;
        if is_late && since.get_or_init(Instant::now).elapsed() < Duration::from_secs(2) {
            return status(503).with("retry-after: 2");
        }
        slowly(request, body)
    });
    assert_gets_and_keeps(&before(&[&origin], json!({})));
    assert!(origin.count() < 25, "{}", origin.count());
}

#[test]
fn a_stalled_or_slow_part_moves_to_another_connection() {
    for (stuck, begins) in [(0, false), (0, true), (2, false), (2, true)] {
        let origin = Origin::start();
        let body = data(1, LENGTH);
        let ranges = AtomicU32::new(0);
        let kept = Mutex::new(Vec::new());
        origin.handle(move |exchange| {
            let reply = slowly(&exchange, &body);
            if exchange.header("range").is_none() || ranges.fetch_add(1, Relaxed) != stuck {
                return exchange.reply(reply);
            }
            let exchange = if begins {
                exchange.begin(reply, 1000)
            } else {
                exchange
            };
            kept.lock().unwrap().push(exchange);
        });
        let patience = json!({"firstByteTimeout": "1h", "idleTimeout": "1h"});
        assert_gets_and_keeps(&before(&[&origin], json!({"origin": patience})));
    }
}

#[test]
fn the_first_response_stays_open_until_a_part_has_been_served() {
    let origin = Origin::start();
    let body = data(1, LENGTH);
    let unanswered = Mutex::new(Vec::new());
    origin.handle(move |exchange| match exchange.header("range") {
        Some(_) => unanswered.lock().unwrap().push(exchange),
        None => {
            let reply = slowly(&exchange, &body);
            exchange.reply(reply);
        }
    });
    let proxy = before(&[&origin], json!({}));
    assert_gets_and_keeps(&proxy);
    assert_eq!(proxy.metric("fetched_bytes_total", ""), LENGTH as f64);
}

#[test]
fn a_client_at_a_later_offset_waits_for_the_part_that_has_its_bytes() {
    let origin = slow_origin(slowly);
    let proxy = before(&[&origin], json!({}));
    let first = proxy.ask("GET /a", &[]);
    until("there are several parts", || parts(&origin) >= 3);
    let start_of = |request: &Request| {
        request.header("range")?[6..]
            .split('-')
            .next()?
            .parse()
            .ok()
    };
    let start: usize = origin.requests().iter().filter_map(start_of).max().unwrap();
    proxy
        .range("/a", start..start + 10)
        .is(206, &data(1, LENGTH)[start..start + 10]);
    first.finish().is(200, data(1, LENGTH));
    let is_there = |request: &&Request| start_of(request) == Some(start);
    assert_eq!(origin.requests().iter().filter(is_there).count(), 1);
}

#[test]
fn a_redirect_target_is_remembered_after_an_error() {
    let asked = AtomicU32::new(0);
    let cdn = slow_origin(move |request, body| match asked.fetch_add(1, Relaxed) {
        3 => status(500),
        _ => slowly(request, body),
    });
    let registry = Origin::start();
    let issued = AtomicU32::new(0);
    let url = cdn.url();
    registry.serve(move |_| {
        status(307).with(&format!(
            "location: {url}/{}/a",
            issued.fetch_add(1, Relaxed)
        ))
    });
    let follows = json!({"redirect": {"mirrorFollowRedirect": true}});
    assert_gets_and_keeps(&before(&[&registry], follows));
}

#[test]
fn read_ahead_is_not_repeated_against_a_failing_origin() {
    let origin = slow_origin(|request, body| request.object(body, "1"));
    let proxy = before(&[&origin], json!({}));
    proxy.range("/a", 0..MIB).status(206);
    proxy.await_fills();
    origin.serve(|_| status(500));
    for start in (0..MIB).step_by(65_536) {
        proxy.range("/a", start..start + 65_536).status(206);
        proxy.await_fills();
    }
    assert!((2..=9).contains(&origin.count()), "{}", origin.count());
}

#[test]
fn a_refused_read_ahead_costs_its_client_nothing() {
    after_a_refused_read_ahead(|asked, body| asked.object(body, "1"))
        .is(206, &data(1, 4 * MIB)[3 * MIB..]);
    after_a_refused_read_ahead(|asked, _| asked.reply(status(500))).status(500);
}

/// Returns the response to a client that joined a read-ahead which the origin then rejected.
/// `answer` handles the request that is then made for that client.
fn after_a_refused_read_ahead(answer: fn(Exchange, &[u8])) -> Response {
    let (origin, proxy) = mirror(json!({"origin": {"parallel": 2}}));
    let body = data(1, 4 * MIB);
    let ask = |block: usize| {
        proxy.ask(
            "GET /a",
            &[&format!(
                "range: bytes={}-{}",
                block * MIB,
                (block + 1) * MIB - 1
            )],
        )
    };
    for block in 0..2 {
        let client = ask(block);
        origin.next().object(&body, "1");
        client.finish().status(206);
        proxy.await_fills();
    }
    let second = ask(2);
    let mut asked = [origin.next(), origin.next()];
    asked.sort_by_key(|exchange| exchange.header("range").map(str::to_owned));
    let [own, ahead] = asked;
    own.object(&body, "1");
    second.finish().status(206);
    let third = ask(3);
    proxy.await_readers(1);
    ahead.reply(status(429));
    answer(origin.next(), &body);
    third.finish()
}
