//! The calls that a group has taken, and not yet answered.

use std::{
    collections::{BTreeMap, VecDeque, btree_map::Entry},
    time::Duration,
};

use loggos_core::{Bundle, ClientId, Instant, SizeClass, Slot, Stamp, StateMachine};
use loggos_net::wire::{Answer, CallBody, Queries};
use loggos_paxos::{NotLeader, ReadTicket, Replica, Request, delivery::Delivered};

use super::{
    feed::Feed,
    owner::StateSummary,
    subscribers::{Source, Subscribers},
    watches::Watches,
};
use crate::shard::{
    machine::Few,
    replier::{Caller, Replier},
};

#[derive(Default)]
pub(crate) struct PendingCalls {
    writes: BTreeMap<(ClientId, u64), Write>,
    /// None of those runs out of time before this, unless it has been found to.
    next_deadline: Option<Instant>,
    /// Those that ran out of time before they were proposed, and have yet to be answered.
    expired: Vec<Write>,
    /// Those that need the leader's word, in the order of their tickets.
    reads: VecDeque<Read>,
    /// Those that need only the state machine.
    ready: VecDeque<(Caller, Queries)>,
    subscribers: Vec<Subscribers>,
    watches: Option<Box<Watches>>,
    bytes: usize,
}

struct Write {
    caller: Caller,
    class: SizeClass,
    cost: usize,
    /// What it may add to the state beyond its cost.
    growth: u64,
    since: Instant,
}

struct Read {
    caller: Caller,
    items: Bundle,
    ticket: ReadTicket,
    question: Question,
    /// The log's time in the turn in which it came. It must see the effect of all alarms until then.
    time: Option<Stamp>,
}

/// What a read asks.
#[derive(Clone, Copy)]
enum Question {
    /// Queries that are written for this version.
    Queries(u32),
    Pages,
    Watches,
}

impl PendingCalls {
    /// The cost of all the calls.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// What the writes may add to the state beyond their cost.
    pub(crate) fn growth(&self) -> u64 {
        self.writes.values().map(|write| write.growth).fold(0, u64::saturating_add)
    }

    /// Whether any read waits for the leader's word, or for the state machine.
    pub(crate) fn has_reads(&self) -> bool {
        !self.reads.is_empty() || !self.ready.is_empty()
    }

    pub(crate) fn has(&self, request: &Request) -> bool {
        self.writes.contains_key(&key(request))
    }

    /// Takes a valid call, which may add `growth` to the state beyond its cost.
    pub(crate) fn admit(
        &mut self,
        caller: Caller,
        body: CallBody,
        growth: u64,
        replica: &mut Replica,
        replier: &mut Replier<'_>,
    ) -> Result<(), NotLeader> {
        let (cost, version, now) = (body.items().cost(), body.version(), replier.now());
        let question = match body {
            CallBody::Watch(_) => Question::Watches,
            _ => version.map_or(Question::Pages, Question::Queries),
        };
        match body {
            CallBody::Write(request) => {
                let (key, class) = (key(&request), replier.window().limits().class_of(&request.commands));
                self.next_deadline = Some(self.next_deadline.unwrap_or(caller.deadline).min(caller.deadline));
                // A retry of a request that is still under way only changes where its answer goes.
                if let Some(waiting) = self.writes.get_mut(&key) {
                    waiting.caller = caller;
                    return Ok(());
                }
                replica.submit(request)?;
                replier.window().take(class, cost);
                self.writes.insert(key, Write { caller, class, cost, growth, since: now });
            }
            CallBody::Read(Queries { items, .. }) | CallBody::Follow(items) | CallBody::Watch(items) => {
                let ticket = replica.begin_read(now)?;
                replier.meter().note_reads(version.map_or(0, |_| items.len()), Some(ticket));
                self.reads.push_back(Read { caller, items, ticket, question, time: None });
            }
            CallBody::StaleRead(queries) if replica.is_copy() && !replica.durable().has_gap() => {
                replier.meter().note_reads(queries.items.len(), None);
                self.ready.push_back((caller, queries));
            }
            CallBody::StaleRead(_) => return Err(NotLeader),
        }
        self.bytes += cost;
        Ok(())
    }

    /// Takes the writes out of the replica's queue that nobody waits for any more.
    pub(crate) fn withdraw_expired(&mut self, replica: &mut Replica, now: Instant) {
        if self.next_deadline.is_none_or(|deadline| now < deadline) {
            return;
        }
        replica.withdraw(|request| match self.writes.entry(key(request)) {
            Entry::Occupied(write) if now >= write.get().caller.deadline => {
                self.expired.push(write.remove());
                true
            }
            _ => false,
        });
        self.next_deadline =
            self.writes.values().map(|write| write.caller.deadline).filter(|&at| at > now).min();
    }

    /// Answers those, in case their clients' clocks are slower.
    pub(crate) fn refuse_expired(&mut self, chosen: Slot, replier: &mut Replier<'_>) {
        for Write { caller, class, cost, .. } in self.expired.drain(..) {
            self.bytes -= cost;
            replier.window().release(class, cost);
            replier.meter().note_expired();
            replier.answer(caller, chosen, Answer::Busy);
        }
    }

