//! Tests container image registries.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::*;

const MANIFEST: &[u8] = br#"{"schemaVersion": 2}"#;

fn blob(repository: &str, content: &[u8]) -> String {
    format!("/v2/r/{repository}/blobs/sha256:{}", sha256(content))
}

fn manifest(content: &[u8]) -> Reply {
    ok(content)
        .with("content-type: application/vnd.oci.image.manifest.v1+json")
        .with(&format!(
            "docker-content-digest: sha256:{}",
            sha256(content)
        ))
}

#[track_caller]
fn assert_fails(response: Response, status: u16, code: &str) {
    assert_eq!(response.status(status).json()["errors"][0]["code"], code);
}

#[test]
fn a_corrupted_layer_is_never_cached() {
    let (origin, node) = registry("oci", json!({}));
    for size in [100, 3 * MIB] {
        let layer = data(1, size);
        assert_is_checked(&node, &blob("a", &layer), &layer, |sent| {
            origin.serve(move |request| request.object(&sent, "any"));
        });
    }
}

#[test]
fn a_layer_is_read_by_ranges_and_checked_once_it_is_whole() {
    let (origin, mut node) = registry("oci", json!({}));
    let layer = data(1, 3 * MIB);
    let target = blob("a", &layer);
    let wrong = corrupted(&layer);
    origin.serve(move |request| request.object(&wrong, "any"));
    node.range(&target, MIB..2 * MIB).status(206);
    assert_eq!(origin.count(), 1);
    node.await_fills();
    node.restart();
    let right = layer.clone();
    origin.serve(move |request| request.object(&right, "another master's"));
    node.get(&target).is_broken();
    node.restart();
    for block in [1, 0, 2] {
        node.range(&target, block * MIB..(block + 1) * MIB)
            .status(206);
    }
    node.await_fills();
    origin.stop();
    node.get(&target).is(200, &layer);
}

#[test]
fn a_layer_that_broke_off_is_resumed_by_the_next_pull() {
    let (origin, node) = registry("oci", json!({}));
    let layer = data(1, 4 * MIB);
    let sent = layer.clone();
    origin.serve(move |request| match request.header("range") {
        None => request.object(&sent, "v").cut_after(2 * MIB + 5),
        Some(_) => status(500),
    });
    node.get(&blob("a", &layer)).is_broken();
    node.await_fills();
    let before = origin.count();
    let sent = layer.clone();
    origin.serve(move |request| request.object(&sent, "v"));
    until("the origin is asked again", || {
        node.get(&blob("a", &layer)).body == layer
    });
    let gets = origin
        .requests()
        .into_iter()
        .skip(before)
        .filter(|it| it.method == "GET");
    let ranges: Vec<_> = gets
        .map(|it| it.header("range").map(str::to_owned))
        .collect();
    assert_eq!(ranges, [Some("bytes=2097157-".into())]);
}

#[test]
fn a_request_finds_its_registry_and_a_layer_is_stored_once() {
    let [hub, other] = [(); 2].map(|()| Origin::start());
    let entries = json!({"docker.io": {"protocol": "oci", "url": hub.url()}, "r": {"protocol": "oci", "url": other.url()}});
    let node = Proxy::start(json!({"registries": entries}));
    for origin in [&hub, &other] {
        origin.serve(|request| {
            if request.target.contains("/blobs/sha256") {
                ok("layer")
            } else {
                as_json(json!({"tags": []}))
            }
        });
    }
    node.get("/v2/").is(200, "{}");
    let table = [
        ("/v2/a/tags/list", &hub, "/v2/library/a/tags/list"),
        (
            "/v2/docker.io/b/c/tags/list?n=1",
            &hub,
            "/v2/b/c/tags/list?n=1",
        ),
        ("/v2/r/tags/list", &hub, "/v2/library/r/tags/list"),
        (
            "/v2/r/blobs/manifests/tags/list",
            &other,
            "/v2/blobs/manifests/tags/list",
        ),
        (
            "/v2/docker.io/a/tags/list?ns=r",
            &other,
            "/v2/docker.io/a/tags/list",
        ),
    ];
    for (target, origin, expected) in table {
        node.get(target).status(200);
        assert_eq!(origin.last().target, expected);
    }
    let layer = format!("blobs/sha256:{}", sha256(b"layer"));
    node.get(&format!("/v2/r/a/{layer}")).is(200, "layer");
    assert!(
        node.get(&format!("/v2/b/{layer}?ns=r"))
            .having(&["oci-namespace: r"])
            .is_hit()
    );
    assert_fails(
        node.get(&format!("/v2/a/{layer}?ns=example.com")),
        404,
        "BLOB_UNKNOWN",
    );
    assert_fails(
        node.ask("POST /v2/r/a/blobs/uploads/", &[]).finish(),
        405,
        "UNSUPPORTED",
    );
    assert_fails(node.get("/v2/r/a/../b/tags/list"), 400, "NAME_INVALID");
}

