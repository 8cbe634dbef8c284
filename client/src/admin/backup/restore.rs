//! Filling a new cluster from a backup.

use std::io::{Read, Seek, SeekFrom};

use futures_util::{StreamExt, TryStreamExt, stream};
use loggos_core::{GroupId, Routing, Support};
use loggos_net::export::ExportPoint;
use loggos_paxos::delivery::{ImportOutcome, ImportStep};

use super::{
    Backup, BackupError, Engine,
    engine::ask,
    file::{Reader, Section},
};
use crate::{Cause, Error, destination::Destination, router::Kind};

/// Groups that are checked at once.
const WIDTH: usize = 64;

/// See [`Admin::restore`](crate::admin::Admin::restore). The cluster's state machine is at `version`, and its nodes
/// have these `supports`.
pub async fn restore(
    engine: &impl Engine,
    routing: Routing,
    (version, supports): (u32, &[Support]),
    mut file: impl Read + Seek,
    mut progress: impl FnMut(u64, u64),
) -> Result<Backup, BackupError> {
    let start = file.stream_position()?;
    let reader = Reader::new(&mut file)?;
    check_groups(reader.routing, routing).map_err(BackupError::Unsuitable)?;
    let (sections, hash) = reader.check()?;
    let is_suitable = |section: &Section| check_version(section.point, version, supports);
    sections.iter().try_for_each(is_suitable).map_err(BackupError::Unsuitable)?;

    let importer = &Importer { engine, routing, id: u128::from(hash) << 1 | 1 };
    let looks = Vec::from_iter(routing.owners().map(|group| importer.stage(group, 0, Vec::new())));
    let staged: Vec<_> = stream::iter(looks).buffered(WIDTH).try_collect().await.map_err(did_not_happen)?;

    file.seek(SeekFrom::Start(start))?;
    let (mut reader, mut backup) = (Reader::new(file)?, Backup::default());
    for (section, staged) in sections.iter().zip(staged) {
        importer.fill(section, staged, &mut reader).await.map_err(|error| match error {
            BackupError::Unreadable(GroupId(0), _) => error,
            _ => BackupError::Unfinished(Box::new(error)),
        })?;
        let (bytes, time) = (backup.bytes + section.length, backup.time.max(section.point.time));
        backup = Backup { groups: backup.groups + 1, bytes, time };
        progress(backup.groups.into(), routing.groups().into());
    }
    Ok(backup)
}

fn check_groups(taken: Routing, routing: Routing) -> Result<(), String> {
    let (needed, found) = (taken.groups(), routing.groups());
    if needed == found && found == routing.doubled_groups() {
        return Ok(());
    }
    Err(format!(
        "it needs {needed} groups of equal size, and the cluster has {found}. Found a new one with {needed}"
    ))
}

fn check_version(
    ExportPoint { version, layout, .. }: ExportPoint,
    current: u32,
    supports: &[Support],
) -> Result<(), String> {
    if version > current {
        return Err(format!(
            "it has version {version} of the state machine, and the cluster is at version {current}"
        ));
    }
    for support in supports {
        if version < support.oldest {
            return Err(format!(
                "it has version {version} of the state machine, and a node runs only later ones"
            ));
        }
        // Here 0 is compared too: nothing else keeps a plain machine's backup out of a typed one.
        if layout != support.layout(version) {
            return Err("it is of a state machine with other types than the cluster's".into());
        }
    }
    Ok(())
}

/// A look changes nothing, whether it happened or not.
fn did_not_happen(error: BackupError) -> BackupError {
    match error {
        BackupError::Call(error) => Error::DidNotHappen(error.cause().clone()).into(),
        other => other,
    }
}

struct Importer<'a, E> {
    engine: &'a E,
    routing: Routing,
    id: u128,
}

impl<E: Engine> Importer<'_, E> {
    /// Gives a group what it lacks of its `section`, of which so many bytes are `staged`, unless all is loaded.
    async fn fill(
        &self,
        section @ &Section { group, point, length, .. }: &Section,
        mut staged: Option<u64>,
        reader: &mut Reader<impl Read>,
    ) -> Result<(), BackupError> {
        let mut offset = 0;
        reader.enter(section)?;
        while let Some(bytes) = reader.piece()? {
            let start = offset;
            offset += bytes.len() as u64;
            if staged == Some(start) {
                staged = self.stage(group, start, bytes).await?;
            }
        }
        let load = ImportStep::Load { id: self.id, length, version: point.version, time: point.time };
        match self.take(group, load).await? {
            None => Ok(()),
            Some(_) => Err(Error::DidNotHappen(Cause::Refused("another restore is under way".into())).into()),
        }
    }

    async fn stage(&self, group: GroupId, offset: u64, bytes: Vec<u8>) -> Result<Option<u64>, BackupError> {
        self.take(group, ImportStep::Stage { id: self.id, offset, bytes }).await
    }

    /// Returns the bytes that are staged then, unless the snapshot is loaded.
    async fn take(&self, group: GroupId, step: ImportStep) -> Result<Option<u64>, BackupError> {
        match ask(self.engine, Kind::Write, Destination::whole(group, self.routing), step).await? {
            ImportOutcome::Staged(bytes) => Ok(Some(bytes)),
            ImportOutcome::Loaded => Ok(None),
            ImportOutcome::NotEmpty => Err(BackupError::NotEmpty(group)),
            ImportOutcome::Unreadable(reason) => Err(BackupError::Unreadable(group, reason)),
        }
    }
}
