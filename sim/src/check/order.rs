//! The promises about what is applied.

use std::collections::{BTreeMap, BTreeSet};

use loggos_core::{GroupId, Slot};

use super::{Promise, Splits, Verdict, Violation};
use crate::{
    history::{Action, Operation, Outcome},
    probe::Applied,
};

/// The first order in which anyone applied each group's commands. A child's begins with those of its parent.
#[derive(Default)]
pub(crate) struct TotalOrder {
    pub(crate) splits: Splits,
    orders: BTreeMap<GroupId, Vec<Applied>>,
    applied: BTreeSet<usize>,
    /// The writes outside the history that are said not to have happened.
    refused: BTreeSet<usize>,
}

impl TotalOrder {
    pub(crate) fn new(first_groups: u32) -> Self {
        Self { splits: Splits::new(first_groups), ..Self::default() }
    }

    /// Forgets what each group has applied after the slot which is `kept`.
    pub(crate) fn truncate(&mut self, kept: impl Fn(GroupId) -> Slot) {
        let inherited = Vec::from_iter(self.splits.children().map(|child| (child, self.of(child).to_vec())));
        self.orders.extend(inherited);
        self.splits.truncate(&kept);
        self.orders.retain(|&group, order| {
            order.retain(|applied| applied.slot <= kept(group));
            !order.is_empty()
        });
    }

    fn of(&self, group: GroupId) -> &[Applied] {
        match (self.orders.get(&group), self.splits.origin(group)) {
            (Some(order), _) => order,
            (None, Some((parent, last))) => {
                let order = self.of(parent);
                &order[..order.partition_point(|applied| applied.slot <= last)]
            }
            (None, None) => &[],
        }
    }

    /// Takes the command that a replica applied at `position`, and says whether it is the first to.
    pub(crate) fn check(
        &mut self,
        group: GroupId,
        position: usize,
        applied: Applied,
    ) -> Result<bool, Violation> {
        let inherited = if self.orders.contains_key(&group) { Vec::new() } else { self.of(group).to_vec() };
        let order = self.orders.entry(group).or_insert(inherited);
        if let Some(first) = order.get(position) {
            let detail = || format!("command {position} of group {group} is both {first:?} and {applied:?}");
            return Promise::TotalOrder.require(*first == applied, detail).map(|()| false);
        }
        let follows = position == order.len() && order.last().is_none_or(|last| last.time <= applied.time);
        Promise::TotalOrder.require(follows, || format!("{applied:?} does not follow {:?}", order.last()))?;
        order.push(applied);
        let is_refused = applied.operation.is_some_and(|operation| self.refused.contains(&operation));
        Promise::Validity.require(!is_refused, || format!("{applied:?} was said not to have happened"))?;
        let detail =
            || format!("operation {:?} was applied again, in slot {}", applied.operation, applied.slot);
        Promise::AtMostOnce
            .require(applied.operation.is_none_or(|operation| self.applied.insert(operation)), detail)
            .map(|()| true)
    }

    /// Takes an event that a subscriber of `route` is given, which must be at `place` if that is known. Returns its
    /// place.
    pub(crate) fn check_broadcast(
        &self,
        route: u64,
        place: Option<usize>,
        event: Applied,
    ) -> Result<usize, Violation> {
        let group = self.splits.owner(route, Slot(u64::MAX));
        let order = self.of(group);
        let place = place.or_else(|| order.iter().rposition(|applied| *applied == event));
        place.filter(|&place| order.get(place) == Some(&event)).ok_or_else(|| {
            Promise::Broadcast
                .broken(format!("a subscriber of group {group} was given {event:?} as event {place:?}"))
        })
    }

    /// Takes that an operation found its key held by a transaction, and so changed nothing.
    pub(crate) fn disregard(&mut self, operation: usize) {
        self.applied.remove(&operation);
    }

    /// Takes that a write outside the history is done, or else has not happened and never will.
    pub(crate) fn check_outcome(&mut self, operation: usize, is_done: bool) -> Verdict {
        let was_applied = self.applied.contains(&operation);
        if is_done {
            return Promise::Durability
                .require(was_applied, || format!("write {operation} was never applied"));
        }
        self.refused.insert(operation);
        Promise::Validity.require(!was_applied, || format!("write {operation} was refused, and applied"))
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
        self.of(group).len()
    }
}
