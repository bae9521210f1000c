//! Tests that clients get through the node what they would get from an awkward upstream directly.

use super::*;

const WHEEL: &str = "demo-1-py3-none-any.whl";

/// Makes `origin` a Python index with one project, whose page has `link` and whose files have
/// `content`.
fn publish(origin: &Origin, link: &str, content: &'static str) {
    let page = format!("<title>Links for demo</title><a href=\"{link}\">demo</a>");
    origin.serve(move |request| match &*request.target {
        "/demo/" => ok(&page).with("content-type: text/html"),
        target if target.ends_with(".asc") => ok("signature"),
        _ => request.object(content.as_bytes(), content),
    });
}

#[test]
fn a_wheel_without_a_hash_is_revalidated() {
    let (origin, node) = registry("pypi", json!({"indexTtl": 0}));
    for content in ["monday", "tuesday"] {
        publish(&origin, WHEEL, content);
        node.get(&format!("/r/files/demo/-/{WHEEL}"))
            .is(200, content);
    }
}

#[test]
fn a_path_without_a_hash_still_works_after_the_index_gains_hashes() {
    let (origin, node) = registry("pypi", json!({}));
    publish(
        &origin,
        &format!("{WHEEL}#sha256={}", sha256(b"wheel")),
        "wheel",
    );
    node.get(&format!("/r/files/demo/-/{WHEEL}"))
        .is(200, "wheel");
}

#[test]
fn a_wheels_signature_is_mirrored() {
    let (origin, node) = registry("pypi", json!({}));
    let hash = sha256(b"wheel");
    publish(&origin, &format!("{WHEEL}#sha256={hash}"), "wheel");
    node.get(&format!("/r/files/demo/{hash}/{WHEEL}.asc"))
        .is(200, "signature");
}

#[test]
fn a_locked_wheel_that_was_just_published_is_found() {
    let (origin, node) = registry("pypi", json!({"indexTtl": "1h"}));
    publish(&origin, "demo-0.tar.gz", "old");
    for accept in [
        "accept: text/html",
        "accept: application/vnd.pypi.simple.v1+json",
    ] {
        node.get_with("/r/simple/demo/", &[accept]).status(200);
    }
    let hash = sha256(b"new");
    publish(&origin, &format!("{WHEEL}#sha256={hash}"), "new");
    node.get(&format!("/r/files/demo/{hash}/{WHEEL}"))
        .is(200, "new");
}

#[test]
fn a_client_that_asks_for_a_fresh_index_gets_one() {
    let (origin, node) = registry("go", json!({"indexTtl": "1h"}));
    let list = |headers: &[&str]| node.get_with("/r/example.com/a/@v/list", headers);
    origin.serve(|_| ok("v1.0.0"));
    list(&[]).is(200, "v1.0.0");
    for (version, directive) in [("v1.0.1", "no-cache"), ("v1.0.2", "max-age=0")] {
        origin.serve(move |_| ok(version));
        assert!(list(&[]).is_hit());
        list(&[&format!("cache-control: {directive}")]).is(200, version);
    }
    origin.stop();
    list(&["cache-control: no-cache"]).is(200, "v1.0.2");
}

#[test]
fn an_index_that_was_taken_down_is_not_served_stale() {
    let (origin, node) = registry("cargo", json!({"indexTtl": 0}));
    origin.serve(|_| ok("{}"));
    node.get("/r/de/mo/demo").status(200);
    origin.serve(|_| status(451));
    node.get("/r/de/mo/demo").status(451);
}

#[test]
fn the_upstreams_reason_for_a_404_is_passed_on() {
    let (origin, node) = registry("go", json!({}));
    origin.serve(|_| {
        status(404)
            .with("content-type: text/plain")
            .body("not found: unknown revision\r\nv9\n")
    });
    for _ in 0..2 {
        node.get("/r/example.com/a/@v/v9.0.0.info")
            .is(404, "not found: unknown revision  v9\n");
    }
}

#[test]
fn a_public_repositorys_401_is_not_a_server_error() {
    let (origin, node) = registry("maven", json!({}));
    origin.serve(|_| status(401));
    node.get("/r/g/a/1/a-1.jar").status(403);
}

#[test]
fn a_403_for_the_entrys_credentials_is_logged() {
    let (origin, node) = registry("pypi", json!({"username": "ci", "password": SECRET}));
    origin.serve(|_| status(403));
    node.get("/r/simple/demo/").status(403);
    node.logs("registry r: it answers 403");
}

