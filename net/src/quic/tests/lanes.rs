//! How a link's lanes share it.

use super::{
    network::{Ends, Network, Setup, frame, ms},
    scenarios::{expect, wan},
};
use crate::{
    Lane,
    limits::{CLIENT_WINDOW_BYTES, LANE_BYTES},
};

const ALL_ENDS: [Ends; 3] = [Ends::NodeToNode, Ends::ClientToNode, Ends::NodeToClient];

#[test]
fn full_log_and_bulk_lanes_share_evenly_and_let_heartbeats_pass() {
    for ends in ALL_ENDS {
        let mut network = Network::new(Setup { ends, ..wan() });
        (network.out.shape.megabits, network.load) = (50, &[Lane::Log, Lane::Bulk]);
        expect(network.run(ms(4000)), |it| (0.35..0.65).contains(&it.bulk) && it.gap < ms(280));
    }
}

#[test]
fn a_control_frame_is_taken_when_the_other_lanes_have_filled_the_window() {
    let load = frame(Lane::Log, 1 << 20);
    for ends in ALL_ENDS {
        let mut network = Network::new(Setup { ends, ..wan() });
        let sender = network.sender();
        for lane in [Lane::Log, Lane::Bulk] {
            (0..LANE_BYTES >> 20).for_each(|_| sender.send(lane, load.clone()));
        }
        assert_eq!(sender.backlog(), 2 * LANE_BYTES);
        sender.write();
        sender.send(Lane::Control, frame(Lane::Control, 1000));
        sender.write();
        assert_eq!(sender.backlog_of(Lane::Control), 0, "{ends:?}");
        if ends == Ends::NodeToClient {
            assert!(2 * LANE_BYTES - sender.backlog() <= CLIENT_WINDOW_BYTES);
        }
    }
}

#[test]
fn what_a_client_sends_ahead_of_a_gap_counts_as_buffered() {
    let mut network = Network::new(Setup { ends: Ends::ClientToNode, ..wan() });
    network.out.shape.loss = 1.0;
    network.sender().send(Lane::Log, frame(Lane::Log, 1000));
    network.run(ms(1));
    network.out.shape.loss = 0.0;
    network.sender().send(Lane::Log, frame(Lane::Log, 100_000));
    network.run(ms(60));
    assert!(network.receiver().buffered() > 100_000);
    network.run(ms(500));
    assert_eq!(network.receiver().buffered(), 0);
}
