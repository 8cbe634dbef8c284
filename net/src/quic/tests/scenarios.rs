//! The paths that links must hold on.

use std::time::Duration;

use super::{
    network::{Ends, Network, Report, Setup, ms},
    path::Shape,
};
use crate::Lane;

/// Gigabit Ethernet, with the same delay each way.
pub(super) fn gigabit(round_trip: Duration) -> Setup {
    let shape =
        Shape { delay: round_trip / 2, jitter: ms(0), loss: 0.0, megabits: 1000, queue: ms(20), mtu: 1500 };
    // Other seeds are for checking that a change does not hold by luck.
    let seed = std::env::var("QUIC_SEED").map_or(0, |seed| seed.parse().expect("a seed is from 0 to 255"));
    Setup { out: shape, back: shape, links: 1, ends: Ends::NodeToNode, tune: |_| {}, seed }
}

pub(super) fn lan() -> Setup {
    let mut setup = gigabit(Duration::from_micros(100));
    setup.out.queue = ms(2);
    setup
}

pub(super) fn wan() -> Setup {
    gigabit(ms(50))
}

/// Two links behind a slow uplink.
pub(super) fn shared(mut setup: Setup, megabits: u64, queue: Duration) -> Setup {
    (setup.links, setup.out.megabits, setup.out.queue) = (2, megabits, queue);
    setup
}

/// A path whose way out takes 80 ± 40 ms, and whose way back takes next to nothing.
pub(super) fn jittery(mtu: usize) -> Setup {
    let mut setup = lan().with_mtu(mtu);
    (setup.out.delay, setup.out.jitter) = (ms(80), ms(40));
    setup
}

impl Setup {
    pub(super) fn with_loss(mut self, loss: f64) -> Self {
        (self.out.loss, self.back.loss) = (loss, loss);
        self
    }

    pub(super) fn with_mtu(mut self, mtu: usize) -> Self {
        (self.out.mtu, self.back.mtu) = (mtu, mtu);
        self
    }

    /// A network whose senders start to keep the Log lane full.
    pub(super) fn loaded(self) -> Network {
        let mut network = Network::new(self);
        network.load = &[Lane::Log];
        network
    }

    /// What happens in the first `time` of full load.
    pub(super) fn saturate(self, time: Duration) -> Report {
        self.loaded().run(time)
    }
}

/// What happens in the second after the MTU has fallen to `mtu`.
pub(super) fn shrink(network: &mut Network, mtu: usize) -> Report {
    (network.out.shape.mtu, network.back.shape.mtu) = (mtu, mtu);
    network.run(ms(1000))
}

#[track_caller]
pub(super) fn expect(report: Report, holds: impl FnOnce(&Report) -> bool) {
    assert!(holds(&report), "{report:.3?}");
}
