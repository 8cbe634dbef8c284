//! A shard's side of its links to clients.

use loggos_net::{
    Frame,
    link::LinkId,
    wire::{Answer, Call, CallBody, Greeting, ReplicaStatus, Welcome},
};
use loggos_paxos::{Instant, Limits, NotLeader, Seat, Slot, StateMachine, founding::Charter};

use super::{
    Group, Shard,
    replier::{Caller, Replier},
};

impl<M: StateMachine> Shard<M> {
    pub(super) fn handle_greeting(&mut self, link: LinkId, greeting: &Greeting) {
        let identity = &self.setup.identity;
        let cluster = identity.stage.founded().map(Charter::cluster_id);
        let welcome = Welcome {
            cluster,
            absent: if cluster.is_none() { self.absent_founders() } else { Vec::new() },
            mode: identity.terms.mode,
            groups: identity.terms.groups,
            shard: self.setup.shard,
            shards: identity.shards,
            max_batch: self.setup.tuning.max_batch as u32,
            nodes: self.setup.cluster.nodes().to_vec(),
            replicas: self.groups().iter().filter(|_| greeting.wants_status).map(status).collect(),
        };
        self.links.send(link, &Frame::Welcome(welcome));
    }

    pub(super) fn handle_call(&mut self, link: LinkId, call: Call, now: Instant) {
        let caller = Caller { link, id: call.id };
        if let Err(answer) = self.admit(caller, call, now) {
            Replier::new(now, &self.setup.identity.terms, &mut self.links, &|_| 0).answer(
                caller,
                Slot(0),
                answer,
            );
        }
    }

    fn admit(&mut self, caller: Caller, Call { group, body, .. }: Call, now: Instant) -> Result<(), Answer> {
        check::<M>(&body, &self.setup.limits)?;
        let elsewhere =
            || Answer::Invalid(None, format!("shard {} does not run group {group}", self.setup.shard));
        let index =
            self.setup.index(group).filter(|&index| index < self.groups().len()).ok_or_else(elsewhere)?;
        if self.groups()[index].replica().leading().is_some() {
            self.check_room(&self.groups()[index], &body)?;
        }
        let replier = &mut Replier::new(now, &self.setup.identity.terms, &mut self.links, &|_| 0);
        self.groups.admit(index, caller, body, replier).map_err(|NotLeader| {
            let group = &self.groups()[index];
            let hint = group.hint(now, &self.setup.identity.terms);
            let missing = self.missing_majority(group.replica().seat()).filter(|_| hint.is_none());
            missing.map_or(Answer::NotLeader(hint), Answer::NoQuorum)
        })
    }

    /// Refuses what there is no room for: in the shard's queues, in its log, or under the quota.
    fn check_room(&self, group: &Group<M>, body: &CallBody) -> Result<(), Answer> {
        if self.groups.waiting_bytes() >= self.setup.limits.queue_bytes {
            return Err(Answer::Busy);
        }
        let CallBody::Write(request) = body else { return Ok(()) };
        if self.is_backlogged() {
            return Err(Answer::Busy);
        }
        if !self.setup.quota.is_reached() || group.knows(request) {
            return Ok(());
        }
        let growing = Vec::from_iter(
            (0..)
                .zip(request.commands.iter())
                .filter(|(_, command)| M::may_grow(command))
                .map(|(index, _)| index),
        );
        if growing.is_empty() { Ok(()) } else { Err(Answer::OverQuota(growing, self.setup.quota.bytes())) }
    }

    /// The voters that are out of reach, if they leave no majority.
    pub(super) fn missing_majority(&self, seat: &Seat) -> Option<Vec<String>> {
        let missing = seat.membership.voters().iter().filter(|&&voter| !self.detector.reaches(seat, voter));
        let names = missing.map(|voter| self.setup.identity.terms.name(voter.node).to_owned());
        (!self.detector.reaches_majority(seat)).then(|| names.collect())
    }
}

/// Refuses whatever could not be replicated, replayed or remembered.
fn check<M: StateMachine>(body: &CallBody, limits: &Limits) -> Result<(), Answer> {
    let invalid = |reason| Err(Answer::Invalid(None, reason));
    let (CallBody::Read(items) | CallBody::Write(loggos_paxos::Request { commands: items, .. })) = body;
    let size = items.as_bytes().len();
    if size > Limits::REQUEST_BYTES {
        return invalid(format!("the request has {size} bytes, and the limit is {}", Limits::REQUEST_BYTES));
    }
    let CallBody::Write(request) = body else { return Ok(()) };
    if request.sequence.checked_sub(request.acknowledged).is_none_or(|ahead| ahead >= limits.request_window) {
        return invalid(format!(
            "a sequence number must be within {} of the last acknowledged",
            limits.request_window
        ));
    }
    (0..).zip(items.iter()).try_for_each(|(index, command)| {
        let verdict = match command.len() {
            ..=Limits::COMMAND_BYTES => M::check(command),
            size => Err(format!("the command has {size} bytes, and the limit is {}", Limits::COMMAND_BYTES)),
        };
        verdict.map_err(|reason| Answer::Invalid(Some(index), reason.chars().take(1024).collect()))
    })
}

fn status<M: StateMachine>(group: &Group<M>) -> ReplicaStatus {
    let replica = group.replica();
    ReplicaStatus {
        group: replica.seat().group,
        is_voter: replica.seat().is_voter(),
        leading: replica.leading().map(|ballot| ballot.round),
        applied: group.applied(),
    }
}
