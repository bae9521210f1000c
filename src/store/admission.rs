//! Tracks the demand for entries, and decides which large objects are admitted to the store.
//!
//! Small objects are always stored. A large one could displace much of the cache, so it is admitted
//! according to its `AdmissionPriority`. On a first miss it may use only space that is free or
//! cold. If it was also missed recently, or the operator asks for it, it may displace any cached
//! copy that is not in use. Space is booked before the bytes arrive, so that two transfers do not
//! count on the same space.
//!
//! Hits raise an entry's heat, which eviction reads. A hit changes only memory, never the disk. For
//! a large object, only bytes that are read again count as a hit, so that one client reading it
//! range by range does not make it look popular. The size limits are in `disk/policy.rs`.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::disk::MissKey;
use super::{AdmissionPriority, BLOCK, Blob, Entry, EntryId, MAX_SMALL_OBJECT, Store};
use crate::http_util::Millis;

impl Store {
    /// Returns how strong a claim to disk space a fetch of the large object `id` from the offset
    /// `start` has. A fetch that also missed recently (`RepeatedMiss`) may displace more cached
    /// data than a `FirstMiss`.
    pub fn admission_priority(&self, id: &EntryId, start: u64) -> AdmissionPriority {
        let missed = MissKey::Large {
            id: id.hash(),
            start,
        };
        match &self.disk {
            Some(disk) if disk.history.lock().has(missed) => AdmissionPriority::RepeatedMiss,
            _ => AdmissionPriority::FirstMiss,
        }
    }

    /// Records in the miss history that `bytes` of the large object `id` are being fetched from the
    /// offset `start`. Call this whether or not they will be stored.
    pub fn note_miss(&self, id: &EntryId, start: u64, bytes: u64) {
        if let Some(disk) = &self.disk {
            disk.history.lock().note(
                MissKey::Large {
                    id: id.hash(),
                    start,
                },
                bytes,
            );
        }
    }

    /// Returns the size of the largest object that may be stored at the priority `claim`. Only
    /// compare the result with the object's `length`: when that is small, the result is a cheap
    /// lower bound.
    pub fn max_object_size(&self, claim: AdmissionPriority, length: u64) -> u64 {
        if length <= MAX_SMALL_OBJECT {
            return MAX_SMALL_OBJECT;
        }
        let max_blob_size = match &self.disk {
            Some(disk) => disk.max_copy_size(claim, length, None),
            None => (self.tiers.memory_blobs.limit() / 2).min(1 << 31),
        };
        max_blob_size.max(MAX_SMALL_OBJECT)
    }

    /// Returns how many bytes may be prefetched across all readers. With more, prefetched data
    /// could be evicted before a client reads it.
    pub fn read_ahead_budget(&self) -> u64 {
        self.max_object_size(AdmissionPriority::Required, u64::MAX) / 32
    }

    /// Decides whether a partly cached object may grow by `bytes`, and reserves the disk space if
    /// so.
    ///
    /// The admission policy limits how much a first miss may store. Bytes of the blob that no
    /// client has read twice count towards that limit, so one pass over a huge file cannot flush
    /// the cache range by range.
    pub fn admit_more(
        &self,
        id: &EntryId,
        blob: &Blob,
        bytes: u64,
        claim: AdmissionPriority,
    ) -> bool {
        if bytes < BLOCK && blob.is_fragmented() {
            return false;
        }
        let Some(disk) = &self.disk else {
            return bytes <= self.max_object_size(claim, bytes);
        };
        let proven = blob.proven_bytes.load(Relaxed);
        let mut wanted = bytes;
        if claim == AdmissionPriority::FirstMiss {
            wanted += blob.stored_bytes().saturating_sub(proven);
        }
        if wanted > disk.max_copy_size(claim, wanted, Some(blob.id)) {
            return false;
        }
        // Earlier hits on a small part say nothing about the much larger blob that it now becomes.
        if claim == AdmissionPriority::FirstMiss && proven > 0 && wanted > proven {
            blob.reuse.lock().forget_hits();
            let mut shard = self.tiers.slots.lock(id.hash());
            shard
                .slots
                .entry(id.hash())
                .and_modify(|slot| *slot = slot.with_heat(0));
            drop(shard);
            disk.forget_hit(blob.id);
        }
        self.book_space(blob, bytes, claim);
        true
    }

    /// Books space for `bytes` that are about to be written to `blob`, so that admission does not
    /// promise the same space to another object.
    pub(super) fn book_space(&self, blob: &Blob, bytes: u64, claim: AdmissionPriority) {
        if claim == AdmissionPriority::RepeatedMiss {
            blob.proven_bytes
                .store(blob.stored_bytes() + bytes, Relaxed);
        }
        if let Some(disk) = &self.disk {
            disk.expect(blob.id, bytes, claim.class());
        }
    }

    /// Records a hit on a small entry, which protects it from disk eviction. Repeated hits count
    /// once, until the next second or the next eviction. A body that is hit in consecutive seconds
    /// may be moved to a memfd (a file in memory), so that `sendfile` can send it.
    pub fn touch(&self, entry: &Entry, now: Millis) {
        if entry.blob().is_some() {
            return;
        }
        let second = (now / 1000) as u32;
        let moment = second.wrapping_add(self.tiers.eviction_turns.load(Relaxed));
        if entry.heated.load(Relaxed) == moment {
            return;
        }
        entry.heated.store(moment, Relaxed);
        self.add_heat(&entry.id);
        if entry.touched.swap(second, Relaxed) == second - 1 {
            self.move_to_memfd(entry);
        }
    }

    /// Records that a client requests `ranges` of a large entry. This counts as a hit for eviction
    /// once half of the stored bytes have been read again.
    pub fn note_read(&self, id: &EntryId, blob: &Blob, ranges: &[Range<u64>]) {
        let cached = blob.stored_bytes();
        let mut reuse = blob.reuse.lock();
        let mut is_hit = false;
        for range in ranges {
            is_hit |= reuse.note(range.clone(), cached);
        }
        drop(reuse);
        if is_hit {
            // Count at least one block, since the first may still be arriving.
            blob.proven_bytes.fetch_max(cached.max(BLOCK), Relaxed);
            self.add_heat(id);
        }
    }

    fn add_heat(&self, id: &EntryId) {
        let Some(disk) = &self.disk else { return };
        let mut shard = self.tiers.slots.lock(id.hash());
        let Some(slot) = shard.slots.get_mut(&id.hash()) else {
            return;
        };
        let before = std::mem::replace(slot, slot.with_heat(slot.heat() + 1));
        drop(shard);
        if before.heat() == 0 {
            disk.note_hit(before.location());
        }
    }
}
