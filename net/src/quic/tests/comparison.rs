//! The table in `docs/quic.md`: quinn's controllers and thresholds beside ours, on the same paths.

use std::sync::Arc;

use quinn_proto::{
    TransportConfig,
    congestion::{BbrConfig, CubicConfig},
};

use super::{
    network::{Network, Report, Setup, ms},
    scenarios::{gigabit, jittery, lan, shared, shrink, wan},
};
use crate::quic::congestion::INITIAL_WINDOW;

type Tune = fn(&mut TransportConfig);

const CANDIDATES: [(&str, Tune); 4] = [
    ("quinn's Cubic", |it| _ = it.congestion_controller_factory(cubic())),
    ("quinn's BBR", |it| _ = it.congestion_controller_factory(Arc::new(BbrConfig::default()))),
    ("quinn's thresholds", |it| _ = it.packet_threshold(3).time_threshold(1.125)),
    ("**Loggos**", |_| {}),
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

fn cubic() -> Arc<CubicConfig> {
    let mut cubic = CubicConfig::default();
    cubic.initial_window(INITIAL_WINDOW);
    Arc::new(cubic)
}
