//! The npm registry, as npm, yarn and pnpm use it.
//!
//! The mirror serves every tarball at npm's conventional path, wherever the upstream's index says
//! that it is.

use std::io::{self, Write};

use futures_util::future::BoxFuture;
use http::{Method, Response, header};
use serde_json::{Value, json};

use crate::http_util::Digest;
use crate::http_util::{Body, fields, key};
use crate::registry::RegistryError;
use crate::registry::artifact::Artifact;
use crate::registry::index::json::{self, JsonAction};
use crate::registry::index::{self, IndexInput};
use crate::registry::info::{Links, ProtocolInfo};
use crate::registry::locations::{self, FileLocation, LinkAccess};
use crate::registry::path::{self, RelativePath};
use crate::registry::protocol::{Protocol, RequestedPath, response_with_type};
use crate::registry::reader::RegistryResponse;
use crate::registry::request::RegistryRequest;
use crate::registry::resource::{
    Credentials, FetchMethod, Format, Mutability, Resource, ResourceReader,
};
use crate::registry::setup::{ClientAddress, KEY_SECRET, Snippet};

const SHORT: &str = "application/vnd.npm.install-v1+json";

pub const INFO: ProtocolInfo = ProtocolInfo {
    account_paths: &["/-/"],
    links: Links::Absolute,
    ..ProtocolInfo::named("npm")
};

/// The [`Protocol`] implementation for npm registries.
pub struct Npm;

/// A validated package name, `name` or `@scope/name`. It contains no character that needs escaping.
#[derive(Clone)]
struct Package(String);

#[derive(Clone, Copy)]
enum Form {
    Short,
    Full,
}

/// Says which of a package's indexes are searched for a tarball's URL: only the cached ones, or the
/// current one.
#[derive(Clone, Copy, PartialEq)]
enum Search {
    CachedIndexes,
    CurrentIndex,
}

