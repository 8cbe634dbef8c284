//! The faults that change a node's files behind its back: rot, and an older copy.

use std::{collections::BTreeMap, path::Path, time::Duration};

use loggos_core::{GroupId, Mode};
use loggos_paxos::{DurableState, LostSlots, progress::Progress};
use loggos_storage::{Inspection, MemoryDisk, SECTOR, inspect};

use super::World;
use crate::{
    Build, Death, Fired,
    check::{Promise, Verdict, Violation},
};

/// Far longer than it takes a node to meet its peers.
const MEETING: Duration = Duration::from_secs(30);

impl World {
    /// Damages one file of a stopped node whose name ends with `ending`, and returns that name.
    /// After a crash the logs are spared, since rot in an unsealed last write passes for a torn one.
    pub fn rot(&mut self, node: usize, ending: &str) -> Option<String> {
        self.nodes[node].rot(ending).inspect(|name| self.note_rot(node, name))
    }

    /// Cuts a file of a stopped node down to a few bytes, which no second copy makes up for.
    pub fn cut_short(&mut self, node: usize, name: &str) {
        assert!(!self.is_up(node));
        self.nodes[node].disk_mut().cut_short(name);
        self.note_rot(node, name);
    }

    fn note_rot(&mut self, node: usize, name: &str) {
        self.env.trace(|| format!("n{}'s {name} rots", node + 1));
        self.env.count(Fired::Rot);
        self.budget.note_lost(&self.nodes[node], self.env.now());
        self.budget.note_rot(node, &self.nodes[node]);
    }

    /// Does [`rot`](Self::rot) to a node that has the only copies. Rot that would stop a group for good is taken back.
    pub(crate) fn rot_alone(&mut self, node: usize) {
        let Some(name) = self.rot(node, "") else { return };
        let is_whole = |found: Inspection| {
            // A start that is refused has its rot taken back later. Damaged history refuses none.
            found.files.iter().any(|file| file.verdict.is_err() && !file.is_history)
                || found.replicas.values().all(|it| it.loss().is_none())
        };
        let disk = self.nodes[node].disk_mut();
        if name.starts_with("state-") || !inspect(disk).map_or(true, is_whole) {
            disk.undo_rot();
        }
    }

    /// Has the files of a running node's state machine rot, and lets `span` pass. If it has read none of them by
    /// then, it comes upon the rot in the background. Says whether there was such a machine.
    pub fn rot_state(&mut self, node: usize, group: u32, span: Duration) -> Result<bool, Violation> {
        let find = |world: &Self| {
            let mut groups = world.nodes[node].engines().flat_map(|shard| shard.groups());
            let found = groups.find(|it| it.replica().context().group == GroupId(group))?;
            found.delivery()?.machine().user()?.folder().map(Path::to_owned)
        };
        let Some(folder) = find(self).filter(|_| self.has_second_format()) else { return Ok(false) };
        self.env.trace(|| format!("n{}'s state of g{group} rots", node + 1));
        self.env.count(Fired::StateRot);
        self.budget.note_rot(node, &self.nodes[node]);
        self.observer.probes().rot(&folder, false);
        self.run_for(span)?;
        self.observer.probes().rot(&folder, true);
        Ok(true)
    }

    /// Changes a node's files in any way, whether it runs or not. The test answers for what that costs.
    pub fn tamper<T>(&mut self, node: usize, change: impl FnOnce(&mut MemoryDisk) -> T) -> T {
        self.budget.note_rot(node, &self.nodes[node]);
        change(self.nodes[node].disk_mut().synced_files().expect("all its writes are synced"))
    }

