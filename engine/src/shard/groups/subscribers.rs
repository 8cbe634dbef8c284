//! The calls that wait for a page of a group's feed.

use std::time::Duration;

use loggos_core::{Bundle, BundleBuilder, GroupId, Instant, Slot, StateMachine};
use loggos_net::{
    feed::{Missing, Page, Position},
    wire::Answer,
};

use super::{
    archive::{Archive, Archived},
    feed::{Feed, Reading},
};
use crate::shard::replier::{Caller, Replier};

/// Where a group's events are, and how much of them one call may have.
pub(super) struct Source<'a> {
    pub(super) group: GroupId,
    /// The slot in which it was split off, or 0.
    pub(super) born: Slot,
    pub(super) feed: &'a Feed,
    pub(super) archive: &'a mut Archive,
    /// The bytes that are looked through for it.
    pub(super) page_bytes: usize,
    /// Soft: the bytes that it is sent.
    pub(super) reply_bytes: usize,
}

/// The subscribers of one call. They are answered together: once one has news, or after a while.
pub(super) struct Subscribers {
    pub(super) caller: Caller,
    pub(super) items: Bundle,
    positions: Vec<Position>,
    /// The end of the feed when last they looked, unless one waits for the archive.
    seen: Option<Position>,
    until: Instant,
}

impl Subscribers {
    pub(super) fn new(caller: Caller, items: Bundle, patience: Duration, now: Instant) -> Self {
        let positions = Vec::from_iter(items.iter().map(|item| subscription(item).0));
        let until = if positions.contains(&Position::NOW) { now } else { now + patience };
        Self { caller, items, positions, seen: None, until }
    }

    /// Answers them if there is news, or they have waited for long enough. Says whether it did.
    pub(super) fn serve<M: StateMachine>(
        &mut self,
        source: &mut Source<'_>,
        chosen: Slot,
        replier: &mut Replier<'_>,
    ) -> bool {
        let (end, now) = (source.feed.end(), replier.now());
        if self.seen.replace(end) == Some(end) && now < self.until {
            return false;
        }
        let (mut pages, mut is_idle) = (BundleBuilder::default(), now < self.until);
        for (position, item) in self.positions.iter_mut().zip(self.items.iter()) {
            let (from, filter) =
                (if *position == Position::NOW { end } else { *position }, subscription(item).1);
            let reading = source.read::<M>(from, filter, self.items.len(), now).unwrap_or_else(|| {
                self.seen = None;
                Reading { page: Page::encode(Ok(from), &[]), next: from, is_idle: true }
            });
            pages.push(reading.page.as_bytes());
            (*position, is_idle) = (reading.next, is_idle && reading.is_idle);
            if !is_idle && pages.bytes() >= source.reply_bytes {
                break;
            }
        }
        match is_idle {
            true => {}
            false if replier.has_room(self.caller) => replier.reply(self.caller, chosen, pages.finish()),
            false => replier.answer(self.caller, chosen, Answer::Busy),
        }
        !is_idle
    }
}

impl Source<'_> {
    /// The page for one of so many `subscribers`, unless that has yet to be fetched.
    fn read<M: StateMachine>(
        &mut self,
        from: Position,
        filter: &[u8],
        subscribers: usize,
        now: Instant,
    ) -> Option<Reading> {
        let (bytes, select) =
            (self.page_bytes / subscribers, |command: &[u8], reply: &[u8]| M::select(filter, command, reply));
        if from >= self.feed.first() {
            return Some(self.feed.read(from, bytes, select));
        }
        let missing = |why| Reading { page: Page::encode(Err(why), &[]), next: from, is_idle: false };
        if from.max(Position::FIRST).slot <= self.born {
            return Some(missing(Missing::InParent(self.born.next().into())));
        }
        match self.archive.find(self.group, from.max(Position::FIRST), now) {
            Archived::Here(stretch) => Some(Reading { is_idle: false, ..stretch.read(from, bytes, select) }),
            Archived::Soon => None,
            Archived::Gone(first) => Some(missing(Missing::Compacted(first))),
        }
    }
}

fn subscription(item: &[u8]) -> (Position, &[u8]) {
    Position::decode(item).expect("a call is checked before it is admitted")
}
