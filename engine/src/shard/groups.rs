//! A shard's groups, and which of them need attention in this turn.

use std::{collections::VecDeque, sync::Arc};

use loggos_core::{GroupId, Instant, Mode, Slot, Stamp, StateMachine, Version};
use loggos_net::wire::CallBody;
use loggos_paxos::{
    DurableState, NotLeader, Outbox, Replica, ReplicaContext, election::LeaseRequest, map::Map,
};

use super::{
    Group, Host, Setup,
    feed::Feed,
    jobs::Task,
    meter::Meter,
    recovery::{Parts, Recovered},
    replier::{Caller, Replier},
};
use crate::shard::ShardLimits;

/// For followers that are catching up, the logs in memory may grow to this many times their budget.
const FOR_LAGGARDS: usize = 4;

pub(super) struct Groups<M> {
    pub(super) host: Arc<Host<M>>,
    /// What the disk had, until the groups are made of it.
    unseated: Recovered<M>,
    seated: Vec<Group<M>>,
    to_advance: Worklist,
    to_deliver: Worklist,
    /// The cost of all calls that are taken and not answered.
    waiting_bytes: usize,
    has_worked: bool,
    /// For each group: whether it has been advanced since a tick last found it at rest.
    is_restless: Vec<bool>,
    /// The wall clock, as of this turn or the last.
    pub(super) stamp: Stamp,
    /// The highest version that any of them has reached, or that the cluster was founded with. Leaders raise
    /// the others to it.
    pub(super) reached: Version,
    /// Whether slow state machines hold more of the log in memory than it may have.
    pub(super) is_lagging: bool,
    /// The groups that it led when last it looked.
    led: Vec<usize>,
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
    pub(super) fn new(unseated: Recovered<M>, count: usize, host: Arc<Host<M>>) -> Self {
        let (to_advance, to_deliver) = (Worklist::new(count), Worklist::new(count));
        Self {
            host,
            stamp: Stamp::default(),
            reached: Version::FIRST,
            is_lagging: false,
            unseated,
            seated: Vec::new(),
            to_advance,
            to_deliver,
            waiting_bytes: 0,
            has_worked: false,
            is_restless: vec![false; count],
            led: Vec::new(),
        }
    }

    /// Makes the groups, once the node is in a cluster.
    pub(super) fn context(&mut self, setup: &Setup, now: Instant) {
        let Some((map, me)) = setup.map().zip(setup.me()) else { return };
        for group in setup.groups().skip(self.seated.len()) {
            let (durable, state, feed) = match self.unseated.remove(&group) {
                Some(Parts { durable, state, feed, .. }) => (durable, Some(state), feed),
                None => (DurableState::new(map.origin(group)), None, Feed::after(Slot(0))),
            };
            let context =
                ReplicaContext::new(group, me, durable.config(), setup.tuning, setup.limits.protocol.clone());
            self.seated.push(Group::new(
                Replica::new(context, durable, now),
                state,
                feed,
                setup.identity.terms.mode == Mode::Winter,
                setup.limits.clone(),
            ));
        }
        self.reached = self.reached.join(map.first_version);
    }

