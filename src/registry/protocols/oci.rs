//! Container images, by the OCI distribution specification.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::oci_token::TokenSender;
use crate::http_util::Digest;
use crate::http_util::query::Query;
use crate::http_util::{Body, digest, fields, key};
use crate::origin::{Endpoints, OriginResponse, Sender};
use crate::registry::artifact::{self, Artifact, Version};
use crate::registry::info::{Mount, ProtocolInfo, UpstreamAuth};
use crate::registry::path::RelativePath;
use crate::registry::protocol::{Protocol, RequestedPath, response_with_type};
use crate::registry::reader::{ReadOptions, RegistryResponse};
use crate::registry::request::RegistryRequest;
use crate::registry::resource::{FetchMethod, Format, Mutability, Resource, ResourceReader};
use crate::registry::setup::{ClientAddress, KEY_ID, KEY_SECRET, Snippet};
use crate::registry::{RegistryEntry, RegistryError, index, pointer};
use crate::telemetry::Outcome;

const DOCKER_HUB: &str = "docker.io";
const CONTENT_DIGEST: HeaderName = HeaderName::from_static("docker-content-digest");
/// The `Accept` header for every manifest request. It is fixed, because registries choose a
/// manifest by this header without sending `Vary`.
const MANIFEST_TYPES: &str = "application/vnd.oci.image.index.v1+json, application/vnd.oci.image.manifest.v1+json, \
    application/vnd.docker.distribution.manifest.list.v2+json, application/vnd.docker.distribution.manifest.v2+json";
const MAX_MANIFEST_SIZE: usize = 4 << 20;

pub const INFO: ProtocolInfo = ProtocolInfo {
    mount: Mount::Shared {
        root: "v2/",
        selector: "ns",
    },
    relayed_headers: &["oci-filters-applied"],
    upstream_auth: UpstreamAuth::PasswordOnChallenge,
    ..ProtocolInfo::named("oci")
};

/// The [`Protocol`] implementation for container image registries.
pub struct Oci;

struct Reference {
    repository: String,
    subject: Subject,
}

enum Subject {
    Blob(Digest),
    Manifest(Digest),
    Tag(String),
    Tags,
    Referrers(Digest),
}

#[derive(Deserialize, Serialize)]
struct Tagged {
    digest: String,
}

fn announce_version(headers: &mut HeaderMap) {
    headers.insert(
        "docker-distribution-api-version",
        HeaderValue::from_static("registry/2.0"),
    );
}

fn parse_digest(text: &str) -> Option<Digest> {
    Digest::parse(text).filter(|_| text.starts_with("sha256:") || text.starts_with("sha512:"))
}

