//! The table in `docs/quic.md`: other controllers and thresholds, on the same paths.

use std::{any::Any, sync::Arc, time::Instant};

use quinn_proto::{
    RttEstimator, TransportConfig, VarInt,
    congestion::{BbrConfig, Controller, ControllerFactory, CubicConfig},
};

use super::{
    network::{Network, Report, Setup, ms},
    scenarios::{gigabit, jittery, lan, shared, shrink, wan},
};
use crate::quic::{
    congestion::INITIAL_WINDOW,
    gauge::{Ack, Gauge},
};

type Tune = fn(&mut TransportConfig);

const CANDIDATES: [(&str, Tune); 7] = [
    ("release 1", |it| {
        it.congestion_controller_factory(cubic(1 << 20)).packet_threshold(3).time_threshold(1.125);
        it.stream_receive_window(VarInt::from_u32(8 << 20));
    }),
    ("Cubic", |it| _ = it.congestion_controller_factory(cubic(INITIAL_WINDOW))),
    ("BBR", |it| _ = it.congestion_controller_factory(Arc::new(BbrConfig::default()))),
    ("filtered Cubic", |it| _ = it.congestion_controller_factory(Arc::new(FilterFactory))),
    ("ours, 3 and 9/8", |it| _ = it.packet_threshold(3).time_threshold(1.125)),
    ("ours, 129 and 2", |it| _ = it.time_threshold(2.0)),
    ("**ours**", |_| {}),
];

#[test]
#[ignore = "prints a table"]
fn compare_the_candidates() {
    let saturate: fn(Setup) -> Report = |setup| setup.saturate(ms(10_000));
    let briefly: fn(Setup) -> Report = |setup| setup.saturate(ms(3000));
    let idle: fn(Setup) -> Report = |setup| Network::new(setup).run(ms(600_000));
    let black_hole: fn(Setup) -> Report = |setup| {
        let at_phases = [0, 17, 33].map(|phase| {
            let mut network = setup.with_mtu(9000).loaded();
            network.run(ms(1000 + phase));
            shrink(&mut network, 1500)
        });
        at_phases.into_iter().max_by_key(|report| report.gap).unwrap()
    };
    let mut jittery_acks = jittery(1500);
    (jittery_acks.out, jittery_acks.back) = (jittery_acks.back, jittery_acks.out);
    let paths = [
        ("LAN", lan(), briefly),
        ("LAN, 1% loss", lan().with_loss(0.01), briefly),
        ("50 ms", wan(), briefly),
        ("300 ms", gigabit(ms(300)), saturate),
        ("50 ms, 1% loss", wan().with_loss(0.01), briefly),
        ("50 ms, 1% loss, idle", wan().with_loss(0.01), idle),
        ("LAN, 1% loss, idle", lan().with_loss(0.01), idle),
        ("jitter, MTU 9,000", jittery(9000), saturate),
        ("jitter, MTU 1,500", jittery(1500), saturate),
        ("jitter on the way back", jittery_acks, saturate),
        ("two on 100 Mbit/s, LAN, 50 ms queue", shared(lan(), 100, ms(50)), saturate),
        ("two on 10 Mbit/s, LAN, 50 ms queue", shared(lan(), 10, ms(50)), saturate),
        ("two on 100 Mbit/s, 50 ms, 5 ms queue", shared(wan(), 100, ms(5)), saturate),
        ("MTU shrinks, LAN", lan(), black_hole),
        ("MTU shrinks, 50 ms", wan(), black_hole),
    ];
    println!(
        "| path | {} |\n|{}",
        CANDIDATES.map(|(name, _)| name).join(" | "),
        " --- |".repeat(CANDIDATES.len() + 1)
    );
    for (name, setup, run) in paths {
        let cells = CANDIDATES.map(|(_, tune)| {
            let Report { goodput, resent, gap, .. } = run(Setup { tune, ..setup });
            format!("{goodput:.1} / {:.0}% / {}", resent * 100.0, gap.as_millis())
        });
        println!("| {name} | {} |", cells.join(" | "));
    }
}

fn cubic(initial_window: u64) -> Arc<CubicConfig> {
    let mut cubic = CubicConfig::default();
    cubic.initial_window(initial_window);
    Arc::new(cubic)
}

/// quinn's Cubic, which hears only of the losses that the gauge takes for congestion.
struct Filter {
    cubic: Box<dyn Controller>,
    gauge: Gauge,
    mtu: u64,
}

struct FilterFactory;

impl ControllerFactory for FilterFactory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Filter {
            cubic: cubic(INITIAL_WINDOW).build(now, mtu),
            gauge: Gauge::new(now),
            mtu: mtu.into(),
        })
    }
}

impl Controller for Filter {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.gauge.note_ack(now, Ack { bytes, first_sent: sent, last_sent: sent }, 0, self.mtu);
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, bytes: u64) {
        self.gauge.note_loss(bytes);
        if is_persistent || self.gauge.shows_queue() || self.gauge.shows_heavy_loss(self.mtu) {
            self.gauge.forget_losses();
            self.cubic.on_congestion_event(now, sent, is_persistent, bytes);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu.into();
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window()
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), gauge: self.gauge.clone(), mtu: self.mtu })
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
