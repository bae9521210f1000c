//! The files of segments and blobs, and a bounded set of open descriptors for them.

use std::fs::{self, File};
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, OnceLock};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::RwLock;
use rustix::io::ReadWriteFlags;

use super::blocking::off_worker;
use super::budget::descriptor_limit;
use crate::mapping::Mapping;

/// The most that one call writes. Longer writes make the kernel take huge page-cache folios, and on
/// virtual machines the first touch of those costs several times the copy.
const PIECE: u64 = 64 << 10;

/// A unit is a file, and the most that eviction frees at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum UnitKind {
    /// Small entries, one record after another.
    Segment,
    /// One large object.
    Blob,
}

impl UnitKind {
    const ALL: [Self; 2] = [Self::Segment, Self::Blob];

    fn folder(self) -> &'static str {
        match self {
            Self::Segment => "segments",
            Self::Blob => "blobs",
        }
    }
}

pub struct Files {
    root: PathBuf,
    open: RwLock<HashMap<u64, Arc<DataFile>>>,
    /// How many stay open while nobody uses them.
    keep_open: usize,
}

pub struct DataFile {
    file: Arc<File>,
    mapping: OnceLock<Option<Mapping>>,
}

struct View(Arc<DataFile>, Range<usize>);

impl Files {
    pub fn new(root: &Path) -> io::Result<Self> {
        for kind in UnitKind::ALL {
            fs::create_dir_all(root.join(kind.folder()))?;
        }
        let descriptors = descriptor_limit();
        Ok(Self {
            root: root.into(),
            open: RwLock::default(),
            keep_open: (descriptors / 8).min(8192) as usize,
        })
    }

    fn path(&self, unit: u64, kind: UnitKind) -> PathBuf {
        self.root.join(kind.folder()).join(format!("{unit:012x}"))
    }

    /// Never blocks.
    pub fn opened(&self, unit: u64) -> Option<Arc<DataFile>> {
        self.open.read().get(&unit).cloned()
    }

    pub fn open(&self, unit: u64, kind: UnitKind) -> io::Result<Arc<DataFile>> {
        if let Some(file) = self.opened(unit) {
            return Ok(file);
        }
        let file = self.keep(
            unit,
            File::options()
                .read(true)
                .write(true)
                .open(self.path(unit, kind))?,
        );
        // Deleted in between: keeping it open would keep its space.
        if file.file.metadata()?.nlink() == 0 {
            self.open.write().remove(&unit);
        }
        Ok(file)
    }

    pub fn create(&self, unit: u64, kind: UnitKind) -> io::Result<Arc<DataFile>> {
        Ok(self.keep(unit, File::create_new(self.path(unit, kind))?))
    }

    fn keep(&self, unit: u64, file: File) -> Arc<DataFile> {
        let mut open = self.open.write();
        let excess = if open.len() >= self.keep_open {
            self.keep_open / 8 + 1
        } else {
            0
        };
        let closing: Vec<_> = open
            .extract_if(|_, file| Arc::strong_count(file) == 1)
            .take(excess)
            .collect();
        let file = open.entry(unit).or_insert_with(|| {
            Arc::new(DataFile {
                file: file.into(),
                mapping: OnceLock::new(),
            })
        });
        let file = file.clone();
        drop((open, closing));
        file
    }

    pub fn is_in_use(&self, unit: u64) -> bool {
        self.open
            .read()
            .get(&unit)
            .is_some_and(|file| Arc::strong_count(file) > 1)
    }

