//! Backups of any state machine: each group's own snapshot, [taken](take) from its leader into a [file](mod@file),
//! and [given back](mod@restore) through the log.

mod file;
mod restore;
mod take;

use std::{io, time::Duration};

use bytes::Bytes;
use loggos_core::{Data, GroupId, Stamp};
pub use restore::restore;
pub use take::back_up;

use crate::{
    Cause, Client, Error, blocks::BlockError, destination::Destination, random::random_id, router::Kind,
};

/// How long one call keeps trying. A large state may take long to freeze or to load.
pub(super) const TIMEOUT: Duration = Duration::from_secs(60);

/// What a backup holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backup {
    /// The number of groups.
    pub groups: u32,
    /// The bytes of their snapshots.
    pub bytes: u64,
    /// The log's time at the last slot that any of them holds.
    pub time: Stamp,
}

impl Backup {
    /// How such a file starts.
    pub const MAGIC: [u8; 8] = *b"LOGGOSSM";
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

/// All that a backup needs from the world. The simulator has one of its own.
pub trait Engine: Sync {
    /// Makes a call that is for the [engine](loggos_core::Version::ENGINE).
    fn call(
        &self,
        kind: Kind,
        to: Destination,
        bytes: &[u8],
    ) -> impl Future<Output = Result<Bytes, Error>> + Send;

    /// A number that nobody has drawn before.
    fn draw_id(&self) -> u128;
}

impl Engine for Client {
    fn call(
        &self,
        kind: Kind,
        to: Destination,
        bytes: &[u8],
    ) -> impl Future<Output = Result<Bytes, Error>> + Send {
        Client::call(self, kind, to, bytes)
    }

    fn draw_id(&self) -> u128 {
        random_id()
    }
}

async fn ask<R: Data>(
    engine: &impl Engine,
    kind: Kind,
    to: Destination,
    request: impl Data,
) -> Result<R, Error> {
    let reply = engine.call(kind, to, &request.encode().expect("a request can be archived")).await?;
    R::decode(&reply).map_err(|_| kind.doubt(Cause::BadReply("is not one that the engine gives")))
}