impl Package {
    /// Parses a package name from the first path segments, and returns it with the remaining
    /// segments.
    fn parse<'a>(segments: &'a [&'a str]) -> Option<(Self, &'a [&'a str])> {
        let (name, rest) = match segments {
            [scope, name, rest @ ..] if scope.starts_with('@') && !scope.contains('/') => {
                (format!("{scope}/{name}"), rest)
            }
            [name, rest @ ..] => ((*name).to_owned(), rest),
            [] => return None,
        };
        let is_word = |word: &str| {
            !matches!(word, "" | "." | "-")
                && word
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-._~!*()'".contains(&byte))
        };
        let is_valid = match name.strip_prefix('@') {
            Some(scoped) => scoped
                .split_once('/')
                .is_some_and(|(scope, name)| is_word(scope) && is_word(name)),
            None => is_word(&name),
        };
        is_valid.then_some((Self(name), rest))
    }

    fn target(&self) -> String {
        format!("/{}", self.0.replace('/', "%2f"))
    }

    fn tarball_name(&self, version: &str) -> String {
        format!(
            "{}-{version}.tgz",
            self.0.rsplit('/').next().unwrap_or_default()
        )
    }

    /// Returns the version in a tarball's name, or `None` unless the name is `PACKAGE-VERSION.tgz`.
    fn version_in<'a>(&self, tarball_name: &'a str) -> Option<&'a str> {
        tarball_name
            .strip_prefix(self.0.rsplit('/').next()?)?
            .strip_prefix('-')?
            .strip_suffix(".tgz")
    }

    fn rewrite_tarball_url(&self, base: &str, name: &str, dist: &mut Value) {
        if let Some(tarball) = dist.get_mut("tarball") {
            *tarball = format!("{base}/{}/-/{}", self.0, path::encode(name)).into();
        }
    }

    fn index(&self, form: Form) -> Resource {
        let (name, accept) = match form {
            Form::Short => (
                "short.json",
                "application/vnd.npm.install-v1+json; q=1.0, application/json; q=0.8",
            ),
            Form::Full => ("index.json", "application/json"),
        };
        let package = self.clone();
        let transform = index::transform(move |document, output| {
            let base = &document.mirror_url.base;
            each_dist(document, output, |version, dist| {
                package.rewrite_tarball_url(base, &package.tarball_name(version), dist)
            })
        });
        Resource {
            accept: Some(accept),
            format: Format::Rewritten(transform),
            ..Resource::new(
                format!("{}/{name}", self.0),
                self.target(),
                Mutability::IndexTtl,
            )
        }
    }

    /// Returns the resource for the metadata of one version. `name` is a version number or a tag,
    /// such as `latest`.
    fn version(&self, name: &str) -> Resource {
        let package = self.clone();
        let transform =
            index::transform(move |document, output| {
                let step = |path: &[&str]| match path {
                    [] => JsonAction::Enter,
                    ["version" | "dist"] => JsonAction::Edit,
                    _ => JsonAction::Copy,
                };
                let mut usual_name = None;
                json::rewrite_index(document.content, output, &["version"], step, |_, value| {
                    match value.as_str() {
                        Some(version) => usual_name = Some(package.tarball_name(version)),
                        None => {
                            let name = usual_name
                                .clone()
                                .or_else(|| value["tarball"].as_str().map(file_name));
                            package.rewrite_tarball_url(
                                &document.mirror_url.base,
                                &name.unwrap_or_default(),
                                value,
                            );
                        }
                    }
                })
            });
        let key = format!("{}/versions/{}", self.0, path::escape_for_key(name));
        Resource::new(
            key,
            format!("{}/{}", self.target(), path::encode(name)),
            Mutability::IndexTtl,
        )
        .with_format(Format::Rewritten(transform))
    }

    fn tarball(&self, name: &str, search: Search) -> Resource {
        let folder = if search == Search::CachedIndexes {
            "-"
        } else {
            "-/elsewhere"
        };
        let key = format!("{}/{folder}/{}", self.0, path::escape_for_key(name));
        let plain = Resource::new(
            key,
            format!("/{}/-/{}", self.0, path::encode(name)),
            Mutability::Immutable,
        );
        let package = self.clone();
        let name = name.to_owned();
        let fetch = FetchMethod::via_index(move |reader| {
            Box::pin(package.clone().look_up(reader, name.clone(), search))
        });
        Resource { fetch, ..plain }
    }

    async fn look_up(
        self,
        reader: &dyn ResourceReader,
        name: String,
        search: Search,
    ) -> Result<Option<FileLocation>, RegistryError> {
        let [short, full] = [Form::Short, Form::Full].map(|form| self.index(form));
        let package = self.clone();
        let list = index::transform(move |document, table| package.list_tarballs(document, table));
        if search == Search::CurrentIndex {
            let place = reader.find_location(short, list, &name).await?;
            return place
                .map(|place| Some(self.allow_sibling_path(place)))
                .ok_or_else(|| RegistryError::not_found("The package has no such version."));
        }
        for index in [short, full] {
            if reader.read_cached(index.clone()).await.is_some()
                && let Ok(Some(place)) = reader.find_location(index, list.clone(), &name).await
            {
                return Ok(Some(self.allow_sibling_path(place)));
            }
        }
        Ok(None)
    }

    /// Allows credentials for a tarball link outside the registry's configured URL, where GitLab,
    /// GitHub and others keep their tarballs. A publisher may have written the link, so it must
    /// name the package and have a digest to verify.
    fn allow_sibling_path(&self, mut location: FileLocation) -> FileLocation {
        let name = self.0.rsplit('/').next().unwrap_or_default();
        if location.digest.is_some() && location.segments().iter().any(|segment| segment == name) {
            location.beside_entry = LinkAccess::VerifiedFirst;
        }
        location
    }

    /// Writes a table of the tarball links in a package's index. Each tarball is listed under its
    /// conventional name and under the upstream's file name, which a lock file may contain.
    fn list_tarballs(&self, document: IndexInput, table: &mut dyn Write) -> io::Result<()> {
        let mut written = Ok(());
        each_dist(document, &mut io::sink(), |version, dist| {
            let Some(url) = dist["tarball"].as_str() else {
                return;
            };
            let digest = dist["integrity"]
                .as_str()
                .and_then(Digest::of_integrity)
                .or_else(|| Digest::new("sha1", dist["shasum"].as_str()?));
            let mut names = vec![self.tarball_name(version), file_name(url)];
            names.dedup();
            if written.is_ok() {
                written = names
                    .iter()
                    .try_for_each(|name| locations::write_line(table, name, url, digest.as_ref()));
            }
        })?;
        written
    }
}

fn file_name(url: &str) -> String {
    let path = url.split('?').next().unwrap_or_default();
    String::from_utf8_lossy(&key::decode(path.rsplit('/').next().unwrap_or_default())).into()
}

fn each_dist(
    document: IndexInput,
    output: &mut dyn Write,
    mut edit: impl FnMut(&str, &mut Value),
) -> io::Result<()> {
    let step = |path: &[&str]| match path {
        [] | ["versions" | "time" | "users"] | ["versions", _] => JsonAction::Enter,
        ["versions", _, "dist"] => JsonAction::Edit,
        _ => JsonAction::Copy,
    };
    json::rewrite_index(
        document.content,
        output,
        &["versions", "name"],
        step,
        |path, dist| edit(&path[1], dist),
    )
}

/// Returns whether a path belongs to the part of the registry's API that is cached like an index.
fn is_cached_api(segments: &[&str]) -> bool {
    matches!(
        segments,
        ["-", "ping"]
            | ["-", "npm", "v1", "keys" | "attestations", ..]
            | ["-", "package", .., "dist-tags"]
    )
}

