//! What connects a [`Shard`](crate::shard::Shard) to a socket, a disk and a clock.
//!
//! The [`Pump`] does nearly all. The two drivers differ only in who writes the log, and in how they
//! wait for that.

pub(crate) mod certs;
pub(crate) mod clock;
pub(crate) mod files;
mod handle_links;
mod home;
mod inbox;
mod portable;
mod pump;
pub(crate) mod resolver;
mod shared;
mod uring;

pub(crate) use handle_links::HandleLinks;
pub(crate) use home::OwnNode;
pub(crate) use inbox::{Command, Inbox, Mailbox};
use loggos_storage::Directory;
pub(crate) use pump::Pump;
pub(crate) use shared::Shared;

use crate::{Error, Io, StateMachine};

/// Settles `Auto` on one driver, and checks that `Uring` can work.
pub(crate) fn choose(asked: Io) -> Result<Io, Error> {
    if asked == Io::Portable {
        return Ok(asked);
    }
    match uring::probe() {
        Ok(()) => Ok(Io::Uring),
        Err(Error::Uring(cause)) if asked == Io::Auto => {
            tracing::warn!("io_uring is not available, so shards run on plain threads: {cause}");
            Ok(Io::Portable)
        }
        Err(error) => Err(error),
    }
}

/// The driver that is left of the `chosen` one for a data directory. io_uring's writes need direct I/O.
pub(crate) fn suit(chosen: Io, asked: Io, directory: &Directory) -> Result<Io, Error> {
    if chosen != Io::Uring || directory.has_direct_io() {
        return Ok(chosen);
    }
    let cause = format!("the file system of {} has no direct I/O (O_DIRECT)", directory.root().display());
    if asked == Io::Uring {
        return Err(Error::Config(format!("{cause}, which --io uring needs: use --io auto")));
    }
    tracing::warn!("{cause}, so shards run on plain threads. Writes are synced all the same");
    Ok(Io::Portable)
}

/// Runs a shard on this thread until it has stopped.
pub(crate) fn run<M: StateMachine>(io: Io, pump: Pump<M>) -> Result<(), Error> {
    if io == Io::Uring { uring::run(pump) } else { portable::run(pump) }
}
