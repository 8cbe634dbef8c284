//! The ballots on a disk, and the file that says which logs and snapshots it has.
//!
//! A ballot is an empty file whose name says it all, so it cannot be torn, and one listing reads every
//! process's. A term's manifest starts as a copy of the highest earlier one, read after its own ballot was
//! written. No lower term gets a vote from then on, so the highest manifest lists all votes.

use std::collections::BTreeMap;

use bytes::BufMut;
use loggos_core::{GroupId, Slot};
use loggos_paxos::{Epoch, Term};

use super::{LogId, ShardVolume, names};
use crate::{
    Error, SECTOR,
    codec::{Malformed, Reader, put_list},
    format::FIRST_FORMAT,
    record,
};

const MAGIC: &[u8; 8] = b"LOGGOSSM";

/// One snapshot on a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Saved {
    /// The last slot that it covers.
    pub slot: Slot,
    /// The log that was the last when it was taken.
    pub(super) log: LogId,
    pub(super) size: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Manifest {
    /// The cluster version that its files need. The layout is the same in each: it only makes older nodes
    /// refuse the disk.
    pub(super) format: u32,
    pub(super) logs: Vec<LogId>,
    pub(super) snapshots: BTreeMap<GroupId, Saved>,
}

impl Default for Manifest {
    fn default() -> Self {
        Self { format: FIRST_FORMAT, logs: Vec::new(), snapshots: BTreeMap::new() }
    }
}

impl ShardVolume {
    /// The shard's ballots, from the lowest up. If one cannot be read, it may be the highest.
    pub(super) async fn ballots(&self) -> Result<Vec<Term>, Error> {
        let (folder, mut terms) = (names::ballots(self.disk), Vec::new());
        for name in self.volume.list(&folder).await? {
            let unreadable = || self.volume.damaged(&folder, format!("{name:?} is not a ballot"));
            terms.extend(self.own(&name).map(|rest| names::parse(rest).ok_or_else(unreadable)).transpose()?);
        }
        terms.sort();
        Ok(terms.into_iter().map(|(term, _)| term).collect())
    }

    /// The manifest of the highest of `ballots` that has one.
    pub(super) async fn read_manifest(&self, ballots: &[Term]) -> Result<Manifest, Error> {
        for &term in ballots.iter().rev() {
            if let Some(manifest) = self.volume.get(&self.manifest(term), MAGIC, decode).await? {
                return Ok(manifest);
            }
        }
        // A log gets its second block, and snapshots follow it, only once a manifest lists it.
        let folder = names::folder(self.disk);
        for name in self.volume.list(&folder).await?.iter().filter(|name| self.own(name).is_some()) {
            let name = format!("{folder}/{name}");
            if name.ends_with(".snapshot")
                || (name.ends_with(".log") && self.volume.size(&name).await? > SECTOR)
            {
                return Err(self.volume.damaged(&name, "no manifest lists it"));
            }
        }
        Ok(Manifest::default())
    }

    pub(super) async fn write_manifest(&self, term: Term, manifest: &Manifest) -> Result<(), Error> {
        let mut body = Vec::new();
        put_list(&mut body, &manifest.logs, put_log);
        put_list(&mut body, &Vec::from_iter(&manifest.snapshots), |body, (group, saved)| {
            body.put_u32_le(group.0);
            body.put_u64_le(saved.slot.0);
            put_log(body, &saved.log);
            body.put_u64_le(saved.size as u64);
        });
        let name = self.manifest(term);
        let draft = format!("{name}.tmp");
        self.volume.put(&draft, MAGIC, manifest.format, &body).await?;
        self.volume.call("write", &name, |volume, name| volume.rename(&draft, name)).await
    }
}

fn put_log(body: &mut Vec<u8>, log: &LogId) {
    record::put_ballot(body, log.term.ballot(Epoch::default()));
    body.put_u32_le(log.number);
}

fn decode(body: &mut Reader<'_>, format: u32) -> Result<Manifest, Malformed> {
    let log = |body: &mut Reader<'_>| Ok(LogId { term: record::ballot(body)?.term(), number: body.u32()? });
    let snapshot = |body: &mut Reader<'_>| {
        let group = GroupId(body.u32()?);
        Ok((group, Saved { slot: Slot(body.u64()?), log: log(body)?, size: body.u64()? as usize }))
    };
    Ok(Manifest { format, logs: body.list(log)?, snapshots: body.list(snapshot)?.into_iter().collect() })
}
