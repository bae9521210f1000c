//! Python's simple repository API.
//!
//! A file is at `files/PROJECT/HASH/NAME`, with `-` where the index gives no hash. Its real URL is
//! looked up in the project's page.

use std::io::{self, Write};

use futures_util::future::BoxFuture;
use http::{HeaderMap, StatusCode, header};

use super::pypi_index::{self, Link, normalize};
use crate::http_util::Digest;
use crate::http_util::fields;
use crate::registry::RegistryError;
use crate::registry::artifact::Artifact;
use crate::registry::index::{self, IndexInput, IndexTransform};
use crate::registry::info::ProtocolInfo;
use crate::registry::locations::{self, FileLocation, LinkAccess};
use crate::registry::path;
use crate::registry::protocol::{Protocol, RequestedPath};
use crate::registry::reader::RegistryResponse;
use crate::registry::request::{RegistryRequest, redirect};
use crate::registry::resource::{FetchMethod, Format, Mutability, Resource, ResourceReader};
use crate::registry::setup::{ClientAddress, Snippet};
use crate::telemetry::Outcome;

const JSON: &str = "application/vnd.pypi.simple.v1+json";
const NO_HASH: &str = "-";
/// The endings of the files that an index may keep beside a distribution: its metadata and its
/// signature.
const COMPANIONS: [&str; 2] = [".metadata", ".asc"];

pub const INFO: ProtocolInfo = ProtocolInfo {
    binary_extensions: &["metadata", "whl"],
    ..ProtocolInfo::named("pypi")
};

/// The [`Protocol`] implementation for Python package indexes.
pub struct PyPi;

#[derive(Clone, Copy)]
enum Form {
    Html,
    Json,
}

#[derive(Clone)]
struct File {
    project: String,
    hash: String,
    name: String,
}

impl Form {
    fn wanted(headers: &HeaderMap) -> Self {
        let quality = |is_meant: fn(&str) -> bool| {
            let offers = fields::list(headers, header::ACCEPT).filter_map(|offer| {
                let offer = String::from_utf8_lossy(offer).to_lowercase();
                let mut parts = offer.split(';').map(str::trim);
                parts.next().filter(|kind| is_meant(kind))?;
                parts
                    .find_map(|part| part.strip_prefix("q="))
                    .map_or(Some(1.0), |q| q.parse().ok())
            });
            offers.fold(0.0, f32::max)
        };
        let json = quality(|kind| {
            kind.starts_with("application/vnd.pypi.simple.") && kind.ends_with("+json")
        });
        if json > 0.0 && json >= quality(|kind| kind.ends_with("html")) {
            Self::Json
        } else {
            Self::Html
        }
    }

    /// Returns the resource for an index page in this format. `folder` is empty for the list of all
    /// projects, and otherwise a project's name and a slash.
    fn page(self, folder: &str, transform: IndexTransform) -> Resource {
        let (name, accept) = match self {
            Self::Html => (
                "index.html",
                "text/html, application/vnd.pypi.simple.v1+html;q=0.9",
            ),
            Self::Json => (
                "index.json",
                "application/vnd.pypi.simple.v1+json, application/vnd.pypi.simple.v1+html;q=0.2, text/html;q=0.1",
            ),
        };
        Resource {
            accept: Some(accept),
            format: Format::Rewritten(transform),
            ..Resource::new(
                format!("simple/{folder}{name}"),
                format!("/{folder}"),
                Mutability::IndexTtl,
            )
        }
    }

    fn project_page(self, project: &str) -> Resource {
        let name = project.to_owned();
        let transform = index::transform(move |document, output| {
            let lead = |link: &Link| {
                format!(
                    "../../files/{name}/{}/{}",
                    hash_of(link),
                    path::encode(&link.file_name)
                )
            };
            pypi_index::rewrite(document, output, &name, lead)
        });
        self.page(&format!("{project}/"), transform)
    }
}

fn hash_of(link: &Link) -> String {
    let digest = link
        .digest
        .as_ref()
        .map_or(NO_HASH.into(), ToString::to_string);
    digest.trim_start_matches("sha256:").into()
}

fn project_named(name: &str) -> Result<String, RegistryError> {
    let project = normalize(name);
    let is_valid = !project.is_empty()
        && project
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    is_valid
        .then_some(project)
        .ok_or_else(|| RegistryError::not_found("That is not a project's name."))
}

impl File {
    fn resource(self) -> Resource {
        let key = format!(
            "files/{}/{}/{}",
            self.project,
            path::escape_for_key(&self.hash),
            path::escape_for_key(&self.name)
        );
        let is_companion = COMPANIONS.iter().any(|ending| self.name.ends_with(ending));
        let digest = Digest::new("sha256", &self.hash).filter(|_| !is_companion);
        // A file without a hash can be replaced, as nightly builds are.
        let mutability = if self.hash == NO_HASH {
            Mutability::IndexTtl
        } else {
            Mutability::Immutable
        };
        let page = format!("/{}/", self.project);
        Resource {
            digest,
            fetch: FetchMethod::via_index(move |reader| Box::pin(self.clone().look_up(reader))),
            ..Resource::new(key, page, mutability)
        }
    }

