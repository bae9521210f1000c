//! What a request's conditions and ranges make of an object, and the response's head. No I/O.

use std::ops::Range;

use bytes::Bytes;
use http::header::{self, HeaderMap};
use http::{Method, Response, StatusCode};

use crate::cache::{CacheRequest, Error};
use crate::protocol::conditional::{self, Verdict};
use crate::protocol::range::{self, ContentRange};
use crate::protocol::{Body, Millis, digest, fields};
use crate::store::{Kind, Meta};

#[derive(PartialEq)]
pub enum Portion {
    NotModified,
    Whole,
    Parts(Vec<Range<u64>>),
}

/// A piece of a response's body.
pub enum BodyPart {
    /// The framing of a multipart body.
    Text(Bytes),
    /// Of the object; open-ended if its length is unknown.
    Bytes(Range<u64>),
}

impl Portion {
    pub fn of(read: &CacheRequest, meta: &Meta, length: Option<u64>) -> Result<Self, Error> {
        let client = read.caller.headers;
        if !meta.status.is_success()
            || !client
                .keys()
                .any(|name| conditional::NARROWING.contains(name))
        {
            return Ok(Self::Whole);
        }
        match conditional::evaluate(client, &meta.headers) {
            Verdict::Failed => Err(Error::PreconditionFailed),
            Verdict::NotModified => Ok(Self::NotModified),
            Verdict::Proceed => Self::of_ranges(read, meta, length),
        }
    }

    /// Leaves the preconditions aside.
    pub fn of_ranges(read: &CacheRequest, meta: &Meta, length: Option<u64>) -> Result<Self, Error> {
        let spans = spans(read)?;
        let applies = !spans.is_empty()
            && meta.status == StatusCode::OK
            && conditional::range_applies(read.caller.headers, &meta.headers);
        match length
            .filter(|_| applies)
            .map(|length| range::resolve(&spans, length))
        {
            None => Ok(Self::Whole),
            Some(parts) if parts.is_empty() => Err(Error::Unsatisfiable(length)),
            Some(parts) => Ok(Self::Parts(parts)),
        }
    }

    /// The ranges of the object that the response carries.
    pub fn ranges(&self, read: &CacheRequest, length: Option<u64>) -> Vec<Range<u64>> {
        match self {
            Self::Whole if read.method != Method::HEAD => {
                std::iter::once(0..length.unwrap_or(u64::MAX)).collect()
            }
            Self::Parts(parts) => parts.clone(),
            _ => Vec::new(),
        }
    }

    /// The response without its body, and the pieces that make the body of a 206.
    pub fn head(
        self,
        meta: &Meta,
        length: Option<u64>,
        now: Option<Millis>,
    ) -> (Response<Body>, Vec<BodyPart>) {
        let (status, mut headers, pieces) = match self {
            Self::Whole => (meta.status, meta.headers.clone(), Vec::new()),
            Self::NotModified => {
                let describes_body = |name: &_| {
                    name != header::CONTENT_LOCATION
                        && header::HeaderName::as_str(name).starts_with("content-")
                };
                (
                    StatusCode::NOT_MODIFIED,
                    fields::end_to_end(&meta.headers, |name| !describes_body(name)),
                    Vec::new(),
                )
            }
            Self::Parts(parts) => {
                let mut headers = meta.headers.clone();
                let pieces = frame(&mut headers, parts, length.unwrap_or_default());
                (StatusCode::PARTIAL_CONTENT, headers, pieces)
            }
        };
        if let Some(age) = now.and_then(|now| age(meta, now)) {
            headers.insert(header::AGE, age.into());
        }
        let mut response = Response::new(Body::Empty);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        (response, pieces)
    }
}

/// The ranges that a GET asks for.
pub fn spans(read: &CacheRequest) -> Result<Vec<range::Span>, Error> {
    let spans = if read.method == Method::GET {
        range::requested(read.caller.headers)
    } else {
        Vec::new()
    };
    if spans.len() > read.max_ranges {
        Err(Error::TooManyRanges(read.max_ranges))
    } else {
        Ok(spans)
    }
}

/// In seconds. An upload is at its origin here, and has none.
pub fn age(meta: &Meta, now: Millis) -> Option<u64> {
    (meta.kind == Kind::Mirrored).then(|| (meta.timing.age(now) / 1000).min(1 << 31))
}

/// Turns the whole object's headers into those of `parts`.
fn frame(headers: &mut HeaderMap, parts: Vec<Range<u64>>, length: u64) -> Vec<BodyPart> {
    digest::HEADERS
        .iter()
        .for_each(|name| drop(headers.remove(*name)));
    let stated = |range: &Range<u64>| ContentRange {
        range: range.clone(),
        length,
    };
    let mut pieces = Vec::new();
    if let [part] = &parts[..] {
        headers.insert(
            header::CONTENT_RANGE,
            fields::value(stated(part).to_string()),
        );
        pieces.push(BodyPart::Bytes(part.clone()));
    } else {
        let boundary = format!("{:016x}{:016x}", digest::random(), digest::random());
        let kind = fields::text(headers, header::CONTENT_TYPE)
            .map(|kind| format!("Content-Type: {kind}\r\n"))
            .unwrap_or_default();
        for part in parts {
            let head = format!(
                "\r\n--{boundary}\r\n{kind}Content-Range: {}\r\n\r\n",
                stated(&part)
            );
            pieces.extend([BodyPart::Text(head.into()), BodyPart::Bytes(part)]);
        }
        pieces.push(BodyPart::Text(format!("\r\n--{boundary}--\r\n").into()));
        headers.remove(header::CONTENT_RANGE);
        headers.insert(
            header::CONTENT_TYPE,
            fields::value(format!("multipart/byteranges; boundary={boundary}")),
        );
    }
    let size = |piece: &BodyPart| match piece {
        BodyPart::Text(text) => text.len() as u64,
        BodyPart::Bytes(range) => range.end - range.start,
    };
    headers.insert(
        header::CONTENT_LENGTH,
        pieces.iter().map(size).sum::<u64>().into(),
    );
    pieces
}