#[test]
fn one_token_serves_all_waiters_until_it_is_refused() {
    let realm = Origin::start();
    let (origin, node) = registry("oci", json!({"username": "ci", "password": SECRET}));
    let valid = Arc::new(AtomicU32::new(1));
    let challenge = format!(
        "www-authenticate: Bearer realm=\"{}/token\",service=\"s\",scope=\"repository:a:pull\"",
        realm.url()
    );
    let issued = valid.clone();
    realm.serve(move |_| as_json(json!({"token": format!("t{}", issued.load(Relaxed))})));
    let accepted = valid.clone();
    origin.serve(move |request| match request.header("authorization") {
        Some(token) if token == format!("Bearer t{}", accepted.load(Relaxed)) => manifest(MANIFEST),
        _ => status(401).with(&challenge),
    });
    let pull_tags = |tags: std::ops::Range<u32>| {
        let clients: Vec<_> = tags
            .map(|tag| node.ask(&format!("GET /v2/r/a/manifests/{tag}"), &[]))
            .collect();
        for client in clients {
            client.finish().is(200, MANIFEST);
        }
    };
    pull_tags(0..20);
    assert_eq!(realm.count(), 1);
    valid.store(2, Relaxed);
    pull_tags(20..40);
    assert_eq!(realm.count(), 2);
    let asked = realm.last();
    assert_eq!(asked.target, "/token?service=s&scope=repository%3Aa%3Apull");
    asked
        .headers
        .assert(&["authorization: Basic Y2k6aHVudGVyMnNlY3JldA=="]);
    assert!(asked.header("via").is_some());
    assert!(origin.requests().iter().all(|it| {
        !it.header("authorization")
            .unwrap_or_default()
            .starts_with("Basic")
    }));

    valid.store(3, Relaxed);
    realm.serve(|_| status(401));
    let refused = node.get("/v2/r/a/manifests/new");
    assert!(
        refused
            .status(502)
            .text()
            .contains("refuses the mirror's credentials")
    );
    node.logs("check its username and password");
    assert!(!node.log().contains(SECRET));
}

#[test]
fn a_registry_may_want_a_password_and_may_not_name_a_tags_digest() {
    let (origin, node) = registry("oci", json!({"username": "ci", "password": SECRET}));
    origin.serve(|request| match request.header("authorization") {
        Some("Basic Y2k6aHVudGVyMnNlY3JldA==") => {
            manifest(MANIFEST).without("docker-content-digest")
        }
        _ => status(401).with("www-authenticate: Basic realm=\"r\""),
    });
    let digest = format!("docker-content-digest: sha256:{}", sha256(MANIFEST));
    let kind = "content-type: application/vnd.oci.image.manifest.v1+json";
    node.ask("HEAD /v2/r/a/manifests/1", &[])
        .finish()
        .status(200)
        .having(&[&digest, kind, "content-length: 20"]);
}

#[test]
fn a_tag_follows_its_registry_and_outlasts_every_kind_of_outage() {
    let (origin, node) = registry(
        "oci",
        json!({"indexTtl": 0, "origin": {"staleTimeout": "200ms"}}),
    );
    let newer: &[u8] = br#"{"schemaVersion": 2, "layers": []}"#;
    for content in [MANIFEST, newer] {
        origin.serve(|request| {
            if request.target.ends_with("absent") {
                status(404)
            } else {
                manifest(content)
            }
        });
        node.get("/v2/r/a/manifests/latest")
            .is(200, content)
            .having(&["cache-control: no-cache"]);
    }
    let assert_as_before = || {
        node.get("/v2/r/a/manifests/latest").is(200, newer);
        node.ask("HEAD /v2/r/a/manifests/latest", &[])
            .finish()
            .status(200);
        assert_fails(
            node.get("/v2/r/a/manifests/absent"),
            404,
            "MANIFEST_UNKNOWN",
        );
    };
    assert_as_before();
    origin.serve(|_| status(429).with("retry-after: 1"));
    assert_fails(
        node.get("/v2/r/a/manifests/unknown"),
        429,
        "TOOMANYREQUESTS",
    );
    assert_as_before();
    for code in [401, 403, 500] {
        origin.serve(move |_| status(code));
        assert_as_before();
    }
    origin.script();
    assert_as_before();
    origin.stop();
    assert_as_before();
    assert_fails(node.get("/v2/r/a/manifests/unknown"), 502, "UNAVAILABLE");
}

#[test]
fn a_token_is_requested_without_a_scope_and_follows_redirects_within_the_registry() {
    let (origin, node) = registry("oci", json!({}));
    let challenge = format!("www-authenticate: Bearer realm=\"{}/old\"", origin.url());
    origin.serve(
        move |request| match (&*request.target, request.header("authorization")) {
            ("/old?scope=repository%3Aa%2Fb%3Apull", _) => status(307).with("location: /token"),
            ("/token", _) => as_json(json!({"token": "t", "expires_in": "300"})),
            (_, None) => status(401).with(&challenge),
            ("/moved", _) => ok("layer"),
            _ => status(307).with("location: /moved"),
        },
    );
    node.get(&blob("a/b", b"layer")).is(200, "layer");
    assert_fails(node.get("/v2/r/private/manifests/1"), 403, "DENIED");
}

#[test]
fn a_wrong_or_down_backing_bucket_is_skipped_and_no_upload_is_served_instead() {
    let home = ObjectStore::start(Vendor::Ceph);
    let origin = Origin::start();
    origin.serve(|request| {
        ok(if request.target.ends_with(&sha256(b"one")) {
            "one"
        } else {
            "two"
        })
    });
    let node = store(crate::backing::backed(
        home.agency(),
        json!("1h"),
        config("oci", &origin, json!({})),
    ));
    let key = format!("v2/r/_blobs/sha256:{}", sha256(b"one"));
    node.s3(&format!("PUT /bkt/{key}"), &[], "bad")
        .fails(403, "AccessDenied");
    home.put(&key, "bad");
    let target = |content| format!("/bkt{}", blob("a", content));
    assert_ne!(node.get(&target(b"one")).body, b"bad");
    node.get(&target(b"one")).is(200, "one");
    home.front.stop();
    node.get(&target(b"two")).is(200, "two");
}
