//! Starting a node's shards, and stopping them.

use std::{
    io::ErrorKind,
    num::NonZero,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use crossbeam_channel::{Receiver, Sender, bounded};
use loggos_client::internal::{ClusterTime, embedded_client};
use loggos_core::{
    Incarnation, Sharding,
    limits::{DEFAULT_QUOTA, MIB},
};
use loggos_net::{Credentials, Endpoint, Keyring, Role};
use loggos_paxos::founding::Stage;
use loggos_storage::{Directory, Disk, Identity};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tokio::sync::watch;

use crate::{
    Error, Handle, Io, Mode, NodeAddress, StateMachine, StorageError,
    background::{Background, log, thread_for_machines},
    config::Config,
    container::Container,
    driver,
    driver::{HandleLinks, Inbox, OwnNode, Pump, Shared, certs, clock, files, resolver},
    shard,
    shard::{Host, Quota, Setup, Shard, Starter},
    shared_disks,
};

/// One process's part in a cluster. Dropping it stops it, and blocks until it has stopped.
#[must_use = "a node stops when it is dropped"]
pub struct Node {
    handle: Handle,
    ended: Receiver<Result<(), Error>>,
    threads: Vec<JoinHandle<()>>,
    quota: u64,
    background: Background,
}

/// What the shards' threads share. It is dropped when the last has ended.
struct Running {
    handle: Handle,
    _alive: watch::Sender<()>,
    background: Background,
    /// Nothing is sent on it. The threads that watch files end when it is dropped.
    _watchers: Sender<()>,
}

impl Node {
    pub(crate) fn start<M: StateMachine>(config: &Config, host: &Arc<Host<M>>) -> Result<Self, Error> {
        let me = config.check()?;
        let keyring = Keyring::open(&config.certs, Role::Node(me.name.clone()))?;
        let (credentials, listening) = (keyring.credentials(), config.listening(me));
        let io = driver::choose(config.io)?;
        let (cores, container) = (cores(), Container::read(Path::new("/")));
        // Containers that share cores would all pin their shards to the same few.
        let may_pin = container.cores.is_none_or(|limit| limit >= cores.len() as f64);
        let container = container.share(config.neighbours(me).count());
        let quota = |shards| {
            let of_disk = || config.dir.as_deref().filter(|_| host.is_durable()).and_then(disk_quota);
            config.quota.or_else(of_disk).unwrap_or(container.default_quota(shards))
        };
        // Before the directory is touched, so that a port in use changes nothing.
        let mut endpoints = vec![listen(&listening, credentials)?];
        if let Some(warning) = endpoints[0].buffer_warning() {
            tracing::warn!("{warning}");
        }
        let run = random()?;
        let mut start = |directory: Option<&mut Directory>, identity: Identity| {
            // `loggos replicas` may have changed them since the node was first started.
            let changed = config.replicas.filter(|&replicas| replicas != identity.settings.replicas);
            let replicas = changed.zip(identity.map.as_ref().map(|map| map.replicas));
            if let Some(((expected, found), path)) =
                replicas.filter(|(expected, found)| expected != found).zip(config.dir.clone())
            {
                let difference = format!("expected replicas {expected}, found replicas {found}");
                return Ok(Err(loggos_storage::Error::Foreign { path, difference }));
            }
            let shards = config.shards.unwrap_or(identity.shards);
            endpoints.truncate(shards.into());
            for shard in endpoints.len() as u16..shards {
                endpoints.push(listen(&listening.shard(shard), credentials)?);
            }
            match open_shards(config, identity, run, quota(shards), directory, host) {
                Err(Error::Storage(error)) => Ok(Err(error)),
                recovered => recovered.map(Ok),
            }
        };
        let shards = config.shards.unwrap_or(config.default_shards(me, cores.len(), container));
        let fresh = fresh_identity(config, shards, host)?;
        let mut directory = None;
        let recovered = match (config.mode, &config.dir) {
            (Mode::ForcedLog, Some(path)) => {
                let directory = directory.insert(Directory::open(path)?);
                shard::start_or_set_aside(directory, fresh, |disk, identity| start(Some(disk), identity))
                    .map_err(|error| match error {
                        Error::Storage(damage @ StorageError::Damaged { .. }) => Error::Damaged(damage),
                        error => error,
                    })?
            }
            (Mode::Summer, _) => {
                expect_no_data(config)?;
                start(None, shared_disks::open(config, fresh, host.support().newest(), run)?)??
            }
            _ => {
                expect_no_data(config)?;
                start(None, fresh)??
            }
        };

        let shards = recovered.len() as u16;
        let io = directory.as_ref().map_or(Ok(io), |directory| driver::suit(io, config.io, directory))?;
        let inboxes = (0..shards).map(|_| Inbox::new()).collect::<Result<Vec<_>, _>>()?;
        let mailboxes: Arc<[_]> = inboxes.iter().map(Inbox::mailbox).collect();
        let home = Arc::new(OwnNode { me: me.clone(), shards: mailboxes.clone() });
        let (routing, sharding) =
            (recovered[0].identity().routing(), Sharding { shards, ..recovered[0].identity().sharding() });
        let (client, sessions) = embedded_client(config.cluster.clone(), keyring.clone(), home, sharding)
            .map_err(Error::system("start a thread"))?;
        let ((report, ended), (alive, running)) = (bounded(shards.into()), watch::channel(()));
        let shared = Shared {
            shards: mailboxes,
            directory,
            shared_disks: config.disks.len(),
            background: Background::start().map_err(Error::system("start a thread"))?,
            time: ClusterTime::new(routing, clock::stamp()),
        };
        let (watchers, watched) = bounded(0);
        let reload = certs::watch(keyring, &shared, watched.clone())?;
        files::watch(&shared, watched)?;
        let background = shared.background.clone();
        let handle = Handle {
            client,
            shards: shared.shards.clone(),
            sharding,
            running,
            reload,
            time: shared.time.clone(),
        };
        let running = Arc::new(Running {
            handle: handle.clone(),
            _alive: alive,
            background: background.clone(),
            _watchers: watchers,
        });
        let mut node = Self { handle, ended, threads: Vec::new(), quota: quota(shards), background };
        for (index, (((shard, endpoint), inbox), session)) in
            (0..).zip(recovered.into_iter().zip(endpoints).zip(inboxes).zip(sessions))
        {
            let handle = HandleLinks::new(session, me.shard(index), inbox.mailbox().waker());
            let pump = Pump::new(shard, endpoint, inbox, handle, shared.clone())?;
            let core =
                config.core(me, index, shards, cores.len()).filter(|_| may_pin).map(|core| cores[core]);
            node.threads.push(spawn(index, core, io, pump, report.clone(), running.clone())?);
        }
        log_limits(container, cores.len(), node.quota);
        let largest = container.largest_quota(shards).filter(|_| !host.is_durable());
        if let Some(largest) = largest.filter(|&largest| node.quota > largest) {
            tracing::warn!(
                "with that quota it may be killed for want of memory: {:.0} MiB would fit its container",
                mebibytes(largest)
            );
        }
        tracing::info!(
            "{me} is up: mode {}, {} groups, {shards} shards, io {io}",
            config.mode,
            routing.groups()
        );
        Ok(node)
    }

    /// A handle on the cluster, through this node.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// How many shards it runs, each on a thread of its own.
    pub fn shards(&self) -> NonZero<u16> {
        NonZero::new(self.threads.len() as u16).expect("a node has a shard")
    }

    /// Its [quota](crate::Builder::quota), whether that was set or is the default.
    pub fn quota(&self) -> u64 {
        self.quota
    }

    /// Hands its groups over, closes its links and seals its logs. It blocks for up to about the
    /// [drain time-out](crate::Builder::drain_timeout).
    pub fn shutdown(self) -> Result<(), Error> {
        self.handle.stop();
        self.wait()
    }

    /// Blocks until the node is [shut down](Handle::shutdown) or fails. One shard's failure stops the others.
    pub fn wait(self) -> Result<(), Error> {
        self.ended.iter().collect()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.handle.stop();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
        self.background.flush();
    }
}

/// The cores that this process may run on.
fn cores() -> Vec<usize> {
    let allowed = sched_getaffinity(None).ok();
    let cores = allowed.map(|set| Vec::from_iter((0..CpuSet::MAX_CPU).filter(|&core| set.is_set(core))));
    cores.unwrap_or(vec![0])
}

/// The default quota of machines that keep their own files. The rest is for the log, and for files being rewritten.
fn disk_quota(dir: &Path) -> Option<u64> {
    let system = rustix::fs::statvfs(dir).ok()?;
    Some((system.f_blocks.saturating_mul(system.f_frsize) / 2).max(DEFAULT_QUOTA))
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}

fn log_limits(container: Container, cores: usize, quota: u64) {
    let cores = container.cores.map_or(cores as f64, |limit| limit.min(cores as f64));
    let memory =
        container.memory.map_or("the machine's".into(), |bytes| format!("{:.0} MiB of", mebibytes(bytes)));
    tracing::info!(
        "it may use {cores:.1} cores and {memory} memory, and its quota is {:.0} MiB",
        mebibytes(quota)
    );
}

fn random() -> Result<u64, Error> {
    getrandom::u64().map_err(Error::system("draw a random number"))
}

fn listen(address: &NodeAddress, credentials: &Credentials) -> Result<Endpoint, Error> {
    let bind = || resolver::resolve(address, None).and_then(|socket| Endpoint::listen(socket, credentials));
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

fn fresh_identity(config: &Config, shards: u16, host: &Host<impl StateMachine>) -> Result<Identity, Error> {
    let (name, incarnation) = (config.name.clone(), Incarnation(random()?));
    let stage = if config.joins() { Stage::Joining } else { Stage::Blank };
    let format = host.support().cluster;
    Ok(Identity {
        format,
        name,
        incarnation,
        shards,
        settings: config.settings(),
        stage,
        map: None,
        loss: None,
        lease: Duration::ZERO,
        runs: Default::default(),
        has_durable_machines: host.is_durable(),
    })
}

/// A mode that keeps no files must not be started on a directory that has a node's data.
fn expect_no_data(config: &Config) -> Result<(), StorageError> {
    match &config.dir {
        Some(path) if path.exists() => {
            Identity::expect_none(&mut Directory::open_existing(path)?, config.mode)
        }
        _ => Ok(()),
    }
}

fn open_shards<M: StateMachine>(
    config: &Config,
    identity: Identity,
    run: u64,
    quota: u64,
    directory: Option<&mut Directory>,
    host: &Arc<Host<M>>,
) -> Result<Vec<Shard<M>>, Error> {
    let shards = config.shards.unwrap_or(identity.shards);
    let setup = Setup {
        identity,
        shard: 0,
        run,
        cluster: config.cluster.clone(),
        profile: config.profile.clone(),
        tuning: config.tuning,
        limits: Arc::new(config.limits(shards)),
        quota: Quota::new(quota, shards),
        disks: shared_disks::volumes(config),
    };
    shard::start(&mut Threads(directory), setup, shards, host, clock::now)
}

/// Reads and opens the shards side by side, with a thread for each.
struct Threads<'a>(Option<&'a mut Directory>);

impl Starter for Threads<'_> {
    type Error = Error;

    fn disk(&mut self) -> Option<&mut dyn Disk> {
        self.0.as_deref_mut().map(|directory| directory as &mut dyn Disk)
    }

    fn for_each_shard<T: Send, U: Send>(
        &mut self,
        inputs: Vec<T>,
        work: impl Fn(T, Option<&mut dyn Disk>) -> Result<U, StorageError> + Sync,
    ) -> Result<Vec<U>, Error> {
        let directory = self.0.as_deref();
        let run = |input| work(input, Threads(directory.cloned().as_mut()).disk());
        let outcomes = thread::scope(|scope| {
            let start = |input| thread_for_machines("recovery").spawn_scoped(scope, || run(input));
            let threads = Vec::from_iter(inputs.into_iter().map(start));
            Vec::from_iter(threads.into_iter().map(|thread| thread.map(|thread| thread.join())))
        });
        (0..)
            .zip(outcomes)
            .map(|(shard, outcome)| {
                Ok(outcome
                    .map_err(Error::system("start a thread"))?
                    .map_err(|_| Error::Panicked(shard))??)
            })
            .collect()
    }
}

fn spawn<M: StateMachine>(
    shard: u16,
    core: Option<usize>,
    io: Io,
    pump: Pump<M>,
    report: Sender<Result<(), Error>>,
    running: Arc<Running>,
) -> Result<JoinHandle<()>, Error> {
    let run = move || {
        running.background.enter();
        if let Some(core) = core {
            let mut set = CpuSet::new();
            set.set(core);
            // Pinning only helps speed, so a system that forbids it is no reason to stop.
            let _ = sched_setaffinity(None, &set);
        }
        let ended = catch_unwind(AssertUnwindSafe(|| driver::run(io, pump)));
        let ended = ended.unwrap_or(Err(Error::Panicked(shard)));
        let _ = report.send(ended.inspect_err(|error| log!(ERROR, "the node stops: {error}")));
        running.handle.stop();
    };
    thread_for_machines(&format!("shard-{shard}")).spawn(run).map_err(Error::system("start a thread"))
}
