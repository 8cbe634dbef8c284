//! What links deliver on each kind of path, and whether heartbeats get through meanwhile.

use super::{
    network::{Network, Report, ms},
    scenarios::{expect, gigabit, jittery, lan, shared, wan},
};
use crate::Lane;

#[test]
fn a_long_path_is_fast_soon_after_the_start_and_after_pauses() {
    let mut network = wan().loaded();
    network.run(ms(400));
    expect(network.run(ms(300)), |it| it.goodput > 60.0 && it.gap < ms(200));
    for _ in 0..2 {
        network.load = &[];
        while network.run(ms(200)).goodput > 0.0 {}
        network.load = &[Lane::Log];
        expect(network.run(ms(200)), |it| it.goodput > 60.0 && it.gap < ms(200));
    }
}

#[test]
fn the_windows_suit_a_round_trip_of_300_ms() {
    let mut network = gigabit(ms(300)).loaded();
    network.run(ms(2400));
    expect(network.run(ms(1200)), |it| it.goodput > 40.0 && it.gap < ms(250));
}

#[test]
fn random_loss_is_not_taken_for_congestion() {
    let mut setup = wan().with_loss(0.01);
    setup.out.megabits = 200;
    expect(setup.saturate(ms(4000)), |it| it.goodput > 15.0 && it.resent < 0.05 && it.gap < ms(250));
}

#[test]
fn a_route_that_gets_longer_is_not_taken_for_a_queue_for_long() {
    let mut setup = lan().with_loss(0.01);
    (setup.out.megabits, setup.out.queue) = (100, ms(20));
    let mut network = setup.loaded();
    network.run(ms(500));
    (network.out.shape.delay, network.back.shape.delay) = (ms(25), ms(25));
    network.run(ms(6000));
    expect(network.run(ms(2000)), |it| it.goodput > 8.0);
}

#[test]
fn reordering_is_not_taken_for_loss() {
    expect(jittery(9000).saturate(ms(10_000)), |it| it.goodput > 4.0 && it.resent < 0.05 && it.gap < ms(300));
    // quinn discards a packet that 129 have overtaken, which allows these no more than about 2.4 MB/s.
    expect(jittery(1500).saturate(ms(10_000)), |it| it.goodput > 1.2 && it.resent < 0.05 && it.gap < ms(300));
}

#[test]
fn acknowledgements_do_not_crowd_out_heartbeats_on_a_way_back_with_jitter() {
    let mut setup = jittery(1500);
    (setup.out, setup.back) = (setup.back, setup.out);
    expect(setup.saturate(ms(1500)), |it| it.goodput > 40.0 && it.gap < ms(200));
}

#[test]
fn two_links_share_a_slow_uplink() {
    for (megabits, time) in [(100, ms(6000)), (10, ms(20_000))] {
        let mut network = shared(lan(), megabits, ms(50)).loaded();
        let fills_it = |it: &Report| it.goodput * 8.0 > 0.9 * megabits as f64 && it.gap < ms(280);
        expect(network.run(time), |it| fills_it(it) && it.least_link > 0.25);
        expect(network.run(time), |it| fills_it(it) && it.least_link > 0.4 && it.resent < 0.04);
    }
}

#[test]
fn two_links_share_a_long_path_with_a_shallow_queue() {
    let mut network = shared(wan(), 100, ms(5)).loaded();
    expect(network.run(ms(6000)), |it| it.goodput > 10.0 && it.gap < ms(300));
    expect(network.run(ms(6000)), |it| {
        it.goodput > 10.0 && it.least_link > 0.3 && it.resent < 0.05 && it.gap < ms(300)
    });
}

#[test]
fn a_lost_heartbeat_is_soon_repaired_on_a_lan() {
    let setup = lan().with_loss(0.01);
    expect(Network::new(setup).run(ms(60_000)), |it| it.resent > 0.0 && it.gap < ms(90));
    expect(setup.saturate(ms(500)), |it| it.goodput > 60.0 && it.gap < ms(90));
}

#[test]
fn a_link_recovers_from_an_outage() {
    let mut setup = wan();
    setup.out.megabits = 100;
    let mut network = setup.loaded();
    network.run(ms(1000));
    network.out.shape.loss = 1.0;
    network.run(ms(1000));
    network.out.shape.loss = 0.0;
    network.run(ms(2000));
    expect(network.run(ms(1000)), |it| it.goodput > 10.0);
}

#[test]
fn thousands_of_gaps_in_a_stream_do_not_end_the_link() {
    let mut network = gigabit(ms(200)).loaded();
    network.run(ms(1600));
    let (_, lost) = network.sender().packets();
    network.out.shape.loss = 0.4;
    network.run(ms(200));
    network.out.shape.loss = 0.0;
    network.run(ms(1000));
    assert!(network.sender().packets().1 > lost + 3000);
    expect(network.run(ms(400)), |it| it.goodput > 10.0);
}
