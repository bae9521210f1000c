//! Whether an origin gets traffic. Time is a parameter.

use std::time::{Duration, Instant};

const FAILURES_IN_A_ROW: u32 = 3;
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(8);

#[derive(Default)]
pub struct Health {
    failures: u32,
    out: Option<Out>,
}

struct Out {
    backoff: Duration,
    /// `None` while a probe is under way.
    next_probe: Option<Instant>,
}

impl Health {
    pub fn is_up(&self) -> bool {
        self.out.is_none()
    }

    /// Returns whether this brought it back.
    pub fn succeeded(&mut self) -> bool {
        std::mem::take(self).out.is_some()
    }

    /// Returns whether this took it out.
    pub fn failed(&mut self, now: Instant) -> bool {
        self.failures = self.failures.saturating_add(1);
        let goes_out = self.is_up() && self.failures >= FAILURES_IN_A_ROW;
        if goes_out {
            self.out = Some(Out {
                backoff: FIRST_BACKOFF,
                next_probe: Some(now + FIRST_BACKOFF),
            });
        }
        goes_out
    }

    /// Whether the caller is to probe now. If so, it must call [`Self::probed`] afterwards.
    pub fn claim_probe(&mut self, now: Instant) -> bool {
        self.out
            .as_mut()
            .is_some_and(|out| out.next_probe.take_if(|due| *due <= now).is_some())
    }

    pub fn probed(&mut self, now: Instant) {
        if let Some(out) = &mut self.out {
            out.backoff = (out.backoff * 2).min(LONGEST_BACKOFF);
            out.next_probe = Some(now + out.backoff);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn goes_out_after_failures_in_a_row_and_is_probed_ever_more_rarely() {
        let mut health = Health::default();
        let mut now = Instant::now();
        assert!(!health.failed(now) && !health.failed(now) && !health.succeeded());
        assert!(!health.failed(now) && !health.failed(now) && health.failed(now));
        for millis in [500, 1000, 2000, 4000, 8000, 8000] {
            assert!(!health.claim_probe(now + Duration::from_millis(millis - 1)));
            now += Duration::from_millis(millis);
            assert!(health.claim_probe(now));
            assert!(!health.claim_probe(now), "one probe at a time");
            health.failed(now);
            health.probed(now);
        }
        assert!(health.succeeded() && health.is_up());
    }
}
