//! Draws the scenarios of the differential test: an origin, a node's settings and a script.
//!
//! A script is one sequence of steps for several clients, so that a trouble at the origin falls
//! between the same two steps in the direct run and in the run through the node.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use super::awkward_origin::{Overflow, Quirks, Trouble, Validator};
use crate::kit::*;

/// The most bytes that the node fetches ahead of an open-ended range whose client has paused.
const LEAD: usize = 8 * MIB;

#[derive(Debug)]
pub struct Scenario {
    pub quirks: Quirks,
    pub parallel: usize,
    pub has_disk: bool,
    pub requests: Vec<Ask>,
    pub steps: Vec<Step>,
    /// The number of bytes that the docs allow the node to fetch beyond what the clients read.
    pub allowance: usize,
}

/// One request of a client.
#[derive(Clone, Debug)]
pub struct Ask {
    /// The value of the `Range` header after `bytes=`, or `None` for the whole object.
    pub spec: Option<String>,
    pub range: Range<usize>,
}

/// One step of a script. The numbers are indexes into [`Scenario::requests`].
#[derive(Clone, Debug)]
pub enum Step {
    /// Sends these requests at once, and then waits for each response's headers.
    Send(Range<usize>),
    /// Reads a response up to this many bytes, and then pauses.
    Read(usize, usize),
    Finish(usize),
    Abandon(usize),
    Cause(Trouble),
}

impl Scenario {
    pub fn draw(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let mut scenario = Self {
            quirks: draw_quirks(random),
            parallel: pick(random, &[8, 8, 8, 8, 3, 1]),
            has_disk: random.u8(..8) > 0,
            requests: Vec::new(),
            steps: Vec::new(),
            // A block that lacks only this much is completed.
            allowance: 64 << 10,
        };
        // A stalled connection reads its bytes again if the one that replaced it cannot finish.
        if scenario.quirks.stall.is_some() {
            scenario.allowance += LEAD;
        }
        for _ in 0..random.usize(1..=2) {
            scenario.add_round(random);
        }
        let troubles = [
            Trouble::Forbidden,
            Trouble::Throttled,
            Trouble::RedirectsExpire,
            Trouble::Replaced,
        ];
        for _ in 0..pick(random, &[0, 1, 1, 1, 2]) {
            let steps = &mut scenario.steps;
            // Most troubles begin during a download, where they can do the most harm.
            let during = (1..=steps.len()).filter(|at| matches!(steps[at - 1], Step::Read(..)));
            let during = random
                .choice(Vec::from_iter(during))
                .filter(|_| random.u8(..3) > 0);
            let at = during.unwrap_or_else(|| random.usize(1..=steps.len()));
            steps.insert(at, Step::Cause(pick(random, &troubles)));
            if random.u8(..3) == 0 {
                let later = random.usize(at + 1..=steps.len());
                steps.insert(later, Step::Cause(Trouble::Recovered));
            }
        }
        scenario
    }

    /// Adds some long downloads that run at once, and short reads while they are in progress. The
    /// clients never need more connections than the origin allows.
    fn add_round(&mut self, random: &mut Rng) {
        let limit = self.quirks.limit.map_or(usize::MAX, |(most, _)| most);
        let first = self.requests.len();
        let count = pick(random, &[0, 1, 1, 1, 2, 3]).min(limit);
        for _ in 0..count {
            let ask = self.long_request(random);
            self.requests.push(ask);
        }
        let mut long: Vec<_> = (first..first + count).collect();
        if random.bool() {
            self.steps.push(Step::Send(first..first + count));
        }
        for &index in &long {
            if !self
                .steps
                .iter()
                .any(|it| matches!(it, Step::Send(sent) if sent.contains(&index)))
            {
                self.steps.push(Step::Send(index..index + 1));
            }
            let bytes = random.usize(1..=self.requests[index].range.len().min(3 * MIB));
            self.steps.push(Step::Read(index, bytes));
        }
        if count == 0 || (count < limit && random.bool()) {
            self.add_short_reads(random);
        }
        random.shuffle(&mut long);
        for index in long {
            if random.u8(..5) > 0 {
                self.steps.push(Step::Finish(index));
                continue;
            }
            self.steps.push(Step::Abandon(index));
            self.allowance += self.requests[index].range.len();
            if self.quirks.ignores_ranges {
                self.allowance += self.quirks.length;
            }
        }
    }

