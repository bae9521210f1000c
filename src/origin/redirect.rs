//! Following an origin's redirects.

use http::header;

use super::{Endpoint, Endpoints, Fault, FaultKind, OriginRequest, OriginResponse};
use crate::protocol::{Body, fields, url};
use crate::rules::{OriginUrl, Rule};

const MAX_HOPS: usize = 10;

pub fn is_redirect(reply: &OriginResponse) -> bool {
    matches!(reply.status.as_u16(), 301 | 302 | 303 | 307 | 308)
        && reply.headers.contains_key(header::LOCATION)
}

/// Goes on from `reply`, which `first` gave to `request`, to an answer that is no redirect.
pub async fn follow(
    origins: &Endpoints,
    rule: &Rule,
    first: &Endpoint,
    request: &OriginRequest,
    mut reply: OriginResponse,
) -> Result<OriginResponse, Fault> {
    let refuse = |detail: String| Fault::new(FaultKind::Redirect, detail).after_sending();
    let (mut here, mut request) = (format!("{}{}", first.url, request.target), request.clone());
    if rule.send_referer {
        request.headers.insert(
            header::REFERER,
            fields::value(format!("{}/", first.url.site())),
        );
    }
    let (mut been_public, mut left_origin) = (false, false);
    for _ in 0..MAX_HOPS {
        let next = reply
            .headers
            .get(header::LOCATION)
            .and_then(|location| url::resolve(&here, location.as_bytes()));
        let (site, next) = (next.as_ref().and_then(OriginUrl::site_of).zip(next))
            .ok_or_else(|| refuse("a redirect's Location is not an http or https URL".into()))?;
        been_public |= reply.public;
        // A site that redirects to itself needs its permit back first.
        drop(reply);
        // A way back to the origin from another site is checked like any other redirect.
        left_origin |= !site.is_same_site(&first.url);
        let pool = if !left_origin {
            first.pool.clone()
        } else {
            let confidential = request
                .headers
                .keys()
                .filter(|name| rule.headers.is_confidential(name));
            for name in confidential.cloned().collect::<Vec<_>>() {
                request.headers.remove(name);
            }
            origins.pool_elsewhere(
                &site,
                &rule.connection_settings,
                been_public && !rule.allow_private_redirects,
            )
        };
        let path = format!(
            "{}{}",
            next.path(),
            next.query()
                .map(|query| format!("?{query}"))
                .unwrap_or_default()
        );
        reply = (pool.send(&request, &path, &mut Body::Empty).await)
            .map_err(|fault| refuse(format!("following a redirect to {}: {fault}", site.site())))?;
        if !is_redirect(&reply) {
            return Ok(reply);
        }
        here = format!("{}{path}", site.site());
    }
    Err(refuse(format!("more than {MAX_HOPS} redirects")))
}
