//! Starting a node's shards, and stopping them.

use std::{
    io::ErrorKind,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use crossbeam_channel::{Receiver, Sender, bounded};
use loggos_net::{Credentials, Endpoint, Role};
use loggos_paxos::{Incarnation, founding::Stage};
use loggos_storage::{Directory, Disk, Identity};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::{
    Config, Error, GroupId, Io, Limits, Mode, NodeAddress, StateMachine,
    driver::{self, Command, Inbox, Mailbox, Pump, clock, resolver},
    shard::{self, Quota, Setup, Shard},
};

/// A running node. Dropping it stops it.
pub struct Node {
    stopper: Stopper,
    ended: Receiver<Result<(), Error>>,
    threads: Vec<JoinHandle<()>>,
}

/// Stops a [`Node`], from any thread.
#[derive(Clone)]
pub struct Stopper(Arc<[Mailbox]>);

impl Stopper {
    /// Asks every shard to close its links, seal its log and end.
    pub fn stop(&self) {
        self.0.iter().for_each(|mailbox| mailbox.send(Command::Stop));
    }
}

impl Node {
    /// Recovers the data directory and starts serving. `machine` makes each group's blank state.
    pub fn start<M: StateMachine>(
        config: &Config,
        machine: impl Fn(GroupId) -> M + Sync,
    ) -> Result<Self, Error> {
        let me = config.check()?;
        let credentials = Credentials::load(&config.certs, &Role::Node(me.name.clone()))?;
        let io = driver::choose(config.io)?;
        let cores = cores();
        // Before the directory is touched, so that a port in use changes nothing.
        let mut endpoints = vec![listen(me, &credentials)?];
        let (mut identity, mut directory) =
            open(config, config.shards.unwrap_or(config.default_shards(me, cores.len())))?;
        let (shards, limits) = (config.shards.unwrap_or(identity.shards), Arc::new(Limits::default()));
        for shard in 1..shards {
            endpoints.push(listen(&me.shard(shard), &credentials)?);
        }
        if let Some(directory) = directory.as_mut().filter(|_| shards != identity.shards) {
            tracing::info!("moving the groups from {} shards to {shards}", identity.shards);
            shard::reshard(directory, &mut identity, shards, &limits, &machine)?;
        }
        let recovered = recover(config, &identity, &limits, directory.as_ref(), &machine)?;

        let inboxes = (0..shards).map(|_| Inbox::new()).collect::<Result<Vec<_>, _>>()?;
        let stopper = Stopper(inboxes.iter().map(Inbox::mailbox).collect());
        let (report, ended) = bounded(shards.into());
        let mut node = Self { stopper: stopper.clone(), ended, threads: Vec::new() };
        for (index, ((shard, endpoint), inbox)) in
            (0..).zip(recovered.into_iter().zip(endpoints).zip(inboxes))
        {
            let pump = Pump::new(shard, endpoint, inbox, stopper.0.clone(), directory.clone())?;
            let core = config.core(me, index, shards, cores.len()).map(|core| cores[core]);
            node.threads.push(spawn(index, core, io, pump, report.clone())?);
        }
        tracing::info!(
            "{me} is up: mode {}, {} groups, {shards} shards, io {io}",
            config.mode,
            config.groups
        );
        Ok(node)
    }

    /// A handle that stops this node.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Blocks until the node is stopped or fails. One shard's failure stops the others.
    pub fn wait(self) -> Result<(), Error> {
        self.ended.iter().collect()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stopper.stop();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

/// The cores that this process may run on.
fn cores() -> Vec<usize> {
    let allowed = sched_getaffinity(None).ok();
    let cores = allowed.map(|set| Vec::from_iter((0..CpuSet::MAX_CPU).filter(|&core| set.is_set(core))));
    cores.unwrap_or(vec![0])
}

fn random() -> Result<u64, Error> {
    getrandom::u64().map_err(Error::system("draw a random number"))
}

fn listen(address: &NodeAddress, credentials: &Credentials) -> Result<Endpoint, Error> {
    let bind = || resolver::resolve(address, None).and_then(|socket| Endpoint::bind(socket, credentials));
    let mut bound = bind();
    // The kernel closes a killed process's io_uring in the background, and its socket with it.
    for _ in 0..50 {
        if bound.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse) {
            thread::sleep(Duration::from_millis(20));
            bound = bind();
        }
    }
    bound.map_err(|cause| Error::Listen(address.clone(), cause))
}

/// The node's identity, and its directory if the mode has one. A new identity gets `shards`.
fn open(config: &Config, shards: u16) -> Result<(Identity, Option<Directory>), Error> {
    let (name, incarnation) = (config.name.clone(), Incarnation(random()?));
    let fresh = Identity { name, incarnation, shards, terms: config.terms(), stage: Stage::Blank };
    match (config.mode, &config.dir) {
        (Mode::ForcedLog, Some(path)) => {
            let mut directory = Directory::open(path)?;
            let identity = Identity::open(&mut directory, fresh)?;
            Ok((identity, Some(directory)))
        }
        (Mode::Winter, Some(path)) if path.exists() => {
            Identity::expect_none(&mut Directory::open_existing(path)?)?;
            Ok((fresh, None))
        }
        _ => Ok((fresh, None)),
    }
}

/// Opens all shards side by side. None may run before all have a log, or a founded node could lack one.
fn recover<M: StateMachine>(
    config: &Config,
    identity: &Identity,
    limits: &Arc<Limits>,
    directory: Option<&Directory>,
    machine: &(impl Fn(GroupId) -> M + Sync),
) -> Result<Vec<Shard<M>>, Error> {
    let (run, quota) = (random()?, Quota::new(config.quota, identity.shards));
    let open = |shard| {
        let (identity, cluster, limits) = (identity.clone(), config.cluster.clone(), limits.clone());
        let setup =
            Setup { identity, shard, run, cluster, tuning: config.tuning, limits, quota: quota.clone() };
        let mut directory = directory.cloned();
        Shard::open(
            setup,
            directory.as_mut().map(|directory| directory as &mut dyn Disk),
            machine,
            clock::now(),
        )
    };
    thread::scope(|scope| {
        let threads =
            Vec::from_iter((0..identity.shards).map(|shard| (shard, scope.spawn(move || open(shard)))));
        let joined = Vec::from_iter(threads.into_iter().map(|(shard, thread)| (shard, thread.join())));
        joined.into_iter().map(|(shard, opened)| Ok(opened.map_err(|_| Error::Panicked(shard))??)).collect()
    })
}

fn spawn<M: StateMachine>(
    shard: u16,
    core: Option<usize>,
    io: Io,
    pump: Pump<M>,
    report: Sender<Result<(), Error>>,
) -> Result<JoinHandle<()>, Error> {
    let run = move || {
        if let Some(core) = core {
            let mut set = CpuSet::new();
            set.set(core);
            // Pinning only helps speed, so a system that forbids it is no reason to stop.
            let _ = sched_setaffinity(None, &set);
        }
        let ended = catch_unwind(AssertUnwindSafe(|| driver::run(io, pump)));
        let _ = report.send(ended.unwrap_or(Err(Error::Panicked(shard))));
    };
    thread::Builder::new().name(format!("shard-{shard}")).spawn(run).map_err(Error::system("start a thread"))
}
