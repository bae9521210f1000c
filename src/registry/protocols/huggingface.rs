//! The Hugging Face Hub.
//!
//! A file's path is first resolved to a small cached pointer with its commit, hash and size, and
//! the content is cached by that hash. Files are requested without a token first. If one needs a
//! token, its pointer is cached for that token alone, so the pointer also records that the hub has
//! granted access to that caller.

use futures_util::future::BoxFuture;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, Response, StatusCode, Uri};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::http_util::Digest;
use crate::http_util::{Body, digest, fields};
use crate::origin::{FollowRedirects, OriginResponse};
use crate::registry::artifact::Artifact;
use crate::registry::index::json::{self, JsonAction};
use crate::registry::info::{ProtocolInfo, UpstreamAuth};
use crate::registry::path::{self, RelativePath};
use crate::registry::protocol::{Protocol, RequestedPath, response_with_type};
use crate::registry::reader::{ReadOptions, RegistryResponse};
use crate::registry::request::{ClientCaching, RegistryRequest, redirect};
use crate::registry::resource::{
    Credentials, FetchMethod, Format, Mutability, Resource, ResourceReader,
};
use crate::registry::setup::{ClientAddress, KEY_SECRET, Snippet};
use crate::registry::{RegistryError, index, pointer};

const COMMIT: HeaderName = HeaderName::from_static("x-repo-commit");
const LINKED_ETAG: HeaderName = HeaderName::from_static("x-linked-etag");
const LINKED_SIZE: HeaderName = HeaderName::from_static("x-linked-size");
const ERROR_CODE: HeaderName = HeaderName::from_static("x-error-code");

pub const INFO: ProtocolInfo = ProtocolInfo {
    relayed_headers: &["x-error-code", "x-error-message", "x-repo-commit"],
    upstream_auth: UpstreamAuth::AnonymousFirst,
    ..ProtocolInfo::named("huggingface")
};

/// The [`Protocol`] implementation for the Hugging Face Hub.
pub struct HuggingFace;

/// The parts of a file's download path, `REPOSITORY/resolve/REVISION/NAME`.
struct File<'a> {
    /// The path segments of the repository's name. They begin with its type, such as `datasets`,
    /// unless it is a model.
    repository: &'a [&'a str],
    revision: &'a str,
    name: &'a [&'a str],
}

/// The cached description of one file at one revision, which says under which hash its content is
/// stored.
#[derive(Clone, Deserialize, Serialize)]
struct Pointer {
    commit: String,
    /// The file's ETag at the hub, without quotes. Clients name their local files after it.
    etag: String,
    size: u64,
}

#[derive(PartialEq)]
enum Api {
    Index,
    PathsInfo,
    XetToken,
    Other,
}

fn is_commit(revision: &str) -> bool {
    revision.len() == 40
        && revision
            .bytes()
            .all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// Returns how many leading segments form a repository's name, judging by whether `is_next` accepts
/// the segment after them. That is usually two, but the oldest repositories have no owner.
fn after_repository<'a>(segments: &'a [&'a str], is_next: impl Fn(&str) -> bool) -> Option<usize> {
    [2, 1]
        .into_iter()
        .find(|&length| segments.get(length).is_some_and(|next| is_next(next)))
}

impl<'a> File<'a> {
    fn parse(segments: &'a [&'a str]) -> Option<Self> {
        let typed = usize::from(matches!(
            *segments.first()?,
            "datasets" | "spaces" | "kernels"
        ));
        let (repository, rest) = segments
            .split_at(typed + after_repository(&segments[typed..], |next| next == "resolve")?);
        let [_, revision, name @ ..] = rest else {
            return None;
        };
        let is_ours = segments[0].starts_with('_');
        (!name.is_empty() && !is_ours).then_some(Self {
            repository,
            revision,
            name,
        })
    }

    /// Returns the path of this file at `commit`, from the hub's root.
    fn target_at(&self, commit: &str) -> String {
        path::target(&[self.repository, &["resolve", commit], self.name].concat())
    }

    fn content(&self, pointer: &Pointer) -> Resource {
        let target = self.target_at(&pointer.commit);
        let git_blob = format!("git-{}", pointer.size);
        match Digest::new("sha256", &pointer.etag).or_else(|| Digest::new(&git_blob, &pointer.etag))
        {
            Some(digest) => {
                Resource::new(format!("_blobs/{digest}"), target, Mutability::ByContent)
                    .with_digest(Some(digest))
            }
            // Its readers share the key too, so no error that one of them gets may be cached.
            None => Resource::new(format!("_files{target}"), target, Mutability::ByContent),
        }
    }
}

