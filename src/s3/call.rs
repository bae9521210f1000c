//! One request to a bucket, and reading its answer.

use std::time::Instant;

use http::header::{self, HeaderMap};
use http::{Method, StatusCode};

use super::AgencySigner;
use crate::document::xml::Element;
use crate::origin::{Endpoint, Fault, FaultKind, OriginRequest, OriginResponse, Signer};
use crate::protocol::{Body, fields, key, metadata};

const LARGEST_ANSWER: usize = 16 << 20;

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

pub struct Call<'a> {
    endpoint: &'a Endpoint,
    signer: &'a AgencySigner,
    request: OriginRequest,
    body: Body,
}

pub fn quoted(etag: &str) -> String {
    format!("\"{}\"", etag.trim().trim_matches('"'))
}

impl<'a> Call<'a> {
    pub fn new(
        endpoint: &'a Endpoint,
        signer: &'a AgencySigner,
        method: Method,
        key: &[u8],
    ) -> Self {
        let request = OriginRequest {
            known_location: None,
            method,
            target: format!("/{}", key::encode_path(key)),
            headers: HeaderMap::new(),
        };
        Self {
            endpoint,
            signer,
            request,
            body: Body::Empty,
        }
    }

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
        let started = Instant::now();
        let request = self.signer.sign(&self.endpoint.url, &self.request);
        let result = self.endpoint.send(&request, &mut self.body).await;
        self.endpoint.record(
            &result,
            |status| status.is_server_error(),
            started.elapsed(),
        );
        let mut response = result?;
        metadata::rename(&mut response.headers, "x-obs-", "x-amz-");
        Ok(response)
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
