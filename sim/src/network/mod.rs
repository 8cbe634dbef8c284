//! Links that lose, repeat, reorder and delay frames, and that can be cut or throttled.

mod uplink;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use loggos_net::{
    Lane, Role, WireVersion,
    link::{Ending, LinkEvent, LinkId},
};
use uplink::Uplink;

use crate::{
    Fired, Plan,
    env::{Env, Event, Input, Thread},
};

/// One end of a link.
pub(crate) type End = (Thread, LinkId);

#[derive(Default)]
pub(crate) struct Network {
    /// For each end of a link: the other end, and when the last frame on each lane gets there.
    ends: BTreeMap<End, (End, [Duration; Lane::ALL.len()])>,
    /// Pairs of nodes, the first of which cannot send to the second. Clients reach all nodes.
    cuts: BTreeSet<(usize, usize)>,
    unresolvable: BTreeSet<usize>,
    /// Those of the nodes that are throttled, each with a number that no other uplink has had.
    uplinks: BTreeMap<usize, (u64, Uplink<End>)>,
    throttled: u64,
    /// The least and the most that is added to the way of each frame that a node sends to another.
    lags: BTreeMap<usize, [Duration; 2]>,
    accepted: u64,
}

impl Network {
    /// Begins a handshake with a shard of the node that is called `host`.
    pub(crate) fn dial(&self, from: End, host: &str, node: usize, shard: u16, plan: &Plan, env: &mut Env) {
        if self.unresolvable.contains(&node) {
            let ending = Ending::Lost(format!("{host} does not resolve"));
            env.deliver(from.0, Input::Link(LinkEvent::Down(from.1, ending)));
        } else {
            env.schedule_within(plan.latency * 2, Event::Connect { from, node, shard });
        }
    }

    /// Ends a handshake. `roles` are those of the dialler and of `to`. A dial that cannot succeed gets no
    /// answer, as over UDP.
    pub(crate) fn connect(
        &mut self,
        from: End,
        to: Thread,
        roles: [Role; 2],
        version: WireVersion,
        env: &mut Env,
    ) {
        if self.is_cut(from.0, to) || self.is_cut(to, from.0) || !env.is_alive(to) || !env.is_alive(from.0) {
            return;
        }
        self.accepted += 1;
        let (to, [dialler, listener]) = ((to, LinkId::Accepted(self.accepted)), roles);
        for (end, other, role) in [(from, to, listener), (to, from, dialler)] {
            self.ends.insert(end, (other, Default::default()));
            env.deliver(end.0, Input::Link(LinkEvent::Up(end.1, role, version)));
        }
    }

    /// The thread at the other end, if the link is up.
    pub(crate) fn peer(&self, end: End) -> Option<Thread> {
        self.ends.get(&end).map(|&((thread, _), _)| thread)
    }

    pub(crate) fn send(&mut self, from: End, lane: Lane, frame: &Bytes, plan: &Plan, env: &mut Env) {
        let node = from.0.node().filter(|_| self.peer(from).is_some_and(|to| to.node().is_some()));
        let Some((node, (_, uplink))) = node.and_then(|node| Some((node, self.uplinks.get_mut(&node)?)))
        else {
            return self.carry(from, lane, frame, plan, env);
        };
        let is_queued = uplink.push(from, lane, frame.clone());
        env.count_if(!is_queued, Fired::Loss);
        self.transmit(node, env);
    }

    /// Ends a turn on the uplink with this number, unless that is gone.
    pub(crate) fn handle_transmitted(&mut self, node: usize, number: u64, plan: &Plan, env: &mut Env) {
        let Some((_, uplink)) = self.uplinks.get_mut(&node).filter(|(own, _)| *own == number) else { return };
        let frames = uplink.end_turn();
        uplink.retain(|end| self.ends.contains_key(&end));
        for (from, lane, frame) in frames {
            self.carry(from, lane, &frame, plan, env);
        }
        self.transmit(node, env);
    }

