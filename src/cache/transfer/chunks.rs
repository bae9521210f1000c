//! A list of consecutive body chunks that are waiting to be stored.

use bytes::Bytes;

const SHORT_CHUNK: usize = 4096;
/// The estimated memory overhead of one chunk, in bytes.
const CHUNK_OVERHEAD: u64 = 100;

/// Consecutive chunks of a body, with their total size.
#[derive(Default)]
pub struct Chunks {
    chunks: Vec<Bytes>,
    bytes: u64,
}

impl Chunks {
    /// Appends `chunk`, and returns the stored chunk, which may be a copy.
    pub fn push(&mut self, chunk: Bytes) -> &Bytes {
        self.bytes += chunk.len() as u64;
        self.chunks.push(unpinned(chunk));
        &self.chunks[self.chunks.len() - 1]
    }

    pub fn append(&mut self, later: Self) {
        self.bytes += later.bytes;
        self.chunks.extend(later.chunks);
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Returns the memory that the chunks use, in bytes.
    pub fn weight(&self) -> u64 {
        self.bytes + self.chunks.len() as u64 * CHUNK_OVERHEAD
    }

    pub fn to_vec(&self) -> Vec<Bytes> {
        self.chunks.clone()
    }

    /// Copies the chunks, followed by `last`, into one buffer.
    pub fn concat_with(mut self, last: Option<Bytes>) -> Bytes {
        self.chunks.extend(last);
        self.chunks.concat().into()
    }
}

/// Copies `chunk` if it is short, so that it does not keep the connection's whole read buffer in
/// memory.
pub fn unpinned(chunk: Bytes) -> Bytes {
    if chunk.len() < SHORT_CHUNK {
        Bytes::copy_from_slice(&chunk)
    } else {
        chunk
    }
}
