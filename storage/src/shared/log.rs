//! One process's visits to one shard's files on a disk.

use std::collections::BTreeMap;

use loggos_core::GroupId;
use loggos_paxos::{
    Term,
    register::{Access, DiskRecord, DiskReport},
};

use super::{LogId, Saved, Sectors, ShardVolume, Sweep, block, manifest::Manifest, records};
use crate::{Error, format::FIRST_FORMAT};

/// What a process knows of a [`ShardVolume`]: the manifest, how far it has read each log, and where its own
/// ends.
#[derive(Debug)]
pub struct DiskLog {
    shard_volume: ShardVolume,
    /// Soft: bytes that one visit reads.
    page: usize,
    manifest: Manifest,
    /// The least format in which it writes a manifest.
    format: u32,
    cursors: BTreeMap<LogId, usize>,
    /// The log that it writes, and its size.
    own: Option<(LogId, usize)>,
    /// The last log at the last look, and its size.
    pulse: Option<(LogId, usize)>,
    /// Whether it has written the manifest since the last check.
    is_amended: bool,
    sweep: Option<Sweep>,
    damage: Option<Error>,
}

impl DiskLog {
    /// A log that knows nothing yet, and that reads about `page` bytes in one visit.
    pub fn new(shard_volume: ShardVolume, page: usize) -> Self {
        let (manifest, cursors, own, pulse, is_amended, sweep, damage) = Default::default();
        Self {
            shard_volume,
            page,
            manifest,
            format: FIRST_FORMAT,
            cursors,
            own,
            pulse,
            is_amended,
            sweep,
            damage,
        }
    }

    /// Has its next write shut the disk to nodes that are older than this cluster version.
    pub fn require(&mut self, cluster_version: u32) {
        self.format = self.format.max(cluster_version);
    }

    /// The log that it writes, and its size.
    pub fn own(&self) -> Option<(LogId, usize)> {
        self.own
    }

    /// The same for the last log, as of the last look. It changes for as long as its owner lives.
    pub fn pulse(&self) -> Option<(LogId, usize)> {
        self.pulse
    }

    /// The disk's snapshots.
    pub fn snapshots(&self) -> &BTreeMap<GroupId, Saved> {
        &self.manifest.snapshots
    }

    /// Why the last read did not get to the ends of the logs, if it failed. A later read may succeed, and the
    /// disk can still be written.
    pub fn damage(&self) -> Option<&Error> {
        self.damage.as_ref()
    }

    /// The files that the last visit has made dispensable.
    pub fn take_sweep(&mut self) -> Option<Sweep> {
        self.sweep.take()
    }

    /// Makes the accesses in their order. Before that, with `saved`, it lists those snapshots in the place
    /// of all logs but its own, which they and the other snapshots must cover.
    pub async fn visit(
        &mut self,
        saved: Option<BTreeMap<GroupId, Saved>>,
        accesses: Vec<Access>,
    ) -> Result<DiskReport, Error> {
        let (mut report, cursors) = (DiskReport::default(), self.cursors.clone());
        let visited = async {
            if let Some((saved, (log, _))) = saved.zip(self.own) {
                self.manifest.snapshots.extend(saved);
                self.manifest.logs = vec![log];
                self.amend(log.term).await?;
            }
            for access in accesses {
                match access {
                    Access::Claim(term) => {
                        report.highest = self.claim(term).await?;
                        if report.highest > term {
                            break;
                        }
                    }
                    Access::Write(records) => self.write(&records).await?,
                    Access::Look => report.highest = self.look().await?,
                    Access::Read => self.damage = self.read(&mut report).await.err(),
                    Access::Check => report.highest = self.check().await?,
                }
            }
            Ok(())
        };
        let visited = visited.await;
        self.is_amended = false;
        // What a failed visit has read reaches nobody, and must be read again.
        visited.inspect_err(|_| (self.own, self.cursors) = (None, cursors)).map(|()| report)
    }

