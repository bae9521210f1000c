//! Malformed requests, limits, and clients that idle, trickle or stop reading.

use crate::kit::*;

#[test]
fn a_malformed_request_gets_a_400() {
    let (origin, proxy) = mirror(json!({}));
    for request in [
        "nonsense\r\n\r\n",
        "GET /a HTTP/1.1\r\n\r\n",
        "GET /a HTTP/1.1\r\nhost: a\r\nhost: b\r\n\r\n",
        "GET /a HTTP/1.1\r\nhost: a/b\r\n\r\n",
        "GET /a HTTP/1.1\r\nhost: a\r\nbad header\r\n\r\n",
        "GET /a HTTP/1.1\r\nhost: a\r\ncontent-length: -1\r\n\r\n",
        "GET /a%zz HTTP/1.1\r\nhost: a\r\n\r\n",
        "OPTIONS * HTTP/1.1\r\nhost: a\r\n\r\n",
        "CONNECT example.com:443 HTTP/1.1\r\nhost: a\r\n\r\n",
    ] {
        assert_eq!(
            proxy.connect().raw(request.as_bytes()).finish().status,
            400,
            "{request}"
        );
    }
    assert_eq!(origin.count(), 0);
}

#[test]
fn keys_heads_and_ranges_have_limits() {
    let (origin, proxy) = mirror(json!({}));
    origin.serve(|_| ok(data(1, 100)));
    proxy.get(&format!("/{}", "%61".repeat(1024))).status(200);
    proxy
        .get(&format!("/{}", "a".repeat(1025)))
        .fails(400, "KeyTooLongError");
    let padding = |size: usize| format!("x-padding: {}", "a".repeat(size));
    proxy.get_with("/a", &[&padding(63 << 10)]).status(200);
    assert_eq!(proxy.get_with("/a", &[&padding(65 << 10)]).status, 431);
    let ranges = |count: usize| {
        format!(
            "range: bytes={}",
            (0..count)
                .map(|n| format!("{0}-{0}", 2 * n))
                .collect::<Vec<_>>()
                .join(",")
        )
    };
    proxy.get_with("/a", &[&ranges(256)]).status(206);
    for key in ["/a", "/cold"].iter() {
        proxy.get_with(key, &[&ranges(257)]).is(200, data(1, 100));
    }
}

#[test]
fn thousands_of_idle_and_trickling_connections_keep_nobody_out_and_are_timed_out() {
    allow_many_descriptors();
    let most = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    let count = most.map_or(5000, |most| most / 3).min(5000);
    let (origin, proxy) = mirror_with(
        json!({}),
        json!({"limits": {"headTimeout": "2s", "keepAliveTimeout": "2s"}}),
    );
    origin.serve(|_| ok("served"));
    let idle: Vec<_> = (0..count / 2).map(|_| proxy.connect()).collect();
    let mut trickling: Vec<_> = (0..count / 2)
        .map(|_| proxy.connect().raw(b"GET /a HTTP/1.1\r\nx: "))
        .collect();
    let mut kept_alive = proxy.ask("GET /a", &[]);
    kept_alive.response().is(200, "served");
    until("all are closed", || {
        trickling = std::mem::take(&mut trickling)
            .into_iter()
            .map(|client| client.raw(b"y"))
            .collect();
        proxy.get("/a").is(200, "served");
        proxy.metric("connections_closed_total", "timeout") > count as f64
    });
    for client in idle.into_iter().chain([kept_alive]) {
        assert!(client.closed().is_empty());
    }
    assert_eq!(proxy.connect().raw(b"GET /a HT").finish().status, 408);
}

#[test]
fn a_client_that_stops_reading_is_dropped_but_one_that_waits_for_the_origin_is_not() {
    let limits = json!({"sendTimeout": "300ms", "headTimeout": "5s", "keepAliveTimeout": "300ms"});
    let (origin, proxy) = mirror_with(json!({}), json!({"limits": limits}));
    let before_head = proxy.ask("GET /a", &[]);
    let mut within_body = proxy.connect();
    let unanswered = origin.expect("GET /a");
    within_body = within_body.send("GET /b", &[], b"");
    let unfinished = origin.expect("GET /b").begin(ok("slow"), 2);
    within_body.read(2);
    let stalled = proxy.ask("GET /c", &[]);
    origin.expect("GET /c").reply(ok(data(1, 30 * MIB)));
    until("it is dropped", || {
        proxy.metric("connections_closed_total", "timeout") == 1.0
    });
    stalled.finish().is_broken();
    unanswered.reply(ok("slow"));
    unfinished.end();
    for client in [before_head, within_body] {
        client.finish().is(200, "slow");
    }
}

#[test]
fn at_the_connection_limit_an_idle_one_is_closed_or_the_response_is_503() {
    let (origin, proxy) = mirror_with(json!({}), json!({"limits": {"maxConnections": 2}}));
    let mut busy =
        ["GET /a", "GET /b"].map(|line| (proxy.ask(line, &[]), Some(origin.expect(line))));
    assert_eq!(proxy.connect().finish().status, 503);
    busy[0].1.take().unwrap().reply(ok("a"));
    busy[0].0.response().is(200, "a");
    until("the idle one gives way", || proxy.get("/a").status == 200);
    let [(idle, _), (waiting, asked)] = busy;
    idle.closed();
    asked.unwrap().reply(ok("b"));
    waiting.finish().is(200, "b");
}

#[test]
fn the_rest_of_a_rejected_body_is_not_mistaken_for_slow_request_headers() {
    let (_origin, proxy) = mirror_with(
        json!({}),
        json!({"limits": {"headTimeout": "1s", "keepAliveTimeout": "2s"}}),
    );
    let mut client = proxy.connect().send("PUT /a", &["content-length: 5"], b"");
    client.response().status(403);
    assert_eq!(client.raw(b"hello").closed(), b"");
}
