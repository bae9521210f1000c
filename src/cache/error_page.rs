//! Decides whether a client gets the body of an origin's error response, or an error that
//! backsource generates.

use http::{HeaderMap, HeaderName, StatusCode, header};

use super::{CacheResponse, Error};
use crate::http_util::{cors, fields, metadata};
use crate::source::{ErrorPage, Source};
use crate::store::Meta;

fn audience(source: &dyn Source, status: StatusCode) -> Option<ErrorPage> {
    (status.as_u16() >= 400).then(|| source.error_page(status))
}

fn without_page(status: StatusCode, headers: &HeaderMap) -> Error {
    if fields::text(headers, metadata::ERROR_CODE) == Some(metadata::ARCHIVED) {
        return Error::Archived;
    }
    let concerns_client =
        |name: &HeaderName| name == header::RETRY_AFTER || name == header::WWW_AUTHENTICATE;
    let mut relayed = cors::of_response(headers);
    relayed.extend(fields::end_to_end(headers, concerns_client));
    Error::Status(status, relayed)
}

/// Returns the error to report in place of the response in `meta`, if that is a 4xx or 5xx whose
/// body the source hides from all clients.
pub fn error_if_page_hidden(source: &dyn Source, meta: &Meta) -> Option<Error> {
    let is_dropped = audience(source, meta.status) == Some(ErrorPage::Nobody);
    is_dropped.then(|| without_page(meta.status, &meta.headers))
}

/// Replaces an origin's error page with a plain [`Error`] if the page is only for browsers. Call
/// this when the client is not a browser.
pub fn hide_from_non_browser(source: &dyn Source, answer: &mut CacheResponse) {
    if let Ok(response) = &answer.result
        && audience(source, response.status()) == Some(ErrorPage::Browsers)
    {
        answer.result = Err(without_page(response.status(), response.headers()));
    }
}
