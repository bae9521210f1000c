//! A page of a bucket's keys: those of its private sources, merged with what this node or the
//! backing bucket has.

pub(super) mod held;
mod mapped;

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use self::mapped::{Mapping, overlap};
use super::{Bucket, Node, Route, WriteError};
use crate::clock;
use crate::document::FOREVER;
use crate::protocol::metadata::Expiry;
use crate::s3::listing::{Object, Page, Selection};
use crate::s3::{FOLDER, RemoteBucket, RemoteError};
use crate::source::Source;

impl Bucket {
    /// What this node or its backing bucket has, whatever the sources do.
    pub async fn list_own(
        self: &Arc<Self>,
        node: &Arc<Node>,
        selection: &Selection,
    ) -> Result<Page, WriteError> {
        Ok(match &self.backing {
            Some(backing) => list_backing(&backing.bucket, selection).await?,
            None => held::page(node, self, selection, None).await?,
        })
    }

    /// Whether `key` leads to a private source whose keys are listed.
    pub(super) fn lists_source_of(&self, key: &[u8]) -> bool {
        self.route(key)
            .is_some_and(|route| route.rule().private.is_some())
    }
}

pub(super) async fn list_backing(
    bucket: &RemoteBucket,
    selection: &Selection,
) -> Result<Page, RemoteError> {
    Mapping::default().page(bucket, selection).await
}
