//! Exactly-once delivery, and log time.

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
}

fn delivery(limits: Limits) -> Delivery<Counter> {
    Delivery::new(GroupId(0), Counter::default(), &limits)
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
    delivery
        .apply(&Batch { stamp: Stamp(0), requests: vec![request] }, |_, delivered| outcome = Some(delivered));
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
        delivery.apply(&Batch { stamp: Stamp(stamp), requests: vec![request(1, sequence, 0)] }, |_, _| {});
        assert_eq!(delivery.machine().time, Stamp(expected));
    }
}
