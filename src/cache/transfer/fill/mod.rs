//! The transfer engine, which stores one byte range of an object in a blob.
//!
//! Every fill has a *primary connection*: the response that started the transfer, which contains
//! all of the range. A long fill may add *extra connections*, which fetch later parts (see
//! [`scheduler`]). All of them write directly into the blob, so bytes that arrive out of order need
//! no memory. The *frontier* is the offset of the first byte that is not stored, and readers follow
//! it.
//!
//! Two things must stay true:
//!
//! - The primary connection is not closed until all of its range is stored. So the download still
//!   finishes if every extra connection is lost and the origin accepts no further request.
//! - The last bytes are never published here. The caller does that after it has stored the entry,
//!   so a client that has the whole body has a verified body, and gets a hit on its next request.

mod check;
mod concurrency;
mod connection;
mod demand;
mod flow;
mod plan;
mod scheduler;

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

pub use self::demand::Demand;
pub use self::flow::Flows;

use self::check::BodyCheck;
use self::connection::{CloseReason, Closed, Connection, Role, Window, must_close};
use self::demand::{MAX_LEAD, ReaderWatch};
use self::flow::{DEFAULT_RATE, Flow};
use self::scheduler::{Scheduler, Situation, Target};
use super::chunks::Chunks;
use super::{Download, SharedBuffer, TransferError};
use crate::cache::Cache;
use crate::http_util::Extent;
use crate::origin::{Expendable, Purpose, SiteLoad};
use crate::store::{BLOCK, BlobWriter, EntryId, OpenBlob};

/// A fill of at most this many bytes simply reads its one response, without a scheduler.
const SHORT_FILL: u64 = 2 * BLOCK;
/// A range whose readers have left is still finished if at most this many bytes remain, so that its
/// connection can be reused.
const WORTH_FINISHING: u64 = BLOCK;
/// The interval between plans while several connections work for the fill.
const BUSY_TICK: Duration = Duration::from_millis(10);
/// The interval between plans while the primary connection works alone.
const TICK: Duration = Duration::from_millis(50);
/// The interval between checks of a fill that has nothing to plan.
const IDLE_TICK: Duration = Duration::from_secs(1);
/// A fill without readers runs at this fraction of its speed while clients use the same site.
const UNATTENDED_SHARE: f64 = 1.0 / 16.0;
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);

/// The inputs of a fill.
pub struct FillOptions<'a> {
    pub cache: &'a Cache,
    pub buffer: &'a Arc<SharedBuffer>,
    pub open: OpenBlob,
    /// The entry whose blob is being filled, or `None` if the entry is created afterwards.
    pub entry: Option<EntryId>,
    pub demand: Demand,
    /// Whether the origin is assumed to serve other ranges of this version.
    pub is_seekable: bool,
}

/// The result of a fill whose origin did not fail.
pub enum Filled {
    /// All bytes are stored and verified. The writer is at the end of the range.
    Stored(Box<BlobWriter>),
    /// The store failed. The download continues where the readers' buffer ends.
    NotStored(Box<Download>),
}

/// One running fill.
pub struct Fill<'a> {
    options: FillOptions<'a>,
    extent: Extent,
    frontier: u64,
    /// The offset up to which the readers have been told to read.
    published: u64,
    primary: Primary,
    scheduler: Option<Scheduler<'a>>,
    check: Option<BodyCheck>,
    /// A download that never sends a request. It is used to create others.
    template: Download,
    /// Whether the primary connection's response has a checksum, so that it must be read to its end.
    must_finish_primary: bool,
    site: Option<Arc<SiteLoad>>,
    flows: Arc<Flows>,
    progressed: Arc<Notify>,
    readers: ReaderWatch,
    /// The time since which the fill has had no readers, and its handle for giving way meanwhile.
    unread: Option<(Instant, Option<Expendable>)>,
    /// The offset up to which a fill that is slowed down may read, and when that was last raised.
    ration: Option<(u64, Instant)>,
    last_plan: Option<Instant>,
    last_checkpoint: Instant,
}

