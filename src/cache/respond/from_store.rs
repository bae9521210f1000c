//! Builds the response for a cached entry.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Response};

use super::body::{BodyReader, Refetch};
use super::missing::GapSource;
use super::portion::{self, Portion};
use crate::cache::context::FetchContext;
use crate::cache::transfer::{CachedBlocks, RedirectTarget, TransferError, Version, WaitPolicy};
use crate::cache::{Cache, CacheRequest, CacheResponse, Error, Restart, error_page};
use crate::http_util::{Body, Millis};
use crate::store::{
    BLOCK, Blob, Content, Entry, IoErrorClass, MIN_SENDFILE_SIZE, OpenBlob, ReadMode,
};
use crate::telemetry::{ForwardReason, Outcome};

/// The number of bytes at the start of each range that are checked for disk damage before the
/// response headers are sent. Damage there becomes an ordinary miss. Later damage is handled by
/// fetching from the origin.
const VERIFIED_FIRST: u64 = 8 * BLOCK;

/// The number of bytes at the start of each range that are checked for disk damage before the
/// headers are sent, for an object that a client has PUT. Damage beyond them aborts the response
/// that finds it, and later requests get an error.
const UPLOAD_VERIFIED_FIRST: u64 = 256 * BLOCK;

/// The largest body that is sent as a single file view. Such a body is counted as sent before it
/// has been written to the socket, so sending it must be quick.
const MAX_VIEW_BYTES: u64 = BLOCK;

/// Builds the response for a small entry whose bytes, `body`, are in memory.
pub fn serve_inline(
    request: &CacheRequest,
    entry: &Entry,
    body: &Bytes,
    now: Millis,
) -> Result<Response<Body>, Error> {
    if entry.is_delete_record() {
        return Err(Error::NotFound);
    }
    let meta = &entry.meta;
    if let Some(error) = request
        .source
        .and_then(|source| error_page::error_if_page_hidden(&**source, meta))
    {
        return Err(error);
    }
    let length = Some(body.len() as u64);
    let portion = Portion::of(request, meta, length)?;
    let (mut response, parts) = portion.head(request.client.method, meta, length);
    portion::add_age(&mut response, meta, now);
    *response.body_mut() = portion::assemble_body(body, &parts);
    Ok(response)
}

impl Cache {
    /// Serves `request` from a cached entry, fetching any missing blocks. Returns [`Restart`] if
    /// the entry turned out to be damaged, evicted or outdated, and is no longer in the store.
    pub(in crate::cache) async fn serve_cached(
        self: &Arc<Self>,
        request: &CacheRequest<'_>,
        entry: &Entry,
        mut outcome: Outcome,
        now: Millis,
    ) -> Result<CacheResponse, Restart> {
        let blob = match &entry.content {
            Content::Blocks(blob) => blob,
            Content::Inline(body) => {
                let result = serve_inline(request, entry, body, now);
                return Ok(CacheResponse { result, outcome });
            }
        };
        if let Some(response) = self.serve_view(request, entry, blob, now) {
            return Ok(CacheResponse::success(response, outcome));
        }
        let portion = match Portion::of(request, &entry.meta, blob.len()) {
            Ok(portion) => portion,
            Err(error) => return Ok(CacheResponse::failure(error, outcome)),
        };
        let (mut response, parts) = portion.head(request.client.method, &entry.meta, blob.len());
        portion::add_age(&mut response, &entry.meta, now);
        if parts.is_empty() {
            return Ok(CacheResponse::success(response, outcome));
        }
        let ranges: Vec<_> = portion::extents(&parts)
            .map(|extent| extent.before(entry.len()))
            .collect();
        self.store.note_read(&entry.id, blob, &ranges);
        let mut reader = match self.verified_reader(request, entry, blob, &ranges).await {
            Ok(reader) => reader,
            Err(error) => return self.handle_unreadable(entry, blob, &error),
        };
        let is_unproven =
            !blob.is_complete() || (entry.meta.unchecked && !blob.has_matched_digest());
        if let Some(refetch) = &reader.refetch
            && is_unproven
            && portion::is_whole(&parts, blob.len())
        {
            reader.digest = refetch.context.expected_digest(&entry.meta);
        }
        if !blob.is_complete() {
            match reader.request_missing(&ranges).await {
                Ok(None) => {}
                Ok(Some(GapSource::Own)) => outcome = Outcome::Stored(ForwardReason::Partial),
                Ok(Some(GapSource::Unstored)) => outcome = Outcome::Passed(ForwardReason::Partial),
                Ok(Some(GapSource::Shared)) => outcome = Outcome::Collapsed(ForwardReason::Partial),
                Err(TransferError::VersionGone | TransferError::Corrupt) => {
                    self.store.remove_blob(&entry.id, blob);
                    return Err(Restart);
                }
                Err(TransferError::Other(error)) => {
                    return Ok(CacheResponse::failure(
                        error,
                        Outcome::Failed(ForwardReason::Partial),
                    ));
                }
            }
        }
        *response.body_mut() = reader.into_body(parts);
        Ok(CacheResponse::success(response, outcome))
    }

