//! Moves a feed's bytes into a run and into the store, at the origin's speed.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{StatusCode, header};

use crate::cache::fetch::lock::Fetch;
use crate::cache::transfer::buffer::{Phase, SharedBuffer, TransferError};
use crate::cache::transfer::download::Download;
use crate::cache::{Cache, Error, Target};
use crate::origin::{Fault, FaultKind};
use crate::store::{BLOCK, BlobWriter, Charge, Content, Entry, EntryId, Meta, OpenBlob, SMALL};

/// Written to a blob at a time, when memory allows.
const BATCH: u64 = BLOCK;
/// How far a reader may fall behind the fastest one of an unkept run, when memory allows.
const WINDOW: u64 = 2 << 20;
/// What is still fetched of a range whose clients have all left.
const UNATTENDED: u64 = 8 * BLOCK;
/// How long bytes on their way to a blob are kept from readers. From a fast origin they reach the file
/// first, and leave it by `sendfile` in large pieces.
const HOLD: Duration = Duration::from_millis(10);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);

/// What becomes of the bytes.
pub enum Destination {
    Nothing,
    /// The entry is made when all of them have arrived and proved right.
    Whole {
        fetch: Arc<Fetch>,
        id: EntryId,
        meta: Box<Meta>,
    },
    /// The entry exists, and gains blocks. A `lasting` run goes on to its end without readers.
    Blocks {
        id: EntryId,
        blob: OpenBlob,
        lasting: bool,
    },
}

enum Staging {
    /// In memory, while the object may be a small one.
    Gather,
    BlobWriter(Box<BlobWriter>),
    Window,
}

pub struct Transfer {
    cache: Arc<Cache>,
    buffer: Arc<SharedBuffer>,
    download: Download,
    keep: Destination,
    sink: Staging,
    /// Arrived, and not yet in the sink.
    unwritten: Vec<Bytes>,
    /// The memory that those take.
    weight: u64,
    /// Arrived, and not yet shown to readers, with when they must be.
    unshown: Vec<Bytes>,
    show_by: tokio::time::Instant,
    /// What the sink may hold in memory.
    allowance: Option<Charge>,
    checkpointed: Instant,
    /// When it last had a reader.
    attended: Instant,
}

impl Transfer {
    pub fn new(
        cache: &Arc<Cache>,
        buffer: &Arc<SharedBuffer>,
        download: Download,
        keep: Destination,
    ) -> Self {
        let (cache, buffer, checkpointed) = (cache.clone(), buffer.clone(), Instant::now());
        Self {
            cache,
            buffer,
            download,
            keep,
            sink: Staging::Window,
            unwritten: Vec::new(),
            weight: 0,
            unshown: Vec::new(),
            show_by: checkpointed.into(),
            attended: checkpointed,
            allowance: None,
            checkpointed,
        }
    }

    /// Fetches the missing `range` of a version, as a task of its own.
    pub fn spawn(mut self, id: EntryId) {
        self.cache.transfers.add(&self.buffer, &id);
        tokio::spawn(async move {
            match self.download.request().await {
                Ok(()) => {
                    self.buffer.begin(self.download.rest());
                    self.flow().await;
                }
                Err(broken) => self.fail(broken),
            }
        });
    }

    /// Whether all of it is likely to be here in a moment.
    pub fn is_brief(&self) -> bool {
        matches!(self.keep, Destination::Whole { .. }) && self.download.rest().end <= SMALL
    }

    pub async fn flow(mut self) {
        let range = self.download.rest();
        match &self.keep {
            Destination::Nothing => self.stop_keeping(),
            Destination::Blocks { blob, .. } => {
                self.spool_to(BlobWriter::new(blob.clone(), range.start))
            }
            Destination::Whole { .. } => {
                let expected = Some(range.end).filter(|&end| end != u64::MAX);
                self.allowance = expected
                    .is_none_or(|n| n <= SMALL)
                    .then(|| self.cache.store.charge(range.end.min(SMALL)))
                    .flatten();
                self.sink = Staging::Gather;
                if self.allowance.is_none() {
                    self.spill(expected).await;
                }
            }
        }
        match self.transfer().await {
            Ok(()) => self.buffer.end(Phase::Done),
            Err(broken) => {
                if matches!(self.keep, Destination::Blocks { .. }) {
                    self.write(true).await;
                }
                self.show();
                self.fail(broken);
            }
        }
    }

