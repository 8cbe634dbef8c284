//! The store on disk.

mod contenders;
mod engines;
mod large;
mod restore;

use std::path::PathBuf;

use clap::{Args, ValueEnum, value_parser};

use crate::{findings::Findings, rig::Rig};

#[derive(Args)]
pub(crate) struct Options {
    /// The parts to measure [default: all].
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// In `large`: the keys and values on each node, for one cluster after another.
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "4096,410")]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    data_mib: Vec<u32>,
    /// In `large`: the bytes in a value.
    #[arg(long, value_name = "N", default_value_t = 128)]
    value_size: u32,
    /// In `restore`: the keys in the backup. In `engines`: half of the keys in the database.
    #[arg(long, value_name = "N", default_value_t = 5_000_000, value_parser = value_parser!(u32).range(2..))]
    keys: u32,
    /// Be the process that `engines` measures and kills.
    #[arg(long, hide = true, requires = "folder")]
    contender: Option<contenders::Kind>,
    #[arg(long, hide = true)]
    folder: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Memory, the rate of writes beside etcd's, a restart, and a blank node's catching up.
    Large,
    /// The time for a restore beside that for the backup, in each store.
    Restore,
    /// redb beside fjall's lsm-tree, each alone with one group's work.
    Engines,
}

pub(crate) async fn run(rig: &Rig, options: &Options) -> anyhow::Result<()> {
    let group_keys = options.keys / 2;
    if let Some((kind, folder)) = options.contender.zip(options.folder.as_deref()) {
        return engines::work(kind, folder, group_keys, *rig.duration);
    }
    let mut findings = Findings::default();
    let is_picked = |part: &&Part| options.parts.is_empty() || options.parts.contains(part);
    let measuring = async {
        for part in Part::value_variants().iter().filter(is_picked) {
            match part {
                Part::Large => {
                    for &mebibytes in &options.data_mib {
                        large::measure(rig, mebibytes, options.value_size, &mut findings).await?;
                    }
                }
                Part::Restore => restore::measure(rig, options.keys, &mut findings).await?,
                Part::Engines => engines::measure(rig, group_keys, &mut findings).await?,
            }
        }
        Ok(())
    };
    let ended = measuring.await;
    findings.print(&format!("All on {}. Rounds: {}.", loadgen::hardware(), rig.rounds)).and(ended)
}