#[test]
fn a_rate_limit_reaches_the_client_with_its_headers() {
    const LIMIT: &str = "ratelimit: \"api\";r=0;t=30";
    let (hub, node) = registry("huggingface", json!({}));
    hub.serve(|_| status(429).with(LIMIT));
    node.get("/r/api/models/a/b").status(429).having(&[LIMIT]);

    let (origin, node) = registry("oci", json!({}));
    let challenge = format!("www-authenticate: Bearer realm=\"{}/token\"", origin.url());
    origin.serve(move |request| match request.target.starts_with("/token") {
        true => status(429).with("retry-after: 7"),
        false => status(401).with(&challenge),
    });
    node.get("/v2/r/a/manifests/1")
        .status(429)
        .having(&["retry-after: 7"]);
}

#[test]
fn files_that_the_clients_accept_pass_the_nodes_checks() {
    let (origin, node) = registry("conda", json!({}));
    origin.serve(|_| ok(""));
    node.get("/r/noarch/repodata.json").is(200, "");

    let (origin, node) = registry("maven", json!({}));
    origin.serve(|_| ok("<project/>").with("content-type: text/html"));
    node.get("/r/g/a/1/a-1.pom").is(200, "<project/>");
    origin.serve(|_| ok("<html>Log in</html>").with("content-type: text/html"));
    node.get("/r/g/a/2/a-2.pom").status(502);
}

#[test]
fn a_blobs_response_has_a_location_that_serves_it() {
    let (origin, node) = registry("oci", json!({}));
    origin.serve(|_| ok("layer"));
    let response = node.get(&format!("/v2/r/a/blobs/sha256:{}", sha256(b"layer")));
    let location = response.status(200).header("location").unwrap();
    node.get(location.strip_prefix("http://localhost").unwrap())
        .is(200, "layer");
}

#[test]
fn a_rotated_password_is_used_although_the_old_one_gets_a_403() {
    let origin = Origin::start();
    let mut node = Proxy::prepare(&[]);
    node.write("password", "old");
    let login = json!({"username": "AWS", "password": {"file": "password"}, "indexTtl": 0});
    node.configure(config("oci", &origin, login)).launch();
    // The values are `AWS:old` and `AWS:new` in Base64.
    for (password, accepted) in [("old", "Basic QVdTOm9sZA=="), ("new", "Basic QVdTOm5ldw==")] {
        node.write("password", password);
        origin.serve(move |request| match request.header("authorization") {
            None => status(401).with("www-authenticate: Basic realm=\"r\""),
            Some(sent) if sent == accepted => as_json(json!({"tags": []})),
            Some(_) => status(403),
        });
        let target = format!("/v2/r/a/tags/list?last={password}");
        until("the current password is sent", || {
            node.get(&target).status == 200
        });
    }
}

#[test]
fn an_image_is_served_despite_a_placeholder_scope_and_a_manifest_that_exists_only_by_tag() {
    const MANIFEST: &str = r#"{"schemaVersion": 2}"#;
    let (origin, node) = registry("oci", json!({}));
    let realm = format!("{}/token", origin.url());
    let challenge =
        format!("www-authenticate: Bearer realm=\"{realm}\",scope=\"repository:user/image:pull\"");
    origin.serve(
        move |request| match (&*request.target, request.header("authorization")) {
            ("/token?scope=repository%3Aapp%3Apull", _) => as_json(json!({"token": "t"})),
            (target, _) if target.starts_with("/token") => status(403),
            (_, None) => status(401).with(&challenge),
            ("/v2/app/manifests/1", _) => ok(MANIFEST),
            _ => status(500),
        },
    );
    node.get("/v2/r/app/manifests/1").is(200, MANIFEST);
}

#[test]
fn an_unknown_read_is_passed_on_without_the_entrys_credentials() {
    const BODY: &str = r#"{ "xetHash": 1 }"#;
    for (protocol, target) in [
        ("npm", "/-/v1/search?text=a"),
        ("huggingface", "/org/model/raw/main/a.json"),
    ] {
        let (origin, node) = registry(protocol, json!({"token": SECRET}));
        for _ in 0..2 {
            let client = node.ask(&format!("GET /r{target}"), &[]);
            let asked = origin
                .expect(&format!("GET {target}"))
                .having(&["!authorization"]);
            asked.reply(ok(BODY).with("content-type: application/json"));
            client.finish().is(200, BODY);
        }
    }
}

#[test]
fn an_expired_404_waits_for_a_slow_upstream() {
    const MODULE: &str = "/r/example.com/a/@v/v1.0.0.zip";
    const LIST: &str = "/r/example.com/a/@v/list";
    let (origin, node) = registry("go", json!({"indexTtl": 0}));
    origin.serve(|request| match request.target.ends_with("list") {
        true => ok("old"),
        false => status(404),
    });
    node.get(MODULE).status(404);
    node.get(LIST).status(200);
    node.await_fills();
    origin.script();
    let client = node.ask(&format!("GET {MODULE}"), &[]);
    let asked = origin.next();
    // Once a later request has been served stale, the first one's stale timeout has passed too.
    node.get(LIST).is(200, "old");
    asked.reply(ok("module"));
    client.finish().is(200, "module");
}
