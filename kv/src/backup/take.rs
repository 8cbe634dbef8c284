//! Taking a backup.

use std::{io, sync::OnceLock, time::Duration};

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use loggos_client::{
    Error, GroupId, Stamp,
    internal::{Destination, Kind},
};

use super::{
    Backup, BackupError, Leads,
    file::{Head, RESTORING, Writer},
    view::LIFETIME,
};
use crate::{
    error::{bad_reply, did_not_happen, is_split},
    reply::Reply,
    transaction::{
        Action, AttemptError, BackupOp, Conflict, Driver, Host, Id, Output, Program, Report, Share, Step,
        TxnRequest, TxnResponse, Wait, WaitPolicy, Write, Writes, split,
    },
};

const KEEP_EVERY: Duration = Duration::from_micros(LIFETIME / 6);

impl<H: Host> Driver<H> {
    /// See [`Kv::backup`](crate::Kv::backup). A page has at most `page` pairs.
    pub async fn back_up(
        &self,
        file: impl io::Write,
        page: u32,
        leads: &Leads,
        progress: impl FnMut(u64, u64),
    ) -> Result<Backup, BackupError> {
        let mut driver = self.clone();
        let freeze = async move {
            loop {
                match driver.freeze().await {
                    frozen if is_split(&frozen) => driver = driver.rerouted(),
                    frozen => return Ok((frozen?, driver)),
                }
            }
        };
        // A group that is split from here on keeps its whole view.
        let ((id, reports), driver) = self.detach(Kind::Read, freeze).await.map_err(did_not_happen)?;
        let head = driver.head(&reports, leads)?;
        let copied = driver.copy(id, head, file, page, leads, progress).await;
        if copied.is_err() {
            driver.broadcast(driver.routing().owners(), BackupOp::Release(id)).await;
        }
        copied.map(|()| head.backup()).map_err(|error| match error {
            BackupError::Call(error) => did_not_happen(error).into(),
            other => other,
        })
    }

    /// Has every group freeze a view, all of one moment. Returns what each had then.
    async fn freeze(&self) -> Result<(Id, Vec<Report>), Error> {
        let shares = split(&Program::from_iter([Step(Bytes::new(), Action::Count)]), self.routing());
        let (mut policy, nothing) = (WaitPolicy::Try, vec![Writes::default(); shares.len()]);
        loop {
            let id = OnceLock::new();
            let attempt = self.with_heartbeats(&id, self.try_freezing(&shares, policy, &id)).await;
            if let Some(&id) = id.get() {
                self.conclude(
                    id,
                    self.routing().owners().collect(),
                    attempt.is_ok().then(|| nothing.clone()),
                )
                .await;
            }
            match attempt {
                Ok(frozen) => return Ok(frozen),
                Err(AttemptError::Final(ending)) => {
                    return Err(ending.err().unwrap_or_else(bad_reply));
                }
                Err(AttemptError::Retry) => {
                    self.pause(shares[0].group, Conflict::default(), &mut Wait::default()).await?
                }
            }
            policy = WaitPolicy::Queue;
        }
    }

    /// Between the last vote and the first freeze, no other transaction is prepared in any group, so none is
    /// half done. And a group that freezes has not changed since its vote.
    async fn try_freezing(
        &self,
        shares: &[Share],
        policy: WaitPolicy,
        begun: &OnceLock<Id>,
    ) -> Result<(Id, Vec<Report>), AttemptError> {
        let (id, reports) = self.prepare_all(shares, policy, begun).await?;
        let freeze = |group| self.ask(group, TxnRequest::Backup(BackupOp::Freeze(id)));
        if try_join_all(self.routing().owners().map(freeze)).await?.contains(&TxnResponse::Missing) {
            return Err(AttemptError::Retry);
        }
        self.commit(id, &vec![Writes::default(); shares.len()]).await?;
        Ok((id, reports))
    }

    fn head(&self, reports: &[Report], leads: &Leads) -> Result<Head, Error> {
        let mut head = Head::default();
        for (group, report) in self.routing().owners().zip(reports) {
            let [Output::Number(keys)] = report.outputs[..] else {
                return Err(bad_reply());
            };
            head.keys += keys as u64;
            head.time = head.time.max(leads.by_clocks(group, report.time));
            head.version = head.version.max(report.version);
        }
        Ok(head)
    }

    async fn copy(
        &self,
        id: Id,
        head: Head,
        file: impl io::Write,
        count: u32,
        leads: &Leads,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<(), BackupError> {
        let (mut file, mut done, mut kept) = (Writer::new(file, head)?, 0, self.host().now());
        for (index, group) in self.routing().owners().enumerate() {
            let (mut after, mut has_more) = (None, true);
            while has_more {
                if self.host().now().since(kept) >= KEEP_EVERY {
                    kept = self.host().now();
                    self.broadcast(self.routing().owners().skip(index), BackupOp::KeepAlive(id)).await;
                }
                let pairs;
                (pairs, has_more) = self.page(group, BackupOp::Page { id, after, count }, leads).await?;
                (after, done) = (pairs.last().map(|pair| pair.key.clone()), done + pairs.len() as u64);
                file.write(pairs)?;
                progress(done, head.keys);
            }
            self.renewed().ask_in_background(group, TxnRequest::Backup(BackupOp::Release(id)));
        }
        if done != head.keys {
            return Err(bad_reply().into());
        }
        Ok(file.finish()?)
    }

    /// The pairs, and whether there are more.
    async fn page(
        &self,
        group: GroupId,
        page: BackupOp,
        leads: &Leads,
    ) -> Result<(Vec<Write>, bool), BackupError> {
        let reply = self
            .renewed()
            .call(Kind::Read, Destination::group(group), &TxnRequest::Backup(page).encode())
            .await?;
        let Some(Reply::Page(pairs, has_more)) = Reply::decode(&reply) else {
            return Err(BackupError::ViewLost(group));
        };
        if pairs.iter().any(|(key, _)| *key == RESTORING) {
            return Err(BackupError::Restoring);
        }
        let pairs = pairs.into_iter().map(|(key, held)| Write {
            key: reply.slice_ref(key),
            value: Some(reply.slice_ref(held.value)),
            expiry: held.expiry.map(|Stamp(micros)| leads.by_clocks(group, micros)),
        });
        Ok((pairs.collect(), has_more))
    }

    /// Sends `op` to `groups`. One that misses it only drops its view early, or late.
    async fn broadcast(&self, groups: impl Iterator<Item = GroupId>, op: BackupOp) {
        let driver = self.renewed();
        join_all(groups.map(|group| driver.ask(group, TxnRequest::Backup(op.clone())))).await;
    }
}
