//! The ordered, transactional index.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use parking_lot::RwLock;
use redb::{Database, ReadableDatabase, ReadableTable, Table, TableDefinition, WriteTransaction};

use crate::store::codec::{self, Row};
use crate::store::trouble::damage;
use crate::store::{EntryId, NoteEdit, Scope};

type Key = &'static [u8];

/// Rows by entry id.
const ENTRIES: TableDefinition<Key, Key> = TableDefinition::new("entries");
/// Entry ids by unit and offset, for emptying a unit. A replaced entry's old place stays until
/// then.
const PLACES: TableDefinition<u128, Key> = TableDefinition::new("places");

/// What others keep here: buckets, documents and the replication queue. Each value begins with its
/// checksum.
const NOTES: TableDefinition<Key, Key> = TableDefinition::new("notes");

const CACHE: usize = 12 << 20;

pub struct Index {
    path: PathBuf,
    /// `None` while it is closed, after a failure or for good.
    database: RwLock<Option<Database>>,
}

/// The tables of the writer's open transaction.
pub struct Tables<'t> {
    entries: Table<'t, Key, Key>,
    places: Table<'t, u128, Key>,
    notes: Table<'t, Key, Key>,
}

/// Keeps the kind of an I/O error; damage becomes `InvalidData`.
pub fn failure(error: impl Into<redb::Error>) -> io::Error {
    match error.into() {
        redb::Error::Io(error) if error.kind() != io::ErrorKind::UnexpectedEof => error,
        error @ (redb::Error::PreviousIo
        | redb::Error::DatabaseClosed
        | redb::Error::DatabaseAlreadyOpen) => io::Error::other(error.to_string()),
        error => damage(error.to_string()),
    }
}

/// redb trusts the pages that it reads, and may panic on a damaged one.
fn contain<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(damage("the index is damaged")))
}

fn not_open() -> io::Error {
    io::Error::other("the index is not open")
}

fn place_key(unit: u64, offset: u32) -> u128 {
    u128::from(unit) << 32 | u128::from(offset)
}

impl Index {
    pub fn new(dir: &Path) -> Self {
        Self {
            path: dir.join("index.redb"),
            database: RwLock::new(None),
        }
    }

    pub fn open(&self) -> io::Result<()> {
        self.close();
        let database = contain(|| {
            let database = Database::builder()
                .set_cache_size(CACHE)
                .create(&self.path)
                .map_err(failure)?;
            // Only a new index is written to here, so that a node on a full disk still starts.
            if database
                .begin_read()
                .map_err(failure)?
                .open_table(ENTRIES)
                .is_err()
            {
                let transaction = begin(&database)?;
                Tables::open(&transaction)?;
                transaction.commit().map_err(failure)?;
            }
            Ok(database)
        })?;
        *self.database.write() = Some(database);
        Ok(())
    }

    pub fn close(&self) {
        let _ = contain(|| Ok(self.database.write().take().is_some()));
    }

