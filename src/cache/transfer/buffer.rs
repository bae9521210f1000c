//! A stretch of one version's bytes as it arrives, read by any number of clients at their own pace.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::cache::Error;
use crate::store::{BLOCK, OpenBlob};

/// How far an unkept run reads ahead of the reader that sets its pace.
const LEAD: u64 = 128 << 10;

/// How long one reader may keep others waiting, when it could not fetch the rest for itself.
const LAGGARD: std::time::Duration = std::time::Duration::from_secs(5);

pub struct SharedBuffer {
    state: Mutex<State>,
    /// For readers: there are new bytes, or a new phase.
    arrived: Notify,
    /// For the pump: a reader has moved or left.
    wanted: Notify,
}

struct State {
    range: Range<u64>,
    /// Everything before this has arrived.
    position: u64,
    /// The latest chunks, by offset.
    window: VecDeque<(u64, Bytes)>,
    /// From the start of the range up to this offset, the bytes are in this blob.
    spooled: Option<(OpenBlob, u64)>,
    phase: Phase,
    /// The next offset that each reader wants; `None` marks a free place.
    readers: Vec<Option<u64>>,
    free: Vec<usize>,
    /// Readers before this offset kept the others waiting, and were left behind.
    abandoned_below: u64,
}

#[derive(Clone)]
pub enum Phase {
    Starting,
    Flowing,
    Done,
    Failed(TransferError),
}

#[derive(Clone, Debug)]
pub enum TransferError {
    /// The origins have another version now.
    Changed,
    Other(Error),
}

/// What a reader finds at its offset.
pub enum Step {
    Bytes(Bytes),
    /// In the blob, up to that offset.
    Spooled(OpenBlob, u64),
    /// The run has ended just here.
    End,
    /// This run will not bring it, or not soon.
    Elsewhere,
    Failed(TransferError),
}

/// A reader's place in a run.
pub struct Cursor {
    buffer: Arc<SharedBuffer>,
    place: usize,
}

fn is_far_ahead(offset: u64, position: u64) -> bool {
    offset / BLOCK > position / BLOCK + 1
}

impl SharedBuffer {
    /// With its first reader.
    pub fn new(range: Range<u64>) -> (Arc<Self>, Cursor) {
        let state = State {
            position: range.start,
            window: VecDeque::new(),
            spooled: None,
            phase: Phase::Starting,
            readers: vec![Some(range.start)],
            free: Vec::new(),
            abandoned_below: 0,
            range,
        };
        let buffer = Arc::new(Self {
            state: Mutex::new(state),
            arrived: Notify::new(),
            wanted: Notify::new(),
        });
        (buffer.clone(), Cursor { buffer, place: 0 })
    }

    /// `None` if some of what has arrived is gone again.
    pub fn cursor_from_start(self: &Arc<Self>) -> Option<Cursor> {
        let mut state = self.state.lock();
        let spooled = state
            .spooled
            .as_ref()
            .map_or(state.range.start, |&(_, end)| end);
        let whole = spooled
            >= state
                .window
                .front()
                .map_or(state.position, |&(offset, _)| offset);
        let start = state.range.start;
        (whole && !matches!(state.phase, Phase::Failed(_))).then(|| self.enter(&mut state, start))
    }

    /// `None` unless the run is about to bring `offset`.
    pub fn cursor_at(self: &Arc<Self>, offset: u64) -> Option<Cursor> {
        let mut state = self.state.lock();
        let live = matches!(state.phase, Phase::Starting | Phase::Flowing);
        (live && state.range.contains(&offset) && !is_far_ahead(offset, state.position))
            .then(|| self.enter(&mut state, offset))
    }

    fn enter(self: &Arc<Self>, state: &mut State, offset: u64) -> Cursor {
        let place = state
            .free
            .pop()
            .unwrap_or_else(|| (state.readers.len(), state.readers.push(None)).0);
        state.readers[place] = Some(offset);
        Cursor {
            buffer: self.clone(),
            place,
        }
    }

    /// Its range, and how far it has come.
    pub fn progress(&self) -> (Range<u64>, u64) {
        let state = self.state.lock();
        (state.range.clone(), state.position)
    }

    pub fn range(&self) -> Range<u64> {
        self.state.lock().range.clone()
    }

    pub fn readers(&self) -> usize {
        let state = self.state.lock();
        state.readers.len() - state.free.len()
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.arrived.notify_waiters();
        result
    }

    pub fn begin(&self, range: Range<u64>) {
        self.change(|state| {
            (state.position, state.range, state.phase) = (range.start, range, Phase::Flowing)
        });
    }

    pub fn publish(&self, chunk: Bytes) {
        self.change(|state| {
            let offset = state.position;
            state.position += chunk.len() as u64;
            state.window.push_back((offset, chunk));
        });
    }

    /// The blob has everything up to `end`, so the window need not. Returns how far readers can now get.
    pub fn spooled(&self, blob: &OpenBlob, end: u64) -> u64 {
        self.change(|state| {
            state.position = state.position.max(end);
            state
                .window
                .retain(|(offset, chunk)| offset + chunk.len() as u64 > end);
            state.spooled = Some((blob.clone(), end));
            state.position
        })
    }

    /// Replaces the window by the whole body, which pins none of the origin's buffers.
    pub fn gathered(&self, body: Bytes) {
        self.change(|state| {
            (state.position, state.window) = (body.len() as u64, [(0, body)].into())
        });
    }

