//! Weak leader election, in the paper's Spring variant (section 6.2 and appendix B).
//!
//! A shard's [`Detector`] is the paper's Ω. A replica that has lost its leader nominates Ω's
//! choice, and a member stands only once a majority has nominated it (figure 17). So a node that
//! is cut off, or that keeps restarting, deposes nobody. Summer has a [`Vigil`] in place of all
//! that. Nothing here matters for safety.

mod detector;
mod heartbeat;
mod vigil;

use std::collections::BTreeMap;

pub use detector::{Contact, Detector, Health};
pub use heartbeat::{Claim, Claims, Echo, Heartbeat};
pub use vigil::Vigil;

use crate::{Instant, Member, Seat};

/// Nominations are repeated every tick, and count for this many.
const NOMINATION_TICKS: u32 = 3;

/// Who has lately asked this member to lead.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Nominations(BTreeMap<Member, Instant>);

impl Nominations {
    /// Counts one, and says whether a majority is now behind this member.
    pub(crate) fn add(&mut self, sender: Member, now: Instant, seat: &Seat) -> bool {
        self.0.retain(|_, &mut at| now <= at + seat.limits.tick * NOMINATION_TICKS);
        self.0.insert(sender, now);
        seat.membership.has_majority(|voter| self.0.contains_key(&voter))
    }
}
