//! Where each node serves clients. Each node has that recorded in the store.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use tokio::time::sleep;

use super::group::{Consistency::Serializable, Group};
use crate::{proto::Member, store::wire::Command};

/// How often a node checks that its record is there.
pub(super) const PERIOD: Duration = Duration::from_millis(250);

pub(super) struct Members {
    own: Member,
    is_wanted: AtomicBool,
}

impl Members {
    pub(super) fn new(name: &str, client_urls: &[String]) -> Self {
        Self {
            own: Member { name: name.into(), client_urls: client_urls.into(), ..Member::default() },
            is_wanted: false.into(),
        }
    }

    /// Has all nodes announce themselves, even if nothing has been written.
    pub(super) fn want(&self) {
        self.is_wanted.store(true, Relaxed);
    }

    /// Runs for ever. A backup can be restored only into a cluster that has had no command, so it waits for a sign of use.
    pub(super) async fn keep_announced(&self, group: &Group) {
        loop {
            if let Ok(summary) = group.summary(Serializable).await
                && (self.is_wanted.load(Relaxed) || !summary.members.is_empty())
                && !summary.members.contains(&self.own)
            {
                let _ = group.propose::<()>(Command::Announce(self.own.clone())).await;
            }
            sleep(PERIOD).await;
        }
    }
}
