//! The buffer through which one transfer streams a body to any number of clients.
//!
//! The transfer publishes bytes in order, and each client reads at its own speed through a
//! [`Cursor`]. Recent chunks are in an in-memory window. Once bytes are written to a blob they
//! leave the window and are read from the blob, so slow clients do not delay a stored transfer.
//!
//! If the body is not stored, the window is the only copy. The transfer then waits for its readers,
//! which keeps memory bounded. A reader that falls behind the window must fetch the rest
//! separately. The buffer only ever contains one contiguous range of one version, and the transfer
//! must always end it, or readers would wait forever.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::TransferError;
use crate::http_util::Extent;
use crate::store::{BLOCK, MAX_SMALL_OBJECT, OpenBlob};

/// The number of bytes that a transfer that is not being cached may download beyond the position of
/// the reader that sets its speed.
const MAX_LEAD_BYTES: u64 = 128 << 10;

/// A reader waits for a running transfer only if it is at most this many bytes short of the reader's
/// offset. Beyond that, a separate request is faster.
const WORTH_WAITING: u64 = MAX_SMALL_OBJECT;

/// The longest time that a slow reader may block the others on a transfer that cannot be resumed by
/// range.
const SLOW_READER_TIMEOUT: Duration = Duration::from_secs(5);

/// One byte range of an object as it arrives. One transfer writes it, and many clients read it.
pub struct SharedBuffer {
    state: Mutex<State>,
    /// Wakes the readers when bytes arrive or the phase changes.
    arrived: Notify,
    /// Wakes the transfer when a reader joins, advances or leaves.
    wanted: Notify,
}

struct State {
    extent: Extent,
    /// The offset in the object up to which all bytes have arrived.
    position: u64,
    /// The most recent chunks, which readers can get from memory.
    window: VecDeque<Chunk>,
    written: Option<Written>,
    phase: Phase,
    /// The next offset that each reader needs. `None` marks an unused slot.
    readers: Vec<Option<u64>>,
    free_slots: Vec<usize>,
    /// Readers before this offset blocked the others for too long, and are no longer waited for.
    abandoned_below: u64,
}

struct Chunk {
    start: u64,
    bytes: Bytes,
}

/// The stored prefix of a transfer: `blob` contains the bytes from the start of the transfer's
/// range up to `end`.
struct Written {
    blob: OpenBlob,
    end: u64,
}

#[derive(Clone)]
enum Phase {
    Starting,
    Flowing,
    Done,
    Failed(TransferError),
}

/// The choice of which reader limits the speed of a transfer that is not stored.
#[derive(Clone, Copy)]
pub enum Backpressure {
    /// The fastest reader sets the speed. A reader more than `window` bytes behind it must fetch
    /// the rest separately.
    Fastest { window: u64 },
    /// The slowest reader sets the speed, unless it blocks the others for too long.
    Slowest,
}

/// The action that a reader takes when the transfer is still far from the bytes it needs.
#[derive(Clone, Copy, PartialEq)]
pub enum WaitPolicy {
    Wait,
    /// Leave the transfer and send a separate range request, which is faster than waiting.
    Leave,
}

/// The result of reading a shared buffer at one offset.
pub enum CursorRead {
    Bytes(Bytes),
    /// The bytes have been stored, and must be read from this range of the blob.
    Written(OpenBlob, Range<u64>),
    /// The transfer finished exactly at the requested offset.
    End,
    /// This transfer will not supply the offset, so the reader must get it elsewhere.
    Elsewhere,
    Failed(TransferError),
}

/// One reader's position in a [`SharedBuffer`]. Dropping it unregisters the reader.
pub struct Cursor {
    buffer: Arc<SharedBuffer>,
    slot: usize,
}

impl Chunk {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }
}

impl State {
    fn is_live(&self) -> bool {
        matches!(self.phase, Phase::Starting | Phase::Flowing)
    }

    fn reader_count(&self) -> usize {
        self.readers.len() - self.free_slots.len()
    }

    fn is_far_ahead(&self, offset: u64) -> bool {
        offset > self.position + WORTH_WAITING
    }

    fn window_start(&self) -> u64 {
        self.window
            .front()
            .map_or(self.position, |chunk| chunk.start)
    }

    fn chunk_at(&self, offset: u64) -> Option<&Chunk> {
        let passed = self.window.partition_point(|chunk| chunk.end() <= offset);
        self.window
            .get(passed)
            .filter(|chunk| chunk.start <= offset)
    }

    fn written_at(&self, offset: u64) -> Option<&Written> {
        let has_it = |written: &&Written| (self.extent.start..written.end).contains(&offset);
        self.written.as_ref().filter(has_it)
    }

    fn drop_chunks_before(&mut self, offset: u64) {
        let passed = self.window.partition_point(|chunk| chunk.end() <= offset);
        self.window.drain(..passed);
    }

    /// Returns the offsets of the slowest and fastest readers, ignoring readers that were left
    /// behind.
    fn slowest_and_fastest(&self) -> Option<(u64, u64)> {
        let offsets = self.readers.iter().flatten().copied();
        let counted = offsets.filter(|&offset| offset >= self.abandoned_below);
        counted.clone().min().zip(counted.max())
    }
}

