//! Builds the response for an object that is still arriving from the origin.

use std::sync::Arc;

use http::Response;

use super::body::{BodyReader, Refetch};
use super::portion::{self, Portion};
use crate::cache::context::FetchContext;
use crate::cache::transfer::{Cursor, Incoming, WaitPolicy};
use crate::cache::{Cache, CacheRequest};
use crate::http_util::Body;

impl Cache {
    /// Builds the response for an object that is arriving through `cursor`. Returns `None` if that
    /// transfer lacks bytes that the client needs and they cannot be fetched separately.
    pub(in crate::cache) async fn serve_incoming(
        self: &Arc<Self>,
        request: &CacheRequest<'_>,
        context: &Arc<FetchContext>,
        cursor: Cursor,
        incoming: &Incoming,
        mut portion: Portion,
    ) -> Option<Response<Body>> {
        let single_pass = incoming.version.is_none();
        // The body can be read only once, in order. Send all of it, as a server may always ignore
        // `Range`.
        if single_pass
            && let Portion::Ranges(ranges) = &portion
            && !ranges.is_sorted_by_key(|range| range.start)
        {
            portion = Portion::Whole;
        }
        let (mut response, parts) =
            portion.head(request.client.method, &incoming.meta, incoming.length);
        let brought = cursor.buffer().extent();
        let is_covered = portion::extents(&parts).all(|extent| brought.covers(extent));
        if single_pass && !is_covered {
            return None;
        }
        if let Some(object) = incoming
            .length
            .and_then(|length| cursor.buffer().whole(length))
        {
            *response.body_mut() = portion::assemble_body(&object, &parts);
        } else if portion::extents(&parts).any(|extent| !extent.is_empty()) {
            // In a transfer that is not stored, a reader that skips ahead leaves the others behind.
            let may_skip_ahead = incoming.blocks.is_some()
                || incoming.checked_in_store
                || cursor.buffer().readers() == 1;
            let mut reader = self.reader_of(request, context, cursor, incoming);
            if portion::is_whole(&parts, incoming.length)
                && let Some(digest) = context.expected_digest(&incoming.meta)
            {
                // The transfer's digest check protects a reader only while it reads from that
                // transfer.
                if incoming.checked_in_store {
                    reader.refetch = None;
                } else if reader.refetch.is_some() {
                    reader.digest = Some(digest);
                }
            }
            if let Some(length) = incoming.length {
                let ranges: Vec<_> = portion::extents(&parts)
                    .map(|extent| extent.before(length))
                    .collect();
                if let Some(blocks) = &incoming.blocks {
                    self.store
                        .note_read(&blocks.id, blocks.open.blob(), &ranges);
                }
                if reader.refetch.is_some() && reader.request_missing(&ranges).await.is_err() {
                    // The origin does not serve these ranges now, but the transfer may reach them.
                    if !is_covered
                        || !may_skip_ahead
                        || !ranges.is_sorted_by_key(|range| range.start)
                    {
                        return None;
                    }
                    reader.max_wait = WaitPolicy::Wait;
                }
            }
            *response.body_mut() = reader.into_body(parts);
        }
        Some(response)
    }

    fn reader_of(
        self: &Arc<Self>,
        request: &CacheRequest,
        context: &Arc<FetchContext>,
        cursor: Cursor,
        incoming: &Incoming,
    ) -> BodyReader {
        let refetch = |version| Refetch {
            context: context.clone(),
            version,
        };
        BodyReader {
            cache: self.clone(),
            refetch: incoming.version.clone().map(refetch),
            max_wait: incoming.max_wait,
            blocks: incoming.blocks.clone(),
            cursors: vec![cursor],
            wants_whole: request.spans().is_empty(),
            digest: None,
            was_complete: false,
            read_mode: request.read_mode,
            read_ahead_bytes: 0,
        }
    }
}
