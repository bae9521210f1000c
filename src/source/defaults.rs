//! The behaviour of a plain mirror, as functions that implementations of [`Source`](super::Source)
//! reuse.

use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, StatusCode};

use super::{
    CacheKey, CachingDecision, ClientRequest, Fetched, FetchedHead, Lookup, Miss, OnMiss, Privacy,
    Unfetchable,
};
use crate::freshness::{self, Directives, Lifetime};
use crate::http_util::{Millis, conditional, fields, metadata, tags};
use crate::origin::{Fault, OriginRequest, OriginResponse, Upstream};
use crate::parsing::xml::Element;
use crate::rules::Rule;
use crate::s3;
use crate::store::{Meta, Provenance, RuleFingerprints};

/// Whether percent-encoding is part of the cache key, so that `a%2Fb` and `a/b` are different
/// objects.
#[derive(Clone, Copy, PartialEq)]
pub enum PercentEncoding {
    Matters,
    Ignored,
}

/// Returns the cache key and lookup settings for a request under a mirror rule. The client's
/// `Cache-Control` is ignored, so it cannot force a fetch.
pub fn lookup(rule: &Rule, request: &ClientRequest, spelling: PercentEncoding) -> Lookup {
    let client = request.caller.headers;
    let mut key = CacheKey::builder(request.bucket, request.key);
    if spelling == PercentEncoding::Matters {
        key = key.percent_encoding();
    }
    key = key.query(rule.keyed_query(request.query).as_deref());
    // `Vary` cannot be relied on: S3 sends it only in response to a request that has `Origin`.
    if rule.headers.cors {
        key = key.headers(&[header::ORIGIN], client);
    }
    let cache_key = if rule.keys_on_headers {
        key.headers(&rule.cache.key_headers, client)
            .finish_with_credentials(&rule.headers.credentials(client), client)
    } else {
        key.finish()
    };
    let may_fetch = request.method != Method::HEAD || rule.allow_head;
    Lookup {
        cache_key,
        directives: Directives::default(),
        keys_on_headers: rule.keys_on_headers,
        on_miss: if may_fetch {
            OnMiss::Fetch
        } else {
            OnMiss::NotFound
        },
    }
}

/// Returns a cached copy's lifetime under the current `rule`. A copy survives changes to its rule,
/// but the result is `None` if the key now maps to another object or to entirely different origins.
pub fn lifetime_of_cached(rule: &Rule, key: &[u8], meta: &Meta) -> Option<Lifetime> {
    let fetched_by = match &meta.provenance {
        Provenance::Rule(fetched_by) => fetched_by,
        Provenance::Registry(_) => return None,
        // A backing bucket's 404 from before the rule existed says nothing about the rule's
        // origins.
        Provenance::NoRule | Provenance::RemoteUpload => {
            return meta.status.is_success().then_some(meta.lifetime);
        }
    };
    let mut lifetime = meta.lifetime;
    if fetched_by.rule != rule.fingerprint {
        let same_object = fetched_by.origin_key == rule.rewrite.fingerprint(key);
        let same_origin = rule
            .origins()
            .any(|origin| fetched_by.origins.contains(&origin.fingerprint));
        if !(same_object && same_origin) {
            return None;
        }
        lifetime = recompute_lifetime(rule, key, meta)?;
    }
    if meta.is_from_first_release() {
        return lifetime_of_legacy(rule, key, meta, lifetime);
    }
    Some(lifetime)
}

fn recompute_lifetime(rule: &Rule, key: &[u8], meta: &Meta) -> Option<Lifetime> {
    let lifetime = rule
        .cache
        .lifetime(key, meta.status, &meta.headers, meta.timing)?;
    // A soft-purged copy stays expired under any rule.
    Some(if meta.lifetime.was_expired() {
        lifetime.expired()
    } else {
        lifetime
    })
}

/// Corrects the lifetime of a copy that release 3ca1285 stored. Copies that may have come through a
/// redirect are expired if that release could have cached them wrongly.
fn lifetime_of_legacy(
    rule: &Rule,
    key: &[u8],
    meta: &Meta,
    lifetime: Lifetime,
) -> Option<Lifetime> {
    const HOUR: Millis = 3_600_000;
    let imposed = rule.cache.imposed_ttl(key).is_some();
    // That release let the origin forbid stale responses even when the rule imposed a TTL.
    let lifetime = if imposed && lifetime.never_stale {
        recompute_lifetime(rule, key, meta)?
    } else {
        lifetime
    };
    let may_outlive_redirect = !imposed && lifetime.fresh_until > meta.timing.received + HOUR;
    let may_be_misplaced = fields::is_html(&meta.headers);
    if rule.upstream.redirects.follow && (may_outlive_redirect || may_be_misplaced) {
        return Some(Lifetime {
            on_error_until: lifetime.on_error_until,
            ..lifetime.expired()
        });
    }
    Some(lifetime)
}

pub fn miss(
    rule: &Rule,
    request: &ClientRequest,
    cache_key: CacheKey,
) -> Result<Miss, Unfetchable> {
    let target = rule
        .target(request.key, request.query)
        .ok_or(Unfetchable::ParentSegment)?;
    Ok(Miss {
        key: request.key.bytes().to_vec(),
        cache_key,
        request: OriginRequest::new(
            request.method.clone(),
            target,
            rule.headers.outgoing(&request.caller),
        ),
        range_and_conditions: HeaderMap::new(),
        privacy: Privacy::Shared,
    })
}

