//! A shard's end of a link from its node's own handle.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;
use loggos_net::limits::LANE_BYTES;
use tokio::sync::mpsc;

pub(crate) struct LocalLink {
    frames: mpsc::UnboundedSender<Bytes>,
    /// What bounds that queue.
    backlog: Arc<AtomicUsize>,
}

impl LocalLink {
    /// The other end takes from `backlog` what it reads from `frames`.
    pub(super) fn new(frames: mpsc::UnboundedSender<Bytes>, backlog: Arc<AtomicUsize>) -> Self {
        Self { frames, backlog }
    }

    pub(super) fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    /// Queues a frame, or drops it if the other end has stopped reading.
    pub(super) fn send(&self, frame: Bytes) {
        if self.backlog() + frame.len() <= LANE_BYTES {
            self.backlog.fetch_add(frame.len(), Relaxed);
            let _ = self.frames.send(frame);
        }
    }
}