    async fn look_up(
        self,
        reader: &dyn ResourceReader,
    ) -> Result<Option<FileLocation>, RegistryError> {
        let mut pages = [Form::Json, Form::Html].map(|form| form.project_page(&self.project));
        if reader.read_cached(pages[0].clone()).await.is_none()
            && reader.read_cached(pages[1].clone()).await.is_some()
        {
            pages.reverse();
        }
        let name = format!("{}/{}", self.hash, self.name);
        let project = self.project.clone();
        let list = index::transform(move |document, table| list_files(document, table, &project));
        // The file may have been published since the pages were cached.
        let current = pages[0].clone().refreshed();
        for page in pages.into_iter().chain([current]) {
            if let Some(mut place) = reader.find_location(page, list.clone(), &name).await? {
                // Most servers keep their files beside the index. The server writes these links, and
                // a publisher chooses only the file's name.
                let is_distribution =
                    |segment: &String| pypi_index::is_distribution_of(&self.project, segment);
                if place.segments().last().is_some_and(is_distribution) {
                    place.beside_entry = LinkAccess::Credentials;
                }
                return Ok(Some(place));
            }
        }
        Err(RegistryError::not_found(
            "The project's page has no such file.",
        ))
    }
}

fn list_files(document: IndexInput, table: &mut dyn Write, project: &str) -> io::Result<()> {
    let mut write = |link: &Link| {
        let (path, query) = link
            .url
            .split_at(link.url.find('?').unwrap_or(link.url.len()));
        let hash = hash_of(link);
        let files = [
            ("", link.digest.as_ref()),
            (COMPANIONS[0], link.metadata_digest.as_ref()),
            (COMPANIONS[1], None),
        ];
        for (ending, digest) in files {
            let (name, url) = (&link.file_name, format!("{path}{ending}{query}"));
            locations::write_line(table, &format!("{hash}/{name}{ending}"), &url, digest)?;
        }
        // A lock file may have the file's path from before the index gained hashes.
        if hash != NO_HASH {
            let name = format!("{NO_HASH}/{}", link.file_name);
            locations::write_line(table, &name, &link.url, None)?;
        }
        Ok(())
    };
    let mut written = Ok(());
    pypi_index::rewrite(document, &mut io::sink(), project, |link| {
        if written.is_ok() {
            written = write(link);
        }
        String::new()
    })?;
    written
}

/// Returns the version in the name of one of the project's wheels or source archives.
fn version_in(file_name: &str, project: &str) -> Option<String> {
    let name = file_name.trim_end_matches(".metadata");
    let (stem, extension) = name.rsplit_once('.')?;
    // Old source archives have dashes in the project's name and in the version.
    let (dash, _) = stem
        .match_indices('-')
        .find(|(dash, _)| normalize(&stem[..*dash]) == project)?;
    let rest = stem[dash + 1..].trim_end_matches(".tar");
    let version = match extension {
        "whl" | "egg" => rest.split('-').next()?,
        _ => rest,
    };
    Some(version.to_lowercase())
}

impl Protocol for PyPi {
    fn resource(&self, asked: RequestedPath) -> Result<Resource, RegistryError> {
        let form = Form::wanted(asked.headers);
        Ok(match asked.path.segments()[..] {
            ["simple"] => form.page("", index::transform(pypi_index::rewrite_root)),
            ["simple", project] => form.project_page(&project_named(project)?),
            ["files", project, hash, name] => File {
                project: project_named(project)?,
                hash: hash.into(),
                name: name.into(),
            }
            .resource(),
            _ => {
                return Err(RegistryError::not_found(
                    "This mirror serves no such path. Its index is at simple/.",
                ));
            }
        })
    }

    fn other_forms(&self) -> &'static [&'static str] {
        &[JSON]
    }

    fn get<'a>(
        &self,
        request: &'a RegistryRequest<'a>,
        resource: Resource,
    ) -> BoxFuture<'a, RegistryResponse> {
        Box::pin(async move {
            if request.path.is_folder || !resource.is_parsed() {
                return request.serve(resource).await;
            }
            // The page's links are relative.
            let response = redirect(StatusCode::MOVED_PERMANENTLY, format!("{}/", request.url));
            RegistryResponse {
                result: Ok(response),
                outcome: Outcome::Local,
            }
        })
    }

    fn artifact(&self, key: &[&str]) -> Option<Artifact> {
        match *key {
            ["simple", project, _] => Some(Artifact::package(project)),
            ["files", project, _, name] => Some(match version_in(name, project) {
                Some(version) => Artifact::at(project, version),
                None => Artifact::package(project),
            }),
            _ => None,
        }
    }

    fn setup(&self, address: &ClientAddress) -> Vec<Snippet> {
        let index = address.with_key(&format!("{}/simple/", address.base()));
        vec![
            Snippet::new(
                "pip",
                "~/.config/pip/pip.conf",
                &[
                    "[global]",
                    &format!("index-url = {index}"),
                    &address.if_plain_http(format!("trusted-host = {}", address.host())),
                ],
            ),
            Snippet::new(
                "uv",
                "~/.config/uv/uv.toml",
                &["[[index]]", &format!("url = \"{index}\""), "default = true"],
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
            "simple/ | IndexTtl | simple/index.html | -",
            "simple/My_Lib/ | IndexTtl | simple/my-lib/index.html | r/my-lib",
            "files/my-lib/HEX/my_lib-1.0+cpu-py3-none-any.whl | Immutable | = | r/my-lib@1.0+cpu",
            "files/my-lib/-/My_Lib-1.0-1-py3-none-any.whl.metadata | IndexTtl | = | r/my-lib@1.0",
            "files/my-lib-2/-/my-lib-2-1.0-RC1.tar.gz | IndexTtl | = | r/my-lib-2@1.0-rc1",
            "files/a/-/other.txt | IndexTtl | = | r/a",
            "packages/a.whl | 404",
        ],
    );
}
