//! Watches that a node's files stay where a restart would look for them.
//!
//! A file that is deleted or unmounted goes on taking writes for as long as it is open, and no call fails.

use std::{thread, time::Duration};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use loggos_storage::Directory;

use super::{Command, Shared};
use crate::Error;

const PERIOD: Duration = Duration::from_millis(500);

/// Starts the thread that watches, if the node has files. It ends when the sender of `ended` is dropped.
pub(crate) fn watch(shared: &Shared, ended: Receiver<()>) -> Result<(), Error> {
    let Some(inventory) = shared.directory.as_ref().map(Directory::take_inventory).transpose()? else {
        return Ok(());
    };
    let shards = shared.shards.clone();
    let run = move || {
        let mut had_failed = false;
        while ended.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
            let failure = inventory.check().err();
            let is_repeat = std::mem::replace(&mut had_failed, failure.is_some());
            if let Some(displaced) = failure.filter(|displaced| is_repeat || !displaced.may_pass()) {
                // None may hand its groups over first, since it would go on acknowledging meanwhile.
                return shards.iter().for_each(|shard| shard.send(Command::Fail(displaced.clone().into())));
            }
        }
    };
    thread::Builder::new().name("files".into()).spawn(run).map(drop).map_err(Error::system("start a thread"))
}
