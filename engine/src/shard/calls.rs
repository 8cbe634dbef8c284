//! A shard's side of its links to clients.

use loggos_core::{
    GroupId, Instant, Slot, StateMachine,
    limits::{REQUEST_BYTES, check_command},
};
use loggos_net::{
    feed::Position,
    link::LinkId,
    wire::{Answer, Call, CallBody},
};
use loggos_paxos::NotLeader;

use super::{
    Group, Shard,
    custody::Figures,
    links::ADMINS_ONLY,
    replier::{Caller, Replier},
};
use crate::shard::ShardLimits;

impl<M: StateMachine> Shard<M> {
    pub(super) fn handle_call(&mut self, link: LinkId, call: Call, is_admin: bool, now: Instant) {
        let caller = Caller { link, id: call.id };
        let forbidden = call.body.items().iter().position(|item| !is_admin && M::needs_admin(item));
        let admitted = match forbidden {
            Some(index) => {
                self.complaints.warn(format!("refused a call: {ADMINS_ONLY}"), now);
                Err(Answer::Invalid(Some(index as u32), ADMINS_ONLY.into()))
            }
            None => self.admit(caller, call, now),
        };
        if let Err(answer) = admitted {
            Replier::new(now, self.setup.map(), &mut self.meter, &mut self.links, &|_| 0).answer(
                caller,
                Slot(0),
                answer,
            );
        }
    }

    fn admit(&mut self, caller: Caller, Call { group, body, .. }: Call, now: Instant) -> Result<(), Answer> {
        let elsewhere =
            || Answer::Invalid(None, format!("shard {} does not run group {group}", self.setup.shard));
        let index = self
            .setup
            .index(group)
            .filter(|&index| index < self.groups().len() && group != GroupId::MAP)
            .ok_or_else(elsewhere)?;
        self.check_version(&self.groups()[index], &body, now)?;
        check::<M>(&body, &self.setup.limits)?;
        if self.groups()[index].replica().leading().is_some() || matches!(body, CallBody::StaleRead(_)) {
            self.check_room(&self.groups()[index], &body, now)?;
        }
        let replier = &mut Replier::new(now, self.setup.map(), &mut self.meter, &mut self.links, &|_| 0);
        self.groups
            .admit(index, caller, body, replier)
            .map_err(|NotLeader| self.redirect(&self.groups()[index], now))
    }

    /// Where to go instead, or why there is nowhere.
    fn redirect(&self, group: &Group<M>, now: Instant) -> Answer {
        let hint = group.hint(now, self.setup.map());
        let missing = hint.is_none().then(|| self.missing_majority(group.replica(), now)).flatten();
        missing.map_or(Answer::NotLeader(hint), Answer::NoQuorum)
    }

    /// Refuses a call that is written for a version which some replica may be unable to run.
    fn check_version(&self, group: &Group<M>, body: &CallBody, now: Instant) -> Result<(), Answer> {
        if group.halted.is_some() {
            return Err(self.redirect(group, now));
        }
        let (Some(needed), Figures { version, applied, .. }) = (body.version(), group.figures()) else {
            return Ok(());
        };
        let oldest = self.support().oldest;
        if needed < oldest {
            let reason =
                format!("the call is for version {needed} of the state machine, and the oldest is {oldest}");
            return Err(Answer::Invalid(None, reason));
        }
        if needed <= version.machine {
            return Ok(());
        }
        // Only a leader can know that there has been no upgrade, and only once it has applied what it
        // inherited.
        match group.replica().proposals() {
            None => Err(self.redirect(group, now)),
            Some((_, inherited)) if applied < inherited || group.is_being_upgraded() => Err(Answer::Busy),
            Some(_) if needed <= self.groups.reached.machine => Err(Answer::Busy),
            Some(_) => Err(Answer::NeedsUpgrade(version.machine)),
        }
    }

    /// Refuses what there is no room for: in the shard's queues, in its log, or under the quota.
    fn check_room(&self, group: &Group<M>, body: &CallBody, now: Instant) -> Result<(), Answer> {
        if self.groups.waiting_bytes() >= self.setup.limits.queue_bytes {
            return Err(Answer::Busy);
        }
        let CallBody::Write(request) = body else { return Ok(()) };
        if self.is_backlogged() || self.journal.as_ref().is_some_and(|journal| !journal.is_writing(now)) {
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
}

/// Refuses whatever could not be replicated, replayed or remembered.
fn check<M: StateMachine>(body: &CallBody, limits: &ShardLimits) -> Result<(), Answer> {
    let invalid = |reason| Err(Answer::Invalid(None, reason));
    let items = body.items();
    let size = items.as_bytes().len();
    if size > REQUEST_BYTES {
        return invalid(format!("the request has {size} bytes, and the limit is {}", REQUEST_BYTES));
    }
    if matches!(body, CallBody::Follow(_))
        && (items.is_empty() || items.iter().any(|item| Position::decode(item).is_none()))
    {
        return invalid("a subscriber's request starts with a position".into());
    }
    let CallBody::Write(request) = body else { return Ok(()) };
    if request
        .sequence
        .checked_sub(request.acknowledged)
        .is_none_or(|ahead| ahead >= limits.link.request_window)
    {
        return invalid(format!(
            "a sequence number must be within {} of the last acknowledged",
            limits.link.request_window
        ));
    }
    (0..).zip(items.iter()).try_for_each(|(index, command)| {
        let verdict =
            check_command(command.len()).and_then(|()| M::check_versioned(request.version, command));
        verdict.map_err(|reason| Answer::Invalid(Some(index), reason.chars().take(1024).collect()))
    })
}
