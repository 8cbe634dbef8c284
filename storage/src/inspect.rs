//! Listing and verifying a data directory, without changing it.

use std::collections::{BTreeMap, BTreeSet};

use loggos_core::{GroupId, Routing};
use loggos_paxos::{DurableState, Record, ReplicaId};

use crate::{
    Disk, Error, Identity, Owner, Part, disk,
    names::{self, Kind},
    snapshot,
    wal::{Manifest, Segment, SegmentReader},
};

/// What a data directory holds.
#[derive(Debug)]
pub struct Inspection {
    /// Its files, by name.
    pub files: Vec<Finding>,
    /// What a start would find of each group, less the batches that it could apply. It means nothing if any file's
    /// verdict is an error.
    pub replicas: BTreeMap<GroupId, DurableState>,
}

/// One file that is there, or should be.
#[derive(Debug)]
#[non_exhaustive]
pub struct Finding {
    /// Its name.
    pub name: String,
    /// Its size, if it is there.
    pub size: Option<u64>,
    /// What it holds, or why a start could not use it.
    pub verdict: Result<String, Error>,
    /// What is damaged in it, though a start could.
    pub flaws: Vec<Part>,
    /// Whether it is kept only as history, which a start can do without.
    pub is_history: bool,
}

struct Inspector<'a> {
    disk: &'a mut dyn Disk,
    identity: Identity,
    verdicts: BTreeMap<String, (Result<String, Error>, Vec<Part>)>,
    history: BTreeSet<String>,
    replicas: BTreeMap<GroupId, DurableState>,
    /// The groups and generations whose state has a snapshot, be that damaged or not.
    saved: BTreeSet<(GroupId, u32)>,
}

/// Reads every file, and checks it as a start would. Fails only if the identity cannot be read.
pub fn inspect(disk: &mut dyn Disk) -> Result<Inspection, Error> {
    let identity = Identity::read_copies(disk)?;
    let (identity, is_flawed) =
        identity.ok_or_else(|| disk::damaged(disk, names::IDENTITY, "it is missing"))?;
    let verdict = (Identity::expect_no_mark(disk).map(|()| describe(&identity)), copy_flaws(is_flawed));
    let verdicts = BTreeMap::from([(names::IDENTITY.to_owned(), verdict)]);
    let (history, replicas, saved) = Default::default();
    let mut inspector = Inspector { disk, identity, verdicts, history, replicas, saved };
    let manifests =
        Vec::from_iter((0..inspector.identity.shards).filter_map(|shard| inspector.manifest(shard)));
    for group in Routing::new(inspector.identity.groups()).all() {
        inspector.snapshot(group, manifests.iter().filter_map(|it| it.snapshots.get(&group)).copied().max());
    }
    for manifest in &manifests {
        for &segment in &manifest.segments {
            inspector.segment(manifest, segment);
        }
    }
    inspector.finish()
}

