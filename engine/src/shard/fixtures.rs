//! What the unit tests of a shard's components share.

use std::time::Duration;

use loggos_core::{Bundle, ClientId, GroupId, Incarnation, Instant, Mode, Slot, Support, Window};
use loggos_kv::{Store, internal::Command};
use loggos_net::{
    Cluster, Frame,
    link::{LinkAction, LinkId},
    wire::{Call, CallBody},
};
use loggos_paxos::{
    Outgoing, Request, Tuning,
    election::Detector,
    founding::{Charter, ClusterSettings, Stage},
    map::Map,
};
use loggos_storage::{Disk, Identity, MemoryDisk};

use super::{
    backend::{Backend, Unopened},
    groups::{Group, Groups},
    identity::LocalNode,
    jobs::{Jobs, Task},
    limits::ShardLimits,
    machine::Host,
    output::Output,
    quota::Quota,
    replier::{Caller, Replier},
    setup::Setup,
};

pub(super) const NOW: Instant = Instant(1 << 40);
pub(super) const GROUP: GroupId = GroupId(0);
pub(super) const LINK: LinkId = LinkId::Accepted(1);

/// The only shard of the node `index`, in a founded winter cluster with one group on all `nodes`.
pub(super) fn setup(index: usize, nodes: u32) -> Setup {
    let names = Vec::from_iter((1..=nodes).map(|number| format!("n{number}")));
    let listed = Vec::from_iter(names.iter().map(|name| format!("{name}={name}:1")));
    let (cluster, limits) = (listed.join(",").parse::<Cluster>().unwrap(), ShardLimits::default());
    let founders = Vec::from_iter((1..=nodes.into()).map(Incarnation));
    let charter = Charter { founders, version: Support::of::<Store>().newest() };
    let map = Map::found(&charter, cluster.entries(), 1, nodes, limits.protocol.window);
    let identity = Identity {
        format: charter.version.cluster,
        name: names[index].clone(),
        incarnation: charter.founders[index],
        shards: 1,
        settings: ClusterSettings { names, mode: Mode::Winter, groups: 1, replicas: nodes },
        stage: Stage::Founded(map.cluster),
        map: Some(map.into()),
        loss: None,
        lease: Duration::ZERO,
        runs: Default::default(),
        has_durable_machines: false,
    };
    let (tuning, quota) = (Tuning::default(), Quota::new(u64::MAX, 1));
    Setup {
        identity,
        shard: 0,
        run: 1,
        cluster,
        tuning,
        limits: limits.into(),
        quota,
        disks: Vec::new(),
        profile: Default::default(),
    }
}

/// The same before founding.
pub(super) fn blank(mut setup: Setup) -> Setup {
    (setup.identity.stage, setup.identity.map) = (Stage::Blank, None);
    setup
}

pub(super) fn node_of(setup: &Setup) -> LocalNode {
    LocalNode::new(setup, Support::of::<Store>(), NOW)
}

/// A call that sets `key`.
pub(super) fn put(id: u64, key: &str) -> Call {
    let commands =
        Bundle::from_iter([Command::Put { key: key.as_bytes(), value: b"value" }.encode().unwrap()]);
    let request = Request {
        client: ClientId(1),
        sequence: id,
        acknowledged: id,
        after: Slot(0),
        version: 1,
        commands,
        splits: 0,
    };
    Call { id, group: GROUP, time_left_ms: 5000, body: CallBody::Write(request), splits: 0 }
}

/// What the network has been asked to do since this was last called.
pub(super) fn actions(output: &mut Output) -> Vec<LinkAction> {
    std::iter::from_fn(|| output.links().poll()).collect()
}

/// The frames among that.
pub(super) fn frames(output: &mut Output) -> Vec<Frame> {
    let frame = |action| match action {
        LinkAction::Send(_, _, bytes) => Some(Frame::decode(&bytes).unwrap()),
        LinkAction::Dial(..) | LinkAction::Close(..) => None,
    };
    actions(output).into_iter().filter_map(frame).flat_map(Frame::unpack).collect()
}

