//! Versions: what a group's log means, and what a node's program can run.
//!
//! Each batch names the [`Version`] under which it was proposed, and a group is at the highest one in its
//! log so far. So an upgrade takes effect at one slot on every replica. A replica whose [`Support`] does
//! not cover that version stops before the slot, and applies nothing from there on.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

use crate::{GroupId, Slot, StateMachine};

/// All that replicas must agree on in order to read a log alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Version {
    /// The cluster version: that of the engine's formats, and of the limits that decide what a log means.
    pub cluster: u32,
    /// The state machine's version.
    pub machine: u32,
    /// The state machine's [layout](StateMachine::layout) in that version, or 0 if it is not known.
    pub layout: u64,
}

impl Version {
    /// The only version that cluster version 1 can express.
    pub const FIRST: Self = Self { cluster: 1, machine: 1, layout: 0 };
    /// The newest cluster version that this build runs. It runs all earlier ones too.
    pub const NEWEST_CLUSTER: u32 = 2;

    /// Stands for the state machine's version in a call that is for the engine itself: a part of a backup or of
    /// a restore.
    pub const ENGINE: u32 = 0;

    /// The least version that is below neither. A layout that is known is never replaced.
    pub fn join(self, other: Self) -> Self {
        let is_later = other.machine > self.machine || (other.machine == self.machine && self.layout == 0);
        Self { cluster: self.cluster.max(other.cluster), ..if is_later { other } else { self } }
    }

    /// Whether `other` would add nothing to it.
    pub fn covers(self, other: Self) -> bool {
        self.join(other) == self
    }

    /// Its fields in their order, little-endian.
    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.cluster) | u128::from(self.machine) << 32 | u128::from(self.layout) << 64)
            .to_le_bytes()
    }

    /// Undoes [`to_bytes`](Self::to_bytes).
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        let bits = u128::from_le_bytes(bytes);
        Self { cluster: bits as u32, machine: (bits >> 32) as u32, layout: (bits >> 64) as u64 }
    }
}

impl Default for Version {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cluster version {}, state machine version {}", self.cluster, self.machine)
    }
}

/// The versions that one node's program can run.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Support {
    /// The newest cluster version.
    pub cluster: u32,
    /// The oldest version of the state machine.
    pub oldest: u32,
    /// The state machine's layout in each of its versions, from the oldest on.
    pub layouts: Vec<u64>,
}

impl Support {
    /// How many versions of its state machine one program can have.
    pub const MACHINE_VERSIONS: usize = 256;

    /// That of a node which knows only [`Version::FIRST`].
    pub fn first() -> Self {
        Self { cluster: 1, oldest: 1, layouts: vec![0] }
    }

    /// That of this build with the state machine `M`. It may not be [sound](Self::is_sound).
    pub fn of<M: StateMachine>() -> Self {
        let layouts = M::VERSIONS.take(Self::MACHINE_VERSIONS + 1).map(M::layout).collect();
        Self { cluster: Version::NEWEST_CLUSTER, oldest: *M::VERSIONS.start(), layouts }
    }

    /// Whether it is within the bounds that its other methods take for granted.
    pub fn is_sound(&self) -> bool {
        self.cluster > 0
            && self.oldest > 0
            && (1..=Self::MACHINE_VERSIONS).contains(&self.layouts.len())
            && self.oldest.checked_add(self.layouts.len() as u32).is_some()
    }

    /// The newest version that it can run.
    pub fn newest(&self) -> Version {
        self.newest_with([])
    }

    /// The newest version that is too new for neither it nor any of the `others`.
    pub fn newest_with<'a>(&'a self, others: impl IntoIterator<Item = &'a Self>) -> Version {
        let all = Vec::from_iter(others.into_iter().chain([self]));
        let cluster = all.iter().map(|it| it.cluster).fold(self.cluster, u32::min);
        let machine = all.iter().map(|it| it.newest_machine()).fold(self.newest_machine(), u32::min);
        let layout = all.iter().map(|it| it.layout(machine)).fold(0, u64::max);
        if cluster == 1 { Version::FIRST } else { Version { cluster, machine, layout } }
    }

    /// The layout of a version of the state machine, or 0 if it is not known.
    pub fn layout(&self, machine: u32) -> u64 {
        let index = machine.checked_sub(self.oldest);
        index.and_then(|index| self.layouts.get(index as usize)).copied().unwrap_or(0)
    }

    /// Checks that it can apply slots of `version`.
    pub fn check(&self, version: Version) -> Result<(), Mismatch> {
        self.check_reached(version)?;
        if version.machine < self.oldest {
            return Err(Mismatch::MachineTooOld { found: version.machine, oldest: self.oldest });
        }
        Ok(())
    }

    /// Checks that it can be part of a cluster that has reached `version`, and may since have gone further.
    pub fn check_reached(&self, version: Version) -> Result<(), Mismatch> {
        let layouts = [self.layout(version.machine), version.layout];
        if version.cluster > self.cluster {
            Err(Mismatch::ClusterTooNew { found: version.cluster, newest: self.cluster })
        } else if version.machine > self.newest_machine() {
            Err(Mismatch::MachineTooNew { found: version.machine, newest: self.newest_machine() })
        } else if !layouts.contains(&0) && layouts[0] != layouts[1] {
            Err(Mismatch::Layout { version: version.machine })
        } else {
            Ok(())
        }
    }

    fn newest_machine(&self) -> u32 {
        self.oldest + (self.layouts.len() as u32 - 1)
    }
}

