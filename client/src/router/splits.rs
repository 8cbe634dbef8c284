//! Following the groups as they are split.
//!
//! What has certainly not run is routed anew. A write that is in doubt stays with the group that it was first sent
//! to, until that says whether it ran before the split.

use loggos_core::{Instant, Routing};

use super::{Group, Kind, Router};
use crate::destination::Destination;

impl<T> Router<T> {
    /// Takes the routing that a node has said. The first sets up the groups.
    pub(super) fn handle_routing(&mut self, routing: Routing, now: Instant) {
        if self.routing.is_none() {
            self.routing = Some(Routing::new(routing.first_groups()));
            // Leaders are spread in this order when all is well.
            let leaders = (0..routing.first_groups() as usize).map(|group| group % self.nodes.len());
            self.groups = leaders.map(Group::new).collect();
        }
        self.grow(routing.groups(), now);
        for (operation, bytes) in std::mem::take(&mut self.unrouted) {
            self.enqueue(operation, &bytes, now);
        }
    }

    /// Takes note that there are at least so many groups.
    pub(super) fn grow(&mut self, groups: u32, now: Instant) {
        let Some(routing) = self.routing.map(|routing| routing.grown_to(groups)) else { return };
        let children = routing.owners().skip(self.groups.len());
        let parents = Vec::from_iter(children.filter_map(|child| Some(routing.origin_of(child)?.parent())));
        self.routing = Some(routing);
        for &parent in &parents {
            let group = &mut self.groups[parent.0 as usize];
            group.splits = routing.splits_of(parent);
            // The parent's leader is the first to bid for the child.
            let child = Group::new(group.leader);
            self.groups.push(child);
        }
        parents.into_iter().for_each(|parent| self.reroute(parent.0 as usize, now));
    }

    /// The group for a call, unless that is about all of one that has been split since.
    pub(super) fn resolve(&mut self, to: Destination, now: Instant) -> Option<usize> {
        // The caller may have heard of a split from another shard's router.
        if usize::from(to.groups) > self.groups.len() {
            self.grow(to.groups.into(), now);
        }
        let routing = self.routing?;
        let group = routing.group_of(to.route);
        let is_as_known = || {
            let known = Routing::new(routing.first_groups()).grown_to(to.groups.into());
            known.partition(group) == routing.partition(group)
        };
        (!to.is_whole || is_as_known()).then_some(group.0 as usize)
    }

    /// Routes anew all that waits for a group, if a request from before its last split has come back into its
    /// queues. That was sealed after so many `splits`.
    pub(super) fn reroute_if_stale(&mut self, index: usize, splits: u8, now: Instant) {
        if splits < self.groups[index].splits {
            self.reroute(index, now);
        }
    }

    fn reroute(&mut self, index: usize, now: Instant) {
        for kind in Kind::ALL {
            for batch in self.groups[index].queues[kind as usize].take_waiting() {
                for (operation, bytes) in batch.operations.into_iter().zip(batch.bundle.iter()) {
                    self.enqueue(operation.expect("a batch that waits has no holes"), bytes, now);
                }
            }
        }
    }
}
