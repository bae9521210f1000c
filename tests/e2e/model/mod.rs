//! Concurrent reads, version changes, origin faults, purges and evictions against a tiny cache:
//! whatever completes must be one real version, and none older than the last purge. `SEED` and
//! `MODEL_STEPS` vary it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use crate::kit::*;

const LENGTHS: [usize; 6] = [900, 70_000, 262_144, 400_000, MIB + 1, 3 * MIB + 5];
const KEYS: usize = 3 * LENGTHS.len();

struct World {
    versions: [AtomicU64; KEYS],
    /// The version that was current when the key's latest finished purge began.
    floors: [AtomicU64; KEYS],
    faults: Mutex<Option<fastrand::Rng>>,
}

/// Every other version keeps its length, so that only the validator tells them apart.
fn content(key: usize, version: u64) -> Vec<u8> {
    data(
        key as u64 * 1_000_000 + version,
        LENGTHS[key % LENGTHS.len()] + version as usize / 2 % 2,
    )
}

impl World {
    fn answer(&self, request: &Request) -> Reply {
        let key: usize = request.target[1..].parse().unwrap();
        let version = self.versions[key].load(SeqCst);
        let body = content(key, version);
        let tag = version.to_string();
        let (fault, at) = self
            .faults
            .lock()
            .unwrap()
            .as_mut()
            .map_or((99, 0), |random| {
                (random.u8(..20), random.usize(..body.len()))
            });
        let reply = match fault {
            0 => return status(503),
            _ if key >= 2 * LENGTHS.len() && key.is_multiple_of(2) => ok(&body),
            1 => ok(&body).with(&format!("etag: \"{tag}\"")),
            _ => request.object(&body, &tag),
        };
        let reply = reply
            .with(&format!("x-version: {tag}"))
            .with(if key.is_multiple_of(4) {
                "cache-control: max-age=0"
            } else {
                "x: y"
            });
        match fault {
            2 | 3 if reply.len() > 0 => reply.cut_after(at),
            4 if reply.len() > 0 => reply.chunked(),
            5 if reply.len() > 0 => reply.chunked().cut_after(at),
            _ => reply,
        }
    }

    /// Returns whether the response was complete.
    fn read(&self, proxy: &Proxy, key: usize, random: &mut fastrand::Rng) -> bool {
        let floor = self.floors[key].load(SeqCst);
        let length = LENGTHS[key % LENGTHS.len()];
        let start = random.usize(..length);
        let asked = random
            .bool()
            .then(|| start..random.usize(start..length) + 1);
        let response = asked.clone().map_or_else(
            || proxy.get(&format!("/{key}")),
            |range| proxy.range(&format!("/{key}"), range),
        );
        if matches!(response.status, 502 | 503) {
            return false;
        }
        let version = response
            .header("x-version")
            .unwrap_or_else(|| panic!("{} for {key}", response.status))
            .parse()
            .unwrap();
        let whole = content(key, version);
        let expected = if response.status == 206 {
            &whole[asked.unwrap()]
        } else {
            &whole[..]
        };
        assert!(
            (floor..=self.versions[key].load(SeqCst)).contains(&version),
            "version {version} of {key} is from before {floor}"
        );
        assert!(
            expected.starts_with(&response.body),
            "wrong bytes in version {version} of {key}"
        );
        assert!(!response.complete || response.body.len() == expected.len());
        response.complete
    }

    /// Returns the share of reads that completed.
    fn play(&self, proxy: &Proxy, seed: u64) -> f64 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut reads = 0.0;
        let mut completed = 0.0;
        for _ in 0..knob("MODEL_STEPS", 120) {
            let key = random.usize(..KEYS);
            match random.u8(..20) {
                0 | 1 => _ = self.versions[key].fetch_add(1, SeqCst),
                2 => {
                    let current = self.versions[key].load(SeqCst);
                    proxy.purge(json!({"key": key.to_string()}));
                    self.floors[key].fetch_max(current, SeqCst);
                }
                3 => _ = proxy.purge(json!({"prefix": key.to_string(), "soft": true})),
                4 => drop(proxy.ask(&format!("GET /{key}"), &[])),
                _ => {
                    (reads, completed) = (
                        reads + 1.0,
                        completed + f64::from(self.read(proxy, key, &mut random)),
                    )
                }
            }
        }
        completed / reads
    }
}

fn run_model(config: Value) {
    let seed = knob("SEED", 1);
    let faults = Mutex::new(Some(fastrand::Rng::with_seed(seed)));
    let world = Arc::new(World {
        versions: Default::default(),
        floors: Default::default(),
        faults,
    });
    let origins = [(); 2]
        .map(|()| (Origin::start(), world.clone()))
        .map(|(origin, world)| {
            (
                origin.serve(move |request| world.answer(request)).count(),
                origin,
            )
                .1
        });
    let rules = json!({"rules": [rule(&origins.each_ref(), json!({"redirect": {"retryConditions": ["5XX"]}}))]});
    let proxy = Proxy::start(overlay(rules, config));
    std::thread::scope(|scope| {
        let world = &world;
        let proxy = &proxy;
        let players = [0, 1, 2, 3, 4, 5]
            .map(|player| scope.spawn(move || world.play(proxy, seed * 100 + player)));
        for player in players {
            assert!(player.join().unwrap() > 0.75, "too few reads completed");
        }
    });
    *world.faults.lock().unwrap() = None;
    proxy.await_fills();
    let mut random = fastrand::Rng::with_seed(seed);
    // The first read may yet find out, within the body, that its version is gone.
    for key in 0..KEYS {
        assert!(world.read(&proxy, key, &mut random) || world.read(&proxy, key, &mut random));
    }
    assert!(proxy.metric("evictions_total", "") > 0.0 && proxy.metric("resumes_total", "") > 0.0);
}

#[test]
fn with_a_tiny_disk() {
    run_model(json!({"memorySize": "512KiB", "diskSize": "6MiB"}));
}

#[test]
fn with_memory_alone() {
    run_model(json!({"memorySize": "4MiB", "diskSize": 0}));
}
