//! From what an operator wants, and how the cluster is, to the next step.

use loggos_net::wire::Greeting;

use super::{
    Recovery,
    step::{Refusal, Step},
    upgrade,
    view::View,
};
use crate::{NodeAddress, Status};

/// What an operator wants.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Goal {
    /// That this node is in the map, and holds its share.
    Add(NodeAddress),
    /// That this node is gone, and others hold its replicas.
    Remove(String),
    /// The same, even if groups are left with fewer replicas than they should have.
    Shrink(String),
    /// That this node leads nothing, and can be stopped.
    Drain(String),
    /// That it leads its share again.
    Undrain(String),
    /// That the survivors serve again.
    Recover(Recovery),
    /// That every group is at the newest versions that any node runs. It is refused unless all nodes are up,
    /// and run them.
    Upgrade,
    /// That each group has so many voters.
    Replicas(u32),
    /// That there are so many groups: as many as now, or twice, or four times as many, and so on. The state machine
    /// must [allow for that](crate::StateMachine::split_off).
    Groups(u32),
    /// That the leaders are in this zone whenever they can be, or else anywhere.
    LeaderZone(Option<String>),
}

impl Goal {
    /// How to ask for the status. Adding and removing a node end only once the leaders are spread evenly.
    pub(crate) fn greeting(&self) -> Greeting {
        Greeting {
            wants_spread: matches!(self, Self::Add(_) | Self::Remove(_) | Self::Shrink(_)),
            asks_about_split: matches!(self, Self::Groups(_)),
            ..Greeting::STATUS
        }
    }

    /// The next step, or why there must be none.
    pub(crate) fn next_step(&self, status: &Status) -> Result<Step, Refusal> {
        let view = || View::of(status);
        match self {
            Self::Add(address) => view()?.add(address),
            Self::Remove(name) => view()?.remove(name, false),
            Self::Shrink(name) => view()?.remove(name, true),
            Self::Drain(name) => view()?.drain(name, true),
            Self::Undrain(name) => view()?.drain(name, false),
            Self::Recover(recovery) => view()?.recover(recovery),
            Self::Upgrade => upgrade::next_step(status),
            Self::Replicas(replicas) => view()?.set_replicas(*replicas),
            Self::Groups(groups) => view()?.split_until(*groups),
            Self::LeaderZone(zone) => view()?.set_leader_zone(zone.as_deref()),
        }
    }
}