impl SharedBuffer {
    /// Creates a buffer for `extent`, and a cursor for its first reader.
    pub fn new(extent: Extent) -> (Arc<Self>, Cursor) {
        let state = State {
            extent,
            position: extent.start,
            window: VecDeque::new(),
            written: None,
            phase: Phase::Starting,
            readers: vec![Some(extent.start)],
            free_slots: Vec::new(),
            abandoned_below: 0,
        };
        let buffer = Arc::new(Self {
            state: Mutex::new(state),
            arrived: Notify::new(),
            wanted: Notify::new(),
        });
        (buffer.clone(), Cursor { buffer, slot: 0 })
    }

    /// Adds a reader at the start of the buffer. Returns `None` if the transfer failed or some
    /// bytes have already been discarded.
    pub fn cursor_from_start(self: &Arc<Self>) -> Option<Cursor> {
        let mut state = self.state.lock();
        let start = state.extent.start;
        let written = state.written.as_ref().map_or(start, |written| written.end);
        if written < state.window_start() || matches!(state.phase, Phase::Failed(_)) {
            return None;
        }
        Some(self.enter(&mut state, start))
    }

    /// Adds a reader that is at `offset`, and whose first uncached byte is at `missing`. Returns
    /// `None` unless the transfer is running, covers that byte, and is not far behind the reader.
    pub fn cursor_at(self: &Arc<Self>, offset: u64, missing: u64) -> Option<Cursor> {
        let mut state = self.state.lock();
        if !state.is_live() || !state.extent.contains(missing) || state.is_far_ahead(offset) {
            return None;
        }
        Some(self.enter(&mut state, offset))
    }

    fn enter(self: &Arc<Self>, state: &mut State, offset: u64) -> Cursor {
        let place = state.free_slots.pop().unwrap_or(state.readers.len());
        if place == state.readers.len() {
            state.readers.push(None);
        }
        state.readers[place] = Some(offset);
        self.wanted.notify_one();
        Cursor {
            buffer: self.clone(),
            slot: place,
        }
    }

    pub fn extent(&self) -> Extent {
        self.state.lock().extent
    }

    /// Returns the range that the transfer covers, and the offset up to which bytes have arrived.
    pub fn progress(&self) -> (Extent, u64) {
        let state = self.state.lock();
        (state.extent, state.position)
    }

    pub fn readers(&self) -> usize {
        self.state.lock().reader_count()
    }

    /// Returns the offset of the reader that is furthest ahead, or `None` if there is no reader.
    pub fn fastest_reader(&self) -> Option<u64> {
        self.state.lock().readers.iter().flatten().copied().max()
    }

    /// Waits until a reader has joined, advanced or left. Only the transfer may call this.
    pub async fn readers_changed(&self) {
        self.wanted.notified().await;
    }

    /// Waits until the last reader has left, and then ends the transfer. Only the transfer may call
    /// this.
    pub async fn all_readers_left(&self) {
        while !self.abandon_if_unread() {
            self.readers_changed().await;
        }
    }

    /// Ends the transfer if it has no readers, so that none can join. Returns whether it has ended.
    pub fn abandon_if_unread(&self) -> bool {
        let mut state = self.state.lock();
        let is_unread = state.reader_count() == 0;
        if is_unread {
            state.phase = Phase::Failed(TransferError::abandoned());
        }
        is_unread
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.arrived.notify_waiters();
        result
    }

    /// Records that the origin has responded with the bytes of `extent`, and wakes the readers.
    pub fn begin(&self, extent: Extent) {
        self.change(|state| {
            state.extent = extent;
            state.position = extent.start;
            state.phase = Phase::Flowing;
        });
    }

    /// Cancels a transfer that has not started. It finishes with an empty range, so that its
    /// readers send their own requests.
    pub fn cancel(&self) {
        let start = self.extent().start;
        self.begin((start..start).into());
        self.end(Ok(()));
    }

    pub fn publish(&self, bytes: Bytes) {
        self.change(|state| {
            let chunk = Chunk {
                start: state.position,
                bytes,
            };
            state.position = chunk.end();
            state.window.push_back(chunk);
        });
    }

    /// Records that `blob` contains all bytes up to `end`, and drops them from memory. Returns the
    /// offset up to which readers can now read.
    pub fn publish_written(&self, blob: &OpenBlob, end: u64) -> u64 {
        self.change(|state| {
            state.position = state.position.max(end);
            state.drop_chunks_before(end);
            state.written = Some(Written {
                blob: blob.clone(),
                end,
            });
            state.position
        })
    }

    /// Replaces the buffered chunks with one copy of the whole body, which frees the origin
    /// connection's buffers.
    pub fn publish_whole(&self, bytes: Bytes) {
        self.change(|state| {
            state.position = bytes.len() as u64;
            state.window = [Chunk { start: 0, bytes }].into();
        });
    }

    /// Returns the whole body if the transfer has finished and the body is one chunk of `length`
    /// bytes.
    pub fn whole(&self, length: u64) -> Option<Bytes> {
        let state = self.state.lock();
        let first = state.window.front()?;
        let is_whole = matches!(state.phase, Phase::Done) && first.bytes.len() as u64 == length;
        is_whole.then(|| first.bytes.clone())
    }