/// Why a program cannot run something. The text goes on from the name of that program.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "the messages explain the variants")]
pub enum Mismatch {
    #[error("runs cluster versions up to {newest}, and version {found} is in use. Install a newer Loggos")]
    ClusterTooNew { found: u32, newest: u32 },
    #[error(
        "runs state machine versions up to {newest}, and version {found} is in use. Install the newer program"
    )]
    MachineTooNew { found: u32, newest: u32 },
    #[error(
        "runs state machine versions from {oldest} on, and version {found} is still in use. Keep that version \
         in the program, with a migration from it: for a typed machine, start it as a `Versioned`"
    )]
    MachineTooOld { found: u32, oldest: u32 },
    #[error(
        "has other types for state machine version {version} than those in use. Put the old types back, and \
         give the new ones a new version and a migration"
    )]
    Layout { version: u32 },
    #[error(
        "cannot read a command of state machine version {version} ({reason}). Run a program that can: the one \
         that wrote the command, or one with a migration from it"
    )]
    Command { version: u32, reason: String },
    #[error(
        "cannot read a snapshot of state machine version {version} ({reason}). Put the old types back, and \
         give the new ones a new version and a migration"
    )]
    Snapshot { version: u32, reason: String },
    #[error(
        "has a state machine that cannot be split, and the group is split there. Run the program that can"
    )]
    Split,
}

/// A replica has met a slot or a snapshot that it cannot read, and must not go on without it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("group {group} stops at slot {slot}: this node {mismatch}")]
pub struct Unreadable {
    /// The group.
    pub group: GroupId,
    /// The slot, or the last one that the snapshot covers.
    pub slot: Slot,
    /// Why.
    pub mismatch: Mismatch,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(cluster: u32, machine: u32, layout: u64) -> Version {
        Version { cluster, machine, layout }
    }

    fn support(oldest: u32, layouts: &[u64]) -> Support {
        Support { cluster: 2, oldest, layouts: layouts.into() }
    }

    #[test]
    fn a_version_never_falls_and_keeps_the_layout_that_it_first_learns() {
        assert_eq!(Version::FIRST.join(at(2, 1, 7)), at(2, 1, 7));
        assert_eq!(at(2, 1, 7).join(Version::FIRST), at(2, 1, 7));
        assert_eq!(at(2, 1, 7).join(at(2, 1, 8)), at(2, 1, 7));
        assert_eq!(at(3, 1, 7).join(at(2, 2, 8)), at(3, 2, 8));
    }

    #[test]
    fn each_mismatch_is_told_apart() {
        for (version, verdict) in [
            (at(2, 2, 7), Ok(())),
            (at(1, 3, 0), Ok(())),
            (at(3, 2, 7), Err(Mismatch::ClusterTooNew { found: 3, newest: 2 })),
            (at(2, 4, 0), Err(Mismatch::MachineTooNew { found: 4, newest: 3 })),
            (at(2, 1, 6), Err(Mismatch::MachineTooOld { found: 1, oldest: 2 })),
            (at(2, 3, 7), Err(Mismatch::Layout { version: 3 })),
        ] {
            assert_eq!(support(2, &[7, 8]).check(version), verdict);
        }
    }

    #[test]
    fn the_oldest_program_decides_what_all_can_run() {
        let newer = support(1, &[7, 8]);
        assert_eq!(newer.newest(), at(2, 2, 8));
        assert_eq!(newer.newest_with([&support(1, &[7])]), at(2, 1, 7));
        assert_eq!(newer.newest_with([&Support::first()]), Version::FIRST);
    }

    #[test]
    fn support_from_elsewhere_is_bounded() {
        assert!(support(1, &[0; Support::MACHINE_VERSIONS]).is_sound());
        for unsound in [support(0, &[0]), support(1, &[]), support(u32::MAX, &[0]), support(1, &[0; 257])] {
            assert!(!unsound.is_sound(), "{unsound:?}");
        }
    }
}