    /// Answers the write that waits for `request`, if one does.
    pub(crate) fn settle(
        &mut self,
        request: &Request,
        delivered: Option<&Delivered>,
        chosen: Slot,
        replier: &mut Replier<'_>,
    ) {
        let Some(Write { caller, class, cost, since, .. }) = self.writes.remove(&key(request)) else {
            return;
        };
        let took = replier.now().since(since);
        replier.meter().note_commit(took);
        replier.window().finish(class, cost, took);
        self.bytes -= cost;
        match delivered {
            Some(Delivered::Applied(replies) | Delivered::Repeated(replies)) => {
                replier.reply_to_write(caller, chosen, replies.clone())
            }
            Some(Delivered::Forgotten) => replier.answer(caller, chosen, Answer::Forgotten),
            Some(Delivered::Abandoned) => {}
            None => replier.answer(caller, chosen, Answer::Interrupted(None)),
        }
    }

    /// Lets the reads go on that a state with this `summary` and this `feed` is fit for.
    pub(crate) fn release(
        &mut self,
        replica: &Replica,
        (summary, feed): (StateSummary, &Feed),
        stamp: Stamp,
        follow_wait: Duration,
        now: Instant,
    ) {
        self.reads
            .iter_mut()
            .rev()
            .take_while(|read| read.time.is_none())
            .for_each(|read| read.time = Some(stamp));
        // If the clock has been set back, no slot will be stamped with the read's time.
        let is_due = |read: &mut Read| {
            replica.may_read(read.ticket, summary.applied)
                && summary.read_alarm.is_none_or(|alarm| Some(alarm) > read.time.min(Some(stamp)))
        };
        while let Some(Read { caller, items, question, .. }) = self.reads.pop_front_if(is_due) {
            match question {
                Question::Queries(version) => self.ready.push_back((caller, Queries { version, items })),
                Question::Pages => self.subscribers.push(Subscribers::new(caller, items, follow_wait, now)),
                Question::Watches => {
                    let watches = self.watches.get_or_insert_with(|| Box::new(Watches::new(feed)));
                    watches.admit(caller, &items, feed, now + follow_wait);
                }
            }
        }
    }

    /// Up to `count` reads for the state machine. Those whose time is up, or whose replies have no room,
    /// are refused.
    pub(crate) fn take_reads(
        &mut self,
        count: usize,
        chosen: Slot,
        replier: &mut Replier<'_>,
    ) -> Few<(Caller, Queries)> {
        let mut taken = Few::new();
        while let Some((caller, queries)) = self.ready.pop_front_if(|_| taken.len() < count) {
            self.bytes -= queries.items.cost();
            if replier.now() >= caller.deadline {
                replier.meter().note_expired();
                replier.answer(caller, chosen, Answer::Busy)
            } else if replier.has_room(caller) {
                taken.push((caller, queries))
            } else {
                replier.answer(caller, chosen, Answer::Busy)
            }
        }
        taken
    }

    /// Answers the subscribers and the watches for whom there is news, or who have waited for long enough.
    pub(super) fn serve<M: StateMachine>(
        &mut self,
        mut source: Source<'_>,
        chosen: Slot,
        replier: &mut Replier<'_>,
    ) {
        for served in self.subscribers.extract_if(.., |some| some.serve::<M>(&mut source, chosen, replier)) {
            self.bytes -= served.items.cost();
        }
        if let Some(watches) = &mut self.watches {
            self.bytes -= watches.serve::<M>(source.feed, chosen, replier);
        }
    }

    /// Forgets the watches whose clients have been silent for `patience`.
    pub(crate) fn expire_watches(&mut self, patience: Duration, now: Instant) {
        self.watches.take_if(|watches| !watches.expire(patience, now));
    }

    /// Answers all that was admitted under a ballot that has ended, and is not ready.
    pub(crate) fn turn_away(
        &mut self,
        unproposed: &[Request],
        hint: Option<String>,
        chosen: Slot,
        replier: &mut Replier<'_>,
    ) {
        self.refuse_expired(chosen, replier);
        for write in self.writes.values() {
            replier.window().release(write.class, write.cost);
        }
        let unproposed =
            unproposed.iter().filter_map(|request| Some(self.writes.remove(&key(request))?.caller));
        let readers = self
            .reads
            .drain(..)
            .map(|read| read.caller)
            .chain(self.subscribers.drain(..).map(|some| some.caller))
            .chain(self.watches.take().into_iter().flat_map(|watches| watches.into_callers()));
        for caller in unproposed.chain(readers) {
            replier.answer(caller, chosen, Answer::NotLeader(hint.clone()));
        }
        for Write { caller, .. } in std::mem::take(&mut self.writes).into_values() {
            replier.answer(caller, chosen, Answer::Interrupted(hint.clone()));
        }
        self.bytes = self.ready.iter().map(|(_, queries)| queries.items.cost()).sum();
    }

    /// Refuses the reads that are ready, since the state that they were ready for is gone.
    pub(crate) fn drop_ready(&mut self, chosen: Slot, replier: &mut Replier<'_>) {
        for (caller, queries) in self.ready.drain(..) {
            self.bytes -= queries.items.cost();
            replier.answer(caller, chosen, Answer::NotLeader(None));
        }
    }
}

fn key(request: &Request) -> (ClientId, u64) {
    (request.client, request.sequence)
}
