//! Splitting a shard's groups. A child runs on its parent's shard, until a start deals the groups out anew.
//!
//! The half of a state that moves must be durable on a majority at every moment. Two rules see to that:
//!
//! - On each node, the parent's files keep what the child was made of until the child has a snapshot of its own.
//!   Until then the parent is not saved, committed, replaced by a peer's snapshot, or deleted.
//! - Until the child has had a leader, which shows that a majority has its state, no replica of the parent can skip
//!   the split. None is sent a snapshot from after it, and none is deleted.

use loggos_core::{GroupId, Instant, Split, StateMachine, Version, limits::GROUPS};
use loggos_paxos::Replica;

use super::{Group, Groups};
use crate::background;

impl<M: StateMachine> Groups<M> {
    /// The split that the map asks of a group, and that its state has yet to make.
    pub(crate) fn split_due(&self, group: &Group<M>) -> Option<Split> {
        self.map.as_ref()?.split_due(group.id(), group.summary().splits)
    }

    /// Whether a group that the map lacks would be this shard's, once it is split off.
    pub(crate) fn may_come_to_run(&self, id: GroupId) -> bool {
        id.0 < GROUPS && self.assignment.grown_to(GROUPS).index(id).is_some()
    }

    /// Has its leaders propose the splits that are due. A group that is `saving` waits, since a state that is frozen splits slowly.
    pub(crate) fn propose_splits(&mut self, saving: Option<GroupId>) {
        let is_able = |group: &Group<M>| {
            group.has_state()
                && group.summary().version.cluster > Version::FIRST.cluster
                && saving != Some(group.id())
        };
        let led = self.led.iter().map(|&index| (index, &self.groups[index]));
        let due = Vec::from_iter(
            led.filter_map(|(index, it)| Some((index, self.split_due(it).filter(|_| is_able(it))?))),
        );
        for (index, split) in due {
            let earlier = self.groups[index].summary().splits;
            self.groups[index].replica_mut().propose_split(earlier, split.child());
            self.to_advance.insert(index);
        }
    }

    /// Gives the children that the group at `index` has just had to their replicas, and has that group born itself
    /// if it was waiting to be. It must follow each return of a state from a job.
    pub(super) fn deliver_children(&mut self, index: usize, now: Instant) {
        let is_led = self.groups[index].replica().leading().is_some();
        for child in self.groups[index].take_children() {
            match self.enlist(child.group()) {
                Some(place) => {
                    self.groups[place].inherit(child, is_led);
                    self.deliver_children(place, now);
                }
                None => background::free(child),
            }
        }
        self.groups[index].be_born(self.has_own_disk, self.host.is_durable(), now, &mut self.outbox);
    }

    /// Whether the files of a group, as they are, hold the only copy here of a child's state.
    pub(crate) fn holds_unsaved_child(&self, id: GroupId) -> bool {
        let Some(routing) = self.map.as_ref().filter(|_| id != GroupId::MAP).map(|map| map.routing()) else {
            return false;
        };
        let children = (0..).map_while(|splits| routing.next_split(id, splits)).map(|split| split.child());
        let mut children = children.take_while(|child| child.0 <= routing.groups());
        children.any(|child| self.get(child).is_some_and(Group::is_unsaved))
    }

    /// Those of the groups that are about to be delivered of which that holds.
    pub(super) fn parents_of_unsaved(&self) -> Vec<GroupId> {
        let listed = self.to_deliver.iter().map(|index| self.groups[index].id());
        listed.filter(|&id| self.holds_unsaved_child(id)).collect()
    }

    /// The groups whose states are in no file but their parents'.
    pub(crate) fn unsaved(&self) -> impl Iterator<Item = GroupId> {
        self.groups.iter().filter(|group| group.is_unsaved()).map(Group::id)
    }

    /// Whether a group must take no call until it is split. After a recovery its child may serve already, from a state
    /// that came from a peer, and what the parent splits off is then dropped.
    pub(crate) fn lags_its_child(&self, group: &Group<M>) -> bool {
        self.split_due(group)
            .zip(self.map.as_ref())
            .is_some_and(|(split, map)| !map.begins_with_split(split.child()))
    }

    /// The children that the map asks of this group, and that are not known to have had a leader.
    fn leaderless_children(&self, id: GroupId) -> impl Iterator<Item = GroupId> {
        let splits =
            self.map.iter().flat_map(|map| map.open_splits()).filter(move |split| split.parent() == id);
        let is_leaderless =
            |&child: &GroupId| self.get(child).is_some_and(|child| !child.replica().has_met_leader());
        splits.map(|split| split.child()).filter(is_leaderless)
    }

    /// Whether it has any.
    pub(super) fn has_leaderless_child(&self, id: GroupId) -> bool {
        self.leaderless_children(id).next().is_some()
    }

    /// Its replicas, but for that of a child which has had no leader yet. A node is not unwell for want of that.
    pub(crate) fn established(&self) -> impl Iterator<Item = &Replica> {
        let child = self.map.as_ref().and_then(|map| map.pending_split()).map(|split| split.child());
        self.replicas()
            .filter(move |replica| Some(replica.context().group) != child || replica.has_met_leader())
    }

    /// Whether no peer may be sent a snapshot of a group just now.
    pub(crate) fn withholds_snapshot(&self, id: GroupId) -> bool {
        let is_made = |child| {
            self.get(id).is_some_and(|group| self.split_due(group).is_none_or(|due| due.child() > child))
        };
        self.leaderless_children(id).any(is_made)
    }

    /// Whether a group is about to get its state from its parent here, and so needs no peer's snapshot.
    pub(crate) fn is_about_to_be_born(&self, child: &Group<M>) -> bool {
        let split = self.map.as_ref().and_then(|map| map.routing().origin_of(child.id()));
        let is_on_its_way = |parent: &Group<M>| {
            let is_applying = parent.has_state() && parent.summary().applied < parent.replica().chosen();
            let is_before = self.split_due(parent).is_some_and(|due| due.child() <= child.id());
            is_before && (is_applying || parent.replica().is_fetching())
        };
        child.replica().is_unborn()
            && split.and_then(|split| self.get(split.parent())).is_some_and(is_on_its_way)
    }
}
