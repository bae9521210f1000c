//! Decides how a response with content is stored, which clients share it, and whether it
//! invalidates the stale copy. This module does no I/O.

use http::StatusCode;

use super::classify::{SentRequest, StaleCopy, Wanted};
use crate::http_util::{BodyRange, Millis};
use crate::origin::is_outage;
use crate::source::Privacy;
use crate::store::MAX_SMALL_OBJECT;

/// The properties of an origin's response that determine how it is stored and shared.
#[derive(Clone, Copy, Debug)]
pub struct ResponseFacts {
    /// The status of the whole object, so 200 if the response was a 206.
    pub status: StatusCode,
    pub carried: BodyRange,
    pub received: Millis,
    /// Whether the source allows the response to be stored and shared.
    pub storable: bool,
    /// Whether the response has a strong validator, so that separately fetched ranges can be
    /// combined.
    pub versioned: bool,
    /// Whether the origin is assumed to support range requests. False once it is known not to.
    pub serves_ranges: bool,
    /// Whether a digest of the whole object is known.
    pub has_digest: bool,
    /// Whether the request is only useful if its response is stored, as for `warm`.
    pub must_be_stored: bool,
    /// Whether the response is an error whose body is hidden from all clients.
    pub without_page: bool,
    /// The maximum number of bytes that the store would accept for this object.
    pub max_object_size: u64,
}

/// The next step of a fetch that has received a response with content.
#[derive(Debug, PartialEq)]
pub enum Decision {
    /// The partial response cannot be stored on its own, so the whole object must be requested.
    FetchWhole,
    Deliver(Delivery),
}

/// The plan for storing a response and sharing it between clients.
#[derive(Debug, PartialEq)]
pub struct Delivery {
    pub storage: Storage,
    /// Whether other clients that are waiting for this fetch may receive the response.
    pub shared: bool,
    /// Whether the stale copy is now invalid, even if no new entry replaces it.
    pub invalidates_stale_copy: bool,
    /// Whether later clients of the key should fetch separately instead of waiting for each other.
    pub hit_for_pass: bool,
    /// How to handle the next range requests for the key, if this range could not be stored.
    pub later_ranges: Option<LaterRanges>,
}

/// The handling of range requests for a cacheable object whose ranges cannot be stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LaterRanges {
    /// The object is small, so the next request fetches and stores all of it.
    FetchWhole,
    /// Each request fetches its own range.
    Pass,
}

/// The way in which an origin's response is written to the store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Storage {
    None,
    /// The error is cached without its body, and only in memory.
    Negative,
    /// The object is stored in one step, after the whole body has arrived and passed verification.
    Whole,
    /// The object is stored block by block, and each block can be served as soon as it is written.
    Blocks,
}

impl ResponseFacts {
    fn fits(&self, bytes: Option<u64>) -> bool {
        bytes.is_none_or(|bytes| bytes <= self.max_object_size)
    }

    pub fn is_seekable(&self) -> bool {
        self.versioned && self.serves_ranges
    }
}

pub fn decide(asked: SentRequest, stale: Option<StaleCopy>, facts: ResponseFacts) -> Decision {
    let storable = facts.storable && asked.wanted != Wanted::Head;
    let whole = facts.carried.is_whole();
    let later_ranges = (storable && !whole)
        .then(|| unstorable_part(&facts))
        .flatten();
    if later_ranges.is_some()
        && asked.wanted.span().is_some()
        && facts.must_be_stored
        && facts.fits(facts.carried.length)
    {
        return Decision::FetchWhole;
    }
    let keepable = storable && facts.fits(facts.carried.extent.len()) && later_ranges.is_none();
    let covering = stale.filter(|stale| stale.meta.lifetime.serves_on_error(facts.received));
    let storage = if !keepable || (is_outage(facts.status) && covering.is_some()) {
        Storage::None
    } else {
        storage(&facts, covering)
    };
    // A response to one client's credentials does not show what other clients would get.
    let speaks_for_all = asked.privacy == Privacy::Shared;
    Decision::Deliver(Delivery {
        storage,
        // If the body can be neither read from the store nor resumed by range, slow clients would
        // delay fast ones. So it is not shared.
        shared: keepable || (storable && facts.versioned),
        invalidates_stale_copy: supersedes(facts.status)
            && if keepable {
                storage != Storage::None
            } else {
                speaks_for_all
            },
        hit_for_pass: !storable
            && speaks_for_all
            && asked.wanted != Wanted::Head
            && !facts.without_page
            && !is_outage(facts.status)
            && facts.status != StatusCode::NOT_MODIFIED,
        later_ranges,
    })
}

