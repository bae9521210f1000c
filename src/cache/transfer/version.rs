//! What another answer must match for its bytes to be joined to the ones that we have.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, StatusCode, header};

use crate::protocol::range::ContentRange;
use crate::protocol::{Extent, conditional, fields};

pub struct Version {
    headers: HeaderMap,
    pub length: Option<u64>,
}

/// What one answer carries of a version.
pub struct Part {
    pub extent: Extent,
    /// Of the whole object.
    pub length: Option<u64>,
}

impl Version {
    /// `None` without a strong validator.
    pub fn of(status: StatusCode, headers: &HeaderMap, length: Option<u64>) -> Option<Arc<Self>> {
        if status != StatusCode::OK || conditional::strong_validator(headers).is_none() {
            return None;
        }
        let mut identifying = HeaderMap::new();
        for name in [
            header::ETAG,
            header::LAST_MODIFIED,
            header::DATE,
            header::CONTENT_ENCODING,
        ] {
            for value in headers.get_all(&name) {
                identifying.append(name.clone(), value.clone());
            }
        }
        Some(Arc::new(Self {
            headers: identifying,
            length,
        }))
    }

    /// For `If-Range`.
    pub fn validator(&self) -> Option<&HeaderValue> {
        conditional::strong_validator(&self.headers)
    }

    /// `None` if the answer is not of this version.
    pub fn part_in(&self, status: StatusCode, headers: &HeaderMap) -> Option<Part> {
        let part = match status {
            StatusCode::OK => {
                let length = fields::content_length(headers);
                Part {
                    extent: Extent::whole(length),
                    length,
                }
            }
            StatusCode::PARTIAL_CONTENT => {
                let stated = ContentRange::of(headers)?;
                Part {
                    extent: stated.range.into(),
                    length: Some(stated.length),
                }
            }
            _ => return None,
        };
        let same_length = self
            .length
            .zip(part.length)
            .is_none_or(|(ours, theirs)| ours == theirs);
        (same_length && conditional::same_version(&self.headers, headers)).then_some(part)
    }
}
