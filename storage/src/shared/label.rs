//! Which disk a directory is, and of which cluster; and how blank ones come to be that.
//!
//! Racing processes agree by hard links, which only the first can make. A blank disk first gets a
//! *candidate*: an incarnation with an empty folder. The label is then linked from inside that folder. So
//! a process that slept while the disk was used and wiped cannot give it its old incarnation again.

use std::{io::ErrorKind, sync::Arc};

use bytes::BufMut;
use loggos_core::Incarnation;
use loggos_paxos::{Member, Membership, map::Map};

use super::{
    Volume,
    names::{self, CANDIDATE, LABEL},
};
use crate::{
    Error,
    codec::{Malformed, put_bytes},
    format::FIRST_FORMAT,
};

const LABEL_MAGIC: &[u8; 8] = b"LOGGOSLB";
const CANDIDATE_MAGIC: &[u8; 8] = b"LOGGOSCA";

/// What is fixed when a summer cluster is founded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// The shards of every node.
    pub shards: u16,
    /// Its id, its nodes, its groups and its first disks.
    pub map: Arc<Map>,
}

/// What a disk says of itself. It never changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    /// Drawn when the disk was blank.
    pub disk: Incarnation,
    /// Its cluster.
    pub superblock: Superblock,
}

/// Founds a cluster on `volumes`, unless another process is first. All must be there. `draw` gives random
/// numbers, and `superblock` describes a cluster on the disks that it is given.
///
/// The label of the disk with the lowest incarnation decides. [`Volume::identify`] labels the others.
pub async fn found(
    volumes: &[Volume],
    mut draw: impl FnMut() -> u64,
    superblock: impl FnOnce(&Membership) -> Superblock,
) -> Result<Superblock, Error> {
    let mut candidates = Vec::new();
    for volume in volumes {
        if let Some(label) = volume.label().await? {
            return Ok(label.superblock);
        }
    }
    for volume in volumes {
        candidates.push(volume.nominate(Incarnation(draw())).await?);
    }
    // A candidate goes only once its disk has a label, so without any, all founders have the same list.
    for volume in volumes {
        if let Some(label) = volume.label().await? {
            return Ok(label.superblock);
        }
    }
    let mut disks = Vec::<(Member, &Volume)>::new();
    for (candidate, volume) in candidates.into_iter().zip(volumes) {
        let disk = Member::disk(candidate.ok_or_else(|| volume.unfit("it changed during founding"))?);
        if let Some((_, twin)) = disks.iter().find(|(other, _)| other.node == disk.node) {
            return Err(volume.unfit(format!("it is the same disk as {}", twin.path().display())));
        }
        disks.push((disk, volume));
    }
    let &(first, volume) = disks.iter().min_by_key(|(disk, _)| *disk).expect("there is a disk");
    let superblock = superblock(&Membership::new(disks.iter().map(|&(disk, _)| disk)));
    Ok(volume.seal(Label { disk: first.incarnation, superblock }, draw()).await?.superblock)
}

impl Volume {
    /// The label of the disk that is there, or `None` if that is blank.
    pub async fn label(&self) -> Result<Option<Label>, Error> {
        let label = self.get(LABEL, LABEL_MAGIC, |body, _| {
            let (disk, shards) = (Incarnation(body.u64()?), body.u16()?);
            let map = Map::decode(body.bytes()?).map_err(Malformed)?;
            (shards > 0)
                .then_some(Label { disk, superblock: Superblock { shards, map } })
                .ok_or(Malformed("it has no shards"))
        });
        label.await
    }

    /// Which of the cluster's disks is there. A founding disk that lacks its label gets it, and with
    /// `may_enrol` so does a blank one, as a new member. `random` must never have been used.
    pub async fn identify(
        &self,
        superblock: &Superblock,
        may_enrol: bool,
        random: u64,
    ) -> Result<Incarnation, Error> {
        let label = match self.label().await? {
            Some(label) => label,
            None => {
                let candidate = if may_enrol {
                    self.nominate(Incarnation(random)).await?
                } else {
                    self.candidate().await?
                };
                let disk =
                    candidate.filter(|&disk| may_enrol || superblock.map.is_founder(Member::disk(disk)));
                let blank = || self.unfit("it is blank, and only a majority of the others can swap it in");
                match disk {
                    Some(disk) => self.seal(Label { disk, superblock: superblock.clone() }, random).await?,
                    // Another process may just have labelled it.
                    None => self.label().await?.ok_or_else(blank)?,
                }
            }
        };
        label.expect(superblock).map_err(|reason| self.unfit(reason))?;
        self.remove(CANDIDATE).await.map(|()| label.disk)
    }

    async fn candidate(&self) -> Result<Option<Incarnation>, Error> {
        self.get(CANDIDATE, CANDIDATE_MAGIC, |body, _| body.u64().map(Incarnation)).await
    }

    /// The disk's candidate, which is `fresh` if it had none. It may have got a label meanwhile, and have
    /// none.
    async fn nominate(&self, fresh: Incarnation) -> Result<Option<Incarnation>, Error> {
        if let Some(candidate) = self.candidate().await? {
            return Ok(Some(candidate));
        }
        for folder in [names::folder(fresh), names::ballots(fresh)] {
            self.call("make", &folder, |volume, folder| volume.make_folder(folder)).await?;
        }
        self.publish(CANDIDATE, CANDIDATE_MAGIC, FIRST_FORMAT, &fresh.0.to_le_bytes(), fresh, fresh.0)
            .await?;
        let candidate = self.candidate().await?;
        let labelled = self.label().await?.map(|label| label.disk);
        if labelled.or(candidate).is_some_and(|winner| winner != fresh) {
            self.remove(&names::folder(fresh)).await?;
        }
        Ok(candidate)
    }

    /// Gives the disk this label, unless it has one. Returns the one that it has.
    async fn seal(&self, Label { disk, superblock }: Label, random: u64) -> Result<Label, Error> {
        let mut body = Vec::new();
        body.put_u64_le(disk.0);
        body.put_u16_le(superblock.shards);
        put_bytes(&mut body, &superblock.map.encode());
        self.publish(LABEL, LABEL_MAGIC, superblock.map.format(), &body, disk, random).await?;
        self.label().await?.ok_or_else(|| self.unfit("it was wiped while it was given its label"))
    }

    /// Makes a file at the top from one in the folder of `disk`, unless it is there.
    async fn publish(
        &self,
        name: &str,
        magic: &[u8; 8],
        format: u32,
        body: &[u8],
        disk: Incarnation,
        random: u64,
    ) -> Result<(), Error> {
        let draft = format!("{}/{name}.{random:016x}.tmp", names::folder(disk));
        self.put(&draft, magic, format, body).await?;
        self.call("write", name, |volume, name| match volume.link(&draft, name) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            linked => linked,
        })
        .await?;
        self.remove(&draft).await
    }
}

impl Label {
    /// Says how it differs from the labels of the cluster that has `superblock`.
    pub fn expect(&self, superblock: &Superblock) -> Result<(), String> {
        match self.superblock == *superblock {
            true => Ok(()),
            false => Err(format!(
                "expected cluster {}, found cluster {}",
                superblock.map.cluster, self.superblock.map.cluster
            )),
        }
    }
}
