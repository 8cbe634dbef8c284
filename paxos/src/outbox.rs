//! The one place that decides which messages wait for the disk.

use std::collections::VecDeque;

use crate::{Envelope, GroupId, Limits, Mode, NodeId, Record};

/// Where a message goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Recipient {
    /// To every replica of the group, the sender included.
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

/// A position in an outbox's stream of records: the number of forced ones so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mark(pub u64);

/// The output of all the replicas that share a disk.
///
/// A vote cannot be polled until the records made before it are reported durable, so a driver has
/// no way to send it early. A leader's vote for its own proposal takes the same road.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Outbox {
    mode: Mode,
    records: VecDeque<(GroupId, Record)>,
    recorded: Mark,
    durable: Mark,
    ready: VecDeque<Outgoing>,
    held: VecDeque<(Mark, Outgoing)>,
}

impl Outbox {
    /// An empty outbox. In winter it drops records, so nothing ever waits.
    pub fn new(mode: Mode) -> Self {
        Self {
            mode,
            records: VecDeque::new(),
            recorded: Mark::default(),
            durable: Mark::default(),
            ready: VecDeque::new(),
            held: VecDeque::new(),
        }
    }

    pub(crate) fn record(&mut self, group: GroupId, record: Record) {
        if self.mode == Mode::ForcedLog {
            self.recorded.0 += u64::from(record.is_forced());
            self.records.push_back((group, record));
        }
    }

    pub(crate) fn send(&mut self, outgoing: Outgoing) {
        if !outgoing.envelope.message.waits_for_disk() || self.durable == self.recorded {
            self.ready.push_back(outgoing);
        } else if self.held.len() < Limits::HELD_MESSAGES {
            self.held.push_back((self.recorded, outgoing));
        }
    }

    /// The next record for the disk, which must keep them in order.
    pub fn poll_record(&mut self) -> Option<(GroupId, Record)> {
        self.records.pop_front()
    }

    /// The next message that may leave.
    pub fn poll_message(&mut self) -> Option<Outgoing> {
        self.ready.pop_front()
    }

    /// Takes note that the records up to `mark` are durable, and frees what waited for them.
    pub fn handle_durable(&mut self, mark: Mark) {
        assert!(self.durable <= mark && mark <= self.recorded);
        self.durable = mark;
        while let Some((_, outgoing)) = self.held.pop_front_if(|(needed, _)| *needed <= mark) {
            self.ready.push_back(outgoing);
        }
    }
}
