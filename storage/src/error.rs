//! Why a data directory or a shared disk cannot be used.

use std::{io, path::PathBuf};

use loggos_core::{Mismatch, Unreadable};
use rustix::io::Errno;

use crate::{format::NEWEST_FORMAT, inventory::Displaced};

/// Why a data directory or a shared disk cannot be used. Its message names the file. Its variants are not
/// part of the stable API.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system reported a failure.
    #[doc(hidden)]
    #[error("cannot {action} {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    /// Data that was synced is not there as it was written.
    #[doc(hidden)]
    #[error("{} is damaged: {reason}", path.display())]
    Damaged { path: PathBuf, reason: String },
    /// A newer release wrote the file.
    #[doc(hidden)]
    #[error("{} has format version {found}, and this build reads versions up to {NEWEST_FORMAT}", path.display())]
    Version { path: PathBuf, found: u32 },
    /// The cluster was founded at a version that this program cannot run.
    #[doc(hidden)]
    #[error("the data cannot be used: this node {0}")]
    Incompatible(#[from] Mismatch),
    /// A log or a snapshot is whole, and this program cannot run what it holds.
    #[doc(hidden)]
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    /// The file is whole, but someone else's.
    #[doc(hidden)]
    #[error("{} does not belong to this node: {difference}", path.display())]
    Foreign { path: PathBuf, difference: String },
    /// A shared disk is not one that the cluster can use.
    #[doc(hidden)]
    #[error("the disk {} cannot be used: {reason}", path.display())]
    Unfit { path: PathBuf, reason: String },
    /// Someone else has changed the directory under a running node.
    #[doc(hidden)]
    #[error(transparent)]
    Displaced(#[from] Displaced),
    /// Another process runs on the directory.
    #[doc(hidden)]
    #[error("{} is in use by another process", path.display())]
    Locked { path: PathBuf },
}

impl Error {
    /// The error for a failed `action` on `path`, which may have been a state machine's.
    #[doc(hidden)]
    pub fn io(action: &'static str, path: PathBuf, cause: io::Error) -> Self {
        cause.downcast().map_or_else(|cause| Self::Io { action, path, cause }, Self::Unreadable)
    }

    /// Whether the disk had no room. Unlike other failures, that leaves no doubt about earlier data.
    pub fn is_disk_full(&self) -> bool {
        let is_full = |kind| matches!(kind, io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
        matches!(self, Self::Io { cause, .. } if is_full(cause.kind()))
    }

    /// Whether it says that the data is gone, and not just out of reach for now.
    pub(crate) fn is_lasting(&self) -> bool {
        match self {
            Self::Io { cause, .. } => Errno::from_io_error(cause) == Some(Errno::IO),
            other => matches!(other, Self::Damaged { .. }),
        }
    }
}
