//! What a fetch needs of the request that caused it, and what is made of the origin's answer.

use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, StatusCode};

use super::identity::Identity;
use super::{Ask, Error};
use crate::freshness::{Directives, Timing};
use crate::origin::{Outgoing, Upstream};
use crate::protocol::{digest, fields};
use crate::rules::Rule;
use crate::store::{Kind, Lineage, Meta};

/// Outlives the client, as a fill does.
pub struct Order {
    pub upstream: Arc<Upstream>,
    pub key: Vec<u8>,
    pub identity: Identity,
    /// Without range or conditional headers.
    pub request: Outgoing,
    /// In proxy mode, the client's `Authorization` goes with it.
    pub authorized: bool,
    /// In proxy mode, the client said `no-store`.
    pub no_store: bool,
    pub max_variants: usize,
}

/// An answer's metadata, and whether it may be kept and shown to other clients.
pub struct Described {
    pub meta: Meta,
    pub storable: bool,
}

impl Order {
    pub fn new(ask: &Ask, upstream: &Arc<Upstream>) -> Result<Arc<Self>, Error> {
        let (rule, client) = (&upstream.rule, ask.caller.headers);
        let target = rule.target(ask.key, ask.query).ok_or(Error::DotSegment)?;
        let headers = rule.headers.outgoing(&ask.caller);
        Ok(Arc::new(Self {
            upstream: upstream.clone(),
            key: ask.key.bytes().to_vec(),
            identity: Identity::of(ask),
            authorized: headers.contains_key(header::AUTHORIZATION)
                && !rule.headers.sets(&header::AUTHORIZATION),
            no_store: rule.is_proxy() && Directives::general(client).no_store,
            max_variants: ask.max_variants,
            request: Outgoing { method: ask.method.clone(), target, headers },
        }))
    }

    pub fn rule(&self) -> &Rule {
        &self.upstream.rule
    }

    pub fn is_head(&self) -> bool {
        self.request.method == Method::HEAD
    }

    /// Whether clients other than the one who asked may ever see this header.
    fn is_shared(&self, name: &HeaderName) -> bool {
        // In a mirror, these speak of the origin's host or of one exchange with it.
        let origins_own =
            matches!(name.as_str(), "alt-svc" | "strict-transport-security" | "clear-site-data")
                || matches!(
                    name.as_str(),
                    "x-amz-request-id" | "x-amz-id-2" | "x-obs-request-id" | "x-obs-id-2"
                );
        name != header::SET_COOKIE && name != header::AGE && (self.rule().is_proxy() || !origins_own)
    }

    /// The headers of an answer that are for the client who caused the fetch alone.
    pub fn unshared(&self, answer: &HeaderMap) -> HeaderMap {
        if self.rule().is_proxy() {
            fields::end_to_end(answer, |name| !self.is_shared(name))
        } else {
            HeaderMap::new()
        }
    }

    /// Describes the object of which an answer carries all or, if it is a 206, a part.
    pub fn describe(
        &self,
        status: StatusCode,
        answer: &HeaderMap,
        length: Option<u64>,
        timing: Timing,
        whole: bool,
    ) -> Described {
        let partial = status == StatusCode::PARTIAL_CONTENT;
        let of_the_part = |name: &HeaderName| {
            name == header::CONTENT_LENGTH
                || (partial && name == header::CONTENT_RANGE)
                || (!whole && digest::HEADERS.contains(&name.as_str()))
        };
        let mut headers = fields::end_to_end(answer, |name| self.is_shared(name) && !of_the_part(name));
        let status = if partial { StatusCode::OK } else { status };
        if let Some(length) =
            length.filter(|_| !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED))
        {
            headers.insert(header::CONTENT_LENGTH, length.into());
        }
        if status == StatusCode::OK && !self.rule().is_proxy() {
            headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        }
        self.judge(status, headers, timing)
    }

    /// Describes a held object anew after a 304. What identifies or frames its bytes stays as it is.
    pub fn refresh(&self, held: &Meta, answer: &HeaderMap, timing: Timing) -> Described {
        let fixed = |name: &HeaderName| {
            matches!(name.as_str(), "content-length" | "content-encoding" | "content-range" | "accept-ranges")
                || matches!(name.as_str(), "etag" | "last-modified")
                || digest::HEADERS.contains(&name.as_str())
        };
        let mut headers = fields::end_to_end(&held.headers, |name| name != header::DATE);
        headers.extend(fields::end_to_end(answer, |name| self.is_shared(name) && !fixed(name)));
        self.judge(held.status, headers, timing)
    }

    fn judge(&self, status: StatusCode, mut headers: HeaderMap, timing: Timing) -> Described {
        let rule = self.rule();
        headers.entry(header::DATE).or_insert_with(|| fields::date_value(timing.received));
        let said = Directives::of_response(&headers);
        let permitted = !self.no_store && (!self.authorized || said.allows_sharing());
        let terms = rule.cache.terms(&self.key, status, &headers, timing).filter(|_| permitted);
        let lineage = Lineage {
            rule: rule.fingerprint,
            origin_key: rule.rewrite.fingerprint(&self.key),
            origins: rule.origins().map(|origin| origin.fingerprint).collect(),
        };
        let (kind, public) = (Kind::Mirrored, said.public);
        let meta = Meta { kind, status, headers, timing, terms: terms.unwrap_or_default(), lineage, public };
        Described { meta, storable: terms.is_some() }
    }
}
