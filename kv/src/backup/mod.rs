//! Backups. A transaction holds all of every group for a moment, and each then freezes a [view] of its
//! pairs. The views are [taken](take) at leisure, into a [file], from which a cluster can be [filled](fill).

pub(crate) mod file;
mod fill;
mod take;
mod view;

use std::io::{self, Read, Seek, Write};

use loggos_client::{Error, GroupId, Stamp};
pub use view::Duty;
pub(crate) use view::Views;

use crate::Kv;

/// The key that a cluster holds from the start of a restore until its end. Its value names the backup.
const RESTORING: &[u8] = b".loggos/restoring";

/// What a backup holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backup {
    /// The number of keys.
    pub keys: u64,
    /// The moment that it shows, by the log's time.
    pub time: Stamp,
}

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
    #[error("it has format version {0}, and this build reads version {known}", known = file::VERSION)]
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

impl Kv {
    /// Writes all keys to `file`, as they were at one moment during this call, so with no half of a
    /// transaction. Other calls wait only while the groups agree on that moment.
    ///
    /// It needs [an admin's client](loggos_client::admin::Admin::client). `progress` is told the keys that
    /// are done, and their total. It blocks on the file, and leaves syncing that to the caller.
    pub async fn backup(
        &self,
        file: impl Write,
        progress: impl FnMut(u64, u64),
    ) -> Result<Backup, BackupError> {
        self.driver().await?.back_up(file, u32::MAX, progress).await
    }

    /// Fills an empty cluster, of any size, mode or number of groups, from a backup. First it reads and checks
    /// the whole file. Keys keep their times of expiry, and get versions above all that the old cluster had given.
    ///
    /// Keep other clients away until it has succeeded. If it refuses the file or the cluster, no key has
    /// changed. After [`Unfinished`](BackupError::Unfinished) it can be called again.
    /// The rest is as for [`backup`](Self::backup).
    pub async fn restore(
        &self,
        file: impl Read + Seek,
        progress: impl FnMut(u64, u64),
    ) -> Result<Backup, BackupError> {
        self.driver().await?.restore(file, progress).await
    }
}
