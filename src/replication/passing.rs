//! Migrating an object that the cache does not keep, being too large or `no-store`. It passes
//! through a part at a time.

use std::ops::Range;
use std::sync::Arc;
use std::task::{Poll, ready};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderValue, Response};
use tokio::sync::Mutex;

use super::failure::Failure;
use super::parts::{self, PART, Parts};
use super::slot::Slot;
use crate::bucket::{Bucket, Node};
use crate::clock;
use crate::freshness::Timing;
use crate::protocol::digest::Hasher;
use crate::protocol::metadata::{self, Expiry};
use crate::protocol::{Body, fields};
use crate::s3::{Payload, RemoteBucket};

struct Passing<'a> {
    node: &'a Node,
    /// With what has been read of it beyond the last part.
    body: Mutex<(Body, Bytes)>,
}

/// `response` is the key's whole object. Returns its size.
pub async fn copy_past_the_cache(
    node: &Arc<Node>,
    bucket: &Arc<Bucket>,
    key: &[u8],
    response: Response<Body>,
) -> Result<u64, Failure> {
    let backing = bucket
        .backing
        .as_ref()
        .filter(|_| RemoteBucket::can_hold(key));
    let remote = &backing.ok_or(Failure::UnusableKey)?.bucket;
    let (head, body) = response.into_parts();
    let length = fields::content_length(&head.headers).ok_or(Failure::NoRoom)?;
    let Some(slot) = Slot::find(node, bucket, remote, key, None).await? else {
        return Ok(length);
    };
    let timing = Timing {
        received: clock::now(),
        initial_age: 0,
    };
    let lifetime = bucket.route(key).and_then(|route| {
        route
            .rule()
            .cache
            .lifetime(key, head.status, &head.headers, timing)
    });
    let mut headers = metadata::of_object(&head.headers);
    Expiry::from(lifetime.unwrap_or_default()).mark(&mut headers, &head.headers);
    headers.insert(metadata::WHOLE, HeaderValue::from_static("1"));
    let passing = Passing {
        node,
        body: Mutex::new((body, Bytes::new())),
    };
    if length <= PART {
        slot.put(headers, passing.payload(0..length).await?).await?;
    } else {
        slot.complete(parts::send(remote, key, headers, &passing, length).await?)
            .await?;
    }
    Ok(length)
}

impl Parts for Passing<'_> {
    const AT_ONCE: usize = 1;

    async fn payload(&self, range: Range<u64>) -> Result<Payload, Failure> {
        let (body, rest) = &mut *self.body.lock().await;
        let length = range.end - range.start;
        let mut left = length as usize;
        let mut md5 = Hasher::md5();
        let mut part = stream::poll_fn(|cx| {
            if left == 0 {
                return Poll::Ready(None);
            }
            if rest.is_empty() {
                match ready!(body.poll_next_unpin(cx)) {
                    Some(Ok(chunk)) => *rest = chunk,
                    end => return Poll::Ready(end),
                }
            }
            let chunk = rest.split_to(rest.len().min(left));
            left -= chunk.len();
            md5.update(&chunk);
            Poll::Ready(Some(Ok(chunk)))
        });
        let content = self.node.cache.store.stage(&mut part, length).await?;
        Ok(Payload::staged(
            content.ok_or(Failure::NoRoom)?,
            md5.finish(),
        ))
    }
}
