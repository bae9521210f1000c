//! Carrying out one queued change.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, StatusCode};

use super::failure::Failure;
use super::object::QueuedObject;
use crate::bucket::queue::{Change, Queued, Target};
use crate::bucket::{Bucket, Node};
use crate::protocol::metadata::{self, Expiry};
use crate::protocol::{conditional, fields};
use crate::s3::{Payload, RemoteBucket, is_reserved};
use crate::store::Provenance;

/// Above this an object goes in parts, a few at a time.
const PART: u64 = 16 << 20;
const PARTS_AT_ONCE: usize = 4;
/// The most that S3 takes in one PUT. Only there is a condition sure to be heeded.
const LARGEST_PUT: u64 = 5 << 30;

pub async fn transfer(
    node: &Arc<Node>,
    bucket: &Bucket,
    target: Target,
    queued: &Queued,
) -> Result<(), Failure> {
    let Some(remote) = bucket.store_of(target) else {
        return Ok(());
    };
    // That bucket may be other nodes' backing one.
    if is_reserved(&queued.key) {
        return Ok(());
    }
    if !RemoteBucket::can_hold(&queued.key) {
        return if queued.change == Change::Delete {
            Ok(())
        } else {
            Err(Failure::UnusableKey)
        };
    }
    match target {
        Target::Replica => replicate(node, bucket, remote, queued).await,
        Target::Backing => back_up(node, bucket, remote, queued).await,
    }
}

async fn replicate(
    node: &Arc<Node>,
    bucket: &Bucket,
    remote: &RemoteBucket,
    queued: &Queued,
) -> Result<(), Failure> {
    let Some(rule) = bucket
        .documents
        .replication
        .as_ref()
        .and_then(|replication| replication.rule(&queued.key))
    else {
        return Ok(());
    };
    let mut headers = HeaderMap::from_iter([(metadata::REPLICA, HeaderValue::from_static("true"))]);
    if queued.change == Change::Delete {
        // The document may have changed since it was queued.
        return if rule.delete_data {
            Ok(remote.delete(&queued.key, headers).await?)
        } else {
            Ok(())
        };
    }
    let Some(object) = QueuedObject::open(node, bucket, queued)
        .await?
        .filter(|object| !object.is_replica())
    else {
        return Ok(());
    };
    headers.extend(object.headers());
    headers.extend(
        rule.storage_class
            .clone()
            .map(|class| (metadata::STORAGE_CLASS, fields::value(class))),
    );
    match upload(
        remote,
        &queued.key,
        &object,
        headers,
        HeaderMap::new(),
        PART,
    )
    .await
    {
        // Another node has an upload under that key, which a mirrored copy does not replace.
        Err(Failure::Remote(error)) if error.is(StatusCode::PRECONDITION_FAILED) => Ok(()),
        result => result,
    }
}

/// Never over an upload: the write is conditional on what was found there.
async fn back_up(
    node: &Arc<Node>,
    bucket: &Bucket,
    remote: &RemoteBucket,
    queued: &Queued,
) -> Result<(), Failure> {
    let key = &queued.key;
    let mut there = remote.head(&queued.key).await?;
    let etag = there
        .as_ref()
        .and_then(|headers| headers.get(header::ETAG))
        .cloned();
    if there
        .as_mut()
        .is_some_and(|headers| Expiry::unmark(headers).is_none())
    {
        return Ok(());
    }
    // What came from the bucket, or from another node's replication, is not copied back.
    let Some(object) = QueuedObject::open(node, bucket, queued)
        .await?
        .filter(|object| matches!(object.entry.meta.provenance, Provenance::Rule(_)))
    else {
        return Ok(());
    };
    let entry = &object.entry;
    let headers = object.headers();
    let same = there.is_some_and(|there| {
        conditional::same_version(&there, &entry.meta.headers)
            && fields::content_length(&there) == Some(entry.len())
    });
    match etag {
        Some(etag) if same && entry.len() <= LARGEST_PUT => {
            remote
                .relabel(key, etag.to_str().unwrap_or_default(), headers)
                .await?
        }
        etag => {
            let condition = etag.map_or(
                (header::IF_NONE_MATCH, HeaderValue::from_static("*")),
                |etag| (header::IF_MATCH, etag),
            );
            upload(
                remote,
                key,
                &object,
                headers,
                HeaderMap::from_iter([condition]),
                LARGEST_PUT,
            )
            .await?;
        }
    }
    // A delete or a purge that came meanwhile has taken the note away, and beats this copy.
    let note = queued.note.name.clone();
    let withdrawn = node
        .off_worker(move |node| node.cache.store.read_note(&note))
        .await?
        .is_none();
    if withdrawn {
        remote.delete_if_mirrored(key).await?;
    }
    Ok(())
}

async fn upload(
    remote: &RemoteBucket,
    key: &[u8],
    object: &QueuedObject<'_>,
    headers: HeaderMap,
    conditions: HeaderMap,
    in_one: u64,
) -> Result<(), Failure> {
    let length = object.entry.len();
    if length <= in_one {
        let call = remote
            .call(Method::PUT, key)
            .headers(headers)
            .headers(conditions);
        return Ok(call
            .payload(Payload::once(object.body(0..length).await?, length, None))
            .send()
            .await
            .map(drop)?);
    }
    let id = remote.begin_upload(key, headers).await?;
    let size = PART.max(length.div_ceil(10_000));
    let put_part = async |number: u64| {
        let range = (number - 1) * size..length.min(number * size);
        let etag = remote
            .put_part(
                key,
                &id,
                number,
                Payload::once(
                    object.body(range.clone()).await?,
                    range.end - range.start,
                    None,
                ),
            )
            .await?
            .etag;
        Ok::<_, Failure>((number, etag))
    };
    let completed = async {
        let parts: Vec<_> = stream::iter(1..=length.div_ceil(size))
            .map(put_part)
            .buffered(PARTS_AT_ONCE)
            .try_collect()
            .await?;
        // Ceph ignores the condition here, so it is checked once more, as late as can be.
        if !conditions.is_empty()
            && remote
                .head(key)
                .await?
                .as_ref()
                .and_then(|there| there.get(header::ETAG))
                != conditions.get(header::IF_MATCH)
        {
            return Err(Failure::Changed);
        }
        Ok(remote
            .complete_upload(key, &id, &parts, conditions)
            .await
            .map(drop)?)
    };
    let result = completed.await;
    if result.is_err() {
        let _ = remote.abort_upload(key, &id).await;
    }
    result
}
