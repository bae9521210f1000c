//! The task that moves a download's bytes into the shared buffer and the store, at the origin's
//! speed. No client owns it.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{StatusCode, header};
use tokio::time::{Instant, sleep, timeout_at};

use super::buffer::Pace;
use super::parallel::{self, Parallel, Stop, Unattended};
use super::verify::verify_and_report;
use super::{Download, SharedBuffer, Stage, TransferError};
use crate::cache::Cache;
use crate::cache::observer::Stored;
use crate::cache::permit::WritePermit;
use crate::protocol::Extent;
use crate::scarce::Charge;
use crate::store::{
    BLOCK, BlobWriter, Claim, Content, Entry, EntryId, Kind, Meta, OpenBlob, SMALL,
};

/// Written to a blob at a time, when memory allows.
const BATCH: u64 = BLOCK;
/// How far a reader may fall behind the fastest one when nothing is stored, if memory allows.
const WINDOW: u64 = 2 << 20;
/// What is still fetched of a range whose clients have all left.
const UNATTENDED: u64 = 8 * BLOCK;
/// How long bytes on their way to a blob are kept from readers. From a fast origin they reach the
/// file first, and leave it by `sendfile` in large pieces.
const HOLD: Duration = Duration::from_millis(10);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
/// Less says too little of a connection's speed.
const SHORTEST_SAMPLE: u64 = BLOCK / 2;
/// A shorter chunk is copied, or it would pin the whole buffer that it was read into.
const SHORT_CHUNK: usize = 4096;
/// Up to this, a body of unstated length stays small even when no memory is left for it.
const UNCHARGED: u64 = 16 << 10;
/// The memory that a chunk takes beside its bytes.
const CHUNK_OVERHEAD: u64 = 100;

/// What becomes of the bytes.
pub enum Destination {
    ClientsOnly,
    /// The entry is made when all of them have arrived and proved right.
    WholeEntry {
        permit: Arc<WritePermit>,
        id: EntryId,
        meta: Box<Meta>,
        claim: Claim,
    },
    /// The entry exists, and gains blocks.
    Blocks {
        id: EntryId,
        blob: OpenBlob,
        /// The transfer goes on to its end even when its clients have left.
        outlasts_clients: bool,
    },
}

/// Where the bytes are while they arrive.
enum Staging {
    /// The object may be a small one.
    Memory,
    Blob(Box<BlobWriter>),
    /// Only in the buffer's window, until the readers have passed them.
    Window,
}

#[derive(Clone, Copy, PartialEq)]
enum Flush {
    /// What reaches into the next block waits for the rest of it, so that writes stay aligned.
    WholeBlocks,
    Everything,
}

pub struct Transfer {
    cache: Arc<Cache>,
    buffer: Arc<SharedBuffer>,
    download: Download,
    destination: Destination,
    staging: Staging,
    /// Arrived, and not yet in a blob or an entry.
    unwritten: Vec<Bytes>,
    /// The memory that those take.
    unwritten_weight: u64,
    /// Arrived, and not yet shown to readers.
    unpublished: Vec<Bytes>,
    publish_by: Instant,
    /// What the staging may hold in memory.
    allowance: Option<Charge>,
    last_checkpoint: Instant,
    last_reader_seen: Instant,
    /// When its first bytes came, and up to where. `None` before that.
    first_bytes: Option<(Instant, u64)>,
    most_connections: usize,
}

impl Transfer {
    pub fn new(
        cache: &Arc<Cache>,
        buffer: &Arc<SharedBuffer>,
        download: Download,
        destination: Destination,
    ) -> Self {
        let now = Instant::now();
        Self {
            most_connections: download.context().parallel(),
            first_bytes: None,
            cache: cache.clone(),
            buffer: buffer.clone(),
            download,
            destination,
            staging: Staging::Window,
            unwritten: Vec::new(),
            unwritten_weight: 0,
            unpublished: Vec::new(),
            publish_by: now,
            allowance: None,
            last_checkpoint: now,
            last_reader_seen: now,
        }
    }

