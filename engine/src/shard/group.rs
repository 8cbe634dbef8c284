//! One replica with its state machine, and the calls that wait on them.

use std::collections::{BTreeMap, VecDeque};

use loggos_net::{
    Frame,
    link::{LinkActions, LinkId},
    wire::{Answer, CallBody, Reply},
};
use loggos_paxos::{
    Ballot, Bundle, ClientId, Declined, Instant, Limits, ReadTicket, Replica, Request, Slot, StateMachine,
    delivery::{Delivered, Delivery},
    founding::Terms,
};

/// One of a shard's groups.
pub struct Group<M> {
    pub(super) replica: Replica,
    delivery: Delivery<M>,
    /// The ballot under which the waiting calls were admitted.
    admitted_under: Option<Ballot>,
    writes: BTreeMap<(ClientId, u64), Caller>,
    reads: VecDeque<(ReadTicket, Bundle, Caller)>,
    read_bytes: usize,
}

/// Where the answer to a call goes.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub(super) link: LinkId,
    pub(super) id: u64,
}

impl Caller {
    pub(super) fn answer(self, chosen: Slot, answer: Answer, links: &mut LinkActions) {
        links.send(self.link, &Frame::Reply(Reply { id: self.id, chosen, answer }));
    }
}

impl<M: StateMachine> Group<M> {
    pub(super) fn new(replica: Replica, machine: M) -> Self {
        let delivery = Delivery::new(replica.seat().group, machine, &replica.seat().limits);
        Self {
            replica,
            delivery,
            admitted_under: None,
            writes: BTreeMap::new(),
            reads: VecDeque::new(),
            read_bytes: 0,
        }
    }

    /// Its replica.
    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    /// Its state machine, and how far that has come.
    pub fn delivery(&self) -> &Delivery<M> {
        &self.delivery
    }

    /// Takes a valid call, which [`deliver`](Self::deliver) will answer.
    pub(super) fn admit(
        &mut self,
        caller: Caller,
        body: CallBody,
        now: Instant,
        terms: &Terms,
        links: &mut LinkActions,
    ) -> Result<(), Declined> {
        if self.admitted_under != self.replica.leading() {
            self.deliver(now, terms, links);
        }
        match body {
            CallBody::Write(request) => {
                // A retry of a request that is still under way only changes where its answer goes.
                let key = key(&request);
                if !self.writes.contains_key(&key) {
                    self.replica.submit(request)?;
                }
                self.writes.insert(key, caller);
            }
            CallBody::Read(queries) => {
                let ticket = self.replica.begin_read(now)?;
                if self.read_bytes >= self.replica.seat().limits.queue_bytes {
                    return Err(Declined::Busy);
                }
                self.read_bytes += cost(&queries);
                self.reads.push_back((ticket, queries, caller));
            }
        }
        Ok(())
    }

    /// Applies the chosen slots, and answers each call that need wait no longer.
    pub(super) fn deliver(&mut self, now: Instant, terms: &Terms, links: &mut LinkActions) {
        let chosen = self.replica.chosen();
        while let Some(batch) = self.replica.batch(self.delivery.applied().next()) {
            self.delivery.apply(batch, |request, delivered| {
                let Some(caller) = self.writes.remove(&key(request)) else { return };
                match delivered {
                    Delivered::Applied(replies) | Delivered::Repeated(replies) => {
                        caller.answer(chosen, done(replies), links)
                    }
                    Delivered::Forgotten => caller.answer(chosen, Answer::Forgotten, links),
                    Delivered::Abandoned => {}
                }
            });
        }
        while let Some((_, queries, caller)) =
            self.reads.pop_front_if(|(ticket, ..)| self.replica.may_read(*ticket, chosen))
        {
            self.read_bytes -= cost(&queries);
            caller.answer(chosen, done(self.delivery.query(&queries)), links);
        }
        if self.admitted_under != self.replica.leading() {
            self.turn_away(self.hint(now, terms), links);
            self.admitted_under = self.replica.leading();
        }
    }

    /// The name of the node that a client should try.
    pub(super) fn hint(&self, now: Instant, terms: &Terms) -> Option<String> {
        self.replica.leader_hint(now).map(|node| terms.name(node).to_owned())
    }

    /// Answers all that was admitted under a ballot that has ended.
    fn turn_away(&mut self, hint: Option<String>, links: &mut LinkActions) {
        let chosen = self.replica.chosen();
        let unproposed = self.replica.take_unproposed();
        let unproposed = unproposed.iter().filter_map(|request| self.writes.remove(&key(request)));
        for caller in unproposed.chain(self.reads.drain(..).map(|(.., caller)| caller)) {
            caller.answer(chosen, Answer::NotLeader(hint.clone()), links);
        }
        self.read_bytes = 0;
        for caller in std::mem::take(&mut self.writes).into_values() {
            caller.answer(chosen, Answer::Interrupted(hint.clone()), links);
        }
    }
}

fn key(request: &Request) -> (ClientId, u64) {
    (request.client, request.sequence)
}

fn cost(queries: &Bundle) -> usize {
    Limits::ITEM_BYTES + queries.as_bytes().len()
}

fn done(replies: Bundle) -> Answer {
    let fits = replies.as_bytes().len() + Limits::ITEM_BYTES <= Limits::FRAME_BYTES;
    if fits { Answer::Done(replies) } else { Answer::ReplyTooLarge }
}
