//! What a replica holds while it owns a ballot: as a candidate first, then with the permission.

use std::{collections::BTreeMap, time::Duration};

use loggos_core::{Instant, NodeId, Reads, Slot, Stamp, Version};

use super::{DurableState, confirmation::Confirmations, next_voters::next_voters, queue::Queue};
use crate::{
    Ballot, Batch, ConfigChange, Env, Member, Membership, Message, ReplicaContext, Request, SplitEntry, Term,
    consensus::{Consensus, Permission, Verdict},
    election::{Detector, ElectionReason},
    lease::Lease,
    register::QuorumRegister,
    slot_map::SlotMap,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Leader {
    ballot: Ballot,
    reason: ElectionReason,
    /// The term that its ballot is part of, if its shard leads all groups at once.
    term: Option<Term>,
    consensus: Consensus,
    queue: Queue,
    lease: Lease,
    confirmations: Confirmations,
    successor: Option<Member>,
    /// The voters to propose in the next new slot.
    next_voters: Option<Membership>,
    /// The split to propose there.
    next_split: Option<Box<SplitEntry>>,
    /// The splits that the group will have had, once all that it has asked for are made.
    splits: u8,
    /// The slot of the last, until the followers have been told that it is chosen.
    split_slot: Option<Slot>,
    version: Version,
    /// Whether to propose a new slot even with nothing in it.
    needs_slot: bool,
    /// If its last tick found nothing to do, and nothing has happened since: the detector's digest then.
    calm: Option<u64>,
    /// The last slot in which it proposed voters.
    change_slot: Slot,
    /// The last slot in use at each of its last two ticks, the earlier first.
    proposed_at_ticks: [Slot; 2],
    /// Whether its last tick has left the followers unasked, so that what they last said may be old.
    is_progress_old: bool,
    /// In summer, the last decision that it had written down on its own.
    announced: Slot,
    register: QuorumRegister,
    /// Decisions that wait for those of earlier slots.
    decided: SlotMap<Batch>,
    followers: BTreeMap<NodeId, FollowerProgress>,
}

/// What a read waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReadTicket {
    ballot: Ballot,
    round: u64,
    slot: Slot,
}

impl ReadTicket {
    /// The ballot that it is good under.
    pub fn ballot(&self) -> Ballot {
        self.ballot
    }

    /// Whether the lease vouches for it, so that nobody need be asked.
    pub fn is_leased(&self) -> bool {
        self.round == 0
    }
}

/// A follower's last answer to `Decide`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct FollowerProgress {
    member: Member,
    chosen: Slot,
    behind: bool,
}

impl Leader {
    pub(super) fn new(ballot: Ballot, reason: ElectionReason, chosen: Slot, env: &mut Env<'_>) -> Self {
        let mut register = QuorumRegister::new(ballot, reason.released());
        Self {
            ballot,
            reason,
            term: None,
            consensus: Consensus::begin(chosen, &mut register, env),
            queue: Queue::default(),
            lease: Lease::default(),
            confirmations: Confirmations::default(),
            successor: None,
            next_voters: None,
            next_split: None,
            splits: 0,
            split_slot: None,
            version: Version::FIRST,
            needs_slot: false,
            calm: None,
            change_slot: Slot(0),
            proposed_at_ticks: [chosen; 2],
            is_progress_old: false,
            announced: Slot(0),
            register,
            decided: SlotMap::default(),
            followers: BTreeMap::new(),
        }
    }

    /// The same, as one of the ballots of a shard's term.
    pub(super) fn in_term(self, term: Term) -> Self {
        Self { term: Some(term), ..self }
    }

    pub(super) fn ballot(&self) -> Ballot {
        self.ballot
    }

    pub(super) fn reason(&self) -> ElectionReason {
        self.reason
    }

    pub(super) fn term(&self) -> Option<Term> {
        self.term
    }

