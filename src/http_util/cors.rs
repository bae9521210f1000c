//! The headers of cross-origin resource sharing (CORS), as the Fetch standard defines them.

use http::{HeaderMap, HeaderName, Method, header};

use super::fields;

/// Returns whether a request is a browser's preflight, which asks if another request is allowed.
pub fn is_preflight(method: &Method, headers: &HeaderMap) -> bool {
    method == Method::OPTIONS
        && headers.contains_key(header::ORIGIN)
        && headers.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
}

/// Returns the headers in which a preflight describes the request that is to follow.
pub fn of_preflight(request: &HeaderMap) -> HeaderMap {
    fields::end_to_end(request, |name| {
        name.as_str().starts_with("access-control-request-")
    })
}

/// Returns the headers that decide whether a browser shows a response to a page from another origin.
/// An error that replaces the response must carry them, or the page sees only a network error.
pub fn of_response(response: &HeaderMap) -> Box<HeaderMap> {
    let grants_access = |name: &HeaderName| name.as_str().starts_with("access-control-");
    let mut headers = fields::end_to_end(response, grants_access);
    if !headers.is_empty() {
        headers.extend(fields::end_to_end(response, |name| name == header::VARY));
    }
    Box::new(headers)
}
