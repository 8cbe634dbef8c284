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
    shard::{self, Factory, Quota, Setup, Shard},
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
    /// Asks every shard to hand its groups over, close its links, seal its log and end.
    pub fn stop(&self) {
        self.0.iter().for_each(|mailbox| mailbox.send(Command::Stop));
    }
}

impl Node {
    /// Recovers the data directory and starts serving. `machine` makes each group's blank state.
    pub fn start<M: StateMachine>(
        config: &Config,
        machine: impl Fn(GroupId) -> M + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let me = config.check()?;
        let credentials = Credentials::load(&config.certs, &Role::Node(me.name.clone()))?;
        let io = driver::choose(config.io)?;
        let cores = cores();
        // Before the directory is touched, so that a port in use changes nothing.
        let mut endpoints = vec![listen(me, &credentials)?];
        let (factory, run): (Factory<M>, _) = (Arc::new(machine), random()?);
        let mut start = |directory: Option<&mut Directory>, identity: Identity| {
            let replicas = config.replicas.zip(identity.map.as_ref().map(|map| map.replicas));
            if let Some(((expected, found), path)) =
                replicas.filter(|(expected, found)| expected != found).zip(config.dir.clone())
            {
                let difference = format!("expected replicas {expected}, found replicas {found}");
                return Ok(Err(loggos_storage::Error::Foreign { path, difference }));
            }
            let shards = config.shards.unwrap_or(identity.shards);
            endpoints.truncate(shards.into());
            for shard in endpoints.len() as u16..shards {
                endpoints.push(listen(&me.shard(shard), &credentials)?);
            }
            recover(config, identity, run, directory, &factory)
        };
        let fresh = fresh_identity(config, config.shards.unwrap_or(config.default_shards(me, cores.len())))?;
        let mut directory = open(config)?;
        let recovered = match &mut directory {
            Some(directory) => {
                shard::start_or_set_aside(directory, fresh, |disk, identity| start(Some(disk), identity))?
            }
            None => start(None, fresh)??,
        };

        let shards = recovered.len() as u16;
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

fn fresh_identity(config: &Config, shards: u16) -> Result<Identity, Error> {
    let (name, incarnation) = (config.name.clone(), Incarnation(random()?));
    let stage = if config.join { Stage::Joining } else { Stage::Blank };
    Ok(Identity { name, incarnation, shards, terms: config.terms(), stage, map: None, loss: None })
}

/// The node's directory, if the mode has one.
fn open(config: &Config) -> Result<Option<Directory>, Error> {
    match (config.mode, &config.dir) {
        (Mode::ForcedLog, Some(path)) => return Ok(Some(Directory::open(path)?)),
        (Mode::Winter, Some(path)) if path.exists() => {
            Identity::expect_none(&mut Directory::open_existing(path)?)?
        }
        _ => {}
    }
    Ok(None)
}

/// Opens all shards side by side. None may run before all have a log, or a founded node could lack one.
fn recover<M: StateMachine>(
    config: &Config,
    mut identity: Identity,
    run: u64,
    mut directory: Option<&mut Directory>,
    factory: &Factory<M>,
) -> Result<Result<Vec<Shard<M>>, loggos_storage::Error>, Error> {
    let (shards, limits) = (config.shards.unwrap_or(identity.shards), Arc::new(Limits::default()));
    if let Some(directory) = directory.as_deref_mut().filter(|_| shards != identity.shards) {
        tracing::info!("moving the groups from {} shards to {shards}", identity.shards);
        if let Err(error) = shard::reshard(directory, &mut identity, shards, &limits, factory) {
            return Ok(Err(error));
        }
    }
    let (directory, quota) = (directory.as_deref(), Quota::new(config.quota, shards));
    let open = |shard| {
        let (identity, cluster, limits) = (identity.clone(), config.cluster.clone(), limits.clone());
        let setup =
            Setup { identity, shard, run, cluster, tuning: config.tuning, limits, quota: quota.clone() };
        let mut directory = directory.cloned();
        let disk = directory.as_mut().map(|directory| directory as &mut dyn Disk);
        Shard::open(setup, disk, factory.clone(), clock::now())
    };
    let opened: Result<Vec<_>, _> = thread::scope(|scope| {
        let threads = Vec::from_iter((0..shards).map(|shard| (shard, scope.spawn(move || open(shard)))));
        let joined =
            threads.into_iter().map(|(shard, thread)| thread.join().map_err(|_| Error::Panicked(shard)));
        Vec::from_iter(joined).into_iter().collect()
    });
    Ok(opened?.into_iter().collect())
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
