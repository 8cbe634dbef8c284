//! What a shard knows of one follower that is behind in one group.

use std::collections::VecDeque;

use loggos_core::{Instant, Slot};
use loggos_net::{link::LinkId, wire::Traffic};

use super::spill::Spill;
use crate::shard::peers::Flow;

pub(super) struct Laggard {
    pub(super) link: LinkId,
    pub(super) heard: Instant,
    pub(super) stage: Stage,
    /// The first slot that it has not been sent.
    pub(super) next: Slot,
    /// The pages that may be on their way.
    pages: VecDeque<SentPage>,
    pub(super) spill: Option<Spill>,
    /// Until then it is sent slots from the log on disk, with no new look at how far behind it is.
    pub(super) on_disk_until: Instant,
    /// Whether a job is reading its next page from there.
    pub(super) is_reading: bool,
    /// The last slot that could not be read.
    pub(super) unreadable: Slot,
}

struct SentPage {
    first: Slot,
    bytes: usize,
    /// Where it ends in the link's flow.
    position: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// It needs a snapshot, or is being sent one.
    Snapshot,
    /// It is sent pages, as the link's window allows.
    Pages,
    /// It has been sent all that was chosen.
    Level,
}

impl Laggard {
    pub(super) fn new(link: LinkId, now: Instant) -> Self {
        let (next, pages, spill, on_disk_until, is_reading, unreadable) = Default::default();
        Self {
            link,
            heard: now,
            stage: Stage::Level,
            next,
            pages,
            spill,
            on_disk_until,
            is_reading,
            unreadable,
        }
    }

    /// Takes note that it has spoken on `link`. What was on any other is lost.
    pub(super) fn hear(&mut self, link: LinkId, now: Instant) {
        if std::mem::replace(&mut self.link, link) != link {
            self.pages.clear();
        }
        self.heard = now;
    }

    /// Forgets the pages that have arrived.
    pub(super) fn note_receipts(&mut self, flow: &Flow) {
        while self.pages.pop_front_if(|page| flow.has_arrived(Traffic::Pages, page.position)).is_some() {}
    }

    /// Whether `slot` is in a page that has not arrived.
    pub(super) fn is_on_its_way(&self, slot: Slot) -> bool {
        self.pages.front().is_some_and(|page| (page.first..self.next).contains(&slot))
    }

    /// The bytes of all such pages.
    pub(super) fn backlog(&self) -> usize {
        self.pages.iter().map(|page| page.bytes).sum()
    }

    /// Has the pages go on at `from`: either it has all that it was sent, or it has dropped some.
    pub(super) fn go_on_at(&mut self, from: Slot) {
        self.pages.clear();
        (self.next, self.stage) = (from, Stage::Pages);
    }

    /// Takes note that it has been sent the next `count` slots, which end at this `position` in the flow.
    pub(super) fn note_sent(&mut self, count: usize, bytes: usize, position: u64) {
        self.pages.push_back(SentPage { first: self.next, bytes, position });
        self.next = self.next.plus(count);
    }

    /// Whether the slot is in its spill files.
    pub(super) fn has_spilled(&self, slot: Slot) -> bool {
        self.spill.as_ref().is_some_and(|spill| spill.holds(slot))
    }
}
