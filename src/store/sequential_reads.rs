//! Detects clients that read a blob in consecutive ranges, for read-ahead. It does no I/O.

use std::collections::VecDeque;
use std::ops::Range;

const MAX_READERS: usize = 16;
/// The number of consecutive ranges, and the number of bytes in them, that must precede a read
/// before it counts as sequential. File formats are often parsed with two or three short
/// consecutive reads, such as a length and then a header, after which the client seeks elsewhere.
const MIN_RANGES: u32 = 2;
const MIN_BYTES: u64 = 64 << 10;

/// The recent runs of consecutive range reads on one blob, most recent first.
#[derive(Default)]
pub struct SequentialReads(VecDeque<SequentialRead>);

struct SequentialRead {
    read: Range<u64>,
    ranges: u32,
}

impl SequentialReads {
    /// Records a read of `range`. Returns the length of the sequential read that it continues,
    /// including `range` itself, or `None` if too little was read just before it.
    pub fn note(&mut self, range: Range<u64>) -> Option<u64> {
        let position = self.0.iter().position(|it| it.read.end == range.start);
        let before = position.and_then(|position| self.0.remove(position));
        let (start, ranges) = before.map_or((range.start, 0), |it| (it.read.start, it.ranges));
        self.0.truncate(MAX_READERS - 1);
        self.0.push_front(SequentialRead {
            read: start..range.end,
            ranges: ranges.saturating_add(1),
        });
        (ranges >= MIN_RANGES && range.start - start >= MIN_BYTES).then_some(range.end - start)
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
        let ranges = [
            (0, 1),
            (50, 52),
            (1, 3),
            (52, 53),
            (3, 4),
            (53, 55),
            (5, 6),
            (6, 7),
        ];
        assert_eq!(ranges.map(&mut read), [0, 0, 0, 0, 4, 5, 0, 0]);
    }

    #[test]
    fn parsing_a_header_is_not_a_sequential_read() {
        let mut streaks = SequentialReads::default();
        let ranges = [0..8, 8..4008, 4008..5_000_000];
        assert_eq!(ranges.map(|range| streaks.note(range)), [None; 3]);
    }
}
