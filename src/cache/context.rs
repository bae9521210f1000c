//! What a fetch needs of the request that caused it, and what is made of the origin's answer.

use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, StatusCode};

use crate::cache::lookup::CacheKey;
use crate::cache::{CacheRequest, Copies, Error, Target};
use crate::freshness::{Directives, Lifetime, Timing};
use crate::origin::{Lookup, OriginRequest, OriginResponse, RemoteBucket, Upstream};
use crate::protocol::metadata::{self, Expiry};
use crate::protocol::{Millis, digest, fields};
use crate::rules::Rule;
use crate::store::{EntryId, Kind, Meta, Provenance, Store};

/// Outlives the client, as a fill does.
pub struct FetchContext {
    pub upstream: Arc<Upstream>,
    pub key: Vec<u8>,
    pub cache_key: CacheKey,
    /// Without range or conditional headers.
    pub request: OriginRequest,
    /// In proxy mode, the client's `Authorization` goes with it.
    pub authorized: bool,
    /// In proxy mode, the client said `no-store`.
    pub no_store: bool,
    pub max_variants: usize,
    copies: Option<Arc<Copies>>,
}

/// An answer's metadata, and whether it may be kept and shown to other clients.
pub struct Described {
    pub meta: Meta,
    pub storable: bool,
}

impl FetchContext {
    pub fn new(read: &CacheRequest, upstream: &Arc<Upstream>) -> Result<Arc<Self>, Error> {
        let (rule, client) = (&upstream.rule, read.caller.headers);
        let target = rule.target(read.key, read.query).ok_or(Error::DotSegment)?;
        let (key, cache_key) = (read.key.bytes().to_vec(), CacheKey::of(read));
        let lookup = (upstream.backing.is_some() && RemoteBucket::can_hold(&key)).then(|| Lookup {
            key: key.clone(),
            plain: cache_key.upload().is_none(),
        });
        // To a store, an empty key would be the bucket, and the answer its listing.
        if (rule.private.is_some() && target.bytes().all(|byte| byte == b'/'))
            || (!rule.has_origins() && lookup.is_none())
        {
            return Err(Error::NotFound);
        }
        let headers = rule.headers.outgoing(&read.caller);
        Ok(Arc::new(Self {
            upstream: upstream.clone(),
            key,
            cache_key,
            copies: read.copies.cloned(),
            authorized: headers.contains_key(header::AUTHORIZATION)
                && !rule.headers.sets(&header::AUTHORIZATION),
            no_store: rule.is_proxy() && Directives::general(client).no_store,
            max_variants: read.max_variants,
            request: OriginRequest {
                method: read.method.clone(),
                target,
                headers,
                lookup,
            },
        }))
    }

    pub fn rule(&self) -> &Rule {
        &self.upstream.rule
    }

    pub fn is_head(&self) -> bool {
        self.request.method == Method::HEAD
    }

    /// Queues the entry `id` to be copied, if it is the key's plain 200 from an origin and the bucket wants that.
    pub fn queue(&self, store: &Store, id: &EntryId, meta: &Meta, targets: &[Target]) {
        if let Some(copies) = self.copies.as_ref().filter(|_| {
            meta.status == StatusCode::OK && meta.provenance.rule != 0 && id.parts().2.is_empty()
        }) {
            store.note(
                targets
                    .iter()
                    .filter_map(|&target| copies.after_fill(&self.key, target))
                    .collect(),
            );
        }
    }

    /// For an entry whose last block has just come.
    pub fn queue_completed(&self, store: &Store, id: &EntryId) {
        let copies = self.copies.as_ref().filter(|_| id.parts().2.is_empty());
        store.note(
            copies
                .and_then(|copies| copies.after_fill(&self.key, Target::Replica))
                .into_iter()
                .collect(),
        );
    }

