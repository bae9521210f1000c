//! A bucket at an S3 or OBS store, as a client sees it.

use std::sync::Arc;

use http::header::{self, HeaderMap};
use http::{Method, StatusCode};

use super::call::{Call, quoted};
use super::{AgencySigner, RemoteError};
use crate::config::Agency;
use crate::document::xml::Element;
use crate::origin::{Endpoint, Endpoints};
use crate::protocol::{Body, fields, key, metadata};
use crate::rules::Rule;

pub struct RemoteBucket {
    pub endpoint: Arc<Endpoint>,
    signer: AgencySigner,
}

impl RemoteBucket {
    pub fn new(endpoints: &Endpoints, agency: &Arc<Agency>, bucket: &str) -> Arc<Self> {
        let store = &agency.endpoint;
        // Only a name that no host may have fails both ways, and the store then says what is wrong
        // with it.
        let url = store
            .of_bucket(bucket, agency.path_style)
            .or_else(|| store.of_bucket(bucket, true))
            .unwrap_or(store.clone());
        let signer = AgencySigner {
            agency: agency.clone(),
            bucket: bucket.into(),
        };
        Arc::new(Self {
            endpoint: endpoints.get(&url, &Rule::without_origins().connection_settings),
            signer,
        })
    }

    /// Whether a URL can name the key: an empty one is the bucket, and a dot segment could lead out
    /// of it.
    pub fn can_hold(key: &[u8]) -> bool {
        key.iter().any(|&byte| byte != b'/') && !key::has_dot_segment(&key::encode_path(key))
    }

    /// An empty `key` is the bucket itself.
    pub fn call(&self, method: Method, key: &[u8]) -> Call<'_> {
        Call::new(&self.endpoint, &self.signer, method, key)
    }

    /// `None` if there is no such key.
    pub async fn head(&self, key: &[u8]) -> Result<Option<HeaderMap>, RemoteError> {
        match self.call(Method::HEAD, key).send().await {
            Err(error) if error.is(StatusCode::NOT_FOUND) => Ok(None),
            result => result.map(|reply| Some(reply.headers)),
        }
    }

    pub async fn delete(&self, key: &[u8], headers: HeaderMap) -> Result<(), RemoteError> {
        match self.call(Method::DELETE, key).headers(headers).send().await {
            Err(RemoteError::Refused(_, code)) if code == "NoSuchKey" => Ok(()),
            result => result.map(drop),
        }
    }

    /// Returns whether there was a mirrored copy. A store that heeds the condition spares an upload
    /// that comes in between.
    pub async fn delete_if_mirrored(&self, key: &[u8]) -> Result<bool, RemoteError> {
        let Some(mut headers) = (if Self::can_hold(key) {
            self.head(key).await?
        } else {
            None
        }) else {
            return Ok(false);
        };
        let condition = headers
            .get(header::ETAG)
            .map(|etag| (header::IF_MATCH, etag.clone()));
        if metadata::Expiry::unmark(&mut headers).is_none() {
            return Ok(false);
        }
        match self.delete(key, condition.into_iter().collect()).await {
            Err(error) if error.is(StatusCode::PRECONDITION_FAILED) => Ok(false),
            result => result.map(|()| true),
        }
    }

    /// Gives an object new metadata, if it still has that ETag.
    pub async fn relabel(
        &self,
        key: &[u8],
        etag: &str,
        mut headers: HeaderMap,
    ) -> Result<(), RemoteError> {
        let source = format!("/{}/{}", self.signer.bucket, key::encode_path(key));
        for (name, value) in [
            ("x-amz-copy-source", &*source),
            ("x-amz-copy-source-if-match", etag),
            ("x-amz-metadata-directive", "REPLACE"),
        ] {
            headers.insert(name, fields::value(value.into()));
        }
        self.call(Method::PUT, key)
            .headers(headers)
            .body(Body::Empty, 0)
            .xml("CopyObjectResult")
            .await
            .map(drop)
    }

    /// Returns the upload's id.
    pub async fn begin_upload(
        &self,
        key: &[u8],
        headers: HeaderMap,
    ) -> Result<String, RemoteError> {
        let call = self
            .call(Method::POST, key)
            .query("uploads", "")
            .headers(headers)
            .body(Body::Empty, 0);
        Ok(call
            .xml("InitiateMultipartUploadResult")
            .await?
            .get("UploadId")
            .unwrap_or_default()
            .into())
    }

    /// Returns the part's ETag.
    pub async fn put_part(
        &self,
        key: &[u8],
        upload: &str,
        number: u64,
        body: Body,
        length: u64,
    ) -> Result<String, RemoteError> {
        self.call(Method::PUT, key)
            .query("partNumber", number.to_string())
            .query("uploadId", upload)
            .body(body, length)
            .etag()
            .await
    }

    /// Returns the object's ETag.
    pub async fn complete_upload(
        &self,
        key: &[u8],
        upload: &str,
        parts: &[(u64, String)],
        conditions: HeaderMap,
    ) -> Result<String, RemoteError> {
        let mut list = Element::new("CompleteMultipartUpload");
        for (number, etag) in parts.iter() {
            list.nest("Part", |part| {
                part.add("PartNumber", number).add("ETag", etag)
            });
        }
        let list = list.to_string();
        let call = self
            .call(Method::POST, key)
            .query("uploadId", upload)
            .headers(conditions)
            .body(Body::full(list.clone()), list.len() as u64);
        Ok(quoted(
            call.xml("CompleteMultipartUploadResult")
                .await?
                .get("ETag")
                .unwrap_or_default(),
        ))
    }

    pub async fn abort_upload(&self, key: &[u8], upload: &str) -> Result<(), RemoteError> {
        self.call(Method::DELETE, key)
            .query("uploadId", upload)
            .send()
            .await
            .map(drop)
    }
}
