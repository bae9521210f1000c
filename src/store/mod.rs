//! The store: cached copies and uploads in a memory tier and a disk tier, each with a size limit.
//!
//! A small entry is one buffer in memory, and one record in a shared segment file on disk. A large
//! entry is a blob: a separate file of 1 MiB blocks, of which some may be missing. A segment or
//! blob file is called a unit. Each entry on disk has a row in the index, and a slot in memory that
//! gives its location.
//!
//! Cached copies are written to disk in the background, and may be evicted or lost in a crash.
//! Uploads and notes (small key-value records of other modules) are changed through `Store::apply`,
//! which returns only when they are durable. They are never evicted.

mod admission;
mod blob;
mod blob_writer;
mod blocking;
pub mod codec;
mod data_file;
mod disk;
mod edit;
mod entry;
mod errors;
mod files;
mod id;
mod lookup;
mod memfd;
mod memory;
mod memory_only;
mod meta;
mod notes;
mod open_blob;
mod originals;
mod paths;
mod priority;
mod registry_record;
mod reuse;
mod sequential_reads;
mod settings;
mod slots;
mod tiers;
mod upload;
mod walk;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use blob::{BLOCK, Blob};
pub use blob_writer::BlobWriter;
pub use blocking::{run_blocking, spawn_read};
pub use disk::{FORMAT, holds_originals};
pub use edit::{Edit, NoteEdit};
pub use entry::{Content, Entry, MAX_SMALL_OBJECT};
pub use errors::{IoErrorClass, damage, is_out_of_space};
pub use id::{EntryId, IdParts, IdRange, PurgeMode};
pub use lookup::{CachedEntry, Unreadable};
pub use memfd::MIN_SENDFILE_SIZE;
pub use meta::{EntryKind, Meta, Provenance, RuleFingerprints, StoredBy, UploadMeta};
pub use open_blob::{MAX_COPIED_READ, OpenBlob, ReadMode};
pub use originals::Originals;
pub use paths::sync_folder;
pub use priority::AdmissionPriority;
pub use registry_record::{FetchAccess, IndexFacts, Obtained, RegistryRecord};
pub use settings::StoreSettings;
pub use walk::ListedEntry;

use self::blob::BlobStorage;
use self::blocking::write_with_timeout;
use self::disk::{Disk, Payload, WriterJob};
use self::errors::OpenError;
use self::slots::Shard;
use self::tiers::Tiers;
use crate::budgets::{Budget, Charge, MemoryShares};
use crate::telemetry::METRICS;

/// The two-tier (memory and disk) storage for cached copies, clients' uploads, and notes (small
/// key-value records of other modules).
pub struct Store {
    tiers: Arc<Tiers>,
    disk: Option<Arc<Disk>>,
    /// The memory budget for bodies that are being received.
    in_flight: Arc<Budget>,
    /// The memory budget for body chunks that are waiting to be sent to clients.
    pub outgoing: Arc<Budget>,
    next_memory_blob: AtomicU64,
    /// The notes (small key-value records) of a node without a disk. They are lost when the process
    /// exits.
    memory_notes: parking_lot::Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
}

/// The store's current use of memory and disk, in bytes and in objects.
pub struct StoreUsage {
    pub memory_bytes: u64,
    pub memory_objects: u64,
    pub in_flight_bytes: u64,
    pub disk_bytes: u64,
    pub disk_objects: u64,
}

impl Store {
    /// Opens the store, including the disk tier unless `disk_size` is zero. The error is a one-line
    /// message for the operator.
    pub fn open(settings: &StoreSettings) -> Result<Self, OpenError> {
        let shares = MemoryShares::of(settings.memory_size);
        let tiers = Arc::new(Tiers::new(shares.entries, settings.memory_size / 8 * 7));
        let disk = (settings.disk_size > 0)
            .then(|| disk::open(settings, tiers.clone(), shares.queued))
            .transpose()?;
        Ok(Self {
            tiers,
            disk,
            in_flight: Budget::new(shares.arriving),
            outgoing: Budget::new(shares.outgoing),
            next_memory_blob: AtomicU64::new(1),
            memory_notes: Default::default(),
        })
    }