/// Returns the origin's first redirect instead of the final response, if redirects led to an HTML
/// page and the client can follow them within the mirror. Served under the original key, the page's
/// relative links would break.
pub fn prefer_redirect_to_page(
    rule: &Rule,
    request: &OriginRequest,
    response: OriginResponse,
) -> OriginResponse {
    let stays_in_mirror = |redirect: &OriginResponse| {
        let location = redirect.headers.get(header::LOCATION);
        location.is_some_and(|location| {
            rule.map_location(&request.target, location.as_bytes())
                .is_some()
        })
    };
    response
        .redirect_to_page()
        .filter(stays_in_mirror)
        .unwrap_or(response)
}

/// Sends `request` to the upstream, and renames other object stores' headers to their S3
/// equivalents.
pub async fn fetch(upstream: &Arc<Upstream>, request: &OriginRequest) -> Result<Fetched, Fault> {
    let mut response = upstream.fetch(request).await?;
    metadata::rename_to_s3(&mut response.headers);
    if response.status == StatusCode::FORBIDDEN && request.method == Method::GET {
        read_error_code(&mut response).await?;
    }
    Ok(response.into())
}

/// Copies the S3 error code from the XML body of a 403 into the headers. Only that code
/// distinguishes an archived object from a denied one.
async fn read_error_code(response: &mut OriginResponse) -> Result<(), Fault> {
    let is_xml = fields::text(&response.headers, header::CONTENT_TYPE)
        .is_some_and(|kind| kind.contains("/xml"));
    // S3 sends errors with chunked encoding, so the length may be missing.
    let is_short = fields::content_length(&response.headers).is_none_or(|length| length < 4096);
    if is_xml && is_short && !response.headers.contains_key(header::CONTENT_ENCODING) {
        let page = std::mem::take(&mut response.body)
            .collect_document()
            .await?;
        s3::normalize_error(
            &mut response.headers,
            &Element::parse(&page, "Error").unwrap_or_default(),
        );
        response.set_body(page);
    }
    Ok(())
}

/// Returns whether a header applies to only one response, so that it must not be cached or sent to
/// other clients.
pub fn is_personal(name: &HeaderName) -> bool {
    name == header::SET_COOKIE || name == header::AGE
}

/// Returns whether a header describes the origin server or its object store, rather than the
/// object.
fn describes_origin_server(name: &HeaderName) -> bool {
    let of_the_host = matches!(
        name.as_str(),
        "alt-svc" | "strict-transport-security" | "clear-site-data"
    );
    let of_the_store = name.as_str().starts_with("x-amz-")
        && !metadata::is_user_metadata(name)
        && !metadata::is_encryption_header(name)
        && ![
            metadata::REDIRECT_LOCATION,
            metadata::STORAGE_CLASS,
            metadata::ERROR_CODE,
            tags::COUNT,
        ]
        .contains(name);
    of_the_host
        || of_the_store
        || name.as_str().starts_with("x-guploader-")
        || metadata::is_mark(name)
}

pub fn stored_headers(response: &OriginResponse) -> HeaderMap {
    let is_retained = |name: &HeaderName| !is_personal(name) && !describes_origin_server(name);
    let mut headers = fields::end_to_end(&response.headers, is_retained);
    if matches!(
        response.status,
        StatusCode::OK | StatusCode::PARTIAL_CONTENT
    ) {
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    }
    headers
}

pub fn confirms(cached: &Meta, response: &OriginResponse) -> bool {
    if response.redirects.is_none() {
        return true;
    }
    // The redirect may now lead to a different file, for which our `If-Modified-Since` proves
    // nothing.
    let names_version =
        cached.headers.contains_key(header::ETAG) || conditional::has_validator(&response.headers);
    // Release 3ca1285 cached redirected pages under the original key, where relative links may
    // break.
    let may_be_misplaced = cached.is_from_first_release() && fields::is_html(&cached.headers);
    names_version && !may_be_misplaced
}

pub fn judge(
    rule: &Rule,
    key: &[u8],
    response: &OriginResponse,
    head: FetchedHead,
) -> CachingDecision {
    let FetchedHead {
        status,
        headers,
        timing,
        ..
    } = head;
    // A redirect that is returned in place of an HTML page is cached as the page would be.
    let stands_for_page =
        status.is_redirection() && response.redirects.is_some() && !rule.is_proxy();
    let status = if stands_for_page {
        StatusCode::OK
    } else {
        status
    };
    let mut lifetime = rule.cache.lifetime(key, status, headers, timing);
    if let Some(most) = response
        .redirects
        .as_ref()
        .and_then(|redirects| redirects.lifetime)
        && lifetime.is_some_and(|it| it.while_revalidating_until > timing.received + most)
        && rule.cache.imposed_ttl(key).is_none()
    {
        let fresh_for = lifetime.map_or(0, |it| it.fresh_until.saturating_sub(timing.received));
        freshness::restate_lifetime(headers, timing, most.min(fresh_for));
        lifetime = rule.cache.lifetime(key, status, headers, timing);
    }
    CachingDecision {
        lifetime,
        provenance: Provenance::Rule(RuleFingerprints {
            rule: rule.fingerprint,
            origin_key: rule.rewrite.fingerprint(key),
            origins: rule.origins().map(|origin| origin.fingerprint).collect(),
        }),
        public: Directives::of_response(headers).public,
        shared_when_stale: true,
        leader_headers: None,
    }
}
