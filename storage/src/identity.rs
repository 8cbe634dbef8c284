//! The file that says whose directory this is.

use std::{sync::Arc, time::Duration};

use bytes::BufMut;
use loggos_core::{Incarnation, Mode, Routing, Sharding, Support, Version};
use loggos_paxos::{
    founding::{Charter, ClusterSettings, Stage},
    map::Map,
    progress::{Run, Runs},
};

use crate::{
    Disk, DiskRequest, Error, NewFile,
    codec::{Malformed, Reader, put_bytes, put_list},
    disk,
    disk::damaged,
    format::FIRST_FORMAT,
    header, names,
    names::{IDENTITY as NAME, Kind},
};

const MAGIC: &[u8; 8] = b"LOGGOSID";

/// Who a node is, and which cluster it belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The format of its file. A start reads that file first, so an older release refuses the whole
    /// directory.
    pub format: u32,
    /// Its name.
    pub name: String,
    /// Drawn when the directory was new. Every other file carries it, and so belongs with this one.
    pub incarnation: Incarnation,
    /// The number of shards, each with a log of its own.
    pub shards: u16,
    /// What the cluster was started with.
    pub settings: ClusterSettings,
    /// How far founding has come.
    pub stage: Stage,
    /// The latest map that it knows, which lists it. A node that is founded has one, and so may one that
    /// rejoins.
    pub map: Option<Arc<Map>>,
    /// If the directory's earlier files were set aside: why, and where they are.
    pub loss: Option<String>,
    /// The longest lease that it may have granted, if that is longer than release 1's, and otherwise zero. The
    /// next process must wait it out, whatever election time-out that has.
    pub lease: Duration,
    /// Its last processes, from format 2 on.
    pub runs: Runs,
    /// Whether its state machines keep their own files. Format 1 does not record that.
    pub has_durable_machines: bool,
}

impl Identity {
    /// The map, once the node belongs to a cluster.
    pub fn founded_map(&self) -> Option<&Arc<Map>> {
        self.stage.founded().and(self.map.as_ref())
    }

    /// The routing by its map, or without one, by its settings.
    pub fn routing(&self) -> Routing {
        self.map.as_ref().map_or(Routing::new(self.settings.groups), |map| map.routing())
    }

    /// The number of groups that it may have files of.
    pub fn groups(&self) -> u32 {
        self.map.as_ref().map_or(self.settings.groups, |map| map.groups())
    }

    /// Which shard's log each of them is in.
    pub fn sharding(&self) -> Sharding {
        Sharding { shards: self.shards, groups: self.settings.groups }
    }

    /// The identity on `disk`, which must have the name and the settings of `fresh`.
    /// On a blank disk, `fresh` is stored and returned.
    pub fn open(disk: &mut dyn Disk, fresh: Self) -> Result<Self, Error> {
        let Some((mut found, is_flawed)) = Self::read_copies(disk)? else {
            if disk::list(disk)?
                .iter()
                .any(|(name, _)| names::kind(name).is_some_and(|kind| kind != Kind::Draft))
            {
                return Err(damaged(disk, NAME, "it is missing, though other files are there"));
            }
            DiskRequest::store(fresh.file()).perform(disk)?;
            return Ok(fresh);
        };
        if found.stage == Stage::Blank {
            found.stage = fresh.stage;
        }
        // A node that has yet to join holds nothing, so a mistake in that flag can still be put right.
        if found.stage == Stage::Joining && found.map.is_none() {
            found.settings.groups = fresh.settings.groups;
        }
        let difference = if found.name == fresh.name {
            let (routing, has_had) = (found.routing(), |groups| found.routing().has_had(groups));
            let (first, last) = (routing.first_groups(), routing.doubled_groups());
            let is_about_splits = first < last && !has_had(fresh.settings.groups);
            let hint = if is_about_splits {
                format!(" (--groups may be {first}, or a doubling of that up to {last})")
            } else {
                String::new()
            };
            fresh
                .settings
                .difference(&found.settings, found.stage.is_founding(), has_had)
                .map(|it| it + &hint)
        } else {
            Some(format!("expected node {}, found node {}", fresh.name, found.name.escape_debug()))
        };
        difference.map_or(Ok(()), |difference| Err(Error::Foreign { path: disk.path(NAME), difference }))?;
        found.adopt_machines(disk, fresh.has_durable_machines)?;
        Self::expect_no_mark(disk)?;
        if is_flawed {
            tracing::warn!(
                "{} is damaged in one of its two copies, and is written anew",
                disk.path(NAME).display()
            );
        }
        // Before anything is written, since the litter may be what fills the disk.
        found.sweep(disk).map(|()| found)
    }

