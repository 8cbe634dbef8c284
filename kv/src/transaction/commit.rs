//! Two-phase commit, as its driver sees it.
//!
//! The first attempt asks all groups at once, and gives up at any conflict. Later ones ask them one by one,
//! in their order, and wait for their locks. So nobody waits for a group while holding a later one, which
//! rules out deadlock, and each queue is first come, first served, which rules out starvation.

use std::{sync::OnceLock, time::Duration};

use futures_lite::future::{or, poll_once};
use futures_util::future::join_all;
use loggos_client::{
    Error,
    internal::{Destination, Kind},
};
use loggos_core::GroupId;
use tokio::sync::oneshot;

use super::{
    Answer, Conflict, Driver, Fault, Host, Id, Program, Report, State, TxnOutcome, TxnRequest, TxnResponse,
    WaitPolicy, Writes,
    driver::{STALL, Wait},
    shares::{self, Share},
};
use crate::error::{BAD_REPLY, bad_reply, did_not_happen};

/// How often a driver shows its coordinator that it lives.
const HEARTBEAT: Duration = Duration::from_millis(200);
/// About one transaction in so many has its coordinator swept, so that leftovers go where no server runs.
const SWEEP_EVERY: u64 = 251;

/// Why an attempt at a transaction ends without committing.
pub enum AttemptError {
    /// Another attempt may do better.
    Retry,
    /// This is how the transaction ends.
    Final(Result<TxnOutcome, Error>),
}

impl From<Error> for AttemptError {
    /// Before the decision, nothing can have taken effect.
    fn from(error: Error) -> Self {
        Self::Final(Err(did_not_happen(error)))
    }
}

impl From<Fault> for AttemptError {
    fn from(fault: Fault) -> Self {
        Self::Final(Ok(TxnOutcome::Failed(fault)))
    }
}

impl<H: Host> Driver<H> {
    pub(super) async fn commit_across(
        &self,
        program: &Program,
        mut shares: Vec<Share>,
    ) -> Result<TxnOutcome, Error> {
        // The first coordinates. Any will do for a try, so spread that work.
        let turn = program.keys().next().map_or(0, |key| crate::route(key) >> 32) as usize % shares.len();
        shares.rotate_left(turn);
        let (mut policy, mut wait) = (WaitPolicy::Try, Wait::default());
        loop {
            let id = OnceLock::new();
            let attempt = self.with_heartbeats(&id, self.attempt(program, &shares, policy, &id)).await;
            let (writes, ending) = match attempt {
                Ok((outcome, writes)) => (Some(writes), Some(Ok(outcome))),
                Err(AttemptError::Final(ending)) => (None, Some(ending)),
                Err(AttemptError::Retry) => (None, None),
            };
            if let Some(&id) = id.get() {
                let groups = shares.iter().map(|share| share.group).collect();
                match writes {
                    Some(writes) => self.conclude_committed(id, program, groups, writes).await,
                    None => self.conclude(id, groups, None).await,
                }
            }
            match ending {
                Some(ending) => return ending,
                None if policy == WaitPolicy::Try => shares.sort_unstable_by_key(|share| share.group),
                None => self.pause(shares[0].group, Conflict::default(), &mut wait).await?,
            }
            policy = WaitPolicy::Queue;
        }
    }

    async fn attempt(
        &self,
        program: &Program,
        shares: &[Share],
        policy: WaitPolicy,
        begun: &OnceLock<Id>,
    ) -> Result<(TxnOutcome, Vec<Writes>), AttemptError> {
        let start = self.host().now();
        let (id, reports) = self.prepare_all(shares, policy, begun).await?;
        let took = self.host().now().since(start);
        // One that writes nothing commits too: only that proves that it held all its keys at once.
        let (outcome, writes) = match shares::join(program, self.routing(), shares, &reports, took) {
            Ok((outputs, writes)) => (TxnOutcome::Ran(outputs), writes),
            Err(fault) => (TxnOutcome::Failed(fault), vec![Writes::default(); shares.len()]),
        };
        self.commit(id, &writes).await?;
        Ok((outcome, writes))
    }

    /// Phase one: a yes from each group.
    pub(crate) async fn prepare_all(
        &self,
        shares: &[Share],
        policy: WaitPolicy,
        begun: &OnceLock<Id>,
    ) -> Result<(Id, Vec<Report>), AttemptError> {
        let (first, rest) = shares.split_first().expect("it has a group");
        let groups = Vec::from_iter(shares.iter().map(|share| share.group.0));
        let begin = TxnRequest::encode_begin(&groups, policy, &first.probe);
        let (id, answer) =
            match self.unwithdrawable().ask_encoded(Kind::Write, self.whole(first.group), begin).await? {
                TxnResponse::Begun(id, answer) => (*begun.get_or_init(|| id), answer),
                refusal => return Err(self.attempt_error(first, refusal)),
            };

        let mut reports = Vec::with_capacity(shares.len());
        reports.push(self.await_yes(id, first, policy, Some(TxnResponse::Answer(answer))).await?);
        if policy == WaitPolicy::Try {
            // Every vote is awaited, or a lock could arrive after its own clean-up.
            for vote in join_all(rest.iter().map(|share| self.await_yes(id, share, policy, None))).await {
                reports.push(vote?);
            }
        } else {
            for share in rest {
                reports.push(self.await_yes(id, share, policy, None).await?);
            }
        }
        Ok((id, reports))
    }

