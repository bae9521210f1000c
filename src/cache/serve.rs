//! Making a response of a held entry, or of one that is arriving.

use std::sync::Arc;

use http::{Method, Response};

use super::answer::{Piece, Plan};
use super::feed::Version;
use super::flights::{Arrival, Seat};
use super::order::Order;
use super::reader::Reader;
use super::run::Broken;
use super::{Answer, Ask, Cache, Error};
use crate::protocol::{Body, Millis};
use crate::store::{BLOCK, Blob, Content, Entry, OpenBlob};
use crate::telemetry::{Forward, Outcome};

/// Verified before the head is sent, so that damage there makes a plain miss. Damage further on is made up
/// for from the origin; where that is impossible, all that was asked for is verified first.
const VERIFIED_FIRST: u64 = 8 * BLOCK;

/// Damage to an upload further on than this breaks off the transfer that finds it; later ones get an error.
const UPLOAD_VERIFIED_FIRST: u64 = 256 * BLOCK;

/// The entry turned out to be damaged, evicted or out of date, and has been removed.
pub struct Gone;

impl Cache {
    /// The whole of a small hit.
    pub(super) fn serve_inline(
        ask: &Ask,
        entry: &Entry,
        body: &bytes::Bytes,
        now: Millis,
    ) -> Result<Response<Body>, Error> {
        let meta = &entry.meta;
        if meta.status.as_u16() >= 400
            && !ask
                .upstream
                .is_some_and(|upstream| upstream.rule.is_proxy())
        {
            return Err(Error::Status(meta.status, Box::default()));
        }
        let length = Some(body.len() as u64);
        let plan = Plan::of(ask, meta, length)?;
        let whole = plan == Plan::Whole && ask.method != Method::HEAD;
        let (mut response, pieces) = plan.head(meta, length, Some(now));
        let cut = |piece: &Piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Bytes(range) => body.slice(range.start as usize..range.end as usize),
        };
        *response.body_mut() = match &pieces[..] {
            [] if whole => Body::full(body.clone()),
            [] => Body::Empty,
            [piece] => Body::full(cut(piece)),
            pieces => Body::full(pieces.iter().map(cut).collect::<Vec<_>>().concat()),
        };
        Ok(response)
    }

    pub(super) async fn serve(
        self: &Arc<Self>,
        ask: &Ask<'_>,
        entry: &Entry,
        outcome: Outcome,
        now: Millis,
    ) -> Result<Answer, Gone> {
        let blob = match &entry.content {
            Content::Inline(body) => {
                return Ok(Answer {
                    result: Self::serve_inline(ask, entry, body, now),
                    outcome,
                });
            }
            Content::Blocks(blob) => blob,
        };
        let plan = match Plan::of(ask, &entry.meta, blob.len()) {
            Ok(plan) => plan,
            Err(error) => {
                return Ok(Answer {
                    result: Err(error),
                    outcome,
                });
            }
        };
        let ranges = plan.ranges(ask, blob.len());
        let (mut response, pieces) = plan.head(&entry.meta, blob.len(), Some(now));
        if ranges.is_empty() {
            return Ok(Answer {
                result: Ok(response),
                outcome,
            });
        }
        let Some(mut reader) = self.verified_reader(ask, entry, blob, &ranges).await else {
            // An upload whose file is gone because it was just replaced or deleted is not damaged.
            return if entry.is_upload() && !blob.is_discarded() {
                Ok(Answer::refusal(Error::Damaged))
            } else {
                Err(Gone)
            };
        };
        // The first missing part is asked for before the head is sent: if the origin has moved on or is down,
        // the client gets the new version or a proper error, and not a broken transfer.
        let missing = ranges.iter().find_map(|range| {
            Some(blob.first_gap(range.clone())?.start.max(range.start)..range.end)
        });
        let mut outcome = outcome;
        if let Some(missing) = missing {
            let started = reader.fetch(missing);
            outcome = if matches!(started, Ok(true)) {
                Outcome::Stored(Forward::Partial)
            } else {
                Outcome::Collapsed(Forward::Partial)
            };
            let answered = match &reader.cursor {
                Some(cursor) => cursor.started().await,
                None => started.map(drop),
            };
            match answered {
                Ok(()) => {}
                Err(Broken::Changed) => {
                    return (self.store.remove_blob(&entry.id, blob), Err(Gone)).1;
                }
                Err(Broken::Other(error)) => {
                    return Ok(Answer {
                        result: Err(error),
                        outcome: Outcome::Failed(Forward::Partial),
                    });
                }
            }
        }
        *response.body_mut() = reader.into_body(or_whole(pieces, ranges));
        Ok(Answer {
            result: Ok(response),
            outcome,
        })
    }

    async fn verified_reader(
        self: &Arc<Self>,
        ask: &Ask<'_>,
        entry: &Entry,
        blob: &Arc<Blob>,
        ranges: &[std::ops::Range<u64>],
    ) -> Option<Reader> {
        let order = ask
            .upstream
            .filter(|_| !entry.is_upload())
            .and_then(|upstream| Order::new(ask, upstream).ok());
        let source = order.zip(Version::of(
            entry.meta.status,
            &entry.meta.headers,
            blob.len(),
        ));
        let extent = if entry.is_upload() {
            UPLOAD_VERIFIED_FIRST
        } else if source.is_some() {
            VERIFIED_FIRST
        } else {
            u64::MAX
        };
        let verified = async {
            let open = OpenBlob::open(blob).await?;
            for range in ranges {
                open.verify(range.start..range.end.min(range.start.saturating_add(extent)))
                    .await?;
            }
            std::io::Result::Ok(open)
        };
        let open = verified.await.inspect_err(|error| {
            // A file that was evicted or replaced a moment ago is no news.
            if !blob.is_discarded() {
                tracing::warn!("cannot read {} from disk: {error}", entry.id);
            }
            if !entry.is_upload() {
                self.store.remove_blob(&entry.id, blob);
            }
        });
        let (blocks, pinned) = (Some((entry.id.clone(), open.ok()?)), entry.is_upload());
        Some(Reader {
            cache: self.clone(),
            source,
            seekable: true,
            blocks,
            cursor: None,
            may_view: ask.may_view,
            pinned,
        })
    }

    /// `None` if the flight does not bring all that the client needs, and nothing else can.
    pub(super) fn serve_arriving(
        self: &Arc<Self>,
        ask: &Ask,
        order: &Arc<Order>,
        seat: Seat,
        arrival: &Arrival,
        plan: Plan,
        now: Millis,
    ) -> Option<Response<Body>> {
        let in_order = |parts: &[std::ops::Range<u64>]| parts.is_sorted_by_key(|part| part.start);
        let plan = match plan {
            // What has passed may be gone, and a server may always ignore Range.
            Plan::Parts(parts) if arrival.version.is_none() && !in_order(&parts) => Plan::Whole,
            plan => plan,
        };
        let (ranges, brought) = (plan.ranges(ask, arrival.length), seat.cursor.run().range());
        if arrival.version.is_none()
            && ranges
                .iter()
                .any(|range| range.start < brought.start || range.end > brought.end)
        {
            return None;
        }
        // An application's own answer goes to the client that asked for it as it came.
        let first_hand = seat.leads && order.rule().is_proxy();
        let (mut response, pieces) =
            plan.head(&arrival.meta, arrival.length, (!first_hand).then_some(now));
        if let Some(body) = seat
            .cursor
            .run()
            .whole(arrival.length)
            .filter(|_| pieces.is_empty() && !ranges.is_empty())
        {
            *response.body_mut() = Body::full(body);
        } else if ranges.iter().any(|range| !range.is_empty()) {
            let reader = Reader {
                cache: self.clone(),
                source: arrival
                    .version
                    .clone()
                    .map(|version| (order.clone(), version)),
                seekable: arrival.seekable,
                blocks: arrival.blocks.clone(),
                cursor: Some(seat.cursor),
                may_view: ask.may_view,
                pinned: false,
            };
            *response.body_mut() = reader.into_body(or_whole(pieces, ranges));
        }
        Some(response)
    }
}

fn or_whole(pieces: Vec<Piece>, ranges: Vec<std::ops::Range<u64>>) -> Vec<Piece> {
    if pieces.is_empty() {
        ranges.into_iter().map(Piece::Bytes).collect()
    } else {
        pieces
    }
}
