//! How a summer node finds its cluster on the shared disks, or founds one there.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use futures_lite::future::block_on;
use loggos_core::Version;
use loggos_paxos::{ProtocolLimits, founding::Stage, map::Map};
use loggos_storage::{
    Identity,
    shared::{self, Label, Mount, Superblock, Volume},
};

use crate::{Error, config::Config};

/// How long a start waits for a disk that hangs.
const PATIENCE: Duration = Duration::from_secs(2);

/// What a disk answered: which directory it is, and its label.
type Answer = Result<(Option<(u64, u64)>, Option<Label>), loggos_storage::Error>;

pub(crate) fn volumes(config: &Config) -> Vec<Volume> {
    config.disks.iter().map(|path| Volume(Arc::new(Mount(path.clone())))).collect()
}

/// The identity that `fresh` has in the cluster on the disks. One label is enough to start with.
/// A cluster that it founds is at `version`.
pub(crate) fn open(config: &Config, fresh: Identity, version: Version, seed: u64) -> Result<Identity, Error> {
    let volumes = volumes(config);
    let answers = ask(&volumes)?;
    let answered =
        || volumes.iter().zip(&answers).filter_map(|(volume, answer)| Some((volume, answer.as_ref().ok()?)));
    let disk = |label: &Option<Label>| label.as_ref().map(|label| label.disk);
    for (index, (volume, (directory, label))) in answered().enumerate() {
        let is_twin = |(_, (other, its)): &(_, &(_, _))| {
            (directory.is_some() && other == directory) || (label.is_some() && disk(its) == disk(label))
        };
        if let Some((twin, _)) = answered().take(index).find(is_twin) {
            return Err(volume.unfit(format!("it is the same disk as {}", twin.path().display())).into());
        }
    }
    let labels = || answered().filter_map(|(volume, (_, label))| Some((volume, label.as_ref()?)));
    let backing =
        |(_, label): &(_, &Label)| labels().filter(|(_, other)| other.superblock == label.superblock).count();
    let (volume, superblock) = match labels().rev().max_by_key(backing) {
        Some((volume, label)) => (volume, label.superblock.clone()),
        None => (&volumes[0], found(config, &volumes, &answers, fresh.shards, version, seed)?),
    };
    labels()
        .try_for_each(|(volume, label)| label.expect(&superblock).map_err(|reason| volume.unfit(reason)))?;
    difference(config, &superblock).map_or(Ok(()), |difference| Err(volume.unfit(difference)))?;
    Ok(Identity {
        shards: superblock.shards,
        stage: Stage::Founded(superblock.map.cluster),
        map: Some(superblock.map),
        ..fresh
    })
}

/// Asks all disks at once, on threads that are left behind if they hang.
fn ask(volumes: &[Volume]) -> Result<Vec<Answer>, Error> {
    let start = |volume: &Volume| {
        let ((reply, answer), volume) = (crossbeam_channel::bounded(1), volume.clone());
        let probe = move || {
            let directory = fs::metadata(volume.path()).ok().map(|found| (found.dev(), found.ino()));
            let _ = reply.send(block_on(volume.label()).map(|label| (directory, label)));
        };
        thread::Builder::new().spawn(probe).map(|_| answer).map_err(Error::system("start a thread"))
    };
    let (pending, deadline) =
        (volumes.iter().map(start).collect::<Result<Vec<_>, _>>()?, Instant::now() + PATIENCE);
    let answers = pending.into_iter().zip(volumes);
    Ok(answers
        .map(|(answer, volume)| answer.recv_deadline(deadline).unwrap_or(Err(volume.unfit("it hangs"))))
        .collect())
}

/// Founds only if all disks are there and blank. One that is not there may hold a cluster.
fn found(
    config: &Config,
    volumes: &[Volume],
    answers: &[Answer],
    shards: u16,
    version: Version,
    seed: u64,
) -> Result<Superblock, Error> {
    if let Some(error) = answers.iter().find_map(|answer| answer.as_ref().err()) {
        return Err(Error::Config(format!(
            "no disk shows a cluster, and one is founded only if all are there as directories: {error}"
        )));
    }
    if config.join {
        return Err(Error::Config("all disks are blank, and with --join no cluster is founded".into()));
    }
    let entries = config.cluster.entries();
    let mut rng = fastrand::Rng::with_seed(seed.rotate_left(32));
    let superblock = block_on(shared::found(
        volumes,
        || rng.u64(..),
        |disks| Superblock {
            shards,
            map: Arc::new(Map::on_disks(
                disks,
                entries,
                config.groups,
                ProtocolLimits::default().window,
                version,
            )),
        },
    ))?;
    tracing::info!("the disks were blank, and now hold cluster {}", superblock.map.cluster);
    Ok(superblock)
}

/// The first way in which the cluster on the disks is not what the node was started for.
fn difference(config: &Config, Superblock { shards, map }: &Superblock) -> Option<String> {
    let disks = map.origin(loggos_core::GroupId::MAP).voters().voters().len();
    let (what, expected, found) = if map.groups() != config.groups {
        ("groups", config.groups.to_string(), map.groups().to_string())
    } else if let Some(expected) = config.shards.filter(|expected| expected != shards) {
        ("shards", expected.to_string(), shards.to_string())
    } else if disks != config.disks.len() {
        ("disks", config.disks.len().to_string(), disks.to_string())
    } else if map.node(&config.name).is_none() {
        ("node", config.name.clone(), Vec::from_iter(map.nodes.iter().map(|entry| &*entry.name)).join(","))
    } else {
        return None;
    };
    Some(format!("expected {what} {expected}, found {what} {found}. In summer mode, founding fixes that"))
}
