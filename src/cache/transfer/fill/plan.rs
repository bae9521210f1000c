//! Works out which connection will fetch each missing byte of a blob, and which part a further
//! connection should request. This module does no I/O.
//!
//! Nothing is assigned permanently. A missing byte belongs to the nearest connection before it
//! whose response contains it. So when a connection fails, its bytes pass to an earlier connection
//! without any bookkeeping. Bytes that no connection can reach cheaply are *unclaimed*.

use std::ops::Range;

use crate::store::BLOCK;

/// A connection may re-read stored bytes in order to reach a gap that is this many times as long.
const GAP_PER_CROSSING: u64 = 16;

/// The bytes that one working connection has yet to receive, and its speed in bytes per second.
#[derive(Clone, Debug)]
pub struct Reach {
    pub rest: Range<u64>,
    pub rate: f64,
}

/// The expected performance of a connection that has not been opened yet.
#[derive(Clone, Copy)]
pub struct NewConnection {
    /// The expected speed, in bytes per second.
    pub rate: f64,
    /// The expected time to the first byte, in seconds.
    pub latency: f64,
}

/// The division of a blob's missing bytes between the connections that write to it.
pub struct Plan {
    connections: Vec<Reach>,
    /// The missing bytes, in order. A claim may include short runs of stored bytes.
    claims: Vec<Claim>,
}

#[derive(Debug, PartialEq)]
struct Claim {
    range: Range<u64>,
    /// The index of the connection that will fetch the range, or `None` if it is unclaimed.
    owner: Option<usize>,
}

impl Plan {
    /// Divides the sorted ranges `missing` between `connections`. Of two connections at the same
    /// offset, the one that is listed first gets the bytes. Reading through `cheap` stored bytes is
    /// assumed to cost less than a new request.
    pub fn new(missing: &[Range<u64>], connections: Vec<Reach>, cheap: u64) -> Self {
        let mut by_offset: Vec<_> = (0..connections.len()).rev().collect();
        by_offset.sort_by_key(|&index| connections[index].rest.start);
        let mut reached: Vec<_> = connections.iter().map(|it| it.rest.start).collect();
        let mut claims: Vec<Claim> = Vec::new();
        for mut gap in missing.iter().cloned() {
            while !gap.is_empty() {
                let rest = |index: &usize| &connections[*index].rest;
                let passed = by_offset.partition_point(|index| rest(index).start <= gap.start);
                let (before, after) = by_offset.split_at(passed);
                let nearest = before.iter().rfind(|index| rest(index).end > gap.start);
                let end = (gap.end)
                    .min(after.first().map_or(u64::MAX, |index| rest(index).start))
                    .min(nearest.map_or(u64::MAX, |index| rest(index).end));
                let affordable = cheap.max((end - gap.start) / GAP_PER_CROSSING);
                let owner = nearest
                    .copied()
                    .filter(|&index| gap.start - reached[index] <= affordable);
                if let Some(index) = owner {
                    reached[index] = end;
                }
                match claims.last_mut() {
                    Some(last) if last.owner == owner && gap.start - last.range.end <= cheap => {
                        last.range.end = end;
                    }
                    _ => claims.push(Claim {
                        range: gap.start..end,
                        owner,
                    }),
                }
                gap.start = end;
            }
        }
        Self {
            connections,
            claims,
        }
    }

    /// Returns the offset up to which a connection is needed, or `None` if it is not needed.
    pub fn limit_of(&self, connection: usize) -> Option<u64> {
        let is_its = |claim: &&Claim| claim.owner == Some(connection);
        self.claims.iter().rfind(is_its).map(|it| it.range.end)
    }

    pub fn first_unclaimed(&self) -> Option<Range<u64>> {
        let claim = self.claims.iter().find(|claim| claim.owner.is_none())?;
        Some(claim.range.clone())
    }

    /// Returns whether no connection is fetching the bytes that the readers need next.
    pub fn starts_unclaimed(&self) -> bool {
        self.claims.first().is_some_and(|it| it.owner.is_none())
    }

    /// Returns the end of the last missing byte, or `None` if nothing is missing.
    pub fn end(&self) -> Option<u64> {
        self.claims.last().map(|claim| claim.range.end)
    }

    pub fn missing_bytes(&self) -> u64 {
        self.claims.iter().map(Claim::len).sum()
    }

    /// Estimates the seconds until nothing is missing, if unclaimed bytes are fetched last, at
    /// `rate` bytes per second.
    pub fn seconds_left(&self, rate: f64) -> f64 {
        let unclaimed = self.claims.iter().filter(|claim| claim.owner.is_none());
        let claimed = self.slowest().map_or(0.0, |(_, _, seconds)| seconds);
        claimed + unclaimed.map(Claim::len).sum::<u64>() as f64 / rate
    }

