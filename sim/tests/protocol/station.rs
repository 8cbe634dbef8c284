//! One replica with a disk of its own.

use std::sync::Arc;

use loggos_paxos::{
    election::{Contact, Detector},
    *,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Station {
    pub replica: Replica,
    pub outbox: Outbox,
    pub unsynced: Vec<Record>,
    synced: Memory,
    mark: Mark,
}

/// What came of an input.
#[derive(Default)]
pub struct Output {
    pub records: Vec<Record>,
    /// Messages for other nodes.
    pub messages: Vec<(usize, Envelope)>,
}

pub fn member(node: usize) -> Member {
    Member { node: NodeId(node as u32), incarnation: Incarnation(1) }
}

pub fn seats(size: usize, tuning: Tuning, limits: Limits) -> impl Iterator<Item = Seat> {
    let (membership, limits) = (Membership::new((0..size).map(member)), Arc::new(limits));
    (0..size).map(move |node| Seat {
        group: GroupId(0),
        me: member(node),
        membership: membership.clone(),
        tuning,
        limits: limits.clone(),
    })
}

pub fn request(command: &str) -> Request {
    Request {
        client: ClientId(0),
        sequence: 0,
        acknowledged: 0,
        after: Slot(0),
        commands: Bundle::from_iter([command]),
    }
}

impl Station {
    pub fn new(seat: Seat, memory: Memory, now: Instant) -> Self {
        let (replica, outbox) = (Replica::new(seat, memory.clone(), now), Outbox::new(Mode::ForcedLog));
        Self { replica, outbox, unsynced: Vec::new(), synced: memory, mark: Mark(0) }
    }

    /// Finishes a turn, as a shard does.
    pub fn turn(&mut self, now: Instant) -> Output {
        let (mut output, seat) = (Output::default(), self.replica.seat().clone());
        loop {
            self.replica.advance(now, Stamp(0), &mut self.outbox);
            let Some(Outgoing { to, envelope }) = self.outbox.poll_message() else { break };
            for voter in seat
                .membership
                .voters()
                .iter()
                .filter(|voter| to == Recipient::All || to == Recipient::Node(voter.node))
            {
                if voter.node == seat.me.node {
                    self.replica.handle(envelope.from, envelope.message.clone(), now, &mut self.outbox);
                } else {
                    output.messages.push((voter.node.0 as usize, envelope.clone()));
                }
            }
        }
        output.records.extend(std::iter::from_fn(|| self.outbox.poll_record()).map(|(_, record)| record));
        self.unsynced.extend(output.records.iter().cloned());
        output
    }

    pub fn needs_sync(&self) -> bool {
        self.unsynced.iter().any(Record::is_forced)
    }

    pub fn sync(&mut self) {
        for record in self.unsynced.drain(..) {
            self.mark.0 += u64::from(record.is_forced());
            self.synced.replay(record).unwrap();
        }
        self.outbox.handle_durable(self.mark);
    }

    /// Forgets how many records there have been, which would tell equal states apart.
    pub fn normalise(&mut self) {
        if !self.needs_sync() {
            (self.outbox, self.mark) = (Outbox::new(Mode::ForcedLog), Mark(0));
        }
    }

    pub fn durable_promise(&self) -> Ballot {
        self.synced.promised()
    }

    /// Takes a snapshot of `slot` from elsewhere, and stores it as a shard would.
    pub fn install(&mut self, slot: Slot, now: Instant) {
        self.sync();
        self.synced = Memory::after(slot);
        self.replica
            .memory()
            .residue(slot)
            .into_iter()
            .for_each(|record| self.synced.replay(record).unwrap());
        self.replica.install(slot, now, &mut self.outbox);
    }

    /// Loses all that is not synced, and starts again.
    pub fn restart(&mut self, now: Instant) {
        *self = Self::new(self.replica.seat().clone(), self.synced.clone(), now);
    }

    /// Has every voter nominate this one.
    pub fn nominate(&mut self, highest: Ballot, now: Instant) {
        for &voter in self.replica.seat().membership.clone().voters() {
            self.replica.handle(voter, Message::Nominate { highest }, now, &mut self.outbox);
        }
    }

    /// A tick with a detector that reaches `peers`. If `prefer` is one of them, it looks like the better leader.
    pub fn tick(&mut self, peers: &[usize], prefer: Option<usize>, now: Instant) {
        let seat = self.replica.seat();
        let mut detector = Detector::new(seat.limits.clone());
        let contact = |node| Contact { member: member(node), shard: 0, shards: 1 };
        for &peer in peers {
            detector.meet(contact(peer), 0);
            detector.handle_echo(contact(peer));
            let reaches = (0..seat.membership.voters().len()).map(contact).collect();
            let health =
                election::Health { fit: prefer == Some(peer), your_restarts: 1, restarts: 0, reaches };
            detector.handle_health(contact(peer), health);
        }
        detector.tick(true);
        self.replica.tick(&detector, now, &mut self.outbox);
    }
}
