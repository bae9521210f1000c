//! Sending an object to a store in parts.

use std::ops::Range;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;

use super::failure::Failure;
use crate::s3::{Payload, RemoteBucket};

/// The size of a part, unless that would make too many.
pub const PART: u64 = 16 << 20;
const MOST_PARTS: u64 = 10_000;

/// An object's bytes.
pub trait Parts: Sync {
    /// With one at a time, the ranges are asked for in order.
    const AT_ONCE: usize;

    fn payload(&self, range: Range<u64>) -> impl Future<Output = Result<Payload, Failure>> + Send;
}

/// A multipart upload whose parts are all at the store.
pub struct Sent<'a> {
    remote: &'a RemoteBucket,
    key: &'a [u8],
    id: String,
    parts: Vec<(u64, String)>,
}

pub async fn send<'a, P: Parts>(
    remote: &'a RemoteBucket,
    key: &'a [u8],
    headers: HeaderMap,
    object: &P,
    length: u64,
) -> Result<Sent<'a>, Failure> {
    let id = remote.begin_upload(key, headers).await?;
    let mut sent = Sent {
        remote,
        key,
        id,
        parts: Vec::new(),
    };
    let size = PART.max(length.div_ceil(MOST_PARTS));
    let put_part = async |number: u64| {
        let payload = object
            .payload((number - 1) * size..length.min(number * size))
            .await?;
        let written = remote.put_part(key, &sent.id, number, payload).await?;
        Ok::<_, Failure>((number, written.etag))
    };
    let numbers = stream::iter(1..=length.div_ceil(size));
    match numbers
        .map(put_part)
        .buffered(P::AT_ONCE)
        .try_collect()
        .await
    {
        Ok(parts) => sent.parts = parts,
        Err(failure) => return Err(sent.abort(failure).await),
    }
    Ok(sent)
}

impl Sent<'_> {
    pub async fn complete(self, conditions: HeaderMap) -> Result<(), Failure> {
        match self
            .remote
            .complete_upload(self.key, &self.id, &self.parts, conditions)
            .await
        {
            Ok(_) => Ok(()),
            Err(error) => Err(self.abort(error.into()).await),
        }
    }

    /// Returns `cause`, which matters more than a failure to tidy up.
    pub async fn abort(self, cause: Failure) -> Failure {
        let _ = self.remote.abort_upload(self.key, &self.id).await;
        cause
    }
}
