//! Claiming the data directory: its format version and its lock.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::Path;

const VERSION: u32 = 1;
const MARKER: &str = "FORMAT";
const PREFIX: &str = "backsource data format ";

/// Returns the file that holds the lock. On a refusal, nothing in the directory has changed.
pub fn claim(dir: &Path) -> Result<File, String> {
    let shown = dir.display();
    let failed = |error: io::Error| format!("cannot use the data directory {shown}: {error}");
    create_durably(dir).map_err(failed)?;
    let names: Vec<_> = fs::read_dir(dir)
        .map_err(failed)?
        .flatten()
        .map(|entry| entry.file_name())
        .collect();
    let other = names
        .iter()
        .find(|name| *name != MARKER && *name != "lost+found");
    let foreign = |name: &str| {
        format!(
            "the data directory {shown} holds {name:?} and is not backsource's; choose an empty one with --data-dir"
        )
    };
    if let Some(name) = other.filter(|_| names.iter().all(|name| name != MARKER)) {
        return Err(foreign(&name.to_string_lossy()));
    }
    let mut marker = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(dir.join(MARKER))
        .map_err(failed)?;
    match marker.try_lock() {
        Ok(()) => {}
        Err(TryLockError::WouldBlock) => {
            return Err(format!(
                "the data directory {shown} is in use by another process"
            ));
        }
        Err(TryLockError::Error(error)) => return Err(failed(error)),
    }
    let mut stated = Vec::new();
    (&marker)
        .take(100)
        .read_to_end(&mut stated)
        .map_err(failed)?;
    if stated.is_empty() && other.is_none() {
        marker
            .write_all(format!("{PREFIX}{VERSION}\n").as_bytes())
            .and_then(|()| marker.sync_all())
            .map_err(failed)?;
        File::open(dir)
            .and_then(|dir| dir.sync_all())
            .map_err(failed)?;
        return Ok(marker);
    }
    match String::from_utf8_lossy(&stated)
        .strip_prefix(PREFIX)
        .and_then(|version| version.trim().parse().ok())
    {
        Some(VERSION) => Ok(marker),
        Some(version) => Err(format!(
            "the data directory {shown} has format {version}, and this release reads format {VERSION}; use a newer release"
        )),
        None => Err(foreign(MARKER)),
    }
}

/// A folder survives a power cut only once the one above it has been synced.
fn create_durably(dir: &Path) -> io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing: Vec<_> = dir
        .ancestors()
        .take_while(|folder| !folder.exists())
        .collect();
    fs::create_dir_all(&dir)?;
    for parent in missing.into_iter().filter_map(Path::parent) {
        File::open(parent)?.sync_all()?;
    }
    Ok(())
}
