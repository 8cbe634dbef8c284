//! Acceptors or disks, and operations on their first slot, with every message and access in the test's hands.

use std::{collections::BTreeMap, sync::Arc};

use loggos_core::{Incarnation, Instant, NodeId, Slot, Stamp};
use loggos_paxos::{
    consensus::{Consensus, Verdict},
    register::{Acceptor, QuorumRegister, Register, RegisterOutcome},
    *,
};

use crate::mock_disk::{DiskSession, GROUP, MockDisk, disk};

const SLOT: Slot = Slot(1);

/// What the register is built on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Acceptors,
    Disks,
}

impl Medium {
    pub const ALL: [Self; 2] = [Self::Acceptors, Self::Disks];
}

/// Something that is yet to happen, for one operation.
#[derive(Clone, Debug)]
pub enum Transit {
    /// A message gets to this acceptor.
    Request(usize, Envelope),
    Answer(Envelope),
    /// The next access to this disk is made.
    Access(usize),
}

/// How an operation ended. Values are numbers, and `None` is the paper's ⊥.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Commit(Option<u64>),
    Abort,
}

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Read,
    Write(u64),
    Propose(u64),
}

struct Operation {
    context: ReplicaContext,
    kind: Kind,
    register: QuorumRegister,
    consensus: Option<Consensus>,
    sessions: Vec<DiskSession>,
    end: Option<End>,
}

pub struct Harness {
    acceptors: Vec<(ReplicaContext, Acceptor)>,
    operations: Vec<Operation>,
    outbox: Outbox,
    /// None, unless they are the medium.
    mock_disks: Vec<MockDisk>,
    pub in_transit: Vec<(usize, Transit)>,
}

fn member(node: usize) -> Member {
    Member { node: NodeId(node as u32), incarnation: Incarnation(1) }
}

pub fn ballot(round: u64, process: usize) -> Ballot {
    Ballot { round, owner: member(process), ..Ballot::default() }
}

fn batch(value: u64) -> Batch {
    Batch { stamp: Stamp(value), ..Batch::default() }
}

impl Harness {
    pub fn new(medium: Medium, size: usize) -> Self {
        let (voter, disks): (fn(usize) -> Member, _) =
            if medium == Medium::Disks { (disk, size) } else { (member, 0) };
        let mock_disks = vec![MockDisk::default(); disks];
        let (config, limits) = (
            VoterConfig::new(0, Membership::new((0..size).map(voter)), 1),
            Arc::new(ProtocolLimits::default()),
        );
        let context =
            |node| ReplicaContext::new(GROUP, member(node), &config, Tuning::default(), limits.clone());
        let acceptors = (0..size).map(|node| (context(node), Acceptor::default())).collect();
        Self {
            acceptors,
            mock_disks,
            operations: Vec::new(),
            outbox: Outbox::without_log(),
            in_transit: Vec::new(),
        }
    }

    pub fn invoke(&mut self, ballot: Ballot, kind: Kind) -> usize {
        let context = self.acceptors[ballot.owner.node.0 as usize].0.clone();
        let (mut register, mut consensus) = (QuorumRegister::new(ballot, None), None);
        let step = &mut context.env(Instant(0), &mut self.outbox);
        match kind {
            Kind::Read => register.read(SLOT, Span::Single, step),
            Kind::Write(value) => register.write(SLOT, batch(value), step),
            Kind::Propose(_) => consensus = Some(Consensus::begin(Slot(0), &mut register, step)),
        }
        let sessions = (0..self.mock_disks.len()).map(|disk| DiskSession::new(disk, ballot.term())).collect();
        self.operations.push(Operation { context, kind, register, consensus, sessions, end: None });
        self.collect(self.operations.len() - 1, true);
        self.operations.len() - 1
    }

    /// Runs an operation to its end, with nothing else going on.
    pub fn run(&mut self, ballot: Ballot, kind: Kind) -> End {
        let operation = self.invoke(ballot, kind);
        while !self.in_transit.is_empty() {
            let message = self.in_transit.remove(0);
            self.deliver(message);
        }
        self.end(operation).expect("all acceptors answer")
    }