    /// What phase 1 has established, once it has ended.
    pub(super) fn permission(&self) -> Option<Permission> {
        self.consensus.permission()
    }

    pub(super) fn is_permitted(&self) -> bool {
        self.permission().is_some()
    }

    /// The last slot in use.
    pub(super) fn proposed(&self) -> Slot {
        self.consensus.proposed()
    }

    /// Who gets the group once the slots under way are chosen. No write is admitted meanwhile.
    pub(super) fn successor(&self) -> Option<Member> {
        self.successor
    }

    /// The version under which it proposes new slots.
    pub(super) fn version(&self) -> Version {
        self.version
    }

    pub(super) fn raise_version(&mut self, version: Version) {
        self.version = self.version.join(version);
    }

    pub(super) fn enqueue(&mut self, request: Request) {
        self.queue.push(request);
    }

    /// Takes back the queued requests of which `is_unwanted` holds.
    pub(super) fn withdraw(&mut self, is_unwanted: impl FnMut(&Request) -> bool) {
        self.queue.withdraw(is_unwanted);
    }

    /// Has a new slot proposed even with nothing in it.
    pub(super) fn request_slot(&mut self) {
        self.needs_slot = true;
    }

    /// Has `voters` proposed in the next new slot.
    pub(super) fn request_voters(&mut self, voters: Membership) {
        self.next_voters = Some(voters);
    }

    /// Has a split proposed in the next new slot, unless it has been asked for that one before.
    pub(super) fn request_split(&mut self, split: SplitEntry) {
        if split.earlier >= self.splits {
            (self.splits, self.next_split, self.needs_slot) = (split.earlier + 1, Some(split.into()), true);
        }
    }

    /// Tells the followers at once that a split is chosen. The child has no leader until a majority has applied it.
    pub(super) fn announce_split(&mut self, chosen: Slot, env: &mut Env<'_>) {
        if self.split_slot.take_if(|slot| *slot <= chosen).is_some() {
            env.broadcast(Message::Decide { ballot: self.ballot, chosen });
        }
    }

    /// Ends it, and returns the requests that it has not proposed.
    pub(super) fn into_unproposed(self) -> impl Iterator<Item = Request> {
        self.queue.into_requests().into_iter()
    }

    /// Takes note that `voter` has granted the lease which was asked for at `sent`, for `length`.
    pub(super) fn renew_lease(&mut self, voter: Member, sent: Instant, length: Duration) {
        self.lease.renew(voter, sent, length);
    }

    pub(super) fn holds_lease(&self, now: Instant, context: &ReplicaContext) -> bool {
        self.lease.is_valid(now, context)
    }

    /// Starts a read, if it has the permission. The replica's log is `chosen` so far.
    pub(super) fn begin_read(
        &mut self,
        chosen: Slot,
        now: Instant,
        context: &ReplicaContext,
    ) -> Option<ReadTicket> {
        let permission = self.permission()?;
        let is_leased = context.tuning.reads == Reads::Lease && self.holds_lease(now, context);
        let round = if is_leased { 0 } else { self.confirmations.join() };
        // An earlier leader may have acknowledged any slot up to the horizon.
        Some(ReadTicket { ballot: self.ballot, round, slot: chosen.max(permission.horizon) })
    }

    /// Whether that read may be answered from a state machine that has applied up to `applied`.
    pub(super) fn may_read(&self, ticket: ReadTicket, applied: Slot) -> bool {
        applied >= ticket.slot
            && self.ballot == ticket.ballot
            && self.confirmations.confirmed() >= ticket.round
    }

    /// Asks a majority to confirm the reads that have no lease.
    pub(super) fn confirm_reads(&mut self, env: &mut Env<'_>) {
        self.confirmations.ask(self.ballot, env);
    }

    /// Whether its last tick found nothing to do, and nothing has changed since.
    pub(super) fn is_calm(&self, detector: &Detector) -> bool {
        self.calm.is_some() && self.calm == detector.digest()
    }

