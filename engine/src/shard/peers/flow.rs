//! What a link to a peer has been given, and what of that the other end has dealt with.
//!
//! A link retransmits by itself, and cannot take back what it has been given. So the sender must know what is
//! still on its way, or its copies would pile up behind the original. It puts a [`Marker`] behind its data, and
//! the receiver sends that back as a receipt once all before it is on the disk.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use loggos_core::{GroupId, Instant, Slot, limits::KIB};
use loggos_net::{
    Frame, LinkActions,
    link::LinkId,
    wire::{Marker, Traffic},
};
use loggos_paxos::{Ballot, LogPosition, Outbox};

/// A marker follows at most so many bytes, and each tick while anything is unconfirmed.
const MARKER_BYTES: usize = 256 * KIB;
/// Receipts that wait for one shard's disk. Further ones are dropped, since later markers cover them.
const HELD_RECEIPTS: usize = 4096;

/// The sender's side of one link.
pub(crate) struct Flow {
    link: LinkId,
    /// The bytes from one marker to the next.
    spacing: u64,
    /// By [`Traffic`].
    counts: [Count; Traffic::ALL.len()],
    /// Whether it has been sent no accept since one that it was too full for.
    is_passed_over: bool,
    /// For each group, the last promise that had entries in it, and the count of accepts' bytes after it.
    promises: BTreeMap<GroupId, (Ballot, Slot, u64)>,
}

#[derive(Clone, Copy, Default)]
struct Count {
    sent: u64,
    marked: u64,
    confirmed: u64,
    /// All that is unconfirmed was sent at this time or later.
    since: Instant,
}

impl Flow {
    /// It asks for a receipt before the link's `window` is full. Otherwise a follower that keeps up would be
    /// passed over until the next tick, and then be sent in pages what it has accepted since.
    pub(super) fn new(link: LinkId, window: usize) -> Self {
        let spacing = MARKER_BYTES.min(window / 2) as u64;
        Self { link, spacing, counts: Default::default(), is_passed_over: false, promises: BTreeMap::new() }
    }

    /// Counts `bytes` that have just been sent. Returns the position by which to ask whether they
    /// [have arrived](Self::has_arrived).
    pub(crate) fn note_sent(
        &mut self,
        traffic: Traffic,
        bytes: usize,
        links: &mut LinkActions,
        now: Instant,
    ) -> u64 {
        self.is_passed_over &= traffic != Traffic::Accepts;
        let count = &mut self.counts[traffic as usize];
        if count.sent == count.confirmed {
            count.since = now;
        }
        count.sent += bytes as u64;
        let sent = count.sent;
        if sent - count.marked >= self.spacing {
            self.mark(traffic, links, now);
        }
        sent
    }

    /// Takes note that an accept has gone to the others only.
    pub(super) fn pass_over(&mut self) {
        self.is_passed_over = true;
    }

    pub(super) fn is_passed_over(&self) -> bool {
        self.is_passed_over
    }

    /// Asks for a receipt of all that is unconfirmed.
    pub(super) fn tick(&mut self, links: &mut LinkActions, now: Instant) {
        for traffic in Traffic::ALL {
            if self.backlog(traffic) > 0 {
                self.mark(traffic, links, now);
            }
        }
        let confirmed = self.counts[Traffic::Accepts as usize].confirmed;
        self.promises.retain(|_, &mut (.., position)| position > confirmed);
    }

    /// Asks for a receipt of what has been sent since the last marker, if anything.
    pub(crate) fn flush(&mut self, traffic: Traffic, links: &mut LinkActions, now: Instant) {
        let Count { sent, marked, .. } = self.counts[traffic as usize];
        if sent > marked {
            self.mark(traffic, links, now);
        }
    }

    fn mark(&mut self, traffic: Traffic, links: &mut LinkActions, now: Instant) {
        let count = &mut self.counts[traffic as usize];
        count.marked = count.sent;
        links.send(self.link, &Frame::Marker(Marker { traffic, bytes: count.sent, sent: now }));
    }

    pub(super) fn handle_receipt(&mut self, Marker { traffic, bytes, sent }: Marker) {
        let count = &mut self.counts[traffic as usize];
        if (count.confirmed..=count.sent).contains(&bytes) {
            (count.confirmed, count.since) = (bytes, count.since.max(sent));
        }
    }

    /// Whether all that was sent up to `position` is no longer on its way. It may have been dropped.
    pub(crate) fn has_arrived(&self, traffic: Traffic, position: u64) -> bool {
        position <= self.counts[traffic as usize].confirmed
    }

    /// The bytes that are unconfirmed.
    pub(crate) fn backlog(&self, traffic: Traffic) -> usize {
        let Count { sent, confirmed, .. } = self.counts[traffic as usize];
        (sent - confirmed) as usize
    }

