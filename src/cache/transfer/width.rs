//! How many connections a transfer uses. It doubles them for as long as that adds speed. No I/O.

use std::time::Duration;

use tokio::time::Instant;

/// The shortest time over which a rate means anything.
pub const WINDOW: Duration = Duration::from_millis(120);
/// A new connection may take this long to get up to speed.
const TRIAL: Duration = Duration::from_millis(1500);
/// After a trial that failed.
const REST: Duration = Duration::from_secs(15);
/// Of the speed that the new connections would add, were each as fast as the old ones.
const LEAST_GAIN: f64 = 0.3;

pub struct Width {
    allowed: usize,
    most: usize,
    /// The last count that was worth it, and its bytes a second.
    proven: usize,
    rate: f64,
    phase: Phase,
    /// When the current measurement began, and the bytes received by then.
    window: Option<(Instant, u64)>,
}

#[derive(Clone, Copy)]
enum Phase {
    Trial { until: Instant },
    Rest { until: Instant },
}

impl Width {
    /// `rate` is that of the one connection so far.
    pub fn new(most: usize, rate: f64, now: Instant) -> Self {
        Self {
            allowed: most.min(2),
            most,
            proven: 1,
            rate,
            phase: Phase::Trial { until: now + TRIAL },
            window: None,
        }
    }

    pub fn allowed(&self) -> usize {
        self.allowed
    }

    /// How many there may soon be.
    pub fn expected(&self) -> usize {
        match self.phase {
            Phase::Trial { .. } => self.most,
            Phase::Rest { .. } => self.allowed,
        }
    }

    /// In bytes a second.
    pub fn rate_of_one(&self) -> f64 {
        self.rate / self.proven as f64
    }

    /// `flowing` counts the connections that have had their first byte.
    pub fn observe(&mut self, now: Instant, received: u64, flowing: usize) {
        if flowing >= self.allowed || matches!(self.phase, Phase::Rest { .. }) {
            self.window.get_or_insert((now, received));
        }
        let measured = self.window.filter(|(start, _)| now - *start >= WINDOW);
        let rate = measured
            .map(|(start, before)| (received - before) as f64 / (now - start).as_secs_f64());
        let added = self.allowed.saturating_sub(self.proven) as f64;
        let needed = self.rate + LEAST_GAIN * added * self.rate_of_one();
        match (self.phase, rate) {
            (Phase::Rest { until }, Some(rate)) if now >= until => self.widen(now, rate),
            (Phase::Rest { .. }, _) => {}
            (Phase::Trial { .. }, Some(rate)) if rate >= needed => self.widen(now, rate),
            (Phase::Trial { until }, _) if now >= until => self.rest(now, self.proven),
            (Phase::Trial { .. }, Some(_)) => self.window = None,
            (Phase::Trial { .. }, None) => {}
        }
    }

    /// For when a connection has failed or been refused, and `others` are left.
    pub fn back_off(&mut self, now: Instant, others: usize) {
        self.rest(now, others.clamp(1, self.allowed));
    }

    fn widen(&mut self, now: Instant, rate: f64) {
        self.proven = self.allowed;
        self.rate = rate;
        if self.allowed == self.most {
            return self.rest(now, self.most);
        }
        self.allowed = self.most.min(self.allowed * 2);
        self.phase = Phase::Trial { until: now + TRIAL };
        self.window = None;
    }

    fn rest(&mut self, now: Instant, allowed: usize) {
        self.allowed = allowed;
        self.phase = Phase::Rest { until: now + REST };
        self.window = None;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const EACH: f64 = 1e7;

    /// The count after each 10 ms, on a link that `saturating` connections fill.
    fn run(most: usize, saturating: usize, seconds: u32) -> Vec<usize> {
        let start = Instant::now();
        let mut width = Width::new(most, EACH, start);
        let mut received = 0;
        let step = |tick| {
            received += (width.allowed().min(saturating) as f64 * EACH / 100.0) as u64;
            width.observe(
                start + Duration::from_millis(10) * tick,
                received,
                width.allowed(),
            );
            width.allowed()
        };
        (1..=seconds * 100).map(step).collect()
    }

    #[test]
    fn it_grows_to_the_limit_within_half_a_second_where_each_connection_adds_speed() {
        assert!(run(8, 100, 60)[49..].iter().all(|&count| count == 8));
    }

    #[test]
    fn a_full_link_gets_one_connection_but_for_a_trial_now_and_then() {
        let counts = run(8, 1, 60);
        assert_eq!(counts.iter().max(), Some(&2));
        assert!(counts.iter().filter(|&&count| count == 2).count() < counts.len() / 8);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn it_settles_near_what_fills_the_link(most in 2..=32usize, saturating in 1..40usize) {
            let settled = *run(most, saturating, 5).last().unwrap();
            let useful = saturating.min(most);
            prop_assert!(settled <= most && settled < useful * 2 && settled * 13 >= useful * 10, "{}", settled);
        }
    }
}