    /// Has its next tick look at everything again.
    pub(super) fn wake(&mut self) {
        self.calm = None;
    }

    /// Takes an answer to one of this ballot's messages. Returns the verdicts that change its role.
    pub(super) fn handle(
        &mut self,
        sender: Member,
        message: Message,
        durable: &mut DurableState,
        env: &mut Env<'_>,
    ) -> Option<Verdict> {
        self.calm = None;
        match message {
            Message::Confirmed { ballot, round } if ballot == self.ballot => {
                self.confirmations.handle_answer(sender, round, env.context);
            }
            Message::Learned { ballot, chosen, behind } if ballot == self.ballot => {
                self.followers.insert(sender.node, FollowerProgress { member: sender, chosen, behind });
            }
            message => {
                let outcome = self.register.handle(sender, message, env)?;
                self.consensus.skip_to(durable.log.chosen());
                match self.consensus.handle(outcome, &mut self.register, env)? {
                    Verdict::Decided(slot, batch) => self.decide(slot, batch, durable, env),
                    Verdict::Displaced(batch) => {
                        self.splits = batch.split.map_or(self.splits, |split| split.earlier);
                        for request in batch.requests {
                            self.queue.push(request);
                        }
                    }
                    verdict @ (Verdict::Permitted(_) | Verdict::Aborted(_)) => return Some(verdict),
                }
            }
        }
        None
    }

    fn decide(&mut self, slot: Slot, batch: Batch, durable: &mut DurableState, env: &mut Env<'_>) {
        let mut due = None;
        if slot == durable.log.chosen().next() {
            due = Some(batch);
        } else {
            self.decided.insert(slot, batch);
        }
        loop {
            let next = durable.log.chosen().next();
            let Some(batch) = due.take().or_else(|| self.decided.remove(next)) else { return };
            durable.choose_accepted(self.ballot, next, env);
            if durable.log.chosen() < next {
                durable.learn(batch, env);
            }
        }
    }

    /// Fills the pipeline, as far as the epoch is sure to last. Nothing is proposed until the log has
    /// reached the permission's floor. Once a change is chosen, no-ops hasten the end of the epoch.
    pub(super) fn propose(&mut self, durable: &DurableState, stamp: Stamp, env: &mut Env<'_>) {
        let (context, chosen, config) = (env.context, durable.log.chosen(), durable.config());
        if self.consensus.permission().is_none_or(|permission| chosen < permission.floor) {
            return;
        }
        self.register.announce(chosen);
        while self.consensus.proposed() < chosen.plus(context.tuning.pipeline).min(config.reach(chosen)) {
            let slot = self.consensus.proposed().next();
            let fresh = || {
                let change = self
                    .next_voters
                    .take()
                    .map(|voters| Box::new(ConfigChange { epoch: context.epoch, voters }));
                self.change_slot = if change.is_some() { slot } else { self.change_slot };
                let split = self.next_split.take().inspect(|_| self.split_slot = Some(slot));
                let is_needed =
                    std::mem::take(&mut self.needs_slot) || change.is_some() || config.next().is_some();
                let filler = || is_needed.then(|| Batch { stamp, ..Batch::default() });
                let version = self.version;
                self.queue.seal(stamp, context).or_else(filler).map(|batch| Batch {
                    change,
                    split,
                    version,
                    ..batch
                })
            };
            if !self.consensus.propose(fresh, &mut self.register, env) {
                return;
            }
            self.calm = None;
        }
    }

    /// Whether a slot beyond `chosen` may hold a change of voters.
    pub(super) fn may_change(&self, chosen: Slot) -> bool {
        self.consensus.permission().is_none_or(|permission| chosen < permission.horizon.max(self.change_slot))
    }

    /// Who should lead once the epoch has ended, and `context` is in the next.
    pub(super) fn heir(&self, context: &ReplicaContext) -> Option<Member> {
        let mut voters = context.candidates().filter_map(|node| context.membership.on(node));
        let other = voters.find(|voter| self.follower(voter.node) == Some(*voter));
        context.membership.contains(context.me).then_some(context.me).or(other)
    }