/// Returns `None` if a partial response can be stored on its own. It cannot if the object is small,
/// because those are stored in one piece, or if there is no strong validator to combine ranges by.
fn unstorable_part(facts: &ResponseFacts) -> Option<LaterRanges> {
    if facts
        .carried
        .length
        .is_some_and(|length| length <= MAX_SMALL_OBJECT)
    {
        Some(LaterRanges::FetchWhole)
    } else {
        (!facts.versioned).then_some(LaterRanges::Pass)
    }
}

/// Chooses how to store a cacheable response. `covering` is the stale copy, if it may still be
/// served during an outage.
fn storage(facts: &ResponseFacts, covering: Option<StaleCopy>) -> Storage {
    let whole = facts.carried.is_whole();
    if facts.without_page {
        return Storage::Negative;
    }
    if !whole {
        return if facts.is_seekable() {
            Storage::Blocks
        } else {
            Storage::None
        };
    }
    let is_large = facts
        .carried
        .length
        .is_some_and(|length| length > MAX_SMALL_OBJECT);
    // With a digest, no block may be served until all have arrived. Also, a partial object must not
    // replace a complete copy that could be served during an outage.
    let must_be_complete = facts.has_digest || covering.is_some_and(|stale| stale.is_object);
    if is_large && facts.is_seekable() && !must_be_complete {
        Storage::Blocks
    } else {
        Storage::Whole
    }
}