enum Primary {
    Running(Arc<Flow>, BoxFuture<'static, Closed>),
    /// The response broke off. The rest is requested once no other connection is fetching it.
    Interrupted(Download),
    Finished(Download, Box<BlobWriter>),
}

impl<'a> Fill<'a> {
    /// Creates a fill that stores `received`, and then the rest of `download`.
    pub fn new(options: FillOptions<'a>, mut download: Download, received: Chunks) -> Self {
        let FillOptions { cache, open, .. } = &options;
        let extent = options.buffer.extent();
        // Other readers can use the bytes of an existing entry at once. So there the download keeps
        // its checksum, and verifies it before it releases the last chunk.
        let check = (options.entry.is_none())
            .then(|| download.take_check())
            .flatten()
            .map(BodyCheck::new);
        let must_finish_primary = download.has_check();
        let (site, progressed) = (download.site(), Arc::<Notify>::default());
        let flows = cache.transfers.flows(open.blob().id());
        let is_long = |length: &u64| *length > SHORT_FILL;
        let may_plan = options.is_seekable && !must_finish_primary;
        let scheduler = extent
            .len()
            .filter(is_long)
            .filter(|_| may_plan)
            .map(|length| {
                let target = Target {
                    cache,
                    open: open.clone(),
                    template: download.for_extent(extent),
                    site: site.clone(),
                    flows: flows.clone(),
                    progressed: progressed.clone(),
                };
                Scheduler::new(target, length)
            });
        let now = Instant::now();
        let mut fill = Self {
            extent,
            frontier: extent.start,
            published: extent.start,
            primary: Primary::Interrupted(download.for_extent(extent)),
            scheduler,
            check,
            template: download.for_extent(extent),
            must_finish_primary,
            site,
            flows,
            progressed,
            readers: ReaderWatch::new(options.demand, extent.start, now),
            unread: None,
            ration: None,
            last_plan: None,
            last_checkpoint: now,
            options,
        };
        fill.start_primary(download, received);
        fill
    }

    pub async fn run(mut self) -> Result<Filled, TransferError> {
        let mut error = match self.copy().await {
            Ok(filled) => return Ok(filled),
            Err(error) => error,
        };
        // The connections store what they have received, so that a later request can use it.
        if let Primary::Running(flow, connection) = &mut self.primary {
            flow.stop();
            connection.await;
        }
        if let Some(scheduler) = &mut self.scheduler {
            error = scheduler.close_all().await.err().unwrap_or(error);
        }
        if !matches!(error, TransferError::Corrupt) {
            self.advance_frontier();
            self.publish(self.frontier);
        }
        Err(error)
    }

    async fn copy(&mut self) -> Result<Filled, TransferError> {
        let buffer = self.options.buffer;
        loop {
            let now = Instant::now();
            self.advance_frontier();
            if self.is_complete() {
                return self.verify();
            }
            self.publish(self.readable_end());
            self.follow_readers(now)?;
            let tick = self.steer(now);
            self.checkpoint(now);
            let expendable = self.unread.as_mut().and_then(|unread| unread.1.as_mut());
            tokio::select! {
                biased;
                closed = self.primary.closed() => {
                    if let Some(unwritten) = self.handle_closed(closed)? {
                        return Ok(self.continue_unstored(unwritten).await);
                    }
                }
                hashed = hash_more(&mut self.check, &self.options.open, self.frontier) => {
                    if hashed.is_err() {
                        return Ok(self.continue_unstored(Chunks::default()).await);
                    }
                }
                closed = next_closed(&mut self.scheduler) => {
                    closed?;
                    self.last_plan = None;
                }
                () = must_close(expendable) => self.abandon_if_unread()?,
                () = self.progressed.notified() => {}
                () = buffer.readers_changed() => {}
                () = sleep(tick) => {}
            }
        }
    }

    fn start_primary(&mut self, download: Download, received: Chunks) {
        let start = download.position() - received.bytes();
        let range = start..self.extent.end.unwrap_or(u64::MAX);
        let listed = self.flows.add(range, &self.progressed);
        let flow = listed.flow.clone();
        let length = self.extent.end.map(|end| end - start);
        let window = Window::for_primary(&self.options.cache.store, length);
        let open = self.options.open.clone();
        let buffer = self.options.buffer.clone();
        let role = Role::Primary { buffer };
        let connection = Connection::new(download, received, open, listed, role, window);
        self.primary = Primary::Running(flow, connection.run().boxed());
        self.last_plan = None;
    }

    /// Handles the end of the primary connection. Returns the unwritten chunks if the store failed.
    fn handle_closed(&mut self, closed: Closed) -> Result<Option<Chunks>, TransferError> {
        let Closed { download, reason } = closed;
        self.last_plan = None;
        if let CloseReason::Finished(writer) = reason {
            self.extent.end = Some(writer.position());
            self.primary = Primary::Finished(download, writer);
            return Ok(None);
        }
        self.primary = Primary::Interrupted(download);
        match reason {
            CloseReason::Failed(error) => Err(error),
            CloseReason::NotStored(unwritten) => Ok(Some(unwritten)),
            _ if self.options.demand == Demand::Prefetch => self.abandon_if_unread().map(|()| None),
            _ => Ok(None),
        }
    }

