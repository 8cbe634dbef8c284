//! Three real shards and a client's router on one thread. They take their turns in step, and frames and
//! disk writes take no time.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use loggos::shard::{self, Host, Quota, Setup, Shard, ShardLimits, Starter};
use loggos_client::internal::{Kind, Operation, Router};
use loggos_core::{ClientId, GroupId, Incarnation, Instant, Leaders, Mode, Stamp, Support};
use loggos_kv::{Store, internal::Command};
use loggos_net::{
    Cluster, Role, WireVersion,
    link::{LinkAction, LinkEvent, LinkId},
};
use loggos_paxos::{
    Tuning,
    founding::{ClusterSettings, Stage},
};
use loggos_storage::{Disk, DiskRequest, Error, Identity, MemoryDisk};

const NODES: usize = 3;
/// The client comes after the nodes.
const CLIENT: usize = NODES;

/// What a wave has cost all parties together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cost {
    pub(crate) frames: u64,
    pub(crate) synced_writes: u64,
    /// By the nodes and the client, but not by the disks or this harness.
    pub(crate) allocations: u64,
}

pub(crate) struct Lockstep {
    nodes: Vec<(Shard<Store>, MemoryDisk)>,
    router: Router<()>,
    inboxes: [Vec<LinkEvent>; NODES + 1],
    /// For each end of a link, the other.
    ends: BTreeMap<(usize, LinkId), (usize, LinkId)>,
    now: Instant,
    cost: Cost,
}

impl Lockstep {
    /// A forced-log cluster that is founded, and has its leaders.
    pub(crate) fn new(groups: u32, leaders: Leaders) -> Self {
        let cluster: Cluster = "n0=a:1,n1=b:1,n2=c:1".parse().unwrap();
        let start = |node| start(node, &cluster, groups, Tuning { leaders, ..Tuning::default() });
        let mut all = Self {
            nodes: (0..NODES).map(start).collect(),
            router: Router::new(ClientId(1), &cluster, None, Arc::default()),
            inboxes: Default::default(),
            ends: BTreeMap::new(),
            now: Instant(0),
            cost: Cost::default(),
        };
        for _ in 0..100 {
            all.now = all.now + Duration::from_millis(50);
            all.settle();
        }
        all
    }

    /// How many of the groups each node leads.
    pub(crate) fn led(&self) -> [usize; NODES] {
        std::array::from_fn(|node| {
            let replicas = self.nodes[node].0.groups().iter().map(|group| group.replica());
            replicas.filter(|it| it.leading().is_some() && it.context().group != GroupId::MAP).count()
        })
    }

    /// Puts one key in each of the first `groups`, and waits for all replies. No time passes, so no timer
    /// runs.
    pub(crate) fn wave(&mut self, groups: u32) -> Cost {
        let put = Command::Put { key: b"key", value: &[7; 128] }.encode().unwrap();
        let (version, deadline) = (1, self.now + Duration::from_secs(5));
        self.cost = Cost::default();
        count(&mut self.cost, || {
            for route in 0..u64::from(groups) {
                self.router.submit(
                    Operation { kind: Kind::Write, version, to: route.into(), deadline, token: () },
                    &put,
                    self.now,
                );
            }
        });
        self.settle();
        let acknowledged = self.router.outcomes().filter(|(_, outcome)| outcome.is_ok());
        assert_eq!(acknowledged.count(), groups as usize);
        self.cost
    }

    /// Has all take turns until nothing is under way.
    fn settle(&mut self) {
        loop {
            let mut actions = vec![(CLIENT, self.client_turn())];
            let mut has_worked = false;
            for node in 0..NODES {
                has_worked |= self.node_turn(node);
                let (shard, mut sent) = (&mut self.nodes[node].0, Vec::with_capacity(1024));
                count(&mut self.cost, || sent.extend(std::iter::from_fn(|| shard.poll_link())));
                actions.push((node, sent));
            }
            if !has_worked && actions.iter().all(|(_, sent)| sent.is_empty()) {
                return;
            }
            for (from, sent) in actions {
                for action in sent {
                    self.carry(from, action);
                }
            }
        }
    }

    fn client_turn(&mut self) -> Vec<LinkAction> {
        let mut sent = Vec::with_capacity(1024);
        count(&mut self.cost, || {
            for event in self.inboxes[CLIENT].drain(..) {
                self.router.handle_link(event, self.now);
            }
            self.router.step(self.now);
            sent.extend(std::iter::from_fn(|| self.router.poll_link()));
        });
        sent
    }