    /// For work that is partly ours. A panic in it is damage only if the index then fails its
    /// check.
    pub fn guard<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
            self.open()?;
            // It reports a repair too, since the transaction's pages have leaked.
            self.with_alone(|database| database.check_integrity().map_err(failure))?;
            Err(io::Error::other(
                "the writer has failed, though the index is sound",
            ))
        })
    }

    /// Lookups in the index wait meanwhile.
    pub fn compact(&self) -> io::Result<()> {
        self.with_alone(|database| database.compact().map(drop).map_err(failure))
    }

    fn with_alone<T>(&self, work: impl FnOnce(&mut Database) -> io::Result<T>) -> io::Result<T> {
        contain(|| work(self.database.write().as_mut().ok_or_else(not_open)?))
    }

    /// Starts over with an empty index.
    pub fn reset(&self) -> io::Result<()> {
        self.close();
        fs::remove_file(&self.path)?;
        self.open()
    }

    pub fn size(&self) -> u64 {
        fs::metadata(&self.path).map_or(0, |metadata| metadata.blocks() * 512)
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> io::Result<T>) -> io::Result<T> {
        contain(|| work(self.database.read().as_ref().ok_or_else(not_open)?))
    }

    pub fn begin(&self) -> io::Result<WriteTransaction> {
        self.with(begin)
    }

    fn read<T>(
        &self,
        table: TableDefinition<Key, Key>,
        work: impl FnOnce(redb::ReadOnlyTable<Key, Key>) -> io::Result<T>,
    ) -> io::Result<T> {
        self.with(|database| {
            work(
                database
                    .begin_read()
                    .map_err(failure)?
                    .open_table(table)
                    .map_err(failure)?,
            )
        })
    }

    pub fn scan_notes(
        &self,
        from: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> io::Result<()> {
        self.read(NOTES, |notes| {
            for item in notes.range(from..).map_err(failure)? {
                let (key, sealed) = item.map_err(failure)?;
                if !codec::is_intact(sealed.value()) {
                    tracing::error!(
                        "the record {:?} in the index is damaged",
                        String::from_utf8_lossy(key.value())
                    );
                } else if !visit(key.value(), &sealed.value()[4..]) {
                    break;
                }
            }
            Ok(())
        })
    }

    /// As of the last commit.
    pub fn row(&self, id: &[u8]) -> io::Result<Option<Row>> {
        self.read(ENTRIES, |entries| row(&entries, id))
    }

    /// Shows `visit` the committed rows of `scope` from `from` on, `None` for a damaged one, until
    /// it says stop.
    pub fn scan(
        &self,
        scope: &Scope,
        from: &[u8],
        visit: impl FnMut(&[u8], Option<Row>) -> bool,
    ) -> io::Result<()> {
        self.read(ENTRIES, |entries| scan(&entries, scope, from, visit))
    }
}

fn begin(database: &Database) -> io::Result<WriteTransaction> {
    let mut transaction = database.begin_write().map_err(failure)?;
    // Otherwise the first start after a crash reads the whole index before it serves.
    transaction.set_quick_repair(true);
    Ok(transaction)
}

fn row(entries: &impl ReadableTable<Key, Key>, id: &[u8]) -> io::Result<Option<Row>> {
    let damaged = || damage("wrong checksum in the index");
    entries
        .get(id)
        .map_err(failure)?
        .map(|bytes| Row::decode(bytes.value()).ok_or_else(damaged))
        .transpose()
}

fn scan(
    entries: &impl ReadableTable<Key, Key>,
    scope: &Scope,
    from: &[u8],
    mut visit: impl FnMut(&[u8], Option<Row>) -> bool,
) -> io::Result<()> {
    for item in entries.range(from.max(scope.first())..).map_err(failure)? {
        let (id, bytes) = item.map_err(failure)?;
        if !scope.contains(id.value()) || !visit(id.value(), Row::decode(bytes.value())) {
            break;
        }
    }
    Ok(())
}

impl<'t> Tables<'t> {
    pub fn open(transaction: &'t WriteTransaction) -> io::Result<Self> {
        Ok(Self {
            entries: transaction.open_table(ENTRIES).map_err(failure)?,
            places: transaction.open_table(PLACES).map_err(failure)?,
            notes: transaction.open_table(NOTES).map_err(failure)?,
        })
    }

    /// A damaged row counts as none.
    pub fn row(&self, id: &[u8]) -> io::Result<Option<Row>> {
        Ok(self
            .entries
            .get(id)
            .map_err(failure)?
            .and_then(|bytes| Row::decode(bytes.value())))
    }

    /// Up to `limit` rows of `scope` from `from` on.
    pub fn rows(
        &self,
        scope: &Scope,
        from: &[u8],
        limit: usize,
    ) -> io::Result<Vec<(Vec<u8>, Row)>> {
        let mut rows = Vec::new();
        scan(&self.entries, scope, from, |id, row| {
            rows.extend(row.map(|row| (id.to_vec(), row)));
            rows.len() < limit
        })?;
        Ok(rows)
    }

    /// As [`Self::rows`], damaged ones included.
    pub fn ids(&self, scope: &Scope, from: &[u8], limit: usize) -> io::Result<Vec<EntryId>> {
        let mut ids = Vec::new();
        scan(&self.entries, scope, from, |id, _| {
            ids.push(EntryId::from_bytes(id));
            ids.len() < limit
        })?;
        Ok(ids)
    }