    /// Phase two. The transaction is decided when the coordinator applies this request.
    pub(crate) async fn commit(&self, id: Id, writes: &[Writes]) -> Result<(), AttemptError> {
        match self
            .ask_encoded(
                Kind::Write,
                Destination::group(id.coordinator()),
                TxnRequest::encode_commit(id, writes),
            )
            .await
        {
            Ok(TxnResponse::State(State::Committed)) => Ok(()),
            // Nobody else commits it, and this request ran once. So a missing record was an aborted one.
            Ok(TxnResponse::State(State::Aborted) | TxnResponse::Missing) => Err(AttemptError::Retry),
            Ok(_) => Err(AttemptError::Final(Err(Error::OutcomeUnknown(BAD_REPLY)))),
            Err(error) => Err(AttemptError::Final(Err(error))),
        }
    }

    /// Asks a group to prepare, unless there is a `response` already, and waits in its queue if need be.
    pub(super) async fn await_yes(
        &self,
        id: Id,
        share: &Share,
        policy: WaitPolicy,
        mut response: Option<TxnResponse>,
    ) -> Result<Report, AttemptError> {
        let mut wait = Wait::default();
        loop {
            let (kind, request) = match response {
                None | Some(TxnResponse::Ready) => {
                    (Kind::Write, TxnRequest::encode_prepare(id, policy, &share.probe))
                }
                Some(TxnResponse::Answer(Answer::Ran(report))) => return Ok(report),
                Some(TxnResponse::Answer(Answer::Held(conflict))) if policy == WaitPolicy::Queue => {
                    // Boxed, since each group's vote has this future, and few of them wait.
                    Box::pin(self.pause(share.group, conflict, &mut wait)).await?;
                    (Kind::Read, TxnRequest::LockStatus(id).encode())
                }
                Some(refusal) => return Err(self.attempt_error(share, refusal)),
            };
            response = Some(self.ask_encoded(kind, self.whole(share.group), request).await?);
        }
    }

    fn attempt_error(&self, share: &Share, refusal: TxnResponse) -> AttemptError {
        match refusal {
            TxnResponse::Answer(Answer::Unmet(index)) => {
                AttemptError::Final(Ok(TxnOutcome::Unmet(share.condition(index))))
            }
            TxnResponse::Answer(Answer::Failed(fault)) => fault.into(),
            TxnResponse::Answer(Answer::Held(_)) | TxnResponse::Missing => AttemptError::Retry,
            TxnResponse::Answer(Answer::Full) => {
                self.start_sweep(share.group);
                AttemptError::Retry
            }
            _ => bad_reply().into(),
        }
    }

    /// Does `work`, and meanwhile keeps the record alive, from when there is one.
    pub(crate) async fn with_heartbeats<T>(&self, id: &OnceLock<Id>, work: impl Future<Output = T>) -> T {
        let heartbeats = async {
            loop {
                self.host().sleep(HEARTBEAT).await;
                if let Some(&id) = id.get() {
                    self.for_background().ask_in_background(id.coordinator(), TxnRequest::Heartbeat(id));
                }
            }
        };
        or(work, heartbeats).await
    }

    /// Has a committed transaction finished everywhere. A resident caller goes on as soon as the requests are
    /// with its client, if the backlog has room.
    pub(super) async fn conclude_committed(
        &self,
        id: Id,
        program: &Program,
        groups: Vec<GroupId>,
        writes: Vec<Writes>,
    ) {
        let admitted = self.host().resident().and_then(|unfinished| unfinished.admit(program, &writes));
        let Some((keys, place)) = admitted else { return self.conclude(id, groups, Some(writes)).await };
        let driver = self.for_background();
        let mut rest = Box::pin(async move {
            driver.clean_up(id, groups, Some(writes), || drop(keys)).await;
            drop(place);
        });
        if poll_once(&mut rest).await.is_none() {
            self.host().spawn(rest);
        }
    }

    /// Has an attempt [cleaned up](Self::clean_up). It waits a little for that, so that the caller's next
    /// call finds the keys free.
    pub(crate) async fn conclude(&self, id: Id, groups: Vec<GroupId>, writes: Option<Vec<Writes>>) {
        let (driver, (freed, is_freed)) = (self.for_background(), oneshot::channel::<()>());
        self.host().spawn(async move { driver.clean_up(id, groups, writes, || drop(freed)).await });
        or(
            async {
                let _ = is_freed.await;
            },
            self.host().sleep(STALL),
        )
        .await;
    }

    /// Finishes an attempt everywhere: with its `writes` if it is known to have committed, and otherwise as
    /// its record says once it can no longer commit. Whatever fails here is left to a sweep.
    async fn clean_up(
        &self,
        id: Id,
        groups: Vec<GroupId>,
        writes: Option<Vec<Writes>>,
        on_freed: impl FnOnce(),
    ) {
        if writes.is_none() {
            let aborted = self.ask(id.coordinator(), TxnRequest::Abort(id, None)).await;
            if !matches!(aborted, Ok(TxnResponse::State(State::Aborted) | TxnResponse::Missing)) {
                return self.start_sweep(id.coordinator());
            }
        }
        let _ = self.finish_own(id, &groups, writes.unwrap_or_default(), on_freed).await;
        if id.number.0.is_multiple_of(SWEEP_EVERY) {
            self.start_sweep(id.coordinator());
        }
    }
}
