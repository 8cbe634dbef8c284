//! Backups. A backup briefly locks every group, so that no cross-group transaction is half done, and each
//! group freezes a [view] of its pairs. The views are then [copied](take) into a [file](mod@file), from which
//! an empty cluster can be [restored](restore).

mod error;
mod file;
mod leads;
mod restore;
mod take;
mod view;

use std::io::{Read, Seek, Write};

pub use error::BackupError;
pub use file::{Backup, read_backup};
pub use leads::Leads;
pub(crate) use view::Views;

use crate::{
    Kv,
    transaction::{TxnRequest, TxnResponse},
};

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
        let leads = self.survey().await?;
        self.driver().await?.back_up(file, u32::MAX, &leads, progress).await
    }

    /// Fills an empty cluster, of any size, mode or number of groups, from a backup. First it reads and
    /// checks the whole file. Keys keep their times of expiry, and get versions above all that the old
    /// cluster had given.
    ///
    /// Keep other clients away until it has succeeded. If it refuses the file or the cluster, no key has
    /// changed. After [`Unfinished`](BackupError::Unfinished) it can be called again.
    /// The rest is as for [`backup`](Self::backup).
    pub async fn restore(
        &self,
        file: impl Read + Seek,
        progress: impl FnMut(u64, u64),
    ) -> Result<Backup, BackupError> {
        let leads = self.survey().await?;
        self.driver().await?.restore(file, &leads, progress).await
    }

    /// Makes sure that the cluster runs this store, by a read, which can do another machine no harm.
    async fn survey(&self) -> Result<Leads, BackupError> {
        let reply = self.client().read(0, TxnRequest::ListOpen.encode()).await?;
        if !matches!(TxnResponse::decode(&reply), Some(TxnResponse::Open(_))) {
            return Err(BackupError::NotAStore);
        }
        let routing = self.client().layout().await?.routing();
        Ok(Leads::of(&self.client().status().await?, routing))
    }
}
