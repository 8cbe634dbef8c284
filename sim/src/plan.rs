//! What a simulated cluster is like.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fastrand::Rng;
use loggos::shard::{GatheringLimits, ScrubLimits, ShardLimits, SlownessLimits};
use loggos_client::internal::ClientLimits;
use loggos_core::{Leaders, Mode, Reads, WindowLimits};
use loggos_paxos::{ProtocolLimits, Semantics, Tuning, map::Profile};
use loggos_storage::{Retention, WalLimits};

use crate::{Build, Software};

/// A cluster, its clients and its surroundings.
#[derive(Clone, Debug)]
pub struct Plan {
    /// How many shards each node has.
    pub shards: Vec<u16>,
    /// What each node runs from its next start on.
    pub builds: Vec<Build>,
    /// What a client that is added runs. With `Next`, some of its random calls are for version 2.
    pub client_build: Build,
    /// How many of the nodes found the cluster. The rest can be added.
    pub founders: usize,
    /// The replicas of each group.
    pub replicas: u32,
    /// The mode.
    pub mode: Mode,
    /// In summer, the number of shared disks.
    pub disks: usize,
    /// What the state machines are like.
    pub machines: Machines,
    /// The number of groups at the founding.
    pub groups: u32,
    /// The nodes that have a zone or are read-only, from their next start on.
    pub profiles: BTreeMap<usize, Profile>,
    /// Whether nodes ask for fencing tokens.
    pub wants_tokens: bool,
    /// Whether the reads in the history go to any replica.
    pub reads_nearby: bool,
    /// How the nodes lead.
    pub tuning: Tuning,
    /// The bounds of nodes.
    pub limits: ShardLimits,
    /// The nodes that are given an election time-out from their next start on, in place of that in `limits`.
    pub election_timeouts: BTreeMap<usize, Duration>,
    /// The bounds of clients.
    pub client_limits: ClientLimits,
    /// Each node's quota.
    pub quota: u64,
    /// How long a register's values are. Long ones span sectors, so that their writes can be torn.
    pub value_size: usize,
    /// How many keys the clients use.
    pub keys: u64,
    /// How long a client keeps trying.
    pub timeout: Duration,
    /// The longest that a frame takes, unless a fault holds it back.
    pub latency: Duration,
    /// The longest that a disk request takes, unless the disk stalls.
    pub disk_latency: Duration,
    /// The bytes a second at which a shard can write its log, if that is limited.
    pub disk_rate: Option<u64>,
    /// The processor time that a shard is told each of its turns has taken.
    pub turn_cost: Duration,
    /// What the network does to frames.
    pub network_faults: NetworkFaults,
}

/// Where state machines run, and where they keep their state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Machines {
    /// In their shard's turn, and in memory.
    Inline,
    /// The same, except that a job takes their snapshots.
    SlowToSnapshot,
    /// As jobs, and in memory.
    Slow,
    /// As jobs, and in files of their own.
    Durable,
}

/// The chance of each thing that can happen to a frame. The default is none.
#[derive(Clone, Copy, Debug, Default)]
pub struct NetworkFaults {
    /// That it is lost.
    pub loss: f64,
    /// That it arrives twice.
    pub duplication: f64,
    /// That it is held back, for up to `delay`, while later ones pass.
    pub reordering: f64,
    /// See `reordering`.
    pub delay: Duration,
}

impl Plan {
    /// One group on `nodes` nodes, with the shipped limits and nothing going wrong.
    pub fn calm(nodes: usize) -> Self {
        Self {
            shards: vec![1; nodes],
            builds: vec![Build::Current; nodes],
            client_build: Build::Current,
            founders: nodes,
            replicas: nodes.min(5) as u32,
            mode: Mode::ForcedLog,
            disks: 0,
            machines: Machines::Inline,
            groups: 1,
            profiles: BTreeMap::new(),
            wants_tokens: false,
            reads_nearby: false,
            tuning: Tuning::default(),
            // Only because simulated files are held in memory.
            limits: ShardLimits {
                wal: WalLimits {
                    segment_bytes: 1 << 20,
                    bytes: 4 << 20,
                    retention: Retention::NONE,
                    ..WalLimits::default()
                },
                ..ShardLimits::default()
            },
            election_timeouts: BTreeMap::new(),
            client_limits: ClientLimits::default(),
            quota: u64::MAX,
            value_size: 40,
            keys: 4,
            timeout: Duration::from_secs(5),
            latency: Duration::from_millis(1),
            disk_latency: Duration::from_millis(1),
            disk_rate: None,
            turn_cost: Duration::ZERO,
            network_faults: NetworkFaults::default(),
        }
    }

