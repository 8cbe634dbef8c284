//! Who votes on which slot, worked out from the chosen log alone.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Routing, Slot};
use loggos_paxos::{Ballot, Batch, Epoch, LogEntry, Membership, SplitEntry, map::Map};

use super::{Promise, Verdict};

#[derive(Default)]
pub(crate) struct Voters {
    groups: BTreeMap<GroupId, Configurations>,
    window: usize,
}

struct Configurations {
    /// Each epoch so far, with its first slot. The last may lie ahead.
    epochs: Vec<(Slot, Epoch, Membership)>,
    /// What has been proposed to follow the last.
    proposed: Vec<Membership>,
    /// The latest epoch that has had a leader.
    settled: Epoch,
}

impl Configurations {
    fn new(epoch: Epoch, voters: &Membership) -> Self {
        Self { epochs: vec![(Slot(0), epoch, voters.clone())], proposed: Vec::new(), settled: epoch }
    }
}

impl Voters {
    /// Starts from the first map of a generation.
    pub(crate) fn begin(map: &Map, window: u32) -> Self {
        let groups = Routing::new(map.groups()).all().filter(|&group| !map.begins_with_split(group));
        let first =
            |group| (group, Configurations::new(map.origin(group).epoch(), map.origin(group).voters()));
        Self { groups: groups.map(first).collect(), window: window as usize }
    }

    pub(crate) fn note_split(&mut self, SplitEntry { child, epoch, voters, .. }: &SplitEntry) {
        self.groups.insert(*child, Configurations::new(*epoch, voters));
    }

    /// Whether a group has been founded, or split off.
    pub(crate) fn has(&self, group: GroupId) -> bool {
        self.groups.contains_key(&group)
    }

    /// Who votes on `slot`, as far as the log says yet.
    pub(crate) fn of(&self, group: GroupId, slot: Slot) -> (Epoch, &Membership) {
        let found = self.groups[&group].epochs.iter().rfind(|(first, ..)| *first <= slot);
        found.map(|(_, epoch, voters)| (*epoch, voters)).expect("the first epoch starts at the start")
    }

    /// Takes a slot as it is first chosen, and says whether it changes the voters.
    pub(crate) fn note_chosen(&mut self, group: GroupId, slot: Slot, batch: &Batch) -> bool {
        let Configurations { epochs, proposed, .. } =
            self.groups.get_mut(&group).expect("the map has the group");
        let &(first, epoch, _) = epochs.last().expect("there is a first epoch");
        let Some(change) = batch.change.as_ref().filter(|change| change.epoch == epoch && first <= slot)
        else {
            return false;
        };
        epochs.push((slot.plus(self.window), epoch.next(), change.voters.clone()));
        proposed.clear();
        true
    }

    pub(crate) fn note_leader(&mut self, group: GroupId, ballot: Ballot) {
        self.groups
            .entry(group)
            .and_modify(|configurations| configurations.settled = configurations.settled.max(ballot.epoch));
    }

    /// Takes a proposal as it is sent, when the log is `chosen` so far.
    pub(crate) fn check(
        &mut self,
        group: GroupId,
        LogEntry { slot, ballot, batch }: &LogEntry,
        chosen: Slot,
    ) -> Verdict {
        let epoch = self.of(group, *slot).0;
        if ballot.epoch.generation < epoch.generation {
            return Ok(());
        }
        let configurations = self.groups.get_mut(&group).expect("the map has the group");
        let is_open = |change: &&loggos_paxos::ConfigChange| {
            configurations.epochs.last().is_some_and(|last| last.1 == change.epoch)
        };
        let change = batch.change.as_deref().filter(is_open);
        configurations.proposed.extend(change.map(|change| change.voters.clone()));
        Promise::Membership.require(*slot <= chosen.plus(self.window) && ballot.epoch == epoch, || {
            format!("{ballot:?} proposed in slot {slot} of group {group}: chosen to {chosen}, in {epoch:?}")
        })
    }

    /// Each membership whose majority some group still needs, or may come to.
    pub(crate) fn live(&self) -> impl Iterator<Item = &Membership> {
        self.groups.values().flat_map(|configurations| {
            let recent =
                configurations.epochs.iter().filter(|(_, epoch, _)| *epoch >= configurations.settled);
            recent.map(|(.., voters)| voters).chain(&configurations.proposed)
        })
    }
}