    /// Asks for a missing part of the entry `id` and runs, as a task of its own.
    pub fn spawn(mut self, id: &EntryId, stage: Stage) {
        self.cache.transfers.add(&self.buffer, id);
        tokio::spawn(async move {
            match self.download.request_rest(stage).await {
                Ok(()) => {
                    self.buffer.begin(self.download.rest());
                    self.run().await;
                }
                Err(error) => self.fail(error),
            }
        });
    }

    /// The same for a part that no client has asked for yet. One who finds it refused asks for itself.
    pub fn spawn_ahead(mut self, id: &EntryId, connection: Charge) {
        self.cache.transfers.add(&self.buffer, id);
        tokio::spawn(async move {
            match self.download.request_part().await {
                Ok(()) => {
                    self.buffer.begin(self.download.rest());
                    self.run().await;
                }
                Err(_) => {
                    let key = self.download.context().cache_key().own();
                    self.cache.not_read_ahead.insert(key);
                    self.release_destination();
                    self.buffer.cancel();
                }
            }
            drop(connection);
        });
    }

    pub fn keep_to_one_connection(&mut self) {
        self.most_connections = 1;
    }

    /// Whether all of it is likely to be here in a moment.
    pub fn is_brief(&self) -> bool {
        matches!(self.destination, Destination::WholeEntry { .. })
            && self.download.rest().ends_by(SMALL)
    }

    pub async fn run(mut self) {
        self.choose_staging().await;
        match self.copy().await {
            Ok(()) => self.buffer.end(Ok(())),
            Err(error) => {
                if !matches!(error, TransferError::Corrupt) {
                    self.salvage().await;
                }
                self.publish();
                self.fail(error);
            }
        }
    }

    /// Keeps what has come, where a later request can go on from it.
    async fn salvage(&mut self) {
        if matches!(self.destination, Destination::Blocks { .. }) {
            return self.write(Flush::Everything).await;
        }
        let context = self.download.context();
        if let (
            Destination::WholeEntry {
                permit, id, meta, ..
            },
            Staging::Blob(writer),
        ) = (&self.destination, &self.staging)
            && context.source.keeps_unchecked_parts()
            && context.expected_digest(meta).is_some()
            && self.download.is_resumable()
            && writer.open().blob().len().is_some()
            && writer.position() >= BLOCK
        {
            let meta = Meta {
                unchecked: true,
                ..(**meta).clone()
            };
            let part = Entry::new(
                id.clone(),
                meta,
                Content::Blocks(writer.open().blob().clone()),
            );
            permit.unless_revoked(|| self.cache.store.put(part));
        }
    }

    async fn choose_staging(&mut self) {
        let rest = self.download.rest();
        match &self.destination {
            Destination::ClientsOnly => self.stop_storing(),
            Destination::Blocks { blob, .. } => {
                self.stage_in_blob(BlobWriter::new(blob.clone(), rest.start));
            }
            Destination::WholeEntry { .. } => {
                self.staging = Staging::Memory;
                if rest.end.is_some_and(|length| length > SMALL) {
                    self.spill().await;
                } else {
                    self.allowance = self.cache.store.charge_small(rest.end);
                }
            }
        }
    }

    async fn copy(&mut self) -> Result<(), TransferError> {
        loop {
            if !self.is_wanted().await {
                return Err(TransferError::abandoned());
            }
            let before = self.download.rest().start;
            let chunk = self.next_chunk().await?;
            let ended = chunk.is_none() || self.download.is_done();
            if let Some(chunk) = chunk {
                self.stage(chunk);
            }
            if ended {
                self.finish().await;
                return Ok(());
            }
            let rest = self.download.rest();
            self.first_bytes
                .get_or_insert_with(|| (Instant::now(), rest.start));
            // The first bytes, and those of a stream of unknown length, are never held back.
            let may_hold = matches!(self.staging, Staging::Blob(_))
                && before != self.buffer.extent().start
                && rest.end.is_some();
            if !may_hold {
                self.publish();
            }
            let ends_block = before / BLOCK != rest.start / BLOCK;
            let batch_is_full =
                self.unwritten_weight >= BATCH + BATCH / 8 || self.allowance.is_none();
            match self.staging {
                Staging::Memory if self.has_outgrown_memory() => self.spill().await,
                Staging::Blob(_) if ends_block || batch_is_full => {
                    self.write(Flush::WholeBlocks).await;
                    if ends_block && self.has_done_its_part() {
                        return Ok(());
                    }
                }
                _ => {}
            }
            if let Some(rate) = self.rate_if_too_slow()
                && Box::pin(self.copy_in_parallel(rate)).await?.is_break()
            {
                return Ok(());
            }
        }
    }

