//! Stretches of the groups' feeds that memory no longer holds, and that subscribers have asked for.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use loggos_core::{GroupId, Instant, Slot};
use loggos_net::feed::Position;

use super::feed::Feed;

/// The stretches that a shard keeps at once. Each is about a page.
const STRETCHES: usize = 32;
/// The stretches that may be asked for at once. Further subscribers wait.
const WANTED: usize = 32;
/// How long one is kept after its last use, and how long it is taken as known that one is gone.
const KEPT_FOR: Duration = Duration::from_secs(1);

/// A cache, which [`History`](crate::shard::history::History) fills.
#[derive(Default)]
pub(crate) struct Archive {
    /// Each with when it was last used, the latest last.
    stretches: VecDeque<(GroupId, Feed, Instant)>,
    /// What is being looked for, and what of that has yet to be polled.
    wanted: Vec<(GroupId, Slot)>,
    fresh: Vec<(GroupId, Slot)>,
    /// The slots that nobody has, each with the next that this shard has, and when that was found.
    gone: BTreeMap<(GroupId, Slot), (Position, Instant)>,
}

/// What an archive has for a position.
pub(super) enum Archived<'a> {
    Here(&'a Feed),
    /// It is being looked for.
    Soon,
    /// The first position that can be had is this.
    Gone(Position),
}

impl Archive {
    pub(super) fn find(&mut self, group: GroupId, position: Position, now: Instant) -> Archived<'_> {
        if let Some(index) =
            self.stretches.iter().position(|(id, feed, _)| *id == group && feed.holds(position))
        {
            let (_, feed, _) = self.stretches.remove(index).expect("it was found");
            return Archived::Here(&self.stretches.push_back_mut((group, feed, now)).1);
        }
        let key = (group, position.slot);
        if let Some(&(first, _)) = self.gone.get(&key) {
            return Archived::Gone(first);
        }
        if self.wanted.len() < WANTED && !self.wanted.contains(&key) {
            self.wanted.push(key);
            self.fresh.push(key);
        }
        Archived::Soon
    }

    /// The next slot to look for.
    pub(crate) fn poll_wanted(&mut self) -> Option<(GroupId, Slot)> {
        self.fresh.pop()
    }

    /// Takes the stretch that starts at such a slot, or else the first later position that can be had.
    pub(super) fn fill(
        &mut self,
        (group, from): (GroupId, Slot),
        found: Result<Feed, Position>,
        now: Instant,
    ) {
        self.wanted.retain(|&key| key != (group, from));
        match found {
            Ok(feed) => self.stretches.push_back((group, feed, now)),
            Err(first) => _ = self.gone.insert((group, from), (first, now)),
        }
        self.stretches.drain(..self.stretches.len().saturating_sub(STRETCHES));
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.stretches.retain(|&(.., used)| now.since(used) < KEPT_FOR);
        self.gone.retain(|_, &mut (_, found)| now.since(found) < KEPT_FOR);
    }
}
