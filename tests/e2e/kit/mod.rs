//! The end-to-end test kit: mock origins, clients and the proxy process. A test reads as a script:
//!
//! ```text
//! let (origin, proxy) = mirror(json!({}));
//! let client = proxy.ask("GET /a", &[]);
//! origin.expect("GET /a").reply(ok("hello"));
//! client.finish().is(200, "hello").cached("fwd=uri-miss; stored");
//! ```
//!
//! Every wait is for an event, and fails after [`PATIENCE`].

mod client;
mod library;
mod machine;
mod message;
mod object_store;
mod origin;
mod process;
mod proxy;
mod s3;
mod stalled;
mod tls;

use std::time::{Duration, Instant};

pub use client::{Client, Response};
pub use library::{content, library};
pub use machine::{Fault, Machine};
pub use message::{Headers, Reply, Request, ok, status};
pub use object_store::{ObjectStore, Vendor, for_each_vendor, s3_error};
pub use origin::{Exchange, Origin};
pub use proxy::{Proxy, run};
pub use s3::{SECRET, Signer, agency, store, store_config};
pub use serde_json::{Value, json};
pub use stalled::StalledStreams;
pub use tls::{Authority, self_signed, speak_http2, speak_http2_slowly};

pub const PATIENCE: Duration = Duration::from_secs(30);
pub const MIB: usize = 1 << 20;

/// Returns a rule that matches every key and uses these masters, with `extra` merged in.
pub fn rule(masters: &[&Origin], extra: Value) -> Value {
    let masters: Vec<_> = masters.iter().map(|origin| origin.url()).collect();
    overlay(
        json!({"id": "all", "redirect": {"publicSource": {"sourceEndpoint": {"master": masters}}}}),
        extra,
    )
}

/// Starts a mock origin and a proxy with one rule for it. `extra` is merged into the rule.
pub fn mirror(extra: Value) -> (Origin, Proxy) {
    mirror_with(extra, json!({}))
}

pub fn mirror_with(extra: Value, config: Value) -> (Origin, Proxy) {
    let origin = Origin::start();
    let proxy = Proxy::start(overlay(json!({"rules": [rule(&[&origin], extra)]}), config));
    (origin, proxy)
}

/// Like [`mirror_with`], on a machine that the test controls.
pub fn mirror_on_machine(extra: Value, config: Value) -> (Origin, Proxy, Machine) {
    let origin = Origin::start();
    let machine = Machine::new();
    let mut proxy = machine.proxy();
    proxy
        .configure(overlay(json!({"rules": [rule(&[&origin], extra)]}), config))
        .launch();
    (origin, proxy, machine)
}

/// Like [`store`], on `machine`.
pub fn store_on(machine: &Machine, extra: Value) -> Proxy {
    let mut node = machine.proxy();
    node.configure(store_config(extra)).launch();
    node
}

pub fn overlay(base: Value, extra: Value) -> Value {
    match (base, extra) {
        (Value::Object(mut base), Value::Object(extra)) => {
            for (key, value) in extra {
                let merged = overlay(base.remove(&key).unwrap_or_default(), value);
                base.insert(key, merged);
            }
            base.into()
        }
        (_, extra) => extra,
    }
}

/// Returns deterministic test data that varies with the seed and the offset.
pub fn data(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Polls until a condition is true, for state changes that have no event to wait on.
#[track_caller]
pub fn until(what: &str, mut reached: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !reached() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Raises this process's file descriptor limit, for tests that open thousands of connections.
pub fn allow_many_descriptors() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum.or(Some(1 << 16)),
            maximum,
        },
    )
    .unwrap();
}

/// Reads a number from an environment variable, to run a test for longer or with another seed.
pub fn number_from_env(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}