    /// Builds the response for one short range of a complete blob that is already open and
    /// verified. This fast path needs no body reader and no origin. Returns `None` if it does not
    /// apply.
    pub(in crate::cache) fn serve_view(
        &self,
        request: &CacheRequest,
        entry: &Entry,
        blob: &Arc<Blob>,
        now: Millis,
    ) -> Option<Response<Body>> {
        if request.read_mode != ReadMode::Sendfile
            || request.client.method != Method::GET
            || (entry.meta.unchecked && !blob.has_matched_digest())
        {
            return None;
        }
        let portion = Portion::of(request, &entry.meta, blob.len()).ok()?;
        let range = match &portion {
            Portion::NotModified => None,
            Portion::Whole => Some(0..blob.len()?),
            Portion::Ranges(ranges) if ranges.len() == 1 => ranges.first().cloned(),
            Portion::Ranges(_) => return None,
        };
        let mut body = Body::Empty;
        if let Some(range) = range {
            if !(MIN_SENDFILE_SIZE..=MAX_VIEW_BYTES).contains(&(range.end - range.start)) {
                return None;
            }
            body = Body::Full(OpenBlob::view_now(blob, range.clone())?);
            self.store.note_read(&entry.id, blob, &[range]);
        }
        let (mut response, _) = portion.head(request.client.method, &entry.meta, blob.len());
        portion::add_age(&mut response, &entry.meta, now);
        *response.body_mut() = body;
        Some(response)
    }

    async fn verified_reader(
        self: &Arc<Self>,
        request: &CacheRequest<'_>,
        entry: &Entry,
        blob: &Arc<Blob>,
        ranges: &[Range<u64>],
    ) -> io::Result<BodyReader> {
        let location = if blob.is_complete() {
            RedirectTarget::default()
        } else {
            self.redirect_targets
                .get_with(blob.id(), RedirectTarget::default)
        };
        let refetch = refetch(request, entry, location);
        let verified_first = match refetch {
            Some(_) => VERIFIED_FIRST,
            None if entry.is_upload() => UPLOAD_VERIFIED_FIRST,
            // The bytes cannot be fetched again if damage is found later, so verify all of them
            // now.
            None => entry.len(),
        };
        let opened = async {
            let open = OpenBlob::open(blob).await?;
            for range in ranges {
                open.verify(range.start..range.end.min(range.start + verified_first))
                    .await?;
            }
            Ok(open)
        };
        let open = match opened.await {
            Ok(open) => Some(open),
            // The copy stays in the store, and this client is served from the origin.
            Err(error)
                if refetch.is_some() && IoErrorClass::of(&error) == IoErrorClass::Failure =>
            {
                tracing::warn!("cannot read {} from disk: {error}", entry.id);
                None
            }
            Err(error) => return Err(error),
        };
        Ok(BodyReader {
            cache: self.clone(),
            refetch,
            max_wait: WaitPolicy::Leave,
            blocks: open.map(|open| CachedBlocks {
                id: entry.id.clone(),
                open,
                kind: entry.meta.kind,
            }),
            cursors: Vec::new(),
            wants_whole: request.spans().is_empty(),
            digest: None,
            was_complete: blob.is_complete(),
            read_mode: request.read_mode,
            read_ahead_bytes: 0,
        })
    }

    fn handle_unreadable(
        &self,
        entry: &Entry,
        blob: &Blob,
        error: &io::Error,
    ) -> Result<CacheResponse, Restart> {
        match IoErrorClass::of(error) {
            IoErrorClass::Damage => {}
            IoErrorClass::Exhausted => return Ok(CacheResponse::local_error(Error::Unavailable)),
            IoErrorClass::Failure => {
                tracing::warn!("cannot read {} from disk: {error}", entry.id);
                return Ok(CacheResponse::local_error(Error::Unavailable));
            }
        }
        // A file that was evicted, replaced or deleted a moment ago is not damaged.
        let damaged = !blob.is_discarded();
        if damaged {
            tracing::warn!("cannot read {} from disk: {error}", entry.id);
        }
        if !entry.is_upload() {
            self.store.remove_blob(&entry.id, blob);
        } else if damaged {
            return Ok(CacheResponse::local_error(Error::Damaged));
        }
        Err(Restart)
    }
}

fn refetch(request: &CacheRequest, entry: &Entry, location: RedirectTarget) -> Option<Refetch> {
    if entry.is_upload() {
        return None;
    }
    Some(Refetch {
        version: Version::of(
            entry.meta.status,
            &entry.meta.headers,
            Some(entry.len()),
            location,
        )?,
        context: FetchContext::new(request, request.source?).ok()?,
    })
}