    fn rate_if_too_slow(&self) -> Option<f64> {
        let Staging::Blob(writer) = &self.staging else {
            return None;
        };
        let (since, offset) = self.first_bytes?;
        let rest = self.download.rest();
        let may_split = self.most_connections > 1
            && self.download.is_resumable()
            && writer.open().blob().is_on_disk();
        let received = Some(rest.start - offset)
            .filter(|&received| may_split && received >= SHORTEST_SAMPLE)?;
        parallel::is_worth_trying(received, since.elapsed(), rest.len()?)
    }

    /// Goes on from there if the rest has to come on one connection after all.
    async fn copy_in_parallel(&mut self, rate: f64) -> Result<ControlFlow<()>, TransferError> {
        self.write(Flush::Everything).await;
        self.publish();
        let Staging::Blob(writer) = std::mem::replace(&mut self.staging, Staging::Window) else {
            return Ok(ControlFlow::Continue(()));
        };
        let blob = writer.open().blob().clone();
        let (unattended, entry) = match &self.destination {
            Destination::Blocks {
                id,
                outlasts_clients: false,
                ..
            } => (Unattended::Stops, Some(id)),
            Destination::Blocks { id, .. } => (Unattended::GoesOn, Some(id)),
            _ => (Unattended::GoesOn, None),
        };
        let idle = self.download.of(self.download.rest(), None);
        let download = std::mem::replace(&mut self.download, idle);
        let parallel = Parallel::new(
            &self.cache,
            &self.buffer,
            download,
            writer,
            unattended,
            rate,
        );
        let checkpoints = async {
            loop {
                sleep(CHECKPOINT_INTERVAL).await;
                if let Some(id) = entry {
                    self.cache.store.checkpoint(id, &blob);
                }
            }
        };
        let (rest, writer, result) = tokio::select! {
            ended = parallel.run() => ended,
            never = checkpoints => never,
        };
        self.download = rest;
        self.staging = Staging::Blob(writer);
        match result {
            Ok(()) if self.download.is_done() => self.finish().await,
            Ok(()) => {}
            Err(Stop::Failed(error)) => return Err(error),
            Err(Stop::Refused) => {
                self.download.request_rest_patiently().await?;
                self.first_bytes = None;
                return Ok(ControlFlow::Continue(()));
            }
            Err(Stop::NotStored) => {
                self.stop_storing();
                return Ok(ControlFlow::Continue(()));
            }
        }
        Ok(ControlFlow::Break(()))
    }

    fn has_outgrown_memory(&self) -> bool {
        match self.allowance {
            Some(_) => self.unwritten_weight > SMALL + SMALL / 8,
            None => self.unwritten_weight > UNCHARGED,
        }
    }

    /// Publishes what was held back, if the origin takes its time.
    async fn next_chunk(&mut self) -> Result<Option<Bytes>, TransferError> {
        let mut next = std::pin::pin!(self.download.next());
        if !self.unpublished.is_empty() {
            if let Ok(result) = timeout_at(self.publish_by, &mut next).await {
                return result;
            }
            for chunk in self.unpublished.drain(..) {
                self.buffer.publish(chunk);
            }
        }
        next.await
    }

    fn publish(&mut self) {
        for chunk in self.unpublished.drain(..) {
            self.buffer.publish(chunk);
        }
    }

    fn stage(&mut self, mut chunk: Bytes) {
        if chunk.len() < SHORT_CHUNK && !self.download.is_done() {
            chunk = Bytes::copy_from_slice(&chunk);
        }
        if !matches!(self.staging, Staging::Window) {
            self.unwritten_weight += chunk.len() as u64 + CHUNK_OVERHEAD;
            self.unwritten.push(chunk.clone());
        }
        if self.unpublished.is_empty() && matches!(self.staging, Staging::Blob(_)) {
            self.publish_by = Instant::now() + HOLD;
        }
        self.unpublished.push(chunk);
    }

