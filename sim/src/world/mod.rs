//! The simulated world: a queue of events, and the nodes, clients and network that they reach.

mod bank;
mod boot;
mod bystanders;
mod clients;
mod clock;
mod desk;
mod disk;
mod faults;
mod network;
mod nodes;
mod observe;
mod operator;
mod summer;
mod tellers;
mod upkeep;
mod verdict;
mod versions;
mod volume;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bank::Books;
use clients::SimClient;
use fastrand::Rng;
pub use faults::Death;
use loggos::shard::{DiskTask, Job, ShardLimits};
use loggos_net::{Cluster, link::LinkEvent, wire::AdminRequest};
use loggos_storage::{Error, Identity};
use network::Network;
use nodes::SimNode;
use observe::Observer;
use operator::Operator;
use summer::SharedDisks;
pub use tellers::Mishap;
use tellers::Teller;

use crate::{
    Plan, Tally,
    check::{AtomicCommit, Promise, Verdict},
    history::{Operation, Workload},
    plan::up_to,
    probe::{Bench, Probe},
};

/// The longest that input waits for its thread.
pub(crate) const SCHEDULING: Duration = Duration::from_micros(200);

/// A cluster and its clients. All that happens in it follows from its plan, its seed and the calls
/// made on it. Each method that lets time pass stops at the first broken promise.
pub struct World {
    /// What it is like. The weather and the clients' time-out may be changed at any time.
    /// Shards and the quota take effect when a node starts.
    pub plan: Plan,
    pub(crate) rng: Rng,
    pub(crate) tally: Tally,
    now: Duration,
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
    limits: Arc<ShardLimits>,
    cluster: Cluster,
    nodes: Vec<SimNode>,
    shared: SharedDisks,
    clients: Vec<SimClient>,
    /// The clients that run transactions.
    tellers: BTreeMap<usize, Teller>,
    teller_calls: usize,
    books: Books,
    atomic_commit: AtomicCommit,
    network: Network,
    workload: Workload,
    history: Vec<Operation>,
    observer: Observer,
    bench: Bench,
    operator: Operator,
    /// While it is tended: the verification under way, and when that is given up.
    verification: Option<(loggos_client::admin::Verification, Duration)>,
    /// Whether to print each frame and fault.
    pub is_traced: bool,
}

/// One thread of one process. A restarted node's threads are new ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Thread {
    Shard { node: usize, life: u32, shard: u16 },
    Client(usize),
}

enum Input {
    Link(LinkEvent),
    Identity(Box<Identity>),
    AdminRequest(Box<AdminRequest>),
    DiskDone(Result<(), Error>),
    JobDone(Box<Job<Probe>>, Result<(), Error>),
    DiskTaskDone(Box<DiskTask>),
}

enum Event {
    Input(Thread, Input),
    /// The thread takes a turn, if this is still the time that it is due.
    Turn(Thread),
    /// The disk finishes the thread's request.
    Disk(Thread),
    /// The thread's job in this lane ends.
    Job(Thread, usize),
    /// The thread's disk task in this lane makes its next call.
    DiskTask(Thread, usize),
    /// A connection's handshake ends.
    Connect(network::Dial),
    /// A busy client makes its next call.
    Call(usize),
    /// The operator takes its next step.
    Operate,
    /// The same for a verification.
    Verify,
}

/// What waits for a thread, and when it will next run.
#[derive(Default)]
struct Inbox {
    inputs: Vec<Input>,
    due: Option<Duration>,
}

impl World {
    /// A world in which no node has started yet.
    pub fn new(plan: Plan, seed: u64) -> Self {
        let addresses = Vec::from_iter((1..=plan.nodes()).map(|number| format!("n{number}=host{number}:1")));
        let mut rng = Rng::with_seed(seed);
        Self {
            nodes: (0..plan.nodes()).map(|_| SimNode::new(&mut rng)).collect(),
            shared: SharedDisks::new(plan.disks, &mut rng),
            workload: Workload::new("k", plan.keys, plan.value_size),
            rng,
            tally: Tally::default(),
            now: Duration::ZERO,
            events: BTreeMap::new(),
            scheduled: 0,
            limits: Arc::new(plan.limits.clone()),
            cluster: addresses.join(",").parse().expect("the addresses are well formed"),
            clients: Vec::new(),
            tellers: BTreeMap::new(),
            teller_calls: 0,
            books: Books::default(),
            atomic_commit: AtomicCommit::default(),
            network: Network::default(),
            history: Vec::new(),
            observer: Observer::default(),
            bench: Bench::default(),
            operator: Operator::default(),
            verification: None,
            is_traced: false,
            plan,
        }
    }

