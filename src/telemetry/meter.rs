//! The request counters of one rule.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::{Outcome, Scrape};

/// Meters live as long as the process, so that a reload resets no counter.
static METERS: Mutex<BTreeMap<(String, String), &'static Meter>> = Mutex::new(BTreeMap::new());

pub struct Meter {
    pub bucket: String,
    /// Empty for requests under no rule.
    pub rule: String,
    /// Requests and bytes, by outcome.
    counts: [[AtomicU64; 2]; Outcome::LABELS.len()],
}

impl Meter {
    pub fn of(bucket: &str, rule: &str) -> &'static Self {
        let new = || {
            &*Box::leak(Box::new(Self {
                bucket: bucket.into(),
                rule: rule.into(),
                counts: Default::default(),
            }))
        };
        METERS
            .lock()
            .entry((bucket.into(), rule.into()))
            .or_insert_with(new)
    }

    pub fn all() -> Vec<&'static Self> {
        METERS.lock().values().copied().collect()
    }

    pub fn record(&self, outcome: Outcome, bytes: u64) {
        let [requests, served] = &self.counts[outcome.position()];
        requests.fetch_add(1, Relaxed);
        served.fetch_add(bytes, Relaxed);
    }

    /// Each outcome's label, with its requests and bytes.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, [u64; 2])> {
        Outcome::LABELS.into_iter().zip(
            self.counts
                .iter()
                .map(|pair| pair.each_ref().map(|count| count.load(Relaxed))),
        )
    }

    /// A rule's series appear with its first request, which keeps a scrape of thousands of rules
    /// short.
    pub(super) fn describe(scrape: &mut Scrape) {
        let mut meters = Self::all();
        meters.retain(|meter| meter.counts().any(|(_, [requests, _])| requests > 0));
        let series = [
            ("backsource_requests_total", "Requests answered."),
            (
                "backsource_served_bytes_total",
                "Body bytes sent to clients.",
            ),
        ];
        for (position, (name, help)) in series.into_iter().enumerate() {
            for meter in &meters {
                for (outcome, counts) in meter.counts() {
                    let labels = [
                        ("bucket", &*meter.bucket),
                        ("rule", &*meter.rule),
                        ("outcome", outcome),
                    ];
                    scrape.gauge(name, help, &labels, counts[position] as f64);
                }
            }
        }
    }
}
