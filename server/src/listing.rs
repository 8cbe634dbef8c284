//! `loggos scan` and `watch`. Each key takes one line, whatever bytes it and its value hold.

use std::{
    ffi::OsString,
    io::{self, BufWriter, Write},
    os::unix::ffi::OsStrExt,
    time::Duration,
};

use clap::Subcommand;
use loggos_kv::{Cause, Cursor, Kv, Watch};

use crate::{Signals, logs::say, target::Target};

const PAGE: usize = 1000;
const HISTORY_IS_GONE: &str = "the next changes are older than --retain keeps, or damaged on every node, so start a \
                               new watch and then scan";

#[derive(Subcommand)]
pub(crate) enum ListCommand {
    /// Print the keys with a prefix in their order, each with a tab and its value.
    Scan {
        #[arg(default_value = "")]
        prefix: OsString,
        /// Stop after so many keys.
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
        #[command(flatten)]
        target: Target,
    },
    /// Print each change to the keys with a prefix, until Ctrl-C: put, the key and its value, or del and the
    /// key.
    Watch {
        #[arg(default_value = "")]
        prefix: OsString,
        /// Go on from the cursor that an earlier watch printed when it ended.
        #[arg(long, value_name = "CURSOR")]
        from: Option<Cursor>,
        #[command(flatten)]
        target: Target,
    },
}

impl ListCommand {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut out = BufWriter::new(io::stdout());
        match self {
            Self::Scan { prefix, limit, target } => {
                let (mut scan, mut left) =
                    (Kv::new(target.connect()?).scan(prefix.as_bytes()), limit.unwrap_or(usize::MAX));
                while left > 0 {
                    let page = scan.next_page(left.min(PAGE)).await?;
                    page.iter().try_for_each(|entry| {
                        writeln!(out, "{}\t{}", field(&entry.key), field(&entry.value))
                    })?;
                    left = if page.is_empty() { 0 } else { left - page.len() };
                }
                Ok(out.flush()?)
            }
            Self::Watch { prefix, from, target } => {
                let (kv, mut signals) = (Kv::new(target.connect()?), Signals::catch()?);
                let mut watch = match from {
                    Some(cursor) => kv.watch_from(prefix.as_bytes(), cursor).await?,
                    None => kv.watch(prefix.as_bytes()).await?,
                };
                say!("Watching.");
                tokio::select! {
                    failure = follow(&mut watch, &mut out) => return failure,
                    () = signals.next() => say!("To go on from here: --from {}", watch.cursor()),
                }
                Ok(())
            }
        }
    }
}

/// Prints changes until something stands in the way that waiting cannot mend.
async fn follow(watch: &mut Watch, out: &mut impl Write) -> anyhow::Result<()> {
    let mut last_obstacle = None;
    loop {
        match watch.next().await {
            Ok(changes) => {
                changes.iter().try_for_each(|change| match &change.value {
                    Some(value) => writeln!(out, "put\t{}\t{}", field(&change.key), field(value)),
                    None => writeln!(out, "del\t{}", field(&change.key)),
                })?;
                out.flush()?;
                last_obstacle = None;
            }
            Err(error) => match error.cause() {
                Cause::Compacted(_) => return Err(anyhow::Error::from(error).context(HISTORY_IS_GONE)),
                Cause::Cleared | Cause::ClusterChanged(..) | Cause::BadReply(_) => return Err(error.into()),
                cause => {
                    let obstacle = cause.to_string();
                    if last_obstacle.as_ref() != Some(&obstacle) {
                        say!("loggos: still watching, but {obstacle}");
                    }
                    last_obstacle = Some(obstacle);
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
}

/// Text with no tab, line break or other control character, from which the bytes can be had again.
fn field(bytes: &[u8]) -> String {
    escaped(bytes, |c| c.is_control() || c == '\\')
}

/// The bytes as text, with escapes for what is not UTF-8, and for the characters that `needs_escape`.
pub(crate) fn escaped(bytes: &[u8], needs_escape: fn(char) -> bool) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if needs_escape(c) {
                text.extend(c.to_string().as_bytes().escape_ascii().map(char::from))
            } else {
                text.push(c)
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}
