//! The register on shared disks: the paper's figure 18, after Gafni and Lamport's Disk Paxos.
//!
//! A disk cannot refuse anything, so each process plays the acceptor's part for it. The process first
//! writes to files of its own, and then reads the others' ballots. Of two rivals, at least one must
//! therefore see the other: either the lower finds the higher ballot and gets no vote, or the higher
//! finds all that the lower wrote.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use loggos_core::{Budget, GroupId, Slot};

use super::{DiskRecord, Mirror};
use crate::{Ballot, LogEntry, Member, Message, Span, Term};

/// One step of a visit to a disk. Each ends before the next begins.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// Writes the term's ballot, and begins a log. If a higher one turns up, the visit may end here.
    Claim(Term),
    /// Adds to that log, and syncs it. With no records, it only shows that the process lives.
    Write(Vec<(GroupId, DiskRecord)>),
    /// With no claim: finds the highest ballot, and what the disk holds.
    Look,
    /// Reads on in the other terms' logs.
    Read,
    /// Reads the ballots, and fails unless the claim is still among them.
    Check,
}

/// What a visit found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct DiskReport {
    /// The highest ballot, if it looked at any.
    pub highest: Term,
    /// After a read: the slots that the disk's snapshots cover. The logs may lack those.
    pub snapshots: Option<Vec<(GroupId, Slot)>>,
    /// What it read in the logs.
    pub records: Vec<(GroupId, DiskRecord)>,
    /// Whether it read them to their ends.
    pub is_complete: bool,
    /// Whether it stopped short of that only because it had read enough for one visit.
    pub is_cut_short: bool,
}

/// What a visit is to do, besides answering.
#[derive(Clone, Copy, Debug, Default)]
pub struct VisitGoals {
    /// Not leading: look at the disk.
    pub look: bool,
    /// Read its logs, if there is any call to.
    pub read: bool,
    /// Leading: write, even with nothing to say.
    pub beat: bool,
    /// Leading: begin another log.
    pub new_log: bool,
}

/// One disk's part in all the groups of a shard, as one process plays it. It takes the same messages
/// as an [`Acceptor`](super::Acceptor), and gives the same answers.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DiskAcceptor {
    disk: Member,
    write_bytes: usize,
    backlog_bytes: usize,
    term: Option<Term>,
    is_claimed: bool,
    /// Whether the logs have been read to their ends since the claim.
    is_read: bool,
    mirror: Mirror,
    records: VecDeque<(GroupId, DiskRecord)>,
    /// The slots that are among those, or in the visit. Repeats of them would only slow a slow disk down.
    owed: BTreeSet<(GroupId, Slot)>,
    backlog: usize,
    has_gap: bool,
    /// Each with whether it is for a single slot.
    prepares: BTreeSet<(GroupId, Ballot, Slot, bool)>,
    confirms: BTreeMap<GroupId, (Ballot, u64)>,
    visit: Option<Visit>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Visit {
    term: Option<Term>,
    /// What to answer, if no higher ballot is found.
    answers: Vec<(GroupId, Ballot, Message)>,
}

impl DiskAcceptor {
    /// The part of `disk`, of which nothing is known yet. It writes about `write_bytes` at once, and drops
    /// records while more than `backlog_bytes` wait.
    pub fn new(disk: Member, write_bytes: usize, backlog_bytes: usize) -> Self {
        let (term, mirror, records, owed, prepares, confirms, visit) = Default::default();
        let (is_claimed, is_read, backlog, has_gap) = Default::default();
        Self {
            disk,
            write_bytes,
            backlog_bytes,
            term,
            is_claimed,
            is_read,
            mirror,
            records,
            owed,
            backlog,
            has_gap,
            prepares,
            confirms,
            visit,
        }
    }

    /// The member that its answers come from.
    pub fn disk(&self) -> Member {
        self.disk
    }

