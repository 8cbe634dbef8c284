//! Filling a cluster from a backup.
//!
//! A restore first sets a marker, and under that a *fence* key in each group. Each of its writes is on the condition
//! that the fence of its group still stands, and so needs no other group. One that was thought dead can do no harm
//! once another has taken over, or the cluster has been flushed, since both take its fences down.

use std::{
    collections::BTreeMap,
    io::{Read, Seek, SeekFrom},
};

use bytes::Bytes;
use futures_util::{StreamExt, future::try_join_all, stream::FuturesUnordered};
use loggos_client::{Error, GroupId};

use super::{
    Backup, BackupError, Leads,
    file::{RESTORING, Reader},
};
use crate::{
    Version,
    error::{bad_reply, did_not_happen, invalid, is_split},
    key::group_of,
    transaction::{
        Action, BackupOp, Driver, Expiry, Host, Output, Program, Step, Test, TxnOutcome, TxnRequest, Write,
    },
};

const MARKER: Bytes = Bytes::from_static(RESTORING);
/// What the marker holds until the cluster is known to have no other key. Then it names the backup.
const UNCHECKED: Bytes = Bytes::new();

/// How a fence's key starts. The marker's version follows, and a number that takes it to its group.
const FENCE_PREFIX: &str = ".loggos/restoring/";
/// The blocks of the file that are being written at once.
const BLOCKS_IN_FLIGHT: usize = 8;

type Fences = BTreeMap<GroupId, Bytes>;
/// The marker, if there is one, and the number of other keys.
type MarkerState = (Option<(Bytes, Version)>, u64);

impl<H: Host> Driver<H> {
    /// See [`Kv::restore`](crate::Kv::restore).
    pub async fn restore(
        &self,
        mut file: impl Read + Seek,
        leads: &Leads,
        progress: impl FnMut(u64, u64),
    ) -> Result<Backup, BackupError> {
        let start = file.stream_position()?;
        let (head, hash) = Reader::check(&mut file)?;
        file.seek(SeekFrom::Start(start))?;
        let name = Bytes::from(format!("{hash:016x}"));

        let (marker, others) = self.look().await?;
        match marker.as_ref().map(|(value, _)| value).filter(|&value| *value != UNCHECKED) {
            Some(value) if *value != name => return Err(BackupError::Restoring),
            None if others > 0 => return Err(BackupError::NotEmpty(others)),
            _ => {}
        }
        self.raise_versions(head.version).await.map_err(did_not_happen)?;

        let filled = async { self.fill(self.take_over(marker, name).await?, file, leads, progress).await };
        filled.await.map(|()| head.backup()).map_err(|error| match error {
            BackupError::NotEmpty(_) | BackupError::Displaced => error,
            _ => BackupError::Unfinished(Box::new(error)),
        })
    }

    /// Has every group go on from `version`. Any that is split off later does so by itself.
    async fn raise_versions(&self, version: Version) -> Result<(), Error> {
        loop {
            let driver = self.renewed().rerouted();
            let raise = |group| driver.ask(group, TxnRequest::Backup(BackupOp::RaiseVersion(version)));
            match try_join_all(driver.routing().owners().map(raise)).await {
                raised if is_split(&raised) => {}
                raised => return raised.map(drop),
            }
        }
    }

    /// Gives the marker a new version, and returns that.
    async fn take_over(&self, marker: Option<(Bytes, Version)>, name: Bytes) -> Result<Version, BackupError> {
        let mut test = marker.as_ref().map_or(Test::Absent, |&(_, version)| Test::Version(version));
        if marker.is_none_or(|(value, _)| value != name) {
            let (version, others) = self.mark(test, UNCHECKED).await?;
            test = Test::Version(version);
            if others > 0 {
                self.write_if(MARKER, test, vec![Step(MARKER, Action::Delete)]).await?;
                return Err(BackupError::NotEmpty(others));
            }
        }
        Ok(self.mark(test, name).await?.0)
    }

    /// Sets the marker. Returns its version, and the number of other keys.
    async fn mark(&self, test: Test, value: Bytes) -> Result<(Version, u64), BackupError> {
        self.write_if(MARKER, test, vec![Step(MARKER, Action::Put(value.clone(), Expiry::Never))]).await?;
        match self.look().await? {
            (Some((found, version)), others) if found == value => Ok((version, others)),
            _ => Err(BackupError::Displaced),
        }
    }

