//! The promises about what is applied.

use std::collections::{BTreeMap, BTreeSet};

use loggos_paxos::GroupId;

use super::{Promise, Verdict, Violation};
use crate::{
    history::{Action, Operation, Outcome},
    probe::Applied,
};

/// The first order in which anyone applied each group's commands.
#[derive(Default)]
pub(crate) struct TotalOrder {
    orders: BTreeMap<GroupId, Vec<Applied>>,
    applied: BTreeSet<usize>,
}

impl TotalOrder {
    /// Takes the command that a replica applied at `position`, and says whether it is the first to.
    pub(crate) fn check(
        &mut self,
        group: GroupId,
        position: usize,
        applied: Applied,
    ) -> Result<bool, Violation> {
        let order = self.orders.entry(group).or_default();
        if let Some(first) = order.get(position) {
            let detail = || format!("command {position} of group {group} is both {first:?} and {applied:?}");
            return Promise::TotalOrder.require(*first == applied, detail).map(|()| false);
        }
        let follows = position == order.len() && order.last().is_none_or(|last| last.time <= applied.time);
        Promise::TotalOrder.require(follows, || format!("{applied:?} does not follow {:?}", order.last()))?;
        order.push(applied);
        let detail =
            || format!("operation {} was applied again, in slot {}", applied.operation, applied.slot);
        Promise::AtMostOnce.require(self.applied.insert(applied.operation), detail).map(|()| true)
    }

    /// Compares what clients were told of their writes with what was applied.
    pub(crate) fn check_outcomes(&self, history: &[Operation]) -> Verdict {
        history.iter().enumerate().try_for_each(|(index, operation)| {
            let was_applied = self.applied.contains(&index);
            match (operation.action, operation.outcome) {
                (Action::Get, _) | (_, Outcome::Unknown) => Ok(()),
                (_, Outcome::DidNotHappen) => {
                    Promise::Validity.require(!was_applied, || format!("{operation:?} was applied"))
                }
                _ => Promise::Durability.require(was_applied, || format!("{operation:?} was never applied")),
            }
        })
    }

    /// How many commands `group` has applied.
    pub(crate) fn length(&self, group: GroupId) -> usize {
        self.orders.get(&group).map_or(0, Vec::len)
    }
}
