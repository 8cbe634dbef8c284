//! Admission control: whether a call is taken. One that is refused here has not happened.

use loggos_core::{
    Data, GroupId, Instant, StateMachine, Version, Window,
    limits::{REQUEST_BYTES, check_command},
};
use loggos_net::{
    export::ExportRequest,
    feed::Position,
    watch::WatchRequest,
    wire::{Answer, Call, CallBody},
};
use loggos_paxos::delivery::ImportStep;

use crate::shard::{
    backend::Backend,
    groups::{Group, Groups, StateSummary},
    limits::ShardLimits,
    output::Output,
    quota::Quota,
};

pub(super) const ADMINS_ONLY: &str = "that takes an admin's certificate";

/// Why a call is not taken.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    /// Another node must take it, if any can.
    NotLeader,
    /// This is its answer.
    Answer(Answer),
}

impl From<Answer> for Rejection {
    fn from(answer: Answer) -> Self {
        Self::Answer(answer)
    }
}

/// All that a call is judged by.
pub(crate) struct Admission<'a, M> {
    pub(crate) groups: &'a Groups<M>,
    pub(crate) backend: &'a dyn Backend<M>,
    pub(crate) quota: &'a Quota,
    pub(crate) window: &'a Window,
    pub(crate) limits: &'a ShardLimits,
    pub(crate) now: Instant,
}

impl<M: StateMachine> Admission<'_, M> {
    /// Whether a call may be given to its group.
    pub(crate) fn check(
        &self,
        Call { group: id, splits, body, .. }: &Call,
        is_admin: bool,
        output: &mut Output,
    ) -> Result<(), Rejection> {
        // A subscriber's items are no commands, whatever their bytes look like.
        let needs_admin =
            |item| body.version().is_some_and(|version| version == Version::ENGINE || M::needs_admin(item));
        if let Some(index) = body.items().iter().position(|item| !is_admin && needs_admin(item)) {
            output.warn(format!("refused a call: {ADMINS_ONLY}"), self.now);
            return Err(Answer::Invalid(Some(index as u32), ADMINS_ONLY.into()).into());
        }
        let Some(group) = self.groups.get(*id).filter(|_| *id != GroupId::MAP) else {
            // Its client may have heard of a split sooner than this node.
            if self.groups.may_come_to_run(*id) {
                return Err(Answer::NotLeader(None).into());
            }
            let shard = self.groups.assignment().shard();
            return Err(Answer::Invalid(None, format!("shard {shard} does not run group {id}")).into());
        };
        self.check_version(group, body)?;
        check_form::<M>(body, *splits, self.limits)?;
        if group.replica().leading().is_some() && self.groups.lags_its_child(group) {
            return Err(Answer::Busy.into());
        }
        if group.replica().leading().is_some()
            || matches!(body, CallBody::StaleRead(_) | CallBody::NearRead(_))
        {
            self.check_room(group, body)?;
        }
        Ok(())
    }

    /// Refuses a call that is written for a version which some replica may be unable to run.
    fn check_version(&self, group: &Group<M>, body: &CallBody) -> Result<(), Rejection> {
        if group.halted().is_some() {
            return Err(Rejection::NotLeader);
        }
        let (Some(needed), StateSummary { version, applied, .. }) = (body.version(), group.summary()) else {
            return Ok(());
        };
        // No log of cluster version 1 can hold a restore, or a request that was routed after a split.
        let is_new =
            needed == Version::ENGINE || matches!(body, CallBody::Write(request) if request.splits > 0);
        if is_new && version.cluster == Version::FIRST.cluster {
            return Err(if group.replica().leading().is_some() {
                Answer::Busy.into()
            } else {
                Rejection::NotLeader
            });
        }
        if needed == Version::ENGINE {
            return Ok(());
        }
        let oldest = self.groups.host().support().oldest;
        if needed < oldest {
            let reason =
                format!("the call is for version {needed} of the state machine, and the oldest is {oldest}");
            return Err(Answer::Invalid(None, reason).into());
        }
        if needed <= version.machine {
            return Ok(());
        }
        // Only a leader can know that there has been no upgrade, and only once it has applied what it
        // inherited.
        Err(match group.replica().proposals() {
            None => Rejection::NotLeader,
            Some((_, inherited)) if applied < inherited || group.is_being_upgraded() => Answer::Busy.into(),
            Some(_) if needed <= self.groups.reached().machine => Answer::Busy.into(),
            Some(_) => Answer::NeedsUpgrade(version.machine).into(),
        })
    }

    /// Refuses what there is no room for: in the shard's queues, in its window, in its log, or under the quota.
    fn check_room(&self, group: &Group<M>, body: &CallBody) -> Result<(), Answer> {
        if self.groups.waiting_bytes() >= self.limits.queue_bytes {
            return Err(Answer::Busy);
        }
        let CallBody::Write(request) = body else { return Ok(()) };
        if self.groups.is_lagging() || self.backend.is_backlogged() || !self.backend.is_writing(self.now) {
            return Err(Answer::Busy);
        }
        if !self.window.has_room(self.limits.window.class_of(&request.commands)) && !group.knows(request) {
            return Err(Answer::Overloaded);
        }
        if self.quota.room() > self.groups.expected_growth() || group.knows(request) {
            return Ok(());
        }
        let may_grow =
            |command| request.version == Version::ENGINE || M::may_grow_versioned(request.version, command);
        let growing = (0..).zip(request.commands.iter()).filter(|&(_, command)| may_grow(command));
        let growing = Vec::from_iter(growing.map(|(index, _)| index));
        match self.quota.room() {
            _ if growing.is_empty() => Ok(()),
            0 => Err(Answer::OverQuota(growing, self.quota.bytes())),
            // The writes that are under way may use the rest up, or may not.
            _ => Err(Answer::Busy),
        }
    }
}

/// Refuses whatever could not be replicated, replayed or remembered.
fn check_form<M: StateMachine>(body: &CallBody, splits: u8, limits: &ShardLimits) -> Result<(), Answer> {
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
    if matches!(body, CallBody::Watch(_))
        && (items.is_empty() || items.iter().any(|item| WatchRequest::decode(item).is_none()))
    {
        return invalid("a request for watches is malformed".into());
    }
    let CallBody::Write(request) = body else {
        let is_export = || !items.is_empty() && items.iter().all(|item| ExportRequest::decode(item).is_ok());
        let is_sound = body.version() != Some(Version::ENGINE) || is_export();
        return if is_sound { Ok(()) } else { invalid("a request for a backup is malformed".into()) };
    };
    if request.splits != splits {
        return invalid("the call contradicts itself".into());
    }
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
        let verdict = check_command(command.len()).and_then(|()| match request.version {
            Version::ENGINE => ImportStep::parse(command).map(drop),
            version => M::check_versioned(version, command),
        });
        verdict.map_err(|reason| Answer::Invalid(Some(index), reason.chars().take(1024).collect()))
    })
}
