//! Links that lose, repeat, reorder and delay frames, and that can be cut.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use loggos_net::{
    Lane, Role, WireVersion,
    link::{Ending, LinkEvent, LinkId},
};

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
        let Some(&((to, link), arrivals)) = self.ends.get(&from) else { return };
        if self.is_cut(from.0, to) {
            return;
        }
        let faults = plan.network_faults;
        let copies = usize::from(!strikes(faults.loss, Fired::Loss, env))
            + usize::from(strikes(faults.duplication, Fired::Duplicate, env));
        let in_order = (env.now() + env.up_to(plan.latency)).max(arrivals[lane as usize]);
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