impl Api {
    fn of(path: &RelativePath) -> Option<Self> {
        let segments = path.segments();
        let ["api", rest @ ..] = &segments[..] else {
            return None;
        };
        let ["models" | "datasets" | "spaces" | "kernels", rest @ ..] = rest else {
            return Some(Self::Other);
        };
        if rest.iter().take(2).any(|name| name.contains('/')) {
            return Some(Self::Other);
        }
        let has = |is_next: fn(&str) -> bool| after_repository(rest, is_next).is_some();
        Some(
            if rest.len() > 2 && has(|next| matches!(next, "xet-read-token" | "xet-write-token")) {
                Self::XetToken
            } else if rest.len() > 2 && has(|next| next == "paths-info") {
                Self::PathsInfo
            } else if matches!(rest.len(), 1 | 2)
                || has(|next| matches!(next, "revision" | "tree" | "refs"))
            {
                Self::Index
            } else {
                Self::Other
            },
        )
    }
}

/// Returns the resource for a path of the hub's API. Every `xetHash` field is removed from the
/// response, because a client that sees one downloads past the mirror.
fn api_resource(path: &RelativePath) -> Resource {
    let without_xet = index::transform(|document, output| {
        let step = |path: &[String]| {
            if path.last().is_some_and(|name| name == "xetHash") {
                JsonAction::Drop
            } else {
                JsonAction::Enter
            }
        };
        json::rewrite(document.content, output, step, |_, _| {})
    });
    Resource::at(path, Mutability::IndexTtl)
        .with_query(&path.query_of(|_| true))
        .with_format(Format::Rewritten(without_xet))
}

/// Returns `resource` as it is fetched with `credentials`. What a token fetches is cached for that
/// token alone.
fn with_credentials(credentials: Credentials, resource: &Resource) -> Resource {
    let audience = match &credentials {
        Credentials::Anonymous => None,
        Credentials::OfClient(token) => Some(digest::sha256_hex(token.as_bytes())),
        Credentials::Configured => Some("the entry".into()),
    };
    let asked = Resource {
        mutability: if audience.is_some() {
            Mutability::IndexTtl
        } else {
            resource.mutability
        },
        caches_denials: !matches!(credentials, Credentials::Configured),
        audience,
        credentials,
        fetch: FetchMethod::Direct,
        ..resource.clone()
    };
    if asked.is_parsed() {
        return asked;
    }
    let file = asked.clone();
    Resource {
        fetch: FetchMethod::synthesized(move |reader| {
            Box::pin(fetch_pointer(reader, file.clone()))
        }),
        ..asked
    }
}

/// Returns the credentials to try when an anonymous request fails: the client's token, and then
/// those in the registry's config.
fn credentials_to_try(request: &RegistryRequest) -> impl Iterator<Item = Credentials> + use<> {
    let own = request
        .token
        .filter(|token| token.as_bytes().starts_with(b"Bearer "))
        .cloned()
        .map(Credentials::OfClient);
    let of_entry = request
        .reader
        .registry()
        .entry
        .login
        .as_ref()
        .map(|_| Credentials::Configured);
    own.into_iter().chain(of_entry)
}

fn token_may_help(error: &RegistryError) -> bool {
    match error.status.as_u16() {
        404 => fields::text(&error.headers, ERROR_CODE) == Some("RepoNotFound"),
        // These are about the client's own range or condition.
        412 | 416 => false,
        _ => true,
    }
}