    /// Tells each replica what the map says of it. Returns those that a recovery has deleted.
    pub(super) fn follow_map(&mut self, map: &Map, now: Instant, outbox: &mut Outbox) -> Vec<GroupId> {
        let mut cleared = Vec::new();
        for (index, group) in self.seated.iter_mut().enumerate() {
            let id = group.replica.context().group;
            group.replica.want(map.wanted(id));
            cleared.extend(group.replica.begin_generation(map.origin(id), now, outbox).then_some(id));
            group.state_mut().into_iter().for_each(|state| state.delivery.begin_generation(&map.origin(id)));
            self.to_advance.insert(index);
        }
        cleared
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

    /// Gives a replica a lease request, and says whether it is granted. Heartbeats and ticks reach every group,
    /// so they touch as little of an idle one as they can.
    pub(super) fn handle_lease_request(
        &mut self,
        index: usize,
        request: LeaseRequest,
        now: Instant,
        outbox: &mut Outbox,
    ) -> bool {
        let Some(Group { replica, .. }) = self.seated.get_mut(index) else { return false };
        if replica.leading().is_some() {
            self.to_advance.insert(index);
        }
        replica.handle_lease_request(request, now, outbox)
    }

    pub(super) fn handle_granted(&mut self, index: usize, request: LeaseRequest, sent: Instant) {
        self.seated[index].replica.handle_granted(request, sent);
    }

    /// Gives every replica input.
    pub(super) fn touch_all(&mut self, mut act: impl FnMut(&mut Replica)) {
        for (index, group) in self.seated.iter_mut().enumerate() {
            act(&mut group.replica);
            self.to_advance.insert(index);
        }
    }

    pub(super) fn tick(&mut self, now: Instant, mut tick: impl FnMut(&mut Replica)) {
        for (index, group) in self.seated.iter_mut().enumerate() {
            let may_have_work = self.is_restless[index] || !group.replica.is_quiet(now);
            tick(&mut group.replica);
            self.is_restless[index] = may_have_work && !group.is_at_rest(self.stamp);
            if self.is_restless[index] {
                self.to_advance.insert(index);
            }
        }
    }

    pub(super) fn note_leaders(&mut self) {
        self.led =
            (0..self.seated.len()).filter(|&index| self.seated[index].replica.leading().is_some()).collect();
    }

    /// The replicas that led at [`note_leaders`](Self::note_leaders) and still do, in order.
    pub(super) fn leaders(&self) -> impl Iterator<Item = &Replica> {
        self.led
            .iter()
            .map(|&index| &self.seated[index].replica)
            .filter(|replica| replica.leading().is_some())
    }

    /// Whether any group has had work since this was last asked.
    pub(super) fn take_activity(&mut self) -> bool {
        std::mem::take(&mut self.has_worked)
    }

    /// Advances the groups that have had input, and says whether there were any.
    pub(super) fn advance(&mut self, now: Instant, outbox: &mut Outbox, meter: &mut Meter) -> bool {
        let any = !self.to_advance.indices.is_empty();
        self.has_worked |= any;
        for index in self.to_advance.drain() {
            self.seated[index].advance(now, self.stamp, self.reached, outbox, meter);
            self.to_deliver.insert(index);
            self.is_restless[index] = true;
        }
        any
    }

    pub(super) fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// Gives a call to one of this shard's groups.
    pub(super) fn admit(
        &mut self,
        index: usize,
        caller: Caller,
        body: CallBody,
        replier: &mut Replier<'_>,
    ) -> Result<(), NotLeader> {
        self.to_advance.insert(index);
        tally(&mut self.waiting_bytes, &mut self.seated[index], |group| group.admit(caller, body, replier))
    }

    pub(super) fn deliver(&mut self, replier: &mut Replier<'_>, jobs: &mut VecDeque<Task<M>>) {
        for index in self.to_deliver.drain() {
            jobs.extend(tally(&mut self.waiting_bytes, &mut self.seated[index], |group| {
                group.deliver(&self.host, self.stamp, replier)
            }));
            jobs.extend(self.seated[index].auditor.poll().map(Task::Hash));
        }
    }

    /// The size of all state machines.
    pub(super) fn state_bytes(&self) -> u64 {
        self.seated.iter().map(|group| group.figures().size).sum()
    }

    /// Keeps the logs in memory within their budget. The longest give way first.
    pub(super) fn trim(&mut self, limits: &ShardLimits, state_bytes: usize, now: Instant) {
        let budget = limits.log_bytes + state_bytes / 8;
        for (budget, for_laggards) in [(budget, true), (budget * FOR_LAGGARDS, false)] {
            let sizes = self.seated.iter().map(Group::history_bytes);
            if sizes.clone().sum::<usize>() > budget {
                let cap = fair_cap(sizes.collect(), budget);
                self.seated.iter_mut().for_each(|group| group.trim(cap, for_laggards, now));
            }
        }
        self.is_lagging = self.seated.iter().map(Group::history_bytes).sum::<usize>() > budget * FOR_LAGGARDS;
    }
}

/// Runs `act`, and keeps `total` in step with the group's waiting calls.
fn tally<M: StateMachine, T>(
    total: &mut usize,
    group: &mut Group<M>,
    act: impl FnOnce(&mut Group<M>) -> T,
) -> T {
    *total -= group.waiting_bytes();
    let result = act(group);
    *total += group.waiting_bytes();
    result
}

/// The highest cap under which `sizes` add up to no more than `budget`.
fn fair_cap(mut sizes: Vec<usize>, mut budget: usize) -> usize {
    sizes.sort_unstable();
    for (index, &size) in sizes.iter().enumerate() {
        let share = budget / (sizes.len() - index);
        if size > share {
            return share;
        }
        budget -= size;
    }
    usize::MAX
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_busy_group_gets_what_the_quiet_ones_leave() {
        assert_eq!(super::fair_cap(vec![500, 0, 10, 70], 100), 45);
    }
}
