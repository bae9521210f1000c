//! What is evicted. No I/O.
//!
//! New data is on probation. What was hit there is promoted when its turn comes, and probation is
//! evicted ahead of what has been promoted. So one pass over cold objects displaces only other cold
//! objects.

use crate::store::codec::Class;
use crate::store::files::UnitKind;

/// What room is needed for, which says how much may be given up for it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RoomFor {
    /// Room that nobody waits for yet, or for a body of unstated length, which may never fit.
    Speculation,
    Copy,
    Upload,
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
    /// It is a blob that is being read or written.
    pub in_use: bool,
}

/// The unit to reclaim next. `queue` gives the units of a class, the one whose turn it is first.
pub fn pick_victim<Queue: Iterator<Item = QueuedUnit>>(
    purpose: RoomFor,
    usage: Usage,
    queue: impl Fn(Class) -> Queue,
) -> Option<u64> {
    let candidates = || {
        classes(purpose, usage)
            .iter()
            .flat_map(|&class| queue(class))
    };
    let victim = match candidates().find(|queued| !queued.in_use) {
        None if purpose == RoomFor::Upload => candidates().next(),
        unused => unused,
    };
    victim.map(|queued| queued.unit)
}

/// Promoted data may fill four fifths of the room, and keeps half of it against anything but an
/// upload.
fn classes(purpose: RoomFor, Usage { room, protected }: Usage) -> &'static [Class] {
    if protected > room / 5 * 4 {
        return &[Class::Protected, Class::Probation];
    }
    match purpose {
        RoomFor::Upload => &[Class::Probation, Class::Protected],
        RoomFor::Copy if protected > room / 2 => &[Class::Probation, Class::Protected],
        RoomFor::Copy | RoomFor::Speculation => &[Class::Probation],
    }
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

    /// The units are numbered from 10 on probation, and from 20 among the protected.
    fn victim(purpose: RoomFor, protected: u64, in_use: [&[bool]; 2]) -> Option<u64> {
        let queue = |class: Class| {
            let units = in_use[class as usize].iter().zip(10 * (class as u64 + 1)..);
            units.map(|(&in_use, unit)| QueuedUnit { unit, in_use })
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
        let table: [(RoomFor, u64, [&[bool]; 2], _); 8] = [
            (Copy, 60, [&[false, false], &[false]], Some(10)),
            (Copy, 60, [&[true, false], &[false]], Some(11)),
            (Copy, 60, [&[true], &[false]], Some(20)),
            (Copy, 40, [&[true], &[false]], None),
            (Copy, 90, [&[false], &[false]], Some(20)),
            (Speculation, 60, [&[], &[false]], None),
            (Upload, 40, [&[true], &[false]], Some(20)),
            (Upload, 40, [&[true], &[true]], Some(10)),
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
    fn what_was_hit_survives_its_turn() {
        assert_eq!(reclaim(UnitKind::Blob, 100, Some(0)), Reclaim::Promote);
        assert_eq!(reclaim(UnitKind::Blob, 100, None), Reclaim::Delete);
        assert_eq!(reclaim(UnitKind::Segment, 100, Some(75)), Reclaim::Promote);
        assert_eq!(reclaim(UnitKind::Segment, 100, Some(74)), Reclaim::Delete);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_upload_always_finds_room_and_a_copy_spares_readers_and_the_hot_half(
            protected in 0..=100u64,
            on_probation in prop::collection::vec(any::<bool>(), 0..4),
            promoted in prop::collection::vec(any::<bool>(), 1..4),
        ) {
            let in_use = [&on_probation[..], &promoted];
            prop_assert!(victim(RoomFor::Upload, protected, in_use).is_some());
            if let Some(unit) = victim(RoomFor::Copy, protected, in_use) {
                prop_assert!(!in_use[unit as usize / 10 - 1][unit as usize % 10]);
                prop_assert!(unit < 20 || protected > 50);
            }
        }
    }
}
