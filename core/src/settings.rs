//! What an operator chooses.

use std::{fmt, str::FromStr};

use rkyv::{Archive, Deserialize, Serialize};

/// Text that stands for no value of the type that it was parsed as.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected {expected}")]
pub struct ParseError {
    expected: &'static str,
}

/// The error for text that is not what was `expected`.
pub fn parse_error(expected: &'static str) -> ParseError {
    ParseError { expected }
}

/// Where the acceptors keep their promises and votes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Mode {
    /// On each node's own disk. Survives any crash, of all nodes at once too.
    #[default]
    ForcedLog = 0,
    /// In memory only. Survives while a majority of the voters is up at every moment.
    Winter = 1,
    /// On disks that all nodes share. Goes on with one node and a majority of the disks.
    Summer = 2,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ForcedLog => "forced-log",
            Self::Winter => "winter",
            Self::Summer => "summer",
        })
    }
}

impl FromStr for Mode {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "forced-log" => Ok(Self::ForcedLog),
            "winter" => Ok(Self::Winter),
            "summer" => Ok(Self::Summer),
            _ => Err(parse_error("forced-log, winter or summer")),
        }
    }
}

/// How a leader makes sure that it still leads before it answers a read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reads {
    /// By its lease, with no message. Relies on bounded clock drift.
    #[default]
    Lease,
    /// By asking a majority, once for each batch of reads. Relies on no clock.
    Quorum,
}

impl fmt::Display for Reads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Lease => "lease",
            Self::Quorum => "quorum",
        })
    }
}

impl FromStr for Reads {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "lease" => Ok(Self::Lease),
            "quorum" => Ok(Self::Quorum),
            _ => Err(parse_error("lease or quorum")),
        }
    }
}

/// Where the groups' leaders are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Leaders {
    /// The groups of a shard have one leader between them, which saves messages and synced writes. They are
    /// spread while that shard is busy, or a node is missing, or there are more nodes than replicas.
    #[default]
    Auto,
    /// Each node always leads an equal share of the groups.
    Spread,
}

impl fmt::Display for Leaders {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Spread => "spread",
        })
    }
}

impl FromStr for Leaders {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "auto" => Ok(Self::Auto),
            "spread" => Ok(Self::Spread),
            _ => Err(parse_error("auto or spread")),
        }
    }
}
