//! Go's module proxy protocol, and the checksum database behind it.

use crate::registry::protocol::{Asked, Protocol};
use crate::registry::resource::{Format, Lifetime, Resource};
use crate::registry::setup::{Address, Snippet};
use crate::registry::{Refusal, index};

pub struct Go;

/// As opposed to a branch, a commit or `v1.2`.
fn is_canonical(version: &str) -> bool {
    let release = version
        .strip_prefix('v')
        .and_then(|rest| rest.split(['-', '+']).next());
    release.is_some_and(|release| {
        release.split('.').count() == 3
            && release
                .split('.')
                .all(|number| number.parse::<u64>().is_ok())
    })
}

impl Protocol for Go {
    fn resource(&self, Asked { path, .. }: Asked) -> Result<Resource, Refusal> {
        let json = || Format::Checked(index::any_json());
        let text = || Format::Checked(index::any_but_a_page());
        let (lifetime, format) = match path.segments()[..] {
            [_, .., "@v", "list"] => (Lifetime::IndexTtl, text()),
            [_, .., "@latest"] => (Lifetime::IndexTtl, json()),
            [_, .., "@v", file] => {
                let (version, extension) =
                    file.rsplit_once('.').ok_or_else(Refusal::no_such_path)?;
                let lifetime = if is_canonical(version) {
                    Lifetime::Immutable
                } else {
                    Lifetime::IndexTtl
                };
                match extension {
                    "info" => (lifetime, json()),
                    "mod" => (lifetime, text()),
                    _ => (lifetime, Format::Opaque),
                }
            }
            // An entry may also be the database itself.
            ["sumdb", _, "tile", .., folder, _] | ["tile", .., folder, _] => {
                let is_partial = folder.ends_with(".p");
                (
                    if is_partial {
                        Lifetime::IndexTtl
                    } else {
                        Lifetime::Immutable
                    },
                    Format::Opaque,
                )
            }
            ["sumdb", _, _, ..] | ["latest"] | ["lookup", ..] => (Lifetime::IndexTtl, text()),
            _ => return Err(Refusal::no_such_path()),
        };
        Ok(Resource::at(path, lifetime).with_format(format))
    }

    fn setup(&self, address: &Address) -> Vec<Snippet> {
        let warning = address
            .if_plain_http("# Go sends a key over TLS only, so the mirror needs an https:// URL.");
        vec![Snippet::new(
            "go",
            "shell",
            &[
                &address.if_private(warning),
                &format!("export GOPROXY={}", address.with_key(&address.base())),
            ],
        )]
    }
}
