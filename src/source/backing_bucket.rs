//! Reading through a backing bucket. It is asked first, and the rule's own source on its 404 or
//! for a copy that has expired there.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::defaults::{self, Spelling};
use super::{
    ClientRequest, Fetched, Head, Invalidation, Judgement, Lookup, Miss, OnMiss, Source,
    Unfetchable,
};
use crate::clock;
use crate::document::FOREVER;
use crate::freshness::Lifetime;
use crate::origin::{
    Accept, Fault, FaultKind, NotAccepted, OriginRequest, OriginResponse, Upstream, is_outage,
};
use crate::protocol::conditional::{self, Verdict};
use crate::protocol::digest::Check;
use crate::protocol::metadata::{self, Expiry};
use crate::protocol::{Millis, fields};
use crate::rules::{Caller, Rule};
use crate::s3::RemoteBucket;
use crate::store::{Meta, Provenance};

pub struct Backing {
    pub bucket: Arc<RemoteBucket>,
    /// After this, a copy of one of its objects is revalidated.
    pub ttl: Duration,
}

pub struct Backed {
    backing: Arc<Backing>,
    /// For keys under no rule, it has no origins.
    inner: Arc<dyn Source>,
}

/// What the backing bucket has under a key.
struct BackedObject {
    response: OriginResponse,
    kind: BackedKind,
}

#[derive(Clone, Copy)]
enum BackedKind {
    Upload,
    Copy(Expiry),
}

/// What the origins say of a copy that has expired in the backing bucket.
enum Recheck {
    /// With the headers of their 304.
    Unchanged(HeaderMap),
    /// They fail, and the copy may cover for that.
    Covered,
    Superseded(Box<Result<Fetched, Fault>>),
}

impl Backed {
    pub fn new(backing: Arc<Backing>, inner: Arc<dyn Source>) -> Self {
        Self { backing, inner }
    }

    fn rule(&self) -> &Rule {
        &self.inner.upstream().rule
    }

    /// `None` if the backing bucket has nothing that answers `miss`.
    async fn read(
        &self,
        miss: &Miss,
        method: Method,
        request: &OriginRequest,
    ) -> Result<Option<BackedObject>, Fault> {
        let bucket = &self.backing.bucket;
        let is_get = method == Method::GET;
        let range = fields::end_to_end(&request.headers, |name| is_get && name == header::RANGE);
        let mut response = bucket
            .call(method, &miss.key)
            .headers(range)
            .exchange()
            .await?;
        match response.status.as_u16() {
            404 => return Ok(None),
            200 | 206 | 416 => {}
            // A refusal of our credentials says nothing of the object, and must not end a copy.
            _ => {
                let status = response.status;
                bucket
                    .endpoint
                    .complain(format_args!("it answers {status}"));
                let detail = format!("the backing bucket answered {status}");
                return Err(Fault::new(FaultKind::Unreachable, detail));
            }
        }
        let kind = match Expiry::unmark(&mut response.headers) {
            None => BackedKind::Upload,
            Some(expiry) if miss.cache_key.is_bare() => BackedKind::Copy(expiry),
            // That copy is of the bare key, and this request's answer may differ.
            Some(_) => return Ok(None),
        };
        Ok(Some(BackedObject { response, kind }))
    }

    async fn fetch_backed(&self, miss: &Miss, request: &OriginRequest) -> Result<Fetched, Fault> {
        let rule = self.rule();
        let mirrors = rule.has_origins() && (request.method != Method::HEAD || rule.allow_head);
        // The store would compare a condition with its own ETag, not the origin's. So a HEAD goes
        // first, and the condition is weighed here.
        let conditional = is_conditional(request);
        let first_method = if conditional {
            Method::HEAD
        } else {
            request.method.clone()
        };
        let Some(found) = self.read(miss, first_method.clone(), request).await? else {
            if mirrors {
                return self.inner.fetch(miss, request).await;
            }
            return Ok(
                OriginResponse::without_body(StatusCode::NOT_FOUND, HeaderMap::new()).into(),
            );
        };
        let BackedObject {
            mut response,
            mut kind,
        } = found;
        let mut renewal = None;
        if let BackedKind::Copy(expiry) = &mut kind {
            let imposed = rule.cache.imposed_ttl(&miss.key);
            if !mirrors || imposed.is_some_and(|(ttl, _)| ttl >= FOREVER) {
                *expiry = Expiry::PERMANENT;
            } else if expiry.fresh_until <= clock::now() {
                match self
                    .recheck(miss, request, &response.headers, *expiry)
                    .await
                {
                    Recheck::Unchanged(headers) => renewal = Some(headers),
                    Recheck::Covered => {}
                    Recheck::Superseded(result) => return *result,
                }
            }
        }
        if conditional
            && conditional::evaluate(&request.headers, &response.headers) == Verdict::NotModified
        {
            response = OriginResponse::without_body(StatusCode::NOT_MODIFIED, response.headers);
        } else if first_method != request.method {
            // If it has gone in between, the next request will find that out.
            let gone = || Fault::new(FaultKind::Unreachable, "the object left the backing bucket");
            let again = self.read(miss, request.method.clone(), request).await?;
            response = again.ok_or_else(gone)?.response;
        }
        let Some(renewal) = renewal else {
            return Ok(Fetched {
                response,
                inherited: Some(kind.inheritance()),
            });
        };
        // It counts as the origin's answer, and so gets a new lifetime, here and in the bucket.
        response
            .headers
            .extend(fields::end_to_end(&renewal, |name| {
                matches!(name.as_str(), "cache-control" | "expires" | "date")
            }));
        Ok(response.into())
    }

