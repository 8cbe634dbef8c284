//! The termination protocol: how anyone finishes a transaction whose driver has gone.

use std::{ops::Range, sync::PoisonError, time::Duration};

use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};
use loggos_client::{Error, internal::Kind};

use super::{Driver, Host, Id, Record, Request, Response, State, driver::harmless};
use crate::{Kv, calls::NONSENSE};

/// How long a pending record may go without a beat. Only progress depends on it.
const PATIENCE: Duration = Duration::from_secs(1);
/// Groups that are swept at once.
const SWEEP_WIDTH: usize = 16;

impl Kv {
    /// Finishes the transactions whose callers have died in the middle, and returns how many transactions it
    /// found open. It takes about a second if there are any.
    ///
    /// Nothing depends on it: a call that meets such a transaction finishes it, and so does a later
    /// transaction now and then. This only frees their few bytes sooner.
    pub async fn sweep(&self) -> Result<usize, Error> {
        self.sweep_groups(0..self.client().layout().await?.groups).await
    }

    /// The same for some groups. It asks a nearby replica first, so it costs an idle cluster no traffic.
    #[doc(hidden)]
    pub async fn sweep_groups(&self, groups: Range<u32>) -> Result<usize, Error> {
        let sweep = |group: u32| async move {
            let nearby = self.client().read_stale(group.into(), Request::Survey.encode()).await?;
            match Response::decode(&nearby) {
                Some(Response::Open(open)) if open.is_empty() => Ok(0),
                _ => self.driver().await?.sweep(group).await,
            }
        };
        let found: Vec<_> =
            stream::iter(groups).map(sweep).buffer_unordered(SWEEP_WIDTH).try_collect().await?;
        Ok(found.iter().sum())
    }
}

impl<H: Host> Driver<H> {
    /// Finishes the oldest transactions that are open in `group`, unless their drivers are still at work.
    /// Returns how many it found open.
    pub async fn sweep(&self, group: u32) -> Result<usize, Error> {
        let driver = self.clone();
        self.detach(Kind::Read, async move { driver.sweep_here(group).await.map_err(harmless) }).await
    }

    /// Starts a sweep, unless this host has one under way.
    pub(super) fn suspect(&self, group: u32) {
        if self.host.sweeps().lock().unwrap_or_else(PoisonError::into_inner).insert(group) {
            let driver = self.afresh();
            self.host.spawn(async move {
                let _ = driver.sweep_here(group).await;
                driver.host.sweeps().lock().unwrap_or_else(PoisonError::into_inner).remove(&group);
            });
        }
    }

    /// Carries a decision to all its groups, and only then forgets it: a claim that finds no record is
    /// taken for an aborted one's.
    pub(super) async fn finish(&self, id: Id, record: Record, on_freed: impl FnOnce()) -> Result<(), Error> {
        let mut writes = record.writes.into_iter();
        let finish = |group| self.ask(group, Request::Finish(id, writes.next()));
        join_all(record.groups.into_iter().map(finish)).await.into_iter().try_for_each(|it| it.map(drop))?;
        on_freed();
        self.ask(id.coordinator, Request::Forget(id)).await.map(drop)
    }

    async fn sweep_here(&self, group: u32) -> Result<usize, Error> {
        let Response::Open(open) = self.ask(group, Request::Survey).await? else {
            return Err(Error::DidNotHappen(NONSENSE));
        };
        let ended = join_all(open.iter().map(|&id| self.terminate(id, group))).await;
        ended.into_iter().collect::<Result<(), _>>().map(|()| open.len())
    }

    async fn terminate(&self, id: Id, met_in: u32) -> Result<(), Error> {
        let mut found = self.ask(id.coordinator, Request::Inquire(id)).await?;
        if let Response::Record(Record { state: State::Pending(beats), .. }) = found {
            self.host.sleep(PATIENCE).await;
            // Silence decides nothing: its commit may be on the way. The coordinator's log puts the two in order.
            self.ask(id.coordinator, Request::Abort(id, Some(beats))).await?;
            found = self.ask(id.coordinator, Request::Inquire(id)).await?;
        }
        match found {
            Response::Record(Record { state: State::Pending(_), .. }) => Ok(()),
            Response::Record(record) => self.finish(id, record, || ()).await,
            // The record came before any claim, so it is forgotten. A claim that is still there came late.
            Response::Missing => self.ask(met_in, Request::Finish(id, None)).await.map(drop),
            _ => Err(Error::DidNotHappen(NONSENSE)),
        }
    }
}