    /// Marks the transfer as finished or failed, and wakes the readers. Later calls have no effect.
    pub fn end(&self, result: Result<(), TransferError>) {
        self.change(|state| {
            if state.is_live() {
                state.phase = result.map_or_else(Phase::Failed, |()| Phase::Done);
            }
        });
    }

    /// Applies backpressure to a transfer that is not stored: waits until a reader needs more
    /// bytes. Returns false once all readers have left.
    pub async fn await_demand(&self, mut pace: Backpressure) -> bool {
        // Set once the fastest reader has to wait for the slowest.
        let mut deadline = None;
        loop {
            let moved = self.wanted.notified();
            {
                let mut state = self.state.lock();
                let Some((slowest, fastest)) = state.slowest_and_fastest() else {
                    return false;
                };
                let (pacemaker, keep_from) = match pace {
                    Backpressure::Slowest => (slowest, slowest),
                    Backpressure::Fastest { window } => {
                        let window_start = fastest.min(state.position).saturating_sub(window);
                        (fastest, slowest.max(window_start))
                    }
                };
                state.drop_chunks_before(keep_from);
                if matches!(pace, Backpressure::Fastest { .. }) && deadline.is_some() {
                    state.abandoned_below = keep_from;
                }
                if state.position < pacemaker.saturating_add(MAX_LEAD_BYTES) {
                    return true;
                }
                if matches!(pace, Backpressure::Slowest) && fastest >= state.position {
                    deadline.get_or_insert_with(|| Instant::now() + SLOW_READER_TIMEOUT);
                }
            }
            match (pace, deadline) {
                (Backpressure::Slowest, Some(deadline)) => {
                    if timeout_at(deadline, moved).await.is_err() {
                        pace = Backpressure::Fastest { window: 0 };
                    }
                }
                _ => moved.await,
            }
        }
    }
}

impl Cursor {
    pub fn buffer(&self) -> &SharedBuffer {
        &self.buffer
    }

    /// Tells the transfer that its reader has reached `offset`, which may still be in the cached
    /// bytes before the transfer's range.
    pub fn move_to(&self, offset: u64) {
        let mut state = self.buffer.state.lock();
        if state.readers[self.slot].replace(offset) != Some(offset) {
            self.buffer.wanted.notify_one();
        }
    }

    /// Returns the part of the transfer from `offset` onwards. Returns `None` if the transfer does
    /// not cover `offset`, or is too far from it for a reader with this `max_wait`.
    pub fn reach_from(&self, offset: u64, max_wait: WaitPolicy) -> Option<Extent> {
        let state = self.buffer.state.lock();
        let leaves = max_wait == WaitPolicy::Leave && state.is_far_ahead(offset);
        (state.extent.contains(offset) && !leaves).then_some(Extent {
            start: offset,
            ..state.extent
        })
    }

    /// Waits until the origin's response headers have arrived or the transfer has failed.
    pub async fn started(&self) -> Result<(), TransferError> {
        loop {
            let arrived = self.buffer.arrived.notified();
            let phase = self.buffer.state.lock().phase.clone();
            match phase {
                Phase::Starting => arrived.await,
                Phase::Failed(error) => return Err(error),
                Phase::Flowing | Phase::Done => return Ok(()),
            }
        }
    }

    /// Moves the cursor to the start of `wanted`, and waits until the bytes there are available or
    /// it is clear that this transfer will not supply them.
    pub async fn read(&self, wanted: Extent) -> CursorRead {
        self.move_to(wanted.start);
        loop {
            let arrived = self.buffer.arrived.notified();
            if let Some(step) = self.try_read(wanted) {
                return step;
            }
            arrived.await;
        }
    }

    fn try_read(&self, wanted: Extent) -> Option<CursorRead> {
        let state = self.buffer.state.lock();
        let offset = wanted.start;
        if let Some(chunk) = state.chunk_at(offset) {
            let range = wanted.before(chunk.end());
            let within = (range.start - chunk.start) as usize..(range.end - chunk.start) as usize;
            return Some(CursorRead::Bytes(chunk.bytes.slice(within)));
        }
        if let Some(written) = state.written_at(offset) {
            // A longer read would hide from the transfer how far its reader has come.
            let range = wanted.before(written.end.min(offset + BLOCK));
            return Some(CursorRead::Written(written.blob.clone(), range));
        }
        let out_of_reach = offset < state.position || state.extent.ends_by(offset);
        match &state.phase {
            Phase::Done if offset == state.position => Some(CursorRead::End),
            Phase::Done => Some(CursorRead::Elsewhere),
            _ if out_of_reach => Some(CursorRead::Elsewhere),
            Phase::Failed(error) => Some(CursorRead::Failed(error.clone())),
            Phase::Starting | Phase::Flowing => None,
        }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut state = self.buffer.state.lock();
        state.readers[self.slot] = None;
        state.free_slots.push(self.slot);
        self.buffer.wanted.notify_one();
    }
}