    pub fn end(&self, operation: usize) -> Option<End> {
        self.operations[operation].end
    }

    pub fn ends(&self) -> BTreeMap<usize, End> {
        (0..self.operations.len()).filter_map(|operation| Some((operation, self.end(operation)?))).collect()
    }

    pub fn deliver(&mut self, (operation, transit): (usize, Transit)) {
        let is_request = matches!(transit, Transit::Request(..));
        match transit {
            Transit::Request(acceptor, envelope) => {
                let (context, acceptor) = &mut self.acceptors[acceptor];
                let step = &mut context.env(Instant(0), &mut self.outbox);
                match envelope.message {
                    Message::Prepare { ballot, from, span, .. } => {
                        acceptor.handle_prepare(ballot, from, span, Slot(0), step)
                    }
                    Message::Accept { entry, .. } => acceptor.handle_accept(entry, Slot(0), step),
                    other => panic!("{other:?} is not for an acceptor"),
                }
            }
            Transit::Answer(envelope) => self.operations[operation].handle(envelope, &mut self.outbox),
            Transit::Access(index) => {
                let session = &mut self.operations[operation].sessions[index];
                let answers =
                    if session.is_visiting() { session.access(&mut self.mock_disks[index]) } else { return };
                let answer = |message| Transit::Answer(Envelope { group: GROUP, from: disk(index), message });
                let next =
                    answers.into_iter().map(answer).chain(session.plan().then_some(Transit::Access(index)));
                self.in_transit.extend(next.map(|transit| (operation, transit)));
            }
        }
        self.collect(operation, !is_request);
    }

    fn collect(&mut self, operation: usize, is_request: bool) {
        while let Some(Outgoing { envelope, .. }) = self.outbox.poll_message() {
            let Operation { sessions, .. } = &mut self.operations[operation];
            let tell = |(index, session): (usize, &mut DiskSession)| {
                session.acceptor.handle(GROUP, &envelope.message);
                (!session.is_visiting() && session.plan()).then_some(Transit::Access(index))
            };
            let next = match is_request {
                false => vec![Transit::Answer(envelope)],
                true if self.mock_disks.is_empty() => {
                    (0..self.acceptors.len()).map(|to| Transit::Request(to, envelope.clone())).collect()
                }
                true => sessions.iter_mut().enumerate().filter_map(tell).collect(),
            };
            self.in_transit.extend(next.into_iter().map(|transit| (operation, transit)));
        }
    }
}

impl Operation {
    fn handle(&mut self, Envelope { from, message, .. }: Envelope, outbox: &mut Outbox) {
        let step = &mut self.context.env(Instant(0), outbox);
        let Some(outcome) = self.register.handle(from, message, step).filter(|_| self.end.is_none()) else {
            return;
        };
        self.end = match (self.kind, &mut self.consensus, outcome) {
            (Kind::Propose(value), Some(consensus), outcome) => {
                match consensus.handle(outcome, &mut self.register, step) {
                    Some(Verdict::Permitted(_)) => {
                        assert!(consensus.propose(|| Some(batch(value)), &mut self.register, step));
                        None
                    }
                    Some(Verdict::Decided(_, batch)) => Some(End::Commit(Some(batch.stamp.0))),
                    Some(Verdict::Aborted(_)) => Some(End::Abort),
                    other => panic!("{other:?} cannot happen on the fast path"),
                }
            }
            (.., RegisterOutcome::Read(reading)) => {
                Some(End::Commit(reading.found.get(&SLOT).map(|(_, batch)| batch.stamp.0)))
            }
            (.., RegisterOutcome::Written(_, batch)) => Some(End::Commit(Some(batch.stamp.0))),
            (.., RegisterOutcome::Aborted(_)) => Some(End::Abort),
        };
    }
}
