//! The commands that a group has lately run, with their replies, for subscribers.
//!
//! It shares their bytes with the log. Every replica has the same events at the same positions, so a
//! subscriber can go on at any leader.

use std::collections::VecDeque;

use loggos_core::{Budget, Bundle, Slot, Stamp, limits::ITEM_BYTES};
use loggos_net::{
    feed::{Page, Position},
    wire::EventRun,
};
use loggos_paxos::{Request, delivery::Delivered};
use loggos_storage::{LoggedSlot, SlotReplies};

use crate::shard::machine::Applied;

pub(crate) struct Feed {
    /// Nothing is missing from here on.
    first: Position,
    end: Position,
    runs: VecDeque<EventRun>,
    bytes: usize,
}

/// An event's position, time, version, command and reply.
type Event<'a> = (Position, Stamp, u32, Option<&'a [u8]>, &'a [u8]);

fn end_of(run: &EventRun) -> Position {
    Position { slot: run.slot, index: run.index + run.replies.len() as u32 }
}

/// What one look at the feed found.
pub(crate) struct Reading {
    pub(super) page: Bundle,
    pub(super) next: Position,
    /// Whether the subscriber has nothing to learn from it but that time has passed.
    pub(super) is_idle: bool,
}

impl Feed {
    pub(crate) fn after(slot: Slot) -> Self {
        Self { first: slot.next().into(), end: slot.next().into(), runs: VecDeque::new(), bytes: 0 }
    }

    /// The stretch of a feed that was read from a log, `from` a slot on.
    pub(crate) fn of_log(from: Slot, slots: Vec<LoggedSlot>) -> Self {
        let mut feed = Self::after(Slot(from.0 - 1));
        for LoggedSlot { batch, replies } in slots {
            let SlotReplies { slot, time, report, requests } = replies.expect("the read asked for them");
            feed.push_slot(slot, time, report, batch.requests.into_iter().zip(requests));
        }
        feed
    }

    /// The same from a peer, unless the runs are not those of the slots `from` one to before `end`.
    pub(crate) fn of_runs(from: Slot, end: Slot, runs: Vec<EventRun>) -> Option<Self> {
        let is_sound = |run: &EventRun| {
            let count = run.commands.as_ref().map_or(1, Bundle::len);
            (from..end).contains(&run.slot)
                && run.replies.len() <= count
                && run.index.checked_add(count as u32).is_some()
        };
        let bytes = runs.iter().map(EventRun::cost).sum();
        (from < end && runs.iter().all(is_sound) && runs.is_sorted_by_key(end_of)).then(|| Self {
            first: from.into(),
            end: end.into(),
            runs: runs.into(),
            bytes,
        })
    }

    pub(crate) fn first(&self) -> Position {
        self.first
    }

    pub(crate) fn end(&self) -> Position {
        self.end
    }

    pub(crate) fn holds(&self, position: Position) -> bool {
        (self.first..self.end).contains(&position)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn push(&mut self, Applied { slot, time, report, requests }: Applied) {
        if requests.iter().any(|(_, outcome)| outcome.is_none()) {
            return *self = Self::after(slot);
        }
        let replies = |(request, delivered)| match delivered {
            Some(Delivered::Applied(replies)) => (request, Some(replies)),
            _ => (request, None),
        };
        self.push_slot(slot, time, report, requests.into_iter().map(replies));
    }

    fn push_slot(
        &mut self,
        slot: Slot,
        time: Stamp,
        report: Option<Bundle>,
        requests: impl Iterator<Item = (Request, Option<Bundle>)>,
    ) {
        let ran = requests
            .filter_map(|(request, replies)| Some((request.version, Some(request.commands), replies?)));
        let mut index = 0;
        for (version, commands, replies) in report.map(|report| (1, None, report)).into_iter().chain(ran) {
            let run = EventRun { slot, index, time, version, commands, replies };
            (index, self.bytes) = (end_of(&run).index, self.bytes + run.cost());
            self.runs.push_back(run);
        }
        self.end = slot.next().into();
    }

    pub(crate) fn trim(&mut self, bytes: usize) {
        while let Some(run) = self.runs.pop_front_if(|_| self.bytes > bytes) {
            (self.first, self.bytes) = (end_of(&run), self.bytes - run.cost());
        }
    }

    /// About `bytes` of whole slots `from` one on, which it must hold, and the slot after them.
    pub(crate) fn slots(&self, from: Slot, bytes: usize) -> (Vec<EventRun>, Slot) {
        let (mut taken, mut budget) = (Vec::<EventRun>::new(), Budget::new(bytes));
        for run in self.runs_from(from.into()) {
            if !budget.spend(run.cost()) && taken.last().is_some_and(|last| last.slot < run.slot) {
                return (taken, run.slot);
            }
            taken.push(run.clone());
        }
        (taken, self.end.slot)
    }

    /// Shows `visit` about `bytes` of the events `from` a position on, which must not be before the first. Returns
    /// where to go on.
    pub(super) fn scan<'a>(
        &'a self,
        from: Position,
        bytes: usize,
        mut visit: impl FnMut(Event<'a>),
    ) -> Position {
        let mut budget = Budget::new(bytes);
        for EventRun { slot, index, time, version, commands, replies } in self.runs_from(from) {
            let commands = commands.iter().flat_map(Bundle::iter).map(Some).chain([None]);
            for (index, (command, reply)) in (*index..).zip(commands.zip(replies.iter())) {
                let position = Position { slot: *slot, index };
                if position < from {
                    continue;
                }
                if !budget.spend(ITEM_BYTES + command.map_or(0, <[u8]>::len) + reply.len()) {
                    return position;
                }
                visit((position, *time, *version, command, reply));
            }
        }
        self.end.max(from)
    }

    /// The page of those that `select` wants.
    pub(super) fn read(
        &self,
        from: Position,
        bytes: usize,
        select: impl Fn(&[u8], &[u8]) -> bool,
    ) -> Reading {
        let mut events = Vec::new();
        let next = self.scan(from, bytes, |event @ (.., command, reply)| {
            events.extend(command.is_none_or(|command| select(command, reply)).then_some(event));
        });
        Reading {
            page: Page::encode(Ok(next), &events),
            next,
            is_idle: events.is_empty() && next >= self.end,
        }
    }

    fn runs_from(&self, from: Position) -> impl Iterator<Item = &EventRun> {
        self.runs.range(self.runs.partition_point(|run| end_of(run) <= from)..)
    }
}