    /// What it has read.
    pub fn mirror(&self) -> &Mirror {
        &self.mirror
    }

    /// See [`Mirror::forget`].
    pub fn forget(&mut self, group: GroupId, chosen: Slot) {
        self.mirror.forget(group, chosen);
    }

    /// The cost of the records that wait for the disk.
    pub fn backlog(&self) -> usize {
        self.backlog
    }

    /// Whether its present log lacks records, because the disk fell too far behind.
    pub fn has_gap(&self) -> bool {
        self.has_gap
    }

    /// Its term, while it is leading.
    pub fn term(&self) -> Option<Term> {
        self.term
    }

    /// Begins to lead under `term`, which this process has never used.
    pub fn begin(&mut self, term: Term) {
        self.drop_all();
        self.term = Some(term);
    }

    /// Stops leading, and says so on the disk if it can.
    pub fn resign(&mut self) {
        let farewell = self.term.take().filter(|_| self.is_claimed).map(DiskRecord::Resigned);
        self.drop_all();
        if let Some(record) = farewell {
            self.push(GroupId(0), record);
        }
    }

    /// Takes a message from this process's own replica of `group`.
    pub fn handle(&mut self, group: GroupId, message: &Message) {
        match *message {
            Message::Prepare { ballot, from, span, .. } if self.term == Some(ballot.term()) => {
                self.prepares.insert((group, ballot, from, span == Span::Single));
            }
            Message::Confirm { ballot, round } if self.term == Some(ballot.term()) => {
                self.confirms.insert(group, (ballot, round));
            }
            Message::Accept { ref entry, .. } if self.owed.contains(&(group, entry.slot)) => {}
            Message::Accept { ref entry, chosen } if self.term == Some(entry.ballot.term()) => self.offer(
                group,
                [DiskRecord::Proposed(entry.clone()), DiskRecord::Decided(entry.ballot, chosen)],
            ),
            Message::Decide { ballot, chosen } if self.term == Some(ballot.term()) => {
                self.offer(group, [DiskRecord::Decided(ballot, chosen)])
            }
            _ => {}
        }
    }

    /// Takes note that a proposal was kept from it.
    pub fn handle_gap(&mut self) {
        self.has_gap = true;
    }

    /// The next visit, or nothing if none is needed. The last one must have ended.
    pub fn plan(&mut self, goals: VisitGoals) -> Vec<Access> {
        assert!(self.visit.is_none(), "a disk has one visit at a time");
        let (mut accesses, mut answers) = (Vec::new(), Vec::new());
        match self.term {
            None => {
                accesses.extend((self.backlog > 0).then(|| Access::Write(self.take_records())));
                accesses.extend(goals.look.then_some(Access::Look));
                accesses.extend((goals.look && goals.read).then_some(Access::Read));
            }
            Some(term) => {
                if !self.is_claimed || goals.new_log {
                    accesses.push(Access::Claim(term));
                    self.has_gap = false;
                }
                let records = if self.is_claimed { self.take_records() } else { Vec::new() };
                // As in regular Paxos, the promise for a single slot is forced on its own.
                let is_forced = self.is_read && self.prepares.iter().any(|&(.., is_single)| is_single);
                answers = self.take_answers(&records);
                if !records.is_empty() || is_forced || (goals.beat && accesses.is_empty()) {
                    accesses.push(Access::Write(records));
                }
                accesses.extend((goals.read && !self.is_read).then_some(Access::Read));
                // Only now is it known whether a rival's read could have missed the write.
                accesses.extend((!accesses.is_empty() || !answers.is_empty()).then_some(Access::Check));
            }
        }
        self.visit = (!accesses.is_empty()).then_some(Visit { term: self.term, answers });
        accesses
    }

