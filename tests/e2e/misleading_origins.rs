//! Tests origin responses whose status, range, length, validators or age are misleading.

use std::sync::Mutex;

use base64::prelude::*;

use crate::kit::*;

const YEAR: &str = "cache-control: max-age=31536000";

fn slice_as_200(request: &Request, body: &[u8]) -> Reply {
    let mut reply = request.object(body, "1");
    if reply.status == 206 {
        reply.status = 200;
    }
    reply
}

#[test]
fn a_partial_body_with_status_200_is_never_mistaken_for_the_whole_object() {
    let body = data(1, 6 * MIB);
    let origins: [fn(&Request, &[u8]) -> Reply; 4] = [
        slice_as_200,
        |request, body| slice_as_200(request, body).without("content-range"),
        |request, body| slice_as_200(request, body).chunked(),
        |request, body| {
            slice_as_200(request, body)
                .without("content-range")
                .chunked()
        },
    ];
    for answer in origins {
        let (origin, mut proxy) = mirror(json!({}));
        let served = body.clone();
        origin.serve(move |request| answer(request, &served));
        let middle = 3 * MIB..3 * MIB + 10;
        let response = proxy.range("/a", middle.clone());
        // The length of a chunked body is not known early enough to send a `Content-Range`.
        if response.status == 206 {
            response.is(206, &body[middle]);
        } else {
            response.is(200, &body);
        }
        proxy.get("/a").is(200, &body);
        proxy.restart();
        proxy.get("/a").is(200, &body);
    }
}

#[test]
fn an_unrequested_range_is_not_mistaken_for_the_object() {
    let (origin, proxy) = mirror(json!({}));
    for code in [200, 206] {
        origin.serve(move |_| status(code).with("content-range: bytes 2-4/9").body("234"));
        proxy.get(&format!("/{code}")).fails(502, "BadGateway");
    }
}

#[test]
fn a_304_for_another_version_does_not_renew_the_copy() {
    let (origin, proxy) = mirror(json!({}));
    origin.serve(|_| {
        ok("new")
            .with("etag: \"2\"")
            .with("cache-control: max-age=0")
    });
    proxy.get("/a").is(200, "new");
    origin.script();
    let client = proxy.ask("GET /a", &[]);
    origin
        .expect("GET /a")
        .having(&["if-none-match: \"2\""])
        .reply(status(304).with("etag: \"1\""));
    origin
        .expect("GET /a")
        .having(&["!if-none-match"])
        .object(b"old", "1");
    client.finish().is(200, "old").having(&["etag: \"1\""]);
}

#[test]
fn a_followed_redirect_caps_the_lifetime_of_the_copy() {
    let (origin, proxy, machine) = mirror_on_machine(
        json!({"redirect": {"mirrorFollowRedirect": true}}),
        json!({}),
    );
    let point_to = |version: &'static str| {
        origin.serve(move |request| {
            let redirect = status(302).with(&format!("location: /{version}"));
            match request.target.as_str() {
                "/latest" => redirect.with("cache-control: max-age=600"),
                "/unstored" => redirect.with("cache-control: no-store"),
                "/silent" => redirect,
                "/moved" => redirect.under(301),
                _ => request.object(version.as_bytes(), version).with(YEAR),
            }
        });
    };
    point_to("v1");
    proxy
        .get("/latest")
        .is(200, "v1")
        .having(&["cache-control: max-age=600"]);
    proxy.get("/silent").is(200, "v1");
    proxy.get("/moved").is(200, "v1");
    proxy.get("/unstored").is(200, "v1");
    proxy.get("/unstored").is(200, "v1");
    origin.last().headers.assert(&["if-none-match: \"v1\""]);

    point_to("v2");
    proxy.get("/unstored").is(200, "v2");
    proxy.get("/latest").is(200, "v1");
    machine.shift_clock(601);
    proxy.get("/latest").is(200, "v2");
    proxy.get("/silent").is(200, "v1");
    machine.shift_clock(3601);
    proxy.get("/silent").is(200, "v2");
    proxy.get("/moved").is(200, "v1");
}

#[test]
fn two_files_behind_one_redirect_are_told_apart_though_their_etags_are_equal() {
    let (origin, proxy) = mirror(json!({"redirect": {"mirrorFollowRedirect": true}}));
    let point_to = |version: u64| {
        origin.serve(move |request| {
            let redirect = status(302).with(&format!("location: /{version}{}", request.target));
            match request.target.as_str() {
                "/large" => redirect,
                "/small" => redirect.with("cache-control: no-cache"),
                path if path.ends_with("large") => {
                    request.object(&data(version, 3 * MIB), "date-size")
                }
                _ => request.object(&data(version, 10), "date-size"),
            }
        });
    };
    point_to(1);
    proxy.range("/large", 0..10).status(206);
    proxy.get("/small").is(200, data(1, 10));
    proxy.await_fills();
    point_to(2);
    proxy.get("/large").is(200, data(2, 3 * MIB));
    proxy.get("/small").is(200, data(2, 10));
}

