//! One replica with its state machine, and the calls that wait on them.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use loggos_net::wire::{Answer, CallBody};
use loggos_paxos::{
    Ballot, Bundle, ClientId, Instant, NodeId, NotLeader, ReadTicket, Replica, Request, Roster, Slot,
    StateMachine,
    delivery::{Delivered, Delivery},
    map::Map,
};
use loggos_storage::snapshot::Coverage;

use super::{
    Hosted,
    jobs::Image,
    replier::{Caller, Replier},
};

/// One of a shard's groups.
pub struct Group<M> {
    pub(super) replica: Replica,
    /// `None` while a job loads a snapshot into it.
    delivery: Option<Delivery<Hosted<M>>>,
    /// The ballot under which the waiting calls were admitted.
    admitted_under: Option<Ballot>,
    writes: BTreeMap<(ClientId, u64), (Caller, usize)>,
    reads: VecDeque<(ReadTicket, Bundle, Caller)>,
    waiting_bytes: usize,
    /// The nodes that are catching up: the first slot that each still needs, and when it said so.
    laggards: BTreeMap<NodeId, (Slot, Instant)>,
}

impl<M: StateMachine> Group<M> {
    pub(super) fn new(replica: Replica, delivery: Delivery<Hosted<M>>) -> Self {
        let (writes, reads, laggards) = Default::default();
        Self {
            replica,
            delivery: Some(delivery),
            admitted_under: None,
            writes,
            reads,
            waiting_bytes: 0,
            laggards,
        }
    }

    /// Its replica.
    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    /// Its state machine and how far that has come, unless a snapshot is being loaded into it.
    pub fn delivery(&self) -> Option<&Delivery<Hosted<M>>> {
        self.delivery.as_ref()
    }

    /// The last slot applied: none while a snapshot is being loaded.
    pub(super) fn applied(&self) -> Slot {
        self.delivery().map_or(Slot(0), Delivery::applied)
    }

    /// Whether it has nothing to propose, apply or answer.
    pub(super) fn is_at_rest(&self) -> bool {
        let is_settled = self.waiting_bytes == 0 && self.admitted_under == self.replica.leading();
        is_settled && self.applied() == self.replica.chosen() && self.replica.is_at_rest()
    }

    /// The cost of the calls that it has taken and not answered.
    pub(super) fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// Whether `request` is under way or has run, so that taking it again adds nothing to the state.
    pub(super) fn knows(&self, request: &Request) -> bool {
        self.writes.contains_key(&key(request))
            || self.delivery().is_some_and(|delivery| delivery.remembers(request))
    }

    /// Takes a valid call, which [`deliver`](Self::deliver) will answer.
    pub(super) fn admit(
        &mut self,
        caller: Caller,
        body: CallBody,
        replier: &mut Replier<'_>,
    ) -> Result<(), NotLeader> {
        if self.admitted_under != self.replica.leading() {
            self.deliver(replier);
        }
        match body {
            CallBody::Write(request) => {
                let (key, cost) = (key(&request), request.cost());
                // A retry of a request that is still under way only changes where its answer goes.
                if let Some((waiting, _)) = self.writes.get_mut(&key) {
                    *waiting = caller;
                    return Ok(());
                }
                self.replica.submit(request)?;
                self.writes.insert(key, (caller, cost));
                self.waiting_bytes += cost;
            }
            CallBody::Read(queries) => {
                let ticket = self.replica.begin_read(replier.now)?;
                self.waiting_bytes += queries.cost();
                self.reads.push_back((ticket, queries, caller));
            }
        }
        Ok(())
    }

    /// Applies the chosen slots, and answers each call that need wait no longer.
    pub(super) fn deliver(&mut self, replier: &mut Replier<'_>) {
        self.apply_and_read(replier);
        if self.admitted_under != self.replica.leading() {
            self.turn_away(replier);
            self.admitted_under = self.replica.leading();
        }
    }

