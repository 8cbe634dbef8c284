//! A router against a node that answers little or nothing.

use std::time::Duration;

use bytes::Bytes;
use loggos_client::{
    Error,
    internal::{ClientLimits, Kind, Operation, Router},
};
use loggos_core::{ClientId, ClusterId, Instant, Mode, Slot, Support, Version};
use loggos_net::{
    Frame, Role, WireVersion,
    link::{LinkAction, LinkEvent},
    wire::{Answer, Reply, Welcome},
};

fn at(millis: u64) -> Instant {
    Instant::default() + Duration::from_millis(millis)
}

fn welcome(groups: u32) -> Bytes {
    let welcome = Welcome {
        cluster: Some(ClusterId(1)),
        absent: Vec::new(),
        mode: Mode::ForcedLog,
        groups,
        shard: 0,
        shards: 1,
        max_batch: 100,
        epoch: Default::default(),
        nodes: Vec::new(),
        member: None,
        is_draining: false,
        is_slow: false,
        election_timeout: None,
        peers: Vec::new(),
        clock: None,
        logs_ahead: Vec::new(),
        map: None,
        replicas: Vec::new(),
        disks: Vec::new(),
        support: Support::first(),
        reached: Version::FIRST,
        can_split: false,
        first_and_dealt_groups: None,
        profile: Default::default(),
    };
    Frame::Welcome(welcome).encode()
}

/// The milliseconds from a call until its link is closed, if the node died after its welcome. With a
/// `refusal`, it first turns the call down after so many milliseconds.
fn time_to_notice(handshake: u64, round_trip: u64, refusal: Option<u64>) -> Option<u64> {
    let mut router =
        Router::new(ClientId(1), &"n1=h:1".parse().unwrap(), None, ClientLimits::default().into());
    router.submit(
        Operation { kind: Kind::Write, version: 1, to: 0.into(), deadline: at(60_000), token: () },
        b"command",
        at(0),
    );
    router.step(at(0));
    let Some(LinkAction::Dial(link, _)) = router.poll_link() else { panic!("it dials first") };
    router.handle_link(LinkEvent::Up(link, Role::Node("n1".into()), WireVersion::NEWEST), at(handshake));
    let mut called = handshake + round_trip;
    router.handle_link(LinkEvent::Frame(link, welcome(1)), at(called));
    if let Some(delay) = refusal {
        router.step(at(called));
        called += delay;
        let reply = Reply { id: 1, chosen: Slot(0), answer: Answer::NotLeader(None) };
        router.handle_link(LinkEvent::Frame(link, Frame::Reply(reply).encode()), at(called));
    }
    (0..30_000).step_by(10).find(|waited| {
        router.step(at(called + waited));
        std::iter::from_fn(|| router.poll_link()).any(|action| matches!(action, LinkAction::Close(..)))
    })
}

#[test]
fn a_handshake_that_waited_for_the_node_to_start_does_not_make_the_link_pass_for_slow() {
    assert_eq!(time_to_notice(1000, 1, None), time_to_notice(1, 1, None));
    assert!(time_to_notice(1, 1, None).is_some_and(|millis| (300..400).contains(&millis)));
}

#[test]
fn nor_does_one_slow_greeting_once_a_call_has_been_answered_sooner() {
    assert!(time_to_notice(200, 200, None).is_some_and(|millis| millis >= 800));
    assert!(time_to_notice(200, 200, Some(1)).is_some_and(|millis| (300..400).contains(&millis)));
}

#[test]
fn a_slow_link_is_given_up_too_although_its_calls_are_sent_again_meanwhile() {
    assert!(time_to_notice(1000, 1000, None).is_some_and(|millis| (4000..5100).contains(&millis)));
}

#[test]
fn beyond_its_limit_of_requests_groups_take_turns_and_their_calls_gather() {
    let limits = ClientLimits { requests: 2, ..ClientLimits::default() };
    let mut router = Router::new(ClientId(1), &"n1=h:1".parse().unwrap(), None, limits.into());
    let write = |route: u64| Operation {
        kind: Kind::Write,
        version: 1,
        to: route.into(),
        deadline: at(60_000),
        token: (),
    };
    router.submit(write(0), b"", at(0));
    router.step(at(0));
    let Some(LinkAction::Dial(link, _)) = router.poll_link() else { panic!("it dials first") };
    router.handle_link(LinkEvent::Up(link, Role::Node("n1".into()), WireVersion::NEWEST), at(0));
    router.handle_link(LinkEvent::Frame(link, welcome(4)), at(0));
    // Each request that leaves, as its group and the number of its commands.
    let mut step = |routes: &[u64], now| {
        for &route in routes.iter() {
            router.submit(write(route), b"", at(now));
        }
        router.step(at(now));
        let frames = std::iter::from_fn(|| router.poll_link()).filter_map(|action| {
            let LinkAction::Send(_, _, frame) = action else { return None };
            Some(Frame::decode(&frame).unwrap())
        });
        Vec::from_iter(frames.flat_map(Frame::unpack).filter_map(|frame| {
            let Frame::Call(call) = frame else { return None };
            Some((call.group.0, call.body.items().len()))
        }))
    };
    assert_eq!(step(&[1, 3, 2], 0), [(0, 1), (1, 1)]);
    assert_eq!(step(&[0, 2, 3, 3], 9), []);
    assert_eq!(step(&[], 10), [(3, 3), (2, 2)], "an unanswered request holds the others up for one tick");
    assert_eq!(step(&[], 20), [(0, 1)]);
}

#[test]
fn a_withdrawn_write_is_never_sent_and_one_in_flight_is_in_doubt() {
    let mut router =
        Router::new(ClientId(1), &"n1=h:1".parse().unwrap(), None, ClientLimits::default().into());
    let write =
        |token| Operation { kind: Kind::Write, version: 1, to: 0.into(), deadline: at(60_000), token };
    let submit =
        |router: &mut Router<_>, token: &'static str| router.submit(write(token), token.as_bytes(), at(0));
    for token in ["unrouted", "in flight"] {
        submit(&mut router, token);
    }
    router.withdraw(|&token| token == "unrouted", at(0));
    router.step(at(0));
    let Some(LinkAction::Dial(link, _)) = router.poll_link() else { panic!("it dials first") };
    router.handle_link(LinkEvent::Up(link, Role::Node("n1".into()), WireVersion::NEWEST), at(0));
    router.handle_link(LinkEvent::Frame(link, welcome(1)), at(0));
    router.step(at(0));
    for token in ["queued", "another's"] {
        submit(&mut router, token);
    }
    router.withdraw(|&token| token != "another's", at(1));
    router.step(at(1));

    let ended =
        router.outcomes().map(|(token, outcome)| (token, matches!(outcome, Err(Error::DidNotHappen(_)))));
    assert_eq!(Vec::from_iter(ended), [("unrouted", true), ("queued", true), ("in flight", false)]);
    let sent = format!("{:?}", Vec::from_iter(std::iter::from_fn(|| router.poll_link())));
    let were_sent = ["unrouted", "in flight", "queued", "another's"].map(|token| sent.contains(token));
    assert_eq!(were_sent, [false, true, false, true]);
}