    /// Registers a callback that fills in missing metadata whenever an entry from an older release
    /// is read from disk. Call this before the first lookup. Only the first call has an effect.
    pub fn upgrade_entries_with(
        &self,
        upgrade: impl Fn(&EntryId, &mut Meta) + Send + Sync + 'static,
    ) {
        if let Some(disk) = &self.disk {
            let _ = disk.upgrade.set(Box::new(upgrade));
        }
    }

    /// Stores a cached copy, replacing any entry with the same id except an upload. The copy is
    /// visible immediately, and is written to disk in the background.
    pub fn put(&self, entry: Arc<Entry>) {
        self.replace(entry, self.route(Payload::New));
    }

    /// Stores a revalidated copy, whose metadata is new and whose body is unchanged. This works
    /// like [`Store::put`], but can avoid writing the body again.
    pub fn renew(&self, entry: Arc<Entry>) {
        self.replace(entry, self.route(Payload::Unchanged));
    }

    fn route(&self, body: Payload) -> Option<Payload> {
        self.disk
            .as_ref()
            .is_some_and(|disk| disk.has_queue_space())
            .then_some(body)
    }

    /// Stores a cached copy in memory only, for responses that expire too soon to be worth a disk
    /// write.
    pub fn put_in_memory(&self, entry: Arc<Entry>) {
        self.replace(entry, None);
    }

    /// Stores a cached copy, unless a client's upload has the same id. `body` tells the disk writer
    /// whether the body is new. If it is `None`, the copy stays in memory only, except when its
    /// blob is already on disk.
    fn replace(&self, entry: Arc<Entry>, body: Option<Payload>) {
        // A blob's file is useless without an index row.
        let to_disk = body.is_some() || entry.blob().is_some_and(|blob| blob.is_on_disk());
        let mut shard = self.tiers.slots.lock(entry.id.hash());
        if shard
            .slots
            .get(&entry.id.hash())
            .is_some_and(|slot| slot.is_upload())
        {
            return;
        }
        if !to_disk {
            self.tiers.memory.keep_in_memory_only(&entry);
        }
        // Once memory is full, a small object enters it only after a disk hit, because most are
        // never requested again.
        if to_disk && entry.blob().is_none() && self.tiers.memory.is_full_without(entry.id.hash()) {
            self.tiers.memory.remove(entry.id.hash());
        } else {
            self.tiers.memory.insert(entry.clone());
        }
        if let Some(disk) = &self.disk {
            let stored = to_disk.then(|| entry.clone());
            disk.queue(&mut shard, &entry.id, stored, body.unwrap_or(Payload::New));
        }
    }

    /// Removes the cached copy `id`. Returns true if a removal was also queued for the disk.
    pub fn remove(&self, id: &EntryId) -> bool {
        let mut shard = self.tiers.slots.lock(id.hash());
        self.tiers.memory.remove(id.hash());
        self.queue_removal(&mut shard, id)
    }

    /// Removes the cached copy `id` if its body is still `blob`. Used when the blob turns out to be
    /// damaged or out of date.
    pub fn remove_blob(&self, id: &EntryId, blob: &Blob) {
        // A blob that was just evicted or purged does not count as a dropped copy.
        let was_sound = !blob.discarded.swap(true, Relaxed);
        let mut shard = self.tiers.slots.lock(id.hash());
        let holds_it = |entry: &Arc<Entry>| entry.blob().is_some_and(|cached| cached.id == blob.id);
        let current = match (shard.pending.get(&id.hash()), shard.slots.get(&id.hash())) {
            (Some(pending), _) => pending.entry.as_ref().is_some_and(holds_it),
            (None, Some(slot)) => slot.location().unit == blob.id,
            (None, None) => self.tiers.memory.get(id).as_ref().is_none_or(holds_it),
        };
        if current {
            METRICS.dropped_copies.increment(was_sound.into());
            self.tiers.memory.remove(id.hash());
            self.queue_removal(&mut shard, id);
        }
    }

    fn queue_removal(&self, shard: &mut Shard, id: &EntryId) -> bool {
        self.disk
            .as_ref()
            .is_some_and(|disk| disk.queue_removal(shard, id))
    }

