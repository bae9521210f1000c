//! Writes a contiguous range of a blob sequentially, and computes the checksum of each block.

use std::io;
use std::ops::Range;

use bytes::Bytes;

use super::blob::{BLOCK, BlobStorage, Block};
use super::blocking::{write_with_timeout, write_without_timeout};
use super::{EntryKind, OpenBlob, codec};
use crate::budgets::Charge;

/// The unit in which a file system allocates space, in bytes.
const PAGE: u64 = 4096;

/// Writes bytes sequentially into a blob from a starting offset. It skips bytes that are already
/// stored, because a client may be reading them.
pub struct BlobWriter {
    open: OpenBlob,
    position: u64,
    /// The running checksum of the current block. `None` unless this writer has written all of the
    /// block's bytes so far. The block is then read back once it is complete.
    checksum: Option<crc_fast::Digest>,
    /// The memory charges for the bytes that this writer has added to an in-memory blob.
    arriving: Vec<Charge>,
}

impl BlobWriter {
    pub fn new(open: OpenBlob, position: u64) -> Box<Self> {
        Box::new(Self {
            open,
            position,
            checksum: None,
            arriving: Vec::new(),
        })
    }

    pub fn open(&self) -> &OpenBlob {
        &self.open
    }

    /// Returns the blob offset of the next write. Everything that this writer has written before
    /// that offset is readable.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Writes `chunks` at the current position, and returns the writer. Unless `kind` is an upload,
    /// this times out if the disk hangs.
    pub async fn write(
        mut self: Box<Self>,
        chunks: Vec<Bytes>,
        kind: EntryKind,
    ) -> io::Result<Box<Self>> {
        let on_disk = self.open.file.is_some();
        let write = move || self.write_blocks(chunks).map(|()| self);
        match kind {
            _ if !on_disk => write(),
            EntryKind::Uploaded => write_without_timeout(write).await,
            EntryKind::Mirrored | EntryKind::Variants => write_with_timeout(write).await,
        }
    }

    /// Completes a blob that has all of its bytes. If its length was unknown, it ends at this
    /// writer's position. The whole body counts as read once, so that reading it again counts as a
    /// hit.
    pub fn finish(&mut self) {
        let length = *self.open.blob.length.get_or_init(|| self.position);
        self.open.blob.reuse.lock().add(0..length);
        if let Some(sum) = self.checksum.take().filter(|_| self.position == length) {
            self.record_block((length - 1) / BLOCK, sum);
        }
    }

    fn write_blocks(&mut self, chunks: Vec<Bytes>) -> io::Result<()> {
        let mut batch = Vec::new();
        let mut end = self.position;
        for mut chunk in chunks {
            while !chunk.is_empty() {
                let part = chunk.split_to(chunk.len().min((BLOCK - end % BLOCK) as usize));
                end += part.len() as u64;
                batch.push(part);
                if end.is_multiple_of(BLOCK) {
                    self.write_within_block(&std::mem::take(&mut batch))?;
                }
            }
        }
        if batch.is_empty() {
            Ok(())
        } else {
            self.write_within_block(&batch)
        }
    }

    fn write_within_block(&mut self, parts: &[Bytes]) -> io::Result<()> {
        let blob = self.open.blob.clone();
        let _one_writer = blob.writing.lock();
        let size: u64 = parts.iter().map(|part| part.len() as u64).sum();
        let range = self.position..self.position + size;
        let gaps = blob.gaps(range.clone());
        if gaps.first() != Some(&range) {
            self.checksum = None;
        } else if range.start.is_multiple_of(BLOCK) {
            self.checksum = Some(codec::running_checksum());
        }
        for gap in &gaps {
            let slices = slices_of(parts, gap.start - range.start..gap.end - range.start);
            self.store(gap.clone(), &slices)?;
        }
        if let Some(sum) = &mut self.checksum {
            for part in parts {
                sum.update(part);
            }
        }
        // The block is recorded before its last bytes become readable, so that a blob without gaps
        // is always complete.
        let number = range.start / BLOCK;
        let block = blob.span(number);
        if !gaps.is_empty()
            && blob.stored_until(block.start) >= range.start
            && blob.stored_until(range.end) >= block.end
        {
            let sum = match self.checksum.take().filter(|_| range.end == block.end) {
                Some(sum) => sum,
                None => self.read_checksum(block)?,
            };
            self.record_block(number, sum);
        }
        self.position = range.end;
        blob.stored.lock().insert(range);
        Ok(())
    }

    fn store(&mut self, range: Range<u64>, slices: &[&[u8]]) -> io::Result<()> {
        let blob = &self.open.blob;
        let size = range.end - range.start;
        match (&blob.medium, &self.open.file) {
            (BlobStorage::File(disk), Some(file)) => {
                disk.reserve(blob, self.new_space(&range))?;
                blob.extend_file(file, range.end)
                    .and_then(|()| file.write(range.start, slices))
                    .inspect_err(|error| disk.note_failure(error))
            }
            (BlobStorage::Memory(memory, pieces), _) => {
                let arriving = memory
                    .charge_arriving(size)
                    .ok_or(io::ErrorKind::OutOfMemory)?;
                self.arriving.push(arriving);
                let charge = memory
                    .charge_stored(size + 100)
                    .ok_or(io::ErrorKind::OutOfMemory)?;
                let piece = charge.attach(slices.concat().into());
                pieces.lock().insert(range.start, piece);
                Ok(())
            }
            (BlobStorage::File(_), None) => Err(io::Error::other("the file is not open")),
        }
    }

    /// Returns the disk space that writing `range` adds to the file. A short range occupies whole
    /// pages, except for a page that it shares with stored bytes.
    fn new_space(&self, range: &Range<u64>) -> u64 {
        let is_stored = |offset| self.open.blob.stored_until(offset) > offset;
        let start = match range.start.checked_sub(1) {
            Some(before) if is_stored(before) => range.start.next_multiple_of(PAGE),
            _ => range.start / PAGE * PAGE,
        };
        let end = if is_stored(range.end) {
            range.end / PAGE * PAGE
        } else {
            range.end.next_multiple_of(PAGE)
        };
        end.saturating_sub(start)
    }

    fn read_checksum(&self, block: Range<u64>) -> io::Result<crc_fast::Digest> {
        let mut sum = codec::running_checksum();
        self.open.scan(block, |bytes| sum.update(bytes))?;
        Ok(sum)
    }

    fn record_block(&self, number: u64, sum: crc_fast::Digest) {
        let block = Block {
            checksum: sum.finalize() as u32,
            verified: true,
        };
        self.open.blob.blocks.lock().entry(number).or_insert(block);
    }
}

/// Returns the slices of `parts` that lie within `range`, counted from the start of the first part.
fn slices_of(parts: &[Bytes], range: Range<u64>) -> Vec<&[u8]> {
    let mut offset = 0;
    let mut slices = Vec::new();
    for part in parts {
        let within = |at: u64| (at.saturating_sub(offset) as usize).min(part.len());
        slices.extend(
            Some(&part[within(range.start)..within(range.end)]).filter(|it| !it.is_empty()),
        );
        offset += part.len() as u64;
    }
    slices
}