    /// Tries so many flips of a bit, on all nodes, be they running or not. It keeps each that leaves one good copy
    /// of everything: of a promise on the same node, and of a slot or a state on some voter. Returns how many it kept.
    pub fn rot_everywhere(&mut self, attempts: usize) -> usize {
        let is_moving = self.operator.has_goal()
            || self.map().is_none_or(|map| map.nodes.iter().any(|entry| entry.is_leaving))
            || self.observer.voters().live().count()
                > self.routing().all().filter(|&it| self.observer.voters().has(it)).count();
        if !self.has_second_format() || self.misses_a_node() || is_moving {
            return 0;
        }
        let members = Vec::from_iter(self.nodes.indices().filter(|&node| self.number(node).is_some()));
        let mut found =
            BTreeMap::from_iter(members.into_iter().filter_map(|node| Some((node, self.inspect(node)?))));
        let (nodes, mut kept) = (Vec::from_iter(found.keys().copied()), 0);
        for _ in 0..attempts {
            let Some(&node) = self.env.rng().choice(&nodes) else { break };
            let Some((name, byte, bit)) = self.pick_bit(node, &found[&node]) else { continue };
            self.flip(node, &name, byte, bit);
            // Rot in the last write would make the log shorter.
            let before = self.inspect(node).filter(|after| contents(after) == contents(&found[&node]));
            let before = before.and_then(|after| found.insert(node, after));
            if before.is_some() && self.has_good_copies(&found) {
                self.env.trace(|| format!("n{}'s {name} rots at byte {byte}", node + 1));
                self.env.count(Fired::RotEverywhere);
                self.budget.note_rot(node, &self.nodes[node]);
                kept += 1;
            } else {
                self.flip(node, &name, byte, bit);
                found.extend(before.map(|before| (node, before)));
            }
        }
        kept
    }

    /// Copies a running node's disk, lets `span` pass, and perhaps `restarts` it. If all others have then seen it
    /// further on, puts the copy back, and demands that the node notices and sets it aside. Says whether it did so.
    pub fn roll_back(&mut self, node: usize, span: Duration, restarts: bool) -> Result<bool, Violation> {
        let (then, incarnation) = (
            Vec::from_iter(self.nodes[node].engines().map(|it| it.progress())),
            self.nodes[node].incarnation(),
        );
        let is_fit = self.has_second_format() && self.replica(node, 0).is_some();
        let Some(copy) = self.nodes[node].disk_mut().synced_files().filter(|_| is_fit).cloned() else {
            return Ok(false);
        };
        self.heal_network();
        for other in self.nodes.indices() {
            self.resume(other);
            self.spare_disk(other);
        }
        if restarts {
            self.crash(node, Death::Kill);
            self.start(node)?;
        }
        self.run_for(span)?;
        let mut witnesses = self
            .nodes
            .indices()
            .filter(|&other| other != node)
            .flat_map(|it| self.nodes[it].engines())
            .peekable();
        let is_beyond = |shard: u16, seen: Progress| {
            let then = then.get(usize::from(shard)).copied().flatten();
            then.is_some_and(|then| (seen.starts, seen.writes) > (then.starts, then.writes))
        };
        let is_known = witnesses.peek().is_some()
            && witnesses.all(|it| {
                it.sightings()
                    .iter()
                    .any(|it| it.member.incarnation == incarnation && is_beyond(it.shard, it.progress))
            });
        drop(witnesses);
        if !is_known || !self.can_spare(&[node]) || self.number(node).is_none() {
            return Ok(false);
        }
        self.put_back(node, copy).map(|()| true)
    }

    fn put_back(&mut self, node: usize, copy: MemoryDisk) -> Verdict {
        self.crash(node, Death::PowerCut);
        self.env.trace(|| format!("n{}'s disk is put back from an older copy", node + 1));
        self.env.count(Fired::Rollback);
        self.mend_disk(node);
        self.nodes[node].disk_mut().go_back(copy);
        let old = self.nodes[node].incarnation();
        self.start(node)?;
        self.budget.note_lost(&self.nodes[node], self.env.now());
        self.run_until("noticing an older copy", MEETING, |world| !world.is_up(node))?;
        self.start(node)?;
        Promise::Recovery.require(!self.is_up(node) || self.nodes[node].incarnation() != old, || {
            format!("n{} goes on from an older copy", node + 1)
        })
    }

