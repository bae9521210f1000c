//! What is admitted to the disk, and what is evicted. No I/O.
//!
//! New data is on probation. What was hit there is promoted when its turn comes, and what was asked
//! for shortly before is promoted at once. Probation is evicted first, so one pass over cold
//! objects displaces only other cold objects. A large newcomer that could not do with their room
//! stays out.

use crate::store::codec::Class;
use crate::store::files::UnitKind;

/// What room is needed for, which says how much may be given up for it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RoomFor {
    Upload,
    Copy,
    /// A body of unstated length, which may never fit.
    Speculation,
    /// Nobody waits for it yet.
    Later,
}

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// What there is for copies.
    pub room: u64,
    /// What promoted copies take of that.
    pub protected: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct QueuedUnit {
    pub unit: u64,
    pub bytes: u64,
    /// It is a blob that is being read or written, so deleting it would free nothing.
    pub in_use: bool,
}

impl Usage {
    fn most_protected(self) -> u64 {
        self.room / 5 * 4
    }

    /// Probation keeps this much beside what is in use, or newcomers would leave as they came.
    fn least_probation(self) -> u64 {
        self.room / 32
    }

    /// A newcomer up to this size is always admitted.
    pub fn modest(self) -> u64 {
        self.room / 64
    }

    /// The largest newcomer that displaces nothing hot. `hit` is what was hit on probation, and
    /// `busy` is what the other blobs there that are in use have or will have.
    pub fn largest_newcomer(self, hit: u64, busy: u64) -> u64 {
        let hot = (self.protected + hit).min(self.most_protected());
        // As much again is kept free ahead of need.
        let spare = if hot == 0 {
            0
        } else {
            2 * self.least_probation()
        };
        self.room
            .saturating_sub(hot + busy + spare)
            .max(self.modest())
    }
}

/// The unit to reclaim next. `queue` gives the units of a class, the one whose turn it is first.
pub fn pick_victim<Queue: Iterator<Item = QueuedUnit>>(
    purpose: RoomFor,
    usage: Usage,
    queue: impl Fn(Class) -> Queue,
) -> Option<u64> {
    use Class::{Probation, Protected};
    let evictable = |class| queue(class).filter(|queued| !queued.in_use);
    let probation_has_spare = || {
        let mut bytes = 0;
        evictable(Probation).any(|queued| {
            bytes += queued.bytes;
            bytes > usage.least_probation()
        })
    };
    let order: &[Class] = match purpose {
        _ if usage.protected > usage.most_protected() => &[Protected, Probation],
        RoomFor::Speculation => &[Probation],
        _ if probation_has_spare() => &[Probation],
        RoomFor::Later => &[],
        RoomFor::Upload | RoomFor::Copy => &[Protected, Probation],
    };
    let victim = match order.iter().find_map(|&class| evictable(class).next()) {
        None if purpose == RoomFor::Upload => order.iter().find_map(|&class| queue(class).next()),
        unused => unused,
    };
    victim.map(|queued| queued.unit)
}

#[derive(Debug, PartialEq)]
pub enum Reclaim {
    /// The unit stays, at the end of the protected queue.
    Promote,
    /// The unit goes, after its entries that were hit have been copied out.
    Delete,
}

/// `hit_bytes` is `None` if nothing in the victim was hit since its last turn.
pub fn reclaim(kind: UnitKind, bytes: u64, hit_bytes: Option<u64>) -> Reclaim {
    match (kind, hit_bytes) {
        (UnitKind::Blob, Some(_)) => Reclaim::Promote,
        // Copying out most of a segment would free next to nothing.
        (UnitKind::Segment, Some(hit)) if hit >= bytes / 4 * 3 => Reclaim::Promote,
        _ => Reclaim::Delete,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// In a room of 100, with units of 2. They are numbered from 10 on probation, and from 20 among
    /// the protected.
    fn victim(purpose: RoomFor, protected: u64, in_use: [&[bool]; 2]) -> Option<u64> {
        let queue = |class: Class| {
            let units = in_use[class as usize].iter().zip(10 * (class as u64 + 1)..);
            units.map(|(&in_use, unit)| QueuedUnit {
                unit,
                bytes: 2,
                in_use,
            })
        };
        pick_victim(
            purpose,
            Usage {
                room: 100,
                protected,
            },
            queue,
        )
    }

    #[test]
    fn whose_turn_it_is() {
        use RoomFor::*;
        let table: [(RoomFor, u64, [&[bool]; 2], _); 10] = [
            (Copy, 60, [&[false, false], &[false]], Some(10)),
            (Copy, 60, [&[true, false, false], &[false]], Some(11)),
            (Copy, 60, [&[true, false], &[false]], Some(20)),
            (Copy, 60, [&[false], &[true]], Some(10)),
            (Copy, 90, [&[false, false], &[false]], Some(20)),
            (Later, 60, [&[false, false], &[false]], Some(10)),
            (Later, 60, [&[true, false], &[false]], None),
            (Speculation, 60, [&[true], &[false]], None),
            (Upload, 40, [&[true], &[false]], Some(20)),
            (Upload, 40, [&[true], &[true]], Some(20)),
        ];
        for (purpose, protected, in_use, expected) in table {
            assert_eq!(
                victim(purpose, protected, in_use),
                expected,
                "{purpose:?} {protected} {in_use:?}"
            );
        }
    }

    #[test]
    fn a_newcomer_gets_the_room_of_what_is_cold() {
        let largest = |protected, hit, busy| {
            Usage {
                room: 6400,
                protected,
            }
            .largest_newcomer(hit, busy)
        };
        assert_eq!(largest(0, 0, 0), 6400);
        assert_eq!(largest(3000, 1000, 500), 1500);
        assert_eq!(largest(3000, 3400, 0), 880);
        assert_eq!(largest(5000, 0, 1400), 100);
    }

    #[test]
    fn what_was_hit_survives_its_turn() {
        assert_eq!(reclaim(UnitKind::Blob, 100, Some(0)), Reclaim::Promote);
        assert_eq!(reclaim(UnitKind::Blob, 100, None), Reclaim::Delete);
        assert_eq!(reclaim(UnitKind::Segment, 100, Some(75)), Reclaim::Promote);
        assert_eq!(reclaim(UnitKind::Segment, 100, Some(74)), Reclaim::Delete);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn readers_are_spared_and_stop_nothing_else_from_being_evicted(
            protected in 0..=100u64,
            on_probation in prop::collection::vec(any::<bool>(), 0..4),
            promoted in prop::collection::vec(any::<bool>(), 0..4),
        ) {
            let in_use = [&on_probation[..], &promoted];
            match victim(RoomFor::Copy, protected, in_use) {
                Some(unit) => prop_assert!(!in_use[unit as usize / 10 - 1][unit as usize % 10]),
                None => prop_assert!(in_use.concat().into_iter().all(|in_use| in_use)),
            }
        }
    }
}
