//! Paths whose MTU shrinks without a word, and paths that only look like that.

use std::time::Duration;

use super::{
    network::{Network, Setup, frame, ms},
    path::HEADERS,
    scenarios::{expect, lan, shared, shrink, wan},
};
use crate::Lane;

/// Paths with jumbo frames, each with the longest gap between heartbeats that it may show.
fn jumbo_paths() -> [(Setup, Duration); 2] {
    let mut long = wan();
    (long.out.megabits, long.out.queue) = (200, ms(10));
    [(lan().with_mtu(9000), ms(100)), (long.with_mtu(9000), ms(300))]
}

fn mtu(network: &mut Network) -> usize {
    usize::from(network.sender().quic.current_mtu()) + HEADERS
}

#[test]
fn heartbeats_go_on_when_the_mtu_shrinks_under_full_load() {
    for (setup, gap) in jumbo_paths() {
        // The gap depends on how long after a heartbeat it happens.
        for (smaller, phase) in [(1500, 1), (1280, 25), (1500, 49)] {
            let mut network = setup.loaded();
            network.run(ms(600 + phase));
            assert!(mtu(&mut network) > 8000);
            expect(shrink(&mut network, smaller), |it| it.gap < gap && it.goodput > 3.0);
        }
    }
}

#[test]
fn heartbeats_go_on_when_the_mtu_shrinks_under_light_load() {
    for (setup, gap) in jumbo_paths() {
        // Each heartbeat shares its packet with a frame that is too large for the new path.
        for (period, bytes) in [(ms(1), 4000), (ms(10), 20_000), (ms(50), 2000), (ms(1000), 8000)] {
            let (mut network, load) = (Network::new(setup), frame(Lane::Log, bytes));
            let send = |network: &mut Network| network.sender().send(Lane::Log, load.clone());
            network.run_with(ms(500), period, send);
            network.out.shape.mtu = 1500;
            expect(network.run_with(ms(3000), period, send), |it| it.gap < gap && it.goodput > 0.0);
            assert!((1400..=1500).contains(&mtu(&mut network)));
        }
    }
}

#[test]
fn a_steady_flow_of_large_packets_does_not_hide_a_black_hole() {
    for (setup, gap) in jumbo_paths() {
        // With seed 6 on the long path, all acknowledgements ride in large packets too.
        for (phase, seed) in [(1, 6), (20, setup.seed), (49, 6)] {
            // A burst opens the window first, so that the flow will not fill it and bring on QUIC's own probes.
            let (mut network, load) = (Setup { seed, ..setup }.loaded(), frame(Lane::Log, 2000));
            network.run(ms(50) + 10 * setup.out.delay);
            network.load = &[];
            while network.run(ms(200)).goodput > 0.0 {}
            let send = |network: &mut Network| network.sender().send(Lane::Log, load.clone());
            network.run_with(ms(100 + phase), ms(1), send);
            network.out.shape.mtu = 1500;
            expect(network.run_with(ms(600), ms(1), send), |it| it.gap < gap && it.goodput > 1.5);
        }
    }
}

#[test]
fn plain_loss_does_not_keep_the_mtu_down() {
    for (setup, _) in jumbo_paths() {
        let setup = setup.with_loss(0.01);
        expect(setup.saturate(ms(2000)), |it| it.at_least_mtu < 0.05);
        let load = frame(Lane::Log, 20_000);
        let send = |network: &mut Network| network.sender().send(Lane::Log, load.clone());
        expect(Network::new(setup).run_with(ms(60_000), ms(100), send), |it| it.at_least_mtu < 0.05);
    }
}

#[test]
fn congestion_and_a_paused_peer_do_not_keep_the_mtu_down() {
    let mut network = shared(lan().with_mtu(9000), 100, ms(50)).loaded();
    expect(network.run(ms(5000)), |it| it.at_least_mtu < 0.05);
    for (setup, _) in jumbo_paths() {
        let mut network = setup.loaded();
        network.run(ms(600));
        network.pause_receivers(ms(400));
        network.run(ms(1000));
        let share = |goodput: f64| goodput * 8.0 / setup.out.megabits as f64;
        expect(network.run(ms(500)), |it| it.at_least_mtu == 0.0 && share(it.goodput) > 0.6);
    }
}

#[test]
fn lost_probes_are_not_counted_as_packets() {
    let mut network = Network::new(lan());
    let path = network.sender().quic.stats().path;
    assert!(path.lost_plpmtud_probes > 0);
    assert_eq!(network.sender().packets(), (path.sent_packets - path.sent_plpmtud_probes, 0));
}
