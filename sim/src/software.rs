//! Which software a simulated node runs.

use loggos_core::{Support, Version};
use loggos_net::WireVersion;

/// One build of a node, from the oldest to the newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Build {
    /// Today's code, held to the frames, files and versions of release 1.
    Release1,
    /// The same as `Current`, except that its state machine cannot read a delete, and does not know that.
    Faulty,
    /// Today's engine, with version 1 of the state machine.
    Current,
    /// Today's engine, with versions 1 and 2 of the state machine.
    Next,
}

impl Build {
    /// The versions that it runs.
    pub fn support(self) -> Support {
        let with = |layouts: &[u64]| Support {
            cluster: Version::NEWEST_CLUSTER,
            oldest: 1,
            layouts: layouts.into(),
        };
        match self {
            Self::Release1 => Support::first(),
            Self::Faulty | Self::Current => with(&[0x11]),
            Self::Next => with(&[0x11, 0x22]),
        }
    }

    pub(crate) fn wire(self) -> WireVersion {
        if self == Self::Release1 { WireVersion::V1 } else { WireVersion::NEWEST }
    }

    pub(crate) fn runs(self, version: Version) -> bool {
        self.support().check(version).is_ok()
    }
}

/// What the nodes and clients of a seed's run have installed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Software {
    /// All run today's.
    Current,
    /// All are held to release 1.
    Release1,
    /// They start with older ones, which an operator replaces, takes back and upgrades among the other
    /// faults.
    Mixed,
}

impl Software {
    /// What a seed has unless it is told otherwise. Two in nine are mixed.
    pub fn of(seed: u64) -> Self {
        if matches!(seed % 9, 0 | 4) { Self::Mixed } else { Self::Current }
    }
}
