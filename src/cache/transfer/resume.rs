//! Requests more bytes of a specific version of an object, from any origin that still has it.

use http::{HeaderMap, Method, header};

use super::version::VersionMatch;
use super::{TransferError, Version};
use crate::cache::Error;
use crate::cache::context::FetchContext;
use crate::http_util::range::RangeSpec;
use crate::http_util::{BodyRange, Extent, fields};
use crate::origin::{
    FollowRedirects, NotAccepted, OriginRequest, OriginResponse, Priority, is_outage,
};

/// The maximum number of attempts when responses have the right length but a different validator. A
/// retry may reach another server behind the same address.
const ROUNDS_FOR_LOOKALIKES: usize = 16;

/// Whether the clients that need a range have already been sent their response headers.
#[derive(Clone, Copy, PartialEq)]
pub enum ResponseStage {
    /// No headers have been sent, so the clients can still be given a different version.
    BeforeHead,
    /// The headers have been sent, so the responses fail unless this exact version is found.
    MidBody,
}

/// A summary of the unusable responses in one round of requests to the origins.
#[derive(Default)]
struct UnusableResponses {
    other_version: bool,
    lookalike: bool,
    /// Whether an origin has this version but returned a wrong or ambiguous range.
    bad_ranges: bool,
    outage: Option<Error>,
}

/// Requests `wanted` from the origins. Returns a response of the same version that contains the
/// first wanted byte, and the range that it carries.
pub async fn request(
    context: &FetchContext,
    version: &Version,
    wanted: Extent,
    stage: ResponseStage,
) -> Result<(OriginResponse, BodyRange), TransferError> {
    let end = wanted.end.filter(|&end| Some(end) != version.length);
    let mut span = Some(RangeSpec::From(wanted.start, end.map(|end| end - 1)));
    let max_rounds = match stage {
        ResponseStage::MidBody => ROUNDS_FOR_LOOKALIKES,
        ResponseStage::BeforeHead if version.location.is_current() => 2,
        ResponseStage::BeforeHead => 1,
    };
    let mut rounds = 0;
    loop {
        let mut found = None;
        let mut refusals = UnusableResponses::default();
        let mut accept = |response: &OriginResponse| {
            // Prefer a healthy origin's different version over this version from a failing origin.
            if stage == ResponseStage::BeforeHead && response.last_resort && refusals.other_version
            {
                return false;
            }
            found = refusals.check(version, span, wanted.start, response);
            found.is_some()
        };
        let mut request = origin_request(context, version, span);
        // Alternate between the origin and its last redirect target: a redirect may lead somewhere
        // else each time, but the old target may have expired.
        if rounds % 2 == 1 {
            request.known_location = version.location.get();
        }
        let fault = match (context.fetch_until(&request, &mut accept).await, found) {
            (Ok(response), Some(carried)) => return Ok((response, carried)),
            (Err(NotAccepted::Failed(fault)), _) => Some(Error::Origin(fault)),
            _ => None,
        };
        rounds += 1;
        if refusals.bad_ranges && span.is_some() {
            // Request the whole object, which is unambiguous. The bytes before `wanted` are
            // skipped.
            span = None;
        } else if !(refusals.lookalike && rounds < max_rounds) {
            let failure = refusals
                .outage
                .or(fault)
                .filter(|_| !refusals.other_version);
            return Err(failure.map_or(TransferError::VersionGone, TransferError::Other));
        }
    }
}

/// Requests one part of a version, accepting only a response that starts exactly at `wanted.start`.
/// The last redirect target is tried first, if there is one.
pub async fn request_part(
    context: &FetchContext,
    version: &Version,
    wanted: Extent,
) -> Result<(OriginResponse, BodyRange), TransferError> {
    let span = Some(RangeSpec::From(wanted.start, wanted.end.map(|end| end - 1)));
    let usual = OriginRequest {
        priority: Priority::Optional,
        ..origin_request(context, version, span)
    };
    let shortcut = version.location.get().map(|location| OriginRequest {
        known_location: Some(location),
        following: FollowRedirects::Shortcut,
        ..usual.clone()
    });
    for request in shortcut.iter().chain([&usual]) {
        let mut found = None;
        let mut status = None;
        let mut accept = |response: &OriginResponse| {
            status = Some(response.status);
            found = match version.compare(span, response.status, &response.headers) {
                VersionMatch::Same(carried) if carried.extent.start == wanted.start => {
                    Some(carried)
                }
                _ => None,
            };
            found.is_some()
        };
        match (context.fetch_until(request, &mut accept).await, found) {
            (Ok(response), Some(carried)) => {
                version.location.set(
                    response
                        .redirects
                        .as_ref()
                        .and_then(|redirects| redirects.end.clone()),
                );
                return Ok((response, carried));
            }
            _ if status.is_some_and(|status| matches!(status.as_u16(), 429 | 503)) => break,
            _ if status.is_none_or(is_outage) => {}
            _ if request.following == FollowRedirects::Shortcut => version.location.set(None),
            _ => {}
        }
    }
    Err(TransferError::broken(
        "no origin served the requested range",
    ))
}

impl UnusableResponses {
    fn check(
        &mut self,
        version: &Version,
        span: Option<RangeSpec>,
        offset: u64,
        response: &OriginResponse,
    ) -> Option<BodyRange> {
        match version.compare(span, response.status, &response.headers) {
            VersionMatch::Same(carried) if carried.extent.contains(offset) => return Some(carried),
            VersionMatch::Same(_) | VersionMatch::SameButUnclear => self.bad_ranges = true,
            VersionMatch::Other if is_outage(response.status) => {
                let pause = response.headers.get(header::RETRY_AFTER);
                let headers = pause.map(|pause| (header::RETRY_AFTER, fields::detach(pause)));
                let headers = Box::new(HeaderMap::from_iter(headers));
                self.outage
                    .get_or_insert(Error::Status(response.status, headers));
            }
            VersionMatch::Other => self.other_version = true,
            VersionMatch::Lookalike => {
                self.other_version = true;
                self.lookalike = true;
            }
        }
        None
    }
}

fn origin_request(
    context: &FetchContext,
    version: &Version,
    span: Option<RangeSpec>,
) -> OriginRequest {
    let mut request = context.origin_request().clone();
    request.method = Method::GET;
    if let (Some(span), Some(validator)) = (span, version.validator()) {
        request.headers.insert(header::RANGE, span.header());
        request.headers.insert(header::IF_RANGE, validator.clone());
    }
    request
}