    /// Whether all nodes have disks of their own, and programs that can repair those.
    fn has_second_format(&self) -> bool {
        let is_current = |node: usize| self.nodes[node].build().min(self.plan.builds[node]) > Build::Release1;
        self.plan.mode == Mode::ForcedLog && self.nodes.indices().all(is_current)
    }

    /// What a node's disk holds, if all of that is synced and a start could use it.
    fn inspect(&mut self, node: usize) -> Option<Inspection> {
        let found = inspect(self.nodes[node].disk_mut().synced_files()?).ok()?;
        found.files.iter().all(|file| file.verdict.is_ok()).then_some(found)
    }

    /// A file that is in use, a byte of it that is not zero, and a bit. It favours the end of the log, where the
    /// undecided entries are.
    fn pick_bit(&mut self, node: usize, found: &Inspection) -> Option<(String, usize, u8)> {
        let is_used = |contents: &String| {
            ["node", "lists", "snapshot", "records"].iter().any(|word| contents.contains(word))
        };
        let used =
            found.files.iter().filter(|file| file.verdict.as_ref().is_ok_and(is_used) && file.size.is_some());
        let (used, rng) = (Vec::from_iter(used.map(|file| &file.name)), self.env.rng());
        let is_near_end = rng.bool();
        let last_log = used.iter().rfind(|name| name.ends_with(".wal")).filter(|_| is_near_end);
        let name = *last_log.or_else(|| rng.choice(&used))?;
        let file = &self.nodes[node].disk_mut().synced_files()?.files[name];
        // A write starts with its segment's number, as the first one does.
        let starts_write = |sector: &[u8]| sector.get(..4) == file.get(SECTOR..SECTOR + 4);
        let last_write = file.chunks(SECTOR).rposition(starts_write).filter(|_| is_near_end);
        let range = last_write.map_or(0..file.len(), |last| last.saturating_sub(3) * SECTOR..last * SECTOR);
        let byte = rng.choice(Vec::from_iter(range.filter(|&byte| file[byte] != 0)))?;
        Some((name.clone(), byte, rng.u8(..8)))
    }

    fn flip(&mut self, node: usize, name: &str, byte: usize, bit: u8) {
        let files = &mut self.nodes[node].disk_mut().synced_files().expect("it was inspected").files;
        files.get_mut(name).expect("it was listed")[byte] ^= 1 << bit;
    }

    /// Whether some voter that is to stay one has a good copy of each slot that any node has lost.
    fn has_good_copies(&self, found: &BTreeMap<usize, Inspection>) -> bool {
        let has_copy = |group: GroupId, lost: LostSlots| {
            let voters = self.observer.voters().of(group, self.chosen(group.0).next()).1.voters();
            let votes =
                |node: usize| voters.iter().any(|voter| voter.incarnation == self.nodes[node].incarnation());
            let stays = |node: usize| {
                self.map().zip(self.number(node)).is_some_and(|(map, id)| map.wanted(group).contains(&id))
            };
            let keepers = found.iter().filter(|&(&node, _)| votes(node) && stays(node));
            let mut held = keepers.filter_map(|(_, it)| it.replicas.get(&group));
            held.any(|held| {
                held.chosen() >= lost.through
                    || (lost.digest.is_some() && !held.copies_of(lost, 0).is_empty())
            })
        };
        let mut replicas = found.values().flat_map(|it| &it.replicas);
        replicas.all(|(&group, durable)| losses(durable).all(|lost| has_copy(group, lost)))
    }
}

fn contents(found: &Inspection) -> Vec<Option<&String>> {
    found.files.iter().map(|file| file.verdict.as_ref().ok()).collect()
}

fn losses(durable: &DurableState) -> impl Iterator<Item = LostSlots> {
    let undecided =
        durable.damaged().map(|it| LostSlots { from: it.slot, through: it.slot, digest: Some(it.digest) });
    durable.lost().chain(undecided)
}