    pub fn delete(&self, unit: u64, kind: UnitKind) -> io::Result<()> {
        let deleted = fs::remove_file(self.path(unit, kind));
        // The last close frees the blocks, which takes too long to do under the lock.
        let file = self.open.write().remove(&unit);
        drop(file);
        deleted.or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    /// The number of every file there is, and its kind.
    pub fn list(&self) -> io::Result<Vec<(u64, UnitKind)>> {
        let mut units = Vec::new();
        for kind in UnitKind::ALL {
            for entry in fs::read_dir(self.root.join(kind.folder()))? {
                let name = entry?.file_name();
                let unit = name
                    .to_str()
                    .and_then(|name| u64::from_str_radix(name, 16).ok())
                    .filter(|&n| n < 1 << 55);
                units.extend(unit.map(|unit| (unit, kind)));
            }
        }
        Ok(units)
    }

    pub fn size(&self, unit: u64, kind: UnitKind) -> u64 {
        fs::metadata(self.path(unit, kind)).map_or(0, |metadata| metadata.blocks() * 512)
    }

    /// What the folders themselves take.
    pub fn overhead(&self) -> u64 {
        UnitKind::ALL
            .iter()
            .filter_map(|kind| fs::metadata(self.root.join(kind.folder())).ok())
            .map(|m| m.blocks() * 512)
            .sum()
    }

    /// Makes the names of new files durable.
    pub fn sync_folder(&self, kind: UnitKind) -> io::Result<()> {
        File::open(self.root.join(kind.folder()))?.sync_all()
    }

    /// Free bytes on the file system.
    pub fn free_space(&self) -> u64 {
        let stats = rustix::fs::statvfs(&self.root)
            .ok()
            .filter(|stats| stats.f_blocks > 0);
        stats.map_or(u64::MAX, |stats| {
            stats.f_bavail.saturating_mul(stats.f_frsize)
        })
    }
}

impl DataFile {
    pub fn write(&self, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut slices = Vec::new();
        let mut length = 0;
        for mut part in parts.iter().copied() {
            while !part.is_empty() {
                let room = (PIECE - (offset + length) % PIECE) as usize;
                let (now, later) = part.split_at(room.min(part.len()));
                slices.push(IoSlice::new(now));
                part = later;
                length += now.len() as u64;
                if now.len() == room {
                    self.write_all(offset, &mut slices)?;
                    slices.clear();
                    offset += std::mem::take(&mut length);
                }
            }
        }
        self.write_all(offset, &mut slices)
    }

    fn write_all(&self, mut offset: u64, mut rest: &mut [IoSlice]) -> io::Result<()> {
        while !rest.is_empty() {
            let written =
                rustix::io::retry_on_intr(|| rustix::io::pwritev(&self.file, rest, offset))?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut rest, written);
            offset += written as u64;
        }
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    pub fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let mut buffer = vec![0; (range.end - range.start) as usize];
        self.file.read_exact_at(&mut buffer, range.start)?;
        Ok(buffer.into())
    }

    /// `None` unless all of it is in the page cache.
    pub fn read_cached(&self, range: Range<u64>) -> Option<Bytes> {
        let mut buffer = vec![0; (range.end - range.start) as usize];
        let slices = &mut [IoSliceMut::new(&mut buffer)];
        let read =
            rustix::io::preadv2(&self.file, slices, range.start, ReadWriteFlags::NOWAIT).ok()?;
        (read == buffer.len()).then(|| buffer.into())
    }

    pub async fn read_async(self: &Arc<Self>, range: Range<u64>) -> io::Result<Bytes> {
        if let Some(bytes) = self.read_cached(range.clone()) {
            return Ok(bytes);
        }
        let file = self.clone();
        off_worker(move || file.read(range)).await
    }

    /// Brings `range` into the page cache. Sending it nowhere does that without a copy, and reports
    /// errors.
    pub fn page_in(&self, range: Range<u64>) -> io::Result<()> {
        static NULL: LazyLock<Option<File>> =
            LazyLock::new(|| File::options().write(true).open("/dev/null").ok());
        let mut offset = range.start;
        while offset < range.end {
            let left = (range.end - offset) as usize;
            let sent = NULL
                .as_ref()
                .map(|null| rustix::fs::sendfile(null, &self.file, Some(&mut offset), left));
            if !matches!(sent, Some(Ok(1..))) {
                return self.read(offset..range.end).map(drop);
            }
        }
        Ok(())
    }

    /// `range` as part of a mapping of the file, whose full length is `length`.
    pub fn view(self: &Arc<Self>, length: u64, range: Range<u64>) -> Option<Bytes> {
        self.mapping
            .get_or_init(|| Mapping::new(&self.file, length.try_into().ok()?).ok())
            .as_ref()?;
        Some(Bytes::from_owner(View(
            self.clone(),
            range.start as usize..range.end as usize,
        )))
    }
}

impl AsRef<[u8]> for View {
    fn as_ref(&self) -> &[u8] {
        self.0
            .mapping
            .get()
            .and_then(Option::as_ref)
            .map_or(&[], |mapping| mapping.slice(self.1.clone()))
    }
}
