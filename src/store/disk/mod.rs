//! The disk tier. Requests read it from any thread; one writer thread changes its segments and its
//! index.

mod evict;
mod files;
mod index;
mod layout;
mod ledger;
mod pinned;
mod recover;
mod scrub;
mod segments;
mod update;
mod writer;

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant, SystemTime};

pub use files::DataFile;
use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{Notify, oneshot};
pub use writer::Job;

use self::files::Files;
use self::index::Index;
use self::ledger::{Ledger, RoomFor};
use self::writer::{Done, Writer};
use super::blob::{Blob, Medium};
use super::codec::{Class, Row};
use super::slots::{Pending, Shard};
use super::tiers::Tiers;
use super::{Edit, Entry, EntryId, OpenBlob, Settings};
use crate::telemetry::{METRICS, Throttle};

/// How long a fill waits for a disk that has fallen behind, before it goes on without it.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Disk {
    pub files: Files,
    pub index: Index,
    tiers: Arc<Tiers>,
    ledger: Mutex<Ledger>,
    /// Rings when the ledger has more room, or has found that it cannot make any.
    room: Condvar,
    jobs: mpsc::Sender<Job>,
    /// The weight of the entries that wait for the writer.
    queued: AtomicU64,
    queue_limit: u64,
    caught_up: Notify,
    /// The one instance of each blob that is in memory.
    blobs: Mutex<HashMap<u64, Weak<Blob>>>,
    next_unit: AtomicU64,
    /// The directory knows every row of the index.
    loaded: AtomicBool,
    size: u64,
    failures: Throttle,
    /// A file that exists once the directory holds something that cannot be fetched again.
    irreplaceable: std::path::PathBuf,
    marked: AtomicBool,
    _lock: File,
}