fn is_name(name: &str) -> bool {
    name.bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

impl Reference {
    fn parse(entry: &RegistryEntry, path: &RelativePath) -> Option<Self> {
        let segments = path.segments();
        let [repository @ .., kind, name] = &segments[..] else {
            return None;
        };
        let subject = match (*kind, parse_digest(name)) {
            ("blobs", Some(digest)) => Subject::Blob(digest),
            ("manifests", Some(digest)) => Subject::Manifest(digest),
            ("referrers", Some(digest)) => Subject::Referrers(digest),
            ("manifests", None) if is_name(name) => Subject::Tag((*name).into()),
            ("tags", None) if *name == "list" => Subject::Tags,
            _ => return None,
        };
        let is_component =
            |it: &&str| is_name(it) && it.starts_with(|c: char| c.is_ascii_alphanumeric());
        let repository = match repository {
            [] => return None,
            _ if !repository.iter().all(is_component) => return None,
            [official] if entry.name == DOCKER_HUB => format!("library/{official}"),
            _ => repository.join("/"),
        };
        Some(Self {
            repository,
            subject,
        })
    }

    fn resource(&self, path: &RelativePath) -> Resource {
        let repository = &self.repository;
        let list = |name: String| {
            Resource::new(
                format!("{repository}/{name}"),
                format!("/v2/{repository}/{name}"),
                Mutability::IndexTtl,
            )
            .with_query(&path.query_of(|name| name != "ns"))
            .with_format(Format::Checked(index::any_json()))
        };
        match &self.subject {
            Subject::Blob(digest) => by_digest(repository, "blobs", digest),
            Subject::Manifest(digest) => manifest(repository, digest),
            Subject::Tag(name) => tag(repository, name),
            Subject::Tags => list("tags/list".into()),
            Subject::Referrers(digest) => list(format!("referrers/{digest}")),
        }
    }
}

/// Returns a blob or a manifest that is cached by its digest for all repositories. Its key begins
/// with an underscore, which no repository's name does.
fn by_digest(repository: &str, kind: &str, digest: &Digest) -> Resource {
    Resource::new(
        format!("_{kind}/{digest}"),
        format!("/v2/{repository}/{kind}/{digest}"),
        Mutability::ByContent,
    )
    .with_digest(Some(digest.clone()))
}

fn manifest(repository: &str, digest: &Digest) -> Resource {
    Resource {
        accept: Some(MANIFEST_TYPES),
        ..by_digest(repository, "manifests", digest)
    }
}

fn tag(repository: &str, name: &str) -> Resource {
    let key = format!("{repository}/manifests/{name}");
    let plain = Resource {
        accept: Some(MANIFEST_TYPES),
        ..Resource::new(key.clone(), format!("/v2/{key}"), Mutability::IndexTtl)
    };
    let asked = plain.clone();
    let repository = repository.to_owned();
    let fetch = FetchMethod::synthesized(move |reader| {
        Box::pin(resolve(reader, repository.clone(), asked.clone()))
    });
    Resource { fetch, ..plain }
}

async fn resolve(
    reader: &dyn ResourceReader,
    repository: String,
    tag: Resource,
) -> Result<OriginResponse, RegistryError> {
    let digest = digest_of(reader, &tag).await?;
    // A tag is updated only once its new manifest is cached, or an outage could leave it without
    // one.
    let by_digest = manifest(&repository, &digest);
    let found = match reader.read(by_digest.clone()).await {
        // Some registries serve a manifest only by its tag. It must still match the digest.
        Err(error) if matches!(error.status.as_u16(), 400 | 404 | 500) => {
            let target = tag.target;
            reader
                .read(Resource {
                    target,
                    ..by_digest
                })
                .await
        }
        found => found,
    };
    let body = found?.into_body();
    body.drain().await.map_err(|_| {
        RegistryError::bad_gateway("The tag's manifest broke off, or does not match its digest.")
    })?;
    Ok(pointer::write(&Tagged {
        digest: digest.to_string(),
    }))
}

/// Asks the upstream which digest a tag points to. It tries a HEAD first, because Docker Hub counts
/// a GET as a pull.
async fn digest_of(reader: &dyn ResourceReader, tag: &Resource) -> Result<Digest, RegistryError> {
    let mut head = reader.request_for(tag);
    head.method = Method::HEAD;
    let answer = reader.send_uncached(head).await?;
    match (
        answer.status,
        fields::text(&answer.headers, CONTENT_DIGEST).and_then(parse_digest),
    ) {
        (StatusCode::OK, Some(digest)) => return Ok(digest),
        (StatusCode::OK | StatusCode::METHOD_NOT_ALLOWED, _) => drop(answer),
        _ => return Err(reader.error_of(&answer, tag)),
    }
    let answer = reader.send_uncached(reader.request_for(tag)).await?;
    if answer.status != StatusCode::OK {
        return Err(reader.error_of(&answer, tag));
    }
    let bytes = answer
        .body
        .into_body()
        .collect(MAX_MANIFEST_SIZE)
        .await
        .ok()
        .flatten();
    let digest = bytes
        .filter(|bytes| index::json::check(&bytes[..]).is_ok())
        .and_then(|bytes| Digest::new("sha256", &digest::sha256_hex(&bytes)));
    digest.ok_or_else(|| reader.unreadable(tag, "it is not JSON of at most 4 MiB"))
}

async fn serve_tag(
    request: &RegistryRequest<'_>,
    repository: &str,
    tag: Resource,
) -> Result<RegistryResponse, RegistryResponse> {
    let caching = request.caching_of(&tag);
    let RegistryResponse { result, outcome } =
        request.reader.fetch(tag, &ReadOptions::whole()).await;
    let refused = |error| RegistryResponse {
        result: Err(error),
        outcome,
    };
    let tagged: Tagged = pointer::read(result.map_err(refused)?)
        .await
        .map_err(refused)?;
    let digest = parse_digest(&tagged.digest).ok_or_else(RegistryError::no_such_path)?;
    let mut answer = request
        .serve_as(caching, manifest(repository, &digest))
        .await;
    if matches!(answer.outcome, Outcome::Hit(_)) {
        answer.outcome = outcome;
    }
    Ok(with_digest_header(answer, &digest))
}

fn with_digest_header(answer: RegistryResponse, digest: &Digest) -> RegistryResponse {
    answer.with_headers(|headers| {
        drop(headers.insert(CONTENT_DIGEST, fields::value(digest.to_string())))
    })
}

impl Protocol for Oci {
    fn sender(
        &self,
        entry: &Arc<RegistryEntry>,
        endpoints: &Arc<Endpoints>,
    ) -> Option<Box<dyn Sender>> {
        Some(Box::new(TokenSender::new(entry, endpoints)))
    }

    fn choose_entry<'p>(
        &self,
        entries: &[&RegistryEntry],
        path: &'p str,
        selected: Option<&str>,
    ) -> (Option<usize>, &'p str) {
        let named = |name: &[u8]| {
            entries
                .iter()
                .position(|entry| entry.name.as_bytes() == name)
        };
        if path.is_empty() {
            return (None, path);
        }
        if let Some(host) = selected {
            // An entry's name cannot have a port.
            let is_at_host =
                |entry: &&RegistryEntry| entry.upstream.origins().any(|url| url.authority == host);
            return (
                named(host.as_bytes()).or_else(|| entries.iter().position(is_at_host)),
                path,
            );
        }
        if let Some((first, rest)) = path.split_once('/')
            && rest.split('/').count() >= 3
            && let Some(position) = named(&key::decode(first))
        {
            return (Some(position), rest);
        }
        let only = (entries.len() == 1).then_some(0);
        (named(DOCKER_HUB.as_bytes()).or(only), path)
    }

    /// Answers `/v2/`, which clients request to learn the API version. Any other path that names no
    /// configured registry is a 404.
    fn without_entry(&self, path: &str) -> Result<Response<Body>, RegistryError> {
        if !path.is_empty() {
            return Err(RegistryError::not_found(
                "This mirror has no such registry. An image's name begins with its registry's.",
            ));
        }
        let mut response = response_with_type("application/json", "{}".into());
        announce_version(response.headers_mut());
        Ok(response)
    }

    fn resource(&self, asked: RequestedPath) -> Result<Resource, RegistryError> {
        let reference =
            Reference::parse(asked.entry, asked.path).ok_or_else(RegistryError::no_such_path)?;
        Ok(reference.resource(asked.path))
    }

    fn get<'a>(
        &self,
        request: &'a RegistryRequest<'a>,
        resource: Resource,
    ) -> BoxFuture<'a, RegistryResponse> {
        Box::pin(async move {
            let answer = match (
                Reference::parse(&request.reader.registry().entry, &request.path),
                resource.digest.clone(),
            ) {
                (_, Some(digest)) => with_digest_header(request.serve(resource).await, &digest),
                (
                    Some(Reference {
                        repository,
                        subject: Subject::Tag(_),
                    }),
                    _,
                ) => serve_tag(request, &repository, resource)
                    .await
                    .unwrap_or_else(|refused| refused),
                _ => request.serve(resource).await,
            };
            answer.with_headers(|headers| {
                announce_version(headers);
                // ollama downloads a blob from the `Location` of the response, even of a 200.
                if matches!(request.path.segments()[..], [.., "blobs", _]) {
                    let query = request.path.query_of(|name| name == "ns");
                    let location = HeaderValue::try_from(format!("{}{query}", request.url));
                    headers.extend(location.map(|location| (header::LOCATION, location)));
                }
                let query = Query::parse(request.path.query.as_deref());
                if let Some(Ok(ns)) = query.text("ns").map(HeaderValue::try_from) {
                    headers.insert("oci-namespace", ns);
                }
            })
        })
    }

    fn error(&self, error: &RegistryError, path: &RelativePath) -> Response<Body> {
        let code = match (error.status.as_u16(), &path.segments()[..]) {
            (404, [.., "blobs", _]) => "BLOB_UNKNOWN",
            (404, [.., "manifests", _]) => "MANIFEST_UNKNOWN",
            // A client that read this as a missing repository would not fall back to the tag scheme
            // for referrers.
            (404, [.., "referrers", _]) => "UNSUPPORTED",
            (404, _) => "NAME_UNKNOWN",
            (400, _) => "NAME_INVALID",
            (401, _) => "UNAUTHORIZED",
            (403, _) => "DENIED",
            (405, _) => "UNSUPPORTED",
            (429, _) => "TOOMANYREQUESTS",
            _ => "UNAVAILABLE",
        };
        let errors = json!({"errors": [{"code": code, "message": error.message}]});
        let mut response = response_with_type("application/json", errors.to_string());
        announce_version(response.headers_mut());
        response
    }

    fn artifact(&self, key: &[&str]) -> Option<Artifact> {
        let (package, version) = match key {
            [first, ..] if first.starts_with('_') => return None,
            [repository @ .., "tags", "list"] | [repository @ .., "blobs", _] => (repository, None),
            [repository @ .., "manifests", tag] if is_name(tag) => {
                (repository, Some(Version::Tag((*tag).into())))
            }
            [repository @ .., "manifests" | "referrers", digest] => {
                (repository, Some(Version::At((*digest).into())))
            }
            _ => return None,
        };
        Some(Artifact {
            package: package.join("/"),
            version,
        })
    }

    /// Returns the image that a request is for. Content is cached by its digest alone, so the
    /// repository is taken from the upstream path.
    fn requested_artifact(&self, resource: &Resource) -> Option<Artifact> {
        artifact::with_segments(&resource.target, |target| self.artifact(target.get(1..)?))
    }

    fn setup(&self, address: &ClientAddress) -> Vec<Snippet> {
        let ClientAddress { name, root, .. } = address;
        let host = address.host();
        let login = |client| {
            address.if_private(format!(
                "{client} login --username {KEY_ID} --password {KEY_SECRET} {host}"
            ))
        };
        let mut snippets = vec![
            Snippet::new(
                "containerd",
                format!("/etc/containerd/certs.d/{name}/hosts.toml"),
                &[
                    &format!("[host.\"{root}\"]"),
                    "capabilities = [\"pull\", \"resolve\"]",
                    &address.if_private(format!("header.authorization = \"Bearer {KEY_SECRET}\"")),
                ],
            ),
            Snippet::new(
                "podman, skopeo, CRI-O",
                "/etc/containers/registries.conf",
                &[
                    "[[registry]]",
                    &format!("prefix = \"{name}\""),
                    &format!("location = \"{host}/{name}\""),
                    &address.if_plain_http("insecure = true"),
                    &address.if_private(format!("# Then: {}", login("podman"))),
                ],
            ),
        ];
        let insecure = address.if_plain_http(format!(", \"insecure-registries\": [\"{host}\"]"));
        // dockerd supports mirrors only for Docker Hub, and has no separate login for them.
        if *name == DOCKER_HUB && !address.is_private {
            let settings = format!("{{\"registry-mirrors\": [\"{root}\"]{insecure}}}");
            snippets.push(Snippet::new(
                "docker",
                "/etc/docker/daemon.json",
                &[&settings],
            ));
        } else {
            snippets.push(Snippet::new(
                "docker",
                "shell",
                &[
                    &address.if_plain_http(format!(
                        "# In /etc/docker/daemon.json: {{\"insecure-registries\": [\"{host}\"]}}"
                    )),
                    &login("docker"),
                    &format!("docker pull {host}/{name}/REPOSITORY:TAG"),
                ],
            ));
        }
        snippets
    }
}

#[cfg(test)]
#[test]
fn paths() {
    super::path_table::check(
        &INFO,
        &[
            "org/app/manifests/1.0 | IndexTtl | = | r/org/app:1.0",
            "org/app/manifests/sha256:HEX | ByContent | _manifests/sha256:HEX | r/org/app@sha256:HEX",
            "org/app/blobs/sha256:HEX | ByContent | _blobs/sha256:HEX | r/org/app",
            "org/app/referrers/sha256:HEX | IndexTtl | = | r/org/app@sha256:HEX",
            "org/tags/tags/list?n=2&ns=r | IndexTtl | org/tags/tags/list?n=2 | r/org/tags",
            "org/app/blobs/md5:0 | 404",
            "_blobs/manifests/1.0 | 404",
        ],
    );
}
