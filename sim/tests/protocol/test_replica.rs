//! One replica with a disk of its own.

use std::{collections::BTreeSet, sync::Arc};

use loggos_core::{Bundle, ClientId, GroupId, Incarnation, Instant, NodeId, Slot, Stamp};
use loggos_paxos::{
    election::{Contact, Detector},
    *,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TestReplica {
    pub replica: Replica,
    pub outbox: Outbox,
    /// Each with its replica generation.
    pub unsynced: Vec<(u32, Record)>,
    synced: DurableState,
    mark: LogPosition,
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

/// Blank replicas on `nodes` nodes, of which the first `voters` vote. All follow the log.
pub fn replicas(
    nodes: usize,
    voters: usize,
    tuning: Tuning,
    limits: ProtocolLimits,
) -> impl Iterator<Item = TestReplica> {
    let (origin, limits) =
        (VoterConfig::new(0, Membership::new((0..voters).map(member)), limits.window), Arc::new(limits));
    (0..nodes).map(move |node| {
        let mut context = ReplicaContext::new(GroupId(0), member(node), &origin, tuning, limits.clone());
        context.wanted = (0..nodes).map(|node| member(node).node).collect();
        TestReplica::new(context, DurableState::new(origin.clone()), Instant(0))
    })
}

pub fn request(command: &str) -> Request {
    Request {
        client: ClientId(0),
        sequence: 0,
        acknowledged: 0,
        after: Slot(0),
        version: 1,
        commands: Bundle::from_iter([command]),
        splits: 0,
    }
}

impl TestReplica {
    pub fn new(context: ReplicaContext, durable: DurableState, now: Instant) -> Self {
        let (replica, outbox) = (Replica::new(context, durable.clone(), now), Outbox::with_log());
        Self { replica, outbox, unsynced: Vec::new(), synced: durable, mark: LogPosition(0) }
    }

    /// Finishes a turn, as a shard does.
    pub fn turn(&mut self, now: Instant) -> Output {
        let mut output = Output::default();
        loop {
            self.replica.advance(now, Stamp(0), &mut self.outbox);
            let Some(Outgoing { to, envelope }) = self.outbox.poll_message() else { break };
            let nodes = match to {
                Recipient::Node(node) => BTreeSet::from([node]),
                Recipient::All => self.replica.context().audience().chain([envelope.from.node]).collect(),
            };
            for node in nodes {
                if node == envelope.from.node {
                    self.replica.handle(envelope.from, envelope.message.clone(), now, &mut self.outbox);
                } else {
                    output.messages.push((node.0 as usize, envelope.clone()));
                }
            }
        }
        while let Some((replica, record)) = self.outbox.poll_record() {
            output.records.push(record.clone());
            self.unsynced.push((replica.generation, record));
        }
        output
    }

    pub fn needs_sync(&self) -> bool {
        self.unsynced.iter().any(|(_, record)| record.is_forced())
    }

    pub fn sync(&mut self) {
        for (replica, record) in self.unsynced.drain(..) {
            self.mark.0 += u64::from(record.is_forced());
            self.synced.replay(replica, record).unwrap();
        }
        self.outbox.handle_durable(self.mark);
    }

    /// Forgets how many records there have been, which would tell equal states apart.
    pub fn normalise(&mut self) {
        if !self.needs_sync() {
            (self.outbox, self.mark) = (Outbox::with_log(), LogPosition(0));
        }
    }

    pub fn durable_promise(&self) -> Ballot {
        self.synced.promised()
    }

    pub fn durable_epoch(&self) -> Epoch {
        self.synced.config().epoch()
    }

    /// Takes a snapshot of `slot` from elsewhere, and stores it as a shard would.
    pub fn install(&mut self, slot: Slot, now: Instant) {
        self.sync();
        let durable = self.replica.durable();
        self.synced = DurableState::new(durable.origin().clone());
        self.synced.restore(durable.generation(), slot, durable.config().clone(), durable.residue(slot));
        self.replica.install(slot, durable.config().clone(), now, &mut self.outbox);
    }

    /// Loses all that is not synced, and starts again.
    pub fn restart(&mut self, now: Instant) {
        *self = Self::new(self.replica.context().clone(), self.synced.clone(), now);
    }

    /// The slots of the undecided entries that are on its disk, and intact.
    pub fn synced_entries(&self) -> impl Iterator<Item = Slot> {
        self.synced.undecided().map(|entry| entry.slot)
    }

    /// Starts again, and finds the batch of the entry in `slot` damaged.
    pub fn rot(&mut self, slot: Slot, now: Instant) {
        let damage = |record| match record {
            Record::Accepted(entry) if entry.slot == slot => {
                Record::Damaged(DamagedEntry { slot, ballot: entry.ballot, digest: entry.batch.digest() })
            }
            record => record,
        };
        let (records, origin) = (self.synced.residue(Slot(0)), self.synced.origin().clone());
        self.synced = DurableState::new(origin.clone());
        self.synced.restore(0, Slot(0), origin, records.into_iter().map(damage));
        self.restart(now);
    }

    /// Has every voter nominate this one.
    pub fn nominate(&mut self, highest: Ballot, now: Instant) {
        for &voter in self.replica.context().membership.clone().voters() {
            self.replica.handle(voter, Message::Nominate { highest }, now, &mut self.outbox);
        }
    }

    /// A tick with a detector that reaches `peers`. If `prefer` is one of them, it looks like the better
    /// leader.
    pub fn tick(&mut self, peers: &[Member], prefer: Option<usize>, now: Instant) {
        let context = self.replica.context();
        let mut detector = Detector::new(context.limits.clone());
        let contact = |member| Contact { member, shard: 0, sharding: loggos_core::Sharding::unsplit(1) };
        for &peer in peers {
            detector.meet(contact(peer), 0);
            detector.handle_reply(contact(peer));
            let reaches = context.membership.voters().iter().copied().map(contact).collect();
            let health = election::Health {
                is_slow: false,
                is_clock_off: false,
                fit: true,
                is_draining: prefer != Some(peer.node.0 as usize),
                your_restarts: 1,
                restarts: 0,
                gathers: false,
                damaged: Vec::new(),
                reaches,
                is_read_only: false,
            };
            detector.handle_health(contact(peer), health);
        }
        detector.tick(true);
        self.replica.tick(&detector, now, &mut self.outbox);
    }
}