#[test]
fn a_body_with_ambiguous_framing_is_not_cached() {
    let (origin, proxy) = mirror(json!({}));
    let framings = [
        " transfer-encoding: chunked",
        "transfer-encoding: chunked, identity",
        "transfer-encoding: chunked,",
        "transfer-encoding: br, chunked",
        "content-length: 99\x01",
    ];
    for framing in framings {
        let client = proxy.ask("GET /a", &[]);
        let answer = format!("HTTP/1.1 200 OK\r\n{framing}\r\n\r\n5\r\nhello\r\n0\r\n\r\n");
        origin.expect("GET /a").write(answer.as_bytes());
        client.finish().fails(502, "BadGateway");
    }
}

#[test]
fn a_date_in_the_same_second_as_the_fetch_is_not_a_validator() {
    const THEN: &str = "Mon, 01 Jan 2024 00:00:00 GMT";
    let (origin, proxy) = mirror(json!({}));
    for body in ["half", "the whole file"] {
        origin.serve(move |request| {
            let reply = if request.header("if-modified-since").is_some() {
                status(304)
            } else {
                ok(body)
            };
            reply
                .with("cache-control: no-cache")
                .with(&format!("date: {THEN}"))
                .with(&format!("last-modified: {THEN}"))
        });
        proxy.get("/a").is(200, body);
    }
}

#[test]
fn ranges_that_add_up_to_an_object_with_a_wrong_digest_are_not_served_as_a_whole() {
    let (origin, proxy) = mirror(json!({}));
    let digest = format!("repr-digest: sha-256=:{}=:", "A".repeat(43));
    origin.serve(move |request| library(request).with(&digest));
    let key = format!("/2000/{}", 2 * MIB);
    for start in [0, MIB] {
        proxy.range(&key, start..start + MIB).status(206);
    }
    proxy.get(&key).is_broken();
}

#[test]
fn the_first_age_counts_and_an_invalid_one_is_ignored() {
    let (origin, proxy) = mirror(json!({}));
    let ages = [
        ("0, 7200", true),
        ("abc", true),
        ("-7200", true),
        ("7200.0", true),
        ("7200, 0", false),
        ("7200", false),
    ];
    for (number, (age, fresh)) in ages.into_iter().enumerate() {
        origin.serve(move |_| {
            ok("a")
                .with("cache-control: max-age=3600")
                .with(&format!("age: {age}"))
        });
        let key = format!("/{number}");
        proxy.get(&key).is(200, "a");
        assert_eq!(proxy.get(&key).is_hit(), fresh, "Age: {age}");
    }
}

#[test]
fn a_clock_that_steps_back_makes_nothing_fresh() {
    let (origin, proxy, machine) = mirror_on_machine(json!({}), json!({}));
    let serve = |version: &'static str| {
        origin.serve(move |request| {
            let directive = format!("cache-control: {}", &request.target[1..]);
            request.object(version.as_bytes(), version).with(&directive)
        });
    };
    let keys = ["/no-cache", "/max-age=0", "/max-age=60"];
    serve("old");
    for key in keys {
        proxy.get(key).is(200, "old");
    }
    machine.shift_clock(-3600);
    serve("new");
    for key in keys {
        proxy.get(key).is(200, "new");
    }
    assert!(proxy.get("/max-age=60").is_hit());
}

#[test]
fn servers_behind_one_address_may_give_a_file_different_etags() {
    let (origin, proxy) = mirror(json!({}));
    let body = data(1, 4 * MIB);
    let served = body.clone();
    let balancer = Mutex::new(fastrand::Rng::with_seed(1));
    origin.serve(move |request| {
        let server = balancer.lock().unwrap().choice(["a", "b"]).unwrap();
        request.object(&served, server).with(YEAR)
    });
    for key in (0..24).map(|number| format!("/{number}")) {
        let middle = 2 * MIB..2 * MIB + 10;
        proxy.range(&key, middle.clone()).is(206, &body[middle]);
        proxy.get(&key).is(200, &body);
    }
}

#[test]
fn a_digest_is_verified_for_a_download_that_follows_a_seek() {
    let (origin, proxy) = mirror(json!({}));
    let right = data(1, 3 * MIB);
    let digest = BASE64_STANDARD.encode(ring::digest::digest(&ring::digest::SHA256, &right));
    let serve = |body: Vec<u8>| {
        let digest = format!("repr-digest: sha-256=:{digest}:");
        origin.serve(move |request| request.object(&body, "1").with(&digest));
    };
    let mut spoilt = right.clone();
    spoilt[MIB + 100] ^= 1;
    serve(spoilt);
    proxy.range("/a", MIB..MIB + 10);
    proxy.get("/a").is_broken();
    proxy.await_fills();
    serve(right.clone());
    proxy.get("/a").is(200, &right);
}

#[test]
fn extra_bytes_after_a_response_do_not_fail_the_next_request() {
    let (origin, proxy) = mirror(json!({}));
    let first = proxy.ask("GET /first", &[]);
    origin.expect("GET /first").reply(ok("first"));
    first.finish().is(200, "first");

    let second = proxy.ask("GET /second", &[]);
    let mut reused = origin.expect("GET /second");
    reused.write(b"0\r\n\r\n");
    reused.reply(ok("out of step"));
    origin.expect("GET /second").reply(ok("second"));
    second.finish().is(200, "second");
}