impl Inspector<'_> {
    fn manifest(&mut self, shard: u16) -> Option<Manifest> {
        let owner = Owner { incarnation: self.identity.incarnation, shard };
        let (verdict, manifest) = match Manifest::read(self.disk, owner, self.identity.may_lack_logs()) {
            Ok(it) => {
                ((Ok(format!("lists {} segments", it.segments.len())), copy_flaws(it.is_flawed)), Some(it))
            }
            Err(error) => ((Err(error), Vec::new()), None),
        };
        self.verdicts.insert(names::manifest(shard), verdict);
        manifest
    }

    /// `needed` is the serial that the logs rely on.
    fn snapshot(&mut self, group: GroupId, needed: Option<u64>) {
        let loaded =
            snapshot::load(self.disk, self.identity.incarnation, group, |_| Ok(())).and_then(|found| {
                let serial = found.as_ref().map_or(0, |found| found.label.serial);
                snapshot::expect_serial(self.disk, group, serial, needed.unwrap_or(0)).map(|()| found)
            });
        let mut durable = self.identity.founded_map().map(|map| DurableState::new(map.origin(group)));
        let verdict = loaded.transpose().map(|loaded| match loaded {
            Ok(found) => {
                let contents = format!("snapshot {}, of slot {}", found.label.serial, found.coverage.slot);
                let flaws = Vec::from_iter(found.flaw.as_ref().map(|flaw| flaw.part));
                if found.coverage.slot.0 > 0 {
                    self.saved.insert((group, found.label.generation));
                }
                if let Some(durable) = &mut durable {
                    let slot = if found.has_lost_state() { Default::default() } else { found.coverage.slot };
                    durable.restore(
                        found.label.generation,
                        slot,
                        durable.origin().clone(),
                        found.into_residue(),
                    );
                }
                (Ok(contents), flaws)
            }
            Err(error) => {
                durable = None;
                (Err(error), Vec::new())
            }
        });
        self.verdicts.extend(verdict.map(|verdict| (names::snapshot(group), verdict)));
        self.replicas.extend(durable.map(|durable| (group, durable)));
    }

    fn segment(&mut self, manifest: &Manifest, segment: Segment) {
        let (is_needed, mut flaws) = (segment.number >= manifest.needed, Vec::new());
        let name = names::segment(manifest.owner.shard, segment.number);
        let verdict = self.read_segment(manifest, segment, is_needed, &mut flaws);
        if !is_needed {
            self.history.insert(name.clone());
        } else if verdict.is_err() {
            // Later records would not follow from what is left.
            self.replicas.clear();
        }
        self.verdicts.insert(name, (verdict, flaws));
    }

    fn read_segment(
        &mut self,
        manifest: &Manifest,
        segment: Segment,
        is_needed: bool,
        flaws: &mut Vec<Part>,
    ) -> Result<String, Error> {
        let (mut reader, mut count) = (SegmentReader::open(self.disk, manifest, segment)?, 0);
        while let Some(write) = reader.next(self.disk)? {
            count += write.records.len();
            flaws.extend(write.flaws);
            for (replica, record) in write.records.into_iter().filter(|_| is_needed) {
                self.replay(replica, record)
                    .map_err(|reason| disk::damaged(self.disk, &reader.name(), reason))?;
            }
        }
        let tail = if reader.is_torn() { ", then a torn write" } else { "" };
        Ok(format!("{count} records in {} bytes{tail}", reader.end()))
    }

    fn replay(&mut self, replica: ReplicaId, record: Record) -> Result<(), String> {
        let Some(durable) = self.replicas.get_mut(&replica.group) else { return Ok(()) };
        // Until a group that was split off has a snapshot, its state is in the files of its parent.
        if let Record::Born(slot) = record
            && replica.generation == durable.generation()
            && slot > durable.chosen()
            && !self.saved.contains(&(replica.group, replica.generation))
        {
            durable.skip_to(slot, durable.origin().clone());
        }
        durable.replay(replica.generation, record).map(|()| durable.trim(0, durable.chosen()))
    }

    fn finish(mut self) -> Result<Inspection, Error> {
        let sizes = BTreeMap::from_iter(disk::list(self.disk)?);
        for name in sizes.keys() {
            let what = match names::kind(name) {
                Some(Kind::Draft) => "unfinished, and removed at the next start",
                Some(Kind::State(_)) => "a state machine's own files, which are not checked",
                Some(Kind::WentBack) => "says that the directory has gone back in time",
                Some(_) => "not in use",
                None if name.starts_with(names::ASIDE) => "damaged files, set aside",
                None => "not a Loggos file",
            };
            self.verdicts.entry(name.clone()).or_insert((Ok(what.into()), Vec::new()));
        }
        let finding = |(name, (verdict, flaws)): (String, _)| Finding {
            size: sizes.get(&name).copied(),
            is_history: self.history.contains(&name),
            name,
            verdict,
            flaws,
        };
        Ok(Inspection { files: self.verdicts.into_iter().map(finding).collect(), replicas: self.replicas })
    }
}

fn copy_flaws(is_flawed: bool) -> Vec<Part> {
    is_flawed.then_some(Part::Copy("its contents")).into_iter().collect()
}

fn describe(identity @ Identity { name, shards, stage, .. }: &Identity) -> String {
    let cluster = stage.founded().map_or("no cluster yet".into(), |cluster| format!("cluster {cluster}"));
    format!("node {} of {cluster}: {} groups, {shards} shards", name.escape_debug(), identity.groups())
}
