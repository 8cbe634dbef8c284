//! The congestion controller, which tells a full path from one that merely loses packets.
//!
//! As in TCP Veno, a loss counts only if the round trip shows a queue. As in BBRv2, heavy loss always counts,
//! since a shallow queue does not show. `docs/quic.md` compares it with quinn's own controllers.

use std::{
    any::Any,
    cell::Cell,
    sync::Arc,
    time::{Duration, Instant},
};

use quinn_proto::{
    RttEstimator,
    congestion::{Controller, ControllerFactory},
};

use super::{
    gauge::{Ack, Gauge},
    sizes::Sizes,
};
use crate::limits::WINDOW_BYTES;

/// It holds more jumbo packets than the peer waits for before it acknowledges. More would flood a slow uplink.
pub(super) const INITIAL_WINDOW: u64 = 128 << 10;
const FEWEST_PACKETS: u64 = 4;

/// A cut that is no older when a black hole is found came of the same losses.
const SAME_LOSSES: Duration = Duration::from_millis(5);

thread_local! {
    /// What the factory builds next. quinn has no other way to keep a controller when it resets a path.
    static HEIR: Cell<Option<Box<Congestion>>> = const { Cell::new(None) };
}

#[derive(Clone)]
pub(super) struct Congestion {
    window: u64,
    mtu: u64,
    /// The window at which the path was last full, or zero if that is not known.
    full_at: u64,
    /// When the window was last cut. What was sent before says nothing about the new one.
    cut: Instant,
    /// The window and `full_at` before that cut.
    uncut: (u64, u64),
    /// The acknowledgement that is being handled.
    acked: Option<Ack>,
    gauge: Gauge,
    /// Only a controller hears of single packets, so it keeps these three for finding black holes.
    sizes: Sizes,
    last_lost: Instant,
    last_ack: (Instant, u64),
}

impl Congestion {
    /// A copy of a connection's controller, if it is of this kind.
    pub(super) fn of(quic: &quinn_proto::Connection) -> Option<Box<Self>> {
        quic.congestion_state().clone_box().into_any().downcast().ok()
    }

    pub(super) fn sizes(&self) -> &Sizes {
        &self.sizes
    }

    /// When the packet was sent that was last found to be lost.
    pub(super) fn last_lost(&self) -> Instant {
        self.last_lost
    }

    /// When the last acknowledgement came, and the bytes that it left in flight.
    pub(super) fn last_ack(&self) -> (Instant, u64) {
        self.last_ack
    }

    /// Starts path discovery afresh, and stays on as the controller. A new one would flood a slow path.
    pub(super) fn outlive_path(mut self: Box<Self>, now: Instant, quic: &mut quinn_proto::Connection) {
        // The losses were no congestion. With a cut window, the large packets that still count as in flight
        // would keep heartbeats out until each has timed out.
        if now - self.cut < SAME_LOSSES {
            (self.window, self.full_at) = self.uncut;
        }
        (self.cut, self.uncut) = (now, (self.window, self.full_at));
        self.gauge.forget_losses();
        HEIR.set(Some(self));
        quic.path_changed(now);
    }

    fn set_window(&mut self, bytes: u64) {
        self.window = bytes.clamp(FEWEST_PACKETS * self.mtu, WINDOW_BYTES as u64);
    }

    fn grow(&mut self, acked: u64) {
        // Far above where the path was last full, its limit is unknown again.
        let is_searching = self.window > 2 * self.full_at;
        // Growing by the root lets a smaller window gain on a larger one, so that links even out. Growing by
        // one packet would too, but takes many seconds when windows hold hundreds.
        let root = (self.window * self.mtu).isqrt();
        let per_round = match (is_searching, self.gauge.shows_queue()) {
            (true, false) => self.window,
            // What shows may be only a busy peer, so the search goes on.
            (true, true) => self.window / 8,
            (false, false) => root / 2,
            (false, true) => root / 4,
        };
        self.set_window(self.window + (acked * per_round).div_ceil(self.window));
    }
}

impl Controller for Congestion {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, _: bool, _: &RttEstimator) {
        // This runs for each packet, so the work is left for the end of the acknowledgement.
        let ack = self.acked.get_or_insert(Ack { bytes: 0, first_sent: sent, last_sent: sent });
        (ack.bytes, ack.last_sent) = (ack.bytes + bytes, sent);
        self.sizes.note_ack(now, sent, bytes, self.mtu);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, _: Option<u64>) {
        self.last_ack = (now, in_flight);
        let Some(ack) = self.acked.take() else { return };
        self.gauge.note_ack(now, ack, in_flight, self.mtu);
        if !app_limited
            && ack.last_sent > self.cut
            && !self.gauge.is_at_reordering_limit(self.window, self.mtu)
        {
            self.grow(ack.bytes);
        }
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, bytes: u64) {
        self.last_lost = sent;
        if sent <= self.cut {
            return;
        }
        self.gauge.note_loss(bytes);
        // A window that is hardly used does not grow either, so stray losses must not wear it away.
        let fills_queue = self.gauge.shows_queue() && self.gauge.most_in_flight() >= self.window / 2;
        let uncut = (self.window, self.full_at);
        if is_persistent {
            self.set_window(0);
            self.full_at = 0;
        } else if fills_queue || self.gauge.shows_heavy_loss(self.mtu) {
            // The window may be many times too large. Heartbeats would be lost in each round of gentle cuts.
            self.set_window((self.window * 7 / 10).min(self.gauge.delivered_per_round()));
            self.full_at = self.window * 10 / 7;
        } else {
            return;
        }
        (self.cut, self.uncut) = (now, uncut);
        self.gauge.forget_losses();
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu.into();
        self.set_window(self.window);
    }

    fn window(&self) -> u64 {
        self.window
    }

    fn initial_window(&self) -> u64 {
        INITIAL_WINDOW
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

pub(super) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let mut controller = HEIR.take().unwrap_or_else(|| {
            Box::new(Congestion {
                window: INITIAL_WINDOW,
                mtu: mtu.into(),
                full_at: 0,
                cut: now,
                uncut: (INITIAL_WINDOW, 0),
                acked: None,
                gauge: Gauge::new(now),
                sizes: Sizes::new(),
                last_lost: now,
                last_ack: (now, 0),
            })
        });
        controller.on_mtu_update(mtu);
        controller
    }
}
