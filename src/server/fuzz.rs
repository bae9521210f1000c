//! Checks that the fast path and hyper parse requests identically. Used by a fuzz target and a
//! property test.

use std::cell::RefCell;
use std::convert::Infallible;

use futures_util::FutureExt;
use http::{Method, Response, header};
use hyper::body::Body as _;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::classify::{self, Classified};
use super::request_line;
use crate::http_util::{conditional, key};

/// Panics if the fast path (the parser for simple cache hits) accepts `bytes` as a request, but
/// hyper does not parse them as exactly that one request.
pub fn request(bytes: &[u8]) {
    let Classified::Plain(plain) = classify::request(bytes) else {
        return;
    };
    let seen = RefCell::new(Vec::new());
    let service = service_fn(|request: http::Request<hyper::body::Incoming>| {
        assert!(request.body().is_end_stream());
        seen.borrow_mut().push(request.into_parts().0);
        std::future::ready(Ok::<_, Infallible>(Response::new(String::new())))
    });
    let tidied = request_line::tidy(bytes);
    let socket = TokioIo::new(tokio::io::join(&tidied[..], tokio::io::sink()));
    let connection = http1::Builder::new()
        .half_close(true)
        .serve_connection(socket, service);
    connection
        .now_or_never()
        .expect("nothing waits")
        .expect("hyper accepts the request");

    let [head] = &seen.take()[..] else {
        panic!("hyper did not read exactly one request");
    };
    assert_eq!(head.method, Method::GET);
    assert_eq!(key::decode(head.uri.path()), key::decode(plain.path));
    assert_eq!(head.uri.query(), plain.query);
    assert!(head.headers.get_all(header::HOST).iter().eq([plain.host]));
    for name in conditional::RANGE_AND_CONDITIONS
        .into_iter()
        .chain([header::ORIGIN])
    {
        let taken = plain.headers.iter().filter(|(other, _)| *other == name);
        assert!(
            head.headers
                .get_all(&name)
                .iter()
                .map(|value| value.as_bytes())
                .eq(taken.map(|(_, value)| *value))
        );
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 3000, ..crate::seeded() })]

    #[test]
    fn hyper_reads_what_the_fast_path_takes_as_the_same_request(
        text in "(\r?\n)?GET (/|/|\\*|a|http://h/)[a/?%é -~]{0,6} HTTP/1\\.1\r?\n[hH]ost: ?h ?\r?\n\
            (([rR]ange|if-match|accept|connection|te):[ \t]?(close|keep-alive|[ -~é]{0,3})\r?\n){0,3}\r?\n"
    ) {
        request(text.as_bytes());
    }
}
