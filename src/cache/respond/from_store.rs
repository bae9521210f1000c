//! Making a response of a held entry, or of one that is arriving.

use std::sync::Arc;

use http::{Method, Response};

use crate::cache::context::FetchContext;
use crate::cache::fetch::lock::{Incoming, Waiter};
use crate::cache::respond::body::BodyReader;
use crate::cache::respond::portion::{BodyPart, Portion};
use crate::cache::transfer::buffer::TransferError;
use crate::cache::transfer::download::Version;
use crate::cache::{Cache, CacheRequest, CacheResponse, Error};
use crate::protocol::{Body, Millis};
use crate::store::{BLOCK, Blob, Content, Entry, OpenBlob};
use crate::telemetry::{Forward, Outcome};

/// Verified before the head is sent, so that damage there makes a plain miss. Damage further on is made up
/// for from the origin; where that is impossible, all that was asked for is verified first.
const VERIFIED_FIRST: u64 = 8 * BLOCK;

/// Damage to an upload further on than this breaks off the transfer that finds it; later ones get an error.
const UPLOAD_VERIFIED_FIRST: u64 = 256 * BLOCK;

/// The entry turned out to be damaged, evicted or out of date, and has been removed.
pub struct Restart;

impl Cache {
    /// The whole of a small hit.
    pub(in crate::cache) fn serve_inline(
        read: &CacheRequest,
        entry: &Entry,
        body: &bytes::Bytes,
        now: Millis,
    ) -> Result<Response<Body>, Error> {
        let meta = &entry.meta;
        if meta.status.as_u16() >= 400
            && !read
                .upstream
                .is_some_and(|upstream| upstream.rule.is_proxy())
        {
            return Err(Error::Status(meta.status, Box::default()));
        }
        let length = Some(body.len() as u64);
        let portion = Portion::of(read, meta, length)?;
        let whole = portion == Portion::Whole && read.method != Method::HEAD;
        let (mut response, pieces) = portion.head(meta, length, Some(now));
        let cut = |piece: &BodyPart| match piece {
            BodyPart::Text(text) => text.clone(),
            BodyPart::Bytes(range) => body.slice(range.start as usize..range.end as usize),
        };
        *response.body_mut() = match &pieces[..] {
            [] if whole => Body::full(body.clone()),
            [] => Body::Empty,
            [piece] => Body::full(cut(piece)),
            pieces => Body::full(pieces.iter().map(cut).collect::<Vec<_>>().concat()),
        };
        Ok(response)
    }

    pub(in crate::cache) async fn serve(
        self: &Arc<Self>,
        read: &CacheRequest<'_>,
        entry: &Entry,
        outcome: Outcome,
        now: Millis,
    ) -> Result<CacheResponse, Restart> {
        let blob = match &entry.content {
            Content::Inline(body) => {
                return Ok(CacheResponse {
                    result: Self::serve_inline(read, entry, body, now),
                    outcome,
                });
            }
            Content::Blocks(blob) => blob,
        };
        let portion = match Portion::of(read, &entry.meta, blob.len()) {
            Ok(portion) => portion,
            Err(error) => {
                return Ok(CacheResponse {
                    result: Err(error),
                    outcome,
                });
            }
        };
        let ranges = portion.ranges(read, blob.len());
        let (mut response, pieces) = portion.head(&entry.meta, blob.len(), Some(now));
        if ranges.is_empty() {
            return Ok(CacheResponse {
                result: Ok(response),
                outcome,
            });
        }
        let Some(mut reader) = self.verified_reader(read, entry, blob, &ranges).await else {
            // An upload whose file is gone because it was just replaced or deleted is not damaged.
            return if entry.is_upload() && !blob.is_discarded() {
                Ok(CacheResponse::refusal(Error::Damaged))
            } else {
                Err(Restart)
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
                Err(TransferError::Changed) => {
                    return (self.store.remove_blob(&entry.id, blob), Err(Restart)).1;
                }
                Err(TransferError::Other(error)) => {
                    return Ok(CacheResponse {
                        result: Err(error),
                        outcome: Outcome::Failed(Forward::Partial),
                    });
                }
            }
        }
        *response.body_mut() = reader.into_body(or_whole(pieces, ranges));
        Ok(CacheResponse {
            result: Ok(response),
            outcome,
        })
    }

    async fn verified_reader(
        self: &Arc<Self>,
        read: &CacheRequest<'_>,
        entry: &Entry,
        blob: &Arc<Blob>,
        ranges: &[std::ops::Range<u64>],
    ) -> Option<BodyReader> {
        let context = read
            .upstream
            .filter(|_| !entry.is_upload())
            .and_then(|upstream| FetchContext::new(read, upstream).ok());
        let source = context.zip(Version::of(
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
        Some(BodyReader {
            cache: self.clone(),
            source,
            seekable: true,
            blocks,
            cursor: None,
            sendfile: read.sendfile,
            pinned,
        })
    }

    /// `None` if the flight does not bring all that the client needs, and nothing else can.
    pub(in crate::cache) fn serve_arriving(
        self: &Arc<Self>,
        read: &CacheRequest,
        context: &Arc<FetchContext>,
        waiter: Waiter,
        incoming: &Incoming,
        portion: Portion,
        now: Millis,
    ) -> Option<Response<Body>> {
        let in_order = |parts: &[std::ops::Range<u64>]| parts.is_sorted_by_key(|part| part.start);
        let portion = match portion {
            // What has passed may be gone, and a server may always ignore Range.
            Portion::Parts(parts) if incoming.version.is_none() && !in_order(&parts) => {
                Portion::Whole
            }
            portion => portion,
        };
        let (ranges, brought) = (
            portion.ranges(read, incoming.length),
            waiter.cursor.buffer().range(),
        );
        if incoming.version.is_none()
            && ranges
                .iter()
                .any(|range| range.start < brought.start || range.end > brought.end)
        {
            return None;
        }
        // An application's own answer goes to the client that asked for it as it came.
        let first_hand = waiter.leads && context.rule().is_proxy();
        let (mut response, pieces) = portion.head(
            &incoming.meta,
            incoming.length,
            (!first_hand).then_some(now),
        );
        if let Some(body) = waiter
            .cursor
            .buffer()
            .whole(incoming.length)
            .filter(|_| pieces.is_empty() && !ranges.is_empty())
        {
            *response.body_mut() = Body::full(body);
        } else if ranges.iter().any(|range| !range.is_empty()) {
            let reader = BodyReader {
                cache: self.clone(),
                source: incoming
                    .version
                    .clone()
                    .map(|version| (context.clone(), version)),
                seekable: incoming.seekable,
                blocks: incoming.blocks.clone(),
                cursor: Some(waiter.cursor),
                sendfile: read.sendfile,
                pinned: false,
            };
            *response.body_mut() = reader.into_body(or_whole(pieces, ranges));
        }
        Some(response)
    }
}

fn or_whole(pieces: Vec<BodyPart>, ranges: Vec<std::ops::Range<u64>>) -> Vec<BodyPart> {
    if pieces.is_empty() {
        ranges.into_iter().map(BodyPart::Bytes).collect()
    } else {
        pieces
    }
}
