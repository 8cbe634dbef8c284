//! Weak leader election, in the paper's Spring variant (section 6.2 and appendix B).
//!
//! A shard's [`Detector`] is the paper's Ω. A replica that has lost its leader nominates Ω's
//! choice, and a member stands only once a majority has nominated it (figure 17). So a node that
//! is cut off, or that keeps restarting, deposes nobody. Summer has a [`DiskDetector`] in place of all
//! that. Nothing here matters for safety.

mod detector;
mod disk_detector;
mod heartbeat;
mod reason;

use std::collections::BTreeMap;

pub use detector::{Contact, Detector, Health};
pub use disk_detector::DiskDetector;
pub use heartbeat::{Heartbeat, HeartbeatReply, LeaseRequest, LeaseRequests};
use loggos_core::Instant;
pub use reason::ElectionReason;

use crate::{Member, ReplicaContext};

/// Nominations are repeated every tick, and count for this many.
const NOMINATION_TICKS: u32 = 3;

/// Who has lately asked this member to lead.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Nominations(BTreeMap<Member, Instant>);

impl Nominations {
    /// Counts one, and says whether a majority is now behind this member.
    pub(crate) fn add(&mut self, sender: Member, now: Instant, context: &ReplicaContext) -> bool {
        self.0.retain(|_, &mut at| now <= at + context.limits.tick * NOMINATION_TICKS);
        self.0.insert(sender, now);
        context.membership.has_majority(|voter| self.0.contains_key(&voter))
    }
}
