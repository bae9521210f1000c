//! Copies the body of one origin response into a blob.
//!
//! A connection keeps receiving while its previous batch is written on a blocking thread, up to the
//! memory that it could reserve. It reads only as far as its [`Flow`] allows. It never sends a
//! second request: after an interruption, the fill decides what is still worth requesting.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::flow::{Flow, ListedFlow};
use crate::budgets::Charge;
use crate::cache::transfer::chunks::Chunks;
use crate::cache::transfer::download::Received;
use crate::cache::transfer::{Download, ResponseStage, SharedBuffer, TransferError};
use crate::origin::{Expendable, Purpose};
use crate::store::{BLOCK, BlobWriter, EntryKind, OpenBlob, Store};

/// The number of received bytes that may wait for the disk while memory is plentiful.
const WIDE_WINDOW: u64 = 4 * BLOCK;
/// The number of received bytes that may wait for the disk on an extra connection.
const EXTRA_WINDOW: u64 = BLOCK / 2;
/// The longest time that received bytes wait for others to fill a batch.
const MAX_WRITE_DELAY: Duration = Duration::from_millis(10);

/// One origin connection of a fill.
pub struct Connection {
    download: Download,
    open: OpenBlob,
    listed: ListedFlow,
    role: Role,
    window: Window,
    /// The chunks that have been received and not yet passed to the writer.
    queue: Chunks,
}

/// Whether the clients depend on a connection, or it only makes their download faster.
pub enum Role {
    /// The connection pauses at its limit, because it may be needed again.
    Primary { buffer: Arc<SharedBuffer> },
    /// The connection closes at its limit, and whenever a client's request needs its place.
    Extra {
        _spare_connection: Charge,
        expendable: Option<Expendable>,
    },
}

/// The memory that a connection has reserved for bytes that wait for the disk.
#[derive(Default)]
pub struct Window {
    size: u64,
    _charge: Option<Charge>,
}

/// A connection that has closed, with the download that it was reading.
pub struct Closed {
    pub download: Download,
    pub reason: CloseReason,
}

/// The reason why a connection closed. Except with `NotStored`, all that it received is stored.
pub enum CloseReason {
    /// The whole download has been written with this writer.
    Finished(Box<BlobWriter>),
    /// The fill no longer needed the connection.
    Stopped,
    /// The response broke off or gave way to a client's request. The rest may be requested again.
    Interrupted,
    Failed(TransferError),
    /// The blob could not be written. These are the last chunks that were received.
    NotStored(Chunks),
}

/// The outcome of waiting for one more chunk.
enum Step {
    Queued,
    End,
    Close(CloseReason),
}

impl Window {
    /// Reserves the largest window that the memory budget allows for a body of `length` bytes. An
    /// empty window lets the connection receive one chunk at a time.
    pub fn for_primary(store: &Store, length: Option<u64>) -> Self {
        let wide = length.unwrap_or(BLOCK).min(WIDE_WINDOW);
        let narrow = wide.min(BLOCK);
        Self::of(wide, store.charge_if_plentiful(wide))
            .or_else(|| Self::of(narrow, store.charge(narrow)))
            .unwrap_or_default()
    }

    pub fn for_extra(store: &Store) -> Option<Self> {
        Self::of(EXTRA_WINDOW, store.charge(EXTRA_WINDOW))
    }

    fn of(size: u64, charge: Option<Charge>) -> Option<Self> {
        charge.is_some().then_some(Self {
            size,
            _charge: charge,
        })
    }
}

impl Connection {
    /// Creates a connection that writes `received`, and then the rest of `download`, from the
    /// offset at which `listed` begins.
    pub fn new(
        download: Download,
        received: Chunks,
        open: OpenBlob,
        listed: ListedFlow,
        role: Role,
        window: Window,
    ) -> Self {
        if !received.is_empty() {
            listed.flow.note_received(received.bytes());
        }
        Self {
            download,
            open,
            listed,
            role,
            window,
            queue: received,
        }
    }

    pub async fn run(mut self) -> Closed {
        let reason = match self.request().await {
            Ok(()) => self.copy().await,
            Err(reason) => reason,
        };
        Closed {
            download: self.download,
            reason,
        }
    }

    async fn request(&mut self) -> Result<(), CloseReason> {
        if !self.download.needs_request() {
            return Ok(());
        }
        let flow = &self.listed.flow;
        flow.note_waiting_for_origin();
        let is_primary = matches!(self.role, Role::Primary { .. });
        let request = Box::pin(async {
            if is_primary {
                self.download.request_rest(ResponseStage::MidBody).await
            } else {
                self.download.request_part().await
            }
        });
        tokio::select! {
            result = request => result.map_err(CloseReason::Failed)?,
            () = stopped(flow) => return Err(CloseReason::Stopped),
        }
        if let Role::Extra { expendable, .. } = &mut self.role {
            *expendable = self
                .download
                .site()
                .map(|it| it.expendable(Purpose::Speedup));
        }
        Ok(())
    }