    /// Records the new blocks of `blob` in the index, and its new size in the memory tier. Does
    /// nothing if `blob` is no longer the body of `id`.
    pub fn checkpoint(&self, id: &EntryId, blob: &Arc<Blob>) {
        if let Some(disk) = &self.disk
            && blob.take_checkpoint()
        {
            disk.send(WriterJob::Checkpoint(id.clone(), blob.clone()));
        }
        let _order = self.tiers.slots.lock(id.hash());
        let current = self
            .tiers
            .memory
            .get(id)
            .filter(|entry| entry.blob().is_some_and(|b| b.id == blob.id));
        // Reinserting the entry makes moka recompute its size.
        if let Some(entry) = current {
            self.tiers.memory.insert(entry);
        }
    }

    /// Durably purges the cached copies in `scope`, and returns their number. Uploads are not
    /// affected.
    pub async fn purge(&self, scope: IdRange, mode: PurgeMode) -> io::Result<u64> {
        let on_disk = match &self.disk {
            Some(disk) => {
                disk.send_and_wait(|done| WriterJob::Purge(scope.clone(), mode, done))
                    .await
            }
            None => Ok(0),
        };
        let tiers = self.tiers.clone();
        Ok(run_blocking(move || Ok(tiers.purge_memory_only(&scope, mode))).await? + on_disk?)
    }

    /// Waits until all earlier changes are committed to the index on stable storage.
    pub async fn flush(&self) -> io::Result<()> {
        match &self.disk {
            Some(disk) => disk.send_and_wait(WriterJob::Flush).await.map(drop),
            None => Ok(()),
        }
    }

    /// Applies backpressure: waits for a short, bounded time if the disk writer's queue is too
    /// long.
    pub async fn wait_for_writer(&self) {
        if let Some(disk) = &self.disk {
            disk.wait_for_writer().await;
        }
    }

    /// Reserves `bytes` of optional buffer memory to speed up receiving a large body. Returns
    /// `None` if that would use the last quarter of the `in_flight` budget, which is set aside for
    /// small bodies.
    pub fn charge(&self, bytes: u64) -> Option<Charge> {
        self.in_flight
            .charge_leaving(bytes, self.in_flight.limit() / 4)
    }

    /// Reserves `bytes` of buffer memory like [`Store::charge`], but only while at least half of
    /// the `in_flight` budget stays free.
    pub fn charge_if_plentiful(&self, bytes: u64) -> Option<Charge> {
        self.in_flight
            .charge_leaving(bytes, self.in_flight.limit() / 2)
    }

    /// Reserves memory to buffer a body that may be small. A known `length` is always granted, even
    /// over budget: an unbuffered body is stored in a separate file, which wastes space if it is
    /// small. An unknown length gets `None` if the budget is exhausted.
    pub fn charge_small(&self, length: Option<u64>) -> Option<Charge> {
        match length {
            Some(length) => Some(self.in_flight.overdraw(length)),
            None => self.in_flight.charge(MAX_SMALL_OBJECT),
        }
    }

    /// Creates an empty blob for an object of `length` bytes, and books space for the `coming`
    /// bytes that are about to be written. The blob is deleted when dropped, unless an entry that
    /// uses it is stored.
    pub async fn create_blob(
        &self,
        length: Option<u64>,
        coming: u64,
        claim: AdmissionPriority,
    ) -> io::Result<OpenBlob> {
        match self.disk.clone() {
            Some(disk) => {
                let open =
                    write_with_timeout(move || disk.create_blob(length, claim.class())).await?;
                self.book_space(open.blob(), coming, claim);
                Ok(open)
            }
            None => {
                self.tiers.memory.settle();
                let medium = BlobStorage::Memory(self.tiers.clone(), Default::default());
                let blob = Blob::new(
                    self.next_memory_blob.fetch_add(1, Relaxed),
                    length,
                    medium,
                    &[],
                );
                Ok(OpenBlob { blob, file: None })
            }
        }
    }

    pub fn usage(&self) -> StoreUsage {
        let (memory_bytes, memory_objects) = self.tiers.memory.usage();
        StoreUsage {
            memory_bytes,
            memory_objects,
            in_flight_bytes: self.in_flight.used(),
            disk_bytes: self.disk.as_ref().map_or(0, |disk| disk.used()),
            disk_objects: self.tiers.slots.len(),
        }
    }

    /// Commits all pending changes and closes the index.
    pub async fn close(&self) -> io::Result<()> {
        match &self.disk {
            Some(disk) => disk.send_and_wait(WriterJob::Close).await.map(drop),
            None => Ok(()),
        }
    }
}
