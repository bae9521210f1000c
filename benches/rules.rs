//! The decisions that every request or miss pays for: `cargo bench --features internals`

use std::hint::black_box;

use backsource::internals::Rules;
use criterion::{Criterion, criterion_group, criterion_main};
use http::HeaderMap;
use serde_json::{Value, json};

fn rules(count: usize, mut redirect: Value) -> Rules {
    redirect["publicSource"] = json!({"sourceEndpoint": {"master": ["https://example.com"]}});
    let rule = |n| json!({"id": format!("r{n}"), "condition": {"objectKeyPrefixEquals": format!("team-{n}/")}, "redirect": redirect});
    Rules::parse(
        json!({"rules": (0..count).map(rule).collect::<Value>()})
            .to_string()
            .as_bytes(),
    )
    .unwrap()
}

fn matching(criterion: &mut Criterion) {
    for count in [10, 10_000] {
        let rules = rules(count, json!({}));
        let mut keys = (0..1000)
            .map(|n| format!("team-{}/video/intro.mp4", n * 7919 % count))
            .collect::<Vec<_>>();
        fastrand::Rng::with_seed(1).shuffle(&mut keys);
        let mut keys = keys.iter().cycle();
        criterion.bench_function(&format!("match among {count}"), |b| {
            b.iter(|| rules.position(keys.next().unwrap()).unwrap())
        });
    }
}

fn rewriting(criterion: &mut Criterion) {
    let rules = rules(
        10,
        json!({"replaceKeyPrefixWith": "media/2024/", "passQueryString": true}),
    );
    let path = "team-3/video/a%20b%2Bc.mp4";
    let query = Some("lang=en&Expires=1&Signature=abc&t=90");
    criterion.bench_function("rewrite", |b| {
        b.iter(|| rules.target(black_box(path), black_box(query)).unwrap())
    });
}

fn filtering(criterion: &mut Criterion) {
    let rules = rules(
        1,
        json!({"mirrorHttpHeader": {"passAll": true, "remove": ["x-debug"], "set": [{"key": "x-via", "value": "edge"}]}}),
    );
    let names = [
        "host",
        "accept",
        "accept-encoding",
        "user-agent",
        "cookie",
        "connection",
        "x-team",
        "x-debug",
        "x-amz-date",
        "x-trace",
    ];
    let headers: HeaderMap = names
        .iter()
        .map(|name| (name.parse().unwrap(), "value".parse().unwrap()))
        .collect();
    criterion.bench_function("filter 10 headers", |b| {
        b.iter(|| rules.outgoing(black_box(&headers)))
    });
}

criterion_group!(benches, matching, rewriting, filtering);
criterion_main!(benches);
