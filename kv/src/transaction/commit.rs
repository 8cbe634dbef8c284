//! Two-phase commit, as its driver sees it.
//!
//! The first attempt asks all groups at once, and gives up at any conflict. Later ones ask them one by one,
//! in their order, and wait in line. So nobody waits for a group while holding a later one, which rules out
//! deadlock, and each line is first come, first served, which rules out starvation.

use std::{sync::OnceLock, time::Duration};

use futures_lite::future::or;
use futures_util::future::join_all;
use loggos_client::Error;
use tokio::sync::oneshot;

use super::{
    Answer, Driver, Host, Id, Manner, Obstacle, Outcome, Program, Record, Report, Request, Response, State,
    Writes,
    driver::{STALL, Wait, harmless},
    shares::{self, Share},
};
use crate::calls::NONSENSE;

/// How often a driver shows its coordinator that it lives.
const BEAT: Duration = Duration::from_millis(200);
/// About one transaction in so many has its coordinator swept, so that leftovers go where no server runs.
const SWEEP_EVERY: u64 = 251;

/// Why an attempt ends without committing.
pub(crate) enum Setback {
    /// Another attempt may do better.
    Conflict,
    Final(Result<Outcome, Error>),
}

impl From<Error> for Setback {
    /// Before the decision, nothing can have taken effect.
    fn from(error: Error) -> Self {
        Self::Final(Err(harmless(error)))
    }
}

impl<H: Host> Driver<H> {
    pub(super) async fn commit_across(
        &self,
        program: &Program,
        mut shares: Vec<Share>,
    ) -> Result<Outcome, Error> {
        // The first coordinates. Any will do for a try, so spread that work.
        let turn = program.keys().next().map_or(0, |key| crate::route(key) >> 32) as usize % shares.len();
        shares.rotate_left(turn);
        let (mut manner, mut wait) = (Manner::Try, Wait::default());
        loop {
            let id = OnceLock::new();
            let attempt = self.with_beats(&id, self.attempt(program, &shares, manner, &id)).await;
            let (writes, ending) = match attempt {
                Ok((outcome, writes)) => (Some(writes), Some(Ok(outcome))),
                Err(Setback::Final(ending)) => (None, Some(ending)),
                Err(Setback::Conflict) => (None, None),
            };
            if let Some(&id) = id.get() {
                self.conclude(id, shares.iter().map(|share| share.group).collect(), writes).await;
            }
            match ending {
                Some(ending) => return ending,
                None if manner == Manner::Try => shares.sort_unstable_by_key(|share| share.group),
                None => self.pause(shares[0].group, Obstacle::default(), &mut wait).await?,
            }
            manner = Manner::Queue;
        }
    }

    async fn attempt(
        &self,
        program: &Program,
        shares: &[Share],
        manner: Manner,
        begun: &OnceLock<Id>,
    ) -> Result<(Outcome, Vec<Writes>), Setback> {
        let (id, reports) = self.prepare_all(shares, manner, begun).await?;
        // One that writes nothing commits too: only that proves that it held all its keys at once.
        let (outcome, writes) = match shares::join(program, self.groups, shares, &reports) {
            Ok((outputs, writes)) => (Outcome::Ran(outputs), writes),
            Err(fault) => (Outcome::Failed(fault), vec![Writes::default(); shares.len()]),
        };
        self.commit(id, writes.clone()).await.map(|()| (outcome, writes))
    }

    /// Phase one: a yes from each group.
    pub(crate) async fn prepare_all(
        &self,
        shares: &[Share],
        manner: Manner,
        begun: &OnceLock<Id>,
    ) -> Result<(Id, Vec<Report>), Setback> {
        let (first, rest) = shares.split_first().expect("it has a group");
        let groups = shares.iter().map(|share| share.group).collect();
        let (id, answer) =
            match self.ask(first.group, Request::Begin { groups, manner, probe: first.probe.clone() }).await?
            {
                Response::Begun(id, answer) => (*begun.get_or_init(|| id), answer),
                refusal => return Err(self.setback(first, refusal)),
            };

        let mut reports = vec![self.await_yes(id, first, manner, Some(Response::Answer(answer))).await?];
        if manner == Manner::Try {
            // Every vote is awaited, or a claim could arrive after its own clean-up.
            for vote in join_all(rest.iter().map(|share| self.await_yes(id, share, manner, None))).await {
                reports.push(vote?);
            }
        } else {
            for share in rest {
                reports.push(self.await_yes(id, share, manner, None).await?);
            }
        }
        Ok((id, reports))
    }

