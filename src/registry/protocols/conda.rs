//! Conda channels, as conda, mamba and pixi use them.

use crate::http_util::Digest;
use crate::registry::artifact::Artifact;
use crate::registry::index::IndexTransform;
use crate::registry::info::ProtocolInfo;
use crate::registry::protocol::{Protocol, RequestedPath};
use crate::registry::resource::{Format, Mutability, Resource};
use crate::registry::setup::{ClientAddress, Snippet};
use crate::registry::{RegistryError, index};

pub const INFO: ProtocolInfo = ProtocolInfo {
    binary_extensions: &["conda"],
    ..ProtocolInfo::named("conda")
};

/// The [`Protocol`] implementation for conda channels.
pub struct Conda;

/// Returns a transform that checks a JSON index. conda treats an empty one as having no packages.
fn json_or_empty() -> IndexTransform {
    index::transform(|document, _| match document.content.fill_buf()? {
        [] => Ok(()),
        _ => index::json::check(document.content),
    })
}

impl Protocol for Conda {
    fn resource(
        &self,
        RequestedPath { path, .. }: RequestedPath,
    ) -> Result<Resource, RegistryError> {
        let name = path.file_name();
        let of_shard = name
            .strip_suffix(".msgpack.zst")
            .and_then(|hex| Digest::new("sha256", hex));
        let is_package = (name.ends_with(".conda") || name.ends_with(".tar.bz2"))
            && !name.starts_with("patch_instructions");
        Ok(if is_package || of_shard.is_some() {
            Resource::at(path, Mutability::Immutable).with_digest(of_shard)
        } else if name.ends_with(".json") {
            Resource::at(path, Mutability::IndexTtl).with_format(Format::Checked(json_or_empty()))
        } else {
            Resource::at(path, Mutability::IndexTtl)
        })
    }

    fn artifact(&self, key: &[&str]) -> Option<Artifact> {
        let file = key.last()?;
        let stem = file
            .strip_suffix(".conda")
            .or(file.strip_suffix(".tar.bz2"))?;
        let (name_and_version, _build) = stem.rsplit_once('-')?;
        let (name, version) = name_and_version.rsplit_once('-')?;
        Some(Artifact::at(name, version))
    }

    fn setup(&self, address: &ClientAddress) -> Vec<Snippet> {
        vec![Snippet::new(
            "conda, mamba",
            "~/.condarc",
            &[
                "channels:",
                &format!("  - {}", address.with_key(&address.base())),
                "  - nodefaults",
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
            "linux-64/repodata.json.zst | IndexTtl | = | -",
            "linux-64/my-lib-1.0-py_0.conda | Immutable | = | r/my-lib@1.0",
            "noarch/a-1!2-0.tar.bz2 | Immutable | = | r/a@1!2",
            "noarch/patch_instructions.tar.bz2 | IndexTtl | = | -",
            "noarch/shards/HEX.msgpack.zst | Immutable | = | -",
        ],
    );
}
