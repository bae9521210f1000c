//! Tests that an origin's CORS rules apply through the node, as they do for a browser going direct.

use crate::kit::*;

const PAGE: &str = "origin: https://app.example.com";
const ALLOWED: &str = "access-control-allow-origin: https://app.example.com";

/// Starts `serve --origin` before an origin that applies CORS rules as S3 does: only a request from
/// the allowed page gets the headers, and `Vary` with them.
fn start() -> (Origin, Proxy) {
    let origin = Origin::start();
    origin.serve(|request| {
        let is_allowed = request.header("origin") == PAGE.strip_prefix("origin: ");
        let reply = match (&*request.method, &*request.target) {
            ("OPTIONS", _) => match request.header("access-control-request-headers") {
                Some(names) if is_allowed => {
                    ok("").with(&format!("access-control-allow-headers: {names}"))
                }
                _ => status(403),
            },
            (_, "/missing") => status(404),
            _ => request.object(b"content", "1"),
        };
        if is_allowed {
            reply.with(ALLOWED).with("vary: Origin")
        } else {
            reply
        }
    });
    let mut proxy = Proxy::prepare(&[]);
    let url = origin.url();
    let addresses = ["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"];
    proxy.launch_with(
        &[
            &["serve", "--origin", &url, "--data-dir", "data"][..],
            &addresses,
        ]
        .concat(),
    );
    (origin, proxy)
}

#[test]
fn a_page_gets_the_origins_permission_whoever_filled_the_cache() {
    let (origin, proxy) = start();
    for _ in 0..3 {
        for other in [&[][..], &["origin: https://other.example.com"]] {
            proxy
                .get_with("/a", other)
                .is(200, "content")
                .having(&["!access-control-allow-origin"]);
        }
        proxy
            .get_with("/a", &[PAGE])
            .is(200, "content")
            .having(&[ALLOWED]);
    }
    assert_eq!(origin.count(), 3);
}

#[test]
fn a_preflight_gets_the_origins_answer() {
    let (_origin, proxy) = start();
    let preflight = |page| {
        let asked = [
            "access-control-request-method: GET",
            "access-control-request-headers: range",
        ];
        proxy
            .ask("OPTIONS /a", &[&[page][..], &asked].concat())
            .finish()
    };
    preflight(PAGE)
        .status(200)
        .having(&[ALLOWED, "access-control-allow-headers: range"]);
    preflight("origin: https://other.example.com")
        .status(403)
        .having(&["!access-control-allow-origin"]);
}

#[test]
fn an_error_keeps_the_origins_permission() {
    let (_origin, proxy) = start();
    for _ in 0..2 {
        proxy
            .get_with("/missing", &[PAGE])
            .status(404)
            .having(&[ALLOWED]);
        proxy
            .get_with("/a", &[PAGE, "range: bytes=99-"])
            .status(416)
            .having(&[ALLOWED]);
        proxy.get_with("/a", &[PAGE]).status(200);
        proxy
            .get_with("/a", &[PAGE, "if-match: \"2\""])
            .status(412)
            .having(&[ALLOWED]);
    }
}

#[test]
fn a_rule_forwards_nothing_for_cors_unless_it_asks_for_it() {
    for (cors, forwarded) in [(true, PAGE), (false, "!origin")] {
        let (origin, proxy) = mirror(json!({"origin": {"cors": cors}}));
        let client = proxy.ask("GET /a", &[PAGE]);
        origin
            .expect("GET /a")
            .having(&[forwarded])
            .reply(ok("content"));
        client.finish().is(200, "content");
    }
}
