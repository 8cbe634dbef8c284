//! How a backup or a restore fails.

use std::io;

use loggos_core::GroupId;

use super::file;
use crate::{Error, blocks::BlockError};

/// Why a backup or a restore failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    /// A call failed.
    #[error(transparent)]
    Call(#[from] Error),
    /// The file cannot be read or written.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The file is not a whole backup.
    #[error("it is not a sound backup: {0}")]
    Damaged(String),
    /// A newer release wrote the file.
    #[error("it has format version {0}, and this build reads version {newest}", newest = file::FORMAT)]
    Newer(u32),
    /// The backup does not suit the cluster, for this reason.
    #[error("{0}")]
    Unsuitable(String),
    /// This group has been sent commands, and so is not filled.
    #[error("group {0} has been sent commands, and only a new cluster can be filled")]
    NotEmpty(GroupId),
    /// This group's snapshot cannot be had, or its state machine cannot read it.
    #[error("the snapshot of group {0} cannot be read: {1}")]
    Unreadable(GroupId, String),
    /// A restore has begun, and not ended.
    #[error("the restore is unfinished, and must be run again: {0}")]
    Unfinished(Box<BackupError>),
}

impl From<BlockError> for BackupError {
    fn from(error: BlockError) -> Self {
        match error {
            BlockError::Io(cause) => Self::Io(cause),
            BlockError::Damaged(reason) => Self::Damaged(reason),
            BlockError::Newer(format) => Self::Newer(format),
        }
    }
}
