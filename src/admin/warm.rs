//! `POST /api/warm`: fetches objects into the cache, and answers when they are there.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Method, Response, Uri, header};
use serde_json::{Value, json};

use super::{Refusal, read_json};
use crate::bucket::inventory::Goal;
use crate::bucket::{Bucket, Node, Snapshot};
use crate::cache::Error;
use crate::document::Field;
use crate::document::Shape::{self, *};
use crate::protocol::Body;
use crate::protocol::key::Key;
use crate::registry::{self, Located};
use crate::replication::copy_past_the_cache;
use crate::store::{EntryId, PurgeMode, ReadMode, Scope};
use crate::telemetry::Outcome;

const PARALLEL: usize = 8;
const TARGET: Shape = Text(0, 16_384);
const REQUEST: Shape = Object(&[
    Field::new(
        "bucket",
        Text(1, 63),
        "For keys. May be left out when there is one.",
    ),
    Field::new("keys", List(&TARGET, 0, 10_000), "Keys, as they are."),
    Field::new(
        "urls",
        List(&TARGET, 0, 10_000),
        "URLs as clients ask for them.",
    ),
    Field::new("key", TARGET, "One key."),
    Field::new("url", TARGET, "One URL."),
    Field::new(
        "backing",
        Bool,
        "The keys are to be in the backing bucket, even those that the cache cannot keep.",
    ),
]);

pub async fn warm(node: &Arc<Node>, body: Body) -> Result<Value, Refusal> {
    let read = |body: &crate::document::Node| {
        let all = |many, one| {
            [
                body.get(many).texts(),
                body.get(one).text().into_iter().collect(),
            ]
            .concat()
        };
        (
            body.get("bucket").text(),
            all("keys", "key"),
            all("urls", "url"),
            if body.get("backing").is_true() {
                Goal::Backing
            } else {
                Goal::Cache
            },
        )
    };
    let (name, keys, urls, goal) = read_json(body, REQUEST, read).await?;
    let snapshot = node.snapshot.load_full();
    if keys.is_empty() && urls.is_empty() {
        return Err(Refusal::bad("give \"keys\" or \"urls\""));
    }
    let bucket = (name.is_some() || !keys.is_empty())
        .then(|| snapshot.bucket_or_only(name.as_deref()))
        .transpose()
        .map_err(Refusal::bad)?;
    if goal == Goal::Backing
        && (!urls.is_empty() || bucket.is_none_or(|bucket| bucket.backing.is_none()))
    {
        return Err(Refusal::bad(
            "\"backing\" takes keys of a bucket that has a backing one",
        ));
    }
    let warm_one = async |position: usize| match (keys.get(position), bucket) {
        (Some(key), Some(bucket)) => {
            fetch(
                node,
                &snapshot,
                bucket,
                &Key::plain(key.as_bytes()),
                None,
                goal,
            )
            .await
        }
        _ => fetch_url(node, &snapshot, bucket, &urls[position - keys.len()]).await,
    };
    let results: Vec<_> = stream::iter(0..keys.len() + urls.len())
        .map(warm_one)
        .buffered(PARALLEL)
        .collect()
        .await;
    let failure = |(target, result): (&String, &Result<u64, String>)| {
        Some(json!({"target": target, "error": result.as_ref().err()?}))
    };
    let failed: Value = keys
        .iter()
        .chain(&urls)
        .zip(&results)
        .filter_map(failure)
        .collect();
    Ok(
        json!({"warmed": results.iter().flatten().count(), "bytes": results.iter().flatten().sum::<u64>(), "failed": failed}),
    )
}

/// With `named`, a URL whose host and path lead to no bucket has its whole path taken as a key of
/// that one.
async fn fetch_url(
    node: &Arc<Node>,
    snapshot: &Snapshot,
    named: Option<&Arc<Bucket>>,
    url: &str,
) -> Result<u64, String> {
    let uri: Uri = url
        .replace(' ', "%20")
        .parse()
        .map_err(|error| format!("not a URL: {error}"))?;
    let path = uri.path().strip_prefix('/').unwrap_or_default();
    let address = snapshot.address(
        uri.authority().map_or("", |authority| authority.as_str()),
        path,
    );
    let (bucket, spelled) = address
        .bucket
        .map(|bucket| (bucket, address.key))
        .or(named.map(|bucket| (bucket, path)))
        .ok_or("no bucket has that host or name")?;
    fetch(
        node,
        snapshot,
        bucket,
        &Key::parse(spelled).ok_or("not a URL: a % is not followed by two hex digits")?,
        Some(&uri),
        Goal::Cache,
    )
    .await
}

