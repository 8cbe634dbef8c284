//! Carrying a decision to all groups that have a lock of its transaction, and only then forgetting it: a lock that
//! finds no record is taken for an aborted one's.
//!
//! A group that has been split since it prepared has given its child a share of the lock. So each half is sent its
//! own writes. Finishing twice does no harm, and nor does finishing where there is no lock.

use futures_util::future::join_all;
use loggos_client::{Error, internal::Kind};
use loggos_core::{GroupId, Partition};

use super::{Driver, Host, Id, TxnRecord, TxnRequest, Writes};
use crate::{error::is_split, route};

impl<H: Host> Driver<H> {
    /// For a transaction that was prepared in these `groups` by this driver's routing. If it has committed, there are
    /// `writes` for each.
    pub(super) async fn finish_own(
        &self,
        id: Id,
        groups: &[GroupId],
        writes: Vec<Writes>,
        on_freed: impl FnOnce(),
    ) -> Result<(), Error> {
        let finished = self.finish_each(id, groups, &writes).await;
        if is_split(&finished) {
            let partitions = Vec::from_iter(groups.iter().map(|&group| self.routing().partition(group)));
            Box::pin(self.rerouted().finish_within(id, &partitions, &writes)).await?;
        } else {
            finished?;
        }
        on_freed();
        self.forget(id).await
    }

    /// For another's. Its record does not say what its groups owned then, so all their descendants are told.
    pub(super) async fn finish_recorded(
        &self,
        id: Id,
        TxnRecord { groups, writes, .. }: TxnRecord,
    ) -> Result<(), Error> {
        let routing = self.host().routing();
        let partitions =
            Vec::from_iter(groups.into_iter().map(|group| routing.first_partition(GroupId(group))));
        self.routed_by(routing).finish_within(id, &partitions, &writes).await?;
        self.forget(id).await
    }

    /// Finishes it in every group that has come to own any route of these `partitions`.
    async fn finish_within(
        mut self,
        id: Id,
        partitions: &[Partition],
        writes: &[Writes],
    ) -> Result<(), Error> {
        loop {
            let routing = self.routing();
            let is_concerned =
                |&group: &GroupId| partitions.iter().any(|it| it.overlaps(routing.partition(group)));
            let groups = Vec::from_iter(routing.owners().filter(is_concerned));
            let blank = writes.first().map(|writes| Writes { clears: writes.clears, pairs: Vec::new() });
            let mut shares = blank.map_or(Vec::new(), |blank| vec![blank; groups.len()]);
            for write in writes.iter().flat_map(|writes| &writes.pairs) {
                if let Ok(index) = groups.binary_search(&routing.group_of(route(&write.key))) {
                    shares[index].pairs.push(write.clone());
                }
            }
            match self.finish_each(id, &groups, &shares).await {
                finished if is_split(&finished) => self = self.rerouted(),
                finished => return finished,
            }
        }
    }

    async fn finish_each(&self, id: Id, groups: &[GroupId], writes: &[Writes]) -> Result<(), Error> {
        let mut writes = writes.iter();
        let finish = |&group| {
            self.ask_encoded(Kind::Write, self.whole(group), TxnRequest::encode_finish(id, writes.next()))
        };
        join_all(groups.iter().map(finish)).await.into_iter().try_for_each(|finished| finished.map(drop))
    }

    async fn forget(&self, id: Id) -> Result<(), Error> {
        self.ask(id.coordinator(), TxnRequest::Forget(id)).await.map(drop)
    }
}