/// Sends a HEAD for a file, and builds its [`Pointer`]. The commit, hash and size are in the
/// headers of the hub's redirects, so the redirect to the CDN is not followed.
async fn fetch_pointer(
    reader: &dyn ResourceReader,
    file: Resource,
) -> Result<OriginResponse, RegistryError> {
    let mut request = reader.request_for(&file);
    request.method = Method::HEAD;
    request.following = FollowRedirects::WithinTheSite;
    let answer = reader.send_uncached(request).await?;
    if answer.status.as_u16() >= 400 {
        return Err(reader.error_of(&answer, &file));
    }
    let hops = || {
        answer
            .redirects
            .iter()
            .flat_map(|it| &it.passed)
            .chain([&answer.headers])
    };
    let linked = |name: HeaderName| hops().find_map(|headers| fields::text(headers, &name));
    let own =
        |name| fields::text(&answer.headers, name).filter(|_| answer.status == StatusCode::OK);
    let found = || {
        Some(Pointer {
            commit: linked(COMMIT).filter(|it| is_commit(it))?.into(),
            etag: linked(LINKED_ETAG)
                .or(own(header::ETAG))?
                .trim_start_matches("W/")
                .trim_matches('"')
                .into(),
            size: linked(LINKED_SIZE)
                .or(own(header::CONTENT_LENGTH))?
                .parse()
                .ok()?,
        })
    };
    let found = found()
        .ok_or_else(|| reader.unreadable(&file, "its answer lacks a commit, an ETag or a size"))?;
    Ok(pointer::write(&found))
}

/// Returns `public`, the resource for a file's [`Pointer`], and a variant of it for each available
/// credential, in the order to try them.
async fn pointer_candidates(request: &RegistryRequest<'_>, public: Resource) -> Vec<Resource> {
    let mut candidates = vec![public.clone()];
    for asked in
        credentials_to_try(request).map(|credentials| with_credentials(credentials, &public))
    {
        // Credentials that have worked before go first, so that an outage is not waited out for the
        // others.
        let cached = request.reader.read_cached(asked.clone()).await;
        let has_worked = cached.is_some_and(|cached| cached.status().is_success());
        candidates.insert(if has_worked { 0 } else { candidates.len() }, asked);
    }
    candidates
}

/// Serves a file with the first credentials that succeed. An error for the content also moves on to
/// the next credentials, because a file's [`Pointer`] may have been cached anonymously before its
/// repository was gated, and because the hub rate-limits anonymous callers sooner.
async fn serve_file(
    request: &RegistryRequest<'_>,
    file: File<'_>,
    public: Resource,
) -> RegistryResponse {
    let mut failed = None;
    for asked in pointer_candidates(request, public).await {
        let answer = serve_by_pointer(request, &file, &asked).await;
        if !answer.result.as_ref().is_err_and(token_may_help) {
            return answer;
        }
        // The error that a token got says more than the anonymous one.
        if asked.audience.is_some() || failed.is_none() {
            failed = Some(answer);
        }
    }
    failed.unwrap_or_else(|| RegistryError::no_such_path().into())
}

async fn serve_by_pointer(
    request: &RegistryRequest<'_>,
    file: &File<'_>,
    asked: &Resource,
) -> RegistryResponse {
    let answer = request
        .reader
        .fetch(asked.clone(), &ReadOptions::whole())
        .await;
    let Ok(response) = answer.result else {
        return answer;
    };
    let pointer: Pointer = match pointer::read(response).await {
        Ok(pointer) => pointer,
        Err(error) => return error.into(),
    };
    let caching = request.caching_of(asked);
    let etag = format!("\"{}\"", pointer.etag);
    let answer = if request.method == Method::HEAD && !is_commit(file.revision) {
        RegistryResponse {
            result: redirect_to_commit(request, file, asked, &pointer).await,
            outcome: answer.outcome,
        }
    } else if request.method == Method::HEAD {
        let mut response = response_with_type("application/octet-stream", String::new());
        let headers = response.headers_mut();
        headers.insert(header::ETAG, fields::value(etag.clone()));
        headers.insert(header::CONTENT_LENGTH, pointer.size.into());
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        request.finish(&mut response, caching);
        RegistryResponse {
            result: request.evaluate_conditions(response),
            outcome: answer.outcome,
        }
    } else {
        let content = Resource {
            // The audience names the repository, so that access to one never opens a file of
            // another with the same hash.
            audience: asked
                .audience
                .as_ref()
                .map(|_| format!("readers of {}", path::target(file.repository))),
            credentials: asked.credentials.clone(),
            caches_denials: asked.caches_denials,
            ..file.content(&pointer)
        };
        serve_content(request, caching, content, &etag).await
    };
    answer.with_headers(|headers| {
        headers.insert(COMMIT, fields::value(pointer.commit));
        headers.insert(header::ETAG, fields::value(etag.clone()));
        headers.insert(LINKED_ETAG, fields::value(etag));
        headers.insert(LINKED_SIZE, pointer.size.into());
    })
}

