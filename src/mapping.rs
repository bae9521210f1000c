//! Read-only file mappings that stand in for file ranges, so that a body can pass through hyper as
//! `Bytes` and still leave by `sendfile`. All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// Every live mapping's length and file, by its address.
static MAPPED: RwLock<BTreeMap<usize, (usize, Arc<File>)>> = RwLock::new(BTreeMap::new());

pub struct Mapping {
    address: usize,
    length: usize,
}

impl Mapping {
    pub fn new(file: &Arc<File>, length: usize) -> io::Result<Self> {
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
        MAPPED.write().insert(address, (length, file.clone()));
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
        MAPPED.write().remove(&self.address);
        // SAFETY: this is the region that `new` mapped, and every slice of it borrowed `self`.
        let _ = unsafe {
            munmap(
                std::ptr::with_exposed_provenance_mut(self.address),
                self.length,
            )
        };
    }
}

/// The file and offset behind `slice`, if it is part of a mapping.
pub fn locate(slice: &[u8]) -> Option<(Arc<File>, u64)> {
    let at = slice.as_ptr().addr();
    let mapped = MAPPED.read();
    let (address, (length, file)) = mapped.range(..=at).next_back()?;
    (!slice.is_empty() && at + slice.len() <= address + length)
        .then(|| (file.clone(), (at - address) as u64))
}
