//! Acceptors, and operations on their first slot, with every message in the test's hands.

use std::{collections::BTreeMap, sync::Arc};

use loggos_paxos::{
    consensus::{Consensus, Verdict},
    register::{Acceptor, Outcome, QuorumRegister, Register},
    *,
};

const SLOT: Slot = Slot(1);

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
    seat: Seat,
    kind: Kind,
    register: QuorumRegister,
    consensus: Option<Consensus>,
    end: Option<End>,
}

pub struct Bench {
    acceptors: Vec<(Seat, Acceptor)>,
    operations: Vec<Operation>,
    outbox: Outbox,
    /// Each with its operation, and the acceptor that it is for, if it is not an answer.
    pub in_transit: Vec<(usize, Option<usize>, Envelope)>,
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

impl Bench {
    pub fn new(size: usize) -> Self {
        let (roster, limits) =
            (Roster::new(0, Membership::new((0..size).map(member)), 1), Arc::new(Limits::default()));
        let seat = |node| Seat::new(GroupId(0), member(node), &roster, Tuning::default(), limits.clone());
        let acceptors = (0..size).map(|node| (seat(node), Acceptor::default())).collect();
        Self { acceptors, operations: Vec::new(), outbox: Outbox::new(Mode::Winter), in_transit: Vec::new() }
    }

    pub fn invoke(&mut self, ballot: Ballot, kind: Kind) -> usize {
        let seat = self.acceptors[ballot.owner.node.0 as usize].0.clone();
        let (mut register, mut consensus) = (QuorumRegister::new(ballot, None), None);
        let step = &mut seat.step(Instant(0), &mut self.outbox);
        match kind {
            Kind::Read => register.read(SLOT, Span::Single, step),
            Kind::Write(value) => register.write(SLOT, batch(value), step),
            Kind::Propose(_) => consensus = Some(Consensus::begin(Slot(0), &mut register, step)),
        }
        self.operations.push(Operation { seat, kind, register, consensus, end: None });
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

    pub fn deliver(&mut self, (operation, acceptor, envelope): (usize, Option<usize>, Envelope)) {
        match acceptor {
            Some(acceptor) => {
                let (seat, acceptor) = &mut self.acceptors[acceptor];
                let step = &mut seat.step(Instant(0), &mut self.outbox);
                match envelope.message {
                    Message::Prepare { ballot, from, span, .. } => {
                        acceptor.handle_prepare(ballot, from, span, Slot(0), step)
                    }
                    Message::Accept { entry, .. } => acceptor.handle_accept(entry, Slot(0), step),
                    other => panic!("{other:?} is not for an acceptor"),
                }
            }
            None => self.operations[operation].handle(envelope, &mut self.outbox),
        }
        self.collect(operation, acceptor.is_none());
    }

    fn collect(&mut self, operation: usize, is_for_acceptors: bool) {
        while let Some(Outgoing { envelope, .. }) = self.outbox.poll_message() {
            let recipients =
                if is_for_acceptors { (0..self.acceptors.len()).map(Some).collect() } else { vec![None] };
            self.in_transit.extend(recipients.into_iter().map(|to| (operation, to, envelope.clone())));
        }
    }
}

impl Operation {
    fn handle(&mut self, Envelope { from, message, .. }: Envelope, outbox: &mut Outbox) {
        let step = &mut self.seat.step(Instant(0), outbox);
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
            (.., Outcome::Read(reading)) => {
                Some(End::Commit(reading.found.get(&SLOT).map(|(_, batch)| batch.stamp.0)))
            }
            (.., Outcome::Written(_, batch)) => Some(End::Commit(Some(batch.stamp.0))),
            (.., Outcome::Aborted(_)) => Some(End::Abort),
        };
    }
}