    fn long_request(&self, random: &mut Rng) -> Ask {
        let length = self.quirks.length;
        let start = pick(random, &[0, 1]) * random.usize(..length / 2);
        match random.u8(..4) {
            0 => Ask {
                spec: Some(format!("{start}-")),
                range: start..length,
            },
            1 => Ask::of(start..random.usize(length * 3 / 4..length)),
            _ => Ask {
                spec: None,
                range: 0..length,
            },
        }
    }

    fn add_short_reads(&mut self, random: &mut Rng) {
        let length = self.quirks.length;
        // An origin that ignores ranges sends the whole object for each of them.
        let count = random.usize(2..if self.quirks.ignores_ranges { 4 } else { 9 });
        let size = pick(random, &[8, 4000, 64 << 10, MIB]).min(length / 10);
        let mut asks = Vec::new();
        if random.bool() {
            asks.push(Ask {
                spec: Some(format!("-{size}")),
                range: length - size..length,
            });
        }
        if random.bool() {
            let start = random.usize(..=length - count * size);
            let starts = (0..count).map(|index| start + index * size);
            asks.extend(starts.map(|start| Ask::of(start..start + size)));
            self.allowance += (2 * count * size).clamp(256 << 10, 2 * LEAD);
        } else {
            let starts = std::iter::repeat_with(|| random.usize(..=length - size));
            asks.extend(starts.take(count).map(|start| Ask::of(start..start + size)));
        }
        for ask in asks {
            // A small object is fetched whole, and so is a block whose bytes are read again.
            let overlaps = |other: &Ask| {
                other.range.start < ask.range.end && ask.range.start < other.range.end
            };
            if length <= 256 << 10 || self.requests.iter().any(overlaps) {
                self.allowance += length.min(2 * MIB);
            }
            let index = self.requests.len();
            self.requests.push(ask);
            self.steps
                .extend([Step::Send(index..index + 1), Step::Finish(index)]);
        }
    }
}

impl Ask {
    fn of(range: Range<usize>) -> Self {
        Self {
            spec: Some(format!("{}-{}", range.start, range.end - 1)),
            range,
        }
    }
}

fn draw_quirks(random: &mut Rng) -> Quirks {
    let length = pick(random, &[100_000, 3 * MIB, 11 * MIB, 11 * MIB, 13 * MIB]);
    let ignores_ranges = random.u8(..8) == 0;
    let overflow = pick(
        random,
        &[Overflow::Unavailable, Overflow::Throttled, Overflow::Queued],
    );
    let validators = [
        Validator::EtagOnlyWhenWhole,
        Validator::WeakEtag,
        Validator::Date,
        Validator::None,
    ];
    Quirks {
        length: length + random.usize(..5000),
        mib_per_second: pick(random, &[Some(4), Some(4), Some(4), None])
            .map(|rate| if ignores_ranges { 3 * rate } else { rate }),
        validator: if random.u8(..3) == 0 {
            pick(random, &validators)
        } else {
            Validator::Etag
        },
        ignores_ranges,
        redirects: random.u8(..4) == 0,
        limit: (random.u8(..3) == 0).then(|| (random.usize(1..=4), overflow)),
        quota: None,
        stall: (random.u8(..6) == 0).then(|| (random.usize(..4 * MIB), Duration::from_secs(2))),
        header: (random.u8(..10) == 0).then(|| "cache-control: private".into()),
    }
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}
