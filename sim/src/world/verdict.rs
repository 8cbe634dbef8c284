//! The checks at the end of a run.

use std::time::Duration;

use loggos_core::{GroupId, Routing, Slot};

use super::World;
use crate::{
    check::{self, Promise, Verdict},
    history::{self, Action, Outcome},
};

impl World {
    /// Ends a run in which a majority is well: reads every key, lets the replicas get to where the
    /// map wants them and catch up, and makes the checks that need the whole history.
    pub fn finish(&mut self) -> Verdict {
        self.set_goal(None);
        self.quiesce()?;
        self.plan.timeout = self.plan.timeout.max(Duration::from_secs(30));
        self.close_bank()?;
        let reader = self.add_patient_client();
        for call in Vec::from_iter((0..self.plan.keys).map(|key| self.call(reader, key, Action::Get))) {
            let outcome = self.wait_for(call)?;
            Promise::Liveness.require(matches!(outcome, Outcome::Saw(_)), || {
                format!("a last read failed: {:?}", self.last_error(reader))
            })?;
        }
        self.finish_disks()?;
        self.settle()?;
        if !self.tellers.is_empty() {
            self.work_in_calm()?;
            self.settle()?;
        }
        for group in 0..self.plan.groups {
            let held = self.audience(group).filter_map(|node| self.nodes[node].group(group));
            let replicas = Vec::from_iter(held.filter_map(|held| Some((held.replica(), held.delivery()?))));
            check::equal_replicas(&replicas, self.observer.order.length(GroupId(group)))?;
        }
        let tidied = self.run_until("tidying", Duration::from_secs(10), |world| world.litter().is_none());
        tidied.map_err(|violation| {
            match self.litter().filter(|_| violation.promise == Promise::Liveness) {
                Some(file) => Promise::Recovery.broken(format!("{file} is left unfinished")),
                None => violation,
            }
        })?;
        crate::rare::count_hard_keys(&self.history, &mut self.tally);
        self.check_history()
    }

    /// Checks what the clients have seen so far.
    pub fn check_history(&self) -> Verdict {
        self.observer.order.check_outcomes(&self.history)?;
        history::check(&mut self.history.clone()).map_err(|anomaly| Promise::Linearizability.broken(anomaly))
    }

    fn settle(&mut self) -> Verdict {
        self.run_until("settling", Duration::from_secs(60), |world| {
            Routing::new(world.plan.groups).all().all(|group| world.is_settled(group.0))
        })
    }

    /// A file that should not outlast the work on it.
    fn litter(&self) -> Option<String> {
        self.running().find_map(|node| {
            let scratch =
                self.nodes[node].shards.iter().flat_map(|shard| shard.scratch.files.keys().cloned());
            let drafts =
                self.files(node).map(|(name, _)| name.to_string()).filter(|name| name.ends_with(".tmp"));
            Some(format!("n{}'s {}", node + 1, scratch.chain(drafts).next()?))
        })
    }

    /// The running nodes that the latest map has.
    fn running(&self) -> impl Iterator<Item = usize> {
        (0..self.nodes.len()).filter(|&node| self.is_up(node) && self.number(node).is_some())
    }

    /// Those of them that vote in a group, or should.
    pub(super) fn audience(&self, group: u32) -> impl Iterator<Item = usize> {
        self.running().filter(move |&node| {
            let (map, number) = self.map().zip(self.number(node)).expect("the map has it");
            let voters = self.observer.voters.of(GroupId(group), self.chosen(group).next()).1;
            map.wanted(GroupId(group)).contains(&number) || voters.on(number).is_some()
        })
    }

    /// Whether those have applied all and vote, and the rest hold nothing of the group.
    fn is_settled(&self, group: u32) -> bool {
        self.running().all(|node| {
            self.nodes[node].group(group).is_some_and(|held| {
                let applied = held.delivery().map(|delivery| delivery.applied());
                if self.audience(group).any(|other| other == node) {
                    applied == Some(self.chosen(group))
                        && held.replica().is_copy()
                        && !held.replica().is_changing()
                } else {
                    applied == Some(Slot(0))
                }
            })
        })
    }
}
