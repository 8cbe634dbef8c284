//! Links that lose, repeat, reorder and delay frames, and that can be cut.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use loggos_net::{
    Lane, Role,
    link::{Ending, LinkAction, LinkEvent, LinkId},
};

use super::{Event, Input, Thread, World};
use crate::{Fired, check::Verdict, plan::up_to};

type End = (Thread, LinkId);

#[derive(Default)]
pub(super) struct Network {
    /// For each end of a link: the other end, and when the last frame on each lane gets there.
    ends: BTreeMap<End, (End, [Duration; Lane::ALL.len()])>,
    /// Pairs of nodes, the first of which cannot send to the second. Clients reach all nodes.
    pub(super) cuts: BTreeSet<(usize, usize)>,
    pub(super) unresolvable: BTreeSet<usize>,
    accepted: u64,
}

pub(super) struct Dial {
    from: End,
    node: usize,
    shard: u16,
}

impl Network {
    fn is_cut(&self, from: Thread, to: Thread) -> bool {
        let (Thread::Shard { node: a, .. }, Thread::Shard { node: b, .. }) = (from, to) else { return false };
        self.cuts.contains(&(a, b))
    }

    /// Ends all links of a node, and tells nobody.
    pub(super) fn sever(&mut self, node: usize) {
        let is_there =
            |(thread, _): End| matches!(thread, Thread::Shard { node: there, .. } if there == node);
        self.ends.retain(|&end, &mut (other, _)| !is_there(end) && !is_there(other));
    }
}

impl World {
    pub(super) fn act(&mut self, thread: Thread, action: LinkAction) -> Verdict {
        match action {
            LinkAction::Dial(link, address) => {
                let node = self.cluster.nodes().iter().position(|node| node.host == address.host);
                let node = node.expect("only the cluster's hosts are dialled");
                if self.network.unresolvable.contains(&node) {
                    let ending = Ending::Lost(format!("{} does not resolve", address.host));
                    self.deliver(thread, Input::Link(LinkEvent::Down(link, ending)));
                } else {
                    let at = self.now + up_to(&mut self.rng, self.plan.latency * 2);
                    self.schedule(
                        at,
                        Event::Connect(Dial { from: (thread, link), node, shard: address.port - 1 }),
                    );
                }
            }
            LinkAction::Send(link, lane, frame) => return self.send((thread, link), lane, frame),
            LinkAction::Close(link, ending) => {
                if let Some(((other, its_link), _)) = self.network.ends.remove(&(thread, link))
                    && !self.network.is_cut(thread, other)
                    && self.rng.f64() >= self.plan.weather.loss
                {
                    self.network.ends.remove(&(other, its_link));
                    let at = self.now + up_to(&mut self.rng, self.plan.latency);
                    self.schedule(at, Event::Input(other, Input::Link(LinkEvent::Down(its_link, ending))));
                }
            }
        }
        Ok(())
    }

    /// A dial that cannot succeed gets no answer, as over UDP.
    pub(super) fn connect(&mut self, Dial { from, node, shard }: Dial) {
        let to = Thread::Shard { node, life: self.nodes[node].life, shard };
        let is_blocked =
            self.network.is_cut(from.0, to) || self.network.is_cut(to, from.0) || self.nodes[node].is_paused;
        if is_blocked || self.inbox(to).is_none() || self.inbox(from.0).is_none() {
            return;
        }
        self.network.accepted += 1;
        let to = (to, LinkId::Accepted(self.network.accepted));
        let build = |thread| match thread {
            Thread::Shard { node, .. } => self.nodes[node].build,
            Thread::Client(index) => self.clients[index].build,
        };
        let version = build(from.0).min(build(to.0)).wire();
        for (end, other) in [(from, to), (to, from)] {
            let role = match other.0 {
                Thread::Shard { node, .. } => Role::Node(self.cluster.nodes()[node].name.clone()),
                Thread::Client(_) => Role::Client,
            };
            self.network.ends.insert(end, (other, Default::default()));
            self.deliver(end.0, Input::Link(LinkEvent::Up(end.1, role, version)));
        }
    }

    fn send(&mut self, from: End, lane: Lane, frame: Bytes) -> Verdict {
        let Some(&((to, link), arrivals)) = self.network.ends.get(&from) else { return Ok(()) };
        self.observe_frame(from.0, to, &frame)?;
        if self.network.is_cut(from.0, to) {
            return Ok(());
        }
        let weather = self.plan.weather;
        let copies = usize::from(!self.strikes(weather.loss, Fired::Loss))
            + usize::from(self.strikes(weather.duplication, Fired::Duplicate));
        let in_order = (self.now + up_to(&mut self.rng, self.plan.latency)).max(arrivals[lane as usize]);
        self.network.ends.entry(from).and_modify(|(_, arrivals)| arrivals[lane as usize] = in_order);
        for copy in 0..copies {
            let is_late = copy > 0 || self.strikes(weather.reordering, Fired::Reorder);
            let at = if is_late { in_order + up_to(&mut self.rng, weather.delay) } else { in_order };
            self.schedule(at, Event::Input(to, Input::Link(LinkEvent::Frame(link, frame.clone()))));
        }
        Ok(())
    }

    fn strikes(&mut self, chance: f64, fault: Fired) -> bool {
        let strikes = chance > 0.0 && self.rng.f64() < chance;
        self.tally.count_if(strikes, fault);
        strikes
    }
}