    /// The same with each node leading its share of the groups at all times.
    pub fn spread(self) -> Self {
        Self { tuning: Tuning { leaders: Leaders::Spread, ..self.tuning }, ..self }
    }

    /// The same in summer, on three disks.
    pub fn calm_summer(nodes: usize) -> Self {
        Self { mode: Mode::Summer, disks: 3, ..Self::calm(nodes) }
    }

    /// Any summer cluster.
    pub fn random_summer(rng: &mut Rng) -> Self {
        let (plan, nodes) = (Self::random(rng), pick(rng, [1, 2, 2, 3, 3]));
        Self {
            shards: vec![plan.shards[0].min(plan.groups as u16); nodes],
            builds: vec![Build::Current; nodes],
            founders: nodes,
            replicas: nodes as u32,
            mode: Mode::Summer,
            disks: pick(rng, [1, 3, 3, 3, 3, 3, 4, 5]),
            machines: if plan.machines == Machines::Inline { plan.machines } else { Machines::Slow },
            ..plan
        }
    }

    /// Any other cluster, with limits so small that their edges are met all the time.
    pub fn random(rng: &mut Rng) -> Self {
        let (founders, replicas) = pick(
            rng,
            [(1, 1), (3, 3), (3, 3), (3, 3), (3, 3), (3, 3), (5, 5), (5, 5), (4, 3), (2, 1), (1, 3)],
        );
        let nodes = founders + pick(rng, [0, 0, 1, 2]);
        let mode = pick(rng, [Mode::ForcedLog, Mode::ForcedLog, Mode::ForcedLog, Mode::Winter]);
        let pipeline = pick(rng, [1, 2, 4, 8]);
        let chance = |rng: &mut Rng| pick(rng, [0.0, 0.0, 0.002, 0.01, 0.05]);
        let shards = (0..nodes).map(|_| pick(rng, [1, 1, 1, 2, 3])).collect();
        let durable = if mode == Mode::Winter { Machines::Inline } else { Machines::Durable };
        let machines = pick(rng, [Machines::Inline, Machines::Inline, Machines::Slow, durable]);
        let groups = pick(rng, [1, 1, 2, 3, 5]);
        let tuning = Tuning {
            fast_path: rng.u8(..4) > 0,
            pipeline,
            max_batch: pick(rng, [1, 3, 100]),
            reads: pick(rng, [Reads::Lease, Reads::Lease, Reads::Quorum]),
            leaders: pick(rng, [Leaders::Auto, Leaders::Auto, Leaders::Spread]),
        };
        let accept_ahead = pipeline * pick(rng, [1, 4, 100]);
        let (mut limits, client_limits) = shrunken(rng);
        Arc::make_mut(&mut limits.protocol).accept_ahead = accept_ahead;
        Self {
            shards,
            builds: vec![Build::Current; nodes],
            client_build: Build::Current,
            founders,
            replicas,
            mode,
            disks: 0,
            machines,
            groups,
            profiles: BTreeMap::new(),
            wants_tokens: false,
            reads_nearby: false,
            tuning,
            limits,
            election_timeouts: BTreeMap::new(),
            client_limits,
            quota: if rng.u8(..10) == 0 { 600 } else { u64::MAX },
            value_size: pick(rng, [0, 0, 40, 700]),
            keys: pick(rng, [3, 8, 20]),
            timeout: millis(rng, [300, 1500, 5000]),
            latency: millis(rng, [1, 3, 10]),
            disk_latency: millis(rng, [1, 5, 20]),
            disk_rate: None,
            turn_cost: millis(rng, [0, 2, 6]),
            network_faults: NetworkFaults {
                loss: chance(rng),
                duplication: chance(rng),
                reordering: chance(rng),
                delay: millis(rng, [20, 200, 1000]),
            },
        }
    }

