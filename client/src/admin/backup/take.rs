//! Taking a backup.

use std::io::Write;

use loggos_core::{GroupId, Routing};
use loggos_net::export::{ExportPoint, ExportReply, ExportRequest};

use super::{
    Backup, BackupError, Engine,
    engine::ask,
    file::{Block, Writer},
};
use crate::{Cause, Error, destination::Destination, router::Kind};

/// How often a group is begun. Each change of its leader costs one.
const ATTEMPTS: usize = 8;

/// See [`Admin::backup`](crate::admin::Admin::backup).
pub async fn back_up(
    engine: &impl Engine,
    routing: Routing,
    file: impl Write,
    mut progress: impl FnMut(u64, u64),
) -> Result<Backup, BackupError> {
    if routing.groups() != routing.doubled_groups() {
        let (doubled, twice) = (routing.doubled_groups(), 2 * routing.doubled_groups());
        let reason =
            format!("{doubled} groups are being split: wait for `loggos groups {twice}`, or run it again");
        return Err(Error::DidNotHappen(Cause::Refused(reason)).into());
    }
    let (mut file, mut backup) = (Writer::new(file, routing)?, Backup::default());
    for group in routing.owners() {
        let (point, bytes) = take(engine, group, routing, &mut file).await?;
        backup = Backup {
            groups: backup.groups + 1,
            bytes: backup.bytes + bytes,
            time: backup.time.max(point.time),
        };
        progress(backup.groups.into(), routing.groups().into());
    }
    Ok(file.finish().map(|()| backup)?)
}

/// Copies one group's snapshot. Returns where it was taken, and its length.
async fn take(
    engine: &impl Engine,
    group: GroupId,
    routing: Routing,
    file: &mut Writer<impl Write>,
) -> Result<(ExportPoint, u64), BackupError> {
    for _ in 0..ATTEMPTS {
        let (id, mut first, mut length) = (engine.draw_id(), None, 0);
        for index in 0.. {
            // Once it is frozen, the snapshot has all of the group, even if that is split.
            let to =
                if index == 0 { Destination::whole(group, routing) } else { routing.route_to(group).into() };
            match ask(engine, Kind::Read, to, ExportRequest { id, index }).await? {
                ExportReply::Piece { point, bytes, is_last } if *first.get_or_insert(point) == point => {
                    if index == 0 {
                        file.write(&Block::Begin(point))?;
                    }
                    length += bytes.len() as u64;
                    file.write(&Block::Piece(bytes))?;
                    if is_last {
                        return Ok(file.write(&Block::End).map(|()| (point, length))?);
                    }
                }
                ExportReply::Piece { .. } | ExportReply::Lost => break,
                ExportReply::Failed(reason) => return Err(BackupError::Unreadable(group, reason)),
            }
        }
    }
    let reason = format!("it was lost {ATTEMPTS} times, to a new leader or to another backup");
    Err(BackupError::Unreadable(group, reason))
}
