//! Why missing bytes should get room on the disk.

use super::codec::Class;

/// How strong a claim some missing bytes have to room on the disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Claim {
    /// They get only the room of what is cold.
    First,
    /// They were asked for shortly before, or by several clients at once.
    Repeated,
    /// The operator wants them, or another store is to get them from here.
    Required,
}

impl Claim {
    pub(super) fn class(self) -> Class {
        match self {
            Self::Repeated => Class::Protected,
            Self::First | Self::Required => Class::Probation,
        }
    }
}
