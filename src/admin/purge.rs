//! `POST /api/purge`

use serde_json::{Value, json};

use super::{Refusal, read_json};
use crate::bucket::Node;
use crate::document::Field;
use crate::document::Shape::{self, *};
use crate::protocol::Body;
use crate::store::Scope;

const REQUEST: Shape = Object(&[
    Field::new("bucket", Text(1, 63), "May be left out when there is one."),
    Field::new("key", Text(0, 16_384), "One key, with every variant and query."),
    Field::new("prefix", Text(0, 16_384), "Every key that begins with it."),
    Field::new("soft", Bool, "Only mark them stale."),
]);

pub async fn purge(node: &Node, body: Body) -> Result<Value, Refusal> {
    let ([bucket, key, prefix], soft) = read_json(body, REQUEST, |body| {
        (["bucket", "key", "prefix"].map(|name| body.get(name).text()), body.get("soft").is_true())
    })
    .await?;
    let snapshot = node.snapshot.load_full();
    let bucket = snapshot.bucket_or_only(bucket.as_deref()).map_err(Refusal::bad)?;
    let scope = match (key, prefix) {
        (Some(key), None) => Scope::key(&bucket.name, key.as_bytes()),
        (None, Some(prefix)) => Scope::prefix(&bucket.name, prefix.as_bytes()),
        _ => return Err(Refusal::bad("give either \"key\" or \"prefix\"")),
    };
    Ok(json!({"purged": node.cache.purge(scope, soft).await.map_err(Refusal::internal)?}))
}
