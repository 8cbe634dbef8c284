use std::sync::Arc;

use loggos_core::{Mode, NodeId, Slot};
use loggos_net::{
    Role,
    link::{Ending, LinkAction, LinkId},
    wire::Hello,
};
use loggos_paxos::{Envelope, LogEntry, Message, Outgoing, Recipient, founding::Stage};

use super::{Peers, check_hello};
use crate::shard::{
    ShardLimits,
    fixtures::{GROUP, LINK, NOW, Rig, actions, setup},
    identity::Objection,
};

fn node(index: usize) -> (Rig, Peers) {
    (
        Rig::new(Mode::Winter, setup(index, 2)),
        Peers::new(Default::default(), Default::default(), &Default::default()),
    )
}

fn hello(rig: &Rig) -> Hello {
    rig.node.hello(rig.groups.reached())
}

fn dial(rig: &mut Rig, peers: &mut Peers) -> Option<LinkId> {
    peers.dial(&rig.node, rig.groups.assignment(), &mut rig.output, rig.now);
    actions(&mut rig.output).into_iter().find_map(|action| match action {
        LinkAction::Dial(link, _) => Some(link),
        LinkAction::Send(..) | LinkAction::Close(..) => None,
    })
}

#[test]
fn a_link_carries_the_protocol_only_after_the_hello() {
    let ((mut rig, mut peers), theirs) = (node(0), hello(&node(1).0));
    assert!(peers.accept(LINK, &theirs, hello(&rig), &mut rig.output, NOW));
    assert_eq!((peers.sender(LINK), peers.link_to(NodeId(1), GROUP)), (None, None));
    peers.handle_hello(LINK, theirs, &mut rig.node, &mut rig.groups, &mut rig.output, NOW).unwrap();
    assert_eq!(
        (peers.sender(LINK).map(|peer| peer.node), peers.link_to(NodeId(1), GROUP)),
        (Some(NodeId(1)), Some(LINK))
    );
}

#[test]
fn hellos_to_a_node_that_waits_to_be_added_back_off() {
    let (mut rig, mut peers) = node(0);
    let theirs = Hello { stage: Stage::Joining, standing: None, ..hello(&node(1).0) };
    assert!(peers.accept(LINK, &theirs, hello(&rig), &mut rig.output, NOW));
    peers.handle_hello(LINK, theirs, &mut rig.node, &mut rig.groups, &mut rig.output, NOW).unwrap();
    actions(&mut rig.output);
    let tick = ShardLimits::default().protocol.tick;
    let greeted = (1..=12).filter(|&ticks| {
        peers.greet(&mut rig.node, &mut rig.groups, &mut rig.output, NOW + tick * ticks);
        !actions(&mut rig.output).is_empty()
    });
    assert_eq!(Vec::from_iter(greeted), [1, 2, 4, 8, 12]);
}

#[test]
fn when_two_dials_cross_the_earlier_name_keeps_its_own() {
    for (index, keeps_its_own) in [(0, true), (1, false)] {
        let ((mut rig, mut peers), theirs) = (node(index), hello(&node(1 - index).0));
        let own = dial(&mut rig, &mut peers).unwrap();
        peers.handle_connected(own, hello(&rig), &mut rig.output);
        peers.accept(LINK, &theirs, hello(&rig), &mut rig.output, NOW);
        assert_eq!((peers.has(own), peers.has(LINK)), (keeps_its_own, !keeps_its_own));
    }
}

#[test]
fn a_lost_link_is_dialled_again_sooner_than_a_refused_one() {
    for (ending, is_soon) in [(Ending::Lost(String::new()), true), (Ending::Refused(String::new()), false)] {
        let (mut rig, mut peers) = node(0);
        let link = dial(&mut rig, &mut peers).unwrap();
        assert!(peers.forget(link, &ending, &mut rig.node, &mut rig.output, NOW));
        assert_eq!(dial(&mut rig, &mut peers), None);
        rig.now = NOW + ShardLimits::default().link.redial;
        assert_eq!(dial(&mut rig, &mut peers).is_some(), is_soon);
    }
}

#[test]
fn a_hello_needs_its_own_certificate_and_a_version_that_this_node_runs() {
    let (rig, mut theirs) = (node(0).0, hello(&node(1).0));
    let check = |hello: &Hello, name: &str| {
        check_hello(hello, &Role::Node(name.into()), &rig.node, rig.groups.reached(), Ok(()))
    };
    assert!(check(&theirs, "n2").is_ok());
    assert!(matches!(check(&theirs, "n3"), Err(Objection::Refuse(_))));
    theirs.reached.machine += 1;
    assert!(matches!(check(&theirs, "n2"), Err(Objection::Expel(_))));
}

#[test]
fn when_all_windows_are_full_the_same_majority_is_sent_each_accept() {
    let [mut rig, followers @ ..] = [0, 1, 2].map(|index| Rig::new(Mode::Winter, setup(index, 3)));
    let limits = ShardLimits { follower_bytes: 1, ..ShardLimits::default() };
    let (mut peers, links) =
        (Peers::new(Arc::new(limits), Default::default(), &Default::default()), [1, 2].map(LinkId::Accepted));
    for (link, theirs) in links.into_iter().zip(followers.iter().map(hello)) {
        assert!(peers.accept(link, &theirs, hello(&rig), &mut rig.output, NOW));
        peers.handle_hello(link, theirs, &mut rig.node, &mut rig.groups, &mut rig.output, NOW).unwrap();
    }
    actions(&mut rig.output);
    let mut links_used_for = |slot| {
        let entry = LogEntry { slot: Slot(slot), ballot: Default::default(), batch: Default::default() };
        let message = Message::Accept { entry, chosen: Slot(0) };
        let envelope = Envelope { group: GROUP, from: rig.group().replica().context().me, message };
        peers.send(
            Outgoing { to: Recipient::All, envelope },
            &rig.groups,
            |_, _| false,
            &mut rig.output,
            NOW,
        );
        let sent = actions(&mut rig.output);
        links.map(|link| sent.iter().any(|action| matches!(action, LinkAction::Send(to, ..) if *to == link)))
    };
    // No receipt comes, so the first accept fills both windows.
    assert_eq!(links_used_for(1), [true, true]);
    assert_eq!([2, 3, 4].map(links_used_for), [[true, false]; 3]);
}