    /// Returns whether that changed anything.
    pub fn edit_note(&mut self, edit: NoteEdit) -> io::Result<bool> {
        let sealed = |value: &[u8]| [&codec::checksum(value).to_le_bytes(), value].concat();
        let keys = match edit {
            NoteEdit::Set(key, value) => {
                return self
                    .notes
                    .insert(&key[..], &sealed(&value)[..])
                    .map(|_| true)
                    .map_err(failure);
            }
            NoteEdit::Remove(key) => vec![key],
            NoteEdit::RemoveIf(key, value) => {
                let same = self
                    .notes
                    .get(&key[..])
                    .map_err(failure)?
                    .is_some_and(|current| current.value() == sealed(&value));
                Vec::from_iter(same.then_some(key))
            }
            NoteEdit::RemovePrefix(prefix) => {
                let keys = self
                    .notes
                    .range(&prefix[..]..)
                    .map_err(failure)?
                    .map(|item| item.map(|(key, _)| key.value().to_vec()));
                keys.take_while(|key| key.as_ref().map_or(true, |key| key.starts_with(&prefix)))
                    .collect::<Result<_, _>>()
                    .map_err(failure)?
            }
        };
        keys.iter().try_fold(false, |changed, key| {
            Ok(self.notes.remove(&key[..]).map_err(failure)?.is_some() || changed)
        })
    }

    /// Returns the row that was there.
    pub fn set(&mut self, id: &[u8], row: Option<&Row>) -> io::Result<Option<Row>> {
        let old = match row {
            Some(row) => self.entries.insert(id, &row.encode()[..]),
            None => self.entries.remove(id),
        };
        let old = old
            .map_err(failure)?
            .and_then(|bytes| Row::decode(bytes.value()));
        if let Some(Row { place, .. }) =
            row.filter(|row| old.as_ref().is_none_or(|old| old.place != row.place))
        {
            self.places
                .insert(place_key(place.unit, place.offset), id)
                .map_err(failure)?;
        }
        Ok(old)
    }

    /// The ids that were ever placed in `unit`, with their offsets.
    pub fn placed_in(&self, unit: u64) -> io::Result<Vec<(u32, Vec<u8>)>> {
        let places = self
            .places
            .range(place_key(unit, 0)..=place_key(unit, u32::MAX))
            .map_err(failure)?;
        places
            .map(|item| {
                item.map(|(key, id)| (key.value() as u32, id.value().to_vec()))
                    .map_err(failure)
            })
            .collect()
    }

    pub fn forget_places(&mut self, unit: u64) -> io::Result<()> {
        for (offset, _) in self.placed_in(unit)? {
            self.places
                .remove(place_key(unit, offset))
                .map_err(failure)?;
        }
        Ok(())
    }

    /// The first unit from `unit` on that has places.
    pub fn next_unit(&self, unit: u64) -> io::Result<Option<u64>> {
        let first = self
            .places
            .range(place_key(unit, 0)..)
            .map_err(failure)?
            .next()
            .transpose()
            .map_err(failure)?;
        Ok(first.map(|(key, _)| (key.value() >> 32) as u64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Trouble;

    #[test]
    fn a_panic_of_our_own_is_not_taken_for_damage() {
        let dir = tempfile::tempdir().unwrap();
        let index = Index::new(dir.path());
        index.open().unwrap();
        let set = |name: &str| {
            let transaction = index.begin().unwrap();
            let edit = NoteEdit::Set(name.into(), Vec::new());
            Tables::open(&transaction).unwrap().edit_note(edit).unwrap();
            transaction
        };
        set("kept").commit().unwrap();
        let result: io::Result<()> = index.guard(|| {
            let _open = set("lost");
            panic!("a mistake of ours")
        });
        assert_eq!(Trouble::of(&result.unwrap_err()), Trouble::Failure);
        let mut names = Vec::new();
        let collect = |name: &[u8], _: &[u8]| {
            names.push(name.to_vec());
            true
        };
        index.scan_notes(b"", collect).unwrap();
        assert_eq!(names, [b"kept"]);
    }
}