    /// All of a small body that has arrived.
    pub fn whole(&self, length: Option<u64>) -> Option<Bytes> {
        let state = self.state.lock();
        let (_, body) = state
            .window
            .front()
            .filter(|_| matches!(state.phase, Phase::Done))?;
        (Some(body.len() as u64) == length).then(|| body.clone())
    }

    /// Only the first ending counts.
    pub fn end(&self, phase: Phase) {
        self.change(|state| {
            if matches!(state.phase, Phase::Starting | Phase::Flowing) {
                state.phase = phase;
            }
        });
    }

    /// For a run that is not being kept: waits until a reader needs more, and returns false once all have left.
    /// With `behind`, the fastest reader sets the pace, and one that is more than that many bytes behind it
    /// falls out of the window. Without, the slowest does, unless it keeps the others waiting too long.
    pub async fn pace(&self, mut behind: Option<u64>) -> bool {
        let mut patience_ends = None;
        loop {
            let moved = self.wanted.notified();
            {
                let mut state = self.state.lock();
                // One who has fallen out of the window already no longer counts.
                let wants = || {
                    state
                        .readers
                        .iter()
                        .flatten()
                        .copied()
                        .filter(|&offset| offset >= state.abandoned_below)
                };
                let (Some(slowest), Some(fastest)) = (wants().min(), wants().max()) else {
                    return false;
                };
                let keep_from = behind.map_or(slowest, |behind| {
                    slowest.max(fastest.min(state.position).saturating_sub(behind))
                });
                let passed = state
                    .window
                    .partition_point(|(offset, chunk)| offset + chunk.len() as u64 <= keep_from);
                state.window.drain(..passed);
                if behind.is_some() && patience_ends.is_some() {
                    state.abandoned_below = keep_from;
                }
                if state.position
                    < (if behind.is_some() { fastest } else { slowest }).saturating_add(LEAD)
                {
                    return true;
                }
                if behind.is_none() && fastest >= state.position {
                    patience_ends.get_or_insert_with(|| tokio::time::Instant::now() + LAGGARD);
                }
            }
            match patience_ends.filter(|_| behind.is_none()) {
                Some(end) => behind = tokio::time::timeout_at(end, moved).await.err().map(|_| 0),
                None => moved.await,
            }
        }
    }
}

impl Cursor {
    pub fn buffer(&self) -> &SharedBuffer {
        &self.buffer
    }

    /// Whether the run has `offset` now, in its window or in its blob.
    pub fn has_at_hand(&self, offset: u64) -> bool {
        let state = self.buffer.state.lock();
        let in_window = state
            .window
            .front()
            .is_some_and(|&(start, _)| (start..state.position).contains(&offset));
        in_window
            || state
                .spooled
                .as_ref()
                .is_some_and(|&(_, end)| (state.range.start..end).contains(&offset))
    }

    /// Waits until the origin has answered.
    pub async fn started(&self) -> Result<(), TransferError> {
        loop {
            let arrived = self.buffer.arrived.notified();
            let phase = self.buffer.state.lock().phase.clone();
            match phase {
                Phase::Starting => arrived.await,
                Phase::Failed(broken) => return Err(broken),
                Phase::Flowing | Phase::Done => return Ok(()),
            }
        }
    }

    /// Waits for the start of `range`. A reader that `may_leave` does not wait for a run that is far behind it.
    pub async fn step(&self, range: Range<u64>, may_leave: bool) -> Step {
        loop {
            let arrived = self.buffer.arrived.notified();
            if let Some(step) = self.try_step(&range, may_leave) {
                return step;
            }
            arrived.await;
        }
    }

    fn try_step(&self, range: &Range<u64>, may_leave: bool) -> Option<Step> {
        let (mut state, offset) = (self.buffer.state.lock(), range.start);
        let leaves = may_leave && is_far_ahead(offset, state.position);
        if !leaves && state.readers[self.place].replace(offset) != Some(offset) {
            self.buffer.wanted.notify_one();
        }
        let chunk = state
            .window
            .partition_point(|&(start, _)| start <= offset)
            .checked_sub(1)
            .map(|at| &state.window[at]);
        if let Some((start, chunk)) =
            chunk.filter(|(start, chunk)| offset < start + chunk.len() as u64)
        {
            let end = (range.end - start).min(chunk.len() as u64);
            return Some(Step::Bytes(
                chunk.slice((offset - start) as usize..end as usize),
            ));
        }
        if let Some((blob, end)) = state
            .spooled
            .as_ref()
            .filter(|(_, end)| (state.range.start..*end).contains(&offset))
        {
            return Some(Step::Spooled(blob.clone(), range.end.min(*end)));
        }
        match &state.phase {
            Phase::Done if offset == state.position => Some(Step::End),
            _ if offset < state.position || offset >= state.range.end || leaves => {
                Some(Step::Elsewhere)
            }
            Phase::Done => Some(Step::Elsewhere),
            Phase::Failed(broken) => Some(Step::Failed(broken.clone())),
            Phase::Starting | Phase::Flowing => None,
        }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut state = self.buffer.state.lock();
        state.readers[self.place] = None;
        state.free.push(self.place);
        self.buffer.wanted.notify_one();
    }
}
