//! A node's settings, their checks, and what follows from them.

use std::{fmt, net::SocketAddr, ops::RangeInclusive, path::PathBuf, str::FromStr, time::Duration};

use loggos_core::{
    ParseError,
    limits::{
        DEFAULT_DRAIN, DEFAULT_ELECTION_TIMEOUT, DEFAULT_GROUPS, ELECTION_TIMEOUTS, GROUPS, REPLICAS, SHARDS,
    },
    parse_error,
};
use loggos_paxos::{
    Tuning,
    founding::ClusterSettings,
    limits::PIPELINE,
    map::{Profile, check_zone},
};

use crate::{Cluster, Error, Mode, NodeAddress, Retain, container::Container, shard::ShardLimits};

/// How shards wait for the network and the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Io {
    /// io_uring where it works, and plain threads elsewhere.
    #[default]
    Auto,
    /// io_uring, through glommio.
    Uring,
    /// `poll`, and a second thread for the disk.
    Portable,
}

impl fmt::Display for Io {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Uring => "uring",
            Self::Portable => "portable",
        })
    }
}

impl FromStr for Io {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = [Self::Auto, Self::Uring, Self::Portable].into_iter().find(|io| io.to_string() == text);
        found.ok_or(parse_error("auto, uring or portable"))
    }
}

/// [`Builder`](crate::Builder) says what each means.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub(crate) name: String,
    pub(crate) cluster: Cluster,
    pub(crate) certs: PathBuf,
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) dir: Option<PathBuf>,
    pub(crate) disks: Vec<PathBuf>,
    pub(crate) mode: Mode,
    pub(crate) groups: u32,
    pub(crate) replicas: Option<u32>,
    pub(crate) join: bool,
    pub(crate) profile: Profile,
    pub(crate) shards: Option<u16>,
    pub(crate) quota: Option<u64>,
    pub(crate) retain: Option<Retain>,
    pub(crate) apply_thread: bool,
    pub(crate) tuning: Tuning,
    pub(crate) io: Io,
    pub(crate) drain_timeout: Duration,
    pub(crate) election_timeout: Duration,
}

impl Config {
    pub(crate) fn new(name: impl Into<String>, cluster: Cluster, certs: impl Into<PathBuf>) -> Self {
        Self {
            name: name.into(),
            cluster,
            certs: certs.into(),
            listen: None,
            dir: None,
            disks: Vec::new(),
            mode: Mode::default(),
            groups: DEFAULT_GROUPS,
            replicas: None,
            join: false,
            profile: Profile::default(),
            shards: None,
            quota: None,
            retain: None,
            apply_thread: false,
            tuning: Tuning::default(),
            io: Io::default(),
            drain_timeout: DEFAULT_DRAIN,
            election_timeout: DEFAULT_ELECTION_TIMEOUT,
        }
    }

    /// Checks all that can be checked without touching anything, and returns this node's address.
    pub(crate) fn check(&self) -> Result<&NodeAddress, Error> {
        let absent =
            || Error::Config(format!("the name {:?} is not in the cluster {}", self.name, self.cluster));
        let me = self.cluster.node(&self.name).ok_or_else(absent)?;
        within("groups", self.groups, 1..=GROUPS)?;
        within("replicas", self.replicas.unwrap_or(1), 1..=REPLICAS as u32)?;
        within("shards", self.shards.unwrap_or(1), 1..=SHARDS)?;
        within("pipeline", self.tuning.pipeline, 1..=PIPELINE)?;
        within("max-batch", self.tuning.max_batch, 1..=u32::MAX as usize)?;
        within("the port to listen on", self.listening(me).port, 1..=u16::MAX)?;
        within("drain-timeout, in seconds,", self.drain_timeout.as_secs(), 0..=3600)?;
        within("election-timeout", self.election_timeout, ELECTION_TIMEOUTS)?;
        if let Some(shards) = self.shards.filter(|&shards| shards > self.free_ports(me)) {
            let why = "each needs the next port, and that would run into another node's or past 65535";
            return Err(Error::Config(format!("{me} cannot have {shards} shards: {why}")));
        }

        self.profile.zone.as_deref().map_or(Ok(()), check_zone).map_err(Error::Config)?;
        if self.mode == Mode::Summer && self.profile != Profile::default() {
            let why = "its nodes hold no data and have no vote";
            return Err(Error::Config(format!("summer mode takes neither --zone nor --read-only: {why}")));
        }
        if self.joins() && self.mode != Mode::Summer && self.cluster.nodes().len() == 1 {
            let why = if self.join { "" } else { ": a read-only node never founds a cluster" };
            return Err(Error::Config(format!(
                "to join, {} needs the address of another node too{why}",
                me.name
            )));
        }
        if self.mode == Mode::ForcedLog && self.dir.is_none() {
            return Err(Error::Config("forced-log mode needs a data directory (--dir)".into()));
        }
        if self.mode != Mode::ForcedLog && self.retain.is_some() {
            return Err(Error::Config(format!(
                "--retain needs a log on the node's own disk, and {} mode has none",
                self.mode
            )));
        }
        self.check_disks().map(|()| me)
    }

    /// Whether it waits to be added to a cluster if it has no data. A founder would have a vote.
    pub(crate) fn joins(&self) -> bool {
        self.join || self.profile.is_read_only
    }

