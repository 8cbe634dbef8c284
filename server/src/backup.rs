//! `loggos backup` and `loggos restore`.

use std::{
    fs::File,
    io::BufReader,
    path::{Path, PathBuf},
    time::{Duration, Instant, UNIX_EPOCH},
};

use anyhow::{Context, bail};
use clap::Subcommand;
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use loggos_kv::{Backup, Kv};

use crate::{Signals, exit::Usage, target::Target};

/// How often progress is told where there is no terminal.
const REPORT_EVERY: Duration = Duration::from_secs(5);

#[derive(Subcommand)]
pub(crate) enum BackupCommand {
    /// Write all keys to a new file, as they are at one moment, while the cluster serves.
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

impl BackupCommand {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (Self::Backup { target, .. } | Self::Restore { target, .. }) = &self;
        let kv = Kv::new(target.admin()?.client().with_timeout(target.timeout));
        let (verb, Backup { keys, time, .. }) = match &self {
            Self::Backup { file, .. } => {
                let backup = back_up(&kv, file).await;
                ("Backed up", backup.with_context(|| format!("cannot back up to {}", file.display()))?)
            }
            Self::Restore { file, .. } => {
                let restore =
                    async { anyhow::Ok(kv.restore(BufReader::new(File::open(file)?), progress()).await?) };
                ("Restored", restore.await.with_context(|| format!("cannot restore {}", file.display()))?)
            }
        };
        // The formatter ends with the year 9999.
        let time = UNIX_EPOCH + Duration::from_micros(time.0.min(253_402_300_799_000_000));
        eprintln!("{verb} {} keys, as of {}.", HumanCount(keys), humantime::format_rfc3339_millis(time));
        Ok(())
    }
}

async fn back_up(kv: &Kv, path: &Path) -> anyhow::Result<Backup> {
    if path.exists() {
        return Err(Usage("it exists already".into()).into());
    }
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let (mut signals, draft) = (Signals::catch_as_server()?, tempfile::NamedTempFile::new_in(folder)?);
    let backup = tokio::select! {
        () = signals.next() => bail!("interrupted"),
        backup = kv.backup(draft.as_file(), progress()) => backup?,
    };
    draft.as_file().sync_all()?;
    draft.persist_noclobber(path).map_err(|failure| failure.error)?;
    File::open(folder)?.sync_all()?;
    Ok(backup)
}

fn progress() -> impl FnMut(u64, u64) {
    let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} keys").expect("it is valid");
    let (bar, mut told) =
        (ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear), Instant::now());
    move |done, total| {
        bar.set_length(total);
        bar.set_position(done);
        if bar.is_hidden() && told.elapsed() >= REPORT_EVERY {
            told = Instant::now();
            eprintln!("{} of {} keys", HumanCount(done), HumanCount(total));
        }
    }
}
