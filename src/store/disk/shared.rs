//! The disk tier's state that is shared by the writer thread, the scrub thread and requests.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{Notify, oneshot};

use super::history::MissHistory;
use super::index::Index;
use super::job::{Change, Done, Payload, WriterJob};
use super::layout::Directory;
use super::ledger::{Ledger, MIN_FREE};
use super::policy::SpacePurpose;
use crate::store::blob::{Blob, BlobDisk, BlobStorage};
use crate::store::codec::{DiskLocation, EvictionClass, Row};
use crate::store::data_file::DataFile;
use crate::store::errors::is_out_of_space;
use crate::store::files::{Files, UnitKind};
use crate::store::priority::AdmissionPriority;
use crate::store::slots::{PendingChange, Shard};
use crate::store::tiers::Tiers;
use crate::store::{Entry, EntryId, OpenBlob, StoreSettings};
use crate::telemetry::{METRICS, Throttle};

/// How long a download waits for the disk writer's queue to shrink before it continues anyway.
const WRITER_TIMEOUT: Duration = Duration::from_secs(2);

type Upgrade = Box<dyn Fn(&EntryId, &mut crate::store::Meta) + Send + Sync>;

/// The shared handle to the disk tier. It gives access to the files and the index, and sends jobs
/// to the writer thread.
pub struct Disk {
    /// A callback that fills in missing metadata when an entry from an older release is read.
    pub upgrade: std::sync::OnceLock<Upgrade>,
    pub files: Files,
    pub index: Index,
    pub(super) tiers: Arc<Tiers>,
    pub history: Mutex<MissHistory>,
    pub(super) ledger: Mutex<Ledger>,
    /// Notified when disk space has been freed, or when eviction has failed to free any.
    pub(super) space_freed: Condvar,
    jobs: mpsc::Sender<WriterJob>,
    /// The memory, in bytes, used by entries that are queued for the writer.
    pub(super) queued: AtomicU64,
    pub(super) queue_limit: u64,
    pub(super) caught_up: Notify,
    /// True if a transfer timed out waiting for the writer, and the writer has made no progress
    /// since. Other transfers then do not wait.
    pub(super) stuck: AtomicBool,
    /// The live `Blob` values by file number, so that all users of a file share one instance.
    pub(super) blobs: Mutex<HashMap<u64, Weak<Blob>>>,
    next_unit: AtomicU64,
    /// True once the in-memory table of disk locations has been loaded from the index.
    pub(super) loaded: AtomicBool,
    pub(super) size: u64,
    failures: Throttle,
    pub(super) directory: Directory,
    /// True if a write has failed for lack of space since the file system was last measured.
    ran_out_of_space: AtomicBool,
    /// True while a backup is reading the files of uploads, which must not be deleted meanwhile.
    pub is_backing_up: AtomicBool,
}

impl Disk {
    /// Opens the index and creates the disk tier's shared state. `found` lists the segment and blob
    /// files that exist at start-up.
    pub(super) fn new(
        settings: &StoreSettings,
        directory: Directory,
        files: Files,
        found: &[(u64, UnitKind)],
        tiers: Arc<Tiers>,
        jobs: mpsc::Sender<WriterJob>,
        queue_limit: u64,
    ) -> io::Result<Arc<Self>> {
        let dir = &settings.data_dir;
        // A row may outlive its file, so a unit number must never be reused. Numbers start from the
        // clock, which advances much faster than files are created. The highest existing number
        // protects against a clock that was set back.
        let clock = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_millis() as u64
            * 32;
        let next_unit = found
            .iter()
            .map(|&(unit, _)| unit + 1)
            .fold(clock, u64::max);
        let disk = Arc::new(Self {
            index: Index::new(dir)?,
            tiers,
            ledger: Mutex::new(Ledger::new(settings.disk_size, files.lingering.clone())),
            files,
            history: MissHistory::new(settings.disk_size, settings.memory_size).into(),
            space_freed: Condvar::new(),
            jobs,
            queued: AtomicU64::new(0),
            queue_limit,
            caught_up: Notify::new(),
            stuck: AtomicBool::new(false),
            blobs: Mutex::default(),
            next_unit: AtomicU64::new(next_unit),
            upgrade: Default::default(),
            loaded: AtomicBool::new(false),
            size: settings.disk_size,
            failures: Throttle::new(),
            directory,
            ran_out_of_space: AtomicBool::new(false),
            is_backing_up: AtomicBool::new(false),
        });
        if disk.directory.holds_originals() && disk.index.size() == 0 {
            return Err(disk.lost_index_error("it is missing"));
        }
        disk.index
            .open()
            .or_else(|error| disk.replace_damaged_index(error))?;
        Ok(disk)
    }

