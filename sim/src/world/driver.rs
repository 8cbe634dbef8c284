//! The event loop, which connects the components, and the starts and ends of processes.

use std::time::Duration;

use loggos_core::Mode;
use loggos_net::{Role, link::LinkAction};
use loggos_storage::{Error, Identity};

use super::World;
use crate::{
    Build, Fired, Plan,
    check::{Promise, Verdict, Violation},
    env::{Event, Input, Thread},
    network::End,
    node::{Boot, Start, Turn},
    shared::disk_of,
};

impl World {
    /// A world whose founders have started, founded their cluster, and settled on leaders with leases.
    pub fn founded(plan: Plan, seed: u64) -> Result<Self, Violation> {
        let mut world = Self::new(plan, seed);
        (0..world.plan.founders).try_for_each(|node| world.start(node))?;
        let groups = world.plan.groups;
        world.run_until("founding", Duration::from_secs(30), |world| {
            (0..groups).all(|group| world.leader(group).is_some())
        })?;
        world.run_for(Duration::from_secs(2))?;
        Ok(world)
    }

    /// Lets time pass.
    pub fn run_for(&mut self, span: Duration) -> Verdict {
        let end = self.now() + span;
        while self.step(end)? {}
        Ok(())
    }

    /// Lets time pass until `holds`. Liveness is violated if `what` takes longer than `limit`.
    pub fn run_until(&mut self, what: &str, limit: Duration, holds: impl Fn(&Self) -> bool) -> Verdict {
        let end = self.now() + limit;
        while !holds(self) {
            let has_stepped = self.step(end)?;
            Promise::Liveness.require(has_stepped, || format!("{what} took more than {limit:?}"))?;
        }
        Ok(())
    }

    /// Lets time pass until a node has a disk request in flight, but no longer than `limit`.
    pub fn await_disk_request(&mut self, node: usize, limit: Duration) -> Verdict {
        let end = self.now() + limit;
        while !self.nodes[node].shards().iter().any(|shard| shard.has_disk_request()) && self.step(end)? {}
        Ok(())
    }

    /// Handles the next event, or moves the clock to `end` if there is none before it.
    fn step(&mut self, end: Duration) -> Result<bool, Violation> {
        let Self { plan, env, nodes, clients, operator, verifier, observer, .. } = self;
        let Some(event) = env.next_event(end) else { return Ok(false) };
        match event {
            Event::Input(thread, input) => env.deliver(thread, input),
            Event::Turn(thread) => self.turn(thread)?,
            Event::Disk(thread) => {
                let node = &mut nodes[node_of(thread)];
                if let Some(request) = node.finish_disk_request(thread, plan, env) {
                    observer.observe_durable(node.incarnation(), &request, env);
                }
            }
            Event::Job(thread, lane) => {
                nodes[node_of(thread)].finish_job(thread, lane, plan.mode, env);
                observer.observe_applied(env)?;
            }
            Event::DiskTask(thread, lane) => self.advance_disk_task(thread, lane)?,
            Event::Connect { from, node, shard } => self.connect(from, node, shard),
            Event::Transmitted(node, uplink) => self.network.handle_transmitted(node, uplink, plan, env),
            Event::Call(client) => clients.call_at_random(client, verifier.is_some(), plan, env),
            Event::Operate => operator.step(nodes, observer, env),
            Event::Verify => {
                if let Some(verifier) = verifier {
                    verifier.step_and_repeat(nodes, observer, env)?;
                }
            }
        }
        Ok(true)
    }

    fn turn(&mut self, thread: Thread) -> Verdict {
        if !self.env.take_turn(thread) {
            return Ok(());
        }
        match thread {
            Thread::Shard { node, .. } if self.nodes[node].is_paused() => Ok(()),
            Thread::Shard { node, .. } => self.shard_turn(node, thread),
            Thread::Client(index) => {
                let actions = self.clients.turn(index, &self.plan, &mut self.observer, &mut self.env)?;
                self.use_network(thread, actions)
            }
        }
    }