    async fn copy(&mut self) -> CloseReason {
        let mut writer = BlobWriter::new(self.open.clone(), self.listed.flow.state().start);
        let mut step = Step::Queued;
        // The first bytes are not delayed, and neither is any chunk of what may be a live stream.
        let mut delay = Duration::ZERO;
        loop {
            if matches!(step, Step::Queued) {
                step = self.gather(delay).await;
            }
            if self.queue.is_empty() {
                return match step {
                    Step::Close(reason) => reason,
                    Step::Queued | Step::End => CloseReason::Finished(writer),
                };
            }
            if self.download.rest().end.is_some() {
                delay = MAX_WRITE_DELAY;
            }
            let mut batch = std::mem::take(&mut self.queue);
            if !self.is_worth_storing() && !matches!(step, Step::Close(CloseReason::Failed(_))) {
                return CloseReason::NotStored(batch);
            }
            let mut write = pin!(writer.write(batch.to_vec(), EntryKind::Mirrored));
            let written = loop {
                if !matches!(step, Step::Queued) {
                    break write.await;
                }
                if batch.weight() + self.queue.weight() >= self.window.size {
                    self.listed.flow.note_waiting_for_disk();
                    break write.await;
                }
                tokio::select! {
                    biased;
                    written = &mut write => break written,
                    next = self.receive() => step = next,
                }
            };
            writer = match (written, step) {
                (Ok(writer), next) => {
                    step = next;
                    writer
                }
                (Err(_), Step::Close(failed @ CloseReason::Failed(_))) => return failed,
                (Err(_), _) => {
                    batch.append(std::mem::take(&mut self.queue));
                    return CloseReason::NotStored(batch);
                }
            };
            self.listed.flow.note_stored(writer.position());
        }
    }

    /// Returns whether to write to the blob. One that was removed from the cache is still written
    /// for several readers, so that each can read at its own speed without another request.
    fn is_worth_storing(&self) -> bool {
        !self.open.blob().is_discarded()
            || matches!(&self.role, Role::Primary { buffer } if buffer.readers() > 1)
    }

    /// Receives chunks until there are enough for a write, or the first has waited for `delay`.
    async fn gather(&mut self, delay: Duration) -> Step {
        let mut step = Step::Queued;
        if self.queue.is_empty() {
            step = self.receive().await;
        }
        let deadline = Instant::now() + delay;
        let batch = BLOCK.min(self.window.size / 2);
        while matches!(step, Step::Queued) && self.queue.weight() < batch && !delay.is_zero() {
            match timeout_at(deadline, self.receive()).await {
                Ok(next) => step = next,
                Err(_) => break,
            }
        }
        step
    }

    /// Waits until the connection may read, and then queues one chunk. No bytes are lost if the
    /// future is dropped.
    async fn receive(&mut self) -> Step {
        let flow = self.listed.flow.clone();
        loop {
            let state = flow.state();
            let is_at_limit = state.received >= state.limit && !self.download.rest().is_empty();
            let expendable = match &mut self.role {
                _ if state.is_stopped => return Step::Close(CloseReason::Stopped),
                Role::Extra { .. } if is_at_limit => return Step::Close(CloseReason::Stopped),
                Role::Extra { expendable, .. } => expendable.as_mut(),
                Role::Primary { .. } if is_at_limit => {
                    flow.note_paused();
                    flow.steered.notified().await;
                    continue;
                }
                Role::Primary { .. } => None,
            };
            flow.note_waiting_for_origin();
            // A change of the limit does not restart the wait, which would reset the idle timeout.
            let received = tokio::select! {
                biased;
                () = must_close(expendable) => return Step::Close(CloseReason::Interrupted),
                received = self.download.receive() => received,
                () = stopped(&flow) => return Step::Close(CloseReason::Stopped),
            };
            return match received {
                Ok(Received::Chunk(chunk)) => {
                    flow.note_received(chunk.len() as u64);
                    self.queue.push(chunk);
                    Step::Queued
                }
                Ok(Received::End) => Step::End,
                Ok(Received::Interrupted) => Step::Close(CloseReason::Interrupted),
                Err(error) => Step::Close(CloseReason::Failed(error)),
            };
        }
    }
}

async fn stopped(flow: &Flow) {
    while !flow.state().is_stopped {
        flow.steered.notified().await;
    }
}

/// Waits until an expendable connection has to close. Never returns if there is none.
pub async fn must_close(expendable: Option<&mut Expendable>) {
    match expendable {
        Some(expendable) => expendable.must_close().await,
        None => pending().await,
    }
}
