//! A bucket at an S3 or OBS store, as a client sees it.

use std::sync::Arc;
use std::time::Instant;

use http::header::{self, HeaderMap};
use http::{Method, StatusCode};

use super::sign::Signer;
use super::{Endpoint, Endpoints, Fault, FaultKind, OriginRequest, OriginResponse};
use crate::config::Agency;
use crate::document::xml::Element;
use crate::protocol::{Body, fields, key, metadata};
use crate::rules::Rule;

const LARGEST_ANSWER: usize = 16 << 20;

pub struct RemoteBucket {
    pub endpoint: Arc<Endpoint>,
    signer: Signer,
}

#[derive(Debug, thiserror::Error)]
pub enum RemoteError {
    #[error(transparent)]
    Fault(#[from] Fault),
    /// With S3's error code.
    #[error("the store answered {0} {1}")]
    Refused(StatusCode, String),
}

impl RemoteError {
    pub fn is(&self, status: StatusCode) -> bool {
        matches!(self, Self::Refused(refused, _) if *refused == status)
    }
}

/// A request to a [`RemoteBucket`].
pub struct Call<'a> {
    bucket: &'a RemoteBucket,
    request: OriginRequest,
    body: Body,
}

impl RemoteBucket {
    pub fn new(origins: &Endpoints, agency: &Arc<Agency>, bucket: &str) -> Arc<Self> {
        let store = &agency.endpoint;
        // Only a name that no host may have fails both ways, and the store then says what is wrong with it.
        let url = store
            .of_bucket(bucket, agency.path_style)
            .or_else(|| store.of_bucket(bucket, true))
            .unwrap_or(store.clone());
        let signer = Signer {
            agency: agency.clone(),
            bucket: bucket.into(),
        };
        Arc::new(Self {
            endpoint: origins.get(&url, &Rule::without_origins().connection_settings),
            signer,
        })
    }

    /// Whether a URL can name the key: an empty one is the bucket, and a dot segment could lead out of it.
    pub fn can_hold(key: &[u8]) -> bool {
        key.iter().any(|&byte| byte != b'/') && !key::has_dot_segment(&key::encode_path(key))
    }

    /// An empty `key` is the bucket itself.
    pub fn call(&self, method: Method, key: &[u8]) -> Call<'_> {
        let request = OriginRequest {
            method,
            target: format!("/{}", key::encode_path(key)),
            headers: HeaderMap::new(),
            lookup: None,
        };
        Call {
            bucket: self,
            request,
            body: Body::Empty,
        }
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

    /// Returns whether there was a mirrored copy. A store that heeds the condition spares an upload that comes in between.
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
        parts.iter().for_each(|(number, etag)| {
            _ = list.nest("Part", |part| {
                part.add("PartNumber", number).add("ETag", etag)
            })
        });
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

fn quoted(etag: &str) -> String {
    format!("\"{}\"", etag.trim().trim_matches('"'))
}

impl Call<'_> {
    pub fn query(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        let joint = if self.request.target.contains('?') {
            '&'
        } else {
            '?'
        };
        self.request.target += &format!("{joint}{name}={}", key::encode_component(value.as_ref()));
        self
    }

    pub fn headers(mut self, mut headers: HeaderMap) -> Self {
        // Ceph compares it with its ETag as text, and S3 takes either form.
        if let Some(etag) =
            fields::text(&headers, header::IF_MATCH).map(|etag| etag.trim_matches('"').to_owned())
        {
            headers.insert(header::IF_MATCH, fields::value(etag));
        }
        self.request.headers.extend(headers);
        self
    }

    pub fn body(mut self, body: Body, length: u64) -> Self {
        self.request
            .headers
            .insert(header::CONTENT_LENGTH, length.into());
        Self { body, ..self }
    }

    /// The answer, whatever its status, in S3's header names.
    pub async fn exchange(mut self) -> Result<OriginResponse, Fault> {
        let (endpoint, started) = (&self.bucket.endpoint, Instant::now());
        let request = self.bucket.signer.sign(&endpoint.url, &self.request);
        let mut result = endpoint
            .pool
            .send(
                &request,
                &format!("{}{}", endpoint.url.base, request.target),
                &mut self.body,
            )
            .await;
        endpoint.record(
            &result,
            |status| status.is_server_error(),
            started.elapsed(),
        );
        result
            .iter_mut()
            .for_each(|reply| metadata::rename(&mut reply.headers, "x-obs-", "x-amz-"));
        result
    }

    /// The answer, if it is a success.
    pub async fn send(self) -> Result<OriginResponse, RemoteError> {
        let reply = self.exchange().await?;
        if reply.status.is_success() {
            return Ok(reply);
        }
        Err(refusal(
            reply.status,
            &read(reply).await.unwrap_or_default(),
        ))
    }

    pub async fn etag(self) -> Result<String, RemoteError> {
        Ok(quoted(
            fields::text(&self.send().await?.headers, header::ETAG).unwrap_or_default(),
        ))
    }

    pub async fn bytes(self) -> Result<Vec<u8>, RemoteError> {
        read(self.send().await?).await
    }

    /// S3 may report a failure in the body of a 200.
    pub async fn xml(self, root: &str) -> Result<Element, RemoteError> {
        let bytes = self.bytes().await?;
        Element::parse(&bytes, root).map_err(|_| refusal(StatusCode::BAD_GATEWAY, &bytes))
    }
}

async fn read(reply: OriginResponse) -> Result<Vec<u8>, RemoteError> {
    let bytes = reply
        .body
        .into_body()
        .collect(LARGEST_ANSWER)
        .await
        .map_err(|error| Fault::unreachable("reading the answer", &error))?;
    Ok(bytes.ok_or_else(|| Fault::new(FaultKind::Unreachable, "the answer is too large"))?)
}

/// The code alone is taken: a store's message may quote the signature.
fn refusal(status: StatusCode, body: &[u8]) -> RemoteError {
    let error = Element::parse(body, "Error").unwrap_or_default();
    RemoteError::Refused(
        status,
        error
            .get("Code")
            .unwrap_or_default()
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .take(64)
            .collect(),
    )
}
