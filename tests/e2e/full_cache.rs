//! Tests admission, eviction and disk writes when the cache is full.

use std::ops::Range;

use crate::kit::*;

fn keys(numbers: Range<usize>, length: usize) -> Vec<String> {
    numbers
        .map(|number| format!("/{number}/{length}"))
        .collect()
}

/// A cache of 200 MiB, with 150 MiB of hot objects and the rest full of cold ones.
struct Full {
    origin: Origin,
    proxy: Proxy,
    hot: Vec<String>,
}

impl Full {
    fn new() -> Self {
        let (origin, proxy) = mirror_with(
            json!({}),
            json!({"diskSize": "200MiB", "memorySize": "16MiB"}),
        );
        origin.serve(library);
        let hot = [keys(0..140, MIB), keys(200..280, 128 << 10)].concat();
        for key in hot.iter().chain(&hot).chain(&keys(1000..1060, MIB)) {
            proxy.borrow(key);
        }
        proxy.settle();
        Self { origin, proxy, hot }
    }

    #[track_caller]
    fn assert_hot_objects_stay(&self) {
        self.proxy.settle();
        let before = self.origin.count();
        for key in &self.hot {
            self.proxy.borrow(key);
        }
        assert_eq!(self.origin.count() - before, 0, "that many were evicted");
    }
}

#[test]
fn a_stalled_download_does_not_stop_new_objects_from_being_cached() {
    let Full { proxy, .. } = &Full::new();
    let large = format!("/2000/{}", 60 * MIB);
    // The first request is not cached, and the second is.
    let _stalled = [(); 2].map(|()| {
        let mut client = proxy.ask(&format!("GET {large}"), &[]);
        client.read(8 * MIB);
        client
    });
    let huge = format!("/2001/{}", 150 * MIB);
    for _ in 0..2 {
        proxy.get(&huge).status(200).cached("fwd=uri-miss");
    }
    for new in [keys(3000..3040, 50_000), keys(4000..4004, MIB)] {
        for key in &new {
            proxy.borrow(key);
        }
        proxy.settle_index();
        assert!(new.iter().all(|key| proxy.borrow(key)));
    }
}

#[test]
fn a_large_object_that_is_requested_repeatedly_becomes_a_hit() {
    let Full { proxy, .. } = &Full::new();
    let large = format!("/2000/{}", 60 * MIB);
    let hits = [0, 1, 2, 3].map(|round| {
        for key in keys(3000 + 20 * round..3020 + 20 * round, MIB) {
            proxy.borrow(&key);
        }
        proxy.borrow(&large)
    });
    assert_eq!(hits, [false, false, true, true]);
}

#[test]
fn a_huge_new_object_evicts_nothing_until_it_is_requested_again() {
    let full = Full::new();
    let huge = format!("/2000/{}", 150 * MIB);
    let evictions = full.proxy.metric("evictions_total", "disk");
    full.proxy
        .get(&huge)
        .is(200, content(&huge))
        .cached("fwd=uri-miss");
    assert_eq!(full.proxy.metric("evictions_total", "disk"), evictions);
    full.assert_hot_objects_stay();
    full.proxy
        .get(&huge)
        .status(200)
        .cached("fwd=uri-miss; stored");
    assert!(full.proxy.borrow(&huge));
}

#[test]
fn a_scan_by_ranges_evicts_no_hot_object() {
    let full = Full::new();
    let read = |key: &str, range: Range<usize>| {
        full.proxy
            .range(key, range.clone())
            .is(206, &content(key)[range]);
    };
    for key in keys(2000..2040, 16 * MIB) {
        read(&key, 0..8_000_000);
        read(&key, 8_000_000..16 * MIB);
    }
    full.assert_hot_objects_stay();
    for key in keys(2100..2115, 16 * MIB) {
        read(&key, 0..1024);
        read(&key, 0..1024);
        read(&key, 1024..16 * MIB);
        full.proxy
            .ask(&format!("HEAD {key}"), &[])
            .finish()
            .status(200);
    }
    full.assert_hot_objects_stay();
    for start in (0..150 * MIB).step_by(5 * MIB) {
        read(&format!("/3000/{}", 150 * MIB), start..start + 5 * MIB);
    }
    full.assert_hot_objects_stay();
}

#[test]
fn warming_caches_a_huge_new_object() {
    let Full { proxy, .. } = &Full::new();
    let huge = format!("2000/{}", 100 * MIB);
    proxy
        .admin("POST /api/warm", json!({"keys": [huge]}))
        .status(200);
    assert!(proxy.borrow(&format!("/{huge}")));
}

