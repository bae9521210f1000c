//! Whether an origin gets traffic. Time is a parameter.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

const FAILURES_IN_A_ROW: u32 = 3;
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(8);
/// The most of a `Retry-After` that is heeded.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// An origin that spoilt an object's body is asked last for that object, for this long.
const DISTRUSTED_FOR: Duration = Duration::from_secs(60);
const MOST_REMEMBERED: usize = 64;

#[derive(Default)]
pub struct Health {
    /// Requests in a row that failed before their body.
    failures: u32,
    /// Bodies in a row that broke off or were wrong. A good head does not make up for them.
    bad_bodies: u32,
    /// The last request timed out.
    silent: bool,
    /// The hashes of the targets that got a `Retry-After`, each with its end.
    throttled: VecDeque<(u64, Instant)>,
    /// Set once a second target has got one, and until a request succeeds.
    paused_until: Option<Instant>,
    /// The hashes of the targets of bad bodies, each with its time.
    distrusted: VecDeque<(u64, Instant)>,
    /// Set while it is down or silent.
    probing: Option<Probing>,
}

struct Probing {
    backoff: Duration,
    /// `None` while a probe is under way.
    due: Option<Instant>,
}

#[derive(Clone, Copy)]
pub enum Event {
    Answered,
    /// It refused the connection, or answered with a failure.
    Failed,
    TimedOut,
    /// With a `Retry-After`.
    Throttled {
        target: u64,
        pause: Duration,
    },
    GoodBody,
    /// With the hash of the request's target.
    BadBody(u64),
    /// Far slower than other parts of that target were.
    SlowBody(u64),
}

impl Health {
    pub fn is_up(&self) -> bool {
        self.failures < FAILURES_IN_A_ROW && self.bad_bodies < FAILURES_IN_A_ROW
    }

    /// Whether asking it would mean a long wait, or go against its wish.
    pub fn is_better_left_alone(&self, target: u64, now: Instant) -> bool {
        self.silent || self.is_paused_for(target, now)
    }

    /// Whether it is among the first to be asked for the target with that hash.
    pub fn is_preferred_for(&self, target: u64, now: Instant) -> bool {
        let distrusts =
            |&(hash, since): &(u64, Instant)| hash == target && now < since + DISTRUSTED_FOR;
        self.is_up() && !self.is_paused_for(target, now) && !self.distrusted.iter().any(distrusts)
    }

    fn is_paused_for(&self, target: u64, now: Instant) -> bool {
        self.is_paused(now)
            || self
                .throttled
                .iter()
                .any(|&(hash, end)| hash == target && now < end)
    }

    fn is_paused(&self, now: Instant) -> bool {
        self.paused_until.is_some_and(|end| now < end)
    }

    pub fn record(&mut self, event: Event, now: Instant) {
        match event {
            Event::Answered => {
                self.failures = 0;
                self.silent = false;
                self.paused_until = None;
            }
            Event::Failed | Event::TimedOut => {
                self.failures = self.failures.saturating_add(1);
                self.silent = matches!(event, Event::TimedOut);
            }
            Event::Throttled { target, pause } => {
                let end = now + pause.min(LONGEST_PAUSE);
                self.throttled
                    .retain(|&(hash, end)| hash != target && now < end);
                if !self.throttled.is_empty() {
                    self.paused_until = Some(end);
                }
                self.throttled.truncate(MOST_REMEMBERED - 1);
                self.throttled.push_front((target, end));
            }
            Event::GoodBody => self.bad_bodies = 0,
            Event::BadBody(target) => {
                self.bad_bodies = self.bad_bodies.saturating_add(1);
                self.distrust(target, now);
            }
            Event::SlowBody(target) => self.distrust(target, now),
        }
        if self.is_up() && !self.silent {
            self.probing = None;
        } else if self.probing.is_none() {
            // A timeout has taken long enough already.
            let due = if self.silent {
                now
            } else {
                now + FIRST_BACKOFF
            };
            self.probing = Some(Probing {
                backoff: FIRST_BACKOFF,
                due: Some(due),
            });
        }
    }

    fn distrust(&mut self, target: u64, now: Instant) {
        self.distrusted.retain(|&(hash, _)| hash != target);
        self.distrusted.truncate(MOST_REMEMBERED - 1);
        self.distrusted.push_front((target, now));
    }

    /// Whether the caller is to probe now. If so, it must call [`Self::probed`] afterwards.
    pub fn claim_probe(&mut self, now: Instant) -> bool {
        if self.is_paused(now) {
            return false;
        }
        let probing = self.probing.as_mut();
        probing.is_some_and(|probing| probing.due.take_if(|due| *due <= now).is_some())
    }

    pub fn probed(&mut self, now: Instant) {
        if let Some(probing) = &mut self.probing {
            probing.backoff = (probing.backoff * 2).min(LONGEST_BACKOFF);
            probing.due = Some(now + probing.backoff);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Event::*;
    use super::*;

    fn after(events: &[Event], now: Instant) -> Health {
        let mut health = Health::default();
        for &event in events {
            health.record(event, now);
        }
        health
    }

    #[test]
    fn goes_out_after_failures_in_a_row_and_is_probed_ever_more_rarely() {
        let mut now = Instant::now();
        let mut health = after(&[Failed, Failed, Answered, Failed, Failed], now);
        assert!(health.is_up());
        health.record(Failed, now);
        assert!(!health.is_up());
        for millis in [500, 1000, 2000, 4000, 8000, 8000] {
            assert!(!health.claim_probe(now + Duration::from_millis(millis - 1)));
            now += Duration::from_millis(millis);
            assert!(health.claim_probe(now));
            assert!(!health.claim_probe(now), "one probe at a time");
            health.record(Failed, now);
            health.probed(now);
        }
        health.record(Answered, now);
        assert!(health.is_up());
    }

    #[test]
    fn only_a_good_body_makes_up_for_bad_ones() {
        let now = Instant::now();
        let mut health = after(
            &[
                BadBody(1),
                Answered,
                BadBody(1),
                Answered,
                BadBody(2),
                Answered,
            ],
            now,
        );
        assert!(!health.is_up());
        health.record(GoodBody, now);
        assert!(health.is_preferred_for(3, now) && !health.is_preferred_for(1, now));
        assert!(health.is_preferred_for(1, now + DISTRUSTED_FOR));
    }

    #[test]
    fn a_pause_is_capped_and_holds_back_probes() {
        let now = Instant::now();
        let mut health = after(
            &[
                Failed,
                Failed,
                Failed,
                Throttled {
                    target: 1,
                    pause: Duration::from_secs(86_400),
                },
                Throttled {
                    target: 2,
                    pause: Duration::from_secs(86_400),
                },
            ],
            now,
        );
        let almost = now + LONGEST_PAUSE - Duration::from_secs(1);
        assert!(health.is_better_left_alone(3, almost) && !health.claim_probe(almost));
        assert!(
            !health.is_better_left_alone(3, now + LONGEST_PAUSE)
                && health.claim_probe(now + LONGEST_PAUSE)
        );
    }
}
