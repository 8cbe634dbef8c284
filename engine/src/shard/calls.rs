//! A shard's side of its links to clients.

use loggos_net::{
    Frame,
    link::LinkId,
    wire::{Answer, Call, CallBody, Greeting, ReplicaStatus, Welcome},
};
use loggos_paxos::{Declined, Instant, Limits, Seat, Slot, StateMachine, founding::Charter};

use super::{Group, Shard, group::Caller};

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
            caller.answer(Slot(0), answer, &mut self.links);
        }
    }

    fn admit(&mut self, caller: Caller, Call { group, body, .. }: Call, now: Instant) -> Result<(), Answer> {
        check::<M>(&body, &self.setup.limits)?;
        if matches!(body, CallBody::Write(_)) && self.is_backlogged() {
            return Err(Answer::Busy);
        }
        let elsewhere =
            || Answer::Invalid(None, format!("shard {} does not run group {group}", self.setup.shard));
        let terms = &self.setup.identity.terms;
        let group = self.groups.touch(&self.setup, group).ok_or_else(elsewhere)?;
        match group.admit(caller, body, now, terms, &mut self.links) {
            Ok(()) => Ok(()),
            Err(Declined::Busy) => Err(Answer::Busy),
            Err(Declined::NotLeader) => {
                let (hint, seat) = (group.hint(now, terms), group.replica.seat().clone());
                let missing = self.missing_majority(&seat).filter(|_| hint.is_none());
                Err(missing.map_or(Answer::NotLeader(hint), Answer::NoQuorum))
            }
        }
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
        applied: group.delivery().applied(),
    }
}