    pub(crate) async fn commit(&self, id: Id, writes: Vec<Writes>) -> Result<(), Setback> {
        match self.ask(id.coordinator, Request::Commit(id, writes)).await {
            Ok(Response::State(State::Committed)) => Ok(()),
            // Nobody else commits it, and this request ran once. So a missing record was an aborted one.
            Ok(Response::State(State::Aborted) | Response::Missing) => Err(Setback::Conflict),
            Ok(_) => Err(Setback::Final(Err(Error::OutcomeUnknown(NONSENSE)))),
            Err(error) => Err(Setback::Final(Err(error))),
        }
    }

    /// Asks a group to prepare, unless there is a `response` already, and waits in its line if need be.
    async fn await_yes(
        &self,
        id: Id,
        share: &Share,
        manner: Manner,
        mut response: Option<Response>,
    ) -> Result<Report, Setback> {
        let mut wait = Wait::default();
        loop {
            let request = match response {
                None | Some(Response::Ready) => Request::Prepare { id, manner, probe: share.probe.clone() },
                Some(Response::Answer(Answer::Ran(report))) => return Ok(report),
                Some(Response::Answer(Answer::Held(obstacle))) if manner == Manner::Queue => {
                    self.pause(share.group, obstacle, &mut wait).await?;
                    Request::Standing(id)
                }
                Some(refusal) => return Err(self.setback(share, refusal)),
            };
            response = Some(self.ask(share.group, request).await?);
        }
    }

    fn setback(&self, share: &Share, refusal: Response) -> Setback {
        match refusal {
            Response::Answer(Answer::Unmet(index)) => {
                Setback::Final(Ok(Outcome::Unmet(share.condition(index))))
            }
            Response::Answer(Answer::Failed(fault)) => Setback::Final(Ok(Outcome::Failed(fault))),
            Response::Answer(Answer::Held(_)) | Response::Missing => Setback::Conflict,
            Response::Answer(Answer::Full) => {
                self.suspect(share.group);
                Setback::Conflict
            }
            _ => Error::DidNotHappen(NONSENSE).into(),
        }
    }

    /// Does `work`, and meanwhile keeps the record alive, from when there is one.
    pub(crate) async fn with_beats<T>(&self, id: &OnceLock<Id>, work: impl Future<Output = T>) -> T {
        let beats = async {
            loop {
                self.host.sleep(BEAT).await;
                if let Some((&id, driver)) = id.get().zip(Some(self.afresh())) {
                    self.host.spawn(async move { drop(driver.ask(id.coordinator, Request::Beat(id)).await) });
                }
            }
        };
        or(work, beats).await
    }

    /// Has an attempt finished everywhere: with its `writes` if it is known to have committed, and otherwise
    /// as its record says once it can no longer commit. It waits a little for that, so that the caller's next
    /// call finds the keys free. Whatever fails here is left to a sweep.
    pub(crate) async fn conclude(&self, id: Id, groups: Vec<u32>, writes: Option<Vec<Writes>>) {
        let (driver, (freed, is_freed)) = (self.afresh(), oneshot::channel::<()>());
        self.host.spawn(async move {
            let record = match writes {
                Some(writes) => Record { groups, state: State::Committed, writes },
                None => match driver.ask(id.coordinator, Request::Abort(id, None)).await {
                    Ok(Response::State(State::Aborted) | Response::Missing) => {
                        Record { groups, state: State::Aborted, writes: Vec::new() }
                    }
                    _ => return driver.suspect(id.coordinator),
                },
            };
            let _ = driver.finish(id, record, || drop(freed)).await;
            if id.number.0.is_multiple_of(SWEEP_EVERY) {
                driver.suspect(id.coordinator);
            }
        });
        or(async { drop(is_freed.await) }, self.host.sleep(STALL)).await;
    }
}
