//! Read-only file mappings that stand in for file ranges, so that a body can pass through hyper as
//! `Bytes` and still leave by `sendfile`. All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::{Arc, LazyLock, PoisonError};
use std::time::Instant;

use crossbeam_utils::sync::ShardedLock;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// Every live mapping, by its address. Each reading thread has a lock of its own.
static MAPPED: LazyLock<ShardedLock<BTreeMap<usize, Mapped>>> = LazyLock::new(ShardedLock::default);

struct Mapped {
    length: usize,
    file: Arc<File>,
    backing: Backing,
    since: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Backing {
    Memory,
    Disk,
}

/// Where the bytes of a view are.
pub struct Located {
    pub file: Arc<File>,
    pub offset: u64,
    pub backing: Backing,
    /// The addresses of the whole file.
    pub mapping: Range<usize>,
    /// Before this, they may have been another file's.
    pub mapped_at: Instant,
}

pub struct Mapping {
    address: usize,
    length: usize,
}

impl Mapping {
    pub fn new(file: &Arc<File>, length: usize, backing: Backing) -> io::Result<Self> {
        // SAFETY: the kernel chooses the address, so no existing memory is replaced.
        let start = unsafe {
            mmap(
                std::ptr::null_mut(),
                length,
                ProtFlags::READ,
                MapFlags::SHARED,
                file,
                0,
            )
        }?;
        let address = start.expose_provenance();
        MAPPED
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(
                address,
                Mapped {
                    length,
                    file: file.clone(),
                    backing,
                    since: Instant::now(),
                },
            );
        Ok(Self { address, length })
    }

    /// A part of the file that is completely written. It is for handing to the kernel: reading it
    /// here would be right, but could block on the disk, or raise SIGBUS if the disk fails.
    pub fn slice(&self, range: Range<usize>) -> &[u8] {
        assert!(range.start <= range.end && range.end <= self.length);
        let start = std::ptr::with_exposed_provenance(self.address + range.start);
        // SAFETY: the range lies inside the mapping, which lives as long as `self`. The file is
        // anonymous or in the locked data directory, and the store neither changes a written byte
        // nor truncates.
        unsafe { std::slice::from_raw_parts(start, range.len()) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        MAPPED
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .remove(&self.address);
        // SAFETY: this is the region that `new` mapped, and every slice of it borrowed `self`.
        let _ = unsafe {
            munmap(
                std::ptr::with_exposed_provenance_mut(self.address),
                self.length,
            )
        };
    }
}

/// `None` unless `slice` is part of a mapping.
pub fn locate(slice: &[u8]) -> Option<Located> {
    let at = slice.as_ptr().addr();
    let all = MAPPED.read().unwrap_or_else(PoisonError::into_inner);
    let (address, mapped) = all.range(..=at).next_back()?;
    (!slice.is_empty() && at + slice.len() <= address + mapped.length).then(|| Located {
        file: mapped.file.clone(),
        offset: (at - address) as u64,
        backing: mapped.backing,
        mapping: *address..address + mapped.length,
        mapped_at: mapped.since,
    })
}

/// How many of the first of these mapped bytes are in the page cache, looking at a few MiB at most.
pub fn cached_prefix(addresses: Range<usize>) -> usize {
    let mut pages = [0u8; 1024];
    let page_size = rustix::param::page_size();
    let lead = addresses.start % page_size;
    let length = (lead + addresses.len()).min(pages.len() * page_size);
    let start = std::ptr::without_provenance_mut(addresses.start - lead);
    // SAFETY: the kernel reads none of the range, and writes one byte for each of its pages, of
    // which there are no more than `pages` has room for.
    if unsafe { libc::mincore(start, length, pages.as_mut_ptr()) } != 0 {
        return addresses.len();
    }
    let cached = pages.iter().take_while(|&state| state & 1 == 1).count();
    (cached * page_size).min(length).saturating_sub(lead)
}
