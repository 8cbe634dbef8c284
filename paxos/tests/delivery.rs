//! Exactly-once delivery, and log time.

use std::{
    collections::BTreeMap,
    io::{self, Read},
    time::Duration,
};

use loggos_core::{
    Bundle, ClientId, Context, GroupId, Incarnation, Mismatch, NodeId, Slot, Stamp, StateMachine, Support,
    Unreadable, Version,
};
use loggos_paxos::{
    delivery::{Delivered, Delivery},
    *,
};
use proptest::collection::vec;

/// Replies with how many commands it has run.
#[derive(Default)]
struct Counter {
    count: u8,
    time: Stamp,
    /// Each upgrade's version and slot.
    upgrades: Vec<(u32, Slot)>,
}

impl StateMachine for Counter {
    fn apply(&mut self, context: &Context, _: &[u8], reply: &mut Vec<u8>) {
        (self.count, self.time) = (self.count + 1, context.time);
        reply.push(self.count);
    }

    fn upgrade(&mut self, context: &Context) {
        self.upgrades.push((context.version, context.slot));
    }

    fn query(&self, _: &[u8], _: &mut Vec<u8>) {}

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(io::Cursor::new([self.count]))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        snapshot.read_exact(std::slice::from_mut(&mut self.count))
    }
}

fn voters(incarnation: u64) -> Membership {
    Membership::new([Member { node: NodeId(1), incarnation: Incarnation(incarnation) }])
}

fn change() -> Option<Box<ConfigChange>> {
    Some(Box::new(ConfigChange { epoch: Epoch::default(), voters: voters(0xb2) }))
}

fn delivery(semantics: Semantics) -> Delivery<Counter> {
    delivery_with([semantics; _], &[0])
}

/// Its machine has one version for each of `layouts`.
fn delivery_with(semantics: [Semantics; 2], layouts: &[u64]) -> Delivery<Counter> {
    let (support, limits) = (
        Support { cluster: 2, oldest: 1, layouts: layouts.into() },
        ProtocolLimits { semantics, ..ProtocolLimits::default() },
    );
    Delivery::new(
        GroupId(0),
        Counter::default(),
        VoterConfig::new(0, voters(1), 2),
        support.into(),
        &limits.into(),
    )
}

fn request(client: u128, sequence: u64, after: u64) -> Request {
    Request {
        client: ClientId(client),
        sequence,
        acknowledged: 0,
        after: Slot(after),
        version: 1,
        commands: Bundle::from_iter([""]),
        splits: 0,
    }
}

fn deliver(delivery: &mut Delivery<Counter>, request: Request) -> Delivered {
    let mut outcome = None;
    delivery
        .apply(&Batch { stamp: Stamp(0), requests: [request].into(), ..Batch::default() }, |_, delivered| {
            outcome = Some(delivered)
        })
        .unwrap();
    outcome.unwrap()
}

fn replies(counts: &[u8]) -> Bundle {
    counts.chunks(1).collect()
}

#[test]
fn a_retry_gets_the_first_reply_until_it_is_acknowledged_and_never_runs() {
    let delivery = &mut delivery(Semantics::FIRST);
    assert_eq!(deliver(delivery, request(1, 0, 0)), Delivered::Applied(replies(&[1])));
    assert_eq!(deliver(delivery, request(1, 0, 0)), Delivered::Repeated(replies(&[1])));
    assert_eq!(
        deliver(delivery, Request { acknowledged: 1, ..request(1, 1, 0) }),
        Delivered::Applied(replies(&[2]))
    );
    assert_eq!(deliver(delivery, request(1, 0, 0)), Delivered::Abandoned);
    assert_eq!(delivery.machine().count, 2);
}

#[test]
fn a_forgotten_request_never_runs_again_even_once_its_client_is_back() {
    let delivery = &mut delivery(Semantics { clients: 1, ..Semantics::FIRST });
    deliver(delivery, request(1, 0, 0));
    deliver(delivery, request(2, 0, 1));
    assert_eq!(deliver(delivery, request(1, 0, 0)), Delivered::Forgotten);
    assert_eq!(deliver(delivery, request(1, 1, 3)), Delivered::Applied(replies(&[3])));
    assert_eq!(deliver(delivery, request(1, 0, 0)), Delivered::Forgotten);
}

