//! Which of the built-in stores a node runs.

use bytesize::ByteSize;
use clap::ValueEnum;
use loggos::{Builder, Error, Node};
use loggos_kv::Store;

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
        match self {
            Self::Memory if cache.is_some() => Err(Error::Config("--cache needs --store disk".into())),
            Self::Memory => Ok(()),
            Self::Disk => disk::cache(cache).map(drop),
        }
    }

    pub(crate) fn start(self, node: Builder, cache: Option<ByteSize>) -> Result<Node, Error> {
        self.check(cache)?;
        match self {
            Self::Memory => node.start(|_| Store::default()),
            Self::Disk => disk::start(node, disk::cache(cache)?),
        }
    }
}

#[cfg(feature = "disk")]
mod disk {
    use loggos_kv::Disk;

    use super::{Builder, ByteSize, Error, Node};

    pub(super) fn cache(given: Option<ByteSize>) -> Result<ByteSize, Error> {
        let (cache, least) = (given.unwrap_or(ByteSize(Disk::DEFAULT_CACHE)), ByteSize(Disk::LEAST_CACHE));
        if cache < least {
            return Err(Error::Config(format!("--cache must be at least {least}, not {cache}")));
        }
        Ok(cache)
    }

    pub(super) fn start(node: Builder, cache: ByteSize) -> Result<Node, Error> {
        let disk = Disk::new(cache.as_u64());
        let node = node.start_durable(move |_, folder| disk.open(folder))?;
        tracing::info!("its store is on disk, with a cache of {cache}");
        Ok(node)
    }
}

#[cfg(not(feature = "disk"))]
mod disk {
    use std::convert::Infallible;

    use super::{Builder, ByteSize, Error, Node};

    pub(super) fn cache(_: Option<ByteSize>) -> Result<Infallible, Error> {
        Err(Error::Config("--store disk needs a program that is built with `--features disk`".into()))
    }

    pub(super) fn start(_: Builder, cache: Infallible) -> Result<Node, Error> {
        match cache {}
    }
}
