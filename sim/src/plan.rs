//! What a simulated cluster is like.

use std::time::Duration;

use fastrand::Rng;
use loggos_paxos::{Limits, Mode, Reads, Semantics, Tuning};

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
    /// The number of groups.
    pub groups: u32,
    /// How the nodes lead.
    pub tuning: Tuning,
    /// The bounds of nodes and clients.
    pub limits: Limits,
    /// Each node's quota.
    pub quota: u64,
    /// How long a register's values are. Long ones span sectors, so that their writes can be torn.
    pub value_size: usize,
    /// How many keys the clients use.
    pub keys: u64,
    /// How long a client keeps trying.
    pub timeout: Duration,
    /// The longest that a frame takes, unless the weather holds it back.
    pub latency: Duration,
    /// The longest that a disk request takes, unless the disk stalls.
    pub disk_latency: Duration,
    /// What the network does to frames.
    pub weather: Weather,
}

/// Where state machines run, and where they keep their state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Machines {
    /// In their shard's turn, and in memory.
    Inline,
    /// As jobs, and in memory.
    Slow,
    /// As jobs, and in files of their own.
    Durable,
}

/// The chance of each thing that can happen to a frame. The default is none.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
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
            tuning: Tuning::default(),
            // Only because simulated files are held in memory.
            limits: Limits { wal_segment_bytes: 1 << 20, wal_bytes: 4 << 20, ..Limits::default() },
            quota: u64::MAX,
            value_size: 40,
            keys: 4,
            timeout: Duration::from_secs(5),
            latency: Duration::from_millis(1),
            disk_latency: Duration::from_millis(1),
            weather: Weather::default(),
        }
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
        Self {
            shards: (0..nodes).map(|_| pick(rng, [1, 1, 1, 2, 3])).collect(),
            builds: vec![Build::Current; nodes],
            client_build: Build::Current,
            founders,
            replicas,
            mode,
            disks: 0,
            machines: pick(
                rng,
                [
                    Machines::Inline,
                    Machines::Inline,
                    Machines::Slow,
                    if mode == Mode::Winter { Machines::Inline } else { Machines::Durable },
                ],
            ),
            groups: pick(rng, [1, 1, 2, 3, 5]),
            tuning: Tuning {
                fast_path: rng.u8(..4) > 0,
                pipeline,
                max_batch: pick(rng, [1, 3, 100]),
                reads: pick(rng, [Reads::Lease, Reads::Lease, Reads::Quorum]),
            },
            limits: Limits { accept_ahead: pipeline * pick(rng, [1, 4, 100]), ..shrunken(rng) },
            quota: if rng.u8(..10) == 0 { 600 } else { u64::MAX },
            value_size: pick(rng, [0, 0, 40, 700]),
            keys: pick(rng, [3, 8, 20]),
            timeout: millis(rng, [300, 1500, 5000]),
            latency: millis(rng, [1, 3, 10]),
            disk_latency: millis(rng, [1, 5, 20]),
            weather: Weather {
                loss: chance(rng),
                duplication: chance(rng),
                reordering: chance(rng),
                delay: millis(rng, [20, 200, 1000]),
            },
        }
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
                self.limits.semantics[1] = shrunken(rng).semantics[1];
            }
        }
        self
    }

    /// The number of nodes.
    pub fn nodes(&self) -> usize {
        self.shards.len()
    }
}

fn shrunken(rng: &mut Rng) -> Limits {
    let patience_ticks = pick(rng, [2, 3, 6]);
    let wal_segment_bytes = pick(rng, [32_768, 131_072]);
    // At times far longer than the patience, so that only the lease holds an election back.
    let lease = millis(rng, [120, 250, 700]);
    let limits = Limits {
        lease,
        crowd: if patience_ticks == 6 && lease == Limits::default().lease { 2 } else { usize::MAX },
        patience_ticks,
        patience_ticks_max: patience_ticks * 3,
        forgive_ticks: pick(rng, [10, 40]),
        settle_ticks: pick(rng, [2, 10]),
        client_requests: patience_ticks as usize - 1,
        resend: millis(rng, [60, 250]),
        link_silence: millis(rng, [400, 1200]),
        disk_stall: millis(rng, [300, 2000]),
        seal_after: millis(rng, [20, 200]),
        client_patience: millis(rng, [100, 300]),
        client_resend: millis(rng, [150, 400]),
        client_no_quorum: millis(rng, [200, 2000]),
        request_bytes: pick(rng, [64, 1024]),
        request_window: pick(rng, [1, 2, 16]),
        ..Limits::default()
    };
    let (reply_bytes, clients) = (pick(rng, [16, 1024]), pick(rng, [2, 4, 100, 100]));
    Limits {
        batch_bytes: pick(rng, [200, 4096]),
        page_bytes: pick(rng, [600, 4096, 65_536]),
        queue_bytes: pick(rng, [1000, 65_536, 65_536]),
        semantics: [Semantics {
            reply_bytes,
            clients,
            client_idle: millis(rng, [1000, 600_000]),
            session_bytes: pick(rng, [2000, 1 << 20, 1 << 20]),
            ..Semantics::FIRST
        }; _],
        round_bytes: pick(rng, [1000, 1 << 20, 1 << 20]),
        gap_bytes: pick(rng, [500, 65_536]),
        log_bytes: pick(rng, [2000, 20_000, 1 << 20]),
        chunk_bytes: pick(rng, [300, 2000, 65_536]),
        transfer_silence: millis(rng, [400, 1500]),
        disk_retry: millis(rng, [50, 500]),
        idle_survey: millis(rng, [50, 500]),
        drain: millis(rng, [100, 500]),
        commit_after: millis(rng, [20, 1000]),
        follow_wait: Duration::from_millis(80),
        window: pick(rng, [1, 2, 4, 8, 16]),
        wal_bytes: wal_segment_bytes * pick(rng, [1, 3]),
        wal_group_bytes: 0,
        wal_write_bytes: pick(rng, [512, 65_536]),
        wal_backlog_bytes: pick(rng, [2048, 1 << 20]),
        wal_segment_bytes,
        ..limits
    }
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