    fn apply_and_read(&mut self, replier: &mut Replier<'_>) {
        let (Some(delivery), chosen) = (&mut self.delivery, self.replica.chosen()) else { return };
        while let Some(batch) = self.replica.batch(delivery.applied().next()) {
            delivery.apply(batch, |request, delivered| {
                let Some((caller, cost)) = self.writes.remove(&key(request)) else { return };
                self.waiting_bytes -= cost;
                match delivered {
                    Delivered::Applied(replies) | Delivered::Repeated(replies) => {
                        replier.reply_to_write(caller, chosen, replies)
                    }
                    Delivered::Forgotten => replier.answer(caller, chosen, Answer::Forgotten),
                    Delivered::Abandoned => {}
                }
            });
        }
        let is_due =
            |(ticket, ..): &mut (ReadTicket, _, _)| self.replica.may_read(*ticket, delivery.applied());
        while let Some((_, queries, caller)) = self.reads.pop_front_if(is_due) {
            self.waiting_bytes -= queries.cost();
            if replier.has_room(caller) {
                replier.reply(caller, chosen, delivery.query(&queries));
            } else {
                replier.answer(caller, chosen, Answer::Busy);
            }
        }
    }

    /// The name of the node that a client should try.
    pub(super) fn hint(&self, now: Instant, map: Option<&Arc<Map>>) -> Option<String> {
        Some(map?.name(self.replica.leader_hint(now)?).to_owned())
    }

    /// Answers all that was admitted under a ballot that has ended.
    fn turn_away(&mut self, replier: &mut Replier<'_>) {
        let (chosen, hint) = (self.replica.chosen(), self.hint(replier.now, replier.map));
        let unproposed = self.replica.take_unproposed();
        let unproposed = unproposed.iter().filter_map(|request| Some(self.writes.remove(&key(request))?.0));
        for caller in unproposed.chain(self.reads.drain(..).map(|(.., caller)| caller)) {
            replier.answer(caller, chosen, Answer::NotLeader(hint.clone()));
        }
        for (caller, _) in std::mem::take(&mut self.writes).into_values() {
            replier.answer(caller, chosen, Answer::Interrupted(hint.clone()));
        }
        self.waiting_bytes = 0;
    }

    /// The state as it is, its slot, and who votes after that.
    pub(super) fn freeze(&mut self) -> Option<(Image, Slot, Roster)> {
        let (delivery, seat) = (self.delivery.as_mut()?, self.replica.seat());
        Some((
            Image::freeze(delivery, seat.group, seat.limits.chunk_bytes),
            delivery.applied(),
            delivery.roster().clone(),
        ))
    }

    /// The same with all else that a snapshot file needs, if all chosen slots are applied.
    pub(super) fn freeze_for_saving(&mut self) -> Option<(Image, Coverage)> {
        let (image, slot, _) = (self.applied() == self.replica.chosen()).then(|| self.freeze())??;
        Some((image, Coverage::of(self.replica.memory(), slot)))
    }

    /// Follows its replica into a new generation.
    pub(super) fn begin_generation(&mut self) {
        let origin = self.replica.memory().origin();
        self.delivery.iter_mut().for_each(|delivery| delivery.begin_generation(origin));
    }

    pub(super) fn lend_delivery(&mut self) -> Delivery<Hosted<M>> {
        self.delivery.take().expect("one snapshot is loaded at a time")
    }

    pub(super) fn return_delivery(&mut self, delivery: Delivery<Hosted<M>>) {
        self.delivery = Some(delivery);
    }

    /// Takes note that `node` will soon ask for the slots from `from` on.
    pub(super) fn keep_log_for(&mut self, node: NodeId, from: Slot, now: Instant) {
        if from > self.replica.memory().compacted() {
            self.laggards.insert(node, (from, now));
        }
    }

    pub(super) fn handle_caught_up(&mut self, node: NodeId) {
        self.laggards.remove(&node);
    }

    /// Drops applied slots until `bytes` are left. With `for_laggards`, spares those that they need.
    pub(super) fn trim(&mut self, bytes: usize, for_laggards: bool, now: Instant) {
        let patience = self.replica.seat().limits.transfer_silence;
        self.laggards.retain(|_, (_, asked)| now.since(*asked) < patience);
        let needed = self.laggards.values().filter(|_| for_laggards).map(|(from, _)| Slot(from.0 - 1));
        self.replica.trim(bytes, needed.fold(self.applied(), Slot::min));
    }
}

fn key(request: &Request) -> (ClientId, u64) {
    (request.client, request.sequence)
}
