//! The storage back ends, one for each mode: [`forced_log`], [`winter`] and [`summer`].
//!
//! A shard's mode is looked at here, once. From then on the shard has a [`Backend`], and does not know which.

mod forced_log;
mod interface;
mod peer_voters;
mod summer;
mod winter;

use std::sync::Arc;

pub(crate) use forced_log::reshard;
use forced_log::{ForcedLog, Log};
pub(crate) use interface::Backend;
use loggos_core::{Mode, StateMachine};
use loggos_storage::{Disk, Error};
pub use summer::DiskTask;
use summer::Summer;
use winter::Winter;

use super::{groups::RecoveredGroups, machine::Host, setup::Setup};

/// A back end, and the groups that it has found.
type Opened<M> = (Box<dyn Backend<M>>, RecoveredGroups<M>);

/// A back end whose files have been read, and not yet changed.
pub(crate) enum Unopened<M> {
    ForcedLog(Box<Log<M>>),
    Winter,
    Summer,
}

impl<M: StateMachine> Unopened<M> {
    /// Reads what the mode keeps on the node's own `disk`. Only forced-log mode has one.
    pub(crate) fn read(setup: &Setup, disk: Option<&mut dyn Disk>, host: &Host<M>) -> Result<Self, Error> {
        let Setup { identity, shard, limits, .. } = setup;
        match (identity.settings.mode, disk) {
            (Mode::ForcedLog, Some(disk)) => {
                Log::replay(disk, identity, *shard, limits, host).map(|log| Self::ForcedLog(Box::new(log)))
            }
            (Mode::Winter, None) => Ok(Self::Winter),
            (Mode::Summer, None) => Ok(Self::Summer),
            (mode, _) => unreachable!("a shard in {mode} mode was started with the wrong disk"),
        }
    }

    /// How many forced writes its log has ever had.
    pub(crate) fn writes(&self) -> u64 {
        if let Self::ForcedLog(log) = self { log.writes() } else { 0 }
    }

    /// Opens it for writing.
    pub(crate) fn open(
        self,
        setup: &Setup,
        disk: Option<&mut dyn Disk>,
        host: &Arc<Host<M>>,
    ) -> Result<Opened<M>, Error> {
        Ok(match self {
            Self::ForcedLog(log) => {
                let log = log.open(disk.expect("the log was read from a disk"), host)?;
                let (backend, groups) = ForcedLog::new(log, setup.limits.clone());
                (Box::new(backend), groups)
            }
            Self::Winter => (Box::new(Winter), RecoveredGroups::new()),
            Self::Summer => (Box::new(Summer::new(setup)), RecoveredGroups::new()),
        })
    }
}
