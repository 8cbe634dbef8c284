//! How much history a node keeps.

use std::time::Duration;

use loggos_storage::Retention;

/// How much of its log a node keeps on disk for subscriptions and watches, and for replicas that are behind. It goes
/// by whole segments of 32 MiB, and gives all up if the disk is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retain {
    /// The last so many bytes, which its shards share evenly. With 0 it keeps none.
    Size(u64),
    /// All that is younger than this, however much that is.
    Age(Duration),
}

impl Retain {
    pub(crate) fn retention(self) -> Retention {
        match self {
            Self::Size(bytes) => {
                Retention { least_bytes: bytes.try_into().unwrap_or(usize::MAX), ..Retention::NONE }
            }
            Self::Age(Duration::ZERO) => Retention::NONE,
            Self::Age(age) => Retention { age, least_bytes: 0, most_bytes: usize::MAX },
        }
    }
}
