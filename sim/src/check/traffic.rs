//! The promise that a slow network is not made slower by copies.

use loggos_net::Frame;

use super::{Promise, Verdict};

/// How often a chosen byte may cross the network to each follower. A change of leader sends the undecided
/// slots again, and a follower that is far behind may get a snapshot in place of slots that were on their way.
const COPIES: f64 = 1.5;

/// The bytes of slots and snapshots that nodes have sent each other, and the bytes that were chosen.
#[derive(Default)]
pub(crate) struct Traffic {
    sent: usize,
    chosen: usize,
}

impl Traffic {
    pub(crate) fn note_sent(&mut self, frame: &Frame) {
        self.sent += match frame {
            Frame::Paxos(envelope) => envelope.message.cost(),
            Frame::Chunk(chunk) => chunk.bytes.cost(),
            _ => 0,
        };
    }

    pub(crate) fn note_chosen(&mut self, bytes: usize) {
        self.chosen += bytes;
    }

    /// The bytes sent for each byte chosen and each of a group's `followers`.
    fn copies(&self, followers: usize) -> f64 {
        self.sent as f64 / (self.chosen * followers).max(1) as f64
    }

    /// It holds only where no frame and no replica has been lost.
    pub(crate) fn check(&self, followers: usize) -> Verdict {
        let copies = self.copies(followers);
        Promise::Traffic.require(copies <= COPIES, || {
            format!("each follower was sent {copies:.2} bytes for each that was chosen")
        })
    }
}