    /// A world whose founders have started, founded their cluster, and settled on leaders with leases.
    pub fn founded(plan: Plan, seed: u64) -> Result<Self, crate::check::Violation> {
        let mut world = Self::new(plan, seed);
        (0..world.plan.founders).try_for_each(|node| world.start(node))?;
        let groups = world.plan.groups;
        world.run_until("founding", Duration::from_secs(30), |world| {
            (0..groups).all(|group| world.leader(group).is_some())
        })?;
        world.run_for(Duration::from_secs(2))?;
        Ok(world)
    }

    /// The true time since the world began.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// How often each fault and path has fired.
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// Lets time pass.
    pub fn run_for(&mut self, span: Duration) -> Verdict {
        let end = self.now + span;
        while self.step(end)? {}
        Ok(())
    }

    /// Lets time pass until `holds`. Liveness is violated if `what` takes longer than `limit`.
    pub fn run_until(&mut self, what: &str, limit: Duration, holds: impl Fn(&Self) -> bool) -> Verdict {
        let end = self.now + limit;
        while !holds(self) {
            let has_stepped = self.step(end)?;
            Promise::Liveness.require(has_stepped, || format!("{what} took more than {limit:?}"))?;
        }
        Ok(())
    }

    /// Handles the next event, or moves the clock to `end` if there is none before it.
    fn step(&mut self, end: Duration) -> Result<bool, crate::check::Violation> {
        let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end) else {
            self.now = end;
            return Ok(false);
        };
        let ((at, _), event) = next.remove_entry();
        self.now = at;
        match event {
            Event::Input(thread, input) => self.deliver(thread, input),
            Event::Turn(thread) => self.turn(thread)?,
            Event::Disk(thread) => self.finish_disk_request(thread),
            Event::Job(thread, lane) => self.finish_job(thread, lane)?,
            Event::DiskTask(thread, lane) => self.advance_disk_task(thread, lane)?,
            Event::Connect(dial) => self.connect(dial),
            Event::Call(client) => self.call_at_random(client),
            Event::Operate => self.operate(),
            Event::Verify => self.go_on_verifying()?,
        }
        Ok(true)
    }

    fn schedule(&mut self, at: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((at.max(self.now), self.scheduled), event);
    }

    fn inbox(&mut self, thread: Thread) -> Option<&mut Inbox> {
        match thread {
            Thread::Shard { .. } => self.shard_mut(thread).map(|shard| &mut shard.inbox),
            Thread::Client(index) => Some(&mut self.clients[index].inbox),
        }
    }

    fn deliver(&mut self, thread: Thread, input: Input) {
        if let Some(inbox) = self.inbox(thread) {
            inbox.inputs.push(input);
            self.wake_soon(thread);
        }
    }

    fn wake_soon(&mut self, thread: Thread) {
        let at = self.now + up_to(&mut self.rng, SCHEDULING);
        self.wake(thread, at);
    }

    fn wake(&mut self, thread: Thread, at: Duration) {
        let at = at.max(self.now);
        if let Some(inbox) = self.inbox(thread).filter(|inbox| inbox.due.is_none_or(|due| at < due)) {
            inbox.due = Some(at);
            self.schedule(at, Event::Turn(thread));
        }
    }

    fn turn(&mut self, thread: Thread) -> Verdict {
        let now = self.now;
        if self.inbox(thread).is_none_or(|inbox| inbox.due.take_if(|due| *due == now).is_none()) {
            return Ok(());
        }
        match thread {
            Thread::Shard { node, .. } if self.nodes[node].is_paused => Ok(()),
            Thread::Shard { node, .. } => self.shard_turn(node, thread),
            Thread::Client(index) => self.client_turn(index),
        }
    }

    fn trace(&self, text: impl FnOnce() -> String) {
        if self.is_traced {
            println!("{:>10.6} {}", self.now.as_secs_f64(), text());
        }
    }
}
