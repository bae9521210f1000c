//! Runs random scenarios against an origin directly, and through a node against a twin of it.
//!
//! Every request that succeeds directly must succeed through the node, every response must have the
//! bytes of one version, and the node must not fetch much more than the clients do directly. `SEED`
//! is the first seed, and `TRANSFER_SEEDS` is the number of scenarios.

use std::net::SocketAddr;
use std::sync::Mutex;

use super::awkward_origin::{AwkwardOrigin, content};
use super::scenario::{Ask, Scenario, Step};
use crate::kit::*;

/// The number of scenarios that run at once. They spend most of their time waiting for an origin.
const AT_ONCE: usize = 16;

/// One run of a scenario's script, directly or through a node.
struct Run<'a> {
    scenario: &'a Scenario,
    origin: AwkwardOrigin,
    node: Option<Proxy>,
    clients: Vec<Option<Client>>,
    /// For each request, the reason why it failed, if it did.
    failures: Vec<Option<String>>,
}

impl<'a> Run<'a> {
    fn new(scenario: &'a Scenario) -> Self {
        Self {
            scenario,
            origin: AwkwardOrigin::start(scenario.quirks.clone()),
            node: None,
            clients: scenario.requests.iter().map(|_| None).collect(),
            failures: vec![None; scenario.requests.len()],
        }
    }

    fn through_a_node(mut self) -> Self {
        let Scenario {
            parallel, has_disk, ..
        } = *self.scenario;
        let config = if has_disk {
            json!({})
        } else {
            json!({"diskSize": 0})
        };
        self.node = Some(self.origin.node(json!({"parallel": parallel}), config));
        self
    }

    fn play(mut self) -> Self {
        for step in &self.scenario.steps {
            match *step {
                Step::Send(ref indexes) => {
                    let address = self
                        .node
                        .as_ref()
                        .map_or(self.origin.address(), |it| it.address);
                    for index in indexes.clone() {
                        self.clients[index] =
                            Some(send(address, "/a", &self.scenario.requests[index]));
                    }
                    for index in indexes.clone() {
                        self.follow_redirect(index);
                        self.read(index, 0);
                    }
                }
                Step::Read(index, bytes) => self.read(index, bytes),
                Step::Finish(index) => {
                    self.read(index, usize::MAX);
                    self.clients[index] = None;
                }
                Step::Abandon(index) => {
                    self.clients[index] = None;
                    let open = self.clients.iter().flatten().count();
                    if let Some(node) = &self.node {
                        until("the node has seen the client leave", || {
                            node.readers() <= open
                        });
                    }
                }
                Step::Cause(trouble) => self.origin.cause(trouble),
            }
        }
        self
    }

    fn follow_redirect(&mut self, index: usize) {
        let client = self.clients[index].as_mut().unwrap();
        let link = client
            .try_read(0)
            .and_then(|response| response.header("location"));
        if let Some(link) = link.and_then(|link| link.strip_prefix("http://")) {
            let (host, target) = link.split_at(link.find('/').unwrap());
            *client = send(
                host.parse().unwrap(),
                target,
                &self.scenario.requests[index],
            );
        }
    }

    /// Reads a response up to `bytes`, and checks what has arrived.
    fn read(&mut self, index: usize, bytes: usize) {
        let Some(client) = &mut self.clients[index] else {
            return;
        };
        let length = self.scenario.quirks.length;
        let asked = self.scenario.requests[index].range.clone();
        let failure = match client.try_read(bytes) {
            None => "it broke off".to_owned(),
            Some(response) if !matches!(response.status, 200 | 206) => {
                format!("it was a {}", response.status)
            }
            Some(response) => {
                let range = if response.status == 206 {
                    asked
                } else {
                    0..length
                };
                let expected =
                    |version| &content(version, length)[range.clone()][..bytes.min(range.len())];
                let named = |version| {
                    response
                        .header("etag")
                        .is_none_or(|tag| tag.contains(&format!("{version}")))
                };
                assert!(
                    (0..2).any(|version| named(version) && response.body == expected(version)),
                    "request {index} got wrong bytes"
                );
                return;
            }
        };
        self.failures[index] = Some(failure);
        self.clients[index] = None;
    }
}

fn send(address: SocketAddr, target: &str, ask: &Ask) -> Client {
    let range = ask.spec.as_ref().map(|spec| format!("range: bytes={spec}"));
    let client = Client::connect(address).unwrap();
    client.send(&format!("GET {target}"), range.as_deref().as_slice(), b"")
}

/// Runs one scenario. Returns the number of extra connections that the node opened.
fn compare(scenario: &Scenario) -> f64 {
    let (direct, mirrored) = std::thread::scope(|scope| {
        let direct = scope.spawn(|| Run::new(scenario).play());
        let mirrored = Run::new(scenario).through_a_node().play();
        (direct.join().unwrap(), mirrored)
    });
    let outcomes = direct.failures.iter().zip(&mirrored.failures);
    for (index, outcomes) in outcomes.enumerate() {
        if let (None, Some(failure)) = outcomes {
            panic!("request {index} succeeded directly, but through the node {failure}");
        }
    }
    let node = mirrored.node.as_ref().unwrap();
    node.await_fills();
    // A request that only the node could serve may have needed bytes that were not sent directly.
    let failed = scenario.requests.iter().zip(&direct.failures);
    let failed: usize = failed
        .filter(|it| it.1.is_some())
        .map(|it| it.0.range.len())
        .sum();
    let most = (direct.origin.sent_bytes() + failed + scenario.allowance) * 3 / 2;
    let fetched = node.metric("fetched_bytes_total", "") as usize;
    assert!(
        fetched <= most,
        "the node fetched {fetched} bytes, not {most}: {:?}",
        mirrored.origin.sent()
    );
    node.metric("parallel_parts_total", "")
}

#[test]
fn whatever_succeeds_directly_succeeds_through_the_node() {
    let first = number_from_env("SEED", 0);
    let count = number_from_env("TRANSFER_SEEDS", 32);
    let seeds = Mutex::new(first..first + count);
    let results = Mutex::new(Vec::new());
    std::thread::scope(|scope| {
        for _ in 0..AT_ONCE {
            scope.spawn(|| {
                while let Some(seed) = { seeds.lock().unwrap().next() } {
                    let scenario = Scenario::draw(seed);
                    let result = std::panic::catch_unwind(|| compare(&scenario));
                    if result.is_err() {
                        eprintln!("seed {seed} failed: {scenario:?}");
                    }
                    results.lock().unwrap().push((seed, result.ok()));
                }
            });
        }
    });
    let results = results.into_inner().unwrap();
    let failed: Vec<_> = results
        .iter()
        .filter(|it| it.1.is_none())
        .map(|it| it.0)
        .collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    let with_extras = results.iter().filter(|it| it.1 > Some(0.0)).count() as u64;
    println!("{with_extras} of {count} scenarios used extra connections");
    assert!(count < 32 || with_extras >= count / 10);
}
