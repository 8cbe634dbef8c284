//! How a summer node finds its cluster on the shared disks, or founds one there.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use futures_lite::future::block_on;
use loggos_paxos::{Limits, Version, founding::Stage, map::Map};
use loggos_storage::{
    Identity,
    shared::{self, Deed, Label, Mount, Shelf},
};

use crate::{Error, config::Config};

/// How long a start waits for a disk that hangs.
const PATIENCE: Duration = Duration::from_secs(2);

/// What a disk answered: which directory it is, and its label.
type Answer = Result<(Option<(u64, u64)>, Option<Label>), loggos_storage::Error>;

pub(crate) fn shelves(config: &Config) -> Vec<Shelf> {
    config.disks.iter().map(|path| Shelf(Arc::new(Mount(path.clone())))).collect()
}

/// The identity that `fresh` has in the cluster on the disks. One label is enough to start with.
/// A cluster that it founds is at `version`.
pub(crate) fn open(config: &Config, fresh: Identity, version: Version, seed: u64) -> Result<Identity, Error> {
    let shelves = shelves(config);
    let answers = ask(&shelves)?;
    let answered =
        || shelves.iter().zip(&answers).filter_map(|(shelf, answer)| Some((shelf, answer.as_ref().ok()?)));
    let disk = |label: &Option<Label>| label.as_ref().map(|label| label.disk);
    for (index, (shelf, (directory, label))) in answered().enumerate() {
        let is_twin = |(_, (other, its)): &(_, &(_, _))| {
            (directory.is_some() && other == directory) || (label.is_some() && disk(its) == disk(label))
        };
        if let Some((twin, _)) = answered().take(index).find(is_twin) {
            return Err(shelf.unfit(format!("it is the same disk as {}", twin.path().display())).into());
        }
    }
    let labels = || answered().filter_map(|(shelf, (_, label))| Some((shelf, label.as_ref()?)));
    let backing = |(_, label): &(_, &Label)| labels().filter(|(_, other)| other.deed == label.deed).count();
    let (shelf, deed) = match labels().rev().max_by_key(backing) {
        Some((shelf, label)) => (shelf, label.deed.clone()),
        None => (&shelves[0], found(config, &shelves, &answers, fresh.shards, version, seed)?),
    };
    labels().try_for_each(|(shelf, label)| label.expect(&deed).map_err(|reason| shelf.unfit(reason)))?;
    difference(config, &deed).map_or(Ok(()), |difference| Err(shelf.unfit(difference)))?;
    Ok(Identity {
        shards: deed.shards,
        stage: Stage::Founded(deed.map.cluster),
        map: Some(deed.map),
        ..fresh
    })
}

/// Asks all disks at once, on threads that are left behind if they hang.
fn ask(shelves: &[Shelf]) -> Result<Vec<Answer>, Error> {
    let start = |shelf: &Shelf| {
        let ((reply, answer), shelf) = (crossbeam_channel::bounded(1), shelf.clone());
        let probe = move || {
            let directory = fs::metadata(shelf.path()).ok().map(|found| (found.dev(), found.ino()));
            let _ = reply.send(block_on(shelf.label()).map(|label| (directory, label)));
        };
        thread::Builder::new().spawn(probe).map(|_| answer).map_err(Error::system("start a thread"))
    };
    let (pending, deadline) =
        (shelves.iter().map(start).collect::<Result<Vec<_>, _>>()?, Instant::now() + PATIENCE);
    let answers = pending.into_iter().zip(shelves);
    Ok(answers
        .map(|(answer, shelf)| answer.recv_deadline(deadline).unwrap_or(Err(shelf.unfit("it hangs"))))
        .collect())
}

/// Founds only if all disks are there and blank. One that is not there may hold a cluster.
fn found(
    config: &Config,
    shelves: &[Shelf],
    answers: &[Answer],
    shards: u16,
    version: Version,
    seed: u64,
) -> Result<Deed, Error> {
    if let Some(error) = answers.iter().find_map(|answer| answer.as_ref().err()) {
        return Err(Error::Config(format!(
            "no disk shows a cluster, and one is founded only if all are there as directories: {error}"
        )));
    }
    if config.join {
        return Err(Error::Config("all disks are blank, and with --join no cluster is founded".into()));
    }
    let sites = config.cluster.sites();
    let mut rng = fastrand::Rng::with_seed(seed.rotate_left(32));
    let deed = block_on(shared::found(
        shelves,
        || rng.u64(..),
        |disks| Deed {
            shards,
            map: Arc::new(Map::on_disks(disks, sites, config.groups, Limits::default().window, version)),
        },
    ))?;
    tracing::info!("the disks were blank, and now hold cluster {}", deed.map.cluster);
    Ok(deed)
}

/// The first way in which the cluster on the disks is not what the node was started for.
fn difference(config: &Config, Deed { shards, map }: &Deed) -> Option<String> {
    let disks = map.origin(loggos_paxos::GroupId::MAP).voters().voters().len();
    let (what, expected, found) = if map.groups() != config.groups {
        ("groups", config.groups.to_string(), map.groups().to_string())
    } else if let Some(expected) = config.shards.filter(|expected| expected != shards) {
        ("shards", expected.to_string(), shards.to_string())
    } else if disks != config.disks.len() {
        ("disks", config.disks.len().to_string(), disks.to_string())
    } else if map.site(&config.name).is_none() {
        ("node", config.name.clone(), Vec::from_iter(map.sites.iter().map(|site| &*site.name)).join(","))
    } else {
        return None;
    };
    Some(format!("expected {what} {expected}, found {what} {found}. In summer mode, founding fixes that"))
}