    /// Fails if the directory may hold states of the other kind. Release 1 let a machine with its own files take
    /// over from one in memory, so a directory of its format still allows that.
    fn adopt_machines(&mut self, disk: &mut dyn Disk, are_durable: bool) -> Result<(), Error> {
        if self.format == FIRST_FORMAT {
            let is_state = |(name, _): &(String, u64)| matches!(names::kind(name), Some(Kind::State(_)));
            self.has_durable_machines = are_durable || disk::list(disk)?.iter().any(is_state);
        }
        if self.has_durable_machines != are_durable && self.founded_map().is_some() {
            let [expected, found] = if are_durable { ["disk", "memory"] } else { ["memory", "disk"] };
            let difference = format!(
                "expected store {expected}, found store {found} (start it with --store {found}; or to change \
                 its store, replace it: start it with --join and an empty directory)"
            );
            return Err(Error::Foreign { path: disk.path(NAME), difference });
        }
        self.has_durable_machines = are_durable;
        Ok(())
    }

    /// Marks a directory that has gone back in time, so that the next start takes it for a damaged one.
    pub fn mark_went_back(disk: &mut dyn Disk) -> Result<(), Error> {
        DiskRequest::store(NewFile::new(names::WENT_BACK.into(), Vec::new())).perform(disk)
    }

    pub(crate) fn expect_no_mark(disk: &mut dyn Disk) -> Result<(), Error> {
        let reason = "the directory has gone back in time, and another node has seen this one further on";
        disk::read(disk, names::WENT_BACK, 0)?.map_or(Ok(()), |_| Err(damaged(disk, NAME, reason)))
    }

    /// Moves all files of a directory that has this `damage` into a folder of their own, and starts
    /// afresh as `fresh`. If it may ever have been in a cluster, it keeps to that, and founds no other.
    ///
    /// The manifests go first and the identity last, so after a crash the damage is found again.
    pub fn set_aside(disk: &mut dyn Disk, damage: &Error, fresh: Self) -> Result<Self, Error> {
        let old = match Self::read(disk) {
            Err(Error::Damaged { .. }) => None,
            read => read?,
        };
        let mut number = 1;
        while disk::read(disk, &names::aside(number, NAME), 0)?.is_some() {
            number += 1;
        }
        let mut files = Vec::from_iter(disk::list(disk)?.into_iter().map(|(name, _)| name));
        files.retain(|name| {
            names::kind(name).is_some_and(|kind| !matches!(kind, Kind::Identity | Kind::Draft))
        });
        files.sort_by_key(|name| !matches!(names::kind(name), Some(Kind::Manifest(_))));
        let contents = disk::read(disk, NAME, usize::MAX)?;
        if contents.is_none() {
            // An empty one, or with the other files gone the directory would pass for a blank one.
            DiskRequest::store(NewFile::new(NAME.into(), Vec::new())).perform(disk)?;
        }
        for name in files {
            disk.rename(&name, &names::aside(number, &name)).map_err(disk::failed(disk, "move", &name))?;
        }
        let (contents, recycles) = (contents.unwrap_or_default(), Some(names::draft(NAME)));
        let copy = NewFile { recycles, ..NewFile::new(names::aside(number, NAME), contents) };

        let loss =
            format!("{damage}. All files were moved to {}", disk.path(&names::aside(number, "")).display());
        let stage = if old.as_ref().is_some_and(|old| old.stage.is_founding()) {
            fresh.stage
        } else {
            Stage::Joining
        };
        let map = old.and_then(|old| old.map);
        let identity = Self { stage, map, loss: Some(loss), ..fresh };
        DiskRequest::Files(vec![copy, identity.file()], Vec::new()).perform(disk)?;
        identity.sweep(disk).map(|()| identity)
    }

    /// Checks that a program with this `support` can run what the cluster was founded with, and returns the
    /// format that it writes. A new one must be stored before any shard runs, but only once all files have been
    /// read: until then, the last program can still have the directory back.
    pub fn format_for(&self, support: &Support) -> Result<u32, Error> {
        if let Some(map) = &self.map {
            support.check_reached(map.first_version)?;
        }
        Ok(self.format.max(support.cluster))
    }

    /// Whether its logs may be yet to be made. They all are before it agrees to anything, or joins.
    pub fn may_lack_logs(&self) -> bool {
        matches!(self.stage, Stage::Blank | Stage::Joining)
    }

    /// The identity on `disk`, if it has one.
    pub fn read(disk: &mut dyn Disk) -> Result<Option<Self>, Error> {
        Ok(Self::read_copies(disk)?.map(|(identity, _)| identity))
    }

    /// The same, with whether one of its copies is damaged.
    pub(crate) fn read_copies(disk: &mut dyn Disk) -> Result<Option<(Self, bool)>, Error> {
        disk::read_direct(disk, NAME)?
            .map(|contents| header::unwrap_file(&disk.path(NAME), MAGIC, &contents, Self::decode))
            .transpose()
    }

