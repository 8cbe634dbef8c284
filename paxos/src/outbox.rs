//! The one place that decides which messages wait for the disk, and that holds them until it is done.

use std::collections::{BTreeSet, VecDeque};

use loggos_core::{GroupId, NodeId, Slot};

use crate::{Ballot, Envelope, Message, Record, ReplicaId, limits::HELD_MESSAGES};

/// Where a message goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Recipient {
    /// To the sender, and to its [audience](crate::ReplicaContext::audience).
    All,
    /// To the replica on one node, which may be the sender's.
    Node(NodeId),
}

/// A message on its way out.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Outgoing {
    /// Where it goes.
    pub to: Recipient,
    /// What goes there.
    pub envelope: Envelope,
}

/// What the retransmissions of one message have in common.
type Likeness = (GroupId, Recipient, u8, Ballot, Slot);

impl Outgoing {
    /// For the messages that are a page, or are answered with one.
    fn likeness(&self) -> Option<Likeness> {
        let (kind, ballot, from) = match self.envelope.message {
            Message::Prepare { ballot, from, .. } => (0, ballot, from),
            Message::Promise { ballot, from, span, .. } => (1 + span as u8, ballot, from),
            Message::Fetch { from } => (3, Ballot::default(), from),
            Message::Repair(lost) => (4, Ballot::default(), lost.from),
            _ => return None,
        };
        Some((self.envelope.group, self.to, kind, ballot, from))
    }
}

/// A position in an outbox's stream of records: the number of forced ones so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LogPosition(pub u64);

/// The output of all the replicas that share a disk.
///
/// A vote cannot be polled until the records made before it are reported durable, so a driver has
/// no way to send it early. A leader's vote for its own proposal takes the same road.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Outbox {
    has_log: bool,
    records: VecDeque<(ReplicaId, Record)>,
    recorded: LogPosition,
    durable: LogPosition,
    ready: VecDeque<Outgoing>,
    held: VecDeque<(LogPosition, Outgoing)>,
    /// Without this, a disk that came back after minutes would set off thousands of pages at once.
    held_pages: BTreeSet<Likeness>,
}

impl Outbox {
    /// An outbox whose records go to a log, and whose votes wait for that.
    pub fn with_log() -> Self {
        Self { has_log: true, ..Self::without_log() }
    }

    /// An outbox that drops records, so that nothing ever waits.
    pub fn without_log() -> Self {
        Self {
            has_log: false,
            records: VecDeque::new(),
            recorded: LogPosition::default(),
            durable: LogPosition::default(),
            ready: VecDeque::new(),
            held: VecDeque::new(),
            held_pages: BTreeSet::new(),
        }
    }

    /// Whether its records go to a log.
    pub fn has_log(&self) -> bool {
        self.has_log
    }

    pub(crate) fn record(&mut self, replica: ReplicaId, record: Record) {
        if self.has_log {
            self.recorded.0 += u64::from(record.is_forced());
            self.records.push_back((replica, record));
        }
    }

    pub(crate) fn send(&mut self, outgoing: Outgoing) {
        if !outgoing.envelope.message.waits_for_disk() || self.durable == self.recorded {
            self.ready.push_back(outgoing);
        } else if self.held.len() < HELD_MESSAGES
            && outgoing.likeness().is_none_or(|likeness| self.held_pages.insert(likeness))
        {
            self.held.push_back((self.recorded, outgoing));
        }
    }

    /// The next record for the disk, which must keep them in order.
    pub fn poll_record(&mut self) -> Option<(ReplicaId, Record)> {
        self.records.pop_front()
    }

    /// The next message that may leave.
    pub fn poll_message(&mut self) -> Option<Outgoing> {
        self.ready.pop_front()
    }

    /// The position of the last record so far.
    pub fn recorded(&self) -> LogPosition {
        self.recorded
    }

    /// The position up to which the records are durable.
    pub fn durable(&self) -> LogPosition {
        self.durable
    }

    /// Takes note that the records up to `position` are durable, and frees what waited for them.
    pub fn handle_durable(&mut self, position: LogPosition) {
        assert!(self.durable <= position && position <= self.recorded);
        self.durable = position;
        while let Some((_, outgoing)) = self.held.pop_front_if(|(needed, _)| *needed <= position) {
            if let Some(likeness) = outgoing.likeness() {
                self.held_pages.remove(&likeness);
            }
            self.ready.push_back(outgoing);
        }
    }
}