    /// When nothing is stored, waits until a reader needs more.
    async fn is_wanted(&mut self) -> bool {
        // A body of unstated length may be a live stream, which would hold its connection for ever.
        if self.download.rest().end.is_none() {
            if self.buffer.readers() > 0 {
                self.last_reader_seen = Instant::now();
            } else if self.last_reader_seen.elapsed() > self.download.context().idle_timeout() {
                return false;
            }
        }
        if !matches!(self.staging, Staging::Window) {
            return true;
        }
        let pace = match self.allowance {
            // A reader that could not fetch the rest for itself is waited for.
            _ if !self.download.is_resumable() => Pace::Slowest,
            Some(_) => Pace::Fastest { window: WINDOW },
            None => Pace::Fastest { window: 0 },
        };
        self.buffer.await_demand(pace).await
    }

    /// Whether the rest is held, is on its way in another transfer, or is too much to fetch for
    /// nobody.
    fn has_done_its_part(&self) -> bool {
        let Destination::Blocks {
            blob,
            outlasts_clients,
            ..
        } = &self.destination
        else {
            return false;
        };
        let blob = blob.blob();
        let Some(length) = blob.len() else {
            return false;
        };
        let rest = self.download.rest().before(length);
        if !outlasts_clients && self.buffer.readers() == 0 && rest.end - rest.start > UNATTENDED {
            return true;
        }
        if !blob.holds(rest.start) {
            return false;
        }
        match blob.first_gap(rest.clone()) {
            Some(gap) => {
                self.cache
                    .transfers
                    .is_overtaken(blob.id(), &self.buffer, gap.start..rest.end)
            }
            None => true,
        }
    }

    fn stage_in_blob(&mut self, writer: Box<BlobWriter>) {
        self.staging = Staging::Blob(writer);
        self.allowance = self.cache.store.charge(BATCH);
    }

    /// Moves an object into a blob: it is too large for memory, or there is no memory left.
    async fn spill(&mut self) {
        self.allowance = None;
        let Destination::WholeEntry { claim, .. } = self.destination else {
            return self.stop_storing();
        };
        let length = self.download.rest().end;
        match self
            .cache
            .store
            .create_blob(length, length.unwrap_or_default(), claim)
            .await
        {
            Ok(blob) => {
                self.stage_in_blob(BlobWriter::new(blob, 0));
                self.write(Flush::Everything).await;
            }
            Err(_) => self.stop_storing(),
        }
    }

    async fn write(&mut self, flush: Flush) {
        let Staging::Blob(writer) = std::mem::replace(&mut self.staging, Staging::Window) else {
            return;
        };
        let mut chunks = std::mem::take(&mut self.unwritten);
        let overhang = ((writer.position() + total_size(&chunks)) % BLOCK) as usize;
        if flush == Flush::WholeBlocks
            && self.allowance.is_some()
            && let Some(last) = chunks.last_mut()
            && overhang < last.len()
        {
            self.unwritten.push(last.split_off(last.len() - overhang));
        }
        self.unwritten_weight = total_size(&self.unwritten);
        let Ok(writer) = writer.write(chunks, Kind::Mirrored).await else {
            return self.stop_storing();
        };
        // The end is published only once the entry is in place, so that a client who has it all
        // finds a hit.
        if !self.download.is_done() {
            let published = self
                .buffer
                .publish_written(writer.open(), writer.position());
            // Unless they have it already, readers now lack exactly what was not written.
            self.unpublished.clear();
            if published == writer.position() {
                self.unpublished.clone_from(&self.unwritten);
            }
            self.publish_by = Instant::now() + HOLD;
        }
        self.staging = Staging::Blob(writer);
        if self.last_checkpoint.elapsed() >= CHECKPOINT_INTERVAL {
            self.checkpoint();
        }
    }

    fn checkpoint(&mut self) {
        if let Destination::Blocks { id, blob, .. } = &self.destination {
            self.cache.store.checkpoint(id, blob.blob());
            self.last_checkpoint = Instant::now();
        }
    }

