//! `loggos backup` and `loggos restore`.
//!
//! The built-in store has a kind of backup of its own, which lists keys. That of any other state machine holds its
//! groups' snapshots.

use std::{
    fs::File,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};

use anyhow::{Context, bail};
use bytesize::ByteSize;
use clap::Subcommand;
use indicatif::HumanCount;
use loggos_client::admin::{self, Admin};
use loggos_core::Stamp;
use loggos_kv::{BackupError, Kv};

use crate::{Signals, exit::Usage, logs::say, progress::counter, target::Target};

#[derive(Subcommand)]
pub(crate) enum BackupCommand {
    /// Write all keys to a new file, as they are at one moment, while the cluster serves.
    ///
    /// If the cluster runs a state machine of your own, the file has a snapshot of each group, each of its own moment.
    Backup {
        /// The file. It appears only once it is complete, and only its owner can read it.
        file: PathBuf,
        #[command(flatten)]
        target: Target,
    },
    /// Fill an empty cluster from a backup. If it is interrupted, run it again.
    Restore {
        /// The backup. All of it is checked before anything is written.
        file: PathBuf,
        #[command(flatten)]
        target: Target,
    },
}

/// What a backup holds, in words, and when that was so.
struct Contents(String, Stamp);

impl From<loggos_kv::Backup> for Contents {
    fn from(backup: loggos_kv::Backup) -> Self {
        Self(format!("{} keys", HumanCount(backup.keys)), backup.time)
    }
}

impl From<admin::Backup> for Contents {
    fn from(backup: admin::Backup) -> Self {
        Self(format!("{} in {} groups", ByteSize(backup.bytes), backup.groups), backup.time)
    }
}

impl BackupCommand {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (Self::Backup { target, .. } | Self::Restore { target, .. }) = &self;
        let mut admin = target.admin()?;
        let kv = Kv::new(admin.client().with_timeout(target.timeout));
        let (verb, Contents(contents, time)) = match &self {
            Self::Backup { file, .. } => {
                let backup = back_up(&kv, &mut admin, file).await;
                ("Backed up", backup.with_context(|| format!("cannot back up to {}", file.display()))?)
            }
            Self::Restore { file, .. } => {
                let backup = restore(&kv, &mut admin, file).await;
                ("Restored", backup.with_context(|| format!("cannot restore {}", file.display()))?)
            }
        };
        // The formatter ends with the year 9999.
        let time = UNIX_EPOCH + Duration::from_micros(time.0.min(253_402_300_799_000_000));
        say!("{verb} {contents}, as of {}.", humantime::format_rfc3339_millis(time));
        Ok(())
    }
}

async fn back_up(kv: &Kv, admin: &mut Admin, path: &Path) -> anyhow::Result<Contents> {
    if path.exists() {
        return Err(Usage("it exists already".into()).into());
    }
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let (mut signals, draft) = (Signals::catch_except_hangups()?, tempfile::NamedTempFile::new_in(folder)?);
    let write = async {
        match kv.backup(draft.as_file(), counter("keys")).await {
            Err(BackupError::NotAStore) => {
                anyhow::Ok(admin.backup(draft.as_file(), counter("groups")).await?.into())
            }
            backup => Ok(backup?.into()),
        }
    };
    let contents = tokio::select! {
        () = signals.next() => bail!("interrupted"),
        contents = write => contents?,
    };
    draft.as_file().sync_all()?;
    draft.persist_noclobber(path).map_err(|failure| failure.error)?;
    File::open(folder)?.sync_all()?;
    Ok(contents)
}

async fn restore(kv: &Kv, admin: &mut Admin, path: &Path) -> anyhow::Result<Contents> {
    let mut file = BufReader::new(File::open(path)?);
    Ok(if file.fill_buf()?.starts_with(&admin::Backup::MAGIC) {
        admin.restore(file, counter("groups")).await?.into()
    } else {
        kv.restore(file, counter("keys")).await?.into()
    })
}
