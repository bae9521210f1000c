//! The task that copies a download into the shared buffer and the store.
//!
//! A transfer moves its body in up to three ways, in this order. It *collects* a body that may be
//! small in memory. It stores a large body in a blob with a [`Fill`]. It *relays* a body that is not
//! stored, or the rest of one after the store has failed, at the speed of its clients.
//!
//! No client owns the task. The end of the body is published only after the entry is stored, so a
//! client that has the whole body gets a hit on its next request.

mod ending;

use std::sync::Arc;

use tokio::time::Instant;
use tracing::Instrument;

use super::buffer::Backpressure;
use super::chunks::{Chunks, unpinned};
use super::fill::{Fill, FillOptions, Filled};
use super::{CachedBlocks, Demand, Download, ResponseStage, SharedBuffer, TransferError};
use crate::budgets::Charge;
use crate::cache::Cache;
use crate::cache::context::FetchContext;
use crate::cache::permit::WritePermit;
use crate::store::{AdmissionPriority, EntryId, MAX_SMALL_OBJECT, Meta, OpenBlob};

/// The number of bytes that a reader may fall behind the fastest one in a transfer that is not
/// being cached, if the memory budget allows.
const WINDOW: u64 = 2 << 20;
/// The number of bytes that a transfer may collect in memory when the memory budget is exhausted.
const UNCHARGED: u64 = 16 << 10;

/// The place where a transfer stores its bytes, if anywhere.
pub enum Destination {
    ClientsOnly,
    /// A new entry, which is created after all the bytes have arrived and passed verification.
    WholeEntry {
        permit: Arc<WritePermit>,
        id: EntryId,
        meta: Box<Meta>,
        claim: AdmissionPriority,
    },
    /// An existing entry, whose blob gains bytes as they arrive.
    Blocks(CachedBlocks),
}

/// Where a transfer stores its bytes, and how it may fetch them.
pub struct TransferOptions {
    pub destination: Destination,
    pub demand: Demand,
    /// Whether the origin is assumed to serve other ranges of this version.
    pub is_seekable: bool,
}

/// The task that copies one download to its clients' shared buffer and into the store.
pub struct Transfer {
    cache: Arc<Cache>,
    context: Arc<FetchContext>,
    buffer: Arc<SharedBuffer>,
    options: TransferOptions,
}

impl Transfer {
    pub fn new(
        cache: &Arc<Cache>,
        context: &Arc<FetchContext>,
        buffer: &Arc<SharedBuffer>,
        options: TransferOptions,
    ) -> Self {
        Self {
            cache: cache.clone(),
            context: context.clone(),
            buffer: buffer.clone(),
            options,
        }
    }

    /// Spawns a task that requests the bytes of `download` and then runs this transfer.
    pub fn spawn(mut self, mut download: Download, stage: ResponseStage) {
        self.cache.transfers.add(&self.buffer, self.key());
        let task = async move {
            match download.request_rest(stage).await {
                Ok(()) => {
                    self.buffer.begin(download.rest());
                    self.run(download).await;
                }
                Err(error) => self.fail(error),
            }
        };
        tokio::spawn(task.in_current_span());
    }

    /// Spawns a task that prefetches the bytes of `download`. If the request fails, read-ahead is
    /// paused for the key, and any waiting readers send their own requests.
    pub fn spawn_ahead(mut self, mut download: Download, connection: Charge) {
        self.cache.transfers.add(&self.buffer, self.key());
        let task = async move {
            match download.request_part().await {
                Ok(()) => {
                    self.buffer.begin(download.rest());
                    self.run(download).await;
                }
                Err(_) => {
                    self.cache.read_ahead_paused.insert(self.key());
                    self.release_destination();
                    self.buffer.cancel();
                }
            }
            drop(connection);
        };
        tokio::spawn(task.in_current_span());
    }

    /// Returns whether this transfer stores a small object, and so is likely to finish almost
    /// immediately.
    pub fn is_brief(&self) -> bool {
        matches!(self.options.destination, Destination::WholeEntry { .. })
            && self.buffer.extent().ends_by(MAX_SMALL_OBJECT)
    }

    /// Transfers `download`, whose first response has arrived.
    pub async fn run(mut self, download: Download) {
        match self.copy(download).await {
            Ok(()) => self.buffer.end(Ok(())),
            Err(error) => self.fail(error),
        }
    }

    fn key(&self) -> &EntryId {
        self.context.cache_key().own()
    }