#[test]
fn commands_beyond_a_full_reply_do_not_run() {
    let delivery = &mut delivery(Semantics { reply_bytes: 20, ..Semantics::FIRST });
    let five = Request { commands: Bundle::from_iter([""; 5]), ..request(1, 0, 0) };
    assert_eq!(deliver(delivery, five), Delivered::Applied(replies(&[1, 2])));
    assert_eq!(delivery.machine().count, 2);
}

#[test]
fn time_never_runs_backwards() {
    let mut delivery = delivery(Semantics::FIRST);
    for (sequence, (stamp, expected)) in (0..).zip([(50, 50), (10, 50), (70, 70)]) {
        delivery
            .apply(
                &Batch {
                    stamp: Stamp(stamp),
                    requests: [request(1, sequence, 0)].into(),
                    ..Batch::default()
                },
                |_, _| {},
            )
            .unwrap();
        assert_eq!(delivery.machine().time, Stamp(expected));
    }
}

#[test]
fn clients_are_forgotten_when_idle_or_when_their_replies_take_too_much() {
    let mut by_time = delivery(Semantics::FIRST);
    for (client, seconds, remembered) in [(1, 0, 1), (2, 500, 2), (3, 700, 2), (4, 5000, 1)] {
        let requests = [request(client, 0, by_time.applied().0)].into();
        by_time
            .apply(&Batch { stamp: Stamp(seconds * 1_000_000), requests, ..Batch::default() }, |_, _| {})
            .unwrap();
        assert_eq!(by_time.clients(), remembered);
    }
    let by_size = &mut delivery(Semantics { session_bytes: 500, ..Semantics::FIRST });
    for client in 1..=10 {
        deliver(by_size, request(client, 0, client as u64));
    }
    assert_eq!((by_size.clients(), deliver(by_size, request(1, 0, 0))), (3, Delivered::Forgotten));

    let hoarder = &mut delivery(Semantics { session_bytes: 500, ..Semantics::FIRST });
    for sequence in 0..4 {
        deliver(hoarder, request(1, sequence, 0));
    }
    assert_eq!((hoarder.clients(), deliver(hoarder, request(1, 0, 0))), (0, Delivered::Forgotten));
}

proptest::proptest! {
    /// Replicas of different releases share a log, so each must forget the same client at the same slot.
    #[test]
    fn the_client_that_is_forgotten_is_the_one_unused_for_longest(
        slots in vec((vec(0..8_u128, 1..4), 0..400_u64), 1..60),
    ) {
        let delivery = &mut delivery(Semantics { clients: 4, ..Semantics::FIRST });
        let idle = Semantics::FIRST.client_idle.as_secs();
        // For each client: its last slot, and that slot's time.
        let (mut expected, mut seconds) = (BTreeMap::new(), 0);
        for (slot, (clients, pause)) in (1..).zip(slots) {
            seconds += pause;
            let requests = clients.iter().map(|&client| request(client, slot, slot)).collect();
            let batch = Batch { stamp: Stamp(seconds * 1_000_000), requests, ..Batch::default() };
            delivery.apply(&batch, |_, _| {}).unwrap();
            for client in clients {
                expected.insert(client, (slot, seconds));
                while let Some((&oldest, &(_, used))) = expected.iter().min_by_key(|&(client, last)| (last, client))
                    && (expected.len() > 4 || seconds - used > idle)
                {
                    expected.remove(&oldest);
                }
            }
            assert_eq!(delivery.clients(), expected.len());
            assert!(expected.iter().all(|(&client, &(slot, _))| delivery.remembers(&request(client, slot, 0))));
        }
    }
}

#[test]
fn a_snapshot_holds_the_replies_the_forgetting_the_time_and_the_voters() {
    let limits = Semantics { clients: 1, ..Semantics::FIRST };
    let (original, copy) = (&mut delivery(limits), &mut delivery(limits));
    original
        .apply(
            &Batch {
                stamp: Stamp(50),
                requests: [request(1, 0, 0)].into(),
                change: change(),
                ..Batch::default()
            },
            |_, _| {},
        )
        .unwrap();
    deliver(original, request(2, 0, 1));
    let mut frozen = original.freeze();
    deliver(original, request(2, 1, 1));

    copy.restore(&mut frozen).unwrap();
    assert_eq!((copy.applied(), copy.config().voters()), (Slot(2), &voters(0xb2)));
    assert_eq!(deliver(copy, request(2, 0, 1)), Delivered::Repeated(replies(&[2])));
    assert_eq!(deliver(copy, request(1, 0, 0)), Delivered::Forgotten);
    assert_eq!(
        (deliver(copy, request(2, 1, 1)), copy.machine().time),
        (Delivered::Applied(replies(&[3])), Stamp(50))
    );
}

