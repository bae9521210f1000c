//! Which readers of a blob ask for one range after another. No I/O.

use std::collections::VecDeque;
use std::ops::Range;

const MOST_READERS: usize = 16;

/// What each has read in a row, the latest first.
#[derive(Default)]
pub struct Streaks(VecDeque<Range<u64>>);

impl Streaks {
    /// Returns how many bytes were read in a row just before `range`.
    pub fn note(&mut self, range: Range<u64>) -> u64 {
        let position = self.0.iter().position(|streak| streak.end == range.start);
        let start = position
            .and_then(|position| self.0.remove(position))
            .map_or(range.start, |streak| streak.start);
        self.0.truncate(MOST_READERS - 1);
        self.0.push_front(start..range.end);
        range.start - start
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readers_are_told_apart_and_a_jump_starts_anew() {
        let mut streaks = Streaks::default();
        let ranges = [0..10, 500..505, 10..30, 505..510, 30..31, 32..40, 20..30];
        assert_eq!(
            ranges.map(|range| streaks.note(range)),
            [0, 0, 10, 5, 30, 0, 0]
        );
    }
}
