//! What a released version stored and offered still works.
//!
//! Each release has a folder with a config, the data directories that the release wrote under it,
//! and a list of its flags, config keys, metrics and admin fields. `record.rs` says how they were
//! made.

mod record;
mod registries;
mod surface;

use std::path::PathBuf;

use crate::kit::*;
use crate::replication::drained;

const LARGE: usize = 3 * MIB + 5;

/// A released version, identified by its commit.
#[derive(Clone, Copy, PartialEq)]
struct Release(&'static str);

const FIRST: Release = Release("3ca1285");
const RELEASES: [Release; 2] = [FIRST, Release("d76e3d9")];

impl Release {
    fn fixture(self, name: &str) -> PathBuf {
        PathBuf::from(env!("CARGO_MANIFEST_DIR"))
            .join("tests/e2e/released")
            .join(self.0)
            .join(name)
    }
}

/// Returns highly compressible test data that varies with the seed and the offset.
fn pattern(seed: usize, length: usize) -> Vec<u8> {
    (0..length)
        .map(|offset| (seed + offset / 1000) as u8)
        .collect()
}

/// The origin, the node, and the store that is its backing bucket and its replica.
struct Site {
    release: Release,
    origin: Origin,
    node: Proxy,
    store: Proxy,
}

/// The store that has the backing buckets and the replica.
fn other_store() -> Proxy {
    store(json!({"buckets": {"shared": {"publicRead": false}}}))
}

fn origin() -> Origin {
    const DECADES: &str = "cache-control: max-age=2000000000";
    let origin = Origin::start();
    origin.serve(|request| {
        let path = request.target.strip_prefix("/base/").unwrap();
        let sent = |name| request.header(name).unwrap_or_default();
        match path.rsplit('/').next().unwrap() {
            "large" | "partial" => request.object(&pattern(1, LARGE), "large").with(DECADES),
            "varied" => ok(sent("accept")).with("vary: accept").with(DECADES),
            "personal" => ok(sent("x-token")).with(DECADES),
            "stale" => request
                .object(b"stale", "stale")
                .with("cache-control: max-age=0"),
            name => request
                .object(name.as_bytes(), "small")
                .with("content-type: a/b")
                .with(DECADES),
        }
    });
    origin
}

/// Configures the node. `queue_leads_to` is the destination store of the bucket that has pending
/// replication.
fn configure(
    release: Release,
    node: &mut Proxy,
    origin: &Origin,
    store: &Proxy,
    queue_leads_to: &str,
) {
    let config =
        serde_json::from_slice(&std::fs::read(release.fixture("config.json")).unwrap()).unwrap();
    let addresses = json!({
        "vpcEndpoints": {"origin": origin.address.to_string()},
        "agencies": {"store": agency(store.url()), "unreachable": agency(queue_leads_to)},
    });
    node.configure(overlay(config, addresses));
}

fn unpack(archive: PathBuf, proxy: &Proxy) {
    let archive = std::fs::File::open(archive).unwrap();
    tar::Archive::new(flate2::read::GzDecoder::new(archive))
        .unpack(proxy.path("data"))
        .unwrap();
}

impl Site {
    /// Starts the current binary on the data that `release` wrote.
    fn upgraded(release: Release) -> Self {
        let mut site = Self::unpacked(release);
        site.node.launch();
        site
    }

    /// Returns the site with its store running, and its node not started yet.
    fn unpacked(release: Release) -> Self {
        let mut store = other_store();
        store.stop();
        std::fs::remove_dir_all(store.path("data")).unwrap();
        unpack(release.fixture("store.tar.gz"), &store);
        store.launch();

        let origin = origin();
        let mut node = Proxy::prepare(&[]);
        unpack(release.fixture("node.tar.gz"), &node);
        configure(release, &mut node, &origin, &store, &store.url());
        Self {
            release,
            origin,
            node,
            store,
        }
    }
}

#[test]
fn uploads_open_with_their_metadata() {
    for Site { node, .. } in &RELEASES.map(Site::upgraded) {
        node.get("/files/up/small")
            .is(200, "uploaded")
            .having(&["content-type: text/plain", "x-amz-meta-colour: green"]);
        node.get("/files/up/large").is(200, pattern(2, LARGE));
        node.get("/files/up/empty").is(200, "");
        node.get("/files/up/deleted").fails(404, "NoSuchKey");
        assert_eq!(node.purge(json!({"bucket": "files", "prefix": "up/"})), 0);
        let listing = node.s3("GET /files?prefix=up/", &[], "");
        assert_eq!(listing.all("Key"), ["up/empty", "up/large", "up/small"]);
    }
}

#[test]
fn whole_copies_and_variants_are_hits() {
    for Site { origin, node, .. } in &RELEASES.map(Site::upgraded) {
        let large = pattern(1, LARGE);
        let copies: [(&str, &[&str], &[u8]); 11] = [
            ("/files/p/small", &[], b"small"),
            ("/files/p/large", &[], &large),
            ("/files/p/small?v=2", &[], b"small?v=2"),
            ("/files/p/a%2Fb", &[], b"a%2Fb"),
            ("/files/p/varied", &["accept: one"], b"one"),
            ("/files/p/varied", &["accept: two"], b"two"),
            ("/files/p/personal", &["x-token: one"], b"one"),
            ("/files/p/personal", &["x-token: two"], b"two"),
            ("/files/m/pinned/small", &[], b"small"),
            ("/files/app/page", &["host: app.example.com"], b"page"),
            ("/made/m/small", &[], b"small"),
        ];
        for (target, headers, body) in copies {
            assert!(
                node.get_with(target, headers).is(200, body).is_hit(),
                "{target}"
            );
        }
        node.get("/files/p/small")
            .having(&["content-type: a/b", "etag: \"small\""]);
        assert_eq!(origin.count(), 0);
    }
}

#[test]
fn a_partial_copy_is_served_and_completed() {
    for Site { origin, node, .. } in &RELEASES.map(Site::upgraded) {
        let large = pattern(1, LARGE);
        let held = MIB..2 * MIB;
        assert!(
            node.range("/files/p/partial", held.clone())
                .is(206, &large[held])
                .is_hit()
        );
        node.range("/files/p/partial", MIB..LARGE)
            .is(206, &large[MIB..]);
        node.get("/files/p/partial").is(200, &large);
        let asked = origin.requests();
        let ranges: Vec<_> = asked
            .iter()
            .map(|request| request.header("range").unwrap())
            .collect();
        assert_eq!(ranges, ["bytes=2097152-", "bytes=0-1048575"]);
    }
}

#[test]
fn stale_copies_cover_an_outage_and_are_then_revalidated() {
    for Site { origin, node, .. } in &RELEASES.map(Site::upgraded) {
        let stale = [
            ("/files/p/stale", "stale"),
            ("/files/p/softened", "softened"),
        ];
        origin.stop();
        for (target, body) in stale {
            node.get(target)
                .is(200, body)
                .cached("fwd=stale; detail=stale-if-error");
        }
        node.get("/files/m/small").is(200, "small");
        origin.restart();
        for (target, body) in stale {
            until("the origin confirms it", || {
                let response = node.get(target);
                response
                    .is(200, body)
                    .header("cache-status")
                    .unwrap()
                    .ends_with("fwd-status=304")
            });
        }
    }
}

#[test]
fn a_bucket_and_documents_from_the_api_are_in_force() {
    for Site { origin, node, .. } in &RELEASES.map(Site::upgraded) {
        assert!(
            node.s3("GET /", &[], "")
                .all("Name")
                .contains(&"made".to_owned())
        );
        let rules = node
            .s3("GET /made?mirrorBackToSource", &[], "")
            .status(200)
            .json();
        assert_eq!(rules["rules"][0]["id"], "from-the-api");
        node.get("/made/").is(200, "the index");
        node.get("/made/m/new").is(200, "new");
        assert_eq!(origin.last().target, "/base/new");
        node.s3("GET /files?website", &[], "").status(404);
    }
}

#[test]
fn an_open_multipart_upload_can_be_completed() {
    for Site { node, .. } in &RELEASES.map(Site::upgraded) {
        let id = node.s3("GET /files?uploads", &[], "").one("UploadId");
        let target = format!("/files/parts?uploadId={id}");
        let first = node.s3(&format!("GET {target}"), &[], "").one("ETag");
        let response = node.s3(&format!("PUT {target}&partNumber=2"), &[], "end");
        let second = response.header("etag").unwrap();
        let list = format!(
            "<CompleteMultipartUpload>\
         <Part><PartNumber>1</PartNumber><ETag>{first}</ETag></Part>\
         <Part><PartNumber>2</PartNumber><ETag>{second}</ETag></Part>\
         </CompleteMultipartUpload>"
        );
        node.s3(&format!("POST {target}"), &[], list).status(200);
        let whole = [pattern(3, 5 * MIB), b"end".to_vec()].concat();
        node.get("/files/parts")
            .is(200, whole)
            .having(&["content-type: c/d"]);
    }
}

#[test]
fn a_pending_replication_queue_is_drained() {
    for Site { node, store, .. } in &RELEASES.map(Site::upgraded) {
        drained(node);
        store.s3("GET /other/q/upload", &[], "").is(200, "queued");
        store.s3("GET /other/q/m/small", &[], "").is(200, "small");
        store
            .s3("GET /other/q/deleted", &[], "")
            .fails(404, "NoSuchKey");
    }
}

#[test]
fn replicas_keep_their_kind() {
    for Site { store, .. } in &RELEASES.map(Site::upgraded) {
        let replica = "x-amz-replication-status: REPLICA";
        store
            .s3("GET /other/c/upload", &[], "")
            .is(200, "copied")
            .having(&[replica]);
        store
            .s3("GET /other/c/m/small", &[], "")
            .is(200, "small")
            .having(&[replica, "etag: \"small\""]);
        assert_eq!(
            store.purge(json!({"bucket": "other", "key": "c/m/small"})),
            1
        );
        assert_eq!(
            store.purge(json!({"bucket": "other", "key": "c/upload"})),
            0
        );
        store.s3("GET /other/c/upload", &[], "").is(200, "copied");
    }
}

#[test]
fn a_new_node_finds_objects_and_documents_in_the_backing_bucket() {
    for Site {
        release,
        origin,
        node,
        store,
    } in &RELEASES.map(Site::upgraded)
    {
        let mut newcomer = Proxy::prepare(&[]);
        configure(*release, &mut newcomer, origin, store, &store.url());
        newcomer.launch();
        for node in [node, &newcomer] {
            node.get("/backed/upload").is(200, "backed");
            node.get("/backed/m/small")
                .is(200, "small")
                .having(&["etag: \"small\""]);
            node.get("/backed/m/large").is(200, pattern(1, LARGE));
            let rules = node
                .s3("GET /backed?mirrorBackToSource", &[], "")
                .status(200)
                .json();
            assert_eq!(rules["rules"][0]["id"], "from-the-api");
        }
        // For each copy from the first release, the node fetches one byte to check that it is not a
        // partial body stored as the whole object.
        assert_eq!(origin.count() > 0, *release == FIRST);
        for request in origin.requests() {
            request.headers.assert(&["range: bytes=0-0"]);
        }
    }
}

/// Makes the origin serve the correct objects for the copies that the release cached wrongly.
fn serve_what_was_mistaken(origin: &Origin) {
    const DECADES: &str = "cache-control: max-age=2000000000";
    origin.serve(|request| match request.target.as_str() {
        "/base/latest" => status(302)
            .with("location: /base/v2")
            .with("cache-control: max-age=1"),
        "/base/v2" => request.object(b"v2", "v2").with(DECADES),
        "/base/docs" => status(301).with("location: /base/docs/"),
        "/base/docs/" => request
            .object(b"<a href=a>", "docs")
            .with("content-type: text/html"),
        _ => request.object(&pattern(4, 6 * MIB), "sliced").with(DECADES),
    });
}

#[test]
fn a_partial_body_that_was_stored_as_the_whole_object_is_not_served() {
    let Site {
        origin,
        node,
        store,
        ..
    } = &Site::upgraded(FIRST);
    let whole = pattern(4, 6 * MIB);
    origin.stop();
    node.get("/files/p/sliced").fails(502, "BadGateway");

    origin.restart();
    serve_what_was_mistaken(origin);
    for target in ["/files/p/sliced", "/backed/m/sliced", "/copied/c/m/sliced"] {
        node.get(target).is(200, &whole);
    }
    until("the backing bucket and the replica are repaired", || {
        let is_whole = |line| store.s3(line, &[], "").body == whole;
        is_whole("GET /bkt/m/sliced") && is_whole("GET /other/c/m/sliced")
    });
}

#[test]
fn a_partial_body_in_the_backing_bucket_does_not_reach_a_new_node() {
    let Site {
        release,
        origin,
        store,
        ..
    } = &Site::upgraded(FIRST);
    serve_what_was_mistaken(origin);
    let mut newcomer = Proxy::prepare(&[]);
    configure(*release, &mut newcomer, origin, store, &store.url());
    newcomer.launch();
    newcomer
        .get("/backed/m/sliced")
        .is(200, pattern(4, 6 * MIB));
}

#[test]
fn a_copy_that_outlived_its_redirect_is_not_served() {
    let Site { origin, node, .. } = &Site::upgraded(FIRST);
    serve_what_was_mistaken(origin);
    node.get("/files/m/latest").is(200, "v2");
    node.get("/files/m/docs")
        .status(301)
        .having(&["location: /files/m/docs/"]);
}

#[test]
fn an_upgraded_directory_has_a_format_that_the_releases_refuse() {
    for Site { node, .. } in &RELEASES.map(Site::upgraded) {
        let format = std::fs::read_to_string(node.path("data/FORMAT")).unwrap();
        assert_eq!(format, "backsource data format 2\n");
    }
}

#[test]
fn every_flag_key_metric_and_admin_field_is_still_there() {
    for release in RELEASES {
        let today = surface::of(&Site::upgraded(release));
        let released = std::fs::read_to_string(release.fixture("surface.txt")).unwrap();
        let lost: Vec<_> = released
            .lines()
            .filter(|line| !today.contains(*line))
            .collect();
        assert_eq!(lost, [""; 0]);
    }
}