    /// Replaces the index with an empty one if `error` reports damage and the directory contains
    /// only cached copies, which can be fetched again. Otherwise returns an error.
    pub(super) fn replace_damaged_index(&self, error: io::Error) -> io::Result<()> {
        if error.kind() != io::ErrorKind::InvalidData {
            return Err(error);
        }
        METRICS.disk_checksum_failures.increment(1);
        if self.directory.holds_originals() {
            return Err(self.lost_index_error(error));
        }
        tracing::error!("the index is damaged ({error}); starting over with an empty cache");
        self.index.reset()
    }

    fn lost_index_error(&self, cause: impl std::fmt::Display) -> io::Error {
        let advice = format!(
            "restore it, or delete {} to discard them",
            self.directory.originals_marker().display()
        );
        io::Error::other(format!(
            "index.redb cannot be read ({cause}) and lists uploads or documents; {advice}"
        ))
    }

    /// Recreates the `FORMAT`, index and `ORIGINALS` files if someone has deleted them. No
    /// transaction may be open.
    pub(super) fn restore_directory(&self) -> io::Result<()> {
        self.directory.restore_lock()?;
        self.index.restore_file()?;
        self.directory.restore_originals_marker()
    }

    /// Returns true if an upload of `length` bytes can fit on the disk. If space is short, this
    /// first compacts segments to reclaim the space of deleted uploads.
    pub async fn find_space_for_upload(&self, length: u64) -> bool {
        let space = || {
            let ledger = self.ledger.lock();
            if ledger.is_ready() {
                ledger.space_for_copies()
            } else {
                self.size
            }
        };
        // The margin is for concurrent uploads.
        while space() < length + self.size / 32
            && self.ledger.lock().emptiest_upload_segment().is_some()
        {
            if !matches!(self.send_and_wait(WriterJob::Compact).await, Ok(1..)) {
                break;
            }
        }
        length <= space()
    }

    /// Returns the size of the largest copy that the disk admits at the priority `claim`. If
    /// `wanted` is small enough to be always admitted, this returns only a cheap lower bound. `own`
    /// is the blob that will receive the bytes, if it exists already.
    pub fn max_copy_size(&self, claim: AdmissionPriority, wanted: u64, own: Option<u64>) -> u64 {
        if claim == AdmissionPriority::Required {
            return self.max_object_size();
        }
        let usage = {
            let ledger = self.ledger.lock();
            if !ledger.is_ready() {
                return self.max_object_size();
            }
            ledger.usage()
        };
        if wanted <= usage.always_admitted_size() {
            return usage.always_admitted_size();
        }
        let mut in_use = self.files.in_use();
        in_use.retain(|&unit| Some(unit) != own);
        let ledger = self.ledger.lock();
        let largest = match claim {
            AdmissionPriority::FirstMiss => ledger.max_new_object_size(&in_use),
            AdmissionPriority::RepeatedMiss | AdmissionPriority::Required => ledger
                .largest_possible(&in_use)
                .max(usage.always_admitted_size()),
        };
        largest.min(self.max_object_size())
    }

    pub fn forget_hit(&self, unit: u64) {
        self.ledger.lock().forget_hit(unit);
    }

    pub fn expect(&self, unit: u64, bytes: u64, class: EvictionClass) {
        self.ledger.lock().expect(unit, bytes, class);
    }

    pub fn note_hit(&self, place: DiskLocation) {
        self.ledger.lock().note_hit(place);
    }

    pub fn is_loaded(&self) -> bool {
        self.loaded.load(Acquire)
    }

    pub fn used(&self) -> u64 {
        self.ledger.lock().used()
    }

