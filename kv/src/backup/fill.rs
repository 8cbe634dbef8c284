//! Filling a cluster from a backup.

use std::{
    collections::BTreeMap,
    io::{Read, Seek},
};

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use loggos_client::Error;

use super::{Backup, BackupError, Duty, RESTORING, file::Reader};
use crate::{
    calls::{NONSENSE, invalid},
    transaction::{
        Action, Driver, Expiry, Host, Outcome, Output, Program, Request, Step, Test, Write, group_of,
    },
};

const MARKER: Bytes = Bytes::from_static(RESTORING);

impl<H: Host> Driver<H> {
    /// See [`Kv::restore`](crate::Kv::restore).
    pub async fn restore(
        &self,
        mut file: impl Read + Seek,
        progress: impl FnMut(u64, u64),
    ) -> Result<Backup, BackupError> {
        let start = file.stream_position()?;
        let (head, name) = Reader::check(&mut file)?;
        file.seek(std::io::SeekFrom::Start(start))?;
        let name = Bytes::from(format!("{name:016x}"));

        let is_resumed = match self.look(Vec::new(), Action::Get).await?.as_deref() {
            Some([Output::Found { value, .. }, _]) if *value == name => true,
            Some([Output::Found { .. }, _]) => return Err(BackupError::Restoring),
            Some([_, Output::Number(0)]) => false,
            Some(&[_, Output::Number(keys)]) => return Err(BackupError::NotEmpty(keys as u64)),
            _ => return Err(Error::DidNotHappen(NONSENSE).into()),
        };
        let driver = self.renewed();
        let outrank = |group| driver.ask(group, Request::Duty(Duty::Outrank(head.version)));
        try_join_all((0..self.groups).map(outrank)).await?;

        let unfinished = |error| BackupError::Unfinished(Box::new(error));
        if !is_resumed {
            let marked = self.look(vec![(MARKER, Test::Absent)], Action::Put(name, Expiry::Never)).await;
            match marked.map_err(|error| unfinished(error.into()))?.as_deref() {
                Some([_, Output::Number(1)]) => {}
                // Someone has written since the first look.
                Some(&[_, Output::Number(keys)]) => {
                    self.put(vec![Step(MARKER, Action::Delete)])
                        .await
                        .map_err(|error| unfinished(error.into()))?;
                    return Err(BackupError::NotEmpty(keys as u64 - 1));
                }
                _ => return Err(BackupError::Restoring),
            }
        }
        self.fill(file, progress).await.map(|()| head.backup()).map_err(unfinished)
    }

    /// Does something to the marker and counts all keys, if the conditions hold.
    async fn look(
        &self,
        conditions: Vec<(Bytes, Test)>,
        action: Action,
    ) -> Result<Option<Vec<Output>>, Error> {
        let steps = vec![Step(MARKER, action), Step(Bytes::new(), Action::Count)];
        let outcome = self.renewed().run(&Program { conditions, steps, ..Program::default() }).await?;
        Ok(if let Outcome::Ran(outputs) = outcome { Some(outputs) } else { None })
    }

    async fn fill(&self, file: impl Read, mut progress: impl FnMut(u64, u64)) -> Result<(), BackupError> {
        let (mut file, mut done) = (Reader::new(file)?, 0);
        while let Some(pairs) = file.next()? {
            done += pairs.len() as u64;
            let mut by_group = BTreeMap::<_, Vec<_>>::new();
            for Write { key, value, expiry } in pairs {
                let put = Action::Put(value.unwrap_or_default(), expiry.map_or(Expiry::Never, Expiry::At));
                by_group.entry(group_of(&key, self.groups)).or_default().push(Step(key, put));
            }
            join_all(by_group.into_values().map(|steps| self.put(steps)))
                .await
                .into_iter()
                .collect::<Result<(), _>>()?;
            progress(done, file.head.keys);
        }
        Ok(self.put(vec![Step(MARKER, Action::Delete)]).await?)
    }

    async fn put(&self, steps: Vec<Step>) -> Result<(), Error> {
        match self.renewed().run(&Program::from_iter(steps)).await? {
            Outcome::Failed(fault) => Err(invalid(fault)),
            Outcome::Ran(_) | Outcome::Unmet(_) => Ok(()),
        }
    }
}