impl Disk {
    pub fn open(
        settings: &Settings,
        tiers: Arc<Tiers>,
        queue_limit: u64,
    ) -> Result<Arc<Self>, String> {
        let dir = &settings.data_dir;
        let lock = layout::claim(dir)?;
        let failed =
            |error: io::Error| format!("cannot use the data directory {}: {error}", dir.display());
        let (jobs, inbox) = mpsc::channel();
        let files = Files::new(dir).map_err(failed)?;
        let found = files.list().map_err(failed)?;
        // A row may outlive its file, so a number must never come back. Files are made far less
        // often than the clock ticks here, and the highest file covers for a clock that was set
        // back.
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
            files,
            index: Index::new(dir),
            tiers,
            ledger: Mutex::new(Ledger::new(settings.disk_size)),
            room: Condvar::new(),
            jobs,
            queued: AtomicU64::new(0),
            queue_limit,
            caught_up: Notify::new(),
            blobs: Mutex::default(),
            next_unit: AtomicU64::new(next_unit),
            loaded: AtomicBool::new(false),
            size: settings.disk_size,
            failures: Throttle::new(),
            irreplaceable: dir.join("ORIGINALS"),
            marked: dir.join("ORIGINALS").exists().into(),
            _lock: lock,
        });
        if disk.marked.load(Relaxed) && disk.index.size() == 0 {
            return Err(failed(disk.refusal_to_forget("it is missing")));
        }
        disk.index
            .open()
            .or_else(|error| disk.replace_damaged_index(error))
            .map_err(failed)?;
        let writer = Writer::new(disk.clone(), inbox);
        let scrubbed = disk.clone();
        let interval = settings.scrub_interval;
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        thread("disk-writer")
            .spawn(move || writer.run(found))
            .map_err(failed)?;
        thread("disk-scrub")
            .spawn(move || scrub::run(&scrubbed, interval))
            .map_err(failed)?;
        Ok(disk)
    }

    /// Copies can be fetched again, so a damaged index that lists nothing else is replaced by an
    /// empty one.
    fn replace_damaged_index(&self, error: io::Error) -> io::Result<()> {
        if error.kind() != io::ErrorKind::InvalidData {
            return Err(error);
        }
        METRICS.disk_checksum_failures.increment(1);
        if self.marked.load(Relaxed) {
            return Err(self.refusal_to_forget(error));
        }
        tracing::error!("the index is damaged ({error}); starting over with an empty cache");
        self.index.reset()
    }

    fn refusal_to_forget(&self, cause: impl std::fmt::Display) -> io::Error {
        let advice = format!(
            "restore it, or delete {} to give them up",
            self.irreplaceable.display()
        );
        io::Error::other(format!(
            "index.redb cannot be read ({cause}) and lists uploads or documents; {advice}"
        ))
    }

    fn mark_irreplaceable(&self, edit: &Edit) -> io::Result<()> {
        let adds = edit.upload.is_some()
            || edit
                .notes
                .iter()
                .any(|note| matches!(note, super::NoteEdit::Set(..)));
        if adds && !self.marked.load(Relaxed) {
            File::create(&self.irreplaceable)?;
            self.irreplaceable
                .parent()
                .map_or(Ok(()), |dir| File::open(dir)?.sync_all())?;
            self.marked.store(true, Relaxed);
        }
        Ok(())
    }

    pub fn room_for_uploads(&self) -> u64 {
        let ledger = self.ledger.lock();
        if ledger.is_ready() {
            ledger.evictable_room()
        } else {
            self.size
        }
    }

    pub fn is_loaded(&self) -> bool {
        self.loaded.load(Acquire)
    }

    pub fn used(&self) -> u64 {
        self.ledger.lock().used()
    }

    pub fn largest_object(&self) -> u64 {
        self.size / 10 * 9
    }

    pub fn send(&self, job: Job) {
        // The writer is gone only when the process is ending.
        let _ = self.jobs.send(job);
    }

    /// Sends a job and waits until its effect is on stable storage.
    pub async fn ask(&self, job: impl FnOnce(Done) -> Job) -> io::Result<u64> {
        let (done, result) = oneshot::channel();
        self.send(job(done));
        result
            .await
            .map_err(|_| io::Error::other("the index could not be written; see the log"))?
    }

    /// Has the writer store or remove a mirrored entry. Doing this under the shard's lock keeps the
    /// jobs in the order of the changes. Returns whether there was anything to do.
    pub fn queue(&self, shard: &mut Shard, id: &EntryId, entry: Option<Arc<Entry>>) -> bool {
        let hash = id.hash();
        shard.epoch += 1;
        let slot = shard.slots.get(&hash);
        let known = slot.is_some() || shard.pending.contains_key(&hash) || !self.is_loaded();
        if slot.is_some_and(|slot| slot.is_pinned()) || (entry.is_none() && !known) {
            return false;
        }
        let serial = shard.epoch;
        let weight = entry.as_ref().map_or(0, |entry| entry.weight());
        self.queued.fetch_add(weight, Relaxed);
        shard.pending.insert(
            hash,
            Pending {
                serial,
                entry: entry.clone(),
            },
        );
        self.send(Job::Set(update::Change {
            id: id.clone(),
            entry,
            serial,
            weight,
        }));
        true
    }

    /// Fills keep the queue at half its limit; the other half is for those that were let through
    /// together.
    pub fn has_queue_room(&self) -> bool {
        self.queued.load(Relaxed) < self.queue_limit
    }

    pub async fn keep_pace(&self) {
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
        if behind() {
            let _ = tokio::time::timeout(PATIENCE, catch_up).await;
        }
    }

    fn new_unit(&self, blob: bool, class: Class) -> io::Result<(u64, Arc<DataFile>)> {
        let unit = self.next_unit.fetch_add(1, Relaxed);
        let file = self
            .files
            .create(unit, blob)
            .inspect_err(|error| self.note_failure(error))?;
        // A file's last page is mostly empty, and takes room all the same.
        self.ledger.lock().add(unit, blob, class, 4096);
        Ok((unit, file))
    }

    /// Blocks.
    pub fn create_blob(
        self: &Arc<Self>,
        length: Option<u64>,
        class: Class,
    ) -> io::Result<OpenBlob> {
        let (unit, file) = self.new_unit(true, class)?;
        let blob = Blob::new(unit, length, Medium::File(self.clone()), &[]);
        self.blobs.lock().insert(unit, Arc::downgrade(&blob));
        Ok(OpenBlob {
            blob,
            file: Some(file),
        })
    }

    /// The blob that `row` stands for.
    pub fn blob(self: &Arc<Self>, row: &Row) -> Arc<Blob> {
        let mut blobs = self.blobs.lock();
        let known = blobs.entry(row.place.unit).or_default();
        known.upgrade().unwrap_or_else(|| {
            let blob = Blob::new(
                row.place.unit,
                Some(row.summary.size),
                Medium::File(self.clone()),
                &row.blocks,
            );
            blob.indexed.store(true, Relaxed);
            *known = Arc::downgrade(&blob);
            blob
        })
    }

    pub fn forget_blob(&self, unit: u64, indexed: bool) {
        let mut blobs = self.blobs.lock();
        if blobs
            .get(&unit)
            .is_some_and(|blob| blob.strong_count() == 0)
        {
            blobs.remove(&unit);
        }
        drop(blobs);
        if !indexed {
            self.send(Job::Delete(unit));
        }
    }

    /// Books `bytes` more for a blob, and blocks while the writer evicts for it.
    pub fn reserve(&self, blob: &Blob, bytes: u64) -> io::Result<()> {
        let mut ledger = self.ledger.lock();
        let unit = blob.id;
        let (purpose, patience) = match ledger.get(unit).map(|unit| unit.class) {
            Some(Class::Pinned) => (RoomFor::Upload as usize, PATIENCE * 12),
            _ if blob.len().is_some() => (RoomFor::Copy as usize, PATIENCE),
            _ => (RoomFor::Speculation as usize, PATIENCE),
        };
        let deadline = Instant::now() + patience;
        let refusals = ledger.refusals[purpose];
        while !(ledger.is_ready() && ledger.fits(bytes)) {
            if ledger.refusals[purpose] != refusals || Instant::now() >= deadline {
                return Err(io::ErrorKind::StorageFull.into());
            }
            ledger.wanted[purpose] += bytes;
            self.send(Job::MakeRoom);
            self.room.wait_until(&mut ledger, deadline);
            ledger.wanted[purpose] -= bytes;
        }
        let was_nearly_full = ledger.is_nearly_full();
        if !ledger.grow(unit, bytes) {
            return Err(io::Error::other("the object was evicted"));
        }
        if ledger.is_nearly_full() && !was_nearly_full {
            self.send(Job::MakeRoom);
        }
        Ok(())
    }

    fn measure(&self) {
        let overhead = self.index.size() + self.files.overhead() + 8192;
        let free = self.files.free_space();
        self.ledger.lock().observe(overhead, free);
    }

    pub fn note_failure(&self, error: &io::Error) {
        METRICS.disk_errors.increment(1);
        if self.failures.allows() {
            tracing::warn!(
                "cannot write to the data directory, so objects pass through unkept: {error}"
            );
        }
    }
}
