//! The GetObject, HeadObject, PutObject, DeleteObject and DeleteObjects operations.

use futures_util::{StreamExt, stream};
use http::header::{self, HeaderName, HeaderValue};
use http::{HeaderMap, Method, Response, StatusCode};

use super::operation::is_incidental;
use super::payload::{BodyVerification, RawBody};
use super::response::respond;
use super::{ApiError, ApiRequest, Reply, metadata};
use crate::bucket::write::WriteRequest;
use crate::cache;
use crate::http_util::key::Key;
use crate::http_util::metadata::REPLICATION_STATUS;
use crate::http_util::range::{self, ContentRange};
use crate::http_util::{Body, conditional, fields};
use crate::parsing::xml::Element;
use crate::s3::WriteResult;
use crate::telemetry::Outcome;

/// The response headers that a signed read can override with `response-*` query parameters.
const OVERRIDES: [&str; 6] = [
    "content-type",
    "content-language",
    "expires",
    "cache-control",
    "content-disposition",
    "content-encoding",
];
/// The maximum number of keys in one DeleteObjects request.
const MAX_DELETES: usize = 1000;

/// Handles a signed GET or HEAD of an object.
pub async fn get(call: &ApiRequest<'_>, outcome: &mut Outcome) -> Reply {
    // Called only for validation: it rejects a version id or a decryption key.
    metadata::conditions(call)?;
    let mut overrides = HeaderMap::new();
    for name in OVERRIDES {
        let value = call
            .query
            .bytes(&format!("response-{name}"))
            .map(HeaderValue::from_bytes)
            .transpose();
        overrides.extend(
            value
                .map_err(|_| {
                    ApiError::invalid(format!("response-{name} has a control character."))
                })?
                .map(|value| (HeaderName::from_static(name), value)),
        );
    }
    // Parameters and headers meant for this node never go to the origin, whatever the rule
    // forwards.
    let is_ours =
        |name: &str| is_incidental(name) || name.starts_with("response-") || name == "versionId";
    let query = call
        .query
        .all()
        .iter()
        .filter(|parameter| !is_ours(&parameter.name))
        .map(|parameter| parameter.encoded)
        .collect::<Vec<_>>()
        .join("&");
    let signs = |name: &HeaderName| {
        name == header::AUTHORIZATION
            || ["x-amz-", "x-obs-"]
                .iter()
                .any(|start| name.as_str().starts_with(start))
    };
    let mut headers = fields::end_to_end(&call.head.headers, |name| !signs(name));
    call.sdk().restore_etag_quotes(&mut headers);
    // To an S3 client, `%2F` and `/` name the same key. OBS's Java SDK escapes every slash.
    let raw_path = call
        .key
        .encoded_from(0)
        .replace("%2F", "/")
        .replace("%2f", "/");
    let key = Key::parse(&raw_path).unwrap_or(call.key.clone());
    let mut response = call
        .read(
            &key,
            &headers,
            Some(&*query).filter(|query| !query.is_empty()),
            outcome,
        )
        .await?;
    if call.head.method == Method::HEAD {
        apply_range_to_head(&headers, &mut response)
            .map_err(|error| ApiError::of_read(error, &call.key))?;
    }
    response.headers_mut().extend(overrides);
    if !response.headers().contains_key(REPLICATION_STATUS) {
        let status = call
            .service
            .replicator
            .status(call.node(), call.bucket()?, call.key.bytes())
            .await;
        response.headers_mut().extend(
            status
                .ok()
                .flatten()
                .map(|status| (REPLICATION_STATUS, HeaderValue::from_static(status))),
        );
    }
    Ok(response)
}

/// Applies the request's `Range` to the response to a HEAD, making it a 206. HTTP ignores `Range`
/// on a HEAD, but S3 honours it.
fn apply_range_to_head(
    sent: &HeaderMap,
    response: &mut Response<Body>,
) -> Result<(), cache::Error> {
    let applies =
        response.status() == StatusCode::OK && conditional::range_applies(sent, response.headers());
    let length = fields::content_length(response.headers()).filter(|_| applies);
    let (&[span], Some(length)) = (&range::requested(sent)[..], length) else {
        return Ok(());
    };
    let range = span
        .within(length)
        .ok_or_else(|| cache::Error::Unsatisfiable(Some(length), Box::default()))?;
    *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_LENGTH, (range.end - range.start).into());
    headers.insert(
        header::CONTENT_RANGE,
        fields::value(ContentRange { range, length }.to_string()),
    );
    Ok(())
}