    pub fn max_object_size(&self) -> u64 {
        self.size / 10 * 9
    }

    pub fn send(&self, job: WriterJob) {
        // The writer is gone only when the process is ending.
        let _ = self.jobs.send(job);
    }

    /// Sends a job to the writer thread, and waits until its effect is on stable storage.
    pub async fn send_and_wait(&self, job: impl FnOnce(Done) -> WriterJob) -> io::Result<u64> {
        let (done, result) = oneshot::channel();
        self.send(job(done));
        result
            .await
            .map_err(|_| io::Error::other("the index could not be written; see the log"))?
    }

    pub fn queue_removal(&self, shard: &mut Shard, id: &EntryId) -> bool {
        self.queue(shard, id, None, Payload::New)
    }

    /// Queues a cached copy for the writer to store, or a removal if `entry` is `None`. Returns
    /// false if there is nothing to remove or the id belongs to an upload. The caller has locked
    /// the id's shard of the slot table, so the writer gets changes in the order in which lookups
    /// saw them.
    pub fn queue(
        &self,
        shard: &mut Shard,
        id: &EntryId,
        entry: Option<Arc<Entry>>,
        payload: Payload,
    ) -> bool {
        let hash = id.hash();
        shard.epoch += 1;
        let slot = shard.slots.get(&hash);
        let known = slot.is_some() || shard.pending.contains_key(&hash) || !self.is_loaded();
        if slot.is_some_and(|slot| slot.is_upload()) || (entry.is_none() && !known) {
            return false;
        }
        let serial = shard.epoch;
        let weight = entry.as_ref().map_or(0, |entry| entry.weight());
        self.queued.fetch_add(weight, Relaxed);
        shard.pending.insert(
            hash,
            PendingChange {
                serial,
                entry: entry.clone(),
            },
        );
        self.send(WriterJob::Set(Change {
            id: id.clone(),
            entry,
            payload,
            serial,
            weight,
        }));
        true
    }

    /// Returns true if the writer's queue is below its memory limit. Downloads already pause at
    /// half of the limit, which leaves space for many of them to resume at the same time.
    pub fn has_queue_space(&self) -> bool {
        self.queued.load(Relaxed) < self.queue_limit
    }

    pub async fn wait_for_writer(&self) {
        let behind = || self.queued.load(Relaxed) >= self.queue_limit / 2;
        let catch_up = async {
            loop {
                let caught_up = self.caught_up.notified();
                if !behind() {
                    break;
                }
                caught_up.await;
            }
        };
        if behind() && !self.stuck.load(Relaxed) {
            let before = self.queued.load(Relaxed);
            if tokio::time::timeout(WRITER_TIMEOUT, catch_up)
                .await
                .is_err()
                && self.queued.load(Relaxed) >= before
            {
                self.stuck.store(true, Relaxed);
            }
        }
    }

    pub(super) fn new_unit(
        &self,
        kind: UnitKind,
        class: EvictionClass,
    ) -> io::Result<(u64, Arc<DataFile>)> {
        let unit = self.next_unit.fetch_add(1, Relaxed);
        let file = self
            .files
            .create(unit, kind)
            .inspect_err(|error| self.note_failure(error))?;
        // A file's last page is mostly empty, but still uses a whole page of space.
        self.ledger.lock().add(unit, kind, class, 4096);
        Ok((unit, file))
    }

    /// Creates an empty blob file in `class`, and returns it open. Does blocking I/O.
    pub fn create_blob(
        self: &Arc<Self>,
        length: Option<u64>,
        class: EvictionClass,
    ) -> io::Result<OpenBlob> {
        let (unit, file) = self.new_unit(UnitKind::Blob, class)?;
        let blob = Blob::new(unit, length, BlobStorage::File(self.clone()), &[]);
        self.blobs.lock().insert(unit, Arc::downgrade(&blob));
        Ok(OpenBlob {
            blob,
            file: Some(file),
        })
    }