    async fn claim(&mut self, term: Term) -> Result<Term, Error> {
        (self.own, self.is_amended) = (None, false);
        self.shard_volume.volume.create(&self.shard_volume.ballot(term), &Sectors::new()).await?;
        let ballots = self.shard_volume.ballots().await?;
        let manifest = self.shard_volume.read_manifest(&ballots).await;
        // A higher term may have removed manifests meanwhile. An older one would name a log that is in use.
        let highest = self.highest(term).await?;
        if highest > term {
            return Ok(highest);
        }
        self.manifest = manifest?;
        let last = self.manifest.logs.last().filter(|log| log.term == term);
        let log = LogId { term, number: last.map_or(0, |log| log.number + 1) };
        let name = self.shard_volume.log(log);
        let first = records::encode(&name, 0, &[]);
        self.shard_volume.volume.create(&name, &first).await?;
        self.manifest.logs.push(log);
        self.own = Some((log, first.len()));
        self.amend(term).await.map(|()| term)
    }

    async fn amend(&mut self, term: Term) -> Result<(), Error> {
        self.is_amended = true;
        self.manifest.format = self.manifest.format.max(self.format);
        self.shard_volume.write_manifest(term, &self.manifest).await
    }

    async fn write(&mut self, records: &[(GroupId, DiskRecord)]) -> Result<(), Error> {
        let (log, size) = self.own.ok_or_else(|| self.shard_volume.volume.unfit("a higher ballot has it"))?;
        if self.manifest.format < self.format {
            self.amend(log.term).await?;
        }
        let name = self.shard_volume.log(log);
        let block = records::encode(&name, size, records);
        self.own = Some((log, size + block.len()));
        self.shard_volume.volume.append(&name, size, &block).await
    }

    async fn look(&mut self) -> Result<Term, Error> {
        self.own = None;
        let ballots = self.shard_volume.ballots().await?;
        self.manifest = self.shard_volume.read_manifest(&ballots).await?;
        if let Some(&log) = self.manifest.logs.last() {
            // If it is gone, the next read says so.
            self.pulse =
                self.shard_volume.volume.size(&self.shard_volume.log(log)).await.ok().map(|size| (log, size));
        }
        Ok(ballots.last().copied().unwrap_or_default())
    }

    async fn read(&mut self, report: &mut DiskReport) -> Result<(), Error> {
        let Self { shard_volume, page, manifest, cursors, own, .. } = self;
        report.snapshots =
            Some(manifest.snapshots.iter().map(|(&group, saved)| (group, saved.slot)).collect());
        cursors.retain(|log, _| manifest.logs.contains(log));
        let mut read = 0;
        for &log in manifest.logs.iter().filter(|log| own.is_none_or(|(own, _)| own.term != log.term)) {
            let (name, cursor) = (shard_volume.log(log), cursors.entry(log).or_default());
            let (size, start) = (shard_volume.volume.size(&name).await?, *cursor);
            let mut take = |body: &[u8]| {
                records::decode(body, &mut report.records)
                    .map_err(|why| shard_volume.volume.damaged(&name, why.to_string()))
            };
            while block::read(&shard_volume.volume, (&name, size), cursor, *page, &mut take).await? {
                if read + *cursor - start >= *page {
                    report.is_cut_short = true;
                    return Ok(());
                }
            }
            read += *cursor - start;
        }
        report.is_complete = true;
        Ok(())
    }

    async fn check(&mut self) -> Result<Term, Error> {
        let (log, _) = self.own.expect("a check follows a claim");
        let highest = self.highest(log.term).await?;
        // Any later term will start from this manifest, and so need nothing that it leaves out.
        let may_sweep = self.is_amended && highest == log.term;
        self.sweep = may_sweep.then(|| Sweep::new(self.shard_volume.clone(), log, &self.manifest));
        Ok(highest)
    }

    /// A listing can miss a higher ballot that is removed meanwhile, along with its remover's. But ballots
    /// are removed from the lowest up, so then the `own` one is gone too.
    async fn highest(&self, own: Term) -> Result<Term, Error> {
        match self.shard_volume.ballots().await?.last() {
            Some(&higher) if higher > own => Ok(higher),
            _ => self.shard_volume.volume.size(&self.shard_volume.ballot(own)).await.map(|_| own),
        }
    }
}
