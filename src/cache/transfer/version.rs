//! Identifies one version of an object, so that bytes from different versions are never combined.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, StatusCode, header};

use parking_lot::Mutex;

use crate::clock;
use crate::http_util::range::RangeSpec;
use crate::http_util::{BodyRange, conditional, fields};

/// The identity of one version of an object: its strong validator and its length.
pub struct Version {
    headers: HeaderMap,
    pub length: Option<u64>,
    pub location: RedirectTarget,
}

/// The URL that redirects last led to for a version. It may contain a token, so it is never written
/// to disk.
#[derive(Clone, Default)]
pub struct RedirectTarget {
    url: Arc<Mutex<Option<HeaderValue>>>,
    learned: Learned,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Learned {
    InThisFetch,
    #[default]
    Earlier,
}

impl RedirectTarget {
    pub fn new(url: Option<HeaderValue>) -> Self {
        Self {
            url: Arc::new(url.into()),
            learned: Learned::InThisFetch,
        }
    }

    /// Returns a handle to the same URL for later requests. [`Self::is_current`] is false for it,
    /// because the origin may redirect elsewhere by then.
    pub fn remembered(&self) -> Self {
        Self {
            url: self.url.clone(),
            learned: Learned::Earlier,
        }
    }

    /// Returns whether the origin redirected to this URL during the current fetch, which shows that
    /// its version is still the one to serve.
    pub fn is_current(&self) -> bool {
        self.learned == Learned::InThisFetch && self.url.lock().is_some()
    }

    pub fn get(&self) -> Option<HeaderValue> {
        self.url.lock().clone()
    }

    pub fn set(&self, url: Option<HeaderValue>) {
        *self.url.lock() = url;
    }
}

/// The result of comparing an origin's response with a known version of the object.
#[derive(Debug, PartialEq)]
pub enum VersionMatch {
    Same(BodyRange),
    /// Same version, but it is unclear which bytes the response contains.
    SameButUnclear,
    /// Same length, different validator. Servers behind one address may give one file different
    /// ETags.
    Lookalike,
    Other,
}

impl Version {
    /// Returns the version that a response describes, or `None` unless it is a 200 with a strong
    /// validator.
    pub fn of(
        status: StatusCode,
        headers: &HeaderMap,
        length: Option<u64>,
        location: RedirectTarget,
    ) -> Option<Arc<Self>> {
        if status != StatusCode::OK || conditional::strong_validator(headers).is_none() {
            return None;
        }
        let mut identifying = HeaderMap::new();
        for name in [
            header::ETAG,
            header::LAST_MODIFIED,
            header::DATE,
            header::CONTENT_ENCODING,
            conditional::FINAL_PATH,
        ] {
            for value in headers.get_all(&name) {
                identifying.append(name.clone(), value.clone());
            }
        }
        Some(Arc::new(Self {
            headers: identifying,
            length,
            location,
        }))
    }

    /// Returns the strong validator to send in `If-Range`.
    pub fn validator(&self) -> Option<&HeaderValue> {
        conditional::strong_validator(&self.headers)
    }

    /// Compares a response with this version. `asked` is the range that was requested.
    pub fn compare(
        &self,
        asked: Option<RangeSpec>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> VersionMatch {
        if !matches!(status, StatusCode::OK | StatusCode::PARTIAL_CONTENT) {
            return VersionMatch::Other;
        }
        // A body with the object's full length is the whole object, whatever range was requested.
        let is_full_length =
            self.length.is_some() && fields::content_length(headers) == self.length;
        let carried = BodyRange::of(asked.filter(|_| !is_full_length), status, headers);
        // Use our clock for a missing `Date`, as was done for the version's first response.
        let mut dated = headers.clone();
        dated
            .entry(header::DATE)
            .or_insert_with(|| fields::date_value(clock::now()));
        let lengths = self.length.zip(carried.and_then(|carried| carried.length));
        if lengths.is_some_and(|(ours, theirs)| ours != theirs) {
            VersionMatch::Other
        } else if self.is_named_by(status, &dated) {
            carried.map_or(VersionMatch::SameButUnclear, VersionMatch::Same)
        } else if lengths.is_some() {
            VersionMatch::Lookalike
        } else {
            VersionMatch::Other
        }
    }

    /// Returns whether `headers` contain this version's validators. Some origins leave the
    /// ETag out of a 206, which is then compared by its `Last-Modified`.
    fn is_named_by(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        if status != StatusCode::PARTIAL_CONTENT || headers.contains_key(header::ETAG) {
            return conditional::same_version(&self.headers, headers);
        }
        let mut without_etag = self.headers.clone();
        without_etag.remove(header::ETAG);
        conditional::same_version(&without_etag, headers)
    }
}