    async fn copy(&mut self, mut download: Download) -> Result<(), TransferError> {
        let (open, received) = match &self.options.destination {
            Destination::ClientsOnly => return self.relay(download).await,
            Destination::Blocks(blocks) => (blocks.open.clone(), Chunks::default()),
            &Destination::WholeEntry { claim, .. } => {
                let Some(received) = self.collect(&mut download).await? else {
                    return Ok(());
                };
                let length = download.rest().end;
                let store = &self.cache.store;
                match store.create_blob(length, length.unwrap_or(0), claim).await {
                    Ok(open) => (open, received),
                    Err(_) => {
                        drop(received);
                        return self.relay(download).await;
                    }
                }
            }
        };
        match Box::pin(self.fill(open, download, received)).await? {
            Some(rest) => self.relay(rest).await,
            None => Ok(()),
        }
    }

    /// Collects a small body in memory and stores it. If the body turns out to be too large, or the
    /// memory budget is exhausted, returns the chunks so far, which the readers already have.
    async fn collect(&mut self, download: &mut Download) -> Result<Option<Chunks>, TransferError> {
        let mut chunks = Chunks::default();
        let length = download.rest().end;
        if length.is_some_and(|length| length > MAX_SMALL_OBJECT) {
            return Ok(Some(chunks));
        }
        let charge = self.cache.store.charge_small(length);
        let max_weight = match charge {
            Some(_) => MAX_SMALL_OBJECT + MAX_SMALL_OBJECT / 8,
            None => UNCHARGED,
        };
        let mut last_read = Instant::now();
        while chunks.weight() <= max_weight {
            // A body of unknown length may be a live stream, which would never end.
            if length.is_some() || self.buffer.readers() > 0 {
                last_read = Instant::now();
            } else if last_read.elapsed() > self.context.idle_timeout() {
                return Err(TransferError::abandoned());
            }
            match download.next().await? {
                Some(chunk) if !download.is_done() => {
                    self.buffer.publish(chunks.push(chunk).clone())
                }
                last => {
                    self.store_small(chunks.concat_with(last)).await;
                    return Ok(None);
                }
            }
        }
        Ok(Some(chunks))
    }

    /// Stores `received` and the rest of `download` in the blob `open`. If the store fails, returns
    /// the download of the bytes that the readers still lack.
    async fn fill(
        &mut self,
        open: OpenBlob,
        download: Download,
        received: Chunks,
    ) -> Result<Option<Download>, TransferError> {
        let is_resumable = download.is_resumable();
        let options = FillOptions {
            cache: &self.cache,
            buffer: &self.buffer,
            open: open.clone(),
            entry: match &self.options.destination {
                Destination::Blocks(blocks) => Some(blocks.id.clone()),
                _ => None,
            },
            demand: self.options.demand,
            is_seekable: self.options.is_seekable,
        };
        match Fill::new(options, download, received).run().await {
            Ok(Filled::Stored(writer)) => self.store_large(writer),
            Ok(Filled::NotStored(rest)) => return Ok(Some(*rest)),
            Err(error) => {
                if is_resumable && !matches!(error, TransferError::Corrupt) {
                    self.salvage(open.blob());
                }
                return Err(error);
            }
        }
        Ok(None)
    }

    /// Sends the rest of `download` to the readers without storing it, as fast as they read.
    async fn relay(&mut self, mut download: Download) -> Result<(), TransferError> {
        self.release_destination();
        let much_to_come = (download.rest().len()).is_none_or(|left| left > MAX_SMALL_OBJECT);
        let is_shared = download.is_resumable() && self.buffer.readers() > 1 && much_to_come;
        let charge = is_shared.then(|| self.cache.store.charge(WINDOW)).flatten();
        let pace = match charge {
            // Wait for slow readers, because they could not fetch the rest separately.
            _ if !download.is_resumable() => Backpressure::Slowest,
            Some(_) => Backpressure::Fastest { window: WINDOW },
            None => Backpressure::Fastest { window: 0 },
        };
        while !download.is_done() {
            let site = download.site();
            let next = async {
                if !self.buffer.await_demand(pace).await {
                    return None;
                }
                tokio::select! {
                    biased;
                    chunk = download.next() => Some(chunk),
                    () = self.buffer.all_readers_left() => None,
                }
            };
            let Some(chunk) = next.await else {
                site.inspect(|site| site.note_early_close());
                return Err(TransferError::abandoned());
            };
            site.inspect(|site| site.note_demand());
            if let Some(chunk) = chunk? {
                self.buffer.publish(unpinned(chunk));
            }
        }
        self.note_length(download.rest().start);
        Ok(())
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        // If the task was cancelled or panicked, its readers must not wait forever.
        self.buffer.end(Err(TransferError::abandoned()));
        self.release_destination();
        self.cache.transfers.remove(&self.buffer);
    }
}
