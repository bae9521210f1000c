//! What the clients of a transfer know of its object.

use std::sync::Arc;

use super::{Patience, Version};
use crate::store::{EntryId, Kind, Meta, OpenBlob};

/// An object whose head has come from the origin.
pub struct Incoming {
    pub meta: Meta,
    pub length: Option<u64>,
    /// If other parts of the same bytes can be fetched.
    pub version: Option<Arc<Version>>,
    pub patience: Patience,
    /// If it is stored block by block.
    pub blocks: Option<HeldBlocks>,
    /// All of it goes to the store in one transfer, which checks its digest.
    pub checked_in_store: bool,
}

#[derive(Clone)]
pub struct HeldBlocks {
    pub id: EntryId,
    pub open: OpenBlob,
    pub kind: Kind,
}
