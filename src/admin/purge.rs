//! `POST /api/purge`

use serde_json::{Value, json};

use super::{Refusal, read_json};
use crate::bucket::{Node, scope_of_pages};
use crate::document::Field;
use crate::document::Shape::{self, *};
use crate::protocol::Body;
use crate::registry;
use crate::store::{PurgeMode, Scope};

const REQUEST: Shape = Object(&[
    Field::new("bucket", Text(1, 63), "May be left out when there is one."),
    Field::new(
        "key",
        Text(0, 16_384),
        "One key, with every variant and query.",
    ),
    Field::new("prefix", Text(0, 16_384), "Every key that begins with it."),
    Field::new("soft", Bool, "Only mark them stale."),
    Field::new(
        "backing",
        Bool,
        "Also remove the mirrored copies in the backing bucket.",
    ),
]);

pub async fn purge(node: &Node, body: Body) -> Result<Value, Refusal> {
    let read = |body: &crate::document::Node| {
        (
            ["bucket", "key", "prefix"].map(|name| body.get(name).text()),
            ["soft", "backing"].map(|name| body.get(name).is_true()),
        )
    };
    let ([bucket, key, prefix], [soft, backing]) = read_json(body, REQUEST, read).await?;
    let snapshot = node.snapshot.load_full();
    let bucket = snapshot
        .bucket_or_only(bucket.as_deref())
        .map_err(Refusal::bad)?;
    let targets: Vec<(Scope, String)> = match (key, &prefix) {
        (Some(key), None) => {
            // A registry keeps some paths under keys of its own.
            let spelled = registry::spell(key.as_bytes());
            let mut keys = registry::locate(&bucket.registries, &spelled, None)
                .map(|it| it.keys())
                .unwrap_or_default();
            keys.retain(|other| *other != key);
            keys.push(key);
            keys.into_iter()
                .map(|key| (Scope::key(&bucket.name, key.as_bytes()), key))
                .collect()
        }
        (None, Some(prefix)) => vec![(
            Scope::prefix(&bucket.name, prefix.as_bytes()),
            prefix.clone(),
        )],
        _ => return Err(Refusal::bad("give either \"key\" or \"prefix\"")),
    };
    if backing && (soft || bucket.backing.is_none()) {
        return Err(Refusal::bad(
            "\"backing\" needs a bucket that has a backing one, and cannot be \"soft\"",
        ));
    }
    let mode = if soft {
        PurgeMode::Soft
    } else {
        PurgeMode::Hard
    };
    let purge = async || {
        let mut count = 0;
        for (scope, _) in &targets {
            count += node
                .cache
                .purge(scope.clone(), mode)
                .await
                .map_err(Refusal::internal)?;
        }
        Ok::<_, Refusal>(count)
    };
    // Any page of a source's listing may show those keys.
    if bucket
        .routes
        .iter()
        .any(|route| route.rule().list_ttl().is_some())
    {
        let pages = node
            .cache
            .store
            .purge(scope_of_pages(&bucket.name), PurgeMode::Soft);
        pages.await.map_err(Refusal::internal)?;
    }
    let purged = purge().await?;
    if !backing {
        return Ok(json!({"purged": purged}));
    }
    // The first purge has stopped the fetches that would queue a copy; the second drops what came
    // back meanwhile.
    let mut removed = 0;
    for (_, name) in &targets {
        let count = node
            .purge_backing(bucket, name.as_bytes(), prefix.is_some())
            .await;
        removed +=
            count.map_err(|error| Refusal(http::StatusCode::BAD_GATEWAY, error.to_string()))?;
    }
    Ok(json!({"purged": purged + purge().await?, "purgedFromBacking": removed}))
}
