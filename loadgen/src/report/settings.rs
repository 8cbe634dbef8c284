//! What a result must be read with.

use indicatif::HumanCount;
use loggos::{Mode, Status};
use loggos_server::StoreKind;
use serde::Serialize;

use super::risks::{Risk, risks};
use crate::{
    Flags, Testbed,
    flags::Target,
    machine,
    workload::{Distribution, Key, Workload},
};

/// What cannot be known of someone else's cluster is `None`.
#[derive(Serialize)]
pub(super) struct Settings {
    target: Target,
    version: Option<String>,
    workload: Workload,
    distribution: Distribution,
    duration_s: f64,
    warm_up_s: f64,
    /// With a rate, the most that may be.
    in_flight: u32,
    pub(super) rate: Option<u64>,
    clients: u32,
    idle_clients: u32,
    watches: u32,
    threads: u32,
    etcd_batch: u32,
    keys: u64,
    key_size: usize,
    value_size: usize,
    /// Whether a write is on disk before it is acknowledged.
    pub(super) sync: Option<bool>,
    #[serde(skip)]
    pub(super) risks: Option<[Risk; 3]>,
    /// Between the load generator and the nodes.
    tls: bool,
    mtu: Option<u32>,
    datagram_bytes: Option<u64>,
    /// The conditions between the nodes, as `--net` takes them.
    net: Option<String>,
    /// The load generator's machine, and if the cluster is its own, the nodes' too.
    hardware: String,
    own_cluster: bool,
    file_system: Option<String>,
    nodes: usize,
    #[serde(flatten)]
    layout: Option<Layout>,
    #[serde(flatten)]
    tuning: Option<Tuning>,
}

#[derive(Serialize)]
struct Layout {
    groups: usize,
    replicas: usize,
    shards: Option<u16>,
}

#[derive(Serialize)]
struct Tuning {
    fast_path: bool,
    pipeline: usize,
    max_batch: usize,
    reads: String,
    leaders: String,
    io: String,
    store: &'static str,
}

/// The nodes that can serve a group. In summer that is any node.
fn copies(status: &Status) -> usize {
    if status.mode == Mode::Summer { status.nodes.len() } else { status.map_group.wanted.len() }.max(1)
}

impl Settings {
    pub(super) fn new(flags: &Flags, testbed: &Testbed, datagram_bytes: Option<u64>) -> Self {
        let (status, own, node) = (testbed.status.as_ref(), testbed.own.as_ref(), &flags.node);
        let plan = flags.plan();
        Self {
            target: flags.target,
            version: testbed.etcd_version.clone().or(own.map(|_| env!("CARGO_PKG_VERSION").into())),
            workload: flags.workload,
            distribution: flags.distribution,
            duration_s: flags.duration.as_secs_f64(),
            warm_up_s: flags.warm_up.as_secs_f64(),
            in_flight: flags.most_in_flight(),
            rate: flags.rate,
            clients: plan.clients,
            idle_clients: flags.idle_clients,
            watches: flags.watches,
            threads: plan.threads,
            etcd_batch: flags.etcd_batch,
            keys: flags.keys,
            key_size: size_of::<Key>(),
            value_size: flags.value_size,
            sync: status.map(|status| status.mode != Mode::Winter).or(own.map(|_| true)),
            risks: status.map(|status| risks(status.mode, copies(status))),
            tls: flags.target == Target::Loggos,
            mtu: testbed.addresses.iter().filter_map(|&address| machine::mtu(address)).min(),
            datagram_bytes,
            net: flags.net.map(|conditions| conditions.to_string()),
            hardware: machine::hardware(),
            own_cluster: own.is_some(),
            file_system: own.and_then(|(_, scratch)| machine::file_system(scratch.path())),
            nodes: status.map_or(testbed.addresses.len(), |status| status.nodes.len()),
            layout: status.map(|status| Layout {
                groups: status.groups.len(),
                replicas: status.map_group.wanted.len(),
                shards: status.nodes.iter().find_map(|node| node.shards.clone().ok()),
            }),
            tuning: testbed.io().map(|io| Tuning {
                fast_path: node.fast_path,
                pipeline: node.pipeline,
                max_batch: node.max_batch,
                leaders: node.leaders.to_string(),
                reads: match status {
                    Some(status) if status.mode == loggos::Mode::Summer => "disks".into(),
                    _ => node.reads.to_string(),
                },
                io,
                store: if node.store == StoreKind::Disk { "disk" } else { "memory" },
            }),
        }
    }

    pub(super) fn lines(&self) -> [String; 3] {
        [self.load(), self.cluster(), self.machine()]
            .map(|parts| Vec::from_iter(parts.into_iter().flatten()).join(", "))
    }

    fn load(&self) -> Vec<Option<String>> {
        let Self { workload, distribution, key_size, value_size, etcd_batch, .. } = self;
        let in_flight = HumanCount(self.in_flight.into());
        let [clients, idle] = [self.clients, self.idle_clients].map(|count| HumanCount(count.into()));
        vec![
            Some(format!("{workload:?}: {value_size}-byte values").to_lowercase()),
            Some(
                format!("{} {distribution:?} keys of {key_size} bytes", HumanCount(self.keys)).to_lowercase(),
            ),
            Some(match self.rate {
                Some(rate) => format!("{} due a second, at most {in_flight} in flight", HumanCount(rate)),
                None => format!("{in_flight} in flight"),
            }),
            (*etcd_batch > 1).then(|| format!("{etcd_batch} in a transaction")),
            Some(format!("clients {clients}, idle clients {idle}, threads {}", self.threads)),
            (self.watches > 0).then(|| format!("quiet watches {}", HumanCount(self.watches.into()))),
            Some(format!("{} s after {} s of warm-up", self.duration_s, self.warm_up_s)),
        ]
    }

    fn cluster(&self) -> Vec<Option<String>> {
        let name = match (self.target, self.own_cluster) {
            (Target::Loggos, _) => "Loggos",
            (Target::Etcd, _) => "etcd",
            (Target::Resp, true) => "the Redis protocol of Loggos",
            (Target::Resp, false) => "the Redis protocol",
        };
        let version = self.version.as_ref().map_or(String::new(), |version| format!(" {version}"));
        vec![
            Some(format!("{name}{version}: nodes {}", self.nodes)),
            self.layout.as_ref().map(|Layout { groups, replicas, shards }| {
                format!("replicas {replicas}, groups {groups}, shards {}", shards.unwrap_or(0))
            }),
            Some(if self.tls { "mutual TLS" } else { "no TLS from the client" }.into()),
            self.tuning.as_ref().map(|Tuning { fast_path, reads, leaders, io, .. }| {
                format!(
                    "io {io}, fast path {}, reads {reads}, leaders {leaders}",
                    if *fast_path { "on" } else { "off" }
                )
            }),
            self.tuning
                .as_ref()
                .filter(|tuning| tuning.store != "memory")
                .map(|it| format!("store {}", it.store)),
            self.net.as_ref().map(|net| format!("network {net}")),
        ]
    }

    fn machine(&self) -> Vec<Option<String>> {
        vec![
            Some(format!("{} on {}", if self.own_cluster { "all" } else { "load" }, self.hardware)),
            self.file_system.clone(),
            self.mtu.map(|mtu| format!("MTU {}", HumanCount(mtu.into()))),
            self.datagram_bytes.map(|bytes| format!("datagrams of {}", HumanCount(bytes))),
        ]
    }
}