    /// The same with room to change its shape: a spare node, zones, and state machines that can be split.
    pub fn reshapable(mut self, rng: &mut Rng) -> Self {
        (self.wants_tokens, self.reads_nearby) = (rng.u8(..3) == 0, rng.u8(..3) > 0);
        if !matches!(self.machines, Machines::Slow | Machines::Durable) {
            self.machines = pick(rng, [Machines::Inline, Machines::Inline, Machines::SlowToSnapshot]);
        }
        if self.mode == Mode::Summer {
            return self;
        }
        self.groups = self.groups.min(3);
        while self.nodes() < 3 || self.nodes() == self.founders {
            self.shards.push(pick(rng, [1, 2]));
            self.builds.push(Build::Current);
        }
        let zones = pick(rng, [0, 2, 3]);
        for node in 0..self.nodes() {
            let zone = (zones > 0).then(|| zone(node % zones));
            self.profiles
                .insert(node, Profile { zone, is_read_only: node >= self.founders && rng.u8(..4) == 0 });
        }
        self
    }

    /// The same with this software. A mixed one has other semantics in each cluster version.
    pub fn with(mut self, software: Software, rng: &mut Rng) -> Self {
        use Build::*;
        match software {
            Software::Current => {}
            Software::Release1 => (self.builds, self.client_build) = (vec![Release1; self.nodes()], Release1),
            Software::Mixed => {
                let first = pick(
                    rng,
                    [Some(Release1), Some(Release1), Some(Release1), Some(Current), Some(Next), None],
                );
                self.builds.fill_with(|| first.unwrap_or_else(|| pick(rng, [Release1, Current, Next])));
                // That takes an upgraded cluster.
                self.profiles.values_mut().for_each(|profile| profile.is_read_only = false);
                Arc::make_mut(&mut self.limits.protocol).semantics[1] = shrunken(rng).0.protocol.semantics[1];
            }
        }
        self
    }

    /// The bounds of one node, from its next start on. Release 1 takes no election time-out.
    pub fn limits_of(&self, node: usize) -> ShardLimits {
        match self.election_timeouts.get(&node).filter(|_| self.builds[node] != Build::Release1) {
            Some(&timeout) => self.limits.clone().with_election_timeout(timeout),
            None => self.limits.clone(),
        }
    }

    /// Its zone and its role, likewise.
    pub fn profile_of(&self, node: usize) -> Profile {
        self.profiles.get(&node).filter(|_| self.builds[node] != Build::Release1).cloned().unwrap_or_default()
    }

    /// The number of nodes.
    pub fn nodes(&self) -> usize {
        self.shards.len()
    }
}

