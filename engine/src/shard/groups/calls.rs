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
    follower_reads::FollowerReads,
    owner::StateSummary,
    subscribers::{Source, Subscribers},
    watches::Watches,
};
use crate::shard::{
    limits::ShardLimits,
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
    /// Those that need another node's.
    follower_reads: FollowerReads,
    /// Those that need only the state machine.
    ready: VecDeque<(Caller, Queries)>,
    subscribers: Vec<Subscribers>,
    watches: Option<Box<Watches>>,
    /// How often the group had been split when the state was last looked at. The subscribers and watches were routed
    /// by that.
    splits: u8,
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
    /// A follower's, for a read of its own.
    Index,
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
        !self.reads.is_empty() || !self.ready.is_empty() || !self.follower_reads.is_empty()
    }

    pub(super) fn follower_reads_mut(&mut self) -> &mut FollowerReads {
        &mut self.follower_reads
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
        limits: &ShardLimits,
        replier: &mut Replier<'_>,
    ) -> Result<(), NotLeader> {
        let (cost, version, now) = (body.items().cost(), body.version(), replier.now());
        let question = match body {
            CallBody::Watch(_) => Question::Watches,
            CallBody::ReadIndex(_) => Question::Index,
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
            CallBody::NearRead(queries) if replica.leading().is_none() => {
                if !replica.may_read_as_follower(now) {
                    return Err(NotLeader);
                }
                replier.meter().note_follower_reads(queries.items.len());
                self.follower_reads.admit(caller, queries, now + limits.follower_read_wait());
            }
            CallBody::Read(Queries { items, .. })
            | CallBody::NearRead(Queries { items, .. })
            | CallBody::Follow(items)
            | CallBody::Watch(items)
            | CallBody::ReadIndex(items) => {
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

    /// Answers those, in case their clients' clocks are slower, and the reads that have waited in vain for a leader.
    pub(crate) fn refuse_expired(&mut self, chosen: Slot, replier: &mut Replier<'_>) {
        for Write { caller, class, cost, .. } in self.expired.drain(..) {
            self.bytes -= cost;
            replier.window().release(class, cost);
            replier.meter().note_expired();
            replier.answer(caller, chosen, Answer::Busy);
        }
        while let Some((caller, queries)) = self.follower_reads.pop_overdue(replier.now()) {
            self.bytes -= queries.items.cost();
            replier.answer(caller, chosen, Answer::NotLeader(None));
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
            Some(Delivered::Stale) => replier.refuse_misrouted(caller, chosen, caller.splits + 1),
            Some(Delivered::Early) | None => replier.answer(caller, chosen, Answer::Interrupted(None)),
        }
    }

    /// Lets the reads go on that a state with this `summary` and this `feed` is fit for.
    pub(crate) fn release(
        &mut self,
        replica: &Replica,
        (summary, feed): (StateSummary, &Feed),
        stamp: Stamp,
        follow_wait: Duration,
        replier: &mut Replier<'_>,
    ) {
        let (chosen, now) = (replica.chosen(), replier.now());
        self.follow_splits(summary.splits, chosen, replier);
        self.ready.extend(std::iter::from_fn(|| self.follower_reads.pop_due(&summary)));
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
        while let Some(Read { caller, items, ticket, question, time }) = self.reads.pop_front_if(is_due) {
            match question {
                Question::Index => {
                    self.bytes -= items.cost();
                    let time = time.map_or(stamp, |time| time.min(stamp));
                    replier.answer(caller, chosen, Answer::ReadIndex(ticket.ballot(), time));
                }
                Question::Pages | Question::Watches if caller.splits != self.splits => {
                    self.bytes -= items.cost();
                    replier.refuse_misrouted(caller, chosen, self.splits);
                }
                Question::Queries(version) => self.ready.push_back((caller, Queries { version, items })),
                Question::Pages => self.subscribers.push(Subscribers::new(caller, items, follow_wait, now)),
                Question::Watches => {
                    let watches = self.watches.get_or_insert_with(|| Box::new(Watches::new(feed)));
                    watches.admit(caller, &items, feed, now + follow_wait);
                }
            }
        }
    }

    /// Takes note that the state has had so many `splits`. The subscribers and watches from before the last are
    /// refused, or they would be told that nothing has happened to the routes which have moved.
    pub(crate) fn follow_splits(&mut self, splits: u8, chosen: Slot, replier: &mut Replier<'_>) {
        if std::mem::replace(&mut self.splits, splits) != splits {
            for (caller, cost) in self.take_listeners() {
                self.bytes -= cost;
                replier.refuse_misrouted(caller, chosen, splits);
            }
        }
    }

    /// Ends all subscribers and watches, and returns their calls with the cost of each.
    fn take_listeners(&mut self) -> Vec<(Caller, usize)> {
        let subscribers = self.subscribers.drain(..).map(|some| (some.caller, some.items.cost()));
        subscribers.chain(self.watches.take().into_iter().flat_map(|watches| watches.into_calls())).collect()
    }

    /// Up to `count` reads for the state that they were last [released](Self::release) for. Those that were routed
    /// by other splits, whose time is up, or whose replies have no room, are refused.
    pub(crate) fn take_reads(
        &mut self,
        count: usize,
        chosen: Slot,
        replier: &mut Replier<'_>,
    ) -> Few<(Caller, Queries)> {
        let mut taken = Few::new();
        while let Some((caller, queries)) = self.ready.pop_front_if(|_| taken.len() < count) {
            self.bytes -= queries.items.cost();
            if caller.splits != self.splits {
                replier.refuse_misrouted(caller, chosen, self.splits)
            } else if replier.now() >= caller.deadline {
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
        let listeners = self.take_listeners().into_iter().map(|(caller, _)| caller);
        let unproposed =
            unproposed.iter().filter_map(|request| Some(self.writes.remove(&key(request))?.caller));
        let readers = self.reads.drain(..).map(|read| read.caller).chain(listeners);
        for caller in unproposed.chain(readers) {
            replier.answer(caller, chosen, Answer::NotLeader(hint.clone()));
        }
        for Write { caller, .. } in std::mem::take(&mut self.writes).into_values() {
            replier.answer(caller, chosen, Answer::Interrupted(hint.clone()));
        }
        let ready = self.ready.iter().map(|(_, queries)| queries.items.cost());
        self.bytes = ready.sum::<usize>() + self.follower_reads.bytes();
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