/// Groups on a back end, with no peers. Jobs are done at once, and the log's writes only when a test says.
pub(super) struct Rig {
    pub(super) node: LocalNode,
    pub(super) groups: Groups<Store>,
    pub(super) backend: Box<dyn Backend<Store>>,
    pub(super) jobs: Jobs<Store>,
    pub(super) window: Window,
    pub(super) output: Output,
    pub(super) disk: MemoryDisk,
    pub(super) now: Instant,
}

impl Rig {
    pub(super) fn new(mode: Mode, mut setup: Setup) -> Self {
        setup.identity.settings.mode = mode;
        let (host, mut disk) =
            (Host::new(|_| Store::default(), false, Support::of::<Store>()), MemoryDisk::default());
        let has_disk = mode == Mode::ForcedLog;
        let unopened =
            Unopened::read(&blank(setup.clone()), has_disk.then_some(&mut disk as &mut dyn Disk), &host);
        let (backend, recovered) = unopened.unwrap().open(&setup, Some(&mut disk), &host).unwrap();
        let mut groups = Groups::new(
            &setup,
            host,
            recovered,
            backend.new_outbox(),
            backend.on_unreadable(),
            backend.keeps_history(),
        );
        let node = node_of(&setup);
        groups.follow_map(node.map().unwrap(), node.me(), NOW);
        let mut rig = Self {
            node,
            groups,
            backend,
            jobs: Jobs::new(false),
            window: Window::new(setup.limits.window),
            output: Output::default(),
            disk,
            now: NOW,
        };
        rig.turn();
        rig
    }

    /// The only node of a cluster, once it leads.
    pub(super) fn leading(mode: Mode, setup: Setup) -> Self {
        let protocol = setup.limits.protocol.clone();
        let (mut rig, detector) = (Self::new(mode, setup), Detector::new(protocol.clone()));
        for _ in 0..20 {
            rig.now = rig.now + protocol.tick;
            rig.backend.tick(&mut rig.groups, &detector, false, rig.now);
            rig.turn();
            rig.sync();
        }
        assert!(rig.group().replica().leading().is_some());
        rig
    }

    pub(super) fn group(&self) -> &Group<Store> {
        self.groups.get(GROUP).unwrap()
    }

    /// Gives the group a call, and takes a turn.
    pub(super) fn call(&mut self, Call { id, group, splits, body, time_left_ms }: Call) {
        let deadline = self.now + Duration::from_millis(time_left_ms.into());
        let replier =
            &mut Replier::new(self.now, self.node.map(), &mut self.window, &mut self.output, &|_| 0);
        self.groups.admit(group, Caller { link: LINK, id, group, splits, deadline }, body, replier).unwrap();
        self.turn();
    }

    pub(super) fn turn(&mut self) {
        loop {
            while let Some(Outgoing { envelope, .. }) = self.groups.outbox().poll_message() {
                self.groups.handle_message(envelope, self.now);
            }
            if !self.groups.advance(self.now, self.output.meter()) {
                break;
            }
        }
        self.backend.flush(&mut self.groups, false, self.now);
        self.groups.deliver(
            &mut Replier::new(self.now, self.node.map(), &mut self.window, &mut self.output, &|_| 0),
            &mut self.jobs,
        );
        while let Some(task) = self.do_job() {
            let (Task::Renew { state: Some(state), .. } | Task::Restore { state, .. }) = task else {
                panic!("a turn has made another kind of job");
            };
            self.groups.take_back(state, None, self.now).unwrap();
        }
    }

    /// Does the next job, if there is one.
    pub(super) fn do_job(&mut self) -> Option<Task<Store>> {
        let mut job = self.jobs.poll()?;
        job.perform(&mut self.disk).unwrap();
        Some(self.jobs.handle_done(job))
    }

    /// Does all that the back end asks of the disk, with a turn after each request.
    pub(super) fn sync(&mut self) {
        while let Some(request) = self.backend.poll_disk(false, self.now) {
            request.perform(&mut self.disk).unwrap();
            self.backend.handle_disk_done(self.groups.outbox(), self.output.meter(), self.now);
            self.turn();
        }
    }
}
