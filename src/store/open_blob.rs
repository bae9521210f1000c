//! Reading a blob, without blocking a worker and never unverified.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use bytes::Bytes;

use super::blob::{BLOCK, Blob, Medium};
use super::blocking::off_worker;
use super::codec;
use super::files::{DataFile, UnitKind};
use crate::telemetry::METRICS;

/// The most that one read copies into memory.
const COPIED: u64 = 256 << 10;
/// The most that one read hands over as a view of the file.
const VIEWED: u64 = 8 * BLOCK;
/// For this many seconds after a block was in the page cache, it is taken to be there still.
const STAYS_CACHED: u32 = 10;

#[derive(Clone, Copy, PartialEq)]
pub enum ReadMode {
    Copy,
    /// The bytes may be a view of the mapped file, which is good only for a plaintext HTTP/1
    /// socket.
    Sendfile,
}

/// Keeps a blob's file open, and so readable even after the entry is replaced or purged.
#[derive(Clone)]
pub struct OpenBlob {
    pub(super) blob: Arc<Blob>,
    pub(super) file: Option<Arc<DataFile>>,
}

/// Seconds since start-up.
pub(super) fn uptime() -> u32 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_secs() as u32
}

impl OpenBlob {
    pub async fn open(blob: &Arc<Blob>) -> io::Result<Self> {
        if blob.damaged.load(Relaxed) {
            return Err(io::Error::other("it was found damaged before"));
        }
        let file = match &blob.medium {
            Medium::Memory(..) => None,
            Medium::File(disk) => Some(match disk.files().opened(blob.id) {
                Some(file) => file,
                None => {
                    let disk = disk.clone();
                    let unit = blob.id;
                    off_worker(move || disk.files().open(unit, UnitKind::Blob)).await?
                }
            }),
        };
        Ok(Self {
            blob: blob.clone(),
            file,
        })
    }

    pub fn blob(&self) -> &Arc<Blob> {
        &self.blob
    }

    /// The start of `range`, which must begin in a block that is held.
    pub async fn read(&self, range: Range<u64>, mode: ReadMode) -> io::Result<Bytes> {
        let most = match mode {
            ReadMode::Copy => COPIED,
            ReadMode::Sendfile => VIEWED,
        };
        let end = range.end.min(range.start + most);
        let end = self
            .blob
            .first_gap(range.start..end)
            .map_or(end, |gap| gap.start);
        self.prepare(range.start..end, mode).await?;
        self.read_written(range.start..end, mode).await
    }

    /// The start of `range`, which this process wrote a moment ago: its blocks need not be
    /// complete.
    pub async fn read_written(&self, range: Range<u64>, mode: ReadMode) -> io::Result<Bytes> {
        let Some(file) = &self.file else {
            return self
                .piece(range)
                .ok_or_else(|| io::Error::other("block not held"));
        };
        let up_to = |most: u64| range.start..range.end.min(range.start + most);
        match self
            .blob
            .len()
            .filter(|_| mode == ReadMode::Sendfile)
            .and_then(|length| file.view(length, up_to(VIEWED)))
        {
            Some(bytes) => Ok(bytes),
            None => file.read_async(up_to(COPIED)).await,
        }
    }

    fn piece(&self, range: Range<u64>) -> Option<Bytes> {
        let Medium::Memory(.., pieces) = &self.blob.medium else {
            return None;
        };
        let pieces = pieces.lock();
        let mut earlier = pieces.range(..=range.start).rev();
        let (start, piece) =
            earlier.find(|(start, piece)| **start + piece.len() as u64 > range.start)?;
        Some(
            piece.slice(
                (range.start - start) as usize..piece.len().min((range.end - start) as usize),
            ),
        )
    }

    /// Checks the held blocks of `range` that have not been checked since start-up.
    pub async fn verify(&self, range: Range<u64>) -> io::Result<()> {
        self.prepare(range, ReadMode::Copy).await
    }

    /// For `sendfile`, also brings the blocks into the page cache, so that it will not wait for
    /// the disk.
    async fn prepare(&self, range: Range<u64>, mode: ReadMode) -> io::Result<()> {
        let page_in = mode == ReadMode::Sendfile;
        let Some(file) = self.file.as_ref().filter(|_| !range.is_empty()) else {
            return Ok(());
        };
        let now = uptime();
        let due: Vec<_> = (self
            .blob
            .blocks
            .lock()
            .range(range.start / BLOCK..range.end.div_ceil(BLOCK)))
        .filter(|(_, block)| {
            block
                .checked
                .is_none_or(|then| page_in && now > then + STAYS_CACHED)
        })
        .map(|(&number, &block)| (number, block))
        .collect();
        if due.is_empty() {
            return Ok(());
        }
        let blob = self.blob.clone();
        let file = file.clone();
        off_worker(move || {
            for (number, block) in due {
                match block.checked {
                    None => verify_block(&file, blob.span(number), block.checksum)
                        .inspect_err(|_| blob.damaged.store(true, Relaxed))?,
                    Some(_) => file.page_in(blob.span(number))?,
                }
                blob.blocks
                    .lock()
                    .entry(number)
                    .and_modify(|block| block.checked = Some(uptime()));
            }
            Ok(())
        })
        .await
    }
}

pub(super) fn verify_block(file: &DataFile, span: Range<u64>, checksum: u32) -> io::Result<()> {
    let verify = || {
        let mut sum = codec::running_checksum();
        for start in span.clone().step_by(COPIED as usize) {
            sum.update(&file.read(start..span.end.min(start + COPIED))?);
        }
        if sum.finalize() as u32 != checksum {
            return Err(io::Error::other(format!(
                "wrong checksum at byte {}",
                span.start
            )));
        }
        Ok(())
    };
    verify().inspect_err(|_| METRICS.disk_checksum_failures.increment(1))
}