    fn advance_frontier(&mut self) {
        let stored = self.options.open.blob().stored_until(self.frontier);
        self.frontier = stored.min(self.extent.end.unwrap_or(u64::MAX));
    }

    fn hashed(&self) -> u64 {
        let check = self.check.as_ref();
        check.map_or(self.frontier, |it| it.position().min(self.frontier))
    }

    fn is_complete(&self) -> bool {
        self.extent.ends_by(self.hashed())
            && (!self.must_finish_primary || matches!(self.primary, Primary::Finished(..)))
    }

    fn verify(&mut self) -> Result<Filled, TransferError> {
        let idle = Primary::Interrupted(self.template.for_extent(self.extent));
        let (download, writer) = match std::mem::replace(&mut self.primary, idle) {
            Primary::Finished(download, writer) => (Some(download), writer),
            _ => (
                None,
                BlobWriter::new(self.options.open.clone(), self.frontier),
            ),
        };
        let download = download.as_ref().unwrap_or(&self.template);
        if self
            .check
            .take()
            .is_some_and(|it| !it.into_check().verifier.matches())
        {
            return Err(download.mismatch());
        }
        download.report_good();
        Ok(Filled::Stored(writer))
    }

    /// Returns the offset up to which the readers may read now.
    ///
    /// While the primary connection is behind the frontier, a few bytes are withheld and released as
    /// it advances. If it has to catch up, the clients then still see progress and do not time out.
    fn readable_end(&self) -> u64 {
        let behind = match &self.primary {
            Primary::Running(flow, _) => self.frontier.saturating_sub(flow.state().received),
            Primary::Interrupted(_) | Primary::Finished(..) => 0,
        };
        // The divisor keeps the amount under one block.
        let divisor = (self.extent.len().unwrap_or(0) / BLOCK).max(256);
        self.hashed().min(self.frontier - behind / divisor)
    }

    fn publish(&mut self, mut end: u64) {
        // Any byte of a body of unknown length may be the last, which has to wait for the digest.
        if self.check.is_some() && self.extent.end.is_none() {
            end = end.saturating_sub(1);
        }
        if end > self.published && !self.extent.ends_by(end) {
            self.published = end;
            self.options.buffer.publish_written(&self.options.open, end);
            if let (Some(site), None) = (&self.site, &self.unread) {
                site.note_demand();
            }
        }
    }

    /// Ends the fill if it has no readers and should not outlive them. Otherwise a fill without
    /// readers is marked as expendable.
    fn follow_readers(&mut self, now: Instant) -> Result<(), TransferError> {
        if self.options.buffer.readers() > 0 {
            self.unread = None;
            return Ok(());
        }
        let demand = self.options.demand;
        let (since, _) = self.unread.get_or_insert_with(|| {
            let purpose = match demand {
                Demand::Everything => Purpose::Unattended,
                _ => Purpose::Speedup,
            };
            (now, self.site.as_ref().map(|site| site.expendable(purpose)))
        });
        let is_unwanted = match (self.extent.end, demand) {
            // A body of unknown length may be a live stream, which would never end.
            (None, _) => now - *since > self.template.context().idle_timeout(),
            (Some(_), Demand::Everything | Demand::Prefetch) => false,
            (Some(end), _) => end - self.frontier > WORTH_FINISHING,
        };
        if is_unwanted {
            self.abandon_if_unread()?;
        }
        Ok(())
    }

    fn abandon_if_unread(&self) -> Result<(), TransferError> {
        if self.options.buffer.abandon_if_unread() {
            return Err(TransferError::abandoned());
        }
        Ok(())
    }

    /// Returns the offset up to which the fill may read, if it has to leave the bandwidth to clients
    /// because no client is reading it.
    fn ration(&mut self, now: Instant) -> Option<u64> {
        let is_long = self.extent.end > Some(self.frontier + WORTH_FINISHING);
        let yields = is_long
            && self.unread.is_some()
            && self.options.demand == Demand::Everything
            && self.site.as_ref().is_some_and(|site| site.is_in_demand());
        let before = self.ration.take();
        let (true, Primary::Running(flow, _)) = (yields, &self.primary) else {
            return None;
        };
        let state = flow.state();
        let (limit, since) = before.unwrap_or((state.received, now));
        let rate = state.rate.unwrap_or(DEFAULT_RATE) * UNATTENDED_SHARE;
        let limit = limit.min(state.received + BLOCK) + (rate * (now - since).as_secs_f64()) as u64;
        self.ration = Some((limit, now));
        Some(limit)
    }