    fn shard_turn(&mut self, node: usize, thread: Thread) -> Verdict {
        let Self { plan, env, nodes, shared, observer, .. } = self;
        let mut messages = Vec::new();
        let turn = nodes[node].turn(thread, plan, &mut messages, env);
        observer.observe_messages(&messages)?;
        let output = match turn {
            Turn::Ran(output) => *output,
            Turn::Failed(error) => return self.fail(node, &error),
            Turn::Expelled(reason, actions) => {
                observer.observe_shard(thread, nodes, plan.mode, env)?;
                self.use_network(thread, actions)?;
                return self.expel(node, &reason);
            }
        };
        for lane in output.tasks {
            shared.schedule(thread, lane, plan, env);
        }
        if let Some(identity) = output.identity {
            for other in nodes[node].threads().skip(1) {
                env.deliver(other, Input::Identity(Box::new(identity.clone())));
            }
        }
        observer.observe_identity(&nodes[node], plan, env)?;
        observer.observe_shard(thread, nodes, plan.mode, env)?;
        self.budget.note_turn(node, &self.nodes[node]);
        self.use_network(thread, output.actions)?;
        self.env.wake(thread, output.deadline);
        Ok(())
    }

    fn use_network(&mut self, thread: Thread, actions: Vec<LinkAction>) -> Verdict {
        let Self { plan, env, nodes, network, observer, .. } = self;
        for action in actions {
            match action {
                LinkAction::Dial(link, address) => {
                    let node = nodes.find(|node| node.host == address.host);
                    network.dial((thread, link), &address.host, node, address.port - 1, plan, env);
                }
                LinkAction::Send(link, lane, frame) => {
                    if let Some(peer) = network.peer((thread, link)) {
                        observer.observe_frame((thread, peer), &frame, nodes, plan, env)?;
                        network.send((thread, link), lane, &frame, plan, env);
                    }
                }
                LinkAction::Close(link, ending) => network.close((thread, link), ending, plan, env),
            }
        }
        Ok(())
    }

    fn connect(&mut self, from: End, node: usize, shard: u16) {
        if self.nodes[node].is_paused() {
            return;
        }
        let to = self.nodes[node].thread(shard);
        let [(dialler, its_build), (listener, build)] = [from.0, to].map(|thread| match thread {
            Thread::Shard { node, .. } => (Role::Node(self.address(node).name), self.nodes[node].build()),
            Thread::Client(index) => (self.clients.role(index), self.clients.build(index)),
        });
        self.network.connect(from, to, [dialler, listener], its_build.min(build).wire(), &mut self.env);
    }

    /// Makes a disk task's next call. Between any two, all else may happen.
    fn advance_disk_task(&mut self, thread: Thread, lane: usize) -> Verdict {
        let Self { plan, env, nodes, shared, observer, .. } = self;
        let (node, disk) = (&mut nodes[node_of(thread)], disk_of(lane));
        if node.is_paused() {
            if let Some(shard) = node.shard_mut(thread) {
                shard.task_mut(lane).1.note_pause(env.now());
            }
            env.schedule(env.now() + plan.limits.protocol.tick, Event::DiskTask(thread, lane));
            return Ok(());
        }
        let Some(shard) = node.shard_mut(thread) else { return Ok(()) };
        let (task, trace) = shard.task_mut(lane);
        let step = shared.advance(task);
        if let Some(call) = step.notable {
            trace.note_call(call, env.tally_mut());
        }
        let trace = *trace;
        if step.is_done {
            env.deliver(thread, Input::DiskTaskDone(Box::new(shard.take_task(lane))));
        } else {
            shared.schedule(thread, lane, plan, env);
        }
        if step.is_done && trace.has_tried_to_read() {
            observer.count_reread(node, thread, disk, plan, env);
        }
        observer.count_late_proposal(node, trace, &step, plan, env);
        observer.observe_shared_disk(disk, step, env)
    }
}