/// Returns the object's size.
async fn fetch(
    node: &Arc<Node>,
    snapshot: &Snapshot,
    bucket: &Arc<Bucket>,
    key: &Key<'_>,
    uri: Option<&Uri>,
    goal: Goal,
) -> Result<u64, String> {
    let limits = &snapshot.config.limits;
    if key.bytes().len() > limits.max_key_length || bucket.reserves(key.bytes()) {
        return Err("no client could ask for that key".into());
    }
    // As curl and most libraries ask, in case the origin varies on it.
    let headers = HeaderMap::from_iter([(header::ACCEPT, HeaderValue::from_static("*/*"))]);
    let spelled = uri.map_or_else(
        || registry::spell(key.bytes()),
        |_| key.spelled_from(0).into(),
    );
    if let Some(located) = registry::locate(&bucket.registries, &spelled, uri.and_then(Uri::query))
    {
        let url = node
            .ports
            .get()
            .map(|ports| ports.url(None))
            .unwrap_or_default();
        let root = snapshot
            .public_root(bucket)
            .unwrap_or_else(|| snapshot.root_below(bucket, &url));
        return fetch_from_registry(node, bucket, &located, &root, &spelled).await;
    }
    let route = bucket.route(key.bytes());
    let mut request = bucket.request_by(route, node, key, &headers);
    if let Some(uri) = uri {
        request.client.query = uri.query();
        request.client.caller.host = uri.authority().map_or("", |authority| authority.as_str());
        request.client.caller.tls = uri.scheme_str() == Some("https");
    } else if route.is_some_and(|route| route.rule().is_proxy()) {
        return Err("under a proxy-mode rule the host is part of the cache key: give a URL".into());
    }
    match goal {
        // The bytes are only counted, so views of files will do.
        Goal::Cache => request.read_mode = ReadMode::Sendfile,
        Goal::Backing => expire_copy(node, bucket, key).await?,
    }
    request.must_be_kept = true;
    request.max_variants = limits.max_variants;
    let answer = node.cache.read(&request).await;
    let response = answer.result.map_err(|error| match error {
        Error::NotFound => "no rule matches it".to_owned(),
        error => error.to_string(),
    })?;
    if !response.status().is_success() {
        return Err(format!("the origin answered {}", response.status()));
    }
    if goal == Goal::Backing && answer.outcome == Outcome::StaleOnError {
        return Err("the source does not answer, and the copy here may be out of date".into());
    }
    if goal == Goal::Backing && !answer.outcome.is_kept() {
        let copied = copy_past_the_cache(node, bucket, key.bytes(), response).await;
        return copied.map_err(|failure| failure.to_string());
    }
    drain_kept(response, answer.outcome).await
}

/// In each form that clients ask for.
async fn fetch_from_registry(
    node: &Node,
    bucket: &Bucket,
    located: &Located<'_>,
    root: &str,
    key: &str,
) -> Result<u64, String> {
    let mut bytes = 0;
    for headers in &located.forms() {
        let request = registry::Request {
            cache: &node.cache,
            node: &node.name,
            method: &Method::GET,
            headers,
            root,
            key,
            is_private: !bucket.config.public_read,
            token: None,
            read_mode: ReadMode::Sendfile,
            max_ranges: 1,
            must_be_kept: true,
        };
        let (result, outcome) = located.read(&request).await;
        let response = result.map_err(|refusal| refusal.message)?;
        if response.status().is_redirection() {
            return Err("that page's path ends in a slash".into());
        }
        bytes += drain_kept(response, outcome).await?;
    }
    Ok(bytes)
}

async fn drain_kept(response: Response<Body>, outcome: Outcome) -> Result<u64, String> {
    if !outcome.is_kept() {
        return Err("it cannot be kept: the origin forbids that, or it is too large".into());
    }
    response
        .into_body()
        .drain()
        .await
        .map_err(|error| error.to_string())
}

/// Revalidating a copy proves it current, and queues it for the backing bucket.
async fn expire_copy(node: &Node, bucket: &Bucket, key: &Key<'_>) -> Result<(), String> {
    let held = node
        .cache
        .store
        .get(&EntryId::new(&bucket.name, key.bytes()))
        .await;
    if !matches!(held, Ok(None)) {
        let purge = node
            .cache
            .purge(Scope::key(&bucket.name, key.bytes()), PurgeMode::Soft);
        purge.await.map_err(|error| error.to_string())?;
    }
    Ok(())
}
