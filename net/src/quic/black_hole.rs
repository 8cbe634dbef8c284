//! Noticing that a path no longer carries large packets, before that costs an election.
//!
//! quinn waits for four separate bursts of loss, and does not count one that includes a small packet.
//! Meanwhile heartbeats are lost with the large frames whose packets they share. This acts on the first loss
//! that a smaller MTU would explain. A false alarm costs little: the window stays, and discovery starts
//! again at once.
//!
//! A packet that the local interface refuses with `EMSGSIZE` is lost like any other, and is found the same way.

use std::time::{Duration, Instant};

use quinn_proto::Transmit;

use super::{congestion::Congestion, sizes::MTU_MIN};

/// An MTU that has worked so lately is not suspected. On a LAN, that leaves time to try it again after a full
/// queue or a paused peer has dropped the end of a burst.
const PATIENCE: Duration = Duration::from_millis(15);
/// So many packets, all unanswered for a round trip, have not been lost by chance.
const STALL_PACKETS: u64 = 8;
/// How long a link may send nothing but large packets.
const LARGE_ONLY: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct BlackHoleDetector {
    /// QUIC's counts of lost packets and bytes, when they were last looked at.
    lost: (u64, u64),
    /// Since when all packets have been large.
    large_since: Option<Instant>,
    is_ping_due: bool,
}

impl BlackHoleDetector {
    pub(super) fn note_sent(&mut self, now: Instant, transmit: &Transmit) {
        if transmit.size <= usize::from(MTU_MIN) {
            (self.large_since, self.is_ping_due) = (None, false);
        } else {
            self.is_ping_due = now - *self.large_since.get_or_insert(now) >= LARGE_ONLY;
        }
    }

    /// Whether a small packet should follow now. QUIC learns of a loss only when a later packet arrives, and
    /// sends no probe of its own for as long as there is something new to send.
    pub(super) fn take_ping(&mut self) -> bool {
        let is_due = std::mem::take(&mut self.is_ping_due);
        if is_due {
            self.large_since = None;
        }
        is_due
    }

    /// Goes back to the smallest MTU if packets have been lost, and large ones no longer arrive.
    pub(super) fn check(&mut self, now: Instant, quic: &mut quinn_proto::Connection) {
        let path = quic.stats().path;
        let (packets, bytes) = std::mem::replace(&mut self.lost, (path.lost_packets, path.lost_bytes));
        let Some(size) = (path.lost_bytes - bytes).checked_div(path.lost_packets - packets) else { return };
        // Packets above today's MTU were sent before it was lowered.
        if size <= MTU_MIN.into() || size > path.current_mtu.into() {
            return;
        }
        let Some(controller) = Congestion::of(quic) else { return };
        let was_fine_lately = controller.sizes().full_acked().is_some_and(|at| now - at < PATIENCE);
        let is_suspect = !controller.sizes().has_carried(size, controller.last_lost());
        // While QUIC is still finding earlier losses, it puts off the probes that would reveal the later ones.
        let (last_ack, in_flight) = controller.last_ack();
        let has_stalled =
            in_flight > STALL_PACKETS * u64::from(path.current_mtu) && now - last_ack > path.rtt;
        if !was_fine_lately && (is_suspect || has_stalled) {
            controller.outlive_path(now, quic);
        }
    }
}