    /// Whether clients other than the one who asked may ever see this header.
    fn is_shared(&self, name: &HeaderName) -> bool {
        // In a mirror, these speak of the origin's host or of one exchange with it.
        let origins_own = matches!(
            name.as_str(),
            "alt-svc" | "strict-transport-security" | "clear-site-data"
        ) || (name.as_str().starts_with("x-amz-")
            && !metadata::is_user_metadata(name)
            && name != metadata::REDIRECT_LOCATION)
            || metadata::is_ours(name);
        name != header::SET_COOKIE
            && name != header::AGE
            && (self.rule().is_proxy() || !origins_own)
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
        reply: &OriginResponse,
        length: Option<u64>,
        timing: Timing,
        whole: bool,
    ) -> Described {
        let (status, answer) = (reply.status, &reply.headers);
        let partial = status == StatusCode::PARTIAL_CONTENT;
        let of_the_part = |name: &HeaderName| {
            name == header::CONTENT_LENGTH
                || (partial && name == header::CONTENT_RANGE)
                || (!whole && digest::HEADERS.contains(&name.as_str()))
        };
        let mut headers =
            fields::end_to_end(answer, |name| self.is_shared(name) && !of_the_part(name));
        let status = if partial { StatusCode::OK } else { status };
        if let Some(length) =
            length.filter(|_| !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED))
        {
            headers.insert(header::CONTENT_LENGTH, length.into());
        }
        if status == StatusCode::OK && !self.rule().is_proxy() {
            headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        }
        if reply.backed.is_some() && answer.contains_key(metadata::REPLICA) {
            headers.insert(
                metadata::REPLICATION_STATUS,
                HeaderValue::from_static("REPLICA"),
            );
        }
        self.judge(status, headers, timing, reply.backed)
    }

    /// Describes a held object anew after a 304. What identifies or frames its bytes stays as it is.
    pub fn refresh(&self, held: &Meta, reply: &OriginResponse, timing: Timing) -> Described {
        let fixed = |name: &HeaderName| {
            matches!(
                name.as_str(),
                "content-length" | "content-encoding" | "content-range" | "accept-ranges"
            ) || matches!(name.as_str(), "etag" | "last-modified")
                || digest::HEADERS.contains(&name.as_str())
        };
        let mut headers = fields::end_to_end(&held.headers, |name| name != header::DATE);
        headers.extend(fields::end_to_end(&reply.headers, |name| {
            self.is_shared(name) && !fixed(name)
        }));
        self.judge(held.status, headers, timing, reply.backed)
    }

    fn judge(
        &self,
        status: StatusCode,
        mut headers: HeaderMap,
        timing: Timing,
        backed: Option<Expiry>,
    ) -> Described {
        let rule = self.rule();
        headers
            .entry(header::DATE)
            .or_insert_with(|| fields::date_value(timing.received));
        let said = Directives::of_response(&headers);
        let permitted = !self.no_store && (!self.authorized || said.allows_sharing());
        let (mut lifetime, provenance) = match backed {
            Some(Expiry {
                fresh_until,
                on_error_until,
            }) => (
                Some(Lifetime {
                    fresh_until,
                    while_revalidating_until: fresh_until,
                    on_error_until,
                    never_stale: false,
                }),
                if fresh_until == Millis::MAX {
                    Provenance::BACKED_UPLOAD
                } else {
                    Provenance::default()
                },
            ),
            None => (
                rule.cache
                    .lifetime(&self.key, status, &headers, timing)
                    .filter(|_| permitted),
                Provenance {
                    rule: rule.fingerprint,
                    origin_key: rule.rewrite.fingerprint(&self.key),
                    origins: rule.origins().map(|origin| origin.fingerprint).collect(),
                },
            ),
        };
        // Another node may upload to the key, or delete it, at any time.
        if let Some((lifetime, backing)) = lifetime.as_mut().zip(self.upstream.backing.as_ref()) {
            lifetime.fresh_until = lifetime
                .fresh_until
                .min(timing.received + backing.ttl.as_millis() as Millis);
            lifetime.while_revalidating_until = lifetime.fresh_until;
        }
        let (kind, public) = (Kind::Mirrored, said.public);
        let meta = Meta {
            kind,
            status,
            headers,
            timing,
            lifetime: lifetime.unwrap_or_default(),
            provenance,
            public,
        };
        Described {
            meta,
            storable: lifetime.is_some(),
        }
    }
}