/// The order of the draws is part of what each seed means.
fn shrunken(rng: &mut Rng) -> (ShardLimits, ClientLimits) {
    let (mut shard, mut client) = (ShardLimits::default(), ClientLimits::default());
    let (mut protocol, mut link, mut wal) = (ProtocolLimits::default(), shard.link, shard.wal);
    protocol.patience_ticks = pick(rng, [2, 3, 6]);
    wal.segment_bytes = pick(rng, [32_768, 131_072]);
    // At times far longer than the patience, so that only the lease holds an election back.
    protocol.lease = millis(rng, [120, 250, 700]);
    protocol.first_lease = protocol.lease;
    let is_shipped = protocol.patience_ticks == 6 && protocol.lease == ProtocolLimits::default().lease;
    shard.crowd = if is_shipped { 2 } else { usize::MAX };
    protocol.patience_ticks_max = protocol.patience_ticks * 3;
    protocol.forgive_ticks = pick(rng, [10, 40]);
    protocol.settle_ticks = pick(rng, [2, 10]);
    client.requests = protocol.patience_ticks as usize - 1;
    protocol.resend = millis(rng, [60, 250]);
    link.silence = millis(rng, [400, 1200]);
    shard.disk_stall = millis(rng, [300, 2000]);
    shard.seal_after = millis(rng, [20, 200]);
    client.patience = millis(rng, [100, 300]);
    client.resend = millis(rng, [150, 400]);
    client.no_quorum = millis(rng, [200, 2000]);
    client.request_bytes = pick(rng, [64, 1024]);
    link.request_window = pick(rng, [1, 2, 16]);
    let (reply_bytes, clients) = (pick(rng, [16, 1024]), pick(rng, [2, 4, 100, 100]));
    protocol.batch_bytes = pick(rng, [200, 4096]);
    protocol.page_bytes = pick(rng, [600, 4096, 65_536]);
    shard.queue_bytes = pick(rng, [1000, 65_536, 65_536]);
    protocol.semantics = [Semantics {
        reply_bytes,
        clients,
        client_idle: millis(rng, [1000, 600_000]),
        session_bytes: pick(rng, [2000, 1 << 20, 1 << 20]),
        ..Semantics::FIRST
    }; _];
    shard.round_bytes = pick(rng, [1000, 1 << 20, 1 << 20]);
    protocol.gap_bytes = pick(rng, [500, 65_536]);
    shard.log_bytes = pick(rng, [2000, 20_000, 1 << 20]);
    shard.chunk_bytes = pick(rng, [300, 2000, 65_536]);
    shard.transfer_silence = millis(rng, [400, 1500]);
    shard.transfer_heartbeat = shard.transfer_silence / 4;
    shard.disk_retry = millis(rng, [50, 500]);
    shard.idle_housekeeping = millis(rng, [50, 500]);
    shard.drain = millis(rng, [100, 500]);
    shard.commit_after = millis(rng, [20, 1000]);
    link.follow_wait = Duration::from_millis(80);
    protocol.window = pick(rng, [1, 2, 4, 8, 16]);
    wal.bytes = wal.segment_bytes * pick(rng, [1, 3]);
    wal.group_bytes = 0;
    wal.write_bytes = pick(rng, [512, 65_536]);
    wal.backlog_bytes = pick(rng, [2048, 1 << 20]);
    shard.gathering = GatheringLimits {
        window: millis(rng, [100, 500]),
        busy_bytes: pick(rng, [500, 1 << 20]),
        hold: millis(rng, [300, 1500]),
        memory: Duration::from_secs(4),
        ..shard.gathering
    };
    let (least_bytes, target) = (pick(rng, [300, 4096]), millis(rng, [100, 500]));
    shard.window = WindowLimits {
        target,
        initial_bytes: least_bytes * pick(rng, [1, 100]),
        least_bytes,
        large_bytes: 500,
    };
    client.window = WindowLimits { target: target * 4 / 5, ..shard.window };
    client.overload = millis(rng, [100, 2000]);
    shard.follower_bytes = pick(rng, [1000, 65_536]);
    shard.chunk_window = pick(rng, [1, 3, 8]);
    shard.spill_bytes = pick(rng, [5000, 1 << 20]);
    shard.slowness = SlownessLimits { period: millis(rng, [200, 1000]), ..shard.slowness };
    shard.turn_work = Duration::from_nanos(pick(rng, [1500, 10_000, 4_000_000, 4_000_000]));
    let by_age = Retention { age: Duration::from_secs(2), least_bytes: 0, most_bytes: 1 << 20 };
    wal.retention =
        pick(rng, [Retention::NONE, Retention { least_bytes: 200_000, ..Retention::NONE }, by_age]);
    shard.scrub = ScrubLimits {
        step_bytes: pick(rng, [8192, 1 << 20]),
        pause: Duration::ZERO,
        rest: millis(rng, [500, 60_000]),
    };
    shard.tidy_after = millis(rng, [500, 30_000]);
    shard.sightings_period = millis(rng, [100, 1000]);
    (ShardLimits { protocol: protocol.into(), link, wal, ..shard }, ClientLimits { link, ..client })
}

/// The name of a zone.
pub(crate) fn zone(number: usize) -> String {
    format!("z{number}")
}

pub(crate) fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

pub(crate) fn millis<const N: usize>(rng: &mut Rng, choices: [u64; N]) -> Duration {
    Duration::from_millis(pick(rng, choices))
}

/// Any duration from a tenth of `most` to `most`.
pub(crate) fn up_to(rng: &mut Rng, most: Duration) -> Duration {
    let nanos = most.as_nanos() as u64;
    Duration::from_nanos(rng.u64(nanos / 10..=nanos))
}
