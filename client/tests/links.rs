//! How soon a router gives up the link to a node that has died.

use std::time::Duration;

use loggos_client::router::{Kind, Operation, Router};
use loggos_net::{
    Frame, Role,
    link::{LinkAction, LinkEvent},
    wire::Welcome,
};
use loggos_paxos::{ClientId, ClusterId, Instant, Limits, Mode};

fn at(millis: u64) -> Instant {
    Instant::default() + Duration::from_millis(millis)
}

/// The milliseconds from a call until its link is closed, if the node died after its welcome.
fn time_to_notice(handshake: u64, round_trip: u64) -> Option<u64> {
    let mut router = Router::new(ClientId(1), &"n1=h:1".parse().unwrap(), None, Limits::default().into());
    router.submit(Operation { kind: Kind::Write, route: 0, deadline: at(60_000), token: () }, b"command");
    router.step(at(0));
    let Some(LinkAction::Dial(link, _)) = router.poll_link() else { panic!("it dials first") };
    router.handle_link(LinkEvent::Up(link, Role::Node("n1".into())), at(handshake));
    let welcome = Welcome {
        cluster: Some(ClusterId(1)),
        absent: Vec::new(),
        mode: Mode::ForcedLog,
        groups: 1,
        shard: 0,
        shards: 1,
        max_batch: 1,
        epoch: Default::default(),
        nodes: Vec::new(),
        member: None,
        is_draining: false,
        map: None,
        replicas: Vec::new(),
        disks: Vec::new(),
    };
    let called = handshake + round_trip;
    router.handle_link(LinkEvent::Frame(link, Frame::Welcome(welcome).encode()), at(called));
    (0..30_000).step_by(10).find(|waited| {
        router.step(at(called + waited));
        std::iter::from_fn(|| router.poll_link()).any(|action| matches!(action, LinkAction::Close(..)))
    })
}

#[test]
fn a_handshake_that_waited_for_the_node_to_start_does_not_make_the_link_pass_for_slow() {
    assert_eq!(time_to_notice(1000, 1), time_to_notice(1, 1));
    assert!(time_to_notice(1, 1).is_some_and(|millis| (300..400).contains(&millis)));
}

#[test]
fn a_slow_link_is_given_up_too_although_its_calls_are_sent_again_meanwhile() {
    assert!(time_to_notice(1000, 1000).is_some_and(|millis| (4000..5100).contains(&millis)));
}
