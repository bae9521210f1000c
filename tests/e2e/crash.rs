//! Tests recovery from `kill -9` at random moments under write load. `CRASH_ROUNDS` sets the number
//! of crashes, and `SEED` their timing.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::kit::*;
use crate::storage::{content, generating};

/// Reads until the proxy is gone.
fn load(address: SocketAddr, seed: u64, answered: &AtomicUsize) {
    let mut random = fastrand::Rng::with_seed(seed);
    while let Ok(client) = Client::connect(address) {
        let number = random.usize(..150);
        let key = format!(
            "/{number}/{}",
            [700, 40_000, 250_000, 600_000, 2_500_000][number % 5]
        );
        let body = content(&key);
        let start = if random.bool() {
            0
        } else {
            random.usize(..body.len())
        };
        let range = if start > 0 {
            format!("range: bytes={start}-")
        } else {
            "accept: */*".into()
        };
        let response = client
            .send(&format!("GET {key}"), &["host: mirror", &range], b"")
            .finish();
        assert!(
            matches!(response.status, 0 | 200 | 206) && body[start..].starts_with(&response.body),
            "wrong bytes for {key} from {start}"
        );
        if !response.complete {
            return;
        }
        assert_eq!(response.body.len(), body.len() - start);
        answered.fetch_add(1, Relaxed);
    }
}

/// Makes changes until the proxy dies. `states` tracks the valid states of each target: the last
/// acknowledged one, and any requested since.
fn write(
    signer: Signer,
    seed: u64,
    origin: &str,
    states: &mut BTreeMap<String, Vec<Option<Vec<u8>>>>,
) {
    let mut random = fastrand::Rng::with_seed(seed);
    loop {
        let source =
            json!({"agency": "a", "publicSource": {"sourceEndpoint": {"master": [origin]}}});
        let rules = json!({"rules": [{"id": random.u64(..).to_string(), "condition": {"objectKeyPrefixEquals": "m/"}, "redirect": source}]});
        let (target, body) = match random.u8(..8) {
            0 => (
                "/other?mirrorBackToSource".into(),
                rules.to_string().into_bytes(),
            ),
            key => (
                format!("/other/{key}"),
                data(random.u64(..), [10, 100_000, 700_000][random.usize(..3)]),
            ),
        };
        let body = Some(body).filter(|_| random.u8(..4) > 0);
        let possible = states.entry(target.clone()).or_insert(vec![None]);
        let line = format!("{} {target}", if body.is_some() { "PUT" } else { "DELETE" });
        possible.push(body.clone());
        match signer
            .try_send(&line, &[], &body.unwrap_or_default())
            .map_or(0, |response| response.status)
        {
            0 => return,
            200..=204 => drop(possible.drain(..possible.len() - 1)),
            status => panic!("{line}: {status}"),
        }
    }
}

#[test]
fn a_crash_loop_serves_no_wrong_byte_loses_no_write_and_leaks_no_space() {
    let origin = Origin::start();
    let bound = 32 * MIB as u64;
    origin.serve(|request| request.object(&content(&request.target), "1"));
    let mirror =
        json!({"publicRead": true, "hosts": ["mirror"], "rules": [rule(&[&origin], json!({}))]});
    let mut proxy =
        store(json!({"diskSize": bound, "memorySize": "2MiB", "buckets": {"bkt": mirror}}));
    let mut random = fastrand::Rng::with_seed(number_from_env("SEED", 1));
    let mut states = BTreeMap::new();
    for _ in 0..number_from_env("CRASH_ROUNDS", 5) {
        let answered = AtomicUsize::new(0);
        let address = proxy.address;
        let enough = random.usize(1..250);
        std::thread::scope(|scope| {
            let signer = proxy.signer("admin");
            let seed = random.u64(..);
            let states = &mut states;
            let url = origin.url();
            scope.spawn(move || write(signer, seed, &url, states));
            for seed in [(); 3].map(|()| random.u64(..)) {
                let answered = &answered;
                scope.spawn(move || load(address, seed, answered));
            }
            until("enough has been written", || {
                answered.load(Relaxed) >= enough
            });
            proxy.kill();
        });
        assert!(
            proxy.disk_usage() <= bound + bound / 20,
            "{}",
            proxy.disk_usage()
        );
        proxy.launch();
        for (target, possible) in &mut states {
            let response = proxy.s3(&format!("GET {target}"), &[], "");
            possible.retain(|state| {
                state.as_ref().map_or(response.status == 404, |body| {
                    response.status == 200 && response.body == *body
                })
            });
            assert!(
                !possible.is_empty(),
                "{target} is a {} that nobody wrote",
                response.status
            );
        }
    }
    proxy.purge(json!({"bucket": "bkt", "prefix": ""}));
    for target in states.keys() {
        proxy.s3(&format!("DELETE {target}"), &[], "").status(204);
    }
    assert!(proxy.files("blobs").is_empty() && proxy.files("segments").is_empty());
}

#[test]
fn a_crash_within_a_parallel_fetch_leaves_only_right_blocks() {
    let (origin, mut proxy) = mirror(json!({}));
    origin.serve(|request| {
        request
            .object(&content(&request.target), "1")
            .at_mib_per_second(2)
    });
    for round in 0..number_from_env("CRASH_ROUNDS", 2) {
        let key = format!("/{round}/{}", 32 * MIB);
        let mut client = proxy.ask(&format!("GET {key}"), &[]);
        client.read((3 + round as usize % 4) * MIB);
        until("there is an extra connection", || {
            client.read_some(64 << 10);
            proxy.metric("parallel_parts_total", "") > 0.0
        });
        proxy.kill().launch();
        proxy.get(&key).is(200, content(&key));
    }
}

#[test]
fn after_a_crash_a_smaller_disk_size_serves_at_once_and_shrinks() {
    let (origin, mut proxy) = generating(json!({"diskSize": "64MiB"}));
    let keys: Vec<_> = (0..60)
        .map(|seed| format!("/{seed}/{}", [100_000, 900_000][seed % 2]))
        .collect();
    for key in keys.iter() {
        proxy.get(key).status(200);
    }
    proxy.settle();
    origin.script();
    let mut client = proxy.ask("GET /unfinished", &[]);
    let _sending = origin
        .expect("GET /unfinished")
        .begin(ok(data(0, 9 * MIB)), 3 * MIB);
    client.read(3 * MIB);
    proxy.kill().amend(json!({"diskSize": "8MiB"})).launch();
    assert!(proxy.get(&keys[59]).is(200, content(&keys[59])).is_hit());
    until("it is within the new bound", || {
        proxy.disk_usage() <= 8 * MIB as u64
    });
    assert!(
        proxy.get(&keys[57]).is_hit(),
        "the unfinished file took the place of a whole one"
    );
}

#[test]
fn a_purge_survives_a_crash() {
    let (origin, mut proxy) = generating(json!({}));
    let keys = ["/1/10", "/1/2000000", "/2/10", "/3/10"];
    for key in keys.iter() {
        proxy.get(key).status(200);
    }
    assert_eq!(
        proxy.purge(json!({"prefix": "1/"})) + proxy.purge(json!({"key": "2/10", "soft": true})),
        3
    );
    proxy.kill().launch();
    origin.stop();
    let outcomes = keys.map(|key| {
        proxy
            .get(key)
            .header("cache-status")
            .unwrap()
            .replace("backsource; ", "")
    });
    assert_eq!(
        outcomes,
        [
            "fwd=uri-miss",
            "fwd=uri-miss",
            "fwd=stale; detail=stale-if-error",
            "hit; detail=disk"
        ]
    );
}