    /// Puts up the fences of the restore whose marker has this version, and takes down any other's.
    async fn fence(&self, marker: Version) -> Result<Fences, BackupError> {
        let list = Program::from_iter([Step(FENCE_PREFIX.into(), Action::List)]);
        let TxnOutcome::Ran(mut outputs) = self.renewed().run(&list).await? else {
            return Err(bad_reply().into());
        };
        let Some(Output::Keys(old)) = outputs.pop() else { return Err(bad_reply().into()) };
        let (routing, mut fences) = (self.routing(), Fences::new());
        let (groups, mut keys) =
            (routing.owners().count(), (0..).map(|n| format!("{FENCE_PREFIX}{}/{n}", marker.0)));
        while let Some(key) = keys.next().filter(|_| fences.len() < groups) {
            fences.entry(group_of(key.as_bytes(), routing)).or_insert(key.into());
        }
        let new = fences.values().map(|key| Step(key.clone(), Action::Put(Bytes::new(), Expiry::Never)));
        let steps = old.into_iter().map(|key| Step(key, Action::Delete)).chain(new);
        self.write_if(MARKER, Test::Version(marker), steps.collect()).await.map(|()| fences)
    }

    async fn fill(
        &self,
        marker: Version,
        file: impl Read,
        leads: &Leads,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<(), BackupError> {
        let fences = self.fence(marker).await?;
        let (mut file, mut writing, mut done) = (Reader::new(file)?, FuturesUnordered::new(), 0);
        let mut has_more = true;
        loop {
            while has_more && writing.len() < BLOCKS_IN_FLIGHT {
                match file.next()? {
                    Some(pairs) => writing.push(self.write_block(pairs, &fences, leads)),
                    None => has_more = false,
                }
            }
            let Some(written) = writing.next().await else { break };
            done += written?;
            progress(done, file.head.keys);
        }
        let own = fences.values().cloned().chain([MARKER]).map(|key| Step(key, Action::Delete));
        self.write_if(MARKER, Test::Version(marker), own.collect()).await
    }

    /// Writes each group's share of `pairs` behind that group's fence. Returns how many they were.
    async fn write_block(
        &self,
        pairs: Vec<Write>,
        fences: &Fences,
        leads: &Leads,
    ) -> Result<u64, BackupError> {
        let (count, mut shares) = (pairs.len() as u64, BTreeMap::<_, Vec<_>>::new());
        for Write { key, value, expiry } in pairs {
            let group = group_of(&key, self.routing());
            let expiry = expiry.map_or(Expiry::Never, |micros| Expiry::At(leads.by_log(group, micros)));
            shares.entry(group).or_default().push(Step(key, Action::Put(value.unwrap_or_default(), expiry)));
        }
        let write = |(group, steps)| self.write_if(fences[&group].clone(), Test::Value(Bytes::new()), steps);
        try_join_all(shares.into_iter().map(write)).await.map(|_| count)
    }

    async fn look(&self) -> Result<MarkerState, Error> {
        let program = Program::from_iter([Step(MARKER, Action::Get), Step(Bytes::new(), Action::Count)]);
        let TxnOutcome::Ran(outputs) = self.renewed().run(&program).await? else {
            return Err(bad_reply());
        };
        match &outputs[..] {
            [Output::Found { value, version, .. }, Output::Number(keys @ 1..)] => {
                Ok((Some((value.clone(), *version)), *keys as u64 - 1))
            }
            [Output::Nothing, Output::Number(keys)] => Ok((None, *keys as u64)),
            _ => Err(bad_reply()),
        }
    }

    /// Takes the steps if `key` passes the test.
    async fn write_if(&self, key: Bytes, test: Test, steps: Vec<Step>) -> Result<(), BackupError> {
        let program = Program { conditions: vec![(key, test)], steps, ..Program::default() };
        match self.renewed().run(&program).await? {
            TxnOutcome::Ran(_) => Ok(()),
            TxnOutcome::Unmet(_) => Err(BackupError::Displaced),
            TxnOutcome::Failed(fault) => Err(invalid(fault).into()),
        }
    }
}