    /// From here on the bytes only pass through.
    fn stop_storing(&mut self) {
        self.release_destination();
        self.publish();
        self.staging = Staging::Window;
        self.unwritten = Vec::new();
        self.allowance = None;
        let much_to_come = self.download.rest().len().is_none_or(|left| left > SMALL);
        if self.download.is_resumable() && self.buffer.readers() > 1 && much_to_come {
            self.allowance = self.cache.store.charge(WINDOW);
        }
    }

    fn release_destination(&mut self) {
        let destination = std::mem::replace(&mut self.destination, Destination::ClientsOnly);
        let Destination::Blocks { id, blob, .. } = destination else {
            return;
        };
        let blob = blob.blob();
        let store = &self.cache.store;
        if blob.is_complete() && !blob.is_discarded() {
            let context = self.download.context();
            if !context.source.keeps_unchecked_parts() {
                context.report(store, &id, Stored::LastBlock);
            } else if let Ok(runtime) = tokio::runtime::Handle::try_current() {
                runtime.spawn(verify_and_report(
                    self.cache.clone(),
                    context.clone(),
                    id.clone(),
                    blob.clone(),
                ));
            }
        }
        store.checkpoint(&id, blob);
        self.cache.transfers.withdraw(blob.id(), &self.buffer);
    }

    /// A miss of unstated length counts only now that it is known to be one that could be kept.
    fn note_length(&self) {
        let length = self.download.rest().start;
        let store = &self.cache.store;
        let was_unstated = self.buffer.extent() == Extent::whole(None);
        if was_unstated && length > SMALL && length <= store.largest_object(Claim::Required, length)
        {
            store.note_miss(self.download.context().cache_key().own(), 0, length);
        }
    }

    async fn finish(&mut self) {
        self.note_length();
        if matches!(self.staging, Staging::Memory) {
            let body = Bytes::from(self.unwritten.concat());
            self.cache.store.keep_pace().await;
            self.put_whole_entry(Content::Inline(body.clone()));
            return self.buffer.publish_whole(body);
        }
        self.write(Flush::Everything).await;
        let Staging::Blob(mut writer) = std::mem::replace(&mut self.staging, Staging::Window)
        else {
            return self.publish();
        };
        if matches!(self.destination, Destination::WholeEntry { .. }) {
            writer.finish();
            self.put_whole_entry(Content::Blocks(writer.open().blob().clone()));
        }
        self.release_destination();
        self.buffer
            .publish_written(writer.open(), writer.position());
    }

    fn put_whole_entry(&mut self, content: Content) {
        let destination = std::mem::replace(&mut self.destination, Destination::ClientsOnly);
        let Destination::WholeEntry {
            permit,
            id,
            mut meta,
            ..
        } = destination
        else {
            return;
        };
        if meta.status != StatusCode::NO_CONTENT {
            meta.headers
                .entry(header::CONTENT_LENGTH)
                .or_insert_with(|| content.len().into());
        }
        let store = &self.cache.store;
        permit.unless_revoked(|| {
            self.download
                .context()
                .report(store, &id, Stored::Whole(&meta));
            store.put(Entry::new(id, *meta, content));
        });
    }

    fn fail(&mut self, error: TransferError) {
        if matches!(error, TransferError::Corrupt) {
            self.cache
                .note_failed_digest(self.download.context().cache_key().own());
        }
        if let Destination::Blocks { id, blob, .. } = &self.destination
            && matches!(error, TransferError::VersionGone | TransferError::Corrupt)
        {
            self.cache.store.remove_blob(id, blob.blob());
        }
        self.buffer.end(Err(error));
    }
}

fn total_size(chunks: &[Bytes]) -> u64 {
    chunks.iter().map(|chunk| chunk.len() as u64).sum()
}

impl Drop for Transfer {
    fn drop(&mut self) {
        // Should the task be torn down, its readers must not wait for ever.
        self.buffer.end(Err(TransferError::abandoned()));
        self.release_destination();
        self.cache.transfers.remove(&self.buffer);
    }
}
