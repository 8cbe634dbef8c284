//! The questions that changes of membership, and recoveries, ask of a status.

use loggos_core::Mode;
use loggos_paxos::{Member, map::Map};

use super::step::Refusal;
use crate::{GroupStatus, Status};

/// The status of a cluster that is founded.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) status: &'a Status,
    pub(super) map: &'a Map,
}

impl<'a> View<'a> {
    pub(super) fn of(status: &'a Status) -> Result<Self, Refusal> {
        if status.mode == Mode::Summer {
            return Err("a summer cluster does not support that: its nodes are fixed at founding, hold no \
                        data, and can be stopped and started at will. A disk is replaced by an empty directory"
                .into());
        }
        Ok(Self { status, map: status.map.as_ref().ok_or("no node that answers belongs to a cluster")? })
    }

    /// Whether enough of its voters run. After a recovery that is all of them, until the first change.
    pub(super) fn has_majority(self, group: &GroupStatus) -> bool {
        let runs = |member: &&Member| self.status.nodes.iter().any(|node| node.member == Some(**member));
        let (running, all) = (group.members.iter().filter(runs).count(), group.members.len());
        running > all / 2 && (running == all || !group.epoch.is_recovery())
    }

    pub(super) fn is_up(self, name: &str) -> bool {
        self.status.node(name).is_some_and(|node| node.member.is_some())
    }

    /// A clause that names the nodes that are down, other than `except`.
    pub(super) fn down_nodes(self, except: &str) -> String {
        let names = self
            .map
            .nodes
            .iter()
            .map(|entry| &*entry.name)
            .filter(|&name| name != except && !self.is_up(name));
        Some(Vec::from_iter(names).join(", "))
            .filter(|names| !names.is_empty())
            .map_or(String::new(), |names| format!(" (down: {names})"))
    }
}
