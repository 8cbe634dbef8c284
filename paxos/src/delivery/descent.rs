//! Where a group comes from.

use loggos_core::Slot;
use rkyv::{Archive, Deserialize, Serialize};

/// A group's place in its family.
#[derive(Clone, Copy, Default, Archive, Serialize, Deserialize)]
pub(super) struct Descent {
    /// The slot of its parent's in which it was split off, or 0.
    pub(super) born: Slot,
    /// How often it has been split since.
    pub(super) splits: u8,
    /// Whether any ancestor had been sent a request by then.
    pub(super) has_used_ancestor: bool,
}