    /// Returns the range that a new connection should request, or `None` if it would save too
    /// little time. Unclaimed bytes come first. Otherwise the range is up to about `max_size` bytes from
    /// the end of the claim that would finish last, so that its owner can continue undisturbed.
    pub fn next_part(&self, new: NewConnection, max_size: u64) -> Option<Range<u64>> {
        if let Some(unclaimed) = self.first_unclaimed() {
            return Some(unclaimed);
        }
        let (claim, owner, seconds) = self.slowest()?;
        // With this size, both connections finish at the same time.
        let balanced = (seconds - new.latency) * owner.rate * new.rate / (owner.rate + new.rate);
        let balanced = balanced.min(claim.len() as f64);
        let min_saving = 3.0 * new.latency + 0.1;
        if balanced < (owner.rate * min_saving).max(1.0) {
            return None;
        }
        let size = max_size.min(balanced as u64);
        let Range { start, end } = claim.range;
        // A block that one connection writes from its start need not be read back for its checksum.
        let aligned = start.max((end - size) / BLOCK * BLOCK);
        Some(
            if size >= 4 * BLOCK {
                aligned
            } else {
                end - size
            }..end,
        )
    }

    /// Returns the claim that will be finished last, its owner, and the seconds until then.
    fn slowest(&self) -> Option<(&Claim, &Reach, f64)> {
        let timed = self.claims.iter().filter_map(|claim| {
            let owner = &self.connections[claim.owner?];
            let seconds = (claim.range.end - owner.rest.start) as f64 / owner.rate;
            Some((claim, owner, seconds))
        });
        timed.max_by(|a, b| a.2.total_cmp(&b.2))
    }
}

impl Claim {
    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use rangemap::RangeSet;

    use super::*;

    const RATE: f64 = 10.0 * BLOCK as f64;
    const NEW: NewConnection = NewConnection {
        rate: RATE,
        latency: 0.05,
    };

    /// Creates a plan from pairs of offsets in MiB.
    fn plan(missing: &[(u64, u64)], connections: &[(u64, u64)]) -> Plan {
        let bytes = |&(start, end): &(u64, u64)| start * BLOCK..end * BLOCK;
        let reach = |rest| Reach { rest, rate: RATE };
        let missing: Vec<_> = missing.iter().map(bytes).collect();
        let connections = connections.iter().map(bytes).map(reach).collect();
        Plan::new(&missing, connections, BLOCK)
    }

    #[test]
    fn the_bytes_of_a_lost_connection_pass_to_an_earlier_one() {
        let both = plan(&[(10, 50), (51, 100)], &[(10, 100), (51, 100)]);
        assert_eq!(both.limit_of(0), Some(50 * BLOCK));
        assert_eq!(both.limit_of(1), Some(100 * BLOCK));
        let alone = plan(&[(10, 50), (51, 100)], &[(10, 100)]);
        assert_eq!(alone.limit_of(0), Some(100 * BLOCK));
    }

    #[test]
    fn a_gap_behind_many_stored_bytes_gets_a_request_of_its_own() {
        let plan = plan(&[(0, 10), (80, 100)], &[(0, 100)]);
        assert_eq!(plan.limit_of(0), Some(10 * BLOCK));
        assert_eq!(plan.next_part(NEW, BLOCK), Some(80 * BLOCK..100 * BLOCK));
    }

    #[test]
    fn a_new_connection_takes_the_end_of_the_slowest_claim_if_that_saves_time() {
        let long = plan(&[(0, 100)], &[(0, 100), (80, 100)]);
        assert_eq!(long.next_part(NEW, u64::MAX), Some(40 * BLOCK..80 * BLOCK));
        assert_eq!(long.next_part(NEW, 8 * BLOCK), Some(72 * BLOCK..80 * BLOCK));
        assert_eq!(plan(&[(0, 3)], &[(0, 3)]).next_part(NEW, u64::MAX), None);
    }

    fn ranges(most: usize) -> impl Strategy<Value = Vec<Range<u64>>> {
        let range = (0..200u64, 1..90u64);
        let range = range.prop_map(|(start, size)| start * 300_000..(start + size) * 300_000);
        vec(range, 0..most)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_missing_byte_is_in_one_claim_that_its_owner_can_reach(
            missing in ranges(8),
            rests in ranges(6),
        ) {
            let missing: Vec<_> = RangeSet::from_iter(missing).into_iter().collect();
            let connections = rests.iter().map(|rest| Reach { rest: rest.clone(), rate: RATE });
            let plan = Plan::new(&missing, connections.collect(), BLOCK);
            prop_assert!(plan.claims.is_sorted_by(|a, b| a.range.end <= b.range.start));
            let claimed = RangeSet::from_iter(plan.claims.iter().map(|claim| claim.range.clone()));
            prop_assert!(missing.iter().all(|gap| claimed.gaps(gap).next().is_none()));
            for Claim { range, owner } in &plan.claims {
                let reaches = |index: usize| rests[index].start <= range.start && range.end <= rests[index].end;
                prop_assert!(owner.is_none_or(reaches));
            }
            if let Some(part) = plan.next_part(NEW, u64::MAX) {
                prop_assert!(!part.is_empty() && claimed.gaps(&part).next().is_none());
            }
        }
    }
}