/// Answers a HEAD of a file on a branch with a redirect to the same file at its commit.
///
/// `huggingface_hub` downloads from the URL at which its HEAD ended, and resumes there without
/// `If-Range`. On a branch's URL it could therefore join the bytes of two versions.
async fn redirect_to_commit(
    request: &RegistryRequest<'_>,
    file: &File<'_>,
    on_branch: &Resource,
    pointer: &Pointer,
) -> Result<Response<Body>, RegistryError> {
    let target = file.target_at(&pointer.commit);
    let path = RelativePath::parse(&target[1..], None)?;
    let at_commit = with_credentials(
        on_branch.credentials.clone(),
        &Resource::at(&path, Mutability::Immutable),
    );

    // The pointer is cached for the commit too, so that following the redirect needs no further
    // request to the hub, and works while the hub is down.
    let cached = request.reader.read_cached(at_commit.clone()).await;
    if !cached.is_some_and(|cached| cached.status().is_success()) {
        let pointer = pointer.clone();
        let known = Resource {
            fetch: FetchMethod::synthesized(move |_| {
                Box::pin(std::future::ready(Ok(pointer::write(&pointer))))
            }),
            ..at_commit
        };
        drop(request.reader.fetch(known, &ReadOptions::whole()).await);
    }

    // Older clients follow a redirect only if it names no host.
    let base: Uri = request.mirror_url.base.parse().unwrap_or_default();
    let location = format!("{}{target}", base.path());
    let mut response = redirect(StatusCode::TEMPORARY_REDIRECT, location);
    request.finish(&mut response, request.caching_of(on_branch));
    Ok(response)
}

/// Serves a file's content. The client's conditional headers name the hub's `etag`, so they are
/// translated to the digest that the cached copy has as its ETag.
async fn serve_content(
    request: &RegistryRequest<'_>,
    caching: ClientCaching,
    content: Resource,
    etag: &str,
) -> RegistryResponse {
    let mut request = request.clone();
    if let Some(digest) = &content.digest {
        let translate = |value: &HeaderValue| {
            fields::value(
                String::from_utf8_lossy(value.as_bytes()).replace(etag, &format!("\"{digest}\"")),
            )
        };
        request.options.range_and_conditions = request
            .options
            .range_and_conditions
            .iter()
            .map(|(name, value)| (name.clone(), translate(value)))
            .collect::<HeaderMap>();
    }
    request.serve_as(caching, content).await
}

/// Serves a path of the hub's API. Anonymous callers see less of a gated repository, so the request
/// is tried with a token first. The anonymous response is fetched too, so that other clients can
/// get it during an outage.
async fn serve_api(request: &RegistryRequest<'_>, public: Resource) -> RegistryResponse {
    let mut refused = None;
    for credentials in credentials_to_try(request) {
        let answer = request.serve(with_credentials(credentials, &public)).await;
        if answer.result.is_ok() {
            let reader = request.reader.clone();
            tokio::spawn(async move { drop(reader.fetch(public, &ReadOptions::whole()).await) });
            return answer;
        }
        refused = Some(answer);
    }
    let answer = request.serve(public).await;
    refused.filter(|_| answer.result.is_err()).unwrap_or(answer)
}

impl Protocol for HuggingFace {
    fn resource(
        &self,
        RequestedPath { path, .. }: RequestedPath,
    ) -> Result<Resource, RegistryError> {
        let resource = match (Api::of(path), File::parse(&path.segments())) {
            (Some(Api::Index), _) => api_resource(path),
            (None, Some(file)) if is_commit(file.revision) => {
                Resource::at(path, Mutability::Immutable)
            }
            (None, Some(_)) => Resource::at(path, Mutability::IndexTtl),
            _ => return Err(RegistryError::no_such_path()),
        };
        Ok(with_credentials(Credentials::Anonymous, &resource))
    }