    /// Whether all that this ballot has taken on is chosen.
    pub(super) fn is_drained(&self, chosen: Slot) -> bool {
        self.queue.is_empty() && chosen == self.consensus.proposed()
    }

    pub(super) fn is_at_rest(&self, durable: &DurableState) -> bool {
        let chosen = durable.log.chosen();
        let has_plans =
            self.successor.is_some() || self.next_voters.is_some() || durable.config().next().is_some();
        !self.may_change(chosen) && self.is_drained(chosen) && !has_plans && !self.needs_slot
    }

    /// Repeats what is overdue, tells the followers of decisions, and looks for a better leader
    /// or better voters.
    pub(super) fn tick(&mut self, durable: &DurableState, detector: &Detector, env: &mut Env<'_>) {
        let group = env.context.group;
        self.register.retransmit(|node, sent| !detector.is_in_transit(group, node, sent), env);
        if !self.is_permitted() {
            return;
        }
        let (context, chosen, mut is_in_place) =
            (env.context, durable.log.chosen(), !env.context.epoch.is_recovery());
        for node in context.candidates() {
            let (progress, voter) = (self.followers.get(&node), context.membership.on(node));
            is_in_place &= context.wanted.contains(&node)
                && progress.is_none_or(|progress| voter == Some(progress.member));
        }
        let better = detector.successor(context);
        // In a busy group the accepts carry the decisions, and nobody need be asked until something is to
        // move.
        let ([before_last, last], proposed) = (self.proposed_at_ticks, self.proposed());
        self.proposed_at_ticks = [last, proposed];
        let is_streaming = before_last < last && last < proposed;
        let may_skip = is_streaming && is_in_place && better.is_none();
        if std::mem::replace(&mut self.is_progress_old, may_skip) && !may_skip {
            // Any of them may have fallen behind since it was last asked.
            for progress in self.followers.values_mut() {
                progress.behind = true;
            }
        }
        let mut has_sent = false;
        for node in context.audience() {
            let progress = self.followers.get(&node);
            if progress.is_none_or(|progress| progress.behind || (progress.chosen < chosen && !may_skip))
                && detector.hears(context.group, node)
            {
                env.send(node, Message::Decide { ballot: self.ballot, chosen });
                has_sent = true;
            }
        }
        let ready = |node| match self.follower(node) {
            _ if node == context.me.node => Some(context.me),
            follower => follower.filter(|&member| detector.may_vote(context.group, member)),
        };
        let is_free = !self.may_change(chosen) && durable.config().next().is_none();
        let successor = better.filter(|&member| is_free && ready(member.node) == Some(member));
        let may_plan = is_free && !is_in_place && successor.is_none();
        self.next_voters = may_plan.then(|| next_voters(context, ready)).flatten();
        self.successor = successor;
        self.calm = detector.digest().filter(|_| !has_sent && !may_skip && self.is_at_rest(durable));
    }

    /// The same where the voters are disks, which have no progress to report.
    pub(super) fn tick_on_disks(&mut self, chosen: Slot, env: &mut Env<'_>) {
        self.register.retransmit(|_, _| true, env);
        if self.is_permitted() && std::mem::replace(&mut self.announced, chosen) < chosen {
            env.broadcast(Message::Decide { ballot: self.ballot, chosen });
        }
    }

    /// The member on `node`, if it last said that it keeps up.
    fn follower(&self, node: NodeId) -> Option<Member> {
        self.followers.get(&node).filter(|progress| !progress.behind).map(|progress| progress.member)
    }

    /// Takes note of a new link to `node`. What was on the old one is lost.
    pub(super) fn handle_link(&mut self, node: NodeId) {
        self.followers.remove(&node);
        self.register.reset_backoff();
        self.calm = None;
    }
}