    /// Takes the end of a visit, and returns the disk's answers.
    pub fn handle_report(&mut self, report: DiskReport) -> Vec<(GroupId, Message)> {
        let DiskReport { highest, snapshots, records, is_complete, .. } = report;
        let Visit { term, mut answers } = self.visit.take().expect("a visit was planned");
        self.mirror.add(snapshots, records);
        let Some(term) = term.filter(|_| term == self.term) else { return Vec::new() };
        if highest > term {
            answers.extend(self.take_promises());
            let waiting = self.records.iter().filter_map(vote);
            let refuse = |(group, ballot, _): (GroupId, Ballot, Message)| {
                (group, Message::Rejected { ballot, by: highest.ballot(ballot.epoch) })
            };
            let refusals = answers.into_iter().chain(waiting).map(refuse).collect();
            self.term = None;
            self.drop_all();
            return refusals;
        }
        self.is_claimed = true;
        for (group, _, answer) in &answers {
            if let &Message::Accepted { slot, .. } = answer {
                self.owed.remove(&(*group, slot));
            }
        }
        if is_complete && !std::mem::replace(&mut self.is_read, true) {
            // A single slot's promise waits for its forced write.
            let single = Vec::from_iter(self.prepares.extract_if(.., |&(.., is_single)| is_single));
            answers.extend(self.take_promises());
            self.prepares.extend(single);
        }
        answers.into_iter().map(|(group, _, answer)| (group, answer)).collect()
    }

    /// Takes the failure of a visit. Nothing says what was written, so that log gets no more.
    pub fn handle_failure(&mut self) {
        self.visit = None;
        self.drop_all();
    }

    /// What is dropped here is sent again if it is needed.
    fn offer<const N: usize>(&mut self, group: GroupId, records: [DiskRecord; N]) {
        if self.backlog > self.backlog_bytes {
            return self.handle_gap();
        }
        for record in records {
            self.push(group, record);
        }
    }

    fn push(&mut self, group: GroupId, record: DiskRecord) {
        if let DiskRecord::Proposed(entry) = &record {
            self.owed.insert((group, entry.slot));
        }
        self.backlog += record.cost();
        self.records.push_back((group, record));
    }

    fn take_records(&mut self) -> Vec<(GroupId, DiskRecord)> {
        let mut budget = Budget::new(self.write_bytes);
        let count = self.records.iter().take_while(|(_, record)| budget.spend(record.cost())).count();
        self.records.drain(..count).inspect(|(_, record)| self.backlog -= record.cost()).collect()
    }

    /// What a visit that writes `records` will have earned.
    fn take_answers(&mut self, records: &[(GroupId, DiskRecord)]) -> Vec<(GroupId, Ballot, Message)> {
        let confirm = |(group, (ballot, round))| (group, ballot, Message::Confirmed { ballot, round });
        let confirmed = std::mem::take(&mut self.confirms).into_iter().map(confirm);
        let promises = if self.is_read { self.take_promises() } else { Vec::new() };
        records.iter().filter_map(vote).chain(confirmed).chain(promises).collect()
    }

    fn take_promises(&mut self) -> Vec<(GroupId, Ballot, Message)> {
        let promise = |(group, ballot, from, is_single)| {
            let span = if is_single { Span::Single } else { Span::Onward };
            let (chosen, entries) = self.mirror.report(group, from, span);
            (
                group,
                ballot,
                Message::Promise { ballot, from, span, chosen, entries, damaged: Vec::new(), more: false },
            )
        };
        std::mem::take(&mut self.prepares).into_iter().map(promise).collect()
    }

    fn drop_all(&mut self) {
        (self.is_claimed, self.is_read, self.backlog) = (false, false, 0);
        (self.records, self.owed, self.prepares, self.confirms) = Default::default();
    }
}

fn vote((group, record): &(GroupId, DiskRecord)) -> Option<(GroupId, Ballot, Message)> {
    let &DiskRecord::Proposed(LogEntry { slot, ballot, .. }) = record else { return None };
    Some((*group, ballot, Message::Accepted { ballot, slot }))
}
