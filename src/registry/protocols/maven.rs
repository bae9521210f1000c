//! Maven repositories.

use futures_util::future::BoxFuture;

use crate::http_util::digest::{self, Hasher};
use crate::registry::artifact::Artifact;
use crate::registry::info::ProtocolInfo;
use crate::registry::path::RelativePath;
use crate::registry::protocol::{Protocol, RequestedPath};
use crate::registry::reader::RegistryResponse;
use crate::registry::request::RegistryRequest;
use crate::registry::resource::{Format, Mutability, Resource};
use crate::registry::setup::{ClientAddress, KEY_ID, KEY_SECRET, Snippet};
use crate::registry::{RegistryError, index};

pub const INFO: ProtocolInfo = ProtocolInfo {
    binary_extensions: &["aar", "jar", "md5", "module", "sha1", "war"],
    ..ProtocolInfo::named("maven")
};

/// The [`Protocol`] implementation for Maven repositories.
pub struct Maven;

fn is_index(path: &RelativePath) -> bool {
    let name = path.file_name();
    let is_about_repository = path
        .segments()
        .first()
        .is_some_and(|first| first.starts_with('.'));
    path.is_folder
        || is_about_repository
        || name.starts_with("maven-metadata")
        || name.starts_with("archetype-catalog")
        || name.contains("-SNAPSHOT")
}

fn hasher(algorithm: &str) -> Option<Hasher> {
    match algorithm {
        "md5" => Some(Hasher::md5()),
        "sha1" => Some(Hasher::sha(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY)),
        "sha256" => Some(Hasher::sha(&ring::digest::SHA256)),
        "sha512" => Some(Hasher::sha(&ring::digest::SHA512)),
        _ => None,
    }
}

/// Returns the hash algorithm if `path` names the checksum file of an index. The node computes that
/// checksum from its cached index, so that the two always agree.
fn checksum_of_index(path: &RelativePath) -> Option<&str> {
    let (name, extension) = path.file_name().rsplit_once('.')?;
    let is_of_a_file = !path.is_folder && name.ends_with(|c: char| c.is_ascii_alphanumeric());
    (is_index(path) && is_of_a_file && hasher(extension).is_some()).then_some(extension)
}

impl Protocol for Maven {
    fn resource(
        &self,
        RequestedPath { path, .. }: RequestedPath,
    ) -> Result<Resource, RegistryError> {
        if !is_index(path) {
            let file = Resource::at(path, Mutability::Immutable);
            // Some repositories label a POM as HTML, so only its content can tell it from a page.
            return Ok(if file.key.ends_with(".pom") {
                file.with_format(Format::Checked(index::anything_but_html()))
            } else {
                file
            });
        }
        let mut index = Resource::at(path, Mutability::IndexTtl);
        if let Some(algorithm) = checksum_of_index(path) {
            for name in [&mut index.key, &mut index.target] {
                name.truncate(name.len() - algorithm.len() - 1);
            }
        }
        if index.key.ends_with(".xml") || index.key.ends_with(".pom") {
            index.format = Format::Checked(index::anything_but_html());
        }
        Ok(index)
    }

    fn get<'a>(
        &self,
        request: &'a RegistryRequest<'a>,
        resource: Resource,
    ) -> BoxFuture<'a, RegistryResponse> {
        let Some(algorithm) = checksum_of_index(&request.path).map(str::to_owned) else {
            return Box::pin(request.serve(resource));
        };
        let transform = index::transform(move |document, output| {
            let mut hasher = hasher(&algorithm).ok_or(std::io::ErrorKind::Unsupported)?;
            while let piece @ [_, ..] = document.content.fill_buf()? {
                hasher.update(piece);
                let length = piece.len();
                document.content.consume(length);
            }
            output.write_all(digest::hex(&hasher.finish()).as_bytes())
        });
        Box::pin(request.serve_derived(resource, transform))
    }

    fn artifact(&self, key: &[&str]) -> Option<Artifact> {
        let (file, folders) = key.split_last()?;
        let is_metadata = file.starts_with("maven-metadata");
        match folders {
            [group @ .., name, version]
                if !group.is_empty()
                    && (file.starts_with(&format!("{name}-"))
                        || (is_metadata && version.ends_with("-SNAPSHOT"))) =>
            {
                Some(Artifact::at(
                    format!("{}:{name}", group.join(".")),
                    *version,
                ))
            }
            [group @ .., name] if !group.is_empty() && is_metadata => {
                Some(Artifact::package(format!("{}:{name}", group.join("."))))
            }
            _ => None,
        }
    }

    fn setup(&self, address: &ClientAddress) -> Vec<Snippet> {
        let id = format!("<id>backsource-{}</id>", address.name);
        vec![Snippet::new("Maven", "~/.m2/settings.xml", &[
            "<settings>",
            &format!("  <mirrors><mirror>{id}<mirrorOf>central</mirrorOf><url>{}/</url></mirror></mirrors>", address.base()),
            &address.if_private(format!("  <servers><server>{id}<username>{KEY_ID}</username><password>{KEY_SECRET}</password></server></servers>")),
            "</settings>",
        ])]
    }
}

#[cfg(test)]
#[test]
fn paths() {
    super::path_table::check(
        &INFO,
        &[
            "com/example/a/1.0/a-1.0-sources.jar | Immutable | = | r/com.example:a@1.0",
            "com/example/a/maven-metadata.xml.sha1 | IndexTtl | com/example/a/maven-metadata.xml | r/com.example:a",
            "g/a/1-SNAPSHOT/maven-metadata.xml | IndexTtl | = | r/g:a@1-SNAPSHOT",
            "g/a/1-SNAPSHOT/a-1-SNAPSHOT.jar | IndexTtl | = | r/g:a@1-SNAPSHOT",
            "g/a/1-SNAPSHOT/a-1-20240101.120000-1.jar | Immutable | = | r/g:a@1-SNAPSHOT",
            "g/a/ | IndexTtl | g/a/?index | -",
            "archetype-catalog.xml | IndexTtl | = | -",
        ],
    );
}
