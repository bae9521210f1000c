//! What a config file points at: secrets and certificates.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::document::{self, Node};

const LARGEST_FILE: u64 = 256 << 20;

/// Has no `Debug` or `Display`, so that it cannot be printed by accident.
#[derive(Default)]
pub struct Secret {
    current: ArcSwap<String>,
    file: Option<PathBuf>,
}

impl Secret {
    pub fn expose(&self) -> Arc<String> {
        self.current.load_full()
    }

    pub fn read(node: &Node, folder: &Path) -> Option<Self> {
        let value = node.raw()?;
        let file = value["file"].as_str().map(|path| folder.join(path));
        let (text, place) = match (value.as_str(), value["env"].as_str(), &file) {
            (Some(text), ..) => (Ok(text.to_owned()).and_then(usable), "it".into()),
            (_, Some(name), _) => (
                std::env::var(name)
                    .map_err(|_| "is not set".into())
                    .and_then(usable),
                format!("the variable {name:?}"),
            ),
            (.., Some(path)) => (
                read_text(path).and_then(usable),
                format!("the file {}", value["file"]),
            ),
            _ => return None,
        };
        let text = text
            .map_err(|why| node.error(format!("{place} {why}")))
            .ok()?;
        Some(Self {
            current: ArcSwap::from_pointee(text),
            file,
        })
    }

    /// A file that is missing or empty may be in the middle of its rotation, so the last value
    /// stands.
    pub fn refresh(&self) {
        if let Some(Ok(text)) = self
            .file
            .as_ref()
            .map(|path| read_text(path).and_then(usable))
        {
            self.current.store(text.into());
        }
    }
}

fn usable(secret: String) -> Result<String, String> {
    match secret.trim() {
        "" => Err("is empty".into()),
        text if text.contains(char::is_control) => Err("holds more than one line".into()),
        text => Ok(text.into()),
    }
}

pub fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let size =
        File::open(path).and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    match size.map_err(|error| format!("cannot be read: {error}"))? as u64 {
        ..=LARGEST_FILE => Ok(bytes),
        _ => Err(format!("is larger than {} MiB", LARGEST_FILE >> 20)),
    }
}

pub fn read_text(path: &Path) -> Result<String, String> {
    document::decode(&read(path)?)
}

/// The certificates of a PEM file, of which there must be at least one.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates =
        CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    certificates
        .ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| "holds no PEM certificate".into())
}

/// The trust anchors that a `caFile` names.
pub fn authorities(node: &Node, folder: &Path) -> Vec<Vec<u8>> {
    let Some(path) = node.text() else {
        return Vec::new();
    };
    let usable = |all: Vec<CertificateDer<'static>>| match rustls::RootCertStore::empty()
        .add_parsable_certificates(all.clone())
    {
        (0, _) => Err("holds no certificate that can be parsed".to_owned()),
        _ => Ok(all),
    };
    let all = certificates(&folder.join(&path))
        .and_then(usable)
        .map_err(|why| node.error(format!("the file {path:?} {why}")));
    all.unwrap_or_default()
        .iter()
        .map(|der| der.to_vec())
        .collect()
}
