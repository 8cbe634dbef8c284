//! The termination protocol: how anyone finishes a transaction whose driver has gone.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};
use loggos_client::{Error, internal::Kind};
use loggos_core::GroupId;

use super::{Driver, Host, Id, State, TxnRecord, TxnRequest, TxnResponse};
use crate::{
    Kv,
    error::{bad_reply, did_not_happen},
};

/// How long a pending record may go without a heartbeat. Only progress depends on it.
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
        self.sweep_groups(self.routing().await?.owners()).await
    }

    /// The same for some groups. It asks a nearby replica first, so it costs an idle cluster no traffic.
    pub(crate) async fn sweep_groups(&self, groups: impl Iterator<Item = GroupId>) -> Result<usize, Error> {
        let routing = self.routing().await?;
        let sweep = |group| async move {
            let nearby =
                self.client().read_stale(routing.route_to(group), TxnRequest::ListOpen.encode()).await?;
            match TxnResponse::decode(&nearby) {
                Some(TxnResponse::Open(open)) if open.is_empty() => Ok(0),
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
    pub async fn sweep(&self, group: GroupId) -> Result<usize, Error> {
        let driver = self.clone();
        self.detach(Kind::Read, async move { driver.sweep_here(group).await.map_err(did_not_happen) }).await
    }

    /// Starts a sweep, unless this host has one under way.
    pub(super) fn start_sweep(&self, group: GroupId) {
        if self.host().sweeps().begin(group) {
            let driver = self.for_background();
            self.host().spawn(async move {
                let _ = driver.sweep_here(group).await;
                driver.host().sweeps().end(group);
            });
        }
    }

    async fn sweep_here(&self, group: GroupId) -> Result<usize, Error> {
        let TxnResponse::Open(open) = self.ask(group, TxnRequest::ListOpen).await? else {
            return Err(bad_reply());
        };
        let ended = join_all(open.iter().map(|&id| self.terminate(id, group))).await;
        ended.into_iter().collect::<Result<(), _>>().map(|()| open.len())
    }

    async fn terminate(&self, id: Id, met_in: GroupId) -> Result<(), Error> {
        let mut found = self.ask(id.coordinator(), TxnRequest::GetRecord(id)).await?;
        if let TxnResponse::Record(TxnRecord { state: State::Pending(heartbeats), .. }) = found {
            self.host().sleep(PATIENCE).await;
            // Silence decides nothing: its commit may be on the way. The coordinator's log puts the two in
            // order.
            self.ask(id.coordinator(), TxnRequest::Abort(id, Some(heartbeats))).await?;
            found = self.ask(id.coordinator(), TxnRequest::GetRecord(id)).await?;
        }
        match found {
            TxnResponse::Record(TxnRecord { state: State::Pending(_), .. }) => Ok(()),
            TxnResponse::Record(record) => self.finish_recorded(id, record).await,
            // The record came before any lock, so it is forgotten. A lock that is still there came late.
            TxnResponse::Missing => self.ask(met_in, TxnRequest::Finish(id, None)).await.map(drop),
            _ => Err(bad_reply()),
        }
    }
}
