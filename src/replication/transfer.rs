//! Carrying out one queued change.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::backup::back_up;
use super::failure::Failure;
use super::object::QueuedObject;
use super::parts::{self, PART, Parts};
use crate::bucket::queue::{Change, Queued, Target};
use crate::bucket::{Bucket, Node};
use crate::protocol::{fields, metadata};
use crate::s3::{RemoteBucket, is_reserved};

pub async fn transfer(
    node: &Arc<Node>,
    bucket: &Arc<Bucket>,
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
    bucket: &Arc<Bucket>,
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
    let length = object.entry.len();
    let result = if length <= PART {
        let call = remote.call(Method::PUT, &queued.key).headers(headers);
        let call = call.payload(object.payload(0..length).await?);
        call.send().await.map(drop).map_err(Failure::from)
    } else {
        match parts::send(remote, &queued.key, headers, &object, length).await {
            Ok(sent) => sent.complete(HeaderMap::new()).await,
            Err(failure) => Err(failure),
        }
    };
    match result {
        // Another node has an upload under that key, which a mirrored copy does not replace.
        Err(Failure::Remote(error)) if error.is(StatusCode::PRECONDITION_FAILED) => Ok(()),
        result => result,
    }
}
