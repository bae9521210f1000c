//! Decides how far ahead of its readers a fill may run, and whether it outlives them. This module
//! does no I/O.

use std::ops::Range;
use std::time::Duration;

use tokio::time::Instant;

use crate::store::BLOCK;

/// The number of bytes that a fill for an open-ended range may run ahead of its fastest reader.
pub const MAX_LEAD: u64 = 8 * BLOCK;
/// A reader counts as waiting for the origin while it is at most this far behind the newest byte.
const CAUGHT_UP: u64 = 2 * BLOCK;
/// The number of bytes that the reader of an open-ended range must take without a pause before the
/// rest is assumed to be wanted too. It is more than the socket buffers of a paused client absorb.
const DOWNLOAD_AFTER: u64 = 12 * BLOCK;
/// A reader that has not waited for the origin for this long has paused or is slow.
const PAUSE: Duration = Duration::from_millis(300);

/// How much of a transfer's range is wanted, and for how long.
#[derive(Clone, Copy, PartialEq)]
pub enum Demand {
    /// A client asked for the whole object. It is stored even if all clients leave.
    Everything,
    /// No client has asked for the bytes yet, so the transfer is the first to give way.
    Prefetch,
    /// A client asked for exactly these bytes. The transfer stops when its readers have left.
    WhileRead,
    /// A client asked for everything from an offset onwards, as a player does that may soon pause
    /// or seek. The transfer stays close to its readers.
    AsRead {
        /// The number of cached bytes that the client reads before it reaches the transfer. The
        /// transfer advances during that time too, so that the origin sees no idle connection.
        cached_prefix: u64,
    },
}

impl Demand {
    /// Returns the demand for a client's `range` of an object of `length` bytes, of which the bytes
    /// before `first_missing` are cached.
    pub fn of_range(range: Range<u64>, first_missing: u64, length: u64) -> Self {
        if range.end < length {
            return Self::WhileRead;
        }
        Self::AsRead {
            cached_prefix: first_missing.saturating_sub(range.start),
        }
    }
}

/// The bytes that the readers of a fill want at one moment, and how urgently.
#[derive(Clone, Copy)]
pub struct Appetite {
    /// The offset up to which the primary connection may read.
    pub lead_end: u64,
    /// The offset up to which any connection may fetch bytes.
    pub wanted_end: u64,
    /// Whether a reader would benefit from more connections.
    pub is_hungry: bool,
}

/// Follows the fastest reader of a fill, to tell a download from a player that has paused.
pub struct ReaderWatch {
    demand: Demand,
    last_caught_up: Instant,
    /// The reader's offset when it last counted as paused.
    resumed_at: u64,
}

impl ReaderWatch {
    pub fn new(demand: Demand, start: u64, now: Instant) -> Self {
        Self {
            demand,
            last_caught_up: now,
            resumed_at: start,
        }
    }

    /// Returns what the readers want of a range that ends at `end`. `fastest` is the offset of the
    /// fastest reader, and `available` is the offset up to which it can read.
    pub fn observe(
        &mut self,
        now: Instant,
        fastest: Option<u64>,
        available: u64,
        end: u64,
    ) -> Appetite {
        if fastest.is_some_and(|offset| offset + CAUGHT_UP >= available) {
            self.last_caught_up = now;
        }
        let mut appetite = Appetite {
            lead_end: end,
            wanted_end: end,
            is_hungry: fastest.is_some() && now - self.last_caught_up < PAUSE,
        };
        if let (Demand::AsRead { cached_prefix }, Some(offset)) = (self.demand, fastest) {
            if !appetite.is_hungry {
                self.resumed_at = self.resumed_at.max(offset);
            }
            appetite.lead_end = end.min(offset + cached_prefix + MAX_LEAD);
            if offset < self.resumed_at + DOWNLOAD_AFTER {
                appetite.wanted_end = appetite.lead_end;
                appetite.is_hungry = false;
            }
        }
        appetite
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_open_ended_range_becomes_a_download_only_while_its_reader_keeps_up() {
        let start = Instant::now();
        let mut watch = ReaderWatch::new(Demand::AsRead { cached_prefix: 0 }, 0, start);
        let mut wanted = |(millis, reader, available)| {
            let now = start + Duration::from_millis(millis);
            let appetite = watch.observe(now, Some(reader * BLOCK), available * BLOCK, 99 * BLOCK);
            (appetite.wanted_end / BLOCK, appetite.is_hungry)
        };
        let moments = [
            (0, 2, 2),
            (900, 13, 13),
            (1000, 13, 20),
            (1300, 13, 21),
            (9000, 21, 21),
        ];
        let expected = [
            (10, false),
            (99, true),
            (99, true),
            (21, false),
            (29, false),
        ];
        assert_eq!(moments.map(&mut wanted), expected);
    }
}