/// Returns whether a response with `status` invalidates a stale copy, because it gives the object's
/// current state or says that the object is missing or forbidden.
fn supersedes(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200..=303 | 307 | 308 | 401 | 403 | 404 | 410
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::super::classify::Conditions;
    use super::*;
    use crate::freshness::Lifetime;
    use crate::http_util::Extent;
    use crate::http_util::range::RangeSpec;
    use crate::store::Meta;

    const MIB: u64 = 1 << 20;
    const RANGE: Wanted = Wanted::Range(RangeSpec::From(0, Some(9)));

    #[derive(Clone, Copy, Debug)]
    struct Case {
        asked: SentRequest,
        /// Whether there is a complete stale copy that may be served during an outage.
        covered: bool,
        facts: ResponseFacts,
    }

    impl Case {
        fn whole(length: Option<u64>) -> Self {
            Self {
                asked: SentRequest {
                    wanted: Wanted::Whole,
                    conditions: Conditions::None,
                    privacy: Privacy::Shared,
                },
                covered: false,
                facts: ResponseFacts {
                    status: StatusCode::OK,
                    carried: BodyRange {
                        extent: Extent::whole(length),
                        length,
                    },
                    received: 1,
                    storable: true,
                    versioned: true,
                    serves_ranges: true,
                    must_be_stored: false,
                    has_digest: false,
                    without_page: false,
                    max_object_size: 100 * MIB,
                },
            }
        }

        fn part(length: u64) -> Self {
            let mut case = Self::whole(Some(length));
            case.asked.wanted = RANGE;
            case.facts.carried.extent = (0..10).into();
            case
        }

        fn with(mut self, change: fn(&mut Self)) -> Self {
            change(&mut self);
            self
        }

        fn status(mut self, status: u16) -> Self {
            self.facts.status = status.try_into().unwrap();
            self
        }

        /// Returns the decision for this case, or `None` if the whole object must be fetched
        /// instead.
        fn delivery(self) -> Option<Delivery> {
            let meta = Meta {
                lifetime: Lifetime::ENDLESS,
                ..Meta::default()
            };
            let stale = StaleCopy {
                meta: &meta,
                length: 9,
                is_object: true,
            };
            match decide(self.asked, self.covered.then_some(stale), self.facts) {
                Decision::FetchWhole => None,
                Decision::Deliver(delivery) => Some(delivery),
            }
        }
    }

    #[test]
    fn how_a_response_is_stored() {
        let small = Case::whole(Some(9));
        let large = Case::whole(Some(9 * MIB));
        let unversioned = |case: &mut Case| case.facts.versioned = false;
        let warmed = |case: &mut Case| case.facts.must_be_stored = true;
        let table = [
            (small, Some(Storage::Whole)),
            (Case::whole(None), Some(Storage::Whole)),
            (large, Some(Storage::Blocks)),
            (large.with(unversioned), Some(Storage::Whole)),
            (
                large.with(|case| case.facts.serves_ranges = false),
                Some(Storage::Whole),
            ),
            (
                large.with(|case| case.facts.has_digest = true),
                Some(Storage::Whole),
            ),
            (large.with(|case| case.covered = true), Some(Storage::Whole)),
            (Case::whole(Some(200 * MIB)), Some(Storage::None)),
            (
                small.with(|case| case.asked.wanted = Wanted::Head),
                Some(Storage::None),
            ),
            (
                small
                    .status(404)
                    .with(|case| case.facts.without_page = true),
                Some(Storage::Negative),
            ),
            (
                small.status(503).with(|case| case.covered = true),
                Some(Storage::None),
            ),
            (Case::part(9 * MIB), Some(Storage::Blocks)),
            (Case::part(200 * MIB), Some(Storage::Blocks)),
            (Case::part(999), Some(Storage::None)),
            (Case::part(999).with(warmed), None),
            (
                Case::part(9 * MIB).with(|case| case.facts.has_digest = true),
                Some(Storage::Blocks),
            ),
            (Case::part(9 * MIB).with(unversioned), Some(Storage::None)),
            (Case::part(9 * MIB).with(unversioned).with(warmed), None),
            (
                Case::part(200 * MIB).with(unversioned).with(warmed),
                Some(Storage::None),
            ),
            (
                Case::part(999).with(|case| case.facts.storable = false),
                Some(Storage::None),
            ),
        ];
        for (case, expected) in table {
            assert_eq!(case.delivery().map(|it| it.storage), expected, "{case:?}");
        }
    }

    #[test]
    fn effect_of_an_unstored_response_on_other_clients() {
        let private = Case::whole(Some(9)).with(|case| case.facts.storable = false);
        let table = [
            (private, true, true),
            (
                private.with(|case| case.asked.privacy = Privacy::Authorized),
                false,
                false,
            ),
            (
                private.with(|case| case.asked.wanted = Wanted::Head),
                true,
                false,
            ),
            (
                private
                    .status(403)
                    .with(|case| case.facts.without_page = true),
                true,
                false,
            ),
            (private.status(503), false, false),
            (private.status(304), false, false),
        ];
        for (case, ends_stale_copy, hit_for_pass) in table {
            let expected = Delivery {
                storage: Storage::None,
                shared: false,
                invalidates_stale_copy: ends_stale_copy,
                hit_for_pass,
                later_ranges: None,
            };
            assert_eq!(case.delivery(), Some(expected), "{case:?}");
        }
    }

    prop_compose! {
        fn any_case()(
            length in select(vec![999, 9 * MIB, 200 * MIB]),
            partial: bool,
            wanted in select(vec![Wanted::Head, Wanted::Whole, RANGE]),
            status in select(vec![200, 200, 404, 503]),
            [covered, storable, versioned, serves_ranges, has_digest, must_be_stored]: [bool; 6],
        ) -> Case {
            let mut case = if partial { Case::part(length) } else { Case::whole(Some(length)).status(status) };
            case.asked.wanted = wanted;
            case.covered = covered;
            case.facts = ResponseFacts { storable, versioned, serves_ranges, has_digest, must_be_stored, ..case.facts };
            case
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_decision_risks_a_wrong_byte(case in any_case()) {
            let facts = case.facts;
            let Some(delivery) = case.delivery() else {
                prop_assert_eq!(case.asked.wanted, RANGE, "asking again must end");
                return Ok(());
            };
            match delivery.storage {
                Storage::Whole => prop_assert!(facts.carried.is_whole()),
                Storage::Blocks => {
                    prop_assert!(facts.versioned && !(facts.has_digest && facts.carried.is_whole()));
                }
                Storage::None | Storage::Negative => {}
            }
            if !facts.storable || case.asked.wanted == Wanted::Head {
                prop_assert!(delivery.storage == Storage::None && !delivery.shared);
            }
            if is_outage(facts.status) && case.covered {
                prop_assert!(delivery.storage == Storage::None && !delivery.invalidates_stale_copy);
            }
        }
    }
}