    async fn transfer(&mut self) -> Result<(), TransferError> {
        loop {
            if !self.is_wanted().await {
                return Err(TransferError::abandoned());
            }
            let before = self.download.rest().start;
            let chunk = self.next().await?;
            let ended = chunk.is_none() || self.download.is_done();
            chunk.into_iter().for_each(|chunk| self.take(chunk));
            if ended {
                self.finish().await;
                return Ok(());
            }
            // The first bytes, and those of a stream of unknown length, are never held back.
            if !matches!(self.sink, Staging::BlobWriter(_))
                || before == self.buffer.range().start
                || self.download.rest().end == u64::MAX
            {
                self.show();
            }
            let ends_block = before / BLOCK != self.download.rest().start / BLOCK;
            match self.sink {
                Staging::Gather if self.weight > SMALL + SMALL / 8 => {
                    self.spill(Some(self.download.rest().end).filter(|&end| end != u64::MAX))
                        .await;
                }
                Staging::BlobWriter(_)
                    if ends_block
                        || self.weight >= BATCH + BATCH / 8
                        || self.allowance.is_none() =>
                {
                    self.write(false).await;
                    if ends_block && self.has_done_its_part() {
                        return Ok(());
                    }
                }
                _ => {}
            }
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>, TransferError> {
        let mut next = std::pin::pin!(self.download.next());
        if !self.unshown.is_empty() {
            if let Ok(result) = tokio::time::timeout_at(self.show_by, &mut next).await {
                return result;
            }
            self.unshown
                .drain(..)
                .for_each(|chunk| self.buffer.publish(chunk));
        }
        next.await
    }

    fn show(&mut self) {
        self.unshown
            .drain(..)
            .for_each(|chunk| self.buffer.publish(chunk));
    }

    fn take(&mut self, chunk: Bytes) {
        // A short chunk would pin the whole buffer that it was read into.
        let chunk = if chunk.len() < 4096 && !self.download.is_done() {
            Bytes::copy_from_slice(&chunk)
        } else {
            chunk
        };
        if !matches!(self.sink, Staging::Window) {
            self.weight += chunk.len() as u64 + 100;
            self.unwritten.push(chunk.clone());
        }
        if self.unshown.is_empty() && matches!(self.sink, Staging::BlobWriter(_)) {
            self.show_by = tokio::time::Instant::now() + HOLD;
        }
        self.unshown.push(chunk);
    }

    async fn is_wanted(&mut self) -> bool {
        // A body of unstated length may be a live stream, which would hold its connection for ever.
        if self.download.rest().end == u64::MAX {
            if self.buffer.readers() > 0 {
                self.attended = Instant::now();
            } else if self.attended.elapsed()
                > self
                    .download
                    .context()
                    .rule()
                    .connection_settings
                    .idle_timeout
            {
                return false;
            }
        }
        // A reader that could not fetch the rest for itself is waited for.
        let behind = self
            .download
            .is_resumable()
            .then_some(if self.allowance.is_some() { WINDOW } else { 0 });
        !matches!(self.sink, Staging::Window) || self.buffer.pace(behind).await
    }

    /// Whether the rest is held, is being fetched by another run, or is more than is worth fetching for nobody.
    fn has_done_its_part(&self) -> bool {
        let (Destination::Blocks { blob, lasting, .. }, rest) = (&self.keep, self.download.rest())
        else {
            return false;
        };
        let blob = blob.blob();
        let unattended =
            !lasting && self.buffer.readers() == 0 && rest.end - rest.start > UNATTENDED;
        unattended
            || (blob.holds(rest.start)
                && self.is_covered(
                    blob.id(),
                    blob.first_gap(rest.clone()).map(|gap| gap.start..rest.end),
                ))
    }

    fn is_covered(&self, blob: u64, missing: Option<Range<u64>>) -> bool {
        missing.is_none_or(|missing| {
            self.cache
                .transfers
                .is_overtaken(blob, &self.buffer, missing)
        })
    }

    fn spool_to(&mut self, spool: Box<BlobWriter>) {
        (self.sink, self.allowance) = (Staging::BlobWriter(spool), self.cache.store.charge(BATCH));
    }

    /// Moves an object that is too large to gather, or that there is no memory to gather, into a blob.
    async fn spill(&mut self, length: Option<u64>) {
        self.allowance = None;
        match self.cache.store.create_blob(length).await {
            Ok(blob) => {
                self.spool_to(BlobWriter::new(blob, 0));
                self.write(true).await;
            }
            Err(_) => self.stop_keeping(),
        }
    }

    async fn write(&mut self, all: bool) {
        let Staging::BlobWriter(spool) = std::mem::replace(&mut self.sink, Staging::Window) else {
            return;
        };
        let mut chunks = std::mem::take(&mut self.unwritten);
        // What reaches into the next block waits for the rest of it, so that writes stay aligned.
        let overhang = ((spool.position()
            + chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>())
            % BLOCK) as usize;
        if let Some(last) = chunks
            .last_mut()
            .filter(|last| !all && self.allowance.is_some() && overhang < last.len())
        {
            self.unwritten.push(last.split_off(last.len() - overhang));
        }
        self.weight = self.unwritten.iter().map(|chunk| chunk.len() as u64).sum();
        let Ok(spool) = spool.write(chunks).await else {
            return self.stop_keeping();
        };
        // The end is shown only once the entry is in place, so that a client who has it all finds a hit.
        if !self.download.is_done() {
            let shown = self.buffer.spooled(spool.open(), spool.position());
            // What the run does not have yet is the end of what has not been written.
            self.unshown.clone_from(&self.unwritten);
            self.show_by = tokio::time::Instant::now() + HOLD;
            if shown > spool.position() {
                self.unshown.clear();
            }
        }
        self.sink = Staging::BlobWriter(spool);
        if self.checkpointed.elapsed() >= CHECKPOINT_INTERVAL {
            self.checkpoint();
        }
    }

    fn checkpoint(&mut self) {
        if let Destination::Blocks { id, blob, .. } = &self.keep {
            self.cache.store.checkpoint(id, blob.blob());
            self.checkpointed = Instant::now();
        }
    }

    /// From here on the bytes only pass through.
    fn stop_keeping(&mut self) {
        self.let_go();
        self.show();
        (self.sink, self.unwritten, self.allowance) = (Staging::Window, Vec::new(), None);
        let rest = self.download.rest();
        if self.download.is_resumable()
            && self.buffer.readers() > 1
            && rest.end - rest.start > SMALL
        {
            self.allowance = self.cache.store.charge(WINDOW);
        }
    }

    fn queue_if_complete(&self) {
        if let Destination::Blocks { id, blob, .. } = &self.keep
            && blob.blob().is_complete()
            && !blob.blob().is_discarded()
        {
            self.download
                .context()
                .queue_completed(&self.cache.store, id);
        }
    }

    fn let_go(&mut self) {
        self.queue_if_complete();
        self.checkpoint();
        if let Destination::Blocks { blob, .. } =
            std::mem::replace(&mut self.keep, Destination::Nothing)
        {
            self.cache
                .transfers
                .withdraw(blob.blob().id(), &self.buffer);
        }
    }

    async fn finish(&mut self) {
        if matches!(self.sink, Staging::Gather) {
            let body = Bytes::from(self.unwritten.concat());
            self.cache.store.keep_pace().await;
            self.file(Content::Inline(body.clone()), body.len() as u64);
            return self.buffer.gathered(body);
        }
        self.write(true).await;
        let Staging::BlobWriter(mut spool) = std::mem::replace(&mut self.sink, Staging::Window)
        else {
            return self.show();
        };
        if matches!(self.keep, Destination::Whole { .. }) {
            spool.finish();
            self.file(
                Content::Blocks(spool.open().blob().clone()),
                spool.position(),
            );
        }
        self.let_go();
        self.buffer.spooled(spool.open(), spool.position());
    }

    fn file(&mut self, content: Content, length: u64) {
        let Destination::Whole {
            fetch,
            id,
            mut meta,
        } = std::mem::replace(&mut self.keep, Destination::Nothing)
        else {
            return;
        };
        if meta.status != StatusCode::NO_CONTENT {
            meta.headers
                .entry(header::CONTENT_LENGTH)
                .or_insert_with(|| length.into());
        }
        fetch.unless_cancelled(|| {
            fetch.context.queue(
                &self.cache.store,
                &id,
                &meta,
                &[Target::Replica, Target::Backing],
            );
            self.cache.store.put(Entry::new(id, *meta, content));
        });
    }

    fn fail(&mut self, broken: TransferError) {
        match (&broken, &self.keep) {
            (TransferError::Changed, Destination::Blocks { id, blob, .. }) => {
                self.cache.store.remove_blob(id, blob.blob())
            }
            (
                TransferError::Other(Error::Origin(fault)),
                Destination::Blocks { id, .. } | Destination::Whole { id, .. },
            ) => {
                tracing::warn!("the fetch of {id} failed: {fault}");
            }
            _ => {}
        }
        self.buffer.end(Phase::Failed(broken));
    }
}

impl TransferError {
    pub fn abandoned() -> Self {
        Self::Other(Error::Origin(Fault::new(
            FaultKind::Unreachable,
            "the fetch was abandoned",
        )))
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        // Should the task be torn down, its readers must not wait for ever.
        self.buffer.end(Phase::Failed(TransferError::abandoned()));
        self.let_go();
        self.cache.transfers.remove(&self.buffer);
    }
}
