//! An operator, who pursues one goal at a time with the code that the command line uses, and who
//! knows how many more nodes the cluster can afford to lose.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use loggos_client::{
    Status,
    admin::{Goal, Recovery, Step},
    internal,
};
use loggos_core::{ClusterId, GroupId, Incarnation};
use loggos_net::{NodeAddress, wire::AdminRequest};
use loggos_paxos::{Member, election::Contact};

use super::{Event, Input, Thread, World};
use crate::{Fired, check::Violation};

const POLL: Duration = Duration::from_millis(100);
/// Longer than any frame is held back.
const ECHO: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub(super) struct Operator {
    goal: Option<Goal>,
    /// How the last goal ended.
    outcome: Option<Result<Step, String>>,
    is_scheduled: bool,
    /// The memories that are gone, and since when.
    pub(super) lost: BTreeMap<Incarnation, Duration>,
    /// The fewest replicas that it has ever asked for.
    fewest: Option<usize>,
}

impl World {
    /// A node's name and address.
    pub fn address(&self, node: usize) -> NodeAddress {
        self.cluster.nodes()[node].clone()
    }

    /// The status, as the nodes that run and are not paused give it.
    pub fn status(&self) -> Option<Status> {
        let report = |(node, address): (&super::SimNode, &NodeAddress)| {
            let welcomes = Vec::from_iter(
                node.shards.iter().map(|shard| shard.shard.welcome(true, node.clock.read(self.now))),
            );
            (
                address.clone(),
                if welcomes.is_empty() || node.is_paused { Err("no answer".into()) } else { Ok(welcomes) },
            )
        };
        internal::status_from_reports(self.nodes.iter().zip(self.cluster.nodes()).map(report).collect()).ok()
    }

    /// Whether a node votes in every group that it should hold.
    pub fn is_ready(&self, node: usize) -> bool {
        self.status()
            .is_some_and(|status| status.node(&self.address(node).name).is_some_and(|node| node.is_ready))
    }

    /// Has the operator drop whatever goal it had, and pursue this one in the background.
    pub fn set_goal(&mut self, goal: Option<Goal>) {
        self.trace(|| format!("the operator wants {goal:?}"));
        if let Some(Goal::Shrink(_)) = goal {
            let staying =
                self.map().map_or(1, |map| map.nodes.iter().filter(|entry| !entry.is_leaving).count());
            self.operator.fewest =
                Some(self.operator.fewest.unwrap_or(staying).min(staying).saturating_sub(1));
        }
        (self.operator.goal, self.operator.outcome) = (goal, None);
        if !std::mem::replace(&mut self.operator.is_scheduled, true) {
            self.schedule(self.now, Event::Operate);
        }
    }

    /// Lets time pass until a goal is reached or refused.
    pub fn pursue(&mut self, goal: Goal) -> Result<Result<Step, String>, Violation> {
        self.set_goal(Some(goal));
        self.run_until("the operator's goal", Duration::from_secs(120), |world| {
            world.operator.outcome.is_some()
        })?;
        Ok(self.operator.outcome.take().expect("it has ended"))
    }

    pub(super) fn seeks_upgrade(&self) -> bool {
        matches!(self.operator.goal, Some(Goal::Upgrade))
    }

    /// What a recovery would do now.
    pub fn plan_recovery(&mut self) -> Result<Recovery, String> {
        internal::plan_recovery(&self.status().ok_or("no node answers")?, ClusterId(self.rng.u128(..)))
    }

    pub(super) fn operate(&mut self) {
        let step =
            self.operator.goal.as_ref().and_then(|goal| Some(internal::next_step(goal, &self.status()?)));
        match step {
            Some(ended @ (Ok(Step::Done | Step::NotStarted) | Err(_))) => {
                self.trace(|| format!("the operator's goal ends: {ended:?}"));
                self.tally.count_if(ended.is_err(), Fired::GoalRefused);
                (self.operator.goal, self.operator.outcome) = (None, Some(ended));
            }
            Some(Ok(step)) => self.give(internal::requests_of(&step)),
            None => {}
        }
        self.operator.is_scheduled = self.operator.goal.is_some();
        if self.operator.is_scheduled {
            self.schedule(self.now + POLL, Event::Operate);
        }
    }

    pub(super) fn give(&mut self, orders: &[(NodeAddress, AdminRequest)]) {
        if orders.iter().any(|(_, order)| matches!(order, AdminRequest::Upgrade(_))) {
            self.observe_upgrade_order();
        }
        for (address, order) in orders {
            let node = self.cluster.nodes().iter().position(|node| node.name == address.name);
            let node = node.expect("the map has only the world's nodes");
            let thread = Thread::Shard { node, life: self.nodes[node].life, shard: address.port - 1 };
            self.deliver(thread, Input::AdminRequest(Box::new(order.clone())));
        }
    }

    /// Takes note that a node's memory is gone.
    pub(super) fn note_lost(&mut self, node: usize) {
        self.operator.lost.entry(self.nodes[node].incarnation).or_insert(self.now);
    }

    /// Whether every group would keep a majority if these nodes were lost for good, whatever changes
    /// of voters are under way. It errs on the side of caution.
    pub fn can_spare(&self, nodes: &[usize]) -> bool {
        let maps = self.nodes.iter().filter_map(|node| node.shards.first()?.shard.identity().map.as_deref());
        let wanted = maps.chain(self.map()).map(|map| map.wanted(GroupId::MAP).len());
        let first = self.map().is_none().then_some(self.plan.founders);
        let sizes = self.observer.voters.live().map(|voters| voters.voters().len()).chain(wanted);
        let size =
            sizes.chain(first).chain(self.operator.fewest).fold(self.plan.replicas as usize, usize::min);
        let victims = nodes.iter().map(|&node| self.nodes[node].incarnation);
        BTreeSet::from_iter(self.missed().chain(victims)).len() <= size.saturating_sub(1) / 2
    }

    /// Whether every memory that was lost has been replaced.
    pub(crate) fn is_whole(&self) -> bool {
        self.missed().next().is_none()
    }

    /// The lost memories that vote, or that a leader may yet give a vote.
    fn missed(&self) -> impl Iterator<Item = Incarnation> {
        let anyone = Contact { member: Member::default(), shard: 0, shards: 1 };
        let shards = self.nodes.iter().flat_map(|node| &node.shards);
        let trusted = shards
            .flat_map(|shard| shard.shard.detector().health(anyone).reaches)
            .map(|contact| contact.member);
        let members = Vec::from_iter(
            self.observer.voters.live().flat_map(|voters| voters.voters()).copied().chain(trusted),
        );
        let is_unsure = self.map().is_none() || self.nodes.iter().any(|node| node.is_paused);
        self.operator.lost.iter().filter_map(move |(&incarnation, &since)| {
            let is_member = members.iter().any(|member| member.incarnation == incarnation);
            (is_member || is_unsure || self.now < since + ECHO).then_some(incarnation)
        })
    }
}
