//! A table in pieces, each under a lock of its own, so that workers seldom meet.

use crossbeam_utils::CachePadded;

const SHARDS: usize = 32;

#[derive(Default)]
pub struct Sharded<Lock>([CachePadded<Lock>; SHARDS]);

impl<Lock> Sharded<Lock> {
    /// `key` may be a hash, a serial number or an address.
    pub fn of(&self, key: u64) -> &Lock {
        const FIBONACCI: u64 = 0x9e37_79b9_7f4a_7c15;
        &self.0[(key.wrapping_mul(FIBONACCI) >> 32) as usize % SHARDS]
    }

    pub fn all(&self) -> impl Iterator<Item = &Lock> {
        self.0.iter().map(|shard| &**shard)
    }
}
