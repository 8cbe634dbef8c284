//! Filling a cluster from a backup.
//!
//! A restore first sets a marker, and each of its writes is on the condition that the marker is still its
//! own. So one that was thought dead can do no harm once another has taken over, or the cluster has been
//! flushed.

use std::io::{Read, Seek, SeekFrom};

use bytes::Bytes;
use futures_util::future::try_join_all;
use loggos_client::Error;

use super::{
    Backup, BackupError, Leads,
    file::{RESTORING, Reader},
};
use crate::{
    Version,
    error::{BAD_REPLY, did_not_happen, invalid, is_split},
    key::group_of,
    transaction::{
        Action, BackupOp, Driver, Expiry, Host, Output, Program, Step, Test, TxnOutcome, TxnRequest, Write,
    },
};

const MARKER: Bytes = Bytes::from_static(RESTORING);
/// What the marker holds until the cluster is known to have no other key. Then it names the backup.
const UNCHECKED: Bytes = Bytes::new();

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
                self.write_if(test, vec![Step(MARKER, Action::Delete)]).await?;
                return Err(BackupError::NotEmpty(others));
            }
        }
        Ok(self.mark(test, name).await?.0)
    }

    /// Sets the marker. Returns its version, and the number of other keys.
    async fn mark(&self, test: Test, value: Bytes) -> Result<(Version, u64), BackupError> {
        self.write_if(test, vec![Step(MARKER, Action::Put(value.clone(), Expiry::Never))]).await?;
        match self.look().await? {
            (Some((found, version)), others) if found == value => Ok((version, others)),
            _ => Err(BackupError::Displaced),
        }
    }

    async fn fill(
        &self,
        marker: Version,
        file: impl Read,
        leads: &Leads,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<(), BackupError> {
        let put = |Write { key, value, expiry }| {
            let expiry = expiry.map(|micros| leads.by_log(group_of(&key, self.routing()), micros));
            Step(key, Action::Put(value.unwrap_or_default(), expiry.map_or(Expiry::Never, Expiry::At)))
        };
        let (mut file, mut done) = (Reader::new(file)?, 0);
        while let Some(pairs) = file.next()? {
            done += pairs.len() as u64;
            self.write_if(Test::Version(marker), pairs.into_iter().map(put).collect()).await?;
            progress(done, file.head.keys);
        }
        self.write_if(Test::Version(marker), vec![Step(MARKER, Action::Delete)]).await
    }

    async fn look(&self) -> Result<MarkerState, Error> {
        let program = Program::from_iter([Step(MARKER, Action::Get), Step(Bytes::new(), Action::Count)]);
        let TxnOutcome::Ran(outputs) = self.renewed().run(&program).await? else {
            return Err(Error::DidNotHappen(BAD_REPLY));
        };
        match &outputs[..] {
            [Output::Found { value, version, .. }, Output::Number(keys @ 1..)] => {
                Ok((Some((value.clone(), *version)), *keys as u64 - 1))
            }
            [Output::Nothing, Output::Number(keys)] => Ok((None, *keys as u64)),
            _ => Err(Error::DidNotHappen(BAD_REPLY)),
        }
    }

    /// Takes the steps if the marker passes the test.
    async fn write_if(&self, test: Test, steps: Vec<Step>) -> Result<(), BackupError> {
        let program = Program { conditions: vec![(MARKER, test)], steps, ..Program::default() };
        match self.renewed().run(&program).await? {
            TxnOutcome::Ran(_) => Ok(()),
            TxnOutcome::Unmet(_) => Err(BackupError::Displaced),
            TxnOutcome::Failed(fault) => Err(invalid(fault).into()),
        }
    }
}
