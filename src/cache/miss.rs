//! A client's side of a flight: boarding one, and making a response of how it lands.

use std::sync::Arc;

use http::{HeaderMap, header};

use super::answer::{self, Plan};
use super::fill::{self, Need};
use super::flights::{Audience, Landing, Seat};
use super::order::Order;
use super::read::Candidate;
use super::serve::Gone;
use super::{Answer, Ask, Cache, Error};
use crate::clock;
use crate::freshness::{Directives, Standing};
use crate::origin::{Fault, FaultKind, Upstream, is_outage};
use crate::protocol::range::Span;
use crate::protocol::{Body, Millis, conditional, fields};
use crate::store::{BLOCK, EntryId, Held};
use crate::telemetry::{Forward, Outcome};

/// What a request has learnt in its earlier rounds.
#[derive(Default)]
pub struct Attempt {
    /// Flights that it waited for in vain.
    letdowns: u32,
    /// Asking the origin for a range has not worked.
    whole: bool,
}

/// A request that has been let down this often fetches for itself.
const PATIENCE: u32 = 2;

impl Cache {
    /// [`Gone`] means that the request should start over.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        ask: &Ask<'_>,
        upstream: &Arc<Upstream>,
        id: EntryId,
        stale: Option<Candidate>,
        why: Forward,
        attempt: &mut Attempt,
    ) -> Result<Answer, Gone> {
        let (order, spans) =
            match Order::new(ask, upstream).and_then(|order| Ok((order, answer::spans(ask)?))) {
                Ok(both) => both,
                Err(error) => return Ok(Answer::refusal(error)),
            };
        let (proxy, client) = (upstream.rule.is_proxy(), ask.caller.headers);
        let uncacheable = self.uncacheable.contains_key(&id.hash());
        if proxy && !spans.is_empty() && (uncacheable || attempt.whole) {
            return Ok(self.forward(ask, upstream, Body::Empty).await);
        }
        let is_condition = |name: &_| {
            conditional::NARROWING.contains(name)
                && name != header::RANGE
                && name != header::IF_RANGE
        };
        let need = Need {
            span: spans
                .first()
                .filter(|_| !attempt.whole)
                .map(|&span| in_blocks(span)),
            insists: stale
                .as_ref()
                .is_some_and(|stale| stale.standing == Standing::Declined),
            conditions: if proxy && stale.is_none() {
                fields::end_to_end(client, is_condition)
            } else {
                HeaderMap::new()
            },
        };
        let (delegated, demanding) = (
            !need.conditions.is_empty(),
            need.insists || (proxy && Directives::general(client).no_cache),
        );
        let alone = uncacheable
            || attempt.letdowns >= PATIENCE
            || order.is_head()
            || order.no_store
            || delegated
            || demanding;
        let seat = self.flights.board(id, &order, alone, clock::now());
        if seat.leads {
            fill::spawn(self, &seat.flight, need);
        }
        let (flight, leads) = (seat.flight.clone(), seat.leads);
        let landing = flight.landing.wait().await;
        let now = clock::now();
        let failing = match landing {
            Landing::Failed(error, _) => error.is_outage(),
            Landing::Arriving(arrival) => is_outage(arrival.meta.status),
            _ => false,
        };
        if let Some(stale) = stale.filter(|stale| failing && stale.terms.serves_on_error(now)) {
            self.store.touch(&stale.held.entry, now);
            return self
                .serve(ask, &stale.held.entry, Outcome::StaleOnError, now)
                .await;
        }
        let mut turned_away = |audience: &Audience, fresh: bool| {
            // An application may have meant an answer that is stale at once for one client alone.
            let turned_away =
                !leads && !(audience.includes(&flight.order, &order) && (fresh || !proxy));
            if turned_away {
                // Another variant may be worth waiting for; an uncacheable answer is not.
                attempt.letdowns += if audience.varies_on.is_some() && fresh {
                    1
                } else {
                    PATIENCE
                };
            }
            turned_away
        };
        let shared = |own: Outcome| if leads { own } else { Outcome::Collapsed(why) };
        let (mut answer, audience) = match landing {
            Landing::AlreadyHeld => return Err(Gone),
            Landing::Confirmed(held, audience) => {
                if turned_away(audience, now < held.entry.meta.terms.fresh_until) {
                    return Err(Gone);
                }
                self.store.touch(&held.entry, now);
                (
                    self.serve(ask, &held.entry, shared(Outcome::Revalidated), now)
                        .await?,
                    audience,
                )
            }
            Landing::Arriving(arrival) => {
                if turned_away(&arrival.audience, now < arrival.meta.terms.fresh_until) {
                    return Err(Gone);
                }
                // The origin has weighed the preconditions that it was sent.
                let plan = if delegated { Plan::of_ranges } else { Plan::of }(
                    ask,
                    &arrival.meta,
                    arrival.length,
                );
                let result = match plan
                    .map(|plan| self.serve_arriving(ask, &order, seat, arrival, plan, now))
                    .transpose()
                {
                    Some(result) => result,
                    None => return attempt.without_range(leads, why),
                };
                let outcome = shared(if arrival.kept {
                    Outcome::Stored(why)
                } else {
                    Outcome::Passed(why)
                });
                (Answer { result, outcome }, &arrival.audience)
            }
            Landing::Failed(error, remembered) => {
                // A refusal may be down to a header that only the leader sent.
                if !leads && !failing && order.request.headers != flight.order.request.headers {
                    attempt.letdowns = PATIENCE;
                    return Err(Gone);
                }
                let outcome = match remembered {
                    _ if failing => Outcome::Failed(why),
                    true => shared(Outcome::Stored(why)),
                    false => shared(Outcome::Passed(why)),
                };
                return Ok(Answer {
                    result: Err(error.clone()),
                    outcome,
                });
            }
            &Landing::NoRange {
                unsatisfiable,
                length,
            } => {
                let beyond = |length| spans.iter().all(|span| span.within(length).is_none());
                if leads
                    && unsatisfiable
                    && !client.contains_key(header::IF_RANGE)
                    && length.map_or(spans.len() == 1, beyond)
                {
                    return Ok(Answer {
                        result: Err(Error::Unsatisfiable(length)),
                        outcome: Outcome::Passed(why),
                    });
                }
                return attempt.without_range(leads, why);
            }
        };
        if let (true, Ok(response)) = (leads, &mut answer.result) {
            response.headers_mut().extend(audience.unshared.clone());
        }
        Ok(answer)
    }

    /// Revalidates for a client that does not wait for the result.
    pub(super) fn refresh_behind(
        self: &Arc<Self>,
        ask: &Ask,
        upstream: &Arc<Upstream>,
        id: EntryId,
        held: &Held,
        now: Millis,
    ) {
        let Ok(order) = Order::new(ask, upstream) else {
            return;
        };
        // Flights are for GET: a HEAD's could not be joined, so each would start one more.
        if order.is_head() {
            return;
        }
        let seat: Seat = self.flights.board(id, &order, false, now);
        if seat.leads {
            let span = (!held.entry.is_complete()).then(|| in_blocks(Span::From(0, Some(0))));
            fill::spawn(
                self,
                &seat.flight,
                Need {
                    span,
                    ..Need::default()
                },
            );
        }
    }
}

impl Attempt {
    /// After a flight that brought the wrong part.
    fn without_range(&mut self, leads: bool, why: Forward) -> Result<Answer, Gone> {
        self.letdowns += 1;
        if leads && std::mem::replace(&mut self.whole, true) {
            let fault = Fault::new(
                FaultKind::Unreachable,
                "a partial answer to a request for the whole",
            );
            return Ok(Answer {
                result: Err(Error::Origin(fault)),
                outcome: Outcome::Failed(why),
            });
        }
        Err(Gone)
    }
}

/// Widens a span to the blocks that hold it.
fn in_blocks(span: Span) -> Span {
    const LARGEST: u64 = (1 << 62) - 1;
    match span {
        Span::From(first, last) => Span::From(
            first.min(LARGEST) / BLOCK * BLOCK,
            last.filter(|&last| last < LARGEST)
                .map(|last| last | (BLOCK - 1)),
        ),
        // Where the blocks begin is not known yet, but this much more is sure to reach back to a boundary.
        Span::Suffix(count) => Span::Suffix(count.min(LARGEST) + BLOCK),
    }
}
