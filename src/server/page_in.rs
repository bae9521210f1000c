//! `sendfile` waits for the disk when its bytes are not in the page cache. A worker must not, so
//! it sends only what is there, and has the rest read in first.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use rustix::fs::{Advice, fadvise};
use tokio::task::JoinHandle;

use crate::mapping::{self, Backing, Located};
use crate::store::spawn_read;

/// Read in at a time.
const STRETCH: usize = 2 << 20;
/// The most advice that the kernel is sure to take at once.
const ADVISED: NonZeroU64 = NonZeroU64::new(128 << 10).unwrap();
/// For this long, what was seen in the page cache is taken to be there still.
const TRUSTED_FOR: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct PageIn {
    /// The addresses that were last seen cached, and when.
    seen: Option<(Range<usize>, Instant)>,
    reading: Option<JoinHandle<io::Result<()>>>,
}

impl PageIn {
    /// How much of `view` can be sent without waiting: at least a byte.
    pub fn poll_cached(
        &mut self,
        cx: &mut Context,
        view: &[u8],
        located: &Located,
    ) -> Poll<io::Result<usize>> {
        if located.backing == Backing::Memory {
            return Poll::Ready(Ok(view.len()));
        }
        let start = view.as_ptr().addr();
        if let Some((seen, when)) = &self.seen
            && seen.contains(&start)
            && when.elapsed() < TRUSTED_FOR
        {
            return Poll::Ready(Ok(view.len().min(seen.end - start)));
        }
        let length = view.len().min(STRETCH);
        let reading = match &mut self.reading {
            Some(reading) => reading,
            None => {
                if let cached @ 1.. = mapping::cached_prefix(view) {
                    return self.note(start, cached);
                }
                let file = located.file.clone();
                let range = located.offset..located.offset + length as u64;
                self.reading
                    .insert(spawn_read(move || read_in(&file, range)))
            }
        };
        let read = ready!(reading.poll_unpin(cx));
        self.reading = None;
        read??;
        self.note(start, length)
    }

    fn note(&mut self, start: usize, cached: usize) -> Poll<io::Result<usize>> {
        self.seen = Some((start..start + cached, Instant::now()));
        Poll::Ready(Ok(cached))
    }
}

/// Sending it nowhere does that without a copy, and reports errors.
fn read_in(file: &File, range: Range<u64>) -> io::Result<()> {
    static NULL: LazyLock<Option<File>> =
        LazyLock::new(|| File::options().write(true).open("/dev/null").ok());
    // Asking for the next stretch too keeps the disk busy meanwhile. And the kernel's own reading
    // ahead, which the worker's `sendfile` would carry on, then never starts.
    for start in (range.start..range.end + STRETCH as u64).step_by(ADVISED.get() as usize) {
        let _ = fadvise(file, start, Some(ADVISED), Advice::WillNeed);
    }
    let mut offset = range.start;
    while offset < range.end {
        let left = (range.end - offset) as usize;
        let sent = NULL
            .as_ref()
            .map(|null| rustix::fs::sendfile(null, file, Some(&mut offset), left));
        if !matches!(sent, Some(Ok(1..))) {
            return file.read_exact_at(&mut vec![0; left], offset);
        }
    }
    Ok(())
}
