//! Reading a log back at a start, and opening it for writing.

use std::collections::BTreeMap;

use loggos_core::GroupId;
use loggos_paxos::{Record, ReplicaId};

use super::{
    Owner, SECTOR, SegmentReader, Wal,
    manifest::{Manifest, Segment},
    queue::Queue,
    segment::StoredWrite,
};
use crate::{
    Disk, Error, Flaw, Part, WalLimits,
    disk::{self, damaged, failed},
    names::{self, Kind},
    snapshot,
};

/// A log that has been read back. No file has been changed yet.
#[derive(Debug)]
pub struct Recovered {
    wal: Wal,
    /// Whether a torn write follows the last whole one.
    is_torn: bool,
    flaws: Vec<Flaw>,
}

impl Recovered {
    /// Whether the last write is torn, and will be dropped.
    pub fn is_torn(&self) -> bool {
        self.is_torn
    }

    /// What is damaged in the files that are needed.
    pub fn flaws(&self) -> &[Flaw] {
        &self.flaws
    }

    /// See [`Wal::writes`].
    pub fn writes(&self) -> u64 {
        self.wal.writes()
    }

    /// Opens the log for writing in `format`, or creates it.
    ///
    /// The `undecided` entries are written once more. A snapshot may be ahead of the log in those, and the index would
    /// then take an older entry for the one that is chosen.
    pub fn open(
        self,
        disk: &mut dyn Disk,
        format: u32,
        undecided: Vec<(ReplicaId, Record)>,
    ) -> Result<Wal, Error> {
        let Self { mut wal, is_torn, flaws } = self;
        let Manifest { owner, segments, needed, .. } = wal.manifest();
        let is_outdated = segments.iter().any(|segment| segment.number >= *needed && segment.format < format);
        let is_flawed = flaws.iter().any(|flaw| matches!(names::kind(&flaw.file), Some(Kind::Segment(..))));
        if let Some(name) = segments.last().map(|open| names::segment(owner.shard, open.number)) {
            // Votes will be repeated from what was read, which a killed process may not have synced.
            disk.sync(&name).map_err(failed(disk, "sync", &name))?;
            if is_torn {
                let (start, path) = (wal.segments.offset, disk.path(&name));
                tracing::warn!("dropped a torn last write at byte {start} of {}", path.display());
            }
        }
        if is_outdated || is_flawed {
            wal.retire();
        }
        let mut opening = Queue::default();
        for (replica, record) in undecided {
            wal.pins.add(replica.group, wal.manifest().next_number());
            opening.push(replica, record);
        }
        // Going on in the old segment would let sectors of a dropped write join a later one.
        wal.reopen(disk, format, opening)
    }

    /// Takes the next write of a segment.
    fn note(&mut self, segment: Segment, write: &mut StoredWrite) {
        let Some(summary) = write.summary.take() else { return self.wal.index.skip() };
        self.wal.index.add(&summary);
        // The manifest has counted those of the other segments, and a segment's first write is no new one.
        let is_new = segment == self.wal.manifest().last() && write.offset > SECTOR;
        self.wal.durable.writes +=
            u64::from(is_new && write.records.iter().any(|(_, record)| record.is_forced()));
        if !summary.sightings.is_empty() {
            self.wal.sightings = summary.sightings;
        }
        self.wal.previous = summary.bytes;
    }

    /// Indexes a segment that no group needs, as far as it can be read.
    fn read_history(
        &mut self,
        disk: &mut dyn Disk,
        manifest: &Manifest,
        segment: Segment,
    ) -> Result<(), Error> {
        let mut reader = SegmentReader::open(disk, manifest, segment)?;
        while let Some(mut write) = reader.next(disk)? {
            self.note(segment, &mut write);
        }
        Ok(())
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
        let manifest = Manifest::read(disk, owner, may_be_new)?;
        for (&group, &serial) in &snapshots {
            snapshot::expect_serial(
                disk,
                group,
                serial,
                manifest.snapshots.get(&group).copied().unwrap_or(0),
            )?;
        }
        let snapshots = snapshots.into_iter().filter(|&(_, serial)| serial > 0).collect();
        let flaws = manifest
            .is_flawed
            .then(|| Flaw { file: names::manifest(owner.shard), part: Part::Copy("its contents") });
        let wal = Self::new(Manifest { snapshots, ..manifest.clone() }, SECTOR, limits);
        let mut found = Recovered { wal, is_torn: false, flaws: flaws.into_iter().collect() };
        for &segment in &manifest.segments {
            if segment.number < manifest.needed {
                if let Err(error) = found.read_history(disk, &manifest, segment) {
                    if !error.is_lasting() {
                        return Err(error);
                    }
                    tracing::warn!("{error}. The history up to there is dropped");
                    found.wal.index.skip();
                    found.wal.segments.manifest.segments.retain(|it| it.number > segment.number);
                }
                continue;
            }
            let mut reader = SegmentReader::open(disk, &manifest, segment)?;
            while let Some(mut write) = reader.next(disk)? {
                found.note(segment, &mut write);
                found.flaws.extend(write.flaws.iter().map(|&part| Flaw { file: reader.name(), part }));
                for (replica, record) in write.records {
                    found.wal.pins.add(replica.group, segment.number);
                    replay(disk, replica, record)?.map_err(|reason| {
                        damaged(
                            disk,
                            &reader.name(),
                            format!("in the write at byte {}, {reason}", write.offset),
                        )
                    })?;
                }
            }
            (found.wal.segments.offset, found.is_torn) = (reader.end(), reader.is_torn());
        }
        Ok(found)
    }

    /// Empties a log, or creates it empty, once `snapshots` hold all that any log of the node does.
    pub fn reset(
        disk: &mut dyn Disk,
        owner: Owner,
        format: u32,
        snapshots: BTreeMap<GroupId, u64>,
        limits: &WalLimits,
    ) -> Result<(), Error> {
        let manifest = Manifest { snapshots, ..Manifest::read(disk, owner, true)? };
        // Its history is of groups that may go to other shards.
        let limits = WalLimits { retention: crate::Retention::NONE, ..*limits };
        Self::new(manifest, SECTOR, &limits).reopen(disk, format, Queue::default()).map(drop)
    }

    /// Moves to a new segment. What is not listed goes first, since it may be what fills the disk, and then
    /// history if that is not enough.
    fn reopen(mut self, disk: &mut dyn Disk, format: u32, opening: Queue) -> Result<Self, Error> {
        self.remove_strays(disk)?;
        let stored = self.manifest().needed;
        self.segments.manifest.format = format;
        if let Err(error) = self.roll(opening, 0).perform(disk) {
            if error.is_disk_full() {
                let shard = self.manifest().owner.shard;
                disk::sweep(
                    disk,
                    |kind| matches!(kind, Kind::Segment(of, number) if of == shard && number < stored),
                )?;
            }
            return Err(error);
        }
        self.handle_done();
        self.segments.start();
        self.remove_strays(disk).map(|()| self)
    }

    fn remove_strays(&self, disk: &mut dyn Disk) -> Result<(), Error> {
        let Manifest { owner, segments, .. } = self.manifest();
        let is_listed = |number| segments.iter().any(|segment| segment.number == number);
        disk::sweep(
            disk,
            |kind| matches!(kind, Kind::Segment(shard, number) if shard == owner.shard && !is_listed(number)),
        )
    }
}