    /// From when on what was sent may still be on its way, if anything is.
    pub(super) fn in_transit_since(&self, traffic: Traffic) -> Option<Instant> {
        (self.backlog(traffic) > 0).then_some(self.counts[traffic as usize].since)
    }

    /// For how long the oldest of that has been on its way.
    pub(super) fn lag(&self, traffic: Traffic, now: Instant) -> Duration {
        self.in_transit_since(traffic).map_or(Duration::ZERO, |since| now.since(since))
    }

    /// Whether a promise of `bytes` is to be sent, because no copy of it is on its way. If so, it must be
    /// sent and counted next.
    pub(super) fn admit_promise(&mut self, group: GroupId, ballot: Ballot, from: Slot, bytes: usize) -> bool {
        let Count { sent, confirmed, .. } = self.counts[Traffic::Accepts as usize];
        let is_copy = |last: &(Ballot, Slot, u64)| (last.0, last.1) == (ballot, from) && last.2 > confirmed;
        let is_new = !self.promises.get(&group).is_some_and(is_copy);
        if is_new {
            self.promises.insert(group, (ballot, from, sent + bytes as u64));
        }
        is_new
    }
}

/// The receiver's side of all links: the markers that wait for the disk.
#[derive(Default)]
pub(super) struct Receipts(VecDeque<(LogPosition, LinkId, Marker)>);

impl Receipts {
    /// Takes a marker, which has come behind whatever made the records in `outbox`.
    pub(super) fn hold(&mut self, link: LinkId, marker: Marker, outbox: &Outbox) {
        if self.0.len() < HELD_RECEIPTS {
            self.0.push_back((outbox.recorded(), link, marker));
        }
    }

    /// Sends those whose records are durable.
    pub(super) fn release(&mut self, outbox: &Outbox, links: &mut LinkActions) {
        while let Some((_, link, marker)) = self.0.pop_front_if(|(needed, ..)| *needed <= outbox.durable()) {
            links.send(link, &Frame::Receipt(marker));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shard::{
        fixtures::{GROUP, LINK, frames},
        output::Output,
    };

    const WINDOW: usize = 8192 * KIB;

    fn answer_markers(flow: &mut Flow, output: &mut Output) {
        for frame in frames(output) {
            let Frame::Marker(marker) = frame else { panic!("{frame:?}") };
            flow.handle_receipt(marker);
        }
    }

    #[test]
    fn a_receipt_confirms_what_was_ahead_of_its_marker() {
        let (mut flow, mut output) = (Flow::new(LINK, WINDOW), Output::default());
        let first = flow.note_sent(Traffic::Accepts, 100, output.links(), Instant(1));
        flow.tick(output.links(), Instant(2));
        let second = flow.note_sent(Traffic::Accepts, 30, output.links(), Instant(3));
        assert_eq!(flow.in_transit_since(Traffic::Accepts), Some(Instant(1)));
        answer_markers(&mut flow, &mut output);
        assert!(flow.has_arrived(Traffic::Accepts, first) && !flow.has_arrived(Traffic::Accepts, second));
        assert_eq!(flow.backlog(Traffic::Accepts), 30);
        assert_eq!(flow.in_transit_since(Traffic::Accepts), Some(Instant(2)));

        flow.tick(output.links(), Instant(4));
        answer_markers(&mut flow, &mut output);
        flow.tick(output.links(), Instant(5));
        assert_eq!((flow.in_transit_since(Traffic::Accepts), frames(&mut output)), (None, Vec::new()));
    }

    #[test]
    fn a_receiver_that_keeps_up_never_fills_its_window_between_ticks() {
        for window in [1000, WINDOW] {
            let (mut flow, mut output) = (Flow::new(LINK, window), Output::default());
            for _ in 0..100 {
                flow.note_sent(Traffic::Accepts, window / 10, output.links(), Instant(1));
                assert!(flow.backlog(Traffic::Accepts) < window);
                answer_markers(&mut flow, &mut output);
            }
        }
    }

    #[test]
    fn a_receipt_for_more_than_was_sent_is_ignored() {
        let (mut flow, mut output) = (Flow::new(LINK, WINDOW), Output::default());
        flow.note_sent(Traffic::Pages, 100, output.links(), Instant(1));
        flow.handle_receipt(Marker { traffic: Traffic::Pages, bytes: 101, sent: Instant(2) });
        assert_eq!(flow.backlog(Traffic::Pages), 100);
    }

    #[test]
    fn a_promise_is_not_sent_again_while_it_is_on_its_way() {
        let (mut flow, mut output) = (Flow::new(LINK, WINDOW), Output::default());
        let admit = |flow: &mut Flow| flow.admit_promise(GROUP, Ballot::default(), Slot(1), 100);
        assert!(admit(&mut flow));
        flow.note_sent(Traffic::Accepts, 100, output.links(), Instant(1));
        flow.tick(output.links(), Instant(2));
        assert!(!admit(&mut flow));
        answer_markers(&mut flow, &mut output);
        assert!(admit(&mut flow));
    }
}
