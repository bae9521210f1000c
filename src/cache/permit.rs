//! A fetch's leave to change the store, which a purge, a delete or an upload takes away.

use parking_lot::Mutex;

#[derive(Default)]
pub struct WritePermit {
    revoked: Mutex<bool>,
}

impl WritePermit {
    /// Waits for a change that is under way.
    pub fn revoke(&self) {
        *self.revoked.lock() = true;
    }

    /// Makes a change to the store. Returns whether it was made.
    pub fn unless_revoked(&self, change: impl FnOnce()) -> bool {
        let revoked = self.revoked.lock();
        if *revoked {
            return false;
        }
        change();
        true
    }
}
