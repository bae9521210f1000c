//! The admin port: metrics, probes and the admin API.

mod guard;
mod purge;
mod scrape;
mod status;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode, header};
use serde_json::{Value, json};

use crate::bucket::Node;
use crate::document::{self, Report, Shape};
use crate::protocol::Body;

const LARGEST_REQUEST: usize = 4 << 20;

/// A status and the reason for it.
struct Refusal(StatusCode, String);

impl Refusal {
    fn bad(reason: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, reason.into())
    }

    fn internal(error: impl ToString) -> Self {
        Self(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
    }
}

pub async fn handle(node: &Arc<Node>, client: IpAddr, head: &Parts, body: Body) -> Response<Body> {
    let mut response = route(node, client, head, body).await.unwrap_or_else(|Refusal(status, reason)| {
        let mut response = respond(status, "application/json", json!({"error": reason}).to_string());
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    });
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

async fn route(
    node: &Arc<Node>,
    client: IpAddr,
    head: &Parts,
    body: Body,
) -> Result<Response<Body>, Refusal> {
    let path = head.uri.path();
    if path.starts_with("/api/") {
        guard::admit(node.snapshot.load().config.admin_token.as_ref(), client, head)?;
    }
    let expect = |method: Method| {
        let fits = head.method == method || (method == Method::GET && head.method == Method::HEAD);
        fits.then_some(())
            .ok_or_else(|| Refusal(StatusCode::METHOD_NOT_ALLOWED, format!("{path} takes {method}")))
    };
    let text = |status, text: &'static str| {
        expect(Method::GET).map(|()| respond(status, "text/plain; charset=utf-8", text))
    };
    let value = match path {
        "/healthz" => return text(StatusCode::OK, "ok\n"),
        "/readyz" if node.draining.load(Relaxed) => {
            return text(StatusCode::SERVICE_UNAVAILABLE, "draining\n");
        }
        "/readyz" => return text(StatusCode::OK, "ready\n"),
        "/metrics" => {
            expect(Method::GET)?;
            let text = off_worker(node, scrape::render).await?;
            return Ok(respond(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text));
        }
        "/api/status" => {
            expect(Method::GET)?;
            off_worker(node, status::status).await?
        }
        "/api/purge" => {
            expect(Method::POST)?;
            purge::purge(node, body).await?
        }
        "/api/reload" => {
            expect(Method::POST)?;
            json!({"warnings": node.reload().await.map_err(|errors| Refusal::bad(errors.join("\n")))?})
        }
        _ => return Err(Refusal(StatusCode::NOT_FOUND, "there is no such route".into())),
    };
    Ok(respond(StatusCode::OK, "application/json", value.to_string()))
}

fn respond(status: StatusCode, kind: &'static str, body: impl Into<bytes::Bytes>) -> Response<Body> {
    let mut response = Response::new(Body::full(body));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

/// For work that grows with the configuration or the cache, and would hold up a worker's requests.
async fn off_worker<T: Send + 'static>(
    node: &Arc<Node>,
    work: impl FnOnce(&Node) -> T + Send + 'static,
) -> Result<T, Refusal> {
    let node = node.clone();
    tokio::task::spawn_blocking(move || work(&node)).await.map_err(Refusal::internal)
}

/// Reads a request's JSON body, which must have `shape`.
async fn read_json<T>(
    body: Body,
    shape: Shape,
    read: impl FnOnce(&document::Node) -> T,
) -> Result<T, Refusal> {
    let bytes = body.collect(LARGEST_REQUEST).await.map_err(|error| Refusal::bad(error.to_string()))?;
    let bytes = bytes
        .ok_or_else(|| Refusal(StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than 4 MiB".into()))?;
    let value: Value = document::parse_json(&bytes).map_err(Refusal::bad)?;
    let report = Report::default();
    let read = read(&document::Node::root(&value, shape, &report));
    let lines = |problems: Vec<document::Problem>| {
        problems.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n")
    };
    report.conclude(read).map(|(read, _)| read).map_err(|problems| Refusal::bad(lines(problems)))
}
