//! `loggos put`, `get` and `del`.

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Read, Write},
    os::unix::ffi::{OsStrExt, OsStringExt},
    process::ExitCode,
};

use anyhow::{Context, ensure};
use clap::Subcommand;
use loggos_kv::{Kv, VALUE_BYTES};

use crate::{exit::NO_SUCH_KEY, logs::say, target::Target};

#[derive(Subcommand)]
pub(crate) enum KeyCommand {
    /// Set a key.
    Put {
        key: OsString,
        #[arg(required_unless_present = "stdin", allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Take the value from standard input.
        #[arg(long, conflicts_with = "value")]
        stdin: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Print a key's value: its exact bytes, or on a terminal with control characters escaped.
    Get {
        key: OsString,
        #[command(flatten)]
        target: Target,
    },
    /// Remove a key.
    Del {
        key: OsString,
        #[command(flatten)]
        target: Target,
    },
}

impl KeyCommand {
    pub(crate) async fn run(self) -> anyhow::Result<ExitCode> {
        let was_found = match self {
            Self::Put { key, value, target, .. } => {
                let value = value.map_or_else(read_value, |value| Ok(value.into_vec()))?;
                Kv::new(target.connect()?).put(key.as_bytes(), value).await?;
                true
            }
            Self::Get { key, target } => {
                let value = Kv::new(target.connect()?).get(key.as_bytes()).await?;
                value.map(|value| print_value(&value)).transpose()?.is_some()
            }
            Self::Del { key, target } => Kv::new(target.connect()?).delete(key.as_bytes()).await?,
        };
        if was_found {
            return Ok(ExitCode::SUCCESS);
        }
        say!("loggos: no such key");
        Ok(NO_SUCH_KEY.into())
    }
}

fn read_value() -> anyhow::Result<Vec<u8>> {
    let mut value = Vec::new();
    io::stdin().take(VALUE_BYTES as u64 + 1).read_to_end(&mut value).context("cannot read standard input")?;
    ensure!(value.len() <= VALUE_BYTES, "did not happen: the value is over the limit of {VALUE_BYTES} bytes");
    Ok(value)
}

fn print_value(value: &[u8]) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if out.is_terminal() {
        writeln!(out, "{}", harmless(value))
    } else {
        out.write_all(value).and_then(|()| out.flush())
    }
}

/// Text that a terminal will show rather than obey.
fn harmless(bytes: &[u8]) -> String {
    crate::listing::escaped(bytes, |c| c.is_control() && c != '\n' && c != '\t')
}

#[cfg(test)]
mod tests {
    #[test]
    fn escape_sequences_and_stray_bytes_are_shown_not_sent() {
        assert_eq!(super::harmless(b"\xce\xbb\n\x1b[2J\xff"), "λ\n\\x1b[2J\\xff");
    }
}