/// Rejects an unsigned read with a `versionId`, unless the rule passes the query on to an origin
/// that may have versions. Otherwise the client would get the current version in place of the one
/// that it named.
pub async fn check_version(call: &ApiRequest<'_>) -> Result<(), ApiError> {
    let (bucket, key) = (call.bucket()?, call.key.bytes());
    let is_passed_on = bucket
        .route(key)
        .is_some_and(|route| route.rule().keyed_query(call.head.uri.query()).is_some());
    let names_no_version = matches!(call.query.text("versionId"), Some("null" | ""));
    if names_no_version || (is_passed_on && !bucket.has_upload(call.node(), key).await?) {
        return Ok(());
    }
    Err(ApiError::no_such_version())
}

pub async fn put(call: &ApiRequest<'_>, body: RawBody) -> Reply {
    let write = metadata::write(call)?;
    let (incoming, receipt) = body.open(call)?;
    let written = call
        .bucket()?
        .put(call.node(), write, incoming)
        .await
        .map_err(|error| receipt.explain(error))?;
    Ok(upload_response(written, &receipt))
}

/// Builds the 200 response to an upload of an object or part, with its ETag and checksum.
pub fn upload_response(written: WriteResult, receipt: &BodyVerification) -> Response<Body> {
    let mut response = respond(
        StatusCode::OK,
        [(header::ETAG, written.etag)]
            .into_iter()
            .chain(receipt.checksum()),
    );
    response.headers_mut().extend(written.encryption);
    response
}

pub async fn delete(call: &ApiRequest<'_>) -> Reply {
    call.bucket()?
        .delete(call.node(), metadata::conditions(call)?)
        .await?;
    Ok(respond(StatusCode::NO_CONTENT, []))
}

/// Handles DeleteObjects (`POST ?delete`), and reports a result for each key.
pub async fn delete_many(call: &ApiRequest<'_>, body: RawBody) -> Reply {
    let bucket = call.bucket()?;
    let template = metadata::conditions(call)?;
    let request = Element::parse(
        &body.collect(call, &call.headers(), 4 << 20).await?,
        "Delete",
    )
    .map_err(ApiError::malformed_xml)?;
    let objects: Vec<_> = request.all("Object").collect();
    if !(1..=MAX_DELETES).contains(&objects.len())
        || objects
            .iter()
            .any(|object| object.get("Key").is_none_or(str::is_empty))
    {
        return Err(ApiError::malformed_xml(
            "expected 1 to 1000 Object elements, each with a Key",
        ));
    }
    let encoded = request.get("EncodingType") == Some("url");
    let delete = async |position: usize| {
        let object = objects[position];
        let name = object.get("Key").unwrap_or_default();
        let key = if encoded {
            call.sdk().decode_listed_key(name)
        } else {
            name.as_bytes().to_vec()
        };
        call.check_key(&key)?;
        if object
            .get("VersionId")
            .is_some_and(|version| !matches!(version.trim(), "null" | ""))
        {
            return Err(ApiError::no_such_version());
        }
        let conditions = object
            .get("ETag")
            .map(|etag| (header::IF_MATCH, fields::value(etag.into())))
            .into_iter()
            .collect();
        Ok(bucket
            .delete(
                call.node(),
                WriteRequest {
                    key,
                    conditions,
                    ..template.clone()
                },
            )
            .await?)
    };
    // The deletes run concurrently so that they can share index commits.
    let results: Vec<Result<(), ApiError>> = stream::iter(0..objects.len())
        .map(delete)
        .buffered(128)
        .collect()
        .await;
    let quiet = request
        .get("Quiet")
        .is_some_and(|quiet| quiet.trim().eq_ignore_ascii_case("true"));
    Ok(call.xml("DeleteResult", |list| {
        for (object, result) in objects
            .iter()
            .zip(results)
            .filter(|(_, result)| !quiet || result.is_err())
        {
            list.nest(if result.is_ok() { "Deleted" } else { "Error" }, |entry| {
                entry
                    .add_some("Key", object.get("Key"))
                    .add_some("VersionId", object.get("VersionId"));
                result
                    .err()
                    .into_iter()
                    .fold(entry, |entry, error| error.describe(entry))
            });
        }
        list.add_some("EncodingType", encoded.then_some("url"))
    }))
}
