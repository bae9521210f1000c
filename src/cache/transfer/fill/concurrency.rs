//! Chooses the number of connections for a parallel transfer, by doubling it while that increases
//! throughput. This module does no I/O.

use std::time::Duration;

use tokio::time::Instant;

/// The shortest interval that gives a meaningful throughput measurement.
const WINDOW: Duration = Duration::from_millis(120);
/// The time that new connections get to prove that they increase throughput.
pub const TRIAL: Duration = Duration::from_millis(1500);
/// The pause before trying more connections again, after a failed trial or a failed connection.
const COOLDOWN: Duration = Duration::from_secs(15);
/// The pause after the first failed trial. It is short, because the earlier speed may have been
/// measured during a burst.
const FIRST_COOLDOWN: Duration = Duration::from_millis(500);
/// The fraction of the ideal speedup that added connections must achieve in order to be kept.
/// Ideally, each new connection is as fast as the existing ones.
const MIN_GAIN: f64 = 0.3;

/// The controller that adjusts a parallel transfer's connection count to its measured throughput.
pub struct Concurrency {
    allowed: usize,
    max: usize,
    /// The last connection count that increased throughput. `rate` is its total bytes per second.
    proven: usize,
    rate: f64,
    phase: Phase,
    /// The pause that follows the next failed trial.
    after_trial: Duration,
    /// The start time of the current measurement, and the total bytes received at that time.
    window: Option<(Instant, u64)>,
}

#[derive(Clone, Copy)]
enum Phase {
    Trial { until: Instant },
    Cooldown { until: Instant },
}

impl Concurrency {
    /// Creates a controller that allows up to `most` connections. `rate` is the speed of the single
    /// connection so far, in bytes per second.
    pub fn new(most: usize, rate: f64, now: Instant) -> Self {
        Self {
            allowed: most.min(2),
            max: most,
            proven: 1,
            rate,
            phase: Phase::Trial { until: now + TRIAL },
            after_trial: FIRST_COOLDOWN,
            window: None,
        }
    }

    pub fn allowed(&self) -> usize {
        self.allowed
    }

    /// Returns the number of connections to plan for: the maximum while more connections are being
    /// tried, otherwise the current limit.
    pub fn expected(&self) -> usize {
        match self.phase {
            Phase::Trial { .. } => self.max,
            Phase::Cooldown { .. } => self.allowed,
        }
    }

    /// Returns whether a second connection has yet to show that it increases the throughput.
    pub fn is_first_trial(&self) -> bool {
        self.proven == 1
    }

    /// Changes the maximum number of connections, for example because another transfer of the same
    /// object has started or ended.
    pub fn limit_to(&mut self, most: usize) {
        self.max = most;
        self.allowed = self.allowed.min(most);
    }

    /// Returns the measured speed of one connection, in bytes per second.
    fn rate_per_connection(&self) -> f64 {
        self.rate / self.proven as f64
    }

    /// Updates the connection limit from a new sample. `received` is the total bytes so far, and
    /// `flowing` is the number of connections that are delivering bytes.
    pub fn observe(&mut self, now: Instant, received: u64, flowing: usize) {
        match self.phase {
            // Connections from the last trial are still finishing their parts.
            Phase::Cooldown { .. } if flowing > self.allowed => self.window = None,
            Phase::Trial { .. } if flowing < self.allowed => {}
            _ => self.window = self.window.or(Some((now, received))),
        }
        let measured = self.window.filter(|(start, _)| now - *start >= WINDOW);
        let rate = measured.map(|(start, before)| {
            received.saturating_sub(before) as f64 / (now - start).as_secs_f64()
        });
        let added = self.allowed.saturating_sub(self.proven) as f64;
        let needed = self.rate + MIN_GAIN * added * self.rate_per_connection();
        match (self.phase, rate) {
            (Phase::Cooldown { until }, Some(rate)) if now >= until => self.widen(now, rate),
            (Phase::Cooldown { .. }, _) => {}
            (Phase::Trial { .. }, Some(rate)) if rate >= needed => self.widen(now, rate),
            (Phase::Trial { until }, _) if now >= until => {
                let pause = std::mem::replace(&mut self.after_trial, COOLDOWN);
                self.rest(now + pause, self.proven);
            }
            (Phase::Trial { .. }, Some(_)) => self.window = None,
            (Phase::Trial { .. }, None) => {}
        }
    }

    /// Lowers the limit to the `others` connections that remain after one failed or was rejected,
    /// and stops adding connections for a while.
    pub fn back_off(&mut self, now: Instant, others: usize) {
        self.rest(now + COOLDOWN, others.clamp(1, self.allowed));
    }

    fn widen(&mut self, now: Instant, rate: f64) {
        self.proven = self.allowed;
        self.rate = rate;
        if self.allowed == self.max {
            return self.rest(now + COOLDOWN, self.max);
        }
        self.allowed = self.max.min(self.allowed * 2);
        self.phase = Phase::Trial { until: now + TRIAL };
        self.window = None;
    }

    fn rest(&mut self, until: Instant, allowed: usize) {
        self.allowed = allowed.min(self.max);
        self.phase = Phase::Cooldown { until };
        self.window = None;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const EACH: f64 = 1e7;

    /// Simulates a link that `saturating` connections fill. Returns the limit after every 10 ms.
    fn run(most: usize, saturating: usize, seconds: u32) -> Vec<usize> {
        let start = Instant::now();
        let mut width = Concurrency::new(most, EACH, start);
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
        assert!(counts.iter().filter(|&&count| count == 2).count() < counts.len() / 6);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn it_settles_near_what_fills_the_link(most in 2..=32usize, saturating in 1..40usize) {
            let settled = *run(most, saturating, 8).last().unwrap();
            let useful = saturating.min(most);
            prop_assert!(settled <= most && settled < useful * 2 && settled * 13 >= useful * 10, "{}", settled);
        }
    }
}
