//! Reads blobs without blocking a worker thread, verifying each block's checksum before its first
//! use.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::blob::{BLOCK, Blob, BlobDisk, BlobStorage};
use super::blocking::run_blocking;
use super::codec;
use super::data_file::DataFile;
use super::errors::{IoErrorClass, damage};
use super::files::UnitKind;
use crate::budgets::BUDGET_TIMEOUT;
use crate::telemetry::METRICS;

/// The maximum number of bytes that one blob read copies into memory.
pub const MAX_COPIED_READ: u64 = 256 << 10;
/// The maximum number of bytes that one blob read returns as a view of the mapped file.
const MAX_MAPPED_READ: u64 = 8 * BLOCK;
/// How long to wait before trying again to open a file when no descriptor is free. Polling is
/// needed because nothing signals that a file has become idle.
const RETRY: Duration = Duration::from_millis(50);

/// Whether a blob read must copy the bytes, or may return a view of the file for `sendfile`.
#[derive(Clone, Copy, PartialEq)]
pub enum ReadMode {
    Copy,
    /// The read may return a view of the mapped file. Use this only for a plaintext HTTP/1 socket.
    Sendfile,
}

/// A blob with its file open, which stays readable even after its entry is replaced or purged.
#[derive(Clone)]
pub struct OpenBlob {
    pub(super) blob: Arc<Blob>,
    pub(super) file: Option<Arc<DataFile>>,
}

impl OpenBlob {
    pub async fn open(blob: &Arc<Blob>) -> io::Result<Self> {
        if blob.damaged.load(Relaxed) {
            return Err(damage("an earlier read found its file damaged"));
        }
        let file = match &blob.medium {
            BlobStorage::Memory(..) => None,
            BlobStorage::File(disk) => Some(match disk.files().opened(blob.id) {
                Some(file) => file,
                None => open_file(disk, blob.id).await?,
            }),
        };
        if let Some(file) = &file {
            blob.check_file(file)?;
        }
        Ok(Self {
            blob: blob.clone(),
            file,
        })
    }

    /// Returns `range` as a view of the blob's mapped file, without waiting. Returns `None` unless
    /// the blob is complete, its file is open, and the blocks in `range` are already verified.
    pub fn view_now(blob: &Blob, range: Range<u64>) -> Option<Bytes> {
        let BlobStorage::File(disk) = &blob.medium else {
            return None;
        };
        if blob.damaged.load(Relaxed) || !blob.is_complete() {
            return None;
        }
        let numbers = range.start / BLOCK..range.end.div_ceil(BLOCK);
        let is_verified = blob
            .blocks
            .lock()
            .range(numbers)
            .all(|(_, block)| block.verified);
        disk.files()
            .opened(blob.id)
            .filter(|file| is_verified && blob.check_file(file).is_ok())?
            .view(blob.len()?, range)
    }

    pub fn blob(&self) -> &Arc<Blob> {
        &self.blob
    }

    /// Verifies and reads the first bytes of `range`, possibly fewer than requested. The first byte
    /// of `range` must be stored.
    pub async fn read(&self, range: Range<u64>, mode: ReadMode) -> io::Result<Bytes> {
        let most = match mode {
            ReadMode::Copy => MAX_COPIED_READ,
            ReadMode::Sendfile => MAX_MAPPED_READ,
        };
        let end = (range.start + most).min(self.blob.stored_until(range.start));
        let range = range.start..range.end.min(end);
        if range.is_empty() {
            return Err(not_cached());
        }
        self.verify(range.clone()).await?;
        let Some(file) = &self.file else {
            return self.piece(range).ok_or_else(not_cached);
        };
        let up_to = |most: u64| range.start..range.end.min(range.start + most);
        let bytes = match self
            .blob
            .len()
            .filter(|_| mode == ReadMode::Sendfile)
            .and_then(|length| file.view(length, up_to(MAX_MAPPED_READ)))
        {
            Some(bytes) => bytes,
            None => file.read_async(up_to(MAX_COPIED_READ)).await?,
        };
        self.blob.check_file(file)?;
        Ok(bytes)
    }

    /// Passes all the bytes of `range` to `visit`, in order, without verifying their checksums.
    /// Does blocking I/O.
    pub fn scan(&self, mut range: Range<u64>, mut visit: impl FnMut(&[u8])) -> io::Result<()> {
        while !range.is_empty() {
            let next = range.start..range.end.min(range.start + MAX_COPIED_READ);
            let bytes = match &self.file {
                Some(file) => file.read(next)?,
                None => self.piece(next).ok_or_else(not_cached)?,
            };
            visit(&bytes);
            range.start += bytes.len() as u64;
        }
        self.file
            .as_ref()
            .map_or(Ok(()), |file| self.blob.check_file(file))
    }

    fn piece(&self, range: Range<u64>) -> Option<Bytes> {
        let BlobStorage::Memory(.., pieces) = &self.blob.medium else {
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

    /// Verifies the checksums of the stored blocks in `range` that have not been verified yet.
    pub async fn verify(&self, range: Range<u64>) -> io::Result<()> {
        let Some(file) = self.file.as_ref().filter(|_| !range.is_empty()) else {
            return Ok(());
        };
        let numbers = range.start / BLOCK..range.end.div_ceil(BLOCK);
        let due: Vec<_> = (self.blob.blocks.lock().range(numbers))
            .filter(|(_, block)| !block.verified)
            .map(|(&number, block)| (number, block.checksum))
            .collect();
        if due.is_empty() {
            return Ok(());
        }
        let blob = self.blob.clone();
        let file = file.clone();
        run_blocking(move || {
            for (number, checksum) in due {
                if let Err(error) = verify_block(&file, blob.span(number), checksum) {
                    blob.damaged
                        .fetch_or(IoErrorClass::of(&error) == IoErrorClass::Damage, Relaxed);
                    return Err(error);
                }
                blob.blocks
                    .lock()
                    .entry(number)
                    .and_modify(|block| block.verified = true);
            }
            Ok(())
        })
        .await
    }
}

fn not_cached() -> io::Error {
    io::Error::other("the requested bytes are not cached")
}

async fn open_file(disk: &Arc<dyn BlobDisk>, unit: u64) -> io::Result<Arc<DataFile>> {
    let deadline = Instant::now() + BUDGET_TIMEOUT;
    loop {
        let disk = disk.clone();
        match run_blocking(move || disk.files().open(unit, UnitKind::Blob)).await {
            Err(error)
                if IoErrorClass::of(&error) == IoErrorClass::Exhausted
                    && Instant::now() < deadline =>
            {
                tokio::time::sleep(RETRY).await;
            }
            result => return result,
        }
    }
}

pub(super) fn verify_block(file: &DataFile, span: Range<u64>, checksum: u32) -> io::Result<()> {
    let verify = || {
        let mut sum = codec::running_checksum();
        for start in span.clone().step_by(MAX_COPIED_READ as usize) {
            sum.update(&file.read(start..span.end.min(start + MAX_COPIED_READ))?);
        }
        if sum.finalize() as u32 != checksum {
            return Err(damage(format!("wrong checksum at byte {}", span.start)));
        }
        Ok(())
    };
    let result = verify();
    if result
        .as_ref()
        .is_err_and(|error| IoErrorClass::of(error) == IoErrorClass::Damage)
    {
        METRICS.disk_checksum_failures.increment(1);
    }
    result
}