impl World {
    /// Starts a node, unless it is running.
    pub fn start(&mut self, node: usize) -> Verdict {
        if self.is_up(node) {
            return Ok(());
        }
        let Self { plan, env, nodes, shared, budget, observer, .. } = self;
        let (cluster, volumes) = (nodes.cluster().clone(), shared.volumes(node));
        let boot = Boot { plan, cluster, volumes, probes: observer.probes() };
        let start = nodes[node].start(&boot, observer.versions().reached(), env);
        observer.observe_applied(env)?;
        match start? {
            Start::Running => {
                budget.note_started(&nodes[node]);
                observer.observe_recovery(&nodes[node], env)?;
                observer.observe_identity(&nodes[node], plan, env)?;
                nodes[node].resume(env);
                Ok(())
            }
            Start::Failed => Ok(()),
            Start::Incompatible(reason) => self.shut_out(node, reason, Fired::StartRefused),
        }
    }

    /// Ends a node's process at this instant, and tells nobody.
    pub(super) fn end_process(&mut self, index: usize) {
        let Self { plan, env, nodes, shared, network, budget, observer, .. } = self;
        let node = &mut nodes[index];
        network.sever(index);
        if plan.mode == Mode::Winter && node.is_up() {
            env.count(Fired::Amnesia);
            budget.note_lost(node, env.now());
        }
        node.take_tasks().for_each(|task| shared.cut_short(task));
        // Recovery may keep these, and vote on them. If it does not, nobody counts on them.
        for request in node.end(plan.mode, env) {
            observer.observe_durable(node.incarnation(), &request, env);
        }
    }

    fn exit(&mut self, node: usize, reason: String, fired: Fired) {
        self.env.count(fired);
        self.nodes[node].set_exit_reason(reason);
        self.end_process(node);
    }

    /// Ends a node that has met an error, which must be one that was injected.
    fn fail(&mut self, node: usize, error: &Error) -> Verdict {
        if let Error::Unreadable(unreadable) = error {
            return self.shut_out(node, unreadable.to_string(), Fired::ShutOut);
        }
        self.nodes[node].check_injected(error)?;
        self.exit(node, error.to_string(), Fired::DiskError);
        Ok(())
    }

    /// Ends a node that has been told to go, which the latest map must bear out.
    fn expel(&mut self, node: usize, reason: &loggos::Error) -> Verdict {
        self.env.trace(|| format!("n{} ends: {reason}", node + 1));
        if let loggos::Error::Incompatible(reason) = reason {
            return self.shut_out(node, reason.clone(), Fired::ShutOut);
        }
        if let loggos::Error::WentBack { .. } = reason {
            self.exit(node, reason.to_string(), Fired::RollbackNoticed);
            let disk = self.nodes[node].disk_mut();
            let has_gone_back = disk.has_gone_back() && Identity::mark_went_back(disk).is_ok();
            return Promise::Recovery
                .require(has_gone_back, || format!("n{} has its own disk, and yet: {reason}", node + 1));
        }
        self.exit(node, reason.to_string(), Fired::Expelled);
        let mut voters = self.observer.voters().live().flat_map(|voters| voters.voters());
        let is_needed = voters.any(|voter| voter.incarnation == self.nodes[node].incarnation());
        Promise::Membership.require(!is_needed, || format!("n{} still votes, and yet: {reason}", node + 1))
    }

    /// Ends a node that says that it cannot run what the cluster holds, which must be true.
    fn shut_out(&mut self, node: usize, reason: String, fired: Fired) -> Verdict {
        self.env.trace(|| format!("n{} is shut out: {reason}", node + 1));
        self.exit(node, reason.clone(), fired);
        let (build, version) = (self.nodes[node].build(), self.version());
        Promise::Versions.require(build == Build::Faulty || !build.runs(version), || {
            format!("n{} runs {build:?} in a cluster at {version}, and yet: {reason}", node + 1)
        })
    }
}

fn node_of(thread: Thread) -> usize {
    thread.node().expect("only shards have disks and jobs")
}