    /// Removes what a crash can leave behind: drafts, and the emptied logs of shards that are no more.
    pub fn sweep(&self, disk: &mut dyn Disk) -> Result<(), Error> {
        disk::sweep(disk, |kind| match kind {
            Kind::Manifest(shard) | Kind::Segment(shard, _) => shard >= self.shards,
            kind => kind == Kind::Draft,
        })
    }

    /// Fails if `disk` was ever used in forced-log mode. For a node in a `mode` that would ignore its data.
    pub fn expect_none(disk: &mut dyn Disk, mode: Mode) -> Result<(), Error> {
        let difference = format!("expected mode {mode}, found mode {}", Mode::ForcedLog);
        disk::read(disk, NAME, 0)?
            .map_or(Ok(()), |_| Err(Error::Foreign { path: disk.path(NAME), difference }))
    }

    /// The file that stores it.
    pub fn file(&self) -> NewFile {
        let mut body = Vec::new();
        put_bytes(&mut body, self.name.as_bytes());
        body.put_u64_le(self.incarnation.0);
        body.put_u16_le(self.shards);
        body.put_u8(self.settings.mode as u8);
        body.put_u32_le(self.settings.groups);
        body.put_u32_le(self.settings.replicas);
        put_list(&mut body, &self.settings.names, |body, name| put_bytes(body, name.as_bytes()));
        match &self.stage {
            Stage::Blank => body.put_u8(0),
            Stage::Agreed(round, charter) => {
                body.put_u8(1);
                body.put_u64_le(*round);
                put_list(&mut body, &charter.founders, |body, incarnation| body.put_u64_le(incarnation.0));
                if self.format > FIRST_FORMAT {
                    body.put_slice(&charter.version.to_bytes());
                }
            }
            Stage::Joining => body.put_u8(2),
            Stage::Founded(_) => body.put_u8(3),
        }
        put_bytes(&mut body, &self.map.as_ref().map(|map| map.encode()).unwrap_or_default());
        put_bytes(&mut body, self.loss.as_deref().unwrap_or_default().as_bytes());
        if self.format > FIRST_FORMAT {
            body.put_u64_le(self.lease.as_nanos() as u64);
            body.put_u8(self.has_durable_machines.into());
            put_list(&mut body, &self.runs.0, |body, run| {
                body.put_u64_le(run.starts);
                body.put_u64_le(run.id);
                put_list(body, &run.writes, |body, writes| body.put_u64_le(*writes));
            });
        }
        header::wrapped_file(NAME.into(), MAGIC, self.format, &body)
    }

    fn decode(body: &mut Reader<'_>, format: u32) -> Result<Self, Malformed> {
        let (name, incarnation, shards) = (body.text()?, Incarnation(body.u64()?), body.u16()?);
        let mode = match body.u8()? {
            0 => Mode::ForcedLog,
            1 => Mode::Winter,
            _ => return Err(Malformed("its mode is unknown")),
        };
        let settings = ClusterSettings {
            mode,
            groups: body.u32()?,
            replicas: body.u32()?,
            names: body.list(Reader::text)?,
        };
        let kind = body.u8()?;
        let agreed = match kind {
            1 => {
                let (round, founders) = (body.u64()?, body.list(|body| body.u64().map(Incarnation))?);
                let version =
                    if format > FIRST_FORMAT { Version::from_bytes(body.array()?) } else { Version::FIRST };
                Some(Stage::Agreed(round, Charter { founders, version }))
            }
            _ => None,
        };
        let map = Some(body.bytes()?)
            .filter(|bytes| !bytes.is_empty())
            .map(Map::decode)
            .transpose()
            .map_err(Malformed)?;
        let stage = match (kind, agreed, map.as_ref().map(|map| map.cluster)) {
            (0, _, None) => Stage::Blank,
            (_, Some(agreed), None) => agreed,
            (2, ..) => Stage::Joining,
            (3, _, Some(cluster)) => Stage::Founded(cluster),
            _ => return Err(Malformed("its founding stage is unknown")),
        };
        let is_mapped = map
            .as_ref()
            .is_none_or(|map| map.node(&name).is_some() && map.routing().has_had(settings.groups));
        if shards == 0 || settings.groups == 0 || !stage.fits(settings.names.len()) || !is_mapped {
            return Err(Malformed("its fields contradict each other"));
        }
        let loss = Some(body.text()?).filter(|loss| !loss.is_empty());
        let lease = Duration::from_nanos(if format > FIRST_FORMAT { body.u64()? } else { 0 });
        let has_durable_machines = format > FIRST_FORMAT && body.u8()? != 0;
        let run = |body: &mut Reader<'_>| {
            Ok(Run { starts: body.u64()?, id: body.u64()?, writes: body.list(Reader::u64)? })
        };
        let runs = Runs(if body.0.is_empty() { Vec::new() } else { body.list(run)? });
        Ok(Self {
            format,
            name,
            incarnation,
            shards,
            settings,
            stage,
            map,
            loss,
            lease,
            runs,
            has_durable_machines,
        })
    }
}