    fn check_disks(&self) -> Result<(), Error> {
        let nodes = self.cluster.nodes().len();
        let problem = match self.mode {
            Mode::Summer if self.disks.is_empty() => "summer mode needs shared disks (--disks A,B,C)".into(),
            Mode::Summer if self.replicas.is_some_and(|replicas| replicas as usize != nodes) => {
                "summer mode takes no --replicas: every disk holds every group, and every node follows it"
                    .into()
            }
            Mode::Summer => {
                within("in summer mode, shards", self.shards.unwrap_or(1).into(), 1..=self.groups)?;
                within("the number of disks", self.disks.len(), 1..=REPLICAS)?;
                return within("the number of nodes in summer mode", nodes, 1..=REPLICAS);
            }
            _ if self.disks.is_empty() => return Ok(()),
            mode => format!("--disks is for summer mode, and this is {mode} mode"),
        };
        Err(Error::Config(problem))
    }

    /// Where the node `me` binds its first shard.
    pub(crate) fn listening(&self, me: &NodeAddress) -> NodeAddress {
        let mut address = me.clone();
        if let Some(socket) = self.listen {
            (address.host, address.port) = (socket.ip().to_string(), socket.port());
        }
        address
    }

    pub(crate) fn limits(&self, shards: u16) -> ShardLimits {
        let mut limits = ShardLimits { drain: self.drain_timeout, ..ShardLimits::default() };
        limits.wal.retention = self.retain.map(Retain::retention).unwrap_or_default().share(shards);
        limits.with_election_timeout(self.election_timeout)
    }

    pub(crate) fn settings(&self) -> ClusterSettings {
        let names = self.cluster.nodes().iter().map(|node| node.name.clone()).collect();
        let replicas = self.replicas.unwrap_or(self.cluster.nodes().len().min(5) as u32);
        ClusterSettings { names, mode: self.mode, groups: self.groups, replicas }
    }

    /// One shard for each of this node's share of `cores`, as far as its `container`, groups and ports go.
    pub(crate) fn default_shards(&self, me: &NodeAddress, cores: usize, container: Container) -> u16 {
        let share =
            (cores / self.neighbours(me).count()).min(container.shards()).clamp(1, self.groups as usize);
        (share as u16).min(SHARDS).min(self.free_ports(me))
    }

    /// Which of `cores` to pin a shard to. Nodes start at different cores, in case they share a
    /// machine, and nothing is pinned where there is not a core for every shard.
    pub(crate) fn core(&self, me: &NodeAddress, shard: u16, shards: u16, cores: usize) -> Option<usize> {
        let position = self.cluster.nodes().iter().position(|node| node == me)?;
        let core = (position * usize::from(shards) + usize::from(shard)) % cores;
        (self.neighbours(me).count() * usize::from(shards) <= cores).then_some(core)
    }

    /// The nodes on the same machine as `me`, and itself.
    pub(crate) fn neighbours<'a>(&'a self, me: &'a NodeAddress) -> impl Iterator<Item = &'a NodeAddress> {
        self.cluster.nodes().iter().filter(|node| node.shares_host(me))
    }

    fn free_ports(&self, me: &NodeAddress) -> u16 {
        let later = self.cluster.nodes().iter().filter(|node| node.host == me.host && node.port > me.port);
        let to_the_end = (u16::MAX - me.port.max(self.listening(me).port)).saturating_add(1);
        later.map(|node| node.port - me.port).fold(to_the_end, u16::min)
    }
}

fn within<T: PartialOrd + fmt::Debug>(what: &str, value: T, range: RangeInclusive<T>) -> Result<(), Error> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Error::Config(format!("{what} must be from {:?} to {:?}, not {value:?}", range.start(), range.end())))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(cluster: &str) -> Config {
        Config { mode: Mode::Winter, ..Config::new("b", cluster.parse().unwrap(), "certs") }
    }

    #[test]
    fn default_shards_fit_the_cores_the_groups_and_the_ports() {
        for (cluster, cores, shards) in [
            ("a=x:1,b=y:1,c=z:1", 8, 8),
            ("a=x:1,b=y:1,c=z:1", 64, 12),
            ("a=x:10,b=x:20,c=x:30", 8, 2),
            ("a=x:10,b=x:20,c=x:30", 2, 1),
            ("a=x:1,b=x:2,c=x:3", 64, 1),
        ] {
            let config = config(cluster);
            assert_eq!(
                config.default_shards(config.check().unwrap(), cores, Container::default()),
                shards,
                "{cluster} on {cores}"
            );
        }
    }

    #[test]
    fn p11_default_shards_fit_the_container() {
        let (config, container) = (config("a=x:1,b=y:1,c=z:1"), Container { cores: Some(2.0), memory: None });
        assert_eq!(config.default_shards(config.check().unwrap(), 64, container), 2);
    }

    #[test]
    fn nodes_on_one_machine_get_different_cores_or_none() {
        let config = config("a=x:10,b=x:20,c=x:30");
        let pinned =
            |cores| Vec::from_iter(config.cluster.nodes().iter().map(|node| config.core(node, 0, 2, cores)));
        assert_eq!(pinned(6), [Some(0), Some(2), Some(4)]);
        assert_eq!(pinned(4), [None; 3]);
    }
}
