//! Which misses came lately, kept or not. No I/O.

use std::hash::BuildHasher;

/// Time passes with the bytes that are missed, in this many ticks for one disk's worth.
const TICKS_PER_DISK: u64 = 1024;
/// A miss is remembered for two disks' worth of others. Much longer, and lukewarm objects displace
/// hot ones.
const MEMORY: u32 = 2 * TICKS_PER_DISK as u32;

/// What was asked for: a small object, or a large one from some offset on.
#[derive(Clone, Copy, Hash)]
pub enum Missed {
    Record { id: u64 },
    Stretch { id: u64, start: u64 },
}

pub struct History {
    /// A fingerprint and a tick each. A newer miss simply takes an older one's place.
    places: Vec<(u32, u32)>,
    bytes_per_tick: u64,
    bytes: u64,
}

impl History {
    pub fn new(disk_size: u64, memory_size: u64) -> Self {
        let places = (disk_size / (4 << 10)).min(memory_size / 256).max(1 << 12);
        Self {
            places: vec![(0, 0); places as usize],
            bytes_per_tick: (disk_size / TICKS_PER_DISK).max(1),
            bytes: 0,
        }
    }

    fn now(&self) -> u32 {
        (self.bytes / self.bytes_per_tick) as u32
    }

    /// With its fingerprint, which is never that of an empty place.
    fn place(&self, missed: Missed) -> (usize, u32) {
        let hash = foldhash::quality::FixedState::default().hash_one(missed);
        ((hash >> 32) as usize % self.places.len(), hash as u32 | 1)
    }

    pub fn has(&self, missed: Missed) -> bool {
        let (place, fingerprint) = self.place(missed);
        let (found, then) = self.places[place];
        found == fingerprint && self.now().wrapping_sub(then) < MEMORY
    }

    pub fn note(&mut self, missed: Missed, bytes: u64) {
        let (place, fingerprint) = self.place(missed);
        self.places[place] = (fingerprint, self.now());
        // One object that could never be kept must not wipe out the memory of all others.
        self.bytes += bytes.min(self.bytes_per_tick * TICKS_PER_DISK);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_miss_is_remembered_for_two_disks_worth_of_others() {
        const DISK: u64 = 1 << 30;
        let stretch = |start| Missed::Stretch { id: 1, start };
        let mut history = History::new(DISK, DISK);
        history.note(stretch(0), DISK / 2);
        assert!(!history.has(stretch(1)) && !history.has(Missed::Record { id: 1 }));
        history.note(stretch(1), 100 * DISK);
        assert!(history.has(stretch(0)));
        history.note(stretch(2), DISK / 2);
        assert!(!history.has(stretch(0)) && history.has(stretch(1)));
    }
}