    fn get<'a>(
        &self,
        request: &'a RegistryRequest<'a>,
        resource: Resource,
    ) -> BoxFuture<'a, RegistryResponse> {
        Box::pin(async move {
            match File::parse(&request.path.segments()).filter(|_| !resource.is_parsed()) {
                Some(file) => serve_file(request, file, resource).await,
                None => serve_api(request, resource).await,
            }
        })
    }

    fn passthrough(&self, request: &RegistryRequest) -> Option<Resource> {
        let segments = request.path.segments();
        let api = Api::of(&request.path).or_else(|| {
            let is_unknown =
                File::parse(&segments).is_none() && !segments.first()?.starts_with('_');
            is_unknown.then_some(Api::Other)
        })?;
        let credentials = match (api, request.method) {
            (Api::PathsInfo, &Method::POST) => credentials_to_try(request).next(),
            // The entry's token is only for reading repositories, and must not expose its owner's
            // account.
            (Api::Other, &Method::GET | &Method::HEAD) => credentials_to_try(request)
                .find(|credentials| matches!(credentials, Credentials::OfClient(_))),
            _ => return None,
        };
        let credentials = credentials.unwrap_or(Credentials::Anonymous);
        let resource = with_credentials(credentials, &api_resource(&request.path));
        // A repository's own JSON file must reach the client unchanged.
        Some(match segments[0] {
            "api" => resource,
            _ => resource.with_format(Format::Opaque),
        })
    }

    /// Formats an error with the hub's `X-Error-Code` header. Without that code, the client reports
    /// any 401 as a missing repository.
    fn error(&self, error: &RegistryError, _: &RelativePath) -> Response<Body> {
        let message = fields::text(&error.headers, "x-error-message").unwrap_or(&error.message);
        let mut response =
            response_with_type("application/json", json!({"error": message}).to_string());
        let is_hubs = error.headers.contains_key("x-error-message");
        let code = error
            .status
            .canonical_reason()
            .unwrap_or_default()
            .replace(' ', "");
        if !is_hubs {
            response
                .headers_mut()
                .insert(ERROR_CODE, fields::value(format!("Mirror{code}")));
            response
                .headers_mut()
                .insert("x-error-message", fields::value(message.into()));
        }
        response
    }

    fn artifact(&self, key: &[&str]) -> Option<Artifact> {
        let [
            "api",
            kind @ ("models" | "datasets" | "spaces" | "kernels"),
            rest @ ..,
        ] = key
        else {
            let file = File::parse(key.strip_prefix(&["_files"]).unwrap_or(key))?;
            return Some(Artifact::at(file.repository.join("/"), file.revision));
        };
        let length = after_repository(rest, |next| matches!(next, "revision" | "tree" | "refs"));
        let (repository, rest) = rest.split_at(length.unwrap_or(rest.len()));
        let package = match *kind {
            "models" => repository.join("/"),
            _ => format!("{kind}/{}", repository.join("/")),
        };
        Some(match rest {
            ["revision" | "tree", revision, ..] => Artifact::at(package, *revision),
            _ => Artifact::package(package),
        })
    }

    fn setup(&self, address: &ClientAddress) -> Vec<Snippet> {
        vec![Snippet::new(
            "huggingface_hub",
            "shell",
            &[
                &format!("export HF_ENDPOINT={}", address.base()),
                &address.if_private(format!("export HF_TOKEN={KEY_SECRET}")),
            ],
        )]
    }
}

#[cfg(test)]
#[test]
fn paths() {
    super::path_table::check(
        &INFO,
        &[
            "org/m/resolve/main/a/b.bin | IndexTtl | = | r/org/m@main",
            "m/resolve/refs%2Fpr%2F1/a | IndexTtl | = | r/m@refs/pr/1",
            "datasets/org/d/resolve/COMMIT/a | Immutable | = | r/datasets/org/d@COMMIT",
            "api/models/org/m | IndexTtl | = | r/org/m",
            "api/datasets/org/d/tree/main?recursive=true | IndexTtl | = | r/datasets/org/d@main",
            "_blobs/a/resolve/main/a | 404",
            "org/m | 404",
        ],
    );
}
