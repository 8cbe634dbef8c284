//! Exactly-once delivery, and log time.

use std::io::{self, Read};

use loggos_paxos::{
    delivery::{Delivered, Delivery},
    *,
};

/// Replies with how many commands it has run.
#[derive(Default)]
struct Counter {
    count: u8,
    time: Stamp,
}

impl StateMachine for Counter {
    fn apply(&mut self, context: &Context, _: &[u8], reply: &mut Vec<u8>) {
        (self.count, self.time) = (self.count + 1, context.time);
        reply.push(self.count);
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

fn change() -> Option<Box<Change>> {
    Some(Box::new(Change { epoch: Epoch::default(), voters: voters(0xb2) }))
}

fn delivery(limits: Limits) -> Delivery<Counter> {
    Delivery::new(GroupId(0), Counter::default(), Roster::new(0, voters(1), 2), &limits.into())
}

fn request(client: u128, sequence: u64, after: u64) -> Request {
    Request {
        client: ClientId(client),
        sequence,
        acknowledged: 0,
        after: Slot(after),
        commands: Bundle::from_iter([""]),
    }
}

fn deliver(delivery: &mut Delivery<Counter>, request: Request) -> Delivered {
    let mut outcome = None;
    delivery.apply(&Batch { stamp: Stamp(0), requests: vec![request], change: None }, |_, delivered| {
        outcome = Some(delivered)
    });
    outcome.unwrap()
}

fn replies(counts: &[u8]) -> Bundle {
    counts.chunks(1).collect()
}

#[test]
fn a_retry_gets_the_first_reply_until_it_is_acknowledged_and_never_runs() {
    let delivery = &mut delivery(Limits::default());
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
    let delivery = &mut delivery(Limits { clients: 1, ..Limits::default() });
    deliver(delivery, request(1, 0, 0));
    deliver(delivery, request(2, 0, 1));
    assert_eq!(deliver(delivery, request(1, 0, 0)), Delivered::Forgotten);
    assert_eq!(deliver(delivery, request(1, 1, 3)), Delivered::Applied(replies(&[3])));
    assert_eq!(deliver(delivery, request(1, 0, 0)), Delivered::Forgotten);
}

#[test]
fn commands_beyond_a_full_reply_do_not_run() {
    let delivery = &mut delivery(Limits { reply_bytes: 20, ..Limits::default() });
    let five = Request { commands: Bundle::from_iter([""; 5]), ..request(1, 0, 0) };
    assert_eq!(deliver(delivery, five), Delivered::Applied(replies(&[1, 2])));
    assert_eq!(delivery.machine().count, 2);
}

#[test]
fn time_never_runs_backwards() {
    let mut delivery = delivery(Limits::default());
    for (sequence, (stamp, expected)) in (0..).zip([(50, 50), (10, 50), (70, 70)]) {
        delivery.apply(
            &Batch { stamp: Stamp(stamp), requests: vec![request(1, sequence, 0)], change: None },
            |_, _| {},
        );
        assert_eq!(delivery.machine().time, Stamp(expected));
    }
}

#[test]
fn clients_are_forgotten_when_idle_or_when_their_replies_take_too_much() {
    let mut by_time = delivery(Limits::default());
    for (client, seconds, remembered) in [(1, 0, 1), (2, 500, 2), (3, 700, 2), (4, 5000, 1)] {
        let requests = vec![request(client, 0, by_time.applied().0)];
        by_time.apply(&Batch { stamp: Stamp(seconds * 1_000_000), requests, change: None }, |_, _| {});
        assert_eq!(by_time.clients(), remembered);
    }
    let by_size = &mut delivery(Limits { session_bytes: 500, ..Limits::default() });
    (1..=10).for_each(|client| drop(deliver(by_size, request(client, 0, client as u64))));
    assert_eq!((by_size.clients(), deliver(by_size, request(1, 0, 0))), (3, Delivered::Forgotten));

    let hoarder = &mut delivery(Limits { session_bytes: 500, ..Limits::default() });
    (0..4).for_each(|sequence| drop(deliver(hoarder, request(1, sequence, 0))));
    assert_eq!((hoarder.clients(), deliver(hoarder, request(1, 0, 0))), (0, Delivered::Forgotten));
}

#[test]
fn a_snapshot_holds_the_replies_the_forgetting_the_time_and_the_voters() {
    let limits = Limits { clients: 1, ..Limits::default() };
    let (original, copy) = (&mut delivery(limits.clone()), &mut delivery(limits));
    original
        .apply(&Batch { stamp: Stamp(50), requests: vec![request(1, 0, 0)], change: change() }, |_, _| {});
    deliver(original, request(2, 0, 1));
    let mut frozen = original.freeze();
    deliver(original, request(2, 1, 1));

    copy.restore(&mut frozen).unwrap();
    assert_eq!((copy.applied(), copy.roster().voters()), (Slot(2), &voters(0xb2)));
    assert_eq!(deliver(copy, request(2, 0, 1)), Delivered::Repeated(replies(&[2])));
    assert_eq!(deliver(copy, request(1, 0, 0)), Delivered::Forgotten);
    assert_eq!(
        (deliver(copy, request(2, 1, 1)), copy.machine().time),
        (Delivered::Applied(replies(&[3])), Stamp(50))
    );
}

#[test]
fn the_bytes_of_a_frozen_state_are_pinned() {
    let (mut delivery, mut bytes) = (delivery(Limits::default()), Vec::new());
    delivery.apply(
        &Batch { stamp: Stamp(0x55), requests: vec![request(0xc1, 5, 0)], change: change() },
        |_, _| {},
    );
    delivery.freeze().read_to_end(&mut bytes).unwrap();
    let rows =
        bytes.chunks(32).map(|row| String::from_iter(row.iter().map(|byte| format!("{byte:02x}"))) + "\n");
    datadriven::walk("tests/golden", |golden| golden.run(|_| String::from_iter(rows.clone())));
}
