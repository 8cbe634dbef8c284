//! What a node is started with.

use std::{
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use loggos_core::Support;

use crate::{
    Cluster, Durable, Error, GroupId, Io, Leaders, Mode, Node, Reads, Retain, StateMachine, config::Config,
    shard::Host,
};

/// The settings of a node that is yet to start. [`Node::builder`] makes one.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder(Config);

impl Node {
    /// The settings for the node `name`, with good defaults.
    ///
    /// `cluster` lists the founders, with the same names on each. For a node that has data, or that
    /// [joins](Builder::join), it need list only that node and one other. `certs` is a folder with
    /// `ca.pem`, `NAME.pem` and `NAME.key`, as [`generate_certs`](crate::generate_certs) makes them.
    /// A running node takes on new files within two seconds, and keeps the old ones if they are bad.
    pub fn builder(name: impl Into<String>, cluster: Cluster, certs: impl Into<PathBuf>) -> Builder {
        Builder(Config::new(name, cluster, certs))
    }
}

impl Builder {
    /// The data directory, which is made if need be. Only forced-log mode needs one.
    pub fn dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.0.dir = Some(dir.into());
        self
    }

    /// Where the first shard listens, if that is not the node's address in the cluster: behind address
    /// translation, say, or on all interfaces. `[::]` takes IPv4 too, where the system allows it.
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.0.listen = Some(address);
        self
    }

    /// How long a node that is asked to stop waits for others to take its groups over. The default is 2 s.
    pub fn drain_timeout(mut self, timeout: Duration) -> Self {
        self.0.drain_timeout = timeout;
        self
    }

    /// How long a leader may be silent before it is replaced, from 100 ms to 10 s. The default is 300 ms.
    ///
    /// Heartbeats and leases follow from it. It should be at least three round trips to the farthest node, or
    /// reads will not be served under a lease. Nodes may differ in it, so a rolling restart can change it.
    pub fn election_timeout(mut self, timeout: Duration) -> Self {
        self.0.election_timeout = timeout;
        self
    }

    /// The node's zone: a rack, a room or a site, whose nodes may well fail together. The replicas of each group are
    /// spread over as many zones as there are. A node that is restarted in another zone has replicas moved.
    pub fn zone(mut self, zone: impl Into<String>) -> Self {
        self.0.profile.zone = Some(zone.into());
        self
    }

    /// Whether the node follows every group and never votes. It serves [stale](crate::Client::read_stale) and
    /// [nearest](crate::Client::with_nearest_reads) reads, and no write waits for it. It never founds a cluster, so it
    /// must be added to one, as if it were to [`join`](Self::join).
    pub fn read_only(mut self, is_read_only: bool) -> Self {
        self.0.profile.is_read_only = is_read_only;
        self
    }

    /// The mode, the same on every node. The default is [`Mode::ForcedLog`].
    pub fn mode(mut self, mode: Mode) -> Self {
        self.0.mode = mode;
        self
    }

    /// For [`Mode::Summer`]: 1 to 9 directories that all nodes see, each on a disk of its own. They must
    /// be there already. If all are blank, the node founds a cluster on them.
    pub fn disks(mut self, disks: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        self.0.disks = disks.into_iter().map(Into::into).collect();
        self
    }

    /// The number of groups at founding, each with a state machine of its own. It is the same on every founder.
    /// The default is 12. With 1, all commands have one order and one state. [`Goal::Groups`](crate::admin::Goal::Groups)
    /// splits them later.
    pub fn groups(mut self, groups: u32) -> Self {
        self.0.groups = groups;
        self
    }

    /// The voters in each group at founding: the same on every founder. The default is one
    /// on each founder, but no more than five. [`Goal::Replicas`](crate::admin::Goal::Replicas) changes it later.
    pub fn replicas(mut self, replicas: u32) -> Self {
        self.0.replicas = Some(replicas);
        self
    }

    /// Whether a node with no data is to wait until a running cluster adds it, and never to found one.
    pub fn join(mut self, join: bool) -> Self {
        self.0.join = join;
        self
    }

    /// The number of threads that run groups. Shard *i* listens on the node's port + *i*. It may change
    /// at any start, except in summer, where founding fixes it for all nodes. The default is what it last
    /// was, or else the node's share of the cores, as far as its container's limits go.
    pub fn shards(mut self, shards: u16) -> Self {
        self.0.shards = Some(shards);
        self
    }

    /// The [size](StateMachine::size) of all its state machines at which it refuses commands that
    /// [may add](StateMachine::may_grow) to them. The default is 4 GiB, or as much as fits in the
    /// memory of the process's container. For [`Durable`] machines it is half the size of the data directory's file
    /// system, and at least 4 GiB.
    pub fn quota(mut self, bytes: u64) -> Self {
        self.0.quota = Some(bytes);
        self
    }

    /// Whether the state machines get a thread apart from their shard's. Turn it on if a batch of
    /// commands can take more than a few milliseconds, which would hold up heartbeats.
    pub fn apply_thread(mut self, apart: bool) -> Self {
        self.0.apply_thread = apart;
        self
    }

    /// Whether a stable leader skips phase 1. It does by default.
    pub fn fast_path(mut self, fast_path: bool) -> Self {
        self.0.tuning.fast_path = fast_path;
        self
    }

    /// Undecided slots in one group, from 1 to 128. The default is 8.
    pub fn pipeline(mut self, slots: usize) -> Self {
        self.0.tuning.pipeline = slots;
        self
    }

    /// Commands in one slot. The default is 4,096.
    pub fn max_batch(mut self, commands: usize) -> Self {
        self.0.tuning.max_batch = commands;
        self
    }

    /// How a leader confirms reads. The default is [`Reads::Lease`]. In summer it always asks the disks.
    pub fn reads(mut self, reads: Reads) -> Self {
        self.0.tuning.reads = reads;
        self
    }

    /// Where the groups' leaders are. The default is [`Leaders::Auto`]. One node that asks for
    /// [`Leaders::Spread`] is enough to spread them. In summer it has no effect.
    pub fn leaders(mut self, leaders: Leaders) -> Self {
        self.0.tuning.leaders = leaders;
        self
    }

    /// How much history the node keeps for subscriptions and watches. Only forced-log mode takes it. The default is
    /// the last two minutes, but at least 64 MiB and at most 2 GiB.
    pub fn retain(mut self, retain: Retain) -> Self {
        self.0.retain = Some(retain);
        self
    }

    /// How shards do I/O. The default is [`Io::Auto`].
    pub fn io(mut self, io: Io) -> Self {
        self.0.io = io;
        self
    }

    /// Checks all that can be checked without touching a file or a socket. Starting does so too.
    pub fn check(&self) -> Result<(), Error> {
        self.0.check().map(drop)
    }

    /// Recovers the data directory, and starts serving. `machine` makes a group's blank state.
    ///
    /// It blocks while the files are read, but does not wait for the other nodes. Calls do that.
    pub fn start<M: StateMachine>(
        self,
        machine: impl Fn(GroupId) -> M + Send + Sync + 'static,
    ) -> Result<Node, Error> {
        Node::start(&self.0, &Host::new(machine, self.0.apply_thread, support::<M>()?))
    }

    /// The same, for state machines that keep their own files. `open` is given a group's folder, inside
    /// the data directory: an empty one at first, and again whenever the replica starts afresh.
    ///
    /// An error of kind [`InvalidData`](io::ErrorKind::InvalidData) says that the files are damaged, and
    /// has the node set the folder aside and get the group's state from another node. Any other stops it.
    pub fn start_durable<M: StateMachine + Durable>(
        self,
        open: impl Fn(GroupId, &Path) -> io::Result<M> + Send + Sync + 'static,
    ) -> Result<Node, Error> {
        if let mode @ (Mode::Winter | Mode::Summer) = self.0.mode {
            let why = "keeps no file on a node, so its store or state machine must be in memory";
            return Err(Error::Config(format!("{mode} mode {why}")));
        }
        Node::start(&self.0, &Host::durable(open, support::<M>()?))
    }
}

fn support<M: StateMachine>() -> Result<Support, Error> {
    Some(Support::of::<M>()).filter(Support::is_sound).ok_or_else(|| {
        let limit = Support::MACHINE_VERSIONS;
        Error::Config(format!(
            "a state machine must have 1 to {limit} versions, counted from 1, not {:?}",
            M::VERSIONS
        ))
    })
}