impl Protocol for Npm {
    fn resource(
        &self,
        RequestedPath { path, headers, .. }: RequestedPath,
    ) -> Result<Resource, RegistryError> {
        let segments = path.segments();
        if is_cached_api(&segments) {
            return Ok(Resource::at(path, Mutability::IndexTtl)
                .with_format(Format::Checked(index::any_json())));
        }
        let (package, rest) = Package::parse(&segments).ok_or_else(RegistryError::no_such_path)?;
        Ok(match rest {
            [] if fields::accepts(headers, header::ACCEPT, SHORT) => package.index(Form::Short),
            [] => package.index(Form::Full),
            // Some registries repeat the scope there.
            ["-", .., name] => package.tarball(name, Search::CachedIndexes),
            [version] => package.version(version),
            _ => return Err(RegistryError::no_such_path()),
        })
    }

    fn other_forms(&self) -> &'static [&'static str] {
        &[SHORT]
    }

    /// Serves a resource. An install from a lock file requests tarballs without their index, so the
    /// index is fetched only if a tarball is missing from its conventional path.
    fn get<'a>(
        &self,
        request: &'a RegistryRequest<'a>,
        resource: Resource,
    ) -> BoxFuture<'a, RegistryResponse> {
        Box::pin(async move {
            let answer = request.serve(resource).await;
            let is_missing = answer
                .result
                .as_ref()
                .is_err_and(|error| matches!(error.status.as_u16(), 400 | 403..=405));
            match Package::parse(&request.path.segments()) {
                Some((package, ["-", .., name])) if is_missing => {
                    request
                        .serve(package.tarball(name, Search::CurrentIndex))
                        .await
                }
                _ => answer,
            }
        })
    }

    fn passthrough(&self, request: &RegistryRequest) -> Option<Resource> {
        let is_audit = request.method == Method::POST
            && request
                .path
                .segments()
                .starts_with(&["-", "npm", "v1", "security"]);
        let resource = || Resource::at(&request.path, Mutability::AlwaysRevalidated);
        if is_audit {
            return Some(resource());
        }
        // Other reads of the API, such as a search, must not reveal the entry's account.
        let segments = request.path.segments();
        let is_other_read = matches!(*request.method, Method::GET | Method::HEAD)
            && segments.first() == Some(&"-")
            && !is_cached_api(&segments);
        is_other_read.then(|| Resource {
            credentials: Credentials::Anonymous,
            ..resource().with_query(&request.path.query_of(|_| true))
        })
    }

    fn error(&self, error: &RegistryError, _: &RelativePath) -> Response<Body> {
        response_with_type(
            "application/json",
            json!({"error": error.message}).to_string(),
        )
    }

    fn artifact(&self, key: &[&str]) -> Option<Artifact> {
        let (package, rest) = Package::parse(key)?;
        let version = match rest {
            ["-", .., name] => package.version_in(name),
            // Any other name is a tag, which moves between versions.
            ["versions", name] => {
                Some(*name).filter(|name| name.starts_with(|c: char| c.is_ascii_digit()))
            }
            _ => None,
        };
        Some(match version {
            Some(version) => Artifact::at(package.0, version),
            None => Artifact::package(package.0),
        })
    }

    fn setup(&self, address: &ClientAddress) -> Vec<Snippet> {
        let url = format!("{}/", address.base());
        let without_scheme = url
            .trim_start_matches(char::is_alphabetic)
            .trim_start_matches(':');
        vec![
            Snippet::new(
                "npm, pnpm",
                "~/.npmrc",
                &[
                    &format!("registry={url}"),
                    // Without this, npm writes the mirror's address into package-lock.json.
                    "omit-lockfile-registry-resolved=true",
                    &address.if_private(format!("{without_scheme}:_authToken={KEY_SECRET}")),
                    &address.if_private("always-auth=true"),
                ],
            ),
            Snippet::new(
                "yarn 1, with the .npmrc",
                "~/.yarnrc",
                &[&format!("registry \"{url}\"")],
            ),
        ]
    }
}

#[cfg(test)]
#[test]
fn paths() {
    super::path_table::check(
        &INFO,
        &[
            "a | IndexTtl | a/index.json | r/a",
            "@s%2fa | IndexTtl | @s/a/index.json | r/@s/a",
            "a/1.0.0 | IndexTtl | a/versions/1.0.0 | r/a@1.0.0",
            "a/latest | IndexTtl | a/versions/latest | r/a",
            "@s/a-b/-/@s/a-b-1.0.0-rc.1.tgz | Immutable | @s/a-b/-/a-b-1.0.0-rc.1.tgz | r/@s/a-b@1.0.0-rc.1",
            "-/ping | IndexTtl | = | -",
            "-/whoami | 404",
        ],
    );
}
