//! The writer's changes to mirrored entries.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::index::Tables;
use super::job::Change;
use super::policy::RoomFor;
use super::writer::Writer;
use crate::store::blob::BlobDisk;
use crate::store::codec::{self, Class, Place, Row};
use crate::store::slots::Slot;
use crate::store::{Blob, Content, Entry, EntryId, Kind, PurgeMode, Scope};

impl Writer {
    pub(super) fn set(&mut self, tables: &mut Tables, change: Change) -> io::Result<()> {
        let result = self.try_set(tables, &change);
        match result {
            Ok(()) => self.dequeue(&change),
            Err(_) => self.set_without_index(change),
        }
        result
    }

    fn try_set(&mut self, tables: &mut Tables, change: &Change) -> io::Result<()> {
        let disk = self.disk.clone();
        let hash = change.id.hash();
        let old = disk.tiers.slots.get(hash);
        if old.is_some_and(Slot::is_pinned) {
            // An upload came in between.
            let mut shard = disk.tiers.slots.lock(hash);
            if shard.settle(hash, change.serial) {
                disk.tiers.memory.remove(hash);
            }
            return Ok(());
        }
        // A new version takes over the class that the old one had earned.
        let class = old
            .and_then(|old| disk.ledger.lock().get(old.place().unit))
            .map_or(Class::Probation, |u| u.class);
        let class = class.min(Class::Protected);
        let row = match &change.entry {
            Some(entry) => self.write(tables, entry, class)?.ok(),
            None => None,
        };
        self.replace_row(tables, &change.id, row.as_ref())?;
        let mut shard = disk.tiers.slots.lock(hash);
        let hit = change
            .entry
            .as_ref()
            .is_some_and(|entry| entry.touched.load(Relaxed) != 0);
        let heat = shard
            .slots
            .get(&hash)
            .map_or(0, |slot| slot.heat())
            .max(hit.into());
        shard.set(hash, row.as_ref().map(|row| Slot::of(row).with_heat(heat)));
        match row {
            Some(row) if !row.place.is_blob() => {
                shard.settle(hash, change.serial);
            }
            None if change.entry.is_some() => {
                drop(shard);
                self.leave_in_memory(change);
            }
            // Blobs are looked up in the committed index.
            _ => self.batch.unsettled.push((hash, change.serial)),
        }
        Ok(())
    }

    /// Gives an entry a place. The outer error is the index's; the inner one only concerns this
    /// entry.
    pub(super) fn write(
        &mut self,
        tables: &mut Tables,
        entry: &Entry,
        class: Class,
    ) -> io::Result<io::Result<Row>> {
        let summary = entry.summary();
        let row = |place, class, meta, blocks| Row {
            place,
            class,
            expired: false,
            summary,
            meta,
            blocks,
        };
        Ok(match &entry.content {
            Content::Inline(body) => {
                let head = codec::record_head(entry.id.bytes(), &entry.meta, body);
                if !self.make_room(
                    tables,
                    (head.len() + body.len()) as u64,
                    if class == Class::Pinned {
                        RoomFor::Upload
                    } else {
                        RoomFor::Copy
                    },
                )? {
                    return Ok(Err(io::ErrorKind::StorageFull.into()));
                }
                let place = self.segments.append(&self.disk, class, &[&head, body]);
                place.map(|place| row(place, class, Bytes::new(), Vec::new()))
            }
            Content::Blocks(blob) => {
                let unit = self
                    .disk
                    .ledger
                    .lock()
                    .get(blob.id)
                    .filter(|_| !blob.is_discarded());
                let Some(unit) = unit else {
                    return Ok(Err(io::Error::other("the object was evicted")));
                };
                blob.indexed.store(true, Relaxed);
                self.batch.blobs.push(blob.clone());
                let place = Place {
                    unit: blob.id,
                    offset: 0,
                    length: 0,
                };
                Ok(row(
                    place,
                    unit.class,
                    codec::encode_meta(&entry.meta),
                    blob.checksums(),
                ))
            }
        })
    }

    /// Returns the row that was there, whose room is given up.
    pub(super) fn replace_row(
        &mut self,
        tables: &mut Tables,
        id: &EntryId,
        row: Option<&Row>,
    ) -> io::Result<Option<Row>> {
        self.batch.touched.push(id.clone());
        let old = tables.set(id.bytes(), row)?;
        self.batch.changed |= old.is_some() || row.is_some();
        if let Some(place) = old
            .as_ref()
            .map(|old| old.place)
            .filter(|&old| row.is_none_or(|row| row.place != old))
        {
            let unit = self
                .disk
                .ledger
                .lock()
                .add_live(place.unit, -i64::from(place.length));
            if unit.is_some_and(|unit| unit.live == 0) && !self.segments.is_open(place.unit) {
                self.delete_unit(tables, place.unit)?;
            }
        }
        Ok(old)
    }

