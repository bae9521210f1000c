//! Detects clients that read a blob in consecutive ranges, for read-ahead. It does no I/O.

use std::collections::VecDeque;
use std::ops::Range;

const MAX_READERS: usize = 16;
/// The number of consecutive ranges, and the number of bytes in them, that must precede a read
/// before it counts as sequential. File formats are often parsed with two or three short
/// consecutive reads, such as a length and then a header, after which the client seeks elsewhere.
const MIN_RANGES: u32 = 2;
const MIN_BYTES: u64 = 64 << 10;
/// Each earlier sequential read of a blob raises the number of ranges that the next one needs, up to
/// this many. A client that has seeked away before will probably do so again.
const MAX_RANGES_NEEDED: u32 = 12;

/// The recent runs of consecutive range reads on one blob.
#[derive(Default)]
pub struct SequentialReads {
    /// The runs, most recent first.
    runs: VecDeque<Run>,
    /// The number of runs that have counted as sequential reads.
    detected: u32,
}

struct Run {
    read: Range<u64>,
    ranges: u32,
    is_sequential: bool,
}

impl SequentialReads {
    /// Records a read of `range`. Returns the length of the sequential read that it continues,
    /// including `range` itself, or `None` if too little was read just before it.
    pub fn note(&mut self, range: Range<u64>) -> Option<u64> {
        let position = self.runs.iter().position(|it| it.read.end == range.start);
        let before = position.and_then(|position| self.runs.remove(position));
        let mut run = before.unwrap_or(Run {
            read: range.start..range.start,
            ranges: 0,
            is_sequential: false,
        });
        let needed = MAX_RANGES_NEEDED.min(MIN_RANGES * (1 + self.detected));
        if !run.is_sequential && run.ranges >= needed && range.start - run.read.start >= MIN_BYTES {
            run.is_sequential = true;
            self.detected = MAX_RANGES_NEEDED.min(self.detected + 1);
        }
        run.read.end = range.end;
        run.ranges = run.ranges.saturating_add(1);
        let length = run.is_sequential.then_some(range.end - run.read.start);
        self.runs.truncate(MAX_READERS - 1);
        self.runs.push_front(run);
        length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readers_are_tracked_separately_and_a_seek_restarts_the_run() {
        let mut streaks = SequentialReads::default();
        let mut read = |(start, end)| {
            let run = streaks.note(start * MIN_BYTES..end * MIN_BYTES);
            run.map_or(0, |bytes| bytes / MIN_BYTES)
        };
        let first = [
            (0, 1),
            (50, 52),
            (1, 3),
            (52, 53),
            (3, 4),
            (4, 5),
            (6, 7),
            (7, 8),
        ];
        assert_eq!(first.map(&mut read), [0, 0, 0, 0, 4, 5, 0, 0]);
        // The second reader needs four ranges, and not two.
        assert_eq!([(53, 54), (54, 55), (55, 56)].map(&mut read), [0, 0, 6]);
    }

    #[test]
    fn parsing_a_header_is_not_a_sequential_read() {
        let mut streaks = SequentialReads::default();
        let ranges = [0..8, 8..4008, 4008..5_000_000];
        assert_eq!(ranges.map(|range| streaks.note(range)), [None; 3]);
    }
}