#[test]
fn a_304_writes_only_the_metadata() {
    let (origin, mut proxy) = mirror_with(json!({}), json!({"diskSize": "16MiB", "memorySize": 0}));
    let key = "/1/204800";
    let serve = |mark: &'static str| origin.serve(move |request| library(request).with(mark));
    serve("cache-control: no-cache");
    proxy.borrow(key);
    for _ in 0..300 {
        proxy
            .get(key)
            .is(200, content(key))
            .cached("fwd=stale; fwd-status=304");
    }
    serve("cache-control: max-age=600");
    proxy.borrow(key);
    proxy.settle();
    assert_eq!(proxy.files("segments").len(), 1);
    assert_eq!(proxy.metric("evictions_total", "disk"), 0.0);

    // The new lifetime survives a restart, and the record's move to another segment.
    proxy.restart();
    for cold in keys(100..300, 200_000) {
        assert!(
            proxy
                .get(key)
                .is(200, content(key))
                .having(&["cache-control: max-age=600"])
                .is_hit()
        );
        proxy.borrow(&cold);
    }
}

#[test]
fn small_objects_stay_small_beside_slow_large_fills() {
    let (origin, proxy) = mirror(json!({}));
    let _slow: Vec<_> = keys(0..40, 2 * MIB)
        .iter()
        .map(|key| {
            let mut client = proxy.ask(&format!("GET {key}"), &[]);
            let exchange = origin.next();
            let reply = library(&exchange);
            let sending = exchange.begin(reply, 1000);
            client.read(1000);
            (client, sending)
        })
        .collect();
    origin.serve(|request| match request.target.len() % 2 {
        0 => library(request),
        _ => library(request).chunked(),
    });
    for key in keys(850..1150, 1000) {
        assert!(!proxy.borrow(&key) && proxy.borrow(&key));
    }
    assert_eq!(proxy.files("blobs").len(), 40);
}

#[test]
fn deleted_uploads_make_space_on_a_full_disk() {
    let proxy = store(json!({"diskSize": "16MiB", "memorySize": 0}));
    let put = |number: usize, length| {
        proxy
            .s3(
                &format!("PUT /bkt/{number}"),
                &[],
                data(number as u64, length),
            )
            .status
    };
    let count = (0..1000)
        .take_while(|&number| put(number, 20_000) == 200)
        .count();
    assert_eq!(put(count, 20_000), 507);
    // The damaged record's segment can never be compacted, and becomes the emptiest one.
    crate::storage::flip_a_bit(&proxy.files("segments")[0], 1000);
    let (deleted, kept): (Vec<_>, Vec<_>) =
        (1..count).partition(|&number| number % 5 < 2 || number < 10);
    for number in &deleted {
        proxy
            .s3(&format!("DELETE /bkt/{number}"), &[], "")
            .status(204);
    }
    assert_eq!(put(2000, 2 * MIB), 200);
    for number in 1000..1000 + deleted.len() / 3 {
        assert_eq!(put(number, 20_000), 200);
    }
    for number in kept {
        proxy
            .s3(&format!("GET /bkt/{number}"), &[], "")
            .is(200, data(number as u64, 20_000));
    }
}

#[test]
fn the_index_shrinks_to_a_smaller_disk() {
    let (origin, mut proxy) = mirror(json!({}));
    origin.serve(|_| ok("a"));
    // Long keys make a large index of few objects.
    let key = |number: usize| format!("/{number:01000}");
    let mut client = proxy.connect();
    for number in 0..5000 {
        client = client.send(&format!("GET {}", key(number)), &[], b"");
        client.response().status(200);
    }
    let index = |proxy: &Proxy| proxy.path("data/index.redb").metadata().unwrap().len();
    assert!(index(proxy.stop()) > 12 * MIB as u64);
    proxy.amend(json!({"diskSize": "12MiB"})).launch();
    proxy.settle();
    assert!(proxy.disk_usage() <= 12 * MIB as u64);
    origin.serve(library);
    assert!(!proxy.borrow("/1/1000000") && proxy.borrow("/1/1000000"));
}

#[test]
fn purged_files_count_until_their_readers_leave() {
    const DISK: usize = 128 * MIB;
    let (origin, proxy) = mirror_with(json!({}), json!({"diskSize": DISK}));
    origin.serve(library);
    let mut readers = Vec::new();
    for key in keys(0..5, 50 * MIB) {
        proxy.borrow(&key);
        let mut reader = proxy.ask(&format!("GET {key}"), &[]);
        reader.read(1);
        proxy.purge(json!({"key": key[1..]}));
        readers.push((key, reader));
        assert!(proxy.disk_usage_with_deleted() <= DISK as u64);
    }
    assert!(proxy.metric("cache_bytes", "disk") >= (100 * MIB) as f64);
    for (key, reader) in readers {
        reader.finish().is(200, content(&key));
    }
    until("their room is free", || {
        proxy.metric("cache_bytes", "disk") < (50 * MIB) as f64
    });
}
