//! Reading a log back, and telling a torn tail from damage.

use std::collections::BTreeMap;

use loggos_core::GroupId;
use loggos_paxos::{Record, ReplicaId};

use super::{
    Owner, SECTOR, Wal,
    manifest::{Manifest, Segment},
    pins::Pins,
    write::{Found, Place},
};
use crate::{
    Disk, Error, WalLimits,
    disk::{self, damaged, failed},
    names::{self, Kind},
    record, snapshot,
};

/// A log that has been read back. No file has been changed yet.
#[derive(Debug)]
pub struct Recovered {
    wal: Wal,
    /// Where a torn last write begins, if there is one.
    torn: Option<usize>,
}

impl Recovered {
    /// Whether the last write is torn, and will be dropped.
    pub fn is_torn(&self) -> bool {
        self.torn.is_some()
    }

    /// Opens the log for writing, or creates it.
    pub fn open(self, disk: &mut dyn Disk) -> Result<Wal, Error> {
        let Manifest { owner, segments, .. } = &self.wal.manifest;
        if let Some(name) = segments.last().map(|open| names::segment(owner.shard, open.number)) {
            // Votes will be repeated from what was read, which a killed process may not have synced.
            disk.sync(&name).map_err(failed(disk, "sync", &name))?;
            if let Some(start) = self.torn {
                tracing::warn!("dropped a torn last write at byte {start} of {}", disk.path(&name).display());
            }
        }
        // Going on in the old segment would let sectors of a dropped write join a later one.
        self.wal.reopen(disk)
    }
}

impl Wal {
    /// Gives each record of a log to `replay`, in order. It changes no file.
    ///
    /// `snapshots` has the serial of the snapshot that each of the shard's groups starts from, or 0.
    /// `replay` may fail by itself, or say why a record cannot be, which is damage.
    /// A log that is not there counts as empty if `may_be_new`.
    pub fn recover(
        disk: &mut dyn Disk,
        owner: Owner,
        may_be_new: bool,
        snapshots: BTreeMap<GroupId, u64>,
        limits: &WalLimits,
        mut replay: impl FnMut(&mut dyn Disk, ReplicaId, Record) -> Result<Result<(), String>, Error>,
    ) -> Result<Recovered, Error> {
        let mut manifest = Manifest::read(disk, owner, may_be_new)?;
        for (&group, &serial) in &snapshots {
            snapshot::expect_serial(
                disk,
                group,
                serial,
                manifest.snapshots.get(&group).copied().unwrap_or(0),
            )?;
        }
        let (mut pins, mut end, mut was_torn) = (Pins::default(), SECTOR, false);
        for &segment in &manifest.segments {
            (end, was_torn) = manifest.replay(disk, segment, &mut |disk, replica, record| {
                pins.add(replica.group, segment.number);
                replay(disk, replica, record)
            })?;
        }
        manifest.snapshots = snapshots.into_iter().filter(|&(_, serial)| serial > 0).collect();
        Ok(Recovered { wal: Self::new(manifest, pins, end, limits), torn: was_torn.then_some(end) })
    }

    /// Empties a log, or creates it empty, once `snapshots` hold all that any log of the node does.
    pub fn reset(
        disk: &mut dyn Disk,
        owner: Owner,
        snapshots: BTreeMap<GroupId, u64>,
        limits: &WalLimits,
    ) -> Result<(), Error> {
        let manifest = Manifest { snapshots, ..Manifest::read(disk, owner, true)? };
        Self::new(manifest, Pins::default(), SECTOR, limits).reopen(disk).map(drop)
    }

    /// Moves to a new segment. What is not listed goes first, since it may be what fills the disk.
    fn reopen(mut self, disk: &mut dyn Disk) -> Result<Self, Error> {
        self.remove_strays(disk)?;
        self.roll(0).perform(disk)?;
        self.is_in_first = true;
        self.remove_strays(disk).map(|()| self)
    }

    fn remove_strays(&mut self, disk: &mut dyn Disk) -> Result<(), Error> {
        self.spares.clear();
        let Manifest { owner, segments, .. } = &self.manifest;
        let is_listed = |number| segments.iter().any(|segment| segment.number == number);
        disk::sweep(
            disk,
            |kind| matches!(kind, Kind::Segment(shard, number) if shard == owner.shard && !is_listed(number)),
        )
    }
}

impl Manifest {
    /// Replays the whole writes at the start of a segment. Returns where they end, and whether
    /// there are signs of a torn one after them.
    ///
    /// | the writes stop short of the end | segment | a later write was begun | verdict |
    /// | --- | --- | --- | --- |
    /// | no | either | | whole |
    /// | yes | closed | | damage |
    /// | yes | open | yes | damage |
    /// | yes | open | no | the end of the log, perhaps torn |
    pub(crate) fn replay(
        &self,
        disk: &mut dyn Disk,
        segment: Segment,
        replay: &mut impl FnMut(&mut dyn Disk, ReplicaId, Record) -> Result<Result<(), String>, Error>,
    ) -> Result<(usize, bool), Error> {
        let (contents, is_recycled) = self.read_segment(disk, segment)?;
        let name = names::segment(self.owner.shard, segment.number);
        let find = |offset| Place { owner: self.owner, segment: segment.number, offset }.find(&contents);
        let mut end = SECTOR;
        while let Found::Whole(records, size) = find(end) {
            let invalid = |disk: &dyn Disk, reason: String| {
                damaged(disk, &name, format!("in the write at byte {end}, {reason}"))
            };
            for (replica, record) in
                record::decode(records).map_err(|error| invalid(disk, error.to_string()))?
            {
                replay(disk, replica, record)?.map_err(|reason| invalid(disk, reason))?;
            }
            end += size;
        }
        let (is_open, mut later) =
            (segment.number == self.last().number, (end + SECTOR..segment.end).step_by(SECTOR));
        if end < segment.end && (!is_open || later.any(|offset| !matches!(find(offset), Found::Nothing))) {
            return Err(damaged(
                disk,
                &name,
                format!("the write at byte {end} was synced, and now fails its checksum"),
            ));
        }
        // In recycled blocks, a write whose header did not land looks like what was there before.
        let mut rest = contents[end.min(contents.len())..].chunks(SECTOR);
        let is_torn = matches!(find(end), Found::Broken)
            || (!is_recycled && rest.any(|sector| *sector != [0; SECTOR][..sector.len()]));
        Ok((end, is_torn))
    }
}
