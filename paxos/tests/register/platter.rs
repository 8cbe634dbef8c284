//! A shared disk at its simplest, and a process's visits to it, one access at a time.

use std::collections::{BTreeSet, VecDeque};

use loggos_paxos::{
    register::{Access, Chores, DiskAcceptor, Findings, Note},
    *,
};

pub const GROUP: GroupId = GroupId(0);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Platter {
    ballots: BTreeSet<Term>,
    /// In the order of their terms, as logs are.
    notes: Vec<(Term, Note)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Visitor {
    pub acceptor: DiskAcceptor,
    term: Term,
    left: VecDeque<Access>,
    findings: Findings,
}

pub fn disk(index: usize) -> Member {
    Member::disk(Incarnation(index as u64))
}

impl Visitor {
    pub fn new(index: usize, term: Term) -> Self {
        let mut acceptor = DiskAcceptor::new(disk(index));
        acceptor.begin(term);
        Self { acceptor, term, left: VecDeque::new(), findings: Findings::default() }
    }

    /// Begins a visit, unless one is under way or none is needed. Says whether an access is due.
    pub fn plan(&mut self) -> bool {
        if self.left.is_empty() {
            self.left =
                self.acceptor.plan(Chores { read: true, ..Chores::default() }, &Limits::default()).into();
        }
        self.is_visiting()
    }

    pub fn is_visiting(&self) -> bool {
        !self.left.is_empty()
    }

    /// Makes the next access. Returns the disk's answers, if that ends the visit.
    pub fn access(&mut self, platter: &mut Platter) -> Vec<Message> {
        match self.left.pop_front().expect("a visit is under way") {
            Access::Claim(term) => _ = platter.ballots.insert(term),
            Access::Write(notes) => {
                platter.notes.extend(notes.into_iter().map(|(_, note)| (self.term, note)));
                platter.notes.sort_by_key(|&(term, _)| term);
            }
            Access::Read => {
                let others = platter.notes.iter().filter(|(term, _)| *term != self.term);
                self.findings.notes = others.map(|(_, note)| (GROUP, note.clone())).collect();
                self.findings.is_complete = true;
            }
            Access::Look | Access::Check => self.findings.highest = *platter.ballots.last().unwrap(),
        }
        if self.is_visiting() {
            return Vec::new();
        }
        let answers = self.acceptor.handle_findings(std::mem::take(&mut self.findings));
        answers.into_iter().map(|(_, answer)| answer).collect()
    }

    pub fn fail(&mut self) {
        (self.left, self.findings) = Default::default();
        self.acceptor.handle_failure();
    }
}