    /// Makes a new plan if one is due, and replaces an interrupted primary connection if that is
    /// needed. Returns the time until this should be called again.
    fn steer(&mut self, now: Instant) -> Duration {
        let ration = self.ration(now);
        let (Some(scheduler), Some(end)) = (&mut self.scheduler, self.extent.end) else {
            self.replace_interrupted_primary();
            if let Primary::Running(flow, _) = &self.primary {
                let limit = ration.or(self.extent.end).unwrap_or(u64::MAX);
                flow.steer(limit, limit);
            }
            return ration.map_or(IDLE_TICK, |_| TICK);
        };
        let primary = match &self.primary {
            Primary::Running(flow, _) => Some(flow),
            Primary::Interrupted(_) => None,
            Primary::Finished(..) => return IDLE_TICK,
        };
        let fastest = self.options.buffer.fastest_reader();
        let mut appetite = self.readers.observe(now, fastest, self.published, end);
        if let Some(limit) = ration {
            appetite.lead_end = limit.min(end);
            appetite.wanted_end = appetite.lead_end;
        }
        let state = primary.map(|flow| flow.state());
        let works_alone = state.is_some_and(|it| it.received < it.limit) && !scheduler.has_extras();
        let tick = if works_alone { TICK } else { BUSY_TICK };
        let nears_limit =
            state.is_some_and(|it| it.limit < end && it.received + MAX_LEAD / 2 >= it.limit);
        if nears_limit || self.last_plan.is_none_or(|last| now - last >= tick) {
            self.last_plan = Some(now);
            let situation = Situation {
                now,
                frontier: self.frontier,
                appetite,
                primary,
                hash_rate: self.check.as_ref().and_then(BodyCheck::rate),
            };
            if scheduler.steer(situation) {
                self.replace_interrupted_primary();
            }
        }
        if self.frontier >= appetite.wanted_end && ration.is_none() {
            IDLE_TICK
        } else {
            tick
        }
    }

    fn replace_interrupted_primary(&mut self) {
        if let Primary::Interrupted(download) = &mut self.primary
            && (self.must_finish_primary || !self.extent.ends_by(self.frontier))
        {
            let mut download = std::mem::replace(download, self.template.for_extent(self.extent));
            if !self.must_finish_primary && download.position() < self.frontier {
                download.continue_at(self.frontier, Chunks::default(), None);
            }
            self.start_primary(download, Chunks::default());
        }
    }

    fn checkpoint(&mut self, now: Instant) {
        if let Some(id) = &self.options.entry
            && now - self.last_checkpoint >= CHECKPOINT_INTERVAL
        {
            self.last_checkpoint = now;
            let FillOptions { cache, open, .. } = &self.options;
            cache.store.checkpoint(id, open.blob());
        }
    }

    /// Prepares to send the rest of the body without storing it, after the blob could not be
    /// written or read. `unwritten` is the last chunks of the primary connection.
    async fn continue_unstored(&mut self, unwritten: Chunks) -> Filled {
        self.scheduler = None;
        self.advance_frontier();
        // The last byte is left to the download, which verifies the digest before releasing it.
        let last = self
            .extent
            .end
            .map_or(u64::MAX, |end| end.saturating_sub(1));
        self.frontier = self.frontier.min(last).max(self.extent.start);
        while let Some(check) = self
            .check
            .as_mut()
            .filter(|it| it.position() < self.frontier)
            && check
                .advance(&self.options.open, self.frontier)
                .await
                .is_ok()
        {}
        let offset = self
            .options
            .buffer
            .publish_written(&self.options.open, self.hashed());
        let idle = Primary::Interrupted(self.template.for_extent(self.extent));
        let mut download = match std::mem::replace(&mut self.primary, idle) {
            Primary::Interrupted(download) => download,
            Primary::Running(..) | Primary::Finished(..) => self.template.for_extent(self.extent),
        };
        let check = self.check.take().map(BodyCheck::into_check);
        download.continue_at(offset, unwritten, check);
        Filled::NotStored(Box::new(download))
    }
}

impl Primary {
    /// Waits until the connection has closed. Never returns if it is not running.
    async fn closed(&mut self) -> Closed {
        match self {
            Self::Running(_, connection) => connection.await,
            Self::Interrupted(_) | Self::Finished(..) => pending().await,
        }
    }
}

async fn hash_more(
    check: &mut Option<BodyCheck>,
    open: &OpenBlob,
    end: u64,
) -> std::io::Result<()> {
    match check {
        Some(check) => check.advance(open, end).await,
        None => pending().await,
    }
}

async fn next_closed(scheduler: &mut Option<Scheduler<'_>>) -> Result<(), TransferError> {
    match scheduler {
        Some(scheduler) => scheduler.next_closed().await,
        None => pending().await,
    }
}