    pub(super) fn set_without_index(&mut self, change: Change) {
        let hash = change.id.hash();
        let old = self.disk.tiers.slots.get(hash);
        if old.is_some() || !self.disk.is_loaded() {
            self.distrust(vec![change.id.clone()]);
        }
        self.leave_in_memory(&change);
        self.dequeue(&change);
    }

    /// For a change that the disk did not take: a small object lives on in memory.
    fn leave_in_memory(&self, change: &Change) {
        let tiers = &self.disk.tiers;
        let hash = change.id.hash();
        let mut shard = tiers.slots.lock(hash);
        let is_latest = shard.settle(hash, change.serial);
        let Some(entry) = change.entry.as_ref().filter(|_| is_latest) else {
            return;
        };
        if entry.blob().is_none() && !shard.slots.contains_key(&hash) {
            tiers.memory.keep_in_memory_only(entry);
            // A full memory tier had left it to the disk.
            tiers.memory.insert(entry.clone());
        } else {
            tiers.memory.remove(hash);
        }
    }

    fn dequeue(&self, change: &Change) {
        self.disk.stuck.store(false, Relaxed);
        let before = self.disk.queued.fetch_sub(change.weight, Relaxed);
        let pace = self.disk.queue_limit / 2;
        if before >= pace && before - change.weight < pace {
            self.disk.caught_up.notify_waiters();
        }
    }

    pub(super) fn checkpoint(
        &mut self,
        tables: &mut Tables,
        id: &EntryId,
        blob: Arc<Blob>,
    ) -> io::Result<()> {
        if let Some(row) = tables
            .row(id.bytes())?
            .filter(|row| row.place.unit == blob.id)
        {
            self.replace_row(
                tables,
                id,
                Some(&Row {
                    blocks: blob.checksums(),
                    ..row
                }),
            )?;
            self.batch.blobs.push(blob);
        }
        Ok(())
    }

    pub(super) fn purge(
        &mut self,
        tables: &mut Tables,
        scope: &Scope,
        mode: PurgeMode,
    ) -> io::Result<u64> {
        let mut from = Vec::new();
        let mut purged = 0;
        loop {
            let rows = tables.rows(scope, &from, 1000)?;
            let Some((last, _)) = rows.last() else {
                return Ok(purged);
            };
            from = [last, &[0][..]].concat();
            for (id, row) in rows
                .into_iter()
                .filter(|(_, row)| row.class != Class::Pinned)
            {
                let id = EntryId::from_bytes(&id);
                purged += u64::from(row.summary.kind != Kind::Variants);
                let row = (mode == PurgeMode::Soft).then_some(Row {
                    expired: true,
                    ..row
                });
                self.replace_row(tables, &id, row.as_ref())?;
                let mut shard = self.disk.tiers.slots.lock(id.hash());
                let heat = shard.slots.get(&id.hash()).map_or(0, |slot| slot.heat());
                shard.set(
                    id.hash(),
                    row.as_ref().map(|row| Slot::of(row).with_heat(heat)),
                );
                self.disk.tiers.memory.remove(id.hash());
            }
        }
    }

    pub(super) fn delete_unit(&mut self, tables: &mut Tables, unit: u64) -> io::Result<()> {
        let pinned = self
            .disk
            .ledger
            .lock()
            .get(unit)
            .is_some_and(|unit| unit.class == Class::Pinned);
        if pinned && !self.uploads_in(tables, unit)?.is_empty() {
            return Ok(());
        }
        self.batch.changed = true;
        if pinned {
            self.batch.doomed.push(unit)
        } else {
            self.delete_file(unit)
        }
        tables.forget_places(unit)
    }

    /// For copies this need not wait for the commit: should rows outlive their file in a crash,
    /// start-up drops them.
    pub(super) fn delete_file(&mut self, id: u64) {
        self.segments.seal(id);
        let blob = self
            .disk
            .blobs
            .lock()
            .get(&id)
            .and_then(|blob| blob.upgrade());
        if let Some(blob) = blob {
            blob.discarded.store(true, Relaxed);
        }
        let Some(unit) = self.disk.ledger.lock().get(id) else {
            return;
        };
        let lingering = self.disk.ledger.lock().lingering(unit.class);
        if let Err(error) = self.disk.files.delete(id, unit.kind, &lingering) {
            self.disk.note_failure(&error);
        }
        self.disk.ledger.lock().remove(id);
        self.disk.room.notify_all();
    }
}
