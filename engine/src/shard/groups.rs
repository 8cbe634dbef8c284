//! A shard's groups, and which of them need attention in this turn.

use loggos_net::link::LinkActions;
use loggos_paxos::{
    GroupId, Instant, Membership, Memory, Outbox, Record, Replica, Seat, Stamp, StateMachine,
    election::Detector,
};

use super::{Group, Setup};

pub(super) struct Groups<M> {
    /// What the groups will be made of, until the cluster is founded.
    unseated: Vec<(Memory, M)>,
    seated: Vec<Group<M>>,
    to_advance: Worklist,
    to_deliver: Worklist,
}

/// A set of indices that costs nothing for those that are not in it.
struct Worklist {
    indices: Vec<usize>,
    is_listed: Vec<bool>,
}

impl Worklist {
    fn new(size: usize) -> Self {
        Self { indices: Vec::new(), is_listed: vec![false; size] }
    }

    fn insert(&mut self, index: usize) {
        if !std::mem::replace(&mut self.is_listed[index], true) {
            self.indices.push(index);
        }
    }

    fn drain(&mut self) -> impl Iterator<Item = usize> {
        self.indices.drain(..).inspect(|&index| self.is_listed[index] = false)
    }
}

impl<M: StateMachine> Groups<M> {
    pub(super) fn new(setup: &Setup, machine: impl Fn(GroupId) -> M) -> Self {
        let unseated = Vec::from_iter(setup.groups().map(|group| (Memory::default(), machine(group))));
        let (to_advance, to_deliver) = (Worklist::new(unseated.len()), Worklist::new(unseated.len()));
        Self { unseated, seated: Vec::new(), to_advance, to_deliver }
    }

    pub(super) fn replay(&mut self, setup: &Setup, group: GroupId, record: Record) -> Result<(), String> {
        let index = setup.index(group).ok_or_else(|| format!("group {group} is not this shard's"))?;
        self.unseated[index].0.replay(record)
    }

    /// Makes the replicas, now that it is known who votes.
    pub(super) fn seat(&mut self, setup: &Setup, membership: &Membership, now: Instant) {
        for (group, (memory, machine)) in setup.groups().zip(self.unseated.drain(..)) {
            let (membership, limits) = (membership.clone(), setup.limits.clone());
            let seat = Seat { group, me: setup.me(), membership, tuning: setup.tuning, limits };
            self.to_deliver.insert(self.seated.len());
            self.seated.push(Group::new(Replica::new(seat, memory, now), machine));
        }
    }

    pub(super) fn all(&self) -> &[Group<M>] {
        &self.seated
    }

    pub(super) fn replicas_mut(&mut self) -> impl Iterator<Item = &mut Replica> {
        self.seated.iter_mut().map(|group| &mut group.replica)
    }

    /// A group that is about to get input, if this shard runs it.
    pub(super) fn touch(&mut self, setup: &Setup, group: GroupId) -> Option<&mut Group<M>> {
        let index = setup.index(group)?;
        let group = self.seated.get_mut(index)?;
        self.to_advance.insert(index);
        Some(group)
    }

    pub(super) fn tick(&mut self, detector: &Detector, now: Instant, outbox: &mut Outbox) {
        for (index, group) in self.seated.iter_mut().enumerate() {
            group.replica.tick(detector, now, outbox);
            self.to_advance.insert(index);
        }
    }

    /// Advances the groups that have had input, and says whether there were any.
    pub(super) fn advance(&mut self, now: Instant, stamp: Stamp, outbox: &mut Outbox) -> bool {
        let any = !self.to_advance.indices.is_empty();
        for index in self.to_advance.drain() {
            self.seated[index].replica.advance(now, stamp, outbox);
            self.to_deliver.insert(index);
        }
        any
    }

    pub(super) fn deliver(&mut self, now: Instant, setup: &Setup, links: &mut LinkActions) {
        for index in self.to_deliver.drain() {
            self.seated[index].deliver(now, &setup.identity.terms, links);
        }
    }
}