    /// Returns the shared `Blob` for an index row, creating it from the row if none is in memory.
    pub fn blob(self: &Arc<Self>, row: &Row) -> Arc<Blob> {
        let mut blobs = self.blobs.lock();
        let known = blobs.entry(row.location.unit).or_default();
        known.upgrade().unwrap_or_else(|| {
            let blob = Blob::new(
                row.location.unit,
                Some(row.summary.size),
                BlobStorage::File(self.clone()),
                &row.blocks,
            );
            blob.indexed.store(true, Relaxed);
            *known = Arc::downgrade(&blob);
            blob
        })
    }

    pub(super) fn measure(&self) {
        let mut free = self.files.free_space();
        // The file system's free space does not reflect a quota.
        if self.ran_out_of_space.swap(false, Relaxed) {
            free.bytes = 0;
        }
        let (reserve, mut reserved) = (MIN_FREE.min(self.size / 32), self.directory.reserved());
        if reserved == 0 && free.bytes > 3 * MIN_FREE && self.directory.holds_originals() {
            // A failure here only affects deletes on a full file system.
            let _ = self.directory.reserve(reserve);
            reserved = self.directory.reserved();
        }
        let other_files = self.files.overhead() + reserved + 8192;
        self.ledger
            .lock()
            .observe(self.index.size(), other_files, free);
    }
}

impl BlobDisk for Disk {
    fn files(&self) -> &Files {
        &self.files
    }

    fn reserve(&self, blob: &Blob, bytes: u64) -> io::Result<()> {
        let unit = blob.id;
        // Measure again: other programs may have filled the file system, and that must not fail an
        // upload.
        if self
            .ledger
            .lock()
            .get(unit)
            .is_some_and(|unit| unit.class == EvictionClass::Upload)
        {
            self.measure();
        }
        let mut ledger = self.ledger.lock();
        let (purpose, max_wait) = match ledger.get(unit).map(|unit| unit.class) {
            Some(EvictionClass::Upload) => (SpacePurpose::Upload, WRITER_TIMEOUT * 30),
            Some(EvictionClass::Protected) => (SpacePurpose::Copy, WRITER_TIMEOUT),
            _ if blob.len().is_some() => (SpacePurpose::Copy, WRITER_TIMEOUT),
            _ => (SpacePurpose::UnknownLength, WRITER_TIMEOUT),
        };
        let deadline = Instant::now() + max_wait;
        let refusals = ledger.eviction_failures[purpose as usize];
        while !(ledger.is_ready() && ledger.fits(bytes, purpose)) {
            if ledger.eviction_failures[purpose as usize] != refusals || Instant::now() >= deadline
            {
                return Err(io::ErrorKind::StorageFull.into());
            }
            ledger.wanted[purpose as usize] += bytes;
            self.send(WriterJob::MakeSpace);
            self.space_freed.wait_until(&mut ledger, deadline);
            ledger.wanted[purpose as usize] -= bytes;
        }
        // Demote a body of unknown length once it exceeds half of the disk, so that it stops
        // displacing protected copies.
        if blob.len().is_none()
            && ledger
                .get(unit)
                .is_some_and(|it| it.class == EvictionClass::Protected && it.bytes >= self.size / 2)
        {
            ledger.requeue(unit, EvictionClass::Probation);
        }
        let was_nearly_full = ledger.is_nearly_full();
        if !ledger.grow(unit, bytes) {
            // The file has been deleted, and is only being completed for its readers.
            let charge = ledger.lingering(EvictionClass::Probation).overdraw(bytes);
            blob.grown_after_removal.lock().push(charge);
        }
        if ledger.is_nearly_full() && !was_nearly_full {
            self.send(WriterJob::MakeSpace);
        }
        Ok(())
    }

    fn note_failure(&self, error: &io::Error) {
        METRICS.disk_errors.increment(1);
        if is_out_of_space(error) {
            self.ran_out_of_space.store(true, Relaxed);
        }
        if self.failures.allows() {
            tracing::warn!(
                "cannot write to the data directory, so objects are served without being cached on disk: {error}"
            );
        }
    }

    fn forget(&self, blob: &Blob) {
        let mut blobs = self.blobs.lock();
        if blobs
            .get(&blob.id)
            .is_some_and(|known| known.strong_count() == 0)
        {
            blobs.remove(&blob.id);
        }
        drop(blobs);
        if !blob.indexed.load(Relaxed) {
            self.send(WriterJob::Delete(blob.id));
        }
    }
}