    async fn recheck(
        &self,
        miss: &Miss,
        request: &OriginRequest,
        copy: &HeaderMap,
        expiry: Expiry,
    ) -> Recheck {
        let may_cover = clock::now() < expiry.on_error_until;
        // The cache's own conditions are about its copy, and a 304 to those goes back to it.
        let about_this_copy = !is_conditional(request);
        let mut request = request.clone();
        if about_this_copy {
            conditional::ask_if_changed(&mut request.headers, copy);
        }
        match self.inner.fetch(miss, &request).await {
            Ok(Fetched { response, .. })
                if about_this_copy && response.status == StatusCode::NOT_MODIFIED =>
            {
                Recheck::Unchanged(response.headers)
            }
            Ok(Fetched { response, .. }) if may_cover && is_outage(response.status) => {
                Recheck::Covered
            }
            Err(_) if may_cover => Recheck::Covered,
            result => Recheck::Superseded(Box::new(result)),
        }
    }

    async fn fetch_backed_until(
        &self,
        miss: &Miss,
        request: &OriginRequest,
        accept: Accept<'_>,
    ) -> Result<OriginResponse, NotAccepted> {
        let refusal = match self.read(miss, Method::GET, request).await {
            Ok(Some(found)) if accept(&found.response) => return Ok(found.response),
            Ok(_) => NotAccepted::Answered,
            Err(fault) => NotAccepted::Failed(fault),
        };
        if !self.rule().has_origins() {
            return Err(refusal);
        }
        self.inner.fetch_until(miss, request, accept).await
    }
}

fn is_conditional(request: &OriginRequest) -> bool {
    request.headers.contains_key(header::IF_NONE_MATCH)
        || request.headers.contains_key(header::IF_MODIFIED_SINCE)
}

impl BackedKind {
    fn inheritance(self) -> (Lifetime, Provenance) {
        match self {
            Self::Upload => (Lifetime::ENDLESS, Provenance::RemoteUpload),
            Self::Copy(expiry) => (expiry.into(), Provenance::NoRule),
        }
    }
}

// A default here would hide the inner source's own answer.
#[deny(clippy::missing_trait_methods)]
impl Source for Backed {
    fn upstream(&self) -> &Arc<Upstream> {
        self.inner.upstream()
    }

    /// Even a HEAD that the rule does not allow may find an upload.
    fn lookup(&self, request: &ClientRequest) -> Lookup {
        let lookup = if self.rule().has_origins() {
            self.inner.lookup(request)
        } else {
            defaults::lookup(self.rule(), request, Spelling::Ignored)
        };
        Lookup {
            on_miss: OnMiss::Fetch,
            ..lookup
        }
    }

    fn origin_headers(&self, caller: &Caller) -> HeaderMap {
        self.inner.origin_headers(caller)
    }

    fn lifetime_of_held(&self, key: &[u8], meta: &Meta) -> Option<Lifetime> {
        if self.rule().has_origins() {
            self.inner.lifetime_of_held(key, meta)
        } else {
            Some(meta.lifetime)
        }
    }

    fn miss(&self, request: &ClientRequest) -> Result<Miss, Unfetchable> {
        let mut miss = self.inner.miss(request)?;
        if !self.rule().has_origins() {
            if !RemoteBucket::can_hold(&miss.key) {
                return Err(Unfetchable::NoSuchKey);
            }
            miss.cache_key = self.lookup(request).cache_key;
        }
        Ok(miss)
    }

    fn fetch<'a>(
        &'a self,
        miss: &'a Miss,
        request: &'a OriginRequest,
    ) -> BoxFuture<'a, Result<Fetched, Fault>> {
        if RemoteBucket::can_hold(&miss.key) {
            Box::pin(self.fetch_backed(miss, request))
        } else {
            self.inner.fetch(miss, request)
        }
    }

    fn fetch_until<'a>(
        &'a self,
        miss: &'a Miss,
        request: &'a OriginRequest,
        accept: Accept<'a>,
    ) -> BoxFuture<'a, Result<OriginResponse, NotAccepted>> {
        if RemoteBucket::can_hold(&miss.key) {
            Box::pin(self.fetch_backed_until(miss, request, accept))
        } else {
            self.inner.fetch_until(miss, request, accept)
        }
    }

    fn stored_headers(&self, fetched: &Fetched) -> HeaderMap {
        let mut headers = self.inner.stored_headers(fetched);
        let response = &fetched.response;
        if fetched.inherited.is_some()
            && response.status.is_success()
            && response.headers.contains_key(metadata::REPLICA)
        {
            headers.insert(
                metadata::REPLICATION_STATUS,
                HeaderValue::from_static("REPLICA"),
            );
        }
        headers
    }

    fn judge(&self, miss: &Miss, fetched: &Fetched, head: Head) -> Judgement {
        let mut judgement = self.inner.judge(miss, fetched, head);
        if let Some((lifetime, provenance)) = &fetched.inherited {
            judgement.lifetime = Some(*lifetime);
            judgement.provenance = provenance.clone();
        }
        // Another node may upload to the key, or delete it, at any time.
        if let Some(lifetime) = &mut judgement.lifetime {
            let recheck_at = head.timing.received + self.backing.ttl.as_millis() as Millis;
            lifetime.fresh_until = lifetime.fresh_until.min(recheck_at);
            lifetime.while_revalidating_until = lifetime.fresh_until;
        }
        judgement
    }

    fn expected_digest(&self, miss: &Miss, fetched: &Fetched) -> Option<Check> {
        self.inner.expected_digest(miss, fetched)
    }

    fn error_without_page(&self, meta: &Meta) -> Option<HeaderMap> {
        self.inner.error_without_page(meta)
    }

    fn invalidated_by(
        &self,
        request: &ClientRequest,
        answer: Option<&HeaderMap>,
    ) -> Vec<Invalidation> {
        self.inner.invalidated_by(request, answer)
    }
}
