//! Which of the built-in stores a node runs.

use bytesize::ByteSize;
use clap::ValueEnum;
use loggos::{Builder, Error, Node};
use loggos_kv::{Disk, Store};

/// Where a node keeps its keys and values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum StoreKind {
    /// All in memory, which is the fastest.
    #[default]
    Memory,
    /// In files, with a cache in memory. Only for forced-log mode.
    Disk,
}

impl StoreKind {
    pub(crate) fn check(self, cache: Option<ByteSize>) -> Result<(), Error> {
        let least = ByteSize(Disk::LEAST_CACHE);
        match cache {
            Some(_) if self == Self::Memory => Err(Error::Config("--cache needs --store disk".into())),
            Some(cache) if cache < least => {
                Err(Error::Config(format!("--cache must be at least {least}, not {cache}")))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn start(self, node: Builder, cache: Option<ByteSize>) -> Result<Node, Error> {
        self.check(cache)?;
        match self {
            Self::Memory => node.start(|_| Store::default()),
            Self::Disk => {
                let cache = cache.unwrap_or(ByteSize(Disk::DEFAULT_CACHE));
                let disk = Disk::new(cache.as_u64());
                let node = node.start_durable(move |_, folder| disk.open(folder))?;
                tracing::info!("its store is on disk, with a cache of {cache}");
                Ok(node)
            }
        }
    }
}
