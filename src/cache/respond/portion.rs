//! Applies a request's preconditions and ranges to an object, and builds the response's status and
//! headers. This module does no I/O.

use std::ops::Range;

use bytes::Bytes;
use http::header::{self, HeaderMap};
use http::{Method, Response, StatusCode};

use crate::cache::{CacheRequest, Error};
use crate::http_util::conditional::{self, PreconditionResult};
use crate::http_util::range::{self, ContentRange};
use crate::http_util::{Body, Extent, Millis, cors, digest, fields};
use crate::store::{EntryKind, Meta};

/// The part of an object that a request selects: nothing (304), all of it, or byte ranges (206).
#[derive(PartialEq)]
pub enum Portion {
    NotModified,
    Whole,
    Ranges(Vec<Range<u64>>),
}

/// One section of a response body: multipart framing, or a range of the object.
pub enum BodyPart {
    /// The boundary and headers between the ranges of a `multipart/byteranges` body.
    Framing(Bytes),
    Object(Extent),
}

impl Portion {
    pub fn of(request: &CacheRequest, meta: &Meta, length: Option<u64>) -> Result<Self, Error> {
        let headers = request.client.caller.headers;
        let narrows = headers
            .keys()
            .any(|name| conditional::RANGE_AND_CONDITIONS.contains(name));
        if !narrows || !meta.status.is_success() {
            return Ok(Self::Whole);
        }
        match conditional::evaluate(headers, &meta.headers) {
            PreconditionResult::Failed => {
                Err(Error::PreconditionFailed(cors::of_response(&meta.headers)))
            }
            PreconditionResult::NotModified => Ok(Self::NotModified),
            PreconditionResult::Proceed => Self::of_ranges(request, meta, length),
        }
    }

    /// Selects the portion from the request's `Range` and `If-Range`, ignoring other preconditions.
    pub fn of_ranges(
        request: &CacheRequest,
        meta: &Meta,
        length: Option<u64>,
    ) -> Result<Self, Error> {
        let spans = request.spans();
        let applies = !spans.is_empty()
            && meta.status == StatusCode::OK
            && conditional::range_applies(request.client.caller.headers, &meta.headers);
        let Some(length) = length.filter(|_| applies) else {
            return Ok(Self::Whole);
        };
        let ranges = range::resolve(&spans, length);
        if ranges.is_empty() {
            return Err(Error::Unsatisfiable(
                Some(length),
                cors::of_response(&meta.headers),
            ));
        }
        Ok(Self::Ranges(ranges))
    }

    /// Returns the response with an empty body, and the list of sections that make up its body. For
    /// a registry's object, its [`RegistryRecord`](crate::store::RegistryRecord) is attached as a
    /// response extension.
    pub fn head(
        self,
        method: &Method,
        meta: &Meta,
        length: Option<u64>,
    ) -> (Response<Body>, Vec<BodyPart>) {
        let mut response = Response::new(Body::Empty);
        let mut parts = Vec::new();
        match self {
            Self::NotModified => {
                *response.status_mut() = StatusCode::NOT_MODIFIED;
                *response.headers_mut() = conditional::for_304(&meta.headers);
            }
            Self::Whole => {
                *response.status_mut() = meta.status;
                *response.headers_mut() = meta.headers.clone();
                if method != Method::HEAD {
                    parts.push(BodyPart::Object(Extent::whole(length)));
                }
            }
            Self::Ranges(ranges) => {
                *response.status_mut() = StatusCode::PARTIAL_CONTENT;
                *response.headers_mut() = meta.headers.clone();
                parts = frame(response.headers_mut(), ranges, length.unwrap_or_default());
            }
        }
        if let Some(record) = meta.registry_record() {
            response.extensions_mut().insert(record.clone());
        }
        (response, parts)
    }
}

/// Returns the byte ranges of the object in `parts`, skipping multipart framing.
pub fn extents(parts: &[BodyPart]) -> impl Iterator<Item = Extent> {
    parts.iter().filter_map(|part| match part {
        BodyPart::Framing(_) => None,
        BodyPart::Object(extent) => Some(*extent),
    })
}

pub fn is_whole(parts: &[BodyPart], length: Option<u64>) -> bool {
    matches!(parts, [BodyPart::Object(extent)] if *extent == Extent::whole(length))
}

/// Assembles the response body that `parts` describe from an object that is fully in memory.
pub fn assemble_body(object: &Bytes, parts: &[BodyPart]) -> Body {
    let bytes_of = |part: &BodyPart| match part {
        BodyPart::Framing(text) => text.clone(),
        BodyPart::Object(extent) => {
            let range = extent.before(object.len() as u64);
            object.slice(range.start as usize..range.end as usize)
        }
    };
    match parts {
        [part] => Body::full(bytes_of(part)),
        parts => Body::full(parts.iter().map(bytes_of).collect::<Vec<_>>().concat()),
    }
}

/// Returns the value of the `Age` header in seconds, or `None` for an object that a client has PUT,
/// since this node is its origin.
pub fn age(meta: &Meta, now: Millis) -> Option<u64> {
    const OLDEST: u64 = 1 << 31;
    (meta.kind == EntryKind::Mirrored).then(|| (meta.timing.age(now) / 1000).min(OLDEST))
}

pub fn add_age(response: &mut Response<Body>, meta: &Meta, now: Millis) {
    if let Some(age) = age(meta, now) {
        response.headers_mut().insert(header::AGE, age.into());
    }
}

/// Rewrites the whole object's headers for a 206 with `ranges`, and returns the body's sections.
fn frame(headers: &mut HeaderMap, ranges: Vec<Range<u64>>, length: u64) -> Vec<BodyPart> {
    for name in digest::HEADERS {
        headers.remove(name);
    }
    let stated = |range: &Range<u64>| ContentRange {
        range: range.clone(),
        length,
    };
    let mut parts = Vec::new();
    if let [range] = &ranges[..] {
        headers.insert(
            header::CONTENT_RANGE,
            fields::value(stated(range).to_string()),
        );
        parts.push(BodyPart::Object(range.clone().into()));
    } else {
        let boundary = format!("{:016x}{:016x}", digest::random(), digest::random());
        let content_type = fields::text(headers, header::CONTENT_TYPE)
            .map(|kind| format!("Content-Type: {kind}\r\n"))
            .unwrap_or_default();
        for range in ranges {
            let stated = stated(&range);
            let head = format!("\r\n--{boundary}\r\n{content_type}Content-Range: {stated}\r\n\r\n");
            parts.push(BodyPart::Framing(head.into()));
            parts.push(BodyPart::Object(range.into()));
        }
        parts.push(BodyPart::Framing(format!("\r\n--{boundary}--\r\n").into()));
        let multipart = format!("multipart/byteranges; boundary={boundary}");
        headers.remove(header::CONTENT_RANGE);
        headers.insert(header::CONTENT_TYPE, fields::value(multipart));
    }
    let size = |part: &BodyPart| match part {
        BodyPart::Framing(text) => text.len() as u64,
        BodyPart::Object(extent) => extent.len().unwrap_or_default(),
    };
    headers.insert(
        header::CONTENT_LENGTH,
        parts.iter().map(size).sum::<u64>().into(),
    );
    parts
}
