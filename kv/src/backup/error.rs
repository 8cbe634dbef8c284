//! How a backup or a restore fails.

use std::io;

use loggos_client::{Error, GroupId, internal::BlockError};

use crate::limits::BACKUP_FORMAT;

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
    /// The cluster runs another state machine.
    #[error(
        "the cluster's state machine is not the built-in key-value store: use `Admin::backup` and `Admin::restore`"
    )]
    NotAStore,
    /// The file is not a whole backup.
    #[error("it is not a sound backup: {0}")]
    Damaged(String),
    /// A newer release wrote the file.
    #[error("it has format version {0}, and this build reads version {BACKUP_FORMAT}")]
    Newer(u32),
    /// The cluster to fill is not empty, but holds so many keys.
    #[error("the cluster holds {0} keys, and only an empty one can be filled")]
    NotEmpty(u64),
    /// The cluster holds a part of another backup.
    #[error("the cluster holds an unfinished restore: run that again, or delete the key .loggos/restoring")]
    Restoring,
    /// This restore has stopped, because its marker was changed.
    #[error("another restore has taken over, or the cluster was flushed")]
    Displaced,
    /// This group has dropped its view.
    #[error("group {0} has dropped the state that it froze, for another backup or a new leader: try again")]
    ViewLost(GroupId),
    /// A restore has begun, and not ended.
    #[error("the restore is unfinished, and must be run again: {0}")]
    Unfinished(Box<BackupError>),
}

#[doc(hidden)]
impl From<BlockError> for BackupError {
    fn from(error: BlockError) -> Self {
        match error {
            BlockError::Io(cause) => Self::Io(cause),
            BlockError::Damaged(reason) => Self::Damaged(reason),
            BlockError::Newer(format) => Self::Newer(format),
        }
    }
}
