//! A shard's groups, and which of them need attention in this turn.

use loggos_net::wire::CallBody;
use loggos_paxos::{
    GroupId, Instant, Limits, NotLeader, Outbox, Replica, Seat, Stamp, StateMachine, delivery::Delivery,
    election::Detector, map::Map,
};

use super::{
    Factory, Group, Hosted, Setup,
    recovery::{Parts, Recovered},
    replier::{Caller, Replier},
};

/// For followers that are catching up, the logs in memory may grow to this many times their budget.
const FOR_LAGGARDS: usize = 4;

/// A state that is no longer wanted, until a job has freed it.
pub(super) type State<M> = Option<Box<Delivery<Hosted<M>>>>;

pub(super) struct Groups<M> {
    factory: Factory<M>,
    /// What the disk had, until the groups are made of it.
    unseated: Recovered<M>,
    seated: Vec<Group<M>>,
    to_advance: Worklist,
    to_deliver: Worklist,
    /// The cost of all calls that are taken and not answered.
    waiting_bytes: usize,
    has_worked: bool,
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
    pub(super) fn new(unseated: Recovered<M>, count: usize, factory: Factory<M>) -> Self {
        let (to_advance, to_deliver) = (Worklist::new(count), Worklist::new(count));
        Self {
            factory,
            unseated,
            seated: Vec::new(),
            to_advance,
            to_deliver,
            waiting_bytes: 0,
            has_worked: false,
            led: Vec::new(),
        }
    }

    /// Makes the groups, once the node is in a cluster.
    pub(super) fn seat(&mut self, setup: &Setup, now: Instant) {
        let Some((map, me)) = setup.map().zip(setup.me()) else { return };
        for group in setup.groups().skip(self.seated.len()) {
            let blank = || Parts::blank(group, map, &setup.limits, &self.factory);
            let Parts { memory, delivery, .. } = self.unseated.remove(&group).unwrap_or_else(blank);
            let seat = Seat::new(group, me, memory.roster(), setup.tuning, setup.limits.clone());
            self.seated.push(Group::new(Replica::new(seat, memory, now), delivery));
        }
    }

    /// Tells each replica what the map says of it. Returns the states that a recovery has made void.
    pub(super) fn follow_map(
        &mut self,
        map: &Map,
        now: Instant,
        outbox: &mut Outbox,
    ) -> Vec<(GroupId, State<M>)> {
        let mut void = Vec::new();
        for index in 0..self.seated.len() {
            let group = &mut self.seated[index];
            let id = group.replica.seat().group;
            group.replica.want(map.wanted(id));
            let is_cleared = group.replica.begin_generation(map.origin(id), now, outbox);
            group.begin_generation();
            void.extend(is_cleared.then(|| (id, self.make_blank(index))));
            self.to_advance.insert(index);
        }
        void
    }

    /// Deletes a replica that is surplus, and returns its state.
    pub(super) fn clear(
        &mut self,
        setup: &Setup,
        id: GroupId,
        now: Instant,
        outbox: &mut Outbox,
    ) -> State<M> {
        self.touch(setup, id).expect("it is this shard's").replica.clear(now, outbox);
        self.make_blank(setup.index(id).expect("it is this shard's"))
    }

    fn make_blank(&mut self, index: usize) -> State<M> {
        let group = &mut self.seated[index];
        let (state, seat) = (Box::new(group.lend_delivery()), group.replica.seat());
        let origin = group.replica.memory().origin().clone();
        group.return_delivery(Hosted::blank(&self.factory, seat.group, origin, &seat.limits));
        Some(state)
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

    /// Gives a replica what comes with every heartbeat. An idle group is spared the rest of the turn.
    pub(super) fn visit<T>(&mut self, index: usize, act: impl FnOnce(&mut Replica) -> T) -> Option<T> {
        let group = self.seated.get_mut(index)?;
        let result = act(&mut group.replica);
        if !group.is_at_rest() {
            self.to_advance.insert(index);
        }
        Some(result)
    }

    pub(super) fn tick(&mut self, detector: &Detector, now: Instant, outbox: &mut Outbox) {
        for index in 0..self.seated.len() {
            self.visit(index, |replica| replica.tick(detector, now, outbox));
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
    pub(super) fn advance(&mut self, now: Instant, stamp: Stamp, outbox: &mut Outbox) -> bool {
        let any = !self.to_advance.indices.is_empty();
        self.has_worked |= any;
        for index in self.to_advance.drain() {
            self.seated[index].replica.advance(now, stamp, outbox);
            self.to_deliver.insert(index);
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

    pub(super) fn deliver(&mut self, replier: &mut Replier<'_>) {
        for index in self.to_deliver.drain() {
            tally(&mut self.waiting_bytes, &mut self.seated[index], |group| group.deliver(replier));
        }
    }

    /// The size of all state machines.
    pub(super) fn state_bytes(&self) -> u64 {
        self.seated.iter().filter_map(Group::delivery).map(|delivery| delivery.machine().size()).sum()
    }

    /// Keeps the logs in memory within their budget. The longest give way first.
    pub(super) fn trim(&mut self, limits: &Limits, state_bytes: usize, now: Instant) {
        let budget = limits.log_bytes + state_bytes / 8;
        for (budget, for_laggards) in [(budget, true), (budget * FOR_LAGGARDS, false)] {
            let sizes = self.seated.iter().map(|group| group.replica.memory().log_bytes());
            if sizes.clone().sum::<usize>() > budget {
                let cap = fair_cap(sizes.collect(), budget);
                self.seated.iter_mut().for_each(|group| group.trim(cap, for_laggards, now));
            }
        }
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