    /// Says whether the disk or a job has done anything, which calls for another turn.
    fn node_turn(&mut self, node: usize) -> bool {
        let ((shard, disk), now) = (&mut self.nodes[node], self.now);
        let request = count(&mut self.cost, || {
            for event in self.inboxes[node].drain(..) {
                shard.handle_link(event, now);
            }
            shard.step(now, Stamp(1));
            let request = shard.poll_disk(now);
            shard.deliver(now, |_| 0);
            request
        });
        let mut has_worked = request.is_some();
        if let Some(request) = request {
            self.cost.synced_writes += u64::from(matches!(*request, DiskRequest::Write(_)));
            let result = request.perform(disk);
            count(&mut self.cost, || shard.handle_disk_done(result, now).unwrap());
        }
        while let Some(mut job) = shard.poll_job() {
            let result = job.perform(disk);
            shard.handle_job_done(job, result, now).unwrap();
            has_worked = true;
        }
        has_worked
    }

    fn carry(&mut self, from: usize, action: LinkAction) {
        let role = |party| if party == CLIENT { Role::Client } else { Role::Node(format!("n{party}")) };
        match action {
            LinkAction::Dial(link, address) => {
                let to = address.name[1..].parse().unwrap();
                let ends = [(from, link), (to, LinkId::Accepted(link.number() * 4 + from as u64))];
                for [end, other] in [ends, [ends[1], ends[0]]] {
                    self.ends.insert(end, other);
                    self.inboxes[end.0].push(LinkEvent::Up(end.1, role(other.0), WireVersion::NEWEST));
                }
            }
            LinkAction::Send(link, _, frame) => {
                self.cost.frames += 1;
                if let Some(&(to, link)) = self.ends.get(&(from, link)) {
                    self.inboxes[to].push(LinkEvent::Frame(link, frame));
                }
            }
            LinkAction::Close(link, ending) => {
                if let Some((to, link)) = self.ends.remove(&(from, link)) {
                    self.ends.remove(&(to, link));
                    self.inboxes[to].push(LinkEvent::Down(link, ending));
                }
            }
        }
    }
}

fn count<T>(cost: &mut Cost, work: impl FnOnce() -> T) -> T {
    let mut result = None;
    cost.allocations += allocation_counter::measure(|| result = Some(work())).count_total;
    result.expect("the work was done")
}

fn start(node: usize, cluster: &Cluster, groups: u32, tuning: Tuning) -> (Shard<Store>, MemoryDisk) {
    let (support, mut disk) = (Support::of::<Store>(), OneThread(MemoryDisk::default()));
    let names = Vec::from_iter(cluster.nodes().iter().map(|node| node.name.clone()));
    let fresh = Identity {
        format: support.cluster,
        name: names[node].clone(),
        incarnation: Incarnation(1 + node as u64),
        shards: 1,
        settings: ClusterSettings { names, mode: Mode::ForcedLog, groups, replicas: NODES as u32 },
        stage: Stage::Blank,
        map: None,
        loss: None,
        lease: Duration::ZERO,
        runs: Default::default(),
        has_durable_machines: false,
    };
    let setup = Setup {
        identity: Identity::open(&mut disk.0, fresh).unwrap(),
        shard: 0,
        run: 1,
        cluster: cluster.clone(),
        tuning,
        limits: ShardLimits::default().into(),
        quota: Quota::new(u64::MAX, 1),
        disks: Vec::new(),
        profile: Default::default(),
    };
    let host = Host::new(|_| Store::default(), false, support);
    let shard = shard::start(&mut disk, setup, 1, &host, || Instant(0)).unwrap().remove(0);
    (shard, disk.0)
}

struct OneThread(MemoryDisk);

impl Starter for OneThread {
    type Error = Error;

    fn disk(&mut self) -> Option<&mut dyn Disk> {
        Some(&mut self.0)
    }

    fn for_each_shard<T: Send, U: Send>(
        &mut self,
        inputs: Vec<T>,
        work: impl Fn(T, Option<&mut dyn Disk>) -> Result<U, Error> + Sync,
    ) -> Result<Vec<U>, Error> {
        inputs.into_iter().map(|input| work(input, self.disk())).collect()
    }
}
