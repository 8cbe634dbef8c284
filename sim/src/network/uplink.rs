//! A node's way out to the other nodes, when that has a bandwidth. Frames wait in a queue for each lane.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use bytes::Bytes;
use loggos_net::{Lane, limits::LANE_BYTES};

/// The most that one lane holds the uplink for at a time, unless a packet takes longer.
const TURN: Duration = Duration::from_millis(2);
const PACKET_BYTES: usize = 1200;

/// `E` names a link. As in QUIC, control frames go first, and the other lanes of all links take turns.
pub(super) struct Uplink<E> {
    bytes_a_second: u64,
    lanes: BTreeMap<(E, usize), Queue>,
    /// The last lane that had a turn, among the control lanes and among the others.
    last: [Option<(E, usize)>; 2],
    /// The lane whose turn it is, and the bytes that leave in it.
    sending: Option<((E, usize), usize)>,
}

#[derive(Default)]
struct Queue {
    frames: VecDeque<Bytes>,
    bytes: usize,
    /// How much of the first has left.
    sent: usize,
}

impl<E: Copy + Ord> Uplink<E> {
    pub(super) fn new(bytes_a_second: u64) -> Self {
        Self { bytes_a_second, lanes: BTreeMap::new(), last: [None; 2], sending: None }
    }

    pub(super) fn set_rate(&mut self, bytes_a_second: u64) {
        self.bytes_a_second = bytes_a_second;
    }

    /// Queues a frame, unless its lane is full. Says whether it did.
    pub(super) fn push(&mut self, link: E, lane: Lane, frame: Bytes) -> bool {
        let queue = self.lanes.entry((link, lane as usize)).or_default();
        let fits = queue.bytes + frame.len() <= LANE_BYTES;
        if fits {
            queue.bytes += frame.len();
            queue.frames.push_back(frame);
        }
        fits
    }

    /// Begins the next lane's turn, if it is idle and anything waits. Returns how long that takes.
    pub(super) fn begin_turn(&mut self) -> Option<Duration> {
        if self.sending.is_some() {
            return None;
        }
        let rank = |&(_, lane): &(E, usize)| usize::from(lane != Lane::Control as usize);
        let key =
            self.lanes.keys().copied().min_by_key(|key| (rank(key), Some(*key) <= self.last[rank(key)]))?;
        let most = ((self.bytes_a_second as f64 * TURN.as_secs_f64()) as usize).max(PACKET_BYTES);
        let bytes = most.min(self.lanes[&key].bytes - self.lanes[&key].sent);
        (self.last[rank(&key)], self.sending) = (Some(key), Some((key, bytes)));
        Some(Duration::from_secs_f64(bytes as f64 / self.bytes_a_second as f64))
    }

    /// Ends that turn, and returns the frames that have left whole.
    pub(super) fn end_turn(&mut self) -> Vec<(E, Lane, Bytes)> {
        let Some((key, bytes)) = self.sending.take() else { return Vec::new() };
        let (Some(queue), mut gone) = (self.lanes.get_mut(&key), Vec::new()) else { return Vec::new() };
        queue.sent += bytes;
        while let Some(frame) = queue.frames.pop_front_if(|frame| frame.len() <= queue.sent) {
            (queue.sent, queue.bytes) = (queue.sent - frame.len(), queue.bytes - frame.len());
            gone.push((key.0, Lane::ALL[key.1], frame));
        }
        if queue.frames.is_empty() {
            self.lanes.remove(&key);
        }
        gone
    }

    /// Drops what waits on the links that are not `kept`.
    pub(super) fn retain(&mut self, kept: impl Fn(E) -> bool) {
        self.lanes.retain(|&(link, _), _| kept(link));
    }

    /// All that waits, each lane in its order.
    pub(super) fn into_frames(self) -> impl Iterator<Item = (E, Lane, Bytes)> {
        self.lanes.into_iter().flat_map(|((link, lane), queue)| {
            queue.frames.into_iter().map(move |frame| (link, Lane::ALL[lane], frame))
        })
    }
}
