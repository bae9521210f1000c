//! Which misses came lately, kept or not. No I/O.

use std::hash::BuildHasher;

/// Time passes with the bytes that are missed, in this many ticks for one disk's worth.
const TICKS_PER_DISK: u64 = 1024;

/// What was asked for: a small object, or a large one from some offset on.
#[derive(Clone, Copy, Hash)]
pub enum Missed {
    Record { id: u64 },
    Stretch { id: u64, start: u64 },
}

pub struct History {
    /// A fingerprint each, and the tick at which it is forgotten. A newer miss simply takes an
    /// older one's place.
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
        let (found, forgotten) = self.places[place];
        found == fingerprint && forgotten.wrapping_sub(self.now()).cast_signed() > 0
    }

    /// A miss is remembered for two disks' worth of others, and a large one for one. With much
    /// longer, lukewarm objects displace hot ones.
    pub fn note(&mut self, missed: Missed, bytes: u64) {
        let disk = self.bytes_per_tick * TICKS_PER_DISK;
        // One object that could never be kept must not wipe out the memory of all others.
        self.bytes += bytes.min(disk);
        let disks = if bytes > disk / 64 { 1 } else { 2 };
        let (place, fingerprint) = self.place(missed);
        self.places[place] = (
            fingerprint,
            self.now().wrapping_add(disks * TICKS_PER_DISK as u32),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_miss_is_remembered_for_a_disk_or_two_of_others() {
        const DISK: u64 = 1 << 30;
        let stretch = |start| Missed::Stretch { id: 1, start };
        let mut history = History::new(DISK, DISK);
        history.note(stretch(0), 1000);
        assert!(!history.has(stretch(1)) && !history.has(Missed::Record { id: 1 }));
        history.note(stretch(1), 100 * DISK);
        assert!(history.has(stretch(0)));
        history.note(stretch(2), DISK / 2);
        assert!(history.has(stretch(0)) && history.has(stretch(1)));
        history.note(stretch(3), DISK / 2);
        assert!(!history.has(stretch(0)) && !history.has(stretch(1)) && history.has(stretch(2)));
    }
}
