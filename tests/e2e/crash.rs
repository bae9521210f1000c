//! `kill -9` at random moments under write load. `CRASH_ROUNDS` and `SEED` choose how many and which.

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
        let key = format!("/{number}/{}", [700, 40_000, 250_000, 600_000, 2_500_000][number % 5]);
        let body = content(&key);
        let start = if random.bool() { 0 } else { random.usize(..body.len()) };
        let range = format!("range: bytes={start}-");
        let response = client
            .send(
                &format!("GET {key}"),
                &[&range][..usize::from(start > 0)].iter().map(|h| h.as_str()).collect::<Vec<_>>(),
                b"",
            )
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

#[test]
fn a_crash_loop_serves_no_wrong_byte_and_leaks_no_space() {
    let (bound, (_origin, mut proxy)) =
        (24 * MIB as u64, generating(json!({"diskSize": "24MiB", "memorySize": "2MiB"})));
    let mut random = fastrand::Rng::with_seed(knob("SEED", 1));
    for _ in 0..knob("CRASH_ROUNDS", 5) {
        let (answered, address, enough) = (AtomicUsize::new(0), proxy.address, random.usize(1..250));
        std::thread::scope(|scope| {
            for seed in [(); 3].map(|()| random.u64(..)) {
                let answered = &answered;
                scope.spawn(move || load(address, seed, answered));
            }
            until("enough has been written", || answered.load(Relaxed) >= enough);
            proxy.kill();
        });
        assert!(proxy.disk_usage() <= bound + bound / 20, "{}", proxy.disk_usage());
        proxy.launch();
    }
    proxy.purge(json!({"prefix": ""}));
    assert!(proxy.files("blobs").is_empty() && proxy.files("segments").is_empty());
}

#[test]
fn after_a_crash_a_smaller_disk_size_serves_at_once_and_shrinks() {
    let (origin, mut proxy) = generating(json!({"diskSize": "64MiB"}));
    let keys: Vec<_> = (0..60).map(|seed| format!("/{seed}/{}", [100_000, 900_000][seed % 2])).collect();
    keys.iter().for_each(|key| _ = proxy.get(key).status(200));
    proxy.settle();
    origin.script();
    let mut client = proxy.ask("GET /unfinished", &[]);
    let _sending = origin.expect("GET /unfinished").begin(ok(data(0, 9 * MIB)), 3 * MIB);
    client.read(3 * MIB);
    proxy.kill().amend(json!({"diskSize": "8MiB"})).launch();
    assert!(proxy.get(&keys[59]).is(200, content(&keys[59])).is_hit());
    until("it is within the new bound", || proxy.disk_usage() <= 8 * MIB as u64);
    assert!(proxy.get(&keys[57]).is_hit(), "the unfinished file took the place of a whole one");
}

#[test]
fn a_purge_survives_a_crash() {
    let (origin, mut proxy) = generating(json!({}));
    let keys = ["/1/10", "/1/2000000", "/2/10", "/3/10"];
    keys.iter().for_each(|key| _ = proxy.get(key).status(200));
    assert_eq!(proxy.purge(json!({"prefix": "1/"})) + proxy.purge(json!({"key": "2/10", "soft": true})), 3);
    proxy.kill().launch();
    origin.stop();
    let outcomes = keys.map(|key| proxy.get(key).header("cache-status").unwrap().replace("backsource; ", ""));
    assert_eq!(
        outcomes,
        ["fwd=uri-miss", "fwd=uri-miss", "fwd=stale; detail=stale-if-error", "hit; detail=disk"]
    );
}