#[test]
fn the_bytes_of_a_frozen_state_are_pinned() {
    for (golden, version) in [("tests/golden", Version::FIRST), ("tests/golden-2", at(2, 2))] {
        let (mut delivery, mut bytes) = (delivery_with(Semantics::BY_VERSION, &[1, 2]), Vec::new());
        let batch = Batch {
            stamp: Stamp(0x55),
            version,
            requests: [request(0xc1, 5, 0)].into(),
            change: change(),
            split: None,
        };
        delivery.apply(&batch, |_, _| {}).unwrap();
        delivery.freeze().read_to_end(&mut bytes).unwrap();
        let rows = bytes
            .chunks(32)
            .map(|row| String::from_iter(row.iter().map(|byte| format!("{byte:02x}"))) + "\n");
        datadriven::walk(golden, |golden| golden.run(|_| String::from_iter(rows.clone())));
    }
}

/// A version whose layout is the number of its machine.
fn at(cluster: u32, machine: u32) -> Version {
    Version { cluster, machine, layout: machine.into() }
}

fn raise(delivery: &mut Delivery<Counter>, version: Version) -> Result<(), Unreadable> {
    delivery.apply(&Batch { version, ..Batch::default() }, |_, _| {}).map(drop)
}

#[test]
fn the_semantics_of_the_released_version_are_pinned() {
    let released = Semantics {
        reply_bytes: 1_048_576,
        clients: 16_384,
        client_idle: Duration::from_secs(600),
        session_bytes: 16_777_216,
        reply_overhead_bytes: 128,
    };
    assert_eq!(*ProtocolLimits::default().semantics(Version::FIRST), released);
}

#[test]
fn the_semantics_change_at_the_slot_of_the_upgrade_and_come_with_a_snapshot() {
    let fresh = || delivery_with([Semantics::FIRST, Semantics { clients: 1, ..Semantics::FIRST }], &[1]);
    let (original, copy) = (&mut fresh(), &mut fresh());
    for client in 1..=3 {
        deliver(original, request(client, 0, 0));
    }
    raise(original, at(2, 1)).unwrap();
    copy.restore(&mut original.freeze()).unwrap();
    for delivery in [original, copy] {
        assert_eq!((delivery.version(), delivery.clients()), (at(2, 1), 3));
        deliver(delivery, request(4, 0, 4));
        assert_eq!(delivery.clients(), 1);
    }
}

#[test]
fn a_machine_passes_through_each_version_once_and_never_goes_back() {
    let mut delivery = delivery_with(Semantics::BY_VERSION, &[1, 2, 3]);
    for version in [Version::FIRST, at(2, 3), Version::FIRST, at(2, 2), at(2, 3)] {
        raise(&mut delivery, version).unwrap();
    }
    assert_eq!(
        (delivery.version(), &delivery.machine().upgrades[..]),
        (at(2, 3), &[(2, Slot(2)), (3, Slot(2))][..])
    );
}

#[test]
fn u2_no_slot_and_no_snapshot_is_taken_that_the_program_cannot_run() {
    let old = || delivery_with(Semantics::BY_VERSION, &[1]);
    for (version, mismatch) in [
        (at(3, 1), Mismatch::ClusterTooNew { found: 3, newest: 2 }),
        (at(2, 2), Mismatch::MachineTooNew { found: 2, newest: 1 }),
        (Version { layout: 7, ..at(2, 1) }, Mismatch::Layout { version: 1 }),
    ] {
        assert_eq!(
            raise(&mut old(), version),
            Err(Unreadable { group: GroupId(0), slot: Slot(1), mismatch })
        );
    }

    let early = Batch { requests: [Request { version: 2, ..request(1, 0, 0) }].into(), ..Batch::default() };
    let mut new = delivery_with(Semantics::BY_VERSION, &[1, 2]);
    assert!(matches!(
        new.apply(&early, |_, _| {}),
        Err(Unreadable { mismatch: Mismatch::Command { version: 2, .. }, .. })
    ));

    let mut new = delivery_with(Semantics::BY_VERSION, &[1, 2]);
    raise(&mut new, at(2, 2)).unwrap();
    let refusal = old().restore(&mut new.freeze()).unwrap_err().downcast::<Unreadable>().unwrap();
    assert_eq!((refusal.slot, refusal.mismatch), (Slot(1), Mismatch::MachineTooNew { found: 2, newest: 1 }));
}
