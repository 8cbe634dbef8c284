//! A shared disk at its simplest, and a process's visits to it, one access at a time.

use std::collections::{BTreeSet, VecDeque};

use loggos_core::{GroupId, Incarnation};
use loggos_paxos::{
    register::{Access, DiskAcceptor, DiskRecord, DiskReport, VisitGoals},
    *,
};

pub const GROUP: GroupId = GroupId(0);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct MockDisk {
    ballots: BTreeSet<Term>,
    /// In the order of their terms, as logs are.
    records: Vec<(Term, DiskRecord)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DiskSession {
    pub acceptor: DiskAcceptor,
    term: Term,
    left: VecDeque<Access>,
    report: DiskReport,
}

pub fn disk(index: usize) -> Member {
    Member::disk(Incarnation(index as u64))
}

impl DiskSession {
    pub fn new(index: usize, term: Term) -> Self {
        let mut acceptor = DiskAcceptor::new(disk(index), usize::MAX, usize::MAX);
        acceptor.begin(term);
        Self { acceptor, term, left: VecDeque::new(), report: DiskReport::default() }
    }

    /// Begins a visit, unless one is under way or none is needed. Says whether an access is due.
    pub fn plan(&mut self) -> bool {
        if self.left.is_empty() {
            self.left = self.acceptor.plan(VisitGoals { read: true, ..VisitGoals::default() }).into();
        }
        self.is_visiting()
    }

    pub fn is_visiting(&self) -> bool {
        !self.left.is_empty()
    }

    /// Makes the next access. Returns the disk's answers, if that ends the visit.
    pub fn access(&mut self, mock_disk: &mut MockDisk) -> Vec<Message> {
        match self.left.pop_front().expect("a visit is under way") {
            Access::Claim(term) => _ = mock_disk.ballots.insert(term),
            Access::Write(records) => {
                mock_disk.records.extend(records.into_iter().map(|(_, record)| (self.term, record)));
                mock_disk.records.sort_by_key(|&(term, _)| term);
            }
            Access::Read => {
                let others = mock_disk.records.iter().filter(|(term, _)| *term != self.term);
                self.report.records = others.map(|(_, record)| (GROUP, record.clone())).collect();
                self.report.is_complete = true;
            }
            Access::Look | Access::Check => self.report.highest = *mock_disk.ballots.last().unwrap(),
        }
        if self.is_visiting() {
            return Vec::new();
        }
        let answers = self.acceptor.handle_report(std::mem::take(&mut self.report));
        answers.into_iter().map(|(_, answer)| answer).collect()
    }

    pub fn fail(&mut self) {
        (self.left, self.report) = Default::default();
        self.acceptor.handle_failure();
    }
}