    fn transmit(&mut self, node: usize, env: &mut Env) {
        let (number, uplink) = self.uplinks.get_mut(&node).expect("it is throttled");
        if let Some(span) = uplink.begin_turn() {
            env.schedule(env.now() + span, Event::Transmitted(node, *number));
        }
    }

    /// Takes a frame that has left its sender to the other end.
    fn carry(&mut self, from: End, lane: Lane, frame: &Bytes, plan: &Plan, env: &mut Env) {
        let Some(&((to, link), arrivals)) = self.ends.get(&from) else { return };
        if self.is_cut(from.0, to) {
            return;
        }
        let faults = plan.network_faults;
        let copies = usize::from(!strikes(faults.loss, Fired::Loss, env))
            + usize::from(strikes(faults.duplication, Fired::Duplicate, env));
        let lag = to.node().and(from.0.node()).and_then(|node| self.lags.get(&node));
        let lag =
            lag.map_or(Duration::ZERO, |&[least, most]| least + (most - least).mul_f64(env.rng().f64()));
        let in_order = (env.now() + lag + env.up_to(plan.latency)).max(arrivals[lane as usize]);
        self.ends.entry(from).and_modify(|(_, arrivals)| arrivals[lane as usize] = in_order);
        for copy in 0..copies {
            let is_late = copy > 0 || strikes(faults.reordering, Fired::Reorder, env);
            let at = if is_late { in_order + env.up_to(faults.delay) } else { in_order };
            env.schedule(at, Event::Input(to, Input::Link(LinkEvent::Frame(link, frame.clone()))));
        }
    }

    /// The news of that can be lost, as a frame can.
    pub(crate) fn close(&mut self, end: End, ending: Ending, plan: &Plan, env: &mut Env) {
        if let Some(((other, its_link), _)) = self.ends.remove(&end)
            && !self.is_cut(end.0, other)
            && env.rng().f64() >= plan.network_faults.loss
        {
            self.ends.remove(&(other, its_link));
            let down = Input::Link(LinkEvent::Down(its_link, ending));
            env.schedule_within(plan.latency, Event::Input(other, down));
        }
    }

    /// Ends all links of a node, and tells nobody.
    pub(crate) fn sever(&mut self, node: usize) {
        let is_there = |(thread, _): End| thread.node() == Some(node);
        self.ends.retain(|&end, &mut (other, _)| !is_there(end) && !is_there(other));
    }

    pub(crate) fn cut(&mut self, from: usize, to: usize) {
        self.cuts.insert((from, to));
    }

    /// Severs a node's links, and keeps its name from resolving.
    pub(crate) fn relocate(&mut self, node: usize) {
        self.sever(node);
        self.unresolvable.insert(node);
    }

    pub(crate) fn throttle(&mut self, node: usize, bytes_a_second: u64) {
        self.throttled += 1;
        let (_, uplink) = self.uplinks.entry(node).or_insert((self.throttled, Uplink::new(bytes_a_second)));
        uplink.set_rate(bytes_a_second);
    }

    pub(crate) fn lag(&mut self, node: usize, least: Duration, most: Duration) {
        self.lags.insert(node, [least, most]);
    }

    /// Gives all links their full speed back. What waits for an uplink leaves at once.
    pub(crate) fn speed_up(&mut self, plan: &Plan, env: &mut Env) {
        self.lags.clear();
        for (_, uplink) in std::mem::take(&mut self.uplinks).into_values() {
            for (from, lane, frame) in uplink.into_frames() {
                self.carry(from, lane, &frame, plan, env);
            }
        }
    }

    pub(crate) fn heal(&mut self) {
        self.cuts.clear();
        self.unresolvable.clear();
    }

    fn is_cut(&self, from: Thread, to: Thread) -> bool {
        from.node().zip(to.node()).is_some_and(|pair| self.cuts.contains(&pair))
    }
}

fn strikes(chance: f64, fault: Fired, env: &mut Env) -> bool {
    let strikes = chance > 0.0 && env.rng().f64() < chance;
    env.count_if(strikes, fault);
    strikes
}
