//! Taking a backup.

use std::{io, sync::OnceLock, time::Duration};

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use loggos_client::{Error, Stamp, internal::Kind};

use super::{
    Backup, BackupError, Duty, RESTORING,
    file::{Head, Writer},
    view::LIFETIME,
};
use crate::{
    Reply,
    calls::NONSENSE,
    transaction::{
        Action, Driver, Host, Id, Manner, Obstacle, Output, Program, Request, Response, Setback, Share, Step,
        Wait, Write, Writes, harmless, split,
    },
};

const KEEP_EVERY: Duration = Duration::from_micros(LIFETIME / 6);

impl<H: Host> Driver<H> {
    /// See [`Kv::backup`](crate::Kv::backup). A page has at most `page` pairs.
    pub async fn back_up(
        &self,
        file: impl io::Write,
        page: u32,
        progress: impl FnMut(u64, u64),
    ) -> Result<Backup, BackupError> {
        let driver = self.clone();
        let (id, head) =
            self.detach(Kind::Read, async move { driver.freeze().await }).await.map_err(harmless)?;
        let copied = self.copy(id, head, file, page, progress).await;
        if copied.is_err() {
            self.tell(0, Duty::Thaw(id)).await;
        }
        copied.map(|()| head.backup()).map_err(|error| match error {
            BackupError::Call(error) => harmless(error).into(),
            other => other,
        })
    }

    /// Has every group freeze a view, all of one moment.
    async fn freeze(&self) -> Result<(Id, Head), Error> {
        let shares = split(&Program::from_iter([Step(Bytes::new(), Action::Count)]), self.groups);
        let (mut manner, nothing) = (Manner::Try, vec![Writes::default(); shares.len()]);
        loop {
            let id = OnceLock::new();
            let attempt = self.with_beats(&id, self.try_freezing(&shares, manner, &id)).await;
            if let Some(&id) = id.get() {
                self.conclude(id, (0..self.groups).collect(), attempt.is_ok().then(|| nothing.clone())).await;
            }
            match attempt {
                Ok(frozen) => return Ok(frozen),
                Err(Setback::Final(ending)) => {
                    return Err(ending.err().unwrap_or(Error::DidNotHappen(NONSENSE)));
                }
                Err(Setback::Conflict) => self.pause(0, Obstacle::default(), &mut Wait::default()).await?,
            }
            manner = Manner::Queue;
        }
    }

    /// Between the last vote and the first freeze, no other transaction is prepared in any group, so none is
    /// half done. And a group that freezes has not changed since its vote.
    async fn try_freezing(
        &self,
        shares: &[Share],
        manner: Manner,
        begun: &OnceLock<Id>,
    ) -> Result<(Id, Head), Setback> {
        let (id, reports) = self.prepare_all(shares, manner, begun).await?;
        let freeze = |group| self.ask(group, Request::Duty(Duty::Freeze(id)));
        if try_join_all((0..self.groups).map(freeze)).await?.contains(&Response::Missing) {
            return Err(Setback::Conflict);
        }
        self.commit(id, vec![Writes::default(); shares.len()]).await?;
        let mut head = Head::default();
        for report in reports {
            let [Output::Number(keys)] = report.outputs[..] else {
                return Err(Error::DidNotHappen(NONSENSE).into());
            };
            head.keys += keys as u64;
            (head.time, head.version) = (head.time.max(report.time), head.version.max(report.version));
        }
        Ok((id, head))
    }

    async fn copy(
        &self,
        id: Id,
        head: Head,
        file: impl io::Write,
        count: u32,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<(), BackupError> {
        let (mut file, mut done, mut kept) = (Writer::new(file, head)?, 0, self.host.now());
        for group in 0..self.groups {
            let (mut after, mut has_more) = (None, true);
            while has_more {
                if self.host.now().since(kept) >= KEEP_EVERY {
                    kept = self.host.now();
                    self.tell(group, Duty::Keep(id)).await;
                }
                let pairs;
                (pairs, has_more) = self.page(group, Duty::Page { id, after, count }).await?;
                (after, done) = (pairs.last().map(|pair| pair.key.clone()), done + pairs.len() as u64);
                file.write(pairs)?;
                progress(done, head.keys);
            }
            let driver = self.renewed();
            self.host.spawn(async move { drop(driver.ask(group, Request::Duty(Duty::Thaw(id))).await) });
        }
        if done != head.keys {
            return Err(Error::DidNotHappen(NONSENSE).into());
        }
        Ok(file.finish()?)
    }

    /// The pairs, and whether there are more.
    async fn page(&self, group: u32, page: Duty) -> Result<(Vec<Write>, bool), BackupError> {
        let reply = self.renewed().call(Kind::Read, group, &Request::Duty(page).encode()).await?;
        let Some(Reply::Page(pairs, has_more)) = Reply::decode(&reply) else {
            return Err(BackupError::ViewLost(crate::GroupId(group)));
        };
        if pairs.iter().any(|(key, _)| *key == RESTORING) {
            return Err(BackupError::Restoring);
        }
        let pairs = pairs.into_iter().map(|(key, held)| Write {
            key: reply.slice_ref(key),
            value: Some(reply.slice_ref(held.value)),
            expiry: held.expiry.map(|Stamp(micros)| micros),
        });
        Ok((pairs.collect(), has_more))
    }

    /// Gives a duty to the groups from `first` on. One that misses it only drops its view early, or late.
    async fn tell(&self, first: u32, duty: Duty) {
        let driver = self.renewed();
        join_all((first..self.groups).map(|group| driver.ask(group, Request::Duty(duty.clone())))).await;
    }
}
