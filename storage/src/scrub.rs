//! Reading a running shard's files back, a piece at a time, to find rot while memory still has a good copy.

use loggos_core::GroupId;

use crate::{
    Disk, Error, Identity, Owner, Wal,
    disk::damaged,
    names, snapshot,
    wal::{self, Manifest, Segment},
};

/// One of the files that a restart would need. A pass takes them in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// The node's identity, which the first shard looks after.
    Identity,
    /// The log's manifest.
    Manifest,
    /// The segment with this number.
    Segment(u64),
    /// A group's snapshot.
    Snapshot(GroupId),
}

/// The check of one file. Its steps are carried out off the shard's thread.
#[derive(Debug)]
pub struct Scrub {
    owner: Owner,
    file: File,
    /// Where it goes on, unless it is done.
    offset: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
enum File {
    Identity,
    Manifest,
    Segment(Segment),
    Snapshot(GroupId, u64),
}

impl Scrub {
    /// The first of a pass over the files of `wal`'s shard.
    pub fn first(wal: &Wal) -> Self {
        let owner = wal.manifest().owner;
        Self { owner, file: if owner.shard == 0 { File::Identity } else { File::Manifest }, offset: Some(0) }
    }

    /// What is left of this one, or else the next of the pass.
    pub fn next(self, wal: &Wal) -> Option<Self> {
        if self.offset.is_some() && self.is_needed(wal) {
            return Some(self);
        }
        let snapshot_after = |last: Option<GroupId>| {
            let mut snapshots = wal.manifest().snapshots.iter();
            snapshots
                .find(|&(&group, _)| Some(group) > last)
                .map(|(&group, &serial)| File::Snapshot(group, serial))
        };
        let segment_after = |last| wal.needed_after(last).map(File::Segment).or_else(|| snapshot_after(None));
        let file = match self.file {
            File::Identity => File::Manifest,
            File::Manifest => segment_after(0)?,
            File::Segment(segment) => segment_after(segment.number)?,
            File::Snapshot(group, _) => snapshot_after(Some(group))?,
        };
        Some(Self { file, offset: Some(0), ..self })
    }

    /// Its file.
    pub fn target(&self) -> Target {
        match self.file {
            File::Identity => Target::Identity,
            File::Manifest => Target::Manifest,
            File::Segment(segment) => Target::Segment(segment.number),
            File::Snapshot(group, _) => Target::Snapshot(group),
        }
    }

    /// Whether a restart would still need that file. One that was replaced during a step may look damaged.
    pub fn is_needed(&self, wal: &Wal) -> bool {
        match self.file {
            File::Identity | File::Manifest => true,
            File::Segment(Segment { number, .. }) => {
                wal.needed_after(number - 1).is_some_and(|it| it.number == number)
            }
            File::Snapshot(group, serial) => wal.snapshot_serial(group) == serial,
        }
    }

    /// Checks about `bytes` more. An error ends the check of this file.
    pub fn advance(&mut self, disk: &mut dyn Disk, bytes: usize) -> Result<(), Error> {
        let Some(offset) = self.offset.take() else { return Ok(()) };
        let (name, is_flawed) = match self.file {
            File::Identity => {
                (names::IDENTITY.into(), Identity::read_copies(disk)?.is_none_or(|(_, is_flawed)| is_flawed))
            }
            File::Manifest => {
                (names::manifest(self.owner.shard), Manifest::read(disk, self.owner, false)?.is_flawed)
            }
            File::Segment(segment) => {
                self.offset = Some(wal::verify(disk, self.owner, segment, offset, bytes)?)
                    .filter(|&next| next < segment.end);
                return Ok(());
            }
            File::Snapshot(group, serial) => {
                self.offset = snapshot::verify(disk, (self.owner.incarnation, group, serial), offset, bytes)?;
                return Ok(());
            }
        };
        if is_flawed { Err(damaged(disk, &name, "one of its two copies fails its checksum")) } else { Ok(()) }
    }
}
