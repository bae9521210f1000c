//! Decides whether the bytes from one socket read are a request that the fast path can serve.
//! Anything doubtful goes to hyper.

use std::mem::MaybeUninit;

use http::header;
use smallvec::SmallVec;

use crate::api::PlainGet;
use crate::http_util::conditional;

/// The request headers that the fast path (which serves simple cache hits without hyper) can
/// ignore, because they cannot change a hit on an object without `Vary`. Any header that is not
/// listed here or handled in the function `request` sends the request to hyper, so a feature that
/// reads a new header is safe by default.
const HARMLESS: [&str; 18] = [
    "user-agent",
    "accept",
    "accept-encoding",
    "accept-language",
    "cache-control",
    "cookie",
    "dnt",
    "forwarded",
    "keep-alive",
    "priority",
    "referer",
    "te",
    "traceparent",
    "tracestate",
    "upgrade-insecure-requests",
    "x-real-ip",
    "x-request-id",
    "pragma",
];
const HARMLESS_PREFIXES: [&str; 3] = ["x-forwarded-", "sec-fetch-", "sec-ch-"];

/// The kind of request in the bytes from one socket read. It decides whether they go to hyper or to
/// the fast path, which serves simple cache hits without hyper.
pub enum Classified<'a> {
    /// A simple GET that the fast path may serve. Every header that could affect the response is
    /// captured in the `PlainGet`.
    Plain(PlainGet<'a>),
    /// Exactly one complete GET or HEAD without a body, which only hyper can serve.
    Whole,
    Other,
}

pub fn request(bytes: &[u8]) -> Classified<'_> {
    let mut fields = [const { MaybeUninit::uninit() }; 48];
    let mut request = httparse::Request::new(&mut []);
    let whole = request.parse_with_uninit_headers(bytes, &mut fields)
        == Ok(httparse::Status::Complete(bytes.len()));
    let (true, Some(method @ ("GET" | "HEAD")), Some(target), Some(1)) =
        (whole, request.method, request.path, request.version)
    else {
        return Classified::Other;
    };
    // A target with other characters is rejected by hyper, or escaped before hyper reads it.
    let is_usual = |byte| !matches!(byte, b'#' | b'"' | b'<' | b'>' | b'`' | 0x7f..);
    let mut plain = method == "GET" && target.starts_with('/') && target.bytes().all(is_usual);
    let mut host = None;
    let mut has_cache_control = false;
    let mut is_last = false;
    let mut headers = SmallVec::new();
    for field in request.headers.iter() {
        let is = |name: &str| field.name.eq_ignore_ascii_case(name);
        let begins = |start: &str| {
            field
                .name
                .get(..start.len())
                .is_some_and(|name| name.eq_ignore_ascii_case(start))
        };
        if is("host") {
            plain &= host.replace(field.value).is_none();
        } else if is("content-length") || is("transfer-encoding") || is("upgrade") || is("expect") {
            return Classified::Other;
        } else if is("connection") {
            is_last |= field.value.eq_ignore_ascii_case(b"close");
            plain &=
                field
                    .value
                    .eq_ignore_ascii_case(if is_last { b"close" } else { b"keep-alive" });
        } else if is("origin") {
            headers.push((header::ORIGIN, field.value));
        } else if is("range") || begins("if-") {
            match conditional::RANGE_AND_CONDITIONS
                .into_iter()
                .find(|name| is(name.as_str()))
            {
                Some(name) => headers.push((name, field.value)),
                None => plain = false,
            }
        } else {
            has_cache_control |= is("cache-control");
            plain &= HARMLESS.into_iter().any(is) || HARMLESS_PREFIXES.into_iter().any(begins);
        }
    }
    let (path, query) = target
        .split_once('?')
        .map_or((target, None), |(path, query)| (path, Some(query)));
    match host
        .filter(|_| plain)
        .and_then(|host| std::str::from_utf8(host).ok())
    {
        Some(host) => Classified::Plain(PlainGet {
            host,
            path,
            query,
            has_cache_control,
            headers,
            closes_connection: is_last,
        }),
        None => Classified::Whole,
    }
}
